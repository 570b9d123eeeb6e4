"""What every marginal distribution offers."""

import abc
from typing import Any, ClassVar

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
# Evenly spaced normals, for a map with kinks, steps or heavy tails, on which Gauss's rule fails.
_FINE_NODES = np.linspace(-12, 12, 4096)
_FINE_WEIGHTS = np.exp(-(_FINE_NODES**2) / 2) / np.exp(-(_FINE_NODES**2) / 2).sum()
_ROUNDINGS = 32  # of the float type, that a probability may gather on its way to a standard normal and back
_ACCURACY = 1e-9  # of a distribution function, in standard normals


class Marginal(eqx.Module):
    """A distribution, seen as an increasing map from a standard normal. Parameters broadcast.

    A subclass gives `from_normal` and `to_normal`. The rest follows from them.
    """

    _rough: ClassVar[bool] = False  # whether the map may have kinks, steps or heavy tails
    _atoms: ClassVar[bool] = False  # whether some single value has a probability
    _discrete: ClassVar[bool] = False  # whether all of them have
    # The fields that leave its support as it is, so that the score gives a probability's derivative in them.
    _scored: ClassVar[tuple[str, ...]] = ()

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
        return jnp.tensordot(quadrature(self)[1], self._at_nodes(), 1, precision="highest")

    @property
    def std(self) -> Array:
        return jnp.sqrt(
            jnp.tensordot(quadrature(self)[1], (self._at_nodes() - self.mean) ** 2, 1, precision="highest")
        )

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
        """The least value that the variable does not exceed with a given probability.

        Args:
            p: Probabilities.

        Returns:
            The values, in the variable's unit.
        """
        log_p = jnp.log(as_float(p))
        u = normal_quantile(log_p)
        if not has_atoms(self):
            return self.from_normal(u)
        # On a step of the distribution function, rounding must not tip the answer over to the next value.
        eps = jnp.finfo(u.dtype).eps
        lower = normal_quantile(log_p - eps)
        lower = jnp.where(jnp.isinf(u), u, lower - max(_ROUNDINGS * eps, _ACCURACY) * (1 + jnp.abs(lower)))
        value = self.from_normal(lower)
        if is_discrete(self):
            return value
        return jnp.where(self.to_normal(value) > (lower + u) / 2, value, self.from_normal(u))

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
        """The values at the nodes of its `quadrature`, which run along the first axis."""
        return self.from_normal(quadrature(self)[0].reshape(-1, *[1] * len(self.shape)))


def parts_of(marginal: Marginal) -> list[Marginal]:
    """The marginal, and all those that it is made of."""

    def is_part(node: Any) -> bool:
        return isinstance(node, Marginal) and node is not marginal

    inner = filter(is_part, jax.tree.leaves(marginal, is_leaf=is_part))
    return [marginal, *(part for one in inner for part in parts_of(one))]


def is_rough(marginal: Marginal) -> bool:
    """Whether its map from a standard normal may have kinks, steps or heavy tails."""
    return any(part._rough for part in parts_of(marginal))


def has_atoms(marginal: Marginal) -> bool:
    """Whether some single value may have a probability."""
    return any(part._atoms for part in parts_of(marginal))


def is_discrete(marginal: Marginal) -> bool:
    """Whether it takes only separate values."""
    return any(part._discrete for part in parts_of(marginal))


def just_below(marginal: Marginal, x: Array) -> Array:
    """Where to read the marginal's tails for P(X < x) and P(X >= x). Without atoms that is x itself."""
    if not has_atoms(marginal):
        return x
    limits = jnp.finfo(x.dtype)
    return jnp.where(jnp.isinf(x), x, x - jnp.maximum(limits.eps * jnp.abs(x), limits.tiny))


def quadrature(marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """Standard normals and their weights, for the marginal's moments."""
    nodes, weights = (_FINE_NODES, _FINE_WEIGHTS) if is_rough(marginal) else (HERMITE_NODES, HERMITE_WEIGHTS)
    return nodes.copy(), weights.copy()


def require_broadcast(marginal: Marginal) -> None:
    """Refuse parameters whose shapes do not go together."""
    try:
        marginal.shape  # noqa: B018
    except ValueError:
        raise InputError(f"{type(marginal).__name__}: the shapes of its parameters differ") from None


def within(owner: object, name: str, value: Any, low: float, high: float) -> Array:
    """A parameter from `low` to `high`. If it is traced it cannot be refused, and is NaN outside."""
    array = _checked(owner, name, value, False)
    inside = (array >= low) & (array <= high)
    require(inside, f"{type(owner).__name__}: {name} must be from {low:g} to {high:g}")
    return jnp.where(inside, array, jnp.nan) if is_traced(array) else as_float(array)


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
