"""A variable that follows one of several distributions, each with its chance."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.roots import narrow, with_implicit_gradient
from jaxrel.core.special import as_float, log_normal_cdf, log_sum, normal_from_tails, safe_log
from jaxrel.core.trees import frozen
from jaxrel.variables.distributions.derived import as_parent
from jaxrel.variables.distributions.discrete import shares
from jaxrel.variables.marginal import Marginal, has_atoms, require_broadcast

MAX_PARTS = 32  # each is compiled apart


def _rank(bits: Array) -> Array:
    """A float's bits as an integer that rises with it. The map is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _least_float(is_short: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least float that is not too short. Halving the count of floats between is exact at every scale."""
    width = 8 * low.dtype.itemsize

    def as_value(rank: Array) -> Array:
        return jax.lax.bitcast_convert_type(_rank(rank), low.dtype)

    def probe(below: Array, above: Array) -> tuple[Array, Array]:
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        return middle, is_short(as_value(middle))

    ranks = (_rank(jax.lax.bitcast_convert_type(end, f"int{width}")) for end in (low, high))
    return as_value(narrow(probe, next(ranks), next(ranks), width)[1])


class MixtureOf(Marginal):
    """A variable that follows one of several continuous distributions, such as two kinds of storm.

    Args:
        parts: The distributions; at most 32.
        weights: The chance of each. They add up to 1.
    """

    parts: tuple[Marginal, ...]
    weights: tuple[Array, ...]
    _rough: ClassVar[bool] = True

    def __init__(self, parts: Sequence[Marginal], *, weights: Sequence[ArrayLike] | ArrayLike) -> None:
        listed = isinstance(parts, list | tuple) and 1 <= len(parts) <= MAX_PARTS
        require(listed, f"MixtureOf takes a list of 1 to {MAX_PARTS} distributions")
        self.parts = tuple(as_parent(self, part) for part in parts)
        require(
            not any(map(has_atoms, self.parts)),
            "MixtureOf: the parts must be continuous; for single values see Occasional and Categorical",
        )
        self.weights = shares(self, "weights", weights)
        require(len(self.weights) == len(self.parts), "MixtureOf: give one weight for each part")
        require_broadcast(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(part.shape for part in self.parts), *map(jnp.shape, self.weights))

    def _log_mean(self, log_of: Callable[[Marginal], Array]) -> Array:
        terms = [
            safe_log(weight) + log_of(part) for weight, part in zip(self.weights, self.parts, strict=True)
        ]
        return log_sum(jnp.stack(jnp.broadcast_arrays(*terms)))

    def from_normal(self, u: ArrayLike) -> Array:
        u = as_float(u)
        u = jnp.broadcast_to(u, jnp.broadcast_shapes(u.shape, self.shape))
        fixed, target = frozen((self, u))
        side = jnp.where(target > 0, -1, 1)
        log_tail = log_normal_cdf(side * target)

        def is_short(x: Array) -> Array:
            return (
                side * fixed._log_mean(lambda part: log_normal_cdf(side * part.to_normal(x)))
                < side * log_tail
            )

        # The mixture's quantile lies between those of its parts.
        ends = jnp.stack([part.from_normal(target) for part in fixed.parts])
        root = _least_float(is_short, ends.min(0), ends.max(0))
        # At an end of the support there is no slope to be had.
        inside = jnp.isfinite(fixed.to_normal(root)) & jnp.isfinite(fixed.log_pdf(root))
        x = with_implicit_gradient(lambda x: jnp.where(inside, self.to_normal(x) - u, x - root), root)
        return jnp.where(jnp.isnan(ends).any(0) | jnp.isnan(sum(self.weights)), jnp.nan, x)

    def to_normal(self, x: ArrayLike) -> Array:
        log_cdf = self._log_mean(lambda part: part.log_cdf(x))
        return normal_from_tails(log_cdf, self._log_mean(lambda part: part.log_sf(x)))

    def log_pdf(self, x: ArrayLike) -> Array:
        return self._log_mean(lambda part: part.log_pdf(x))

    def _weighted(self, moment: Callable[[Marginal], Array]) -> Any:
        pairs = zip(self.weights, self.parts, strict=True)
        return sum(weight * jnp.where(weight == 0, 0, moment(part)) for weight, part in pairs)

    @property
    def mean(self) -> Array:
        return self._weighted(lambda part: part.mean)

    @property
    def std(self) -> Array:
        mean = self.mean
        variance = self._weighted(lambda part: part.std**2 + (part.mean - mean) ** 2)
        return jnp.where(jnp.isfinite(mean), jnp.sqrt(variance), jnp.inf)
