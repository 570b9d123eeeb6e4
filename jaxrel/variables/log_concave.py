"""Gamma and beta marginals.

Both have a log-concave density in y = ln x or logit x. Their tails are integrated there in log space by
one fixed double-exponential rule, which, unlike `gammainc` and `betainc`, never underflows, has no
data-dependent loop and is differentiable in every parameter.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.roots import with_implicit_gradient
from jaxrel.core.special import LOG_SQRT_2PI, as_float, log1mexp, normal_from_tails
from jaxrel.core.xla import when
from jaxrel.variables.gamma_series import gamma_series
from jaxrel.variables.marginal import Marginal, moments, parameter, uses_native

Given = ArrayLike | None
# Takes y, measured from the mode, and the shape parameters; is zero at the mode.
LogDensity = Callable[..., Array]


def _gamma_log_density(y: Array, a: Array) -> Array:
    y = jnp.minimum(y, 60)
    return a * (y - jnp.expm1(y))


def _beta_log_density(y: Array, a: Array, b: Array) -> Array:
    up = y > 0  # mirror, so that the exponential cannot overflow
    y, a, b = jnp.where(up, -y, y), jnp.where(up, b, a), jnp.where(up, a, b)
    return a * y - (a + b) * jnp.log1p(a / (a + b) * jnp.expm1(y))


def _log_tail(log_density: LogDensity, y: Array, side: Array, *shapes: Array) -> Array:
    """ln of the integral from y outwards, on the given side of the mode."""
    slope = jax.grad(log_density)
    length = jax.lax.stop_gradient(
        1 / (jnp.abs(slope(y, *shapes)) + jnp.sqrt(jnp.abs(jax.grad(slope)(y, *shapes))))
    )
    step, first = (0.2, -2.8) if y.dtype == jnp.float32 else (0.1, -3.3)
    t = np.arange(first, 6.0, step)
    nodes = np.exp(t - np.exp(-t))
    weights = step * nodes * (1 + np.exp(-t))
    start = jax.lax.stop_gradient(log_density(y, *shapes))
    return start + jnp.log(
        length * (weights @ jnp.exp(log_density(y + side * length * nodes, *shapes) - start))
    )


def _normal_map(log_density: LogDensity, *shapes: Array) -> Callable[[Array], Array]:
    """The map from y to the standard normal at the same quantile."""
    halves = jax.vmap(lambda side: _log_tail(log_density, 0 * side, side, *shapes))(as_float([-1, 1]))
    log_total = jnp.logaddexp(*halves)

    def to_normal(y: Array) -> Array:
        side = jnp.where(y > 0, 1.0, -1.0)
        log_tail = _log_tail(log_density, y, side, *shapes) - log_total
        return -side * normal_from_tails(log_tail, log1mexp(log_tail))

    return to_normal


def _solve(log_density: LogDensity, u: Array, guess: Array, *shapes: Array) -> Array:
    target, guess, fixed = jax.lax.stop_gradient((u, guess, shapes))
    to_normal = _normal_map(log_density, *fixed)
    tolerance = jnp.sqrt(jnp.finfo(u.dtype).eps)  # the step taken from there squares it

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        y, _, steps = state
        value, slope = jax.jvp(to_normal, (y,), (jnp.ones_like(y),))
        return y - (value - target) / slope, jnp.abs(value - target), steps + 1

    def unfinished(state: tuple[Array, Array, Any]) -> Array:
        return (state[1] > tolerance) & (state[2] < 12)

    y = jax.lax.while_loop(unfinished, newton, (guess, jnp.ones_like(guess), 0))[0]
    return with_implicit_gradient(lambda y: _normal_map(log_density, *shapes)(y) - u, y)


def _guess(log_density: LogDensity, u: Array, above: Array, below: Array, *shapes: Array) -> Array:
    """Where the density has dropped as far as the normal's at u; Newton's method from outside."""
    drop = u * u / 2 + 1e-6

    def newton(_: Array, y: Array) -> Array:
        value, slope = jax.value_and_grad(log_density)(y, *shapes)
        return y - (value + drop) / slope

    return jax.lax.fori_loop(0, 4, newton, jnp.where(u > 0, above, below))


def _reach(u: Array, a: Array) -> tuple[Array, Array]:
    """Bounds above and below the mode on where a gamma's log-density has dropped by u^2 / 2."""
    drop = (u * u / 2 + 1e-6) / a
    size = drop + jnp.sqrt(2 * drop)
    return jnp.log1p(size), -size


@jax.jit
@jnp.vectorize
def _gamma_solved(u: Array, a: Array) -> Array:
    shifted = u - 1 / (3 * jnp.sqrt(a + 0.03))  # the mode lies above the median
    guess = _guess(_gamma_log_density, shifted, *_reach(shifted, a), a)
    return _solve(_gamma_log_density, u, guess, a)


@jax.custom_jvp
@jax.jit
def _gamma_log_ratio(u: Array, a: Array) -> Array:
    """ln(x / a) at the quantile of u. The series is a hundred times faster, where it holds."""
    series, holds = gamma_series(u, a)
    return when(~holds.all(), lambda y: jnp.where(holds, y, _gamma_solved(u, a)), series)


def _gamma_log_ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (u, a) = primals
    (du, da) = tangents
    y = _gamma_log_ratio(u, a)
    change = jnp.zeros_like(y)
    if not isinstance(du, SymbolicZero):  # the ratio of the two densities
        change += jnp.exp(log_gamma_excess(a) - u * u / 2 - _gamma_log_density(y, a)) * du
    if not isinstance(da, SymbolicZero):
        change += jax.jvp(lambda a: _gamma_solved(u, a), (a,), (da,))[1]
    return y, change


_gamma_log_ratio.defjvp(_gamma_log_ratio_jvp, symbolic_zeros=True)


@jax.jit
@jnp.vectorize
def gamma_normal(x: Array, a: Array) -> Array:
    """The standard normal at the quantile of x, for a gamma variable of shape a and scale 1."""
    u = _normal_map(_gamma_log_density, a)(jnp.log(jnp.where((x <= 0) | jnp.isinf(x), 1, x / a)))
    return jnp.where(x <= 0, -jnp.inf, jnp.where(jnp.isinf(x), x, u))


@jax.jit
@jnp.vectorize
def beta_logit(u: Array, a: Array, b: Array) -> Array:
    """The logit of a beta variable at the quantile of u."""
    shifted = u - (b - a) / (3 * jnp.sqrt((a + 0.03) * (b + 0.03) * (a + b)))
    (up_a, down_a) = _reach(shifted, a)
    (up_b, down_b) = _reach(shifted, b)
    guess = _guess(_beta_log_density, shifted, up_a - down_b, down_a - up_b, a, b)
    return jnp.log(a / b) + _solve(_beta_log_density, u, guess, a, b)


@jax.jit
@jnp.vectorize
def _beta_normal(below: Array, above: Array, a: Array, b: Array) -> Array:
    outside = (below <= 0) | (above <= 0)
    y = jnp.log(jnp.where(outside, 1, below * b)) - jnp.log(jnp.where(outside, 1, above * a))
    u = _normal_map(_beta_log_density, a, b)(y)
    return jnp.where(below <= 0, -jnp.inf, jnp.where(above <= 0, jnp.inf, u))


@jax.jit
@jnp.vectorize
def symmetric_beta_normal(logit: Array, a: Array) -> Array:
    """The inverse of `beta_logit(u, a, a)`."""
    u = _normal_map(_beta_log_density, a, a)(jnp.where(jnp.isinf(logit), 0, logit))
    return jnp.where(jnp.isinf(logit), logit, u)


def log_gamma_excess(a: Array) -> Array:
    """ln Gamma(a) + a - a ln a - ln sqrt(2 pi); by Stirling's series where the terms would cancel."""
    r = 1 / a
    stirling = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r / 1680))) - jnp.log(a) / 2
    return jnp.where(a > 12, stirling, gammaln(a) + a - a * jnp.log(a) - LOG_SQRT_2PI)


def gamma_log_pdf(x: Array, a: Array) -> Array:
    """ln of the density at a positive x, for the shape a and scale 1."""
    return _gamma_log_density(jnp.log(x / a), a) - jnp.log(x) - log_gamma_excess(a) - LOG_SQRT_2PI


class Gamma(Marginal):
    """The gamma distribution. Give `mean` with `std` or `cov`, or `shape` and `scale`.

    Args:
        mean: The mean, in the variable's unit.
        std: The standard deviation, in the variable's unit.
        cov: The coefficient of variation, `std / mean`.
        shape: The mean is `shape` times `scale`.
        scale: In the variable's unit.
    """

    concentration: Array
    scale: Array
    _scored: ClassVar[tuple[str, ...]] = ("concentration", "scale")

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        shape: Given = None,
        scale: Given = None,
    ) -> None:
        if uses_native(self, {"shape": shape, "scale": scale}, mean, std, cov):
            self.concentration = parameter(self, "shape", shape, positive=True)
            self.scale = parameter(self, "scale", scale, positive=True)
        else:
            mean, std = moments(self, mean, std, cov, positive=True)
            self.concentration = as_float((mean / std) ** 2)
            self.scale = as_float(std**2 / mean)
        require(self.concentration >= 0.0099, "Gamma: a shape below 0.01 (cov above 10) is not supported")

    def from_normal(self, u: ArrayLike) -> Array:
        return self.mean * jnp.exp(_gamma_log_ratio(as_float(u), self.concentration))

    def to_normal(self, x: ArrayLike) -> Array:
        return gamma_normal(as_float(x) / self.scale, self.concentration)

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x) / self.scale
        outside = (x <= 0) | jnp.isinf(x)
        density = gamma_log_pdf(jnp.where(outside, 1, x), self.concentration) - jnp.log(self.scale)
        return jnp.where(outside, -jnp.inf, density)

    @property
    def mean(self) -> Array:
        return self.concentration * self.scale

    @property
    def std(self) -> Array:
        return jnp.sqrt(self.concentration) * self.scale


class Beta(Marginal):
    """The beta distribution. Give `mean` with `std` or `cov`, or `alpha` and `beta`.

    Args:
        mean: The mean, in the variable's unit.
        std: The standard deviation, in the variable's unit.
        cov: The coefficient of variation, `std / mean`.
        alpha: The shape at the lower end.
        beta: The shape at the upper end.
        low: The least value.
        high: The largest.
    """

    alpha: Array
    beta: Array
    low: Array
    high: Array
    _scored: ClassVar[tuple[str, ...]] = ("alpha", "beta")

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        alpha: Given = None,
        beta: Given = None,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
    ) -> None:
        self.low = parameter(self, "low", low)
        self.high = parameter(self, "high", high)
        require(self.low < self.high, "Beta: low must be below high")
        if uses_native(self, {"alpha": alpha, "beta": beta}, mean, std, cov):
            self.alpha = parameter(self, "alpha", alpha, positive=True)
            self.beta = parameter(self, "beta", beta, positive=True)
        else:
            mean, std = moments(self, mean, std, cov)
            below = mean - self.low
            above = self.high - mean
            require((below > 0) & (above > 0), "Beta: mean must lie between low and high")
            require(std**2 < below * above, "Beta: std is too large for a variable between low and high")
            size = (below * above / std**2 - 1) / (self.high - self.low)
            self.alpha = below * size
            self.beta = above * size
        require(jnp.minimum(self.alpha, self.beta) >= 0.0099, "Beta: a shape below 0.01 is not supported")

    def from_normal(self, u: ArrayLike) -> Array:
        logit = beta_logit(as_float(u), self.alpha, self.beta)
        inset = (self.high - self.low) * jax.nn.sigmoid(jnp.where(logit > 0, -logit, logit))
        return jnp.where(logit > 0, self.high - inset, self.low + inset)

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        return _beta_normal(x - self.low, self.high - x, self.alpha, self.beta)

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x)
        a = self.alpha
        b = self.beta
        outside = (x <= self.low) | (x >= self.high)
        log_below = jnp.log(jnp.where(outside, 1, x - self.low))
        log_above = jnp.log(jnp.where(outside, 1, self.high - x))
        of_logit = _beta_log_density(log_below - log_above - jnp.log(a / b), a, b)
        total = log_gamma_excess(a) + log_gamma_excess(b) - log_gamma_excess(a + b) + LOG_SQRT_2PI
        stretch = jnp.log(self.high - self.low) - log_below - log_above
        return jnp.where(outside, -jnp.inf, of_logit - total + stretch)

    @property
    def mean(self) -> Array:
        return self.low + (self.high - self.low) * self.alpha / (self.alpha + self.beta)

    @property
    def std(self) -> Array:
        total = self.alpha + self.beta
        return (self.high - self.low) * jnp.sqrt(self.alpha * self.beta / (total + 1)) / total
