"""The triangular distribution."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.special import as_float, normal_cdf, normal_from_tails, safe_log
from jaxrel.variables.marginal import Marginal, parameter, require_broadcast


def _root(value: Array) -> Array:
    """The square root, with a slope of zero and not infinity at zero."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))


def _inset(tail: Array, near: Array, far: Array) -> Array:
    """How far in from an end the `tail` is reached, with the mode so `near` it; in shares of the width."""
    beyond_mode = (near + far * tail) / (1 + _root(far * (1 - tail)))
    return jnp.where(tail <= near, _root(tail * near), beyond_mode)


def _log_tail(inset: Array, near: Array, far: Array) -> Array:
    """The inverse of `_inset`, as a logarithm."""
    before_mode = inset < near
    beyond = (inset * (2 - inset) - near) / jnp.where(far > 0, far, 1)
    log_tail = jnp.where(
        before_mode, 2 * safe_log(inset) - jnp.log(jnp.where(near > 0, near, 1)), safe_log(beyond)
    )
    return jnp.where(inset >= 1, 0, log_tail)


class Triangular(Marginal):
    """The triangular distribution.

    Args:
        low: The least value.
        mode: The likeliest; it may be either end.
        high: The largest.
    """

    low: Array
    mode: Array
    high: Array
    _rough: ClassVar[bool] = True

    def __init__(self, *, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        self.low = parameter(self, "low", low)
        self.mode = parameter(self, "mode", mode)
        self.high = parameter(self, "high", high)
        require_broadcast(self)
        require(self._is_ordered(), "Triangular: low must be below high, and mode from the one to the other")

    def _is_ordered(self) -> Array:
        return (self.low <= self.mode) & (self.mode <= self.high) & (self.low < self.high)

    def _sides(self) -> tuple[Array, Array, Array]:
        """The width, and its shares below and above the mode. NaN for traced parameters out of order."""
        width = jnp.where(self._is_ordered(), self.high - self.low, jnp.nan)
        return width, (self.mode - self.low) / width, (self.high - self.mode) / width

    def from_normal(self, u: ArrayLike) -> Array:
        u = as_float(u)
        width, below, above = self._sides()
        upper = u > 0
        tail = normal_cdf(jnp.where(upper, -u, u))
        inset = width * _inset(tail, jnp.where(upper, above, below), jnp.where(upper, below, above))
        return jnp.where(upper, self.high - inset, self.low + inset)

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        width, below, above = self._sides()
        log_cdf = _log_tail((x - self.low) / width, below, above)
        return normal_from_tails(log_cdf, _log_tail((self.high - x) / width, above, below))

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x)
        width = self._sides()[0]
        end = jnp.where(x < self.mode, self.low, self.high)
        height = (x - end) / jnp.where(end == self.mode, 1, self.mode - end)
        height = jnp.where(x == self.mode, 1, jnp.where((x < self.low) | (x > self.high), 0, height))
        return safe_log(height) - jnp.log(width / 2)

    @property
    def mean(self) -> Array:
        return (self.low + self.mode + self.high) / 3

    @property
    def std(self) -> Array:
        width, below, above = self._sides()
        return width * jnp.sqrt((1 - below * above) / 18)
