"""Variables that take separate values. For them `log_pdf` is ln of a value's probability."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import InputError, is_traced, require
from jaxrel.core.special import as_float, normal_from_tails, numpy_unless_traced, safe_log
from jaxrel.variables.log_concave import gamma_log_pdf, gamma_normal
from jaxrel.variables.marginal import Marginal, parameter, require_broadcast, within

MAX_CATEGORIES = 256  # each is compared with each
_LARGEST_MEAN = 1e6  # float32 still tells neighbouring counts apart
_ROUNDING = 1e-5  # by which chances may miss a sum of 1
_NEWTON_STEPS = 10  # from a bound on a count, to well within one of it


@jax.custom_jvp
def _without_slope(chance: Array) -> Array:
    """The parameter, which raises when a drawn value is differentiated with respect to it."""
    return chance


@_without_slope.defjvp
def _refuse_slope(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "a discrete variable's value has no derivative in its chances, so the gradient would be a "
        "meaningless zero. A sampler's probability has one, if the variable is correlated with no other"
    )


def _entries(owner: object, name: str, given: Any) -> list[Any]:
    listed = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0
    require(
        listed and 1 <= len(given) <= MAX_CATEGORIES,
        f"{type(owner).__name__}: {name} must be a list of 1 to {MAX_CATEGORIES} entries",
    )
    return list(given)


def shares(owner: object, name: str, given: Any) -> tuple[Array, ...]:
    """Chances that add up to 1, each a leaf of its own, so that each may differ from element to element."""
    chances = [within(owner, name, entry, 0, 1) for entry in _entries(owner, name, given)]
    xp = numpy_unless_traced(chances)
    try:
        total = sum(map(xp.asarray, chances))
    except (TypeError, ValueError):
        raise InputError(f"{type(owner).__name__}: the shapes of its {name} differ") from None
    whole = abs(total - 1) <= _ROUNDING
    require(whole, f"{type(owner).__name__}: {name} must add up to 1")
    total = jnp.where(whole, total, jnp.nan) if is_traced(total) else total
    return tuple(as_float(xp.asarray(chance) / total) for chance in chances)


class Discrete(Marginal):
    _rough: ClassVar[bool] = True
    _atoms: ClassVar[bool] = True
    _discrete: ClassVar[bool] = True


class Categorical(Discrete):
    """A variable that takes one of a few values.

    Args:
        probabilities: The chance of each value. They add up to 1.
        values: In the variable's unit, at most 256; by default 0, 1, 2 and so on.
    """

    values: tuple[Array, ...]
    probabilities: tuple[Array, ...]
    _scored: ClassVar[tuple[str, ...]] = ("probabilities",)

    def __init__(
        self,
        *,
        probabilities: Sequence[ArrayLike] | ArrayLike,
        values: Sequence[ArrayLike] | ArrayLike | None = None,
    ) -> None:
        self.probabilities = shares(self, "probabilities", probabilities)
        entries = _entries(self, "values", range(len(self.probabilities)) if values is None else values)
        require(len(entries) == len(self.probabilities), "Categorical: give one probability for each value")
        self.values = tuple(parameter(self, "values", entry) for entry in entries)
        require_broadcast(self)

    def _table(self) -> tuple[Array, Array]:
        """The values and their probabilities, along the last axis."""
        values = jnp.stack([jnp.broadcast_to(one, self.shape) for one in self.values], axis=-1)
        return values, jnp.stack([jnp.broadcast_to(one, self.shape) for one in self.probabilities], axis=-1)

    def from_normal(self, u: ArrayLike) -> Array:
        u = as_float(u)
        values, probabilities = self._table()
        chances = _without_slope(probabilities)[..., None, :]
        limits = _normal_at(values, values[..., None, :], chances)
        reached = (u[..., None] <= limits) & (probabilities > 0)
        least = jnp.min(jnp.where(reached, values, jnp.inf), axis=-1)
        return jnp.where(jnp.isinf(least), jnp.nan, least)

    def to_normal(self, x: ArrayLike) -> Array:
        return _normal_at(as_float(x), *self._table())

    def log_pdf(self, x: ArrayLike) -> Array:
        values, probabilities = self._table()
        return safe_log(jnp.sum(probabilities * (values == as_float(x)[..., None]), axis=-1))

    @property
    def mean(self) -> Array:
        values, probabilities = self._table()
        return jnp.sum(probabilities * values, axis=-1)

    @property
    def std(self) -> Array:
        values, probabilities = self._table()
        return jnp.sqrt(jnp.sum(probabilities * (values - self.mean[..., None]) ** 2, axis=-1))


def _normal_at(x: Array, values: Array, probabilities: Array) -> Array:
    """The standard normal at the quantile P(X <= x)."""
    below = jnp.sum(probabilities * (values <= x[..., None]), axis=-1)
    above = jnp.sum(probabilities * (values > x[..., None]), axis=-1)
    return jnp.where(jnp.isnan(x), jnp.nan, normal_from_tails(safe_log(below), safe_log(above)))


class Bernoulli(Categorical):
    """A variable that is 1 with some chance, and otherwise 0.

    Args:
        chance: From 0 to 1.
    """

    def __init__(self, *, chance: ArrayLike) -> None:
        chance = within(self, "chance", chance, 0, 1)
        self.values = as_float(0), as_float(1)
        self.probabilities = as_float(1 - numpy_unless_traced(chance).asarray(chance)), chance


class Poisson(Discrete):
    """The number of independent events in a period.

    Args:
        mean: The expected number, up to 1e6.
    """

    rate: Array
    _scored: ClassVar[tuple[str, ...]] = ("rate",)

    def __init__(self, *, mean: ArrayLike) -> None:
        self.rate = within(self, "mean", mean, 0, _LARGEST_MEAN)

    def from_normal(self, u: ArrayLike) -> Array:
        return _poisson_count(jax.lax.stop_gradient(as_float(u)), _without_slope(self.rate))

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        u = -gamma_normal(self.rate, jnp.where((x < 0) | jnp.isinf(x), 0, jnp.floor(x)) + 1)
        return jnp.where(x < 0, -jnp.inf, jnp.where(jnp.isinf(x), x, u))

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x)
        possible = (x >= 0) & (x == jnp.floor(x)) & jnp.isfinite(x)
        never = self.rate == 0
        mass = gamma_log_pdf(jnp.where(never, 1, self.rate), jnp.where(possible, x, 0) + 1)
        return jnp.where(possible, jnp.where(never, jnp.where(x == 0, 0, -jnp.inf), mass), -jnp.inf)

    @property
    def mean(self) -> Array:
        return self.rate

    @property
    def std(self) -> Array:
        return jnp.sqrt(self.rate)


@jax.jit
def _poisson_count(u: Array, rate: Array) -> Array:
    """The count at the quantile of u.

    With z(k) the signed root of the deviance, the normal of P(X <= k) lies between z(k) and z(k + 1) (Short
    2013). So z(k) = u leaves two counts, and one exact tail decides between them.
    """
    mean = jnp.where(rate == 0, 1, rate)
    size = jnp.where(jnp.isinf(u), 0, u)
    drop = size**2 / 2 + 1e-12

    def newton(_: Array, count: Array) -> Array:
        slope = jnp.where(count > mean / 2, jnp.log1p((count - mean) / mean), jnp.log(count / mean))
        step = (count * slope - (count - mean) - drop) / jnp.where(slope == 0, jnp.inf, slope)
        return jnp.maximum(count - step, 1e-6 * mean)

    # The deviance is convex, so Newton's method closes in from these bounds without passing the root.
    bound = mean + size * jnp.sqrt(mean) + jnp.where(size > 0, drop, 0)
    root = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.maximum(bound, 1e-6 * mean))
    count = jnp.where((size < 0) & (drop >= mean), 0, jnp.floor(root))
    count += -gamma_normal(mean, count + 1) < size
    return jnp.where((rate == 0) | (u == -jnp.inf), 0, jnp.where(u == jnp.inf, u, count))
