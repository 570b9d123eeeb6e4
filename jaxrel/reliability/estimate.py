"""What a sampling method returns."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core import figures
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.ratio import binomial_interval
from jaxrel.core.special import normal_quantile
from jaxrel.core.status import Result, Status

NEGLIGIBLE_SHARE = 1e-3  # of the probability, for the probability of NaN


@BriefKernel
def _index(log_probability: Array) -> Array:
    return -normal_quantile(log_probability)


class Summarised(Result):
    """A result that shows itself in a line, if it is one answer."""

    _title: ClassVar[str]

    def __repr__(self) -> str:
        if not isinstance(self.code, Array) or not isinstance(self.status, Status):
            return eqx.tree_pformat(self, short_arrays=False)
        answer = (
            self._summary() if self.status == Status.OK else f"{self.status}. {self._complaint(self.status)}"
        )
        return f"{self._title}: {answer}"

    def _summary(self) -> str:
        raise NotImplementedError


class SampledResult(Summarised):
    """A result that counts its model evaluations, and those of them that gave NaN."""

    undefined: Array
    # Kept as a product: without float64 JAX has no integer past 2^31.
    batches: Array
    batch_size: int = eqx.field(static=True)

    @property
    def evaluations(self) -> int | Array:
        """The number of times that the model was evaluated."""
        if is_traced(self.batches) or self.batches.ndim:
            return self.batches * float(self.batch_size)
        return int(self.batches) * self.batch_size

    def _complaint(self, status: Status) -> str:
        if status == Status.UNDEFINED:
            return f"{status.message} ({int(self.undefined):,} of {self.evaluations:,} evaluations)"
        return f"{status.message} ({self.evaluations:,} evaluations)"


class Estimate(SampledResult, Shown):
    """A sampled failure probability.

    Attributes:
        log_probability: ln of the estimate. It is NaN unless the `status` is OK.
        cov: The estimate's coefficient of variation.
        interval: The lower and the upper end of its 95 % interval.
        method: The name of the method that gave it.
        undefined_share: The part of the probability at which the model gave NaN, or a solver's run failed.
    """

    log_probability: Array
    cov: Array
    interval: Float[Array, " 2"]
    method: str = eqx.field(static=True)
    undefined_share: Array | float = eqx.field(default=0.0, kw_only=True)

    @property
    def probability(self) -> Array:
        """The estimate."""
        return jnp.exp(self.log_probability)

    @property
    def bounds(self) -> Float[Array, " 2"]:
        """The estimate with the failed runs as safe, and as failures, which is the `probability`."""
        return jnp.stack([self.probability * (1 - self.undefined_share), self.probability], axis=-1)

    @property
    def beta(self) -> Array:
        """The generalised reliability index."""
        return _index(self.log_probability)

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self.method

    def _summary(self) -> str:
        lower, upper = np.asarray(self.interval)
        return (
            f"probability {self.probability:.3e} "
            f"(95 %: {lower:.3e} to {upper:.3e}), "
            f"beta {self.beta:.3f}, cov {self.cov:.3f}, {self.evaluations:,} evaluations"
        ) + self._of_undefined()

    def _of_undefined(self) -> str:
        if self.undefined_share > NEGLIGIBLE_SHARE:
            return (
                f" ({int(self.undefined):,} gave no value and count as failures; else {self.bounds[0]:.3e})"
            )
        return f" ({int(self.undefined):,} gave NaN, too far out to matter)" if self.undefined else ""

    def _columns(self) -> Columns:
        numbers = self.probability, *self.interval.T, self.beta, self.cov, self.evaluations
        names = "probability", "lower", "upper", "beta", "cov", "evaluations"
        return {name: np.ravel(number) for name, number in zip(names, numbers, strict=True)}

    def _draw(self) -> Any:
        figure, (axes,) = figures.new(size=(6.4, 1.5))
        axes.plot(self.interval, [0, 0], "|-", color=figures.BLUE)
        axes.plot([self.probability], [0], "o", color=figures.BLUE)
        axes.set(xlabel="failure probability, with its 95 % interval", yticks=[], title=self.method)
        return figure


def widened(interval: Array, undefined_share: Array) -> Array:
    """The interval of an estimate that counts NaN as failure, down to the case that it is not."""
    return interval.at[0].multiply(1 - undefined_share)


def between_counts(failed: Array, undefined: Array, safe: Array) -> Array:
    """The binomial interval: its lower end with the `undefined` as safe, its upper with them as failed."""
    least = binomial_interval(failed, safe + undefined)
    return binomial_interval(failed + undefined, safe).at[0].set(least[0])
