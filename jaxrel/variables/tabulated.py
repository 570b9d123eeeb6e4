"""A `scipy.stats` distribution as a marginal.

Its quantiles are read once into a cubic Hermite table over the standard normal, so that kernels stay pure
JAX. The table holds a coordinate in which the tails are nearly straight, and goes on straight where SciPy's
own values give out.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float
from jaxrel.variables.marginal import Marginal

_REACH, _KNOTS = 12.0, 1537
_STEP = 2 * _REACH / (_KNOTS - 1)
_FAR = 40.0  # a standard normal that stands for the end of the support


def as_marginal(value: Any, where: str) -> Any:
    """`value` as a `Marginal` if it is a SciPy distribution, and otherwise unchanged."""
    if not hasattr(value, "support") or not hasattr(value, "cdf"):
        return value
    require(not callable(value), f"{where}: freeze the SciPy distribution by giving it its parameters")
    require(hasattr(value, "pdf"), f"{where}: the SciPy distribution must be continuous")
    return Tabulated(value, where)


@jax.jit
def _interpolate(u: Array, knots: Array, slopes: Array) -> Array:
    def one(u: Array, knots: Array, slopes: Array) -> Array:
        inside = jnp.where(u < -_REACH, -_REACH, jnp.where(u > _REACH, _REACH, u))
        cell = jnp.clip(jnp.floor((inside + _REACH) / _STEP).astype(int), 0, _KNOTS - 2)
        t = (inside - (cell * _STEP - _REACH)) / _STEP
        rise, first, second = knots[cell + 1] - knots[cell], _STEP * slopes[cell], _STEP * slopes[cell + 1]
        cubic = first + t * (3 * rise - 2 * first - second + t * (first + second - 2 * rise))
        return knots[cell] + t * cubic + (u - inside) * jnp.where(u > 0, slopes[-1], slopes[0])

    return jnp.vectorize(one, signature="(),(k),(k)->()")(u, knots, slopes)


class Tabulated(Marginal):
    """Holds y = ln(x - low), -ln(high - x), their sum, or asinh((x - centre) / width), by the support."""

    knots: Array
    slopes: Array
    low: Array
    high: Array
    centre: Array
    width: Array

    def __init__(self, law: Any, where: str) -> None:
        from scipy.special import ndtr

        ppf, isf = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
        low, high = np.broadcast_arrays(*map(np.asarray, law.support()))
        centre, width = ppf(0.5), (isf(0.25) - ppf(0.25)) / 2
        require(width > 0, f"{where}: the SciPy distribution must be continuous, with valid parameters")
        u = np.linspace(-_REACH, _REACH, _KNOTS).reshape(-1, *[1] * np.ndim(centre))
        middle, below, above = _KNOTS // 2, np.isfinite(low), np.isfinite(high)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            x = np.concatenate([ppf(ndtr(u[:middle])), isf(ndtr(-u[middle:]))])
            y = np.where(below, np.log(x - low), 0) - np.where(above, np.log(high - x), 0)
            y = np.where(below | above, y, np.arcsinh((x - centre) / width))
            rate = np.where(below | above, 1 / (x - low) + 1 / (high - x), 1 / np.hypot(x - centre, width))
            slopes = rate * np.exp(-u * u / 2 - law.logpdf(x)) / np.sqrt(2 * np.pi)
            # In the tails, a cell is sound while SciPy's quantiles and its density tell the same story.
            mismatch = np.abs(2 * np.diff(y, axis=0) / (_STEP * (slopes[1:] + slopes[:-1])) - 1)
            sound = (mismatch < 0.02) | ((np.abs(u[1:]) < 4) & np.isfinite(mismatch))
        first = middle - np.cumprod(sound[:middle][::-1], axis=0).sum(0, keepdims=True)
        last = middle + np.cumprod(sound[middle:], axis=0).sum(0, keepdims=True)
        require((first < middle) & (last > middle), f"{where}: SciPy gives no density near its median")
        index = np.arange(_KNOTS).reshape(u.shape)
        kept = np.clip(index, first, last)
        slopes = np.take_along_axis(slopes, kept, 0)
        y = np.take_along_axis(y, kept, 0) + (index - kept) * _STEP * slopes
        # Where the density jumps or vanishes, limit the slopes so that the cubics still rise.
        limit = 3 * np.diff(y, axis=0) / _STEP
        slopes[1:-1] = np.minimum(slopes[1:-1], np.minimum(limit[1:], limit[:-1]))
        self.knots, self.slopes = (as_float(np.moveaxis(table, 0, -1)) for table in (y, slopes))
        self.low, self.high, self.centre, self.width = map(as_float, (low, high, centre, width))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.knots.shape[:-1]

    def from_normal(self, u: ArrayLike) -> Array:
        y = _interpolate(as_float(u), self.knots, self.slopes)
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(below, self.low, 0), jnp.where(above, self.high, 0)
        inset = (high - low) * jax.nn.sigmoid(jnp.where(y > 0, -y, y))
        growth = jnp.exp(jnp.where(below & above, 0, jnp.where(above, -y, y)))
        unbounded = self.centre + self.width * jnp.sinh(jnp.where(below | above, 0, y))
        return jnp.select(
            [below & above, below, above],
            [jnp.where(y > 0, high - inset, low + inset), low + growth, high - growth],
            unbounded,
        )

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        outside = (x <= self.low) | (x >= self.high)
        target = jnp.where(outside, self.centre, x)
        far = jnp.full_like(target, _FAR)
        u = bisect(lambda u: self.from_normal(u) - target, -far, far)
        return jnp.where(outside, jnp.where(x <= self.low, -jnp.inf, jnp.inf), u + 0 * target)
