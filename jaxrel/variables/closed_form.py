"""Marginals whose quantiles have a closed form."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.kernel import Kernel
from jaxrel.core.roots import bisect
from jaxrel.core.special import (
    as_float,
    log_cdf_of_hazard,
    log_density_of_log_hazard,
    log_hazard_of_normal,
    log_normal_cdf,
    normal_cdf,
    normal_from_tails,
    normal_of_hazard,
    numpy_unless_traced,
    safe_log,
)
from jaxrel.variables.marginal import Marginal, moments, parameter, uses_native

Given = ArrayLike | None
_GUMBEL_STD = math.pi / math.sqrt(6)


class Normal(Marginal):
    """The normal distribution. Give `mean` with `std` or `cov`.

    Args:
        mean: The mean, in the variable's unit.
        std: The standard deviation, in the variable's unit.
        cov: The coefficient of variation, `std / mean`.
    """

    location: Array
    scale: Array
    _scored: ClassVar[tuple[str, ...]] = ("location", "scale")

    def __init__(self, *, mean: Given = None, std: Given = None, cov: Given = None) -> None:
        self.location, self.scale = map(as_float, moments(self, mean, std, cov))

    def from_normal(self, u: ArrayLike) -> Array:
        return self.location + self.scale * as_float(u)

    def to_normal(self, x: ArrayLike) -> Array:
        return (as_float(x) - self.location) / self.scale

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.location, self.shape)

    @property
    def std(self) -> Array:
        return jnp.broadcast_to(self.scale, self.shape)


class Lognormal(Marginal):
    """The lognormal distribution. Give `mean` with `std` or `cov`, or `log_mean` and `log_std`.

    Args:
        mean: The mean, in the variable's unit.
        std: The standard deviation, in the variable's unit.
        cov: The coefficient of variation, `std / mean`.
        log_mean: The mean of the natural logarithm.
        log_std: Its standard deviation.
    """

    log_mean: Array
    log_std: Array
    _scored: ClassVar[tuple[str, ...]] = ("log_mean", "log_std")

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        log_mean: Given = None,
        log_std: Given = None,
    ) -> None:
        if uses_native(self, {"log_mean": log_mean, "log_std": log_std}, mean, std, cov):
            self.log_mean = parameter(self, "log_mean", log_mean)
            self.log_std = parameter(self, "log_std", log_std, positive=True)
        else:
            mean, std = moments(self, mean, std, cov, positive=True)
            xp = numpy_unless_traced(mean, std)
            variance = xp.log1p((std / mean) ** 2)
            self.log_mean = as_float(xp.log(mean) - variance / 2)
            self.log_std = as_float(xp.sqrt(variance))

    def from_normal(self, u: ArrayLike) -> Array:
        return jnp.exp(self.log_mean + self.log_std * as_float(u))

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        u = (jnp.log(jnp.where(x <= 0, 1, x)) - self.log_mean) / self.log_std
        return jnp.where(x <= 0, -jnp.inf, u)

    @property
    def mean(self) -> Array:
        return jnp.exp(self.log_mean + self.log_std**2 / 2)

    @property
    def std(self) -> Array:
        return self.mean * jnp.sqrt(jnp.expm1(self.log_std**2))


class Gumbel(Marginal):
    """The Gumbel distribution of largest values. Give `mean` with `std` or `cov`, or `mode` and `scale`.

    Args:
        mean: The mean, in the variable's unit.
        std: The standard deviation, in the variable's unit.
        cov: The coefficient of variation, `std / mean`.
        mode: The likeliest value.
        scale: In P(X <= x) = exp(-exp(-(x - mode) / scale)).
    """

    mode: Array
    scale: Array
    _scored: ClassVar[tuple[str, ...]] = ("mode", "scale")

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        mode: Given = None,
        scale: Given = None,
    ) -> None:
        if uses_native(self, {"mode": mode, "scale": scale}, mean, std, cov):
            self.mode = parameter(self, "mode", mode)
            self.scale = parameter(self, "scale", scale, positive=True)
        else:
            mean, std = moments(self, mean, std, cov)
            self.scale = as_float(std / _GUMBEL_STD)
            self.mode = as_float(mean - np.euler_gamma * std / _GUMBEL_STD)

    def from_normal(self, u: ArrayLike) -> Array:
        return self.mode - self.scale * log_hazard_of_normal(-as_float(u))

    def to_normal(self, x: ArrayLike) -> Array:
        return -normal_of_hazard((self.mode - as_float(x)) / self.scale)

    def log_cdf(self, x: ArrayLike) -> Array:
        return -jnp.exp((self.mode - as_float(x)) / self.scale)

    def log_sf(self, x: ArrayLike) -> Array:
        return log_cdf_of_hazard((self.mode - as_float(x)) / self.scale)

    def log_pdf(self, x: ArrayLike) -> Array:
        return log_density_of_log_hazard((self.mode - as_float(x)) / self.scale) - jnp.log(self.scale)

    @property
    def mean(self) -> Array:
        return self.mode + np.euler_gamma * self.scale

    @property
    def std(self) -> Array:
        return jnp.broadcast_to(_GUMBEL_STD * self.scale, self.shape)


class Uniform(Marginal):
    """The uniform distribution. Give `low` and `high`, or `mean` with `std` or `cov`.

    Args:
        low: The least value.
        high: The largest.
        mean: The mean, in the variable's unit.
        std: The standard deviation, in the variable's unit.
        cov: The coefficient of variation, `std / mean`.
    """

    low: Array
    high: Array

    def __init__(
        self,
        *,
        low: Given = None,
        high: Given = None,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
    ) -> None:
        if uses_native(self, {"low": low, "high": high}, mean, std, cov):
            self.low = parameter(self, "low", low)
            self.high = parameter(self, "high", high)
            require(self.low < self.high, "Uniform: low must be below high")
        else:
            mean, std = moments(self, mean, std, cov)
            self.low = as_float(mean - math.sqrt(3) * std)
            self.high = as_float(mean + math.sqrt(3) * std)

    def from_normal(self, u: ArrayLike) -> Array:
        u = as_float(u)
        inset = (self.high - self.low) * normal_cdf(jnp.where(u > 0, -u, u))
        return jnp.where(u > 0, self.high - inset, self.low + inset)

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        width = self.high - self.low
        return normal_from_tails(safe_log((x - self.low) / width), safe_log((self.high - x) / width))

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x)
        density = jnp.where(jnp.isnan(x), x, -jnp.log(self.high - self.low))
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, density)

    @property
    def mean(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def std(self) -> Array:
        return (self.high - self.low) / math.sqrt(12)


class Exponential(Marginal):
    """The exponential distribution.

    Args:
        mean: The mean, in the variable's unit.
    """

    scale: Array
    _scored: ClassVar[tuple[str, ...]] = ("scale",)

    def __init__(self, *, mean: ArrayLike) -> None:
        self.scale = parameter(self, "mean", mean, positive=True)

    def from_normal(self, u: ArrayLike) -> Array:
        return -self.scale * log_normal_cdf(-as_float(u))

    def to_normal(self, x: ArrayLike) -> Array:
        return normal_of_hazard(safe_log(as_float(x) / self.scale))

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x)
        return jnp.where(x < 0, -jnp.inf, -x / self.scale - jnp.log(self.scale))

    @property
    def mean(self) -> Array:
        return self.scale

    @property
    def std(self) -> Array:
        return self.scale


def _weibull_log_spread(h: Array) -> Array:
    """ln(1 + cov^2) of the Weibull law with shape 1 / h; its series where the difference would cancel."""
    zeta = (1.6449340668482264, 1.2020569031595942, 1.0823232337111381, 1.03692775514337, 1.0173430619844492)
    series = sum((-h) ** k * z * (2**k - 2) / k for k, z in enumerate(zeta, 2))
    small = h < (0.04 if h.dtype == jnp.float32 else 0.003)
    return jnp.where(small, series, gammaln(1 + 2 * h) - 2 * gammaln(1 + h))


@Kernel
def _weibull_parameters(mean: Array, std: Array) -> tuple[Array, Array]:
    """The shape and the scale."""
    cov = std / mean

    def miss(log_h: Array) -> Array:
        return _weibull_log_spread(jnp.exp(log_h)) - jnp.log1p(cov**2)

    log_h = bisect(miss, jnp.full_like(cov, -20), jnp.full_like(cov, 4))
    return jnp.exp(-log_h), mean * jnp.exp(-gammaln(1 + jnp.exp(log_h)))


class Weibull(Marginal):
    """The Weibull distribution. Give `mean` with `std` or `cov`, or `shape` and `scale`.

    Args:
        mean: The mean, in the variable's unit.
        std: The standard deviation, in the variable's unit.
        cov: The coefficient of variation, `std / mean`.
        shape: In P(X > x) = exp(-(x / scale)^shape).
        scale: In the variable's unit.
    """

    exponent: Array
    scale: Array
    _scored: ClassVar[tuple[str, ...]] = ("exponent", "scale")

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
            self.exponent = parameter(self, "shape", shape, positive=True)
            self.scale = parameter(self, "scale", scale, positive=True)
        else:
            mean, std = moments(self, mean, std, cov, positive=True)
            self.exponent, self.scale = _weibull_parameters(mean, std)

    def from_normal(self, u: ArrayLike) -> Array:
        return self.scale * jnp.exp(log_hazard_of_normal(as_float(u)) / self.exponent)

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        log_hazard = self.exponent * jnp.log(jnp.where(x <= 0, 1, x / self.scale))
        return jnp.where(x <= 0, -jnp.inf, normal_of_hazard(log_hazard))

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x)
        log_ratio = jnp.log(jnp.where(x <= 0, 1, x / self.scale))
        density = log_density_of_log_hazard(self.exponent * log_ratio) + jnp.log(self.exponent / self.scale)
        return jnp.where(x <= 0, -jnp.inf, density - log_ratio)

    @property
    def mean(self) -> Array:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.exponent))

    @property
    def std(self) -> Array:
        return self.mean * jnp.sqrt(jnp.expm1(_weibull_log_spread(1 / self.exponent)))
