"""What every marginal distribution offers."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import InputError, is_traced, require
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float, log_normal_cdf, log_normal_density, normal_quantile

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
# Hand JAX copies: it remembers a NumPy array in the float type that first read it.
HERMITE_NODES = _NODES
HERMITE_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Marginal(eqx.Module):
    """A distribution, seen as an increasing map from a standard normal. Parameters broadcast.

    A subclass gives `from_normal` and `to_normal`. The rest follows from them.
    """

    @abc.abstractmethod
    def from_normal(self, u: ArrayLike) -> Array:
        """The value at the same quantile as a standard normal.

        Args:
            u: Standard normals.

        Returns:
            The values, in the variable's unit.
        """

    @abc.abstractmethod
    def to_normal(self, x: ArrayLike) -> Array:
        """The standard normal at the same quantile as a value.

        Args:
            x: Values, in the variable's unit.

        Returns:
            The standard normals; infinite outside the support.
        """

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(self)))

    @property
    def mean(self) -> Array:
        return jnp.tensordot(HERMITE_WEIGHTS.copy(), self._at_nodes(), 1)

    @property
    def std(self) -> Array:
        return jnp.sqrt(jnp.tensordot(HERMITE_WEIGHTS.copy(), (self._at_nodes() - self.mean) ** 2, 1))

    def log_cdf(self, x: ArrayLike) -> Array:
        """The lower tail.

        Args:
            x: Values, in the variable's unit.

        Returns:
            ln P(X <= x).
        """
        return log_normal_cdf(self.to_normal(x))

    def log_sf(self, x: ArrayLike) -> Array:
        """The upper tail.

        Args:
            x: Values, in the variable's unit.

        Returns:
            ln P(X > x).
        """
        return log_normal_cdf(-self.to_normal(x))

    def log_pdf(self, x: ArrayLike) -> Array:
        """The density.

        Args:
            x: Values, in the variable's unit.

        Returns:
            ln of the density, for one unit of the variable.
        """
        u = self.to_normal(x)
        inside = ~jnp.isinf(u)
        u = jnp.where(inside, u, 0)
        slope = jax.jvp(self.from_normal, (u,), (jnp.ones_like(u),))[1]
        return jnp.where(inside, log_normal_density(u) - jnp.log(slope), -jnp.inf)

    def quantile(self, p: ArrayLike) -> Array:
        """The value below which the variable lies with a given probability.

        Args:
            p: Probabilities.

        Returns:
            The values, in the variable's unit.
        """
        return self.from_normal(normal_quantile(jnp.log(as_float(p))))

    def sample(self, key: Array, count: int) -> Array:
        """Independent samples.

        Args:
            key: From `jax.random.key(seed)`.
            count: How many.

        Returns:
            The samples, along the first axis.
        """
        return self.from_normal(standard_normal(key, (count, *self.shape)))

    def _at_nodes(self) -> Array:
        """The values at the Gauss-Hermite nodes, which run along the first axis."""
        return self.from_normal(HERMITE_NODES.reshape(-1, *[1] * len(self.shape)))


def parameter(owner: object, name: str, value: Any, *, positive: bool = False) -> Array:
    """`value` as a float array, refused unless it is finite (and positive)."""
    return as_float(_checked(owner, name, value, positive))


def _checked(owner: object, name: str, value: Any, positive: bool) -> Any:
    """The same, but in NumPy unless it is traced."""
    where = f"{type(owner).__name__}: {name}"
    try:
        array = as_float(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{where} must be a number or an array of numbers, not {value!r}") from error
    if is_traced(value):  # it cannot be refused yet, and a negative spread would mirror the law unnoticed
        return jnp.where(array > 0, array, jnp.nan) if positive else array
    known = np.array(value, dtype=array.dtype)
    require(np.isfinite(known), f"{where} must be finite")
    require(not positive or known > 0, f"{where} must be positive, not {known.min(initial=0):g}")
    return known


def moments(owner: object, mean: Any, std: Any, cov: Any, *, positive: bool = False) -> tuple[Any, Any]:
    """The mean and the standard deviation, from `mean` with one of `std` and `cov`; in NumPy if untraced."""
    name = type(owner).__name__
    require(mean is not None and (std is None) != (cov is None), f"{name}: give mean with one of std and cov")
    mean = _checked(owner, "mean", mean, positive)
    spread = _checked(owner, "cov", cov, True) if std is None else _checked(owner, "std", std, True)
    try:
        np.broadcast_shapes(mean.shape, spread.shape)
    except ValueError:
        raise InputError(f"{name}: shapes {mean.shape} and {spread.shape} of mean and std differ") from None
    if std is not None:
        return mean, spread
    require(mean != 0, f"{name}: cov says nothing when the mean is zero: give std")
    return mean, _checked(owner, "std", spread * abs(mean), True)


def uses_native(owner: object, native: dict[str, Any], *others: Any) -> bool:
    """Whether the native parameters were given: all of them, and no moment beside them."""
    given = [value is not None for value in native.values()]
    require(
        not any(given) or (all(given) and all(other is None for other in others)),
        f"{type(owner).__name__}: give either {' and '.join(native)}, or mean with one of std and cov",
    )
    return any(given)
