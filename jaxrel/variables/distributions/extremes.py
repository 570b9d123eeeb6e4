"""The limiting distributions of block maxima and of peaks over a threshold (Coles 2001).

Both are x = location + scale (exp(shape y) - 1) / shape, with y a standard Gumbel or exponential variable.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxrel.core.special import (
    as_float,
    log1mexp,
    log_cdf_of_hazard,
    log_density_of_log_hazard,
    log_hazard_of_normal,
    log_normal_cdf,
    normal_from_tails,
    normal_of_hazard,
)
from jaxrel.variables.marginal import Marginal, parameter, quadrature, require_broadcast

_NEAR_ZERO = 0.02  # below it a quotient and its derivatives cancel, and a series takes over
_TERMS = 9  # of that series: the next is below float64's rounding
_MILD_SHAPE = 0.2  # below it the moments' closed forms cancel, and quadrature is exact


def _series(t: Array, coefficients: list[float]) -> Array:
    total = jnp.zeros_like(t)
    for coefficient in reversed(coefficients):
        total = total * t + coefficient
    return total


def _stretched(y: Array, shape: Array) -> Array:
    """(exp(shape y) - 1) / shape, which is y at a shape of zero."""
    t = jnp.where(jnp.isinf(y) & (shape == 0), 0, shape * y)
    near = jnp.abs(t) < _NEAR_ZERO
    series = _series(jnp.where(near, t, 0), [1 / math.factorial(k + 1) for k in range(_TERMS)])
    return jnp.where(near, y * series, jnp.expm1(t) / jnp.where(near, 1, shape))


def _unstretched(z: Array, shape: Array) -> tuple[Array, Array]:
    """The y that gives z, and whether there is none; y is then zero."""
    t = shape * jnp.where(jnp.isinf(z), 0, z)
    outside = jnp.isinf(z) | (t <= -1)
    near = jnp.abs(t) < _NEAR_ZERO
    series = _series(jnp.where(near, -t, 0), [1 / (k + 1) for k in range(_TERMS)])
    far = jnp.log1p(jnp.where(outside, 0, t)) / jnp.where(near, 1, shape)
    return jnp.where(near, jnp.where(outside, 0, z) * series, far), outside


class GEV(Marginal):
    """The generalised extreme value distribution of largest values.

    P(X <= x) = exp(-(1 + shape (x - location) / scale)^(-1 / shape)).

    Args:
        location: In the variable's unit.
        scale: In the variable's unit.
        shape: Positive for a heavy tail (Fréchet), zero for Gumbel's, negative for a bounded one. SciPy's
            `genextreme` has the opposite sign.
    """

    location: Array
    scale: Array
    tail_index: Array
    _rough: ClassVar[bool] = True

    def __init__(self, *, location: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> None:
        self.location = parameter(self, "location", location)
        self.scale = parameter(self, "scale", scale, positive=True)
        self.tail_index = parameter(self, "shape", shape)
        require_broadcast(self)

    def _gumbel(self, x: ArrayLike) -> tuple[Array, Array, Array]:
        """The standard Gumbel variable, whether x is outside the support, and whether it is high."""
        z = (as_float(x) - self.location) / self.scale
        return *_unstretched(z, self.tail_index), z > 0

    def from_normal(self, u: ArrayLike) -> Array:
        return self.location + self.scale * _stretched(-log_hazard_of_normal(-as_float(u)), self.tail_index)

    def to_normal(self, x: ArrayLike) -> Array:
        y, outside, high = self._gumbel(x)
        return jnp.where(outside, jnp.where(high, jnp.inf, -jnp.inf), -normal_of_hazard(-y))

    def log_cdf(self, x: ArrayLike) -> Array:
        y, outside, high = self._gumbel(x)
        return jnp.where(outside, jnp.where(high, 0, -jnp.inf), -jnp.exp(-y))

    def log_sf(self, x: ArrayLike) -> Array:
        y, outside, high = self._gumbel(x)
        return jnp.where(outside, jnp.where(high, -jnp.inf, 0), log_cdf_of_hazard(-y))

    def log_pdf(self, x: ArrayLike) -> Array:
        y, outside, _ = self._gumbel(x)
        density = log_density_of_log_hazard(-y) - self.tail_index * y - jnp.log(self.scale)
        return jnp.where(outside, -jnp.inf, density)

    def _standard_moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation for location 0 and scale 1."""
        mild = jnp.abs(self.tail_index) < _MILD_SHAPE
        standard = GEV(location=0, scale=1, shape=jnp.where(mild, self.tail_index, 0))
        nodes, weights = quadrature(standard)
        values = standard.from_normal(nodes.reshape(-1, *[1] * mild.ndim))
        mean = jnp.tensordot(weights, values, 1)
        std = jnp.sqrt(jnp.tensordot(weights, (values - mean) ** 2, 1))
        first = jnp.where(mild | (self.tail_index >= 1), -1, self.tail_index)
        second = jnp.where(mild | (self.tail_index >= 0.5), -1, self.tail_index)
        variance = (jnp.exp(gammaln(1 - 2 * second)) - jnp.exp(2 * gammaln(1 - second))) / second**2
        mean = jnp.where(mild, mean, jnp.expm1(gammaln(1 - first)) / first)
        std = jnp.where(mild, std, jnp.sqrt(variance))
        return jnp.where(self.tail_index >= 1, jnp.inf, mean), jnp.where(self.tail_index >= 0.5, jnp.inf, std)

    @property
    def mean(self) -> Array:
        return self.location + self.scale * self._standard_moments()[0]

    @property
    def std(self) -> Array:
        return jnp.broadcast_to(self.scale * self._standard_moments()[1], self.shape)


class GeneralisedPareto(Marginal):
    """The generalised Pareto distribution: P(X > x) = (1 + shape (x - location) / scale)^(-1 / shape).

    Args:
        location: The threshold, which is the least value.
        scale: In the variable's unit.
        shape: Positive for a heavy tail, zero for the exponential, negative for a bounded one.
    """

    location: Array
    scale: Array
    tail_index: Array
    _rough: ClassVar[bool] = True

    def __init__(self, *, location: ArrayLike = 0.0, scale: ArrayLike, shape: ArrayLike) -> None:
        self.location = parameter(self, "location", location)
        self.scale = parameter(self, "scale", scale, positive=True)
        self.tail_index = parameter(self, "shape", shape)
        require_broadcast(self)

    def _exponential(self, x: ArrayLike) -> tuple[Array, Array, Array]:
        """The standard exponential variable, and whether x is below or above the support."""
        z = (as_float(x) - self.location) / self.scale
        y, above = _unstretched(jnp.where(z < 0, 0, z), self.tail_index)
        return y, z < 0, above

    def from_normal(self, u: ArrayLike) -> Array:
        return self.location + self.scale * _stretched(-log_normal_cdf(-as_float(u)), self.tail_index)

    def to_normal(self, x: ArrayLike) -> Array:
        return normal_from_tails(self.log_cdf(x), self.log_sf(x))

    def log_cdf(self, x: ArrayLike) -> Array:
        return log1mexp(self.log_sf(x))

    def log_sf(self, x: ArrayLike) -> Array:
        y, _, above = self._exponential(x)
        return jnp.where(above, -jnp.inf, -y)

    def log_pdf(self, x: ArrayLike) -> Array:
        y, below, above = self._exponential(x)
        return jnp.where(below | above, -jnp.inf, -(1 + self.tail_index) * y - jnp.log(self.scale))

    @property
    def mean(self) -> Array:
        exists = self.tail_index < 1
        return self.location + jnp.where(
            exists, self.scale / jnp.where(exists, 1 - self.tail_index, 1), jnp.inf
        )

    @property
    def std(self) -> Array:
        exists = self.tail_index < 0.5
        shape = jnp.where(exists, self.tail_index, 0)
        std = self.scale / (1 - shape) / jnp.sqrt(1 - 2 * shape)
        return jnp.broadcast_to(jnp.where(exists, std, jnp.inf), self.shape)
