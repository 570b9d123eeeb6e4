"""Any marginal, kept between two bounds."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.special import as_float, log_normal_cdf, log_normal_mass, normal_from_tails
from jaxrel.variables.marginal import Marginal, has_atoms, just_below
from jaxrel.variables.tabulated import as_marginal

_FAR = 1e4  # a standard normal that stands for a missing bound; infinity would spoil gradients


class Truncated(Marginal):
    """A distribution, given that it lies between two limits. A discrete one keeps the limits themselves.

    Args:
        parent: The distribution before the cut.
        low: The lower limit, in the variable's unit; by default none.
        high: The upper limit.
    """

    parent: Marginal
    low: Array
    high: Array

    def __init__(
        self, parent: Marginal, *, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        parent = as_marginal(parent, "Truncated")
        require(isinstance(parent, Marginal), "Truncated: the first argument must be a distribution")
        require(low is not None or high is not None, "Truncated: give low, high or both")
        self.parent = parent
        self.low = as_float(-jnp.inf if low is None else low)
        self.high = as_float(jnp.inf if high is None else high)
        require(self.low < self.high, "Truncated: low must be below high")
        ends = self._ends()
        require(ends[0] < ends[1], "Truncated: the distribution has no probability between low and high")

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.parent.shape, self.low.shape, self.high.shape)

    def _parent_normal(self, x: Array) -> Array:
        inner = jax.lax.stop_gradient(self.parent.from_normal(0.0))
        u = self.parent.to_normal(jnp.where(jnp.isinf(x), inner, x))
        return jnp.clip(jnp.where(jnp.isinf(x), x, u), -_FAR, _FAR)

    def _ends(self) -> tuple[Array, Array]:
        return self._parent_normal(just_below(self.parent, self.low)), self._parent_normal(self.high)

    def from_normal(self, u: ArrayLike) -> Array:
        u = as_float(u)
        (low, high) = self._ends()
        log_mass = log_normal_mass(low, high)
        below = log_mass + log_normal_cdf(u)
        above = log_mass + log_normal_cdf(-u)
        inner = normal_from_tails(
            jnp.logaddexp(log_normal_cdf(low), below), jnp.logaddexp(log_normal_cdf(-high), above)
        )
        x = self.parent.from_normal(inner)
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        (low, high) = self._ends()
        inner = self._parent_normal(x)
        log_mass = log_normal_mass(low, high)
        u = normal_from_tails(log_normal_mass(low, inner) - log_mass, log_normal_mass(inner, high) - log_mass)
        below = x < self.low if has_atoms(self.parent) else x <= self.low
        return jnp.where(below, -jnp.inf, jnp.where(x >= self.high, jnp.inf, u))

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x)
        density = self.parent.log_pdf(x) - log_normal_mass(*self._ends())
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, density)
