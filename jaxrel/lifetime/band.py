"""A probability with its interval."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import is_traced, require
from jaxrel.core.special import as_float, normal_quantile


class Band(eqx.Module):
    """A probability, or an array of them, with its 95 % interval. Indexing it indexes all its parts.

    Attributes:
        log_probability: ln of the estimate.
        log_lower: ln of the interval's lower end.
        log_upper: ln of its upper end.
        cov: The estimate's coefficient of variation.
    """

    log_probability: Array
    log_lower: Array
    log_upper: Array
    cov: Array

    @property
    def probability(self) -> Array:
        """The estimate."""
        return jnp.exp(self.log_probability)

    @property
    def lower(self) -> Array:
        """The lower end of the 95 % interval."""
        return jnp.exp(self.log_lower)

    @property
    def upper(self) -> Array:
        """The upper end of the 95 % interval."""
        return jnp.exp(self.log_upper)

    @property
    def beta(self) -> Array:
        """The reliability index of the estimate."""
        return -normal_quantile(self.log_probability)

    def __getitem__(self, index: Any) -> "Band":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not isinstance(self.cov, Array) or is_traced(self) or self.cov.ndim:
            return eqx.tree_pformat(self)
        return "{probability:.3e} (95 %: {lower:.3e} to {upper:.3e})".format(**self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """`probability`, `lower`, `upper` and `cov`, as plain numbers or nested lists."""
        logs = {"probability": self.log_probability, "lower": self.log_lower, "upper": self.log_upper}
        # A density can pass the largest float, and JSON has no infinity.
        return {name: np.exp(np.asarray(log, float).clip(max=709)).tolist() for name, log in logs.items()} | {
            "cov": np.nan_to_num(np.asarray(self.cov, float)).tolist()
        }

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Band":
        """The inverse of `to_dict`.

        Args:
            content: What `to_dict` gave.
        """
        with np.errstate(divide="ignore"):
            logs = [np.log(np.asarray(content[name], float)) for name in ("probability", "lower", "upper")]
        cov = np.asarray(content["cov"], float)
        require(all(log.shape == cov.shape for log in logs), "its lists differ in length")
        return Band(*map(as_float, (*logs, cov)))
