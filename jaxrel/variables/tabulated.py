"""A distribution of SciPy, NumPyro or another library as a marginal.

Its quantiles are held in a cubic Hermite table over the standard normal (see `quantile_table`), so that
kernels stay pure JAX.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrel.core.errors import InputError, is_traced, require
from jaxrel.core.roots import bisect, count_below
from jaxrel.core.special import as_float, log_normal_density, normal_cdf
from jaxrel.core.trees import in_default_precision
from jaxrel.variables.marginal import Marginal
from jaxrel.variables.quantile_table import KNOTS, REACH, STEP, ByQuantiles, cubic, quantile_table

_FAR = 40.0  # a standard normal that stands for the end of the support
_REACH_OF_A_SLOPE = 0.5  # standard normals


def as_marginal(value: Any, where: str) -> Any:
    """`value` as a `Marginal` if it is another library's distribution, and otherwise unchanged."""
    if not hasattr(value, "cdf") or not (hasattr(value, "icdf") or hasattr(value, "ppf")):
        return value
    if type(value).__module__.startswith("scipy.") or hasattr(value, "ppf"):
        require(not callable(value), f"{where}: freeze the SciPy distribution by giving it its parameters")
        require(hasattr(value, "pdf"), f"{where}: the SciPy distribution must be continuous")
        return Tabulated(value, where)
    try:
        if is_traced(value):
            return Traced(value, jax.eval_shape(value.icdf, 0.5).shape)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):  # float32 ends at 5.3 standard deviations
            table = Tabulated(ByQuantiles(value), where)
    except (NotImplementedError, ImportError) as error:
        raise InputError(
            f"{where}: {type(value).__name__} cannot compute its icdf and cdf: {error!r}"
        ) from error
    return in_default_precision(table)


class Traced(Marginal):
    """Another library's distribution whose parameters are traced, so that no table can be made of it.

    A probability near 1 has few digits, so its quantile is corrected along the slope. That reaches half a
    standard deviation beyond the last probability that the float type has, and the value is NaN further out.
    """

    law: Any
    known_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.known_shape

    def from_normal(self, u: ArrayLike) -> Array:
        u = as_float(u)
        limits = jnp.finfo(u.dtype)
        p = jax.lax.stop_gradient(normal_cdf(u).clip(limits.tiny, 1 - limits.epsneg))
        rounded = jnp.where(p > 0.5, -ndtri(1 - p), ndtri(p))
        value, slope = jax.jvp(self.law.icdf, (p,), (jnp.exp(log_normal_density(rounded)),))
        return jnp.where(jnp.abs(u - rounded) < _REACH_OF_A_SLOPE, value + slope * (u - rounded), jnp.nan)

    def to_normal(self, x: ArrayLike) -> Array:
        return ndtri(self.law.cdf(as_float(x)))


@jax.jit
def _interpolate(u: Array, knots: Array, slopes: Array, places: Array | None) -> Array:
    places = None if places is None else places.reshape(-1, places.shape[-1])[0]

    def one(u: Array, knots: Array, slopes: Array) -> Array:
        inside = jnp.where(u < -REACH, -REACH, jnp.where(u > REACH, REACH, u))
        if places is None:  # even cells need no search
            cell = jnp.clip(jnp.floor((inside + REACH) / STEP).astype(int), 0, len(knots) - 2)
            left = cell * STEP - REACH
            width = as_float(STEP)
        else:
            cell = count_below(places, jnp.int32(1), len(places) - 2, inside)
            left = places[cell]
            width = places[cell + 1] - places[cell]
        value = cubic(
            (inside - left) / width,
            knots[cell],
            knots[cell + 1],
            width * slopes[cell],
            width * slopes[cell + 1],
        )
        return value + (u - inside) * jnp.where(u > 0, slopes[-1], slopes[0])

    return jnp.vectorize(one, signature="(),(k),(k)->()")(u, knots, slopes)


class Tabulated(Marginal):
    """Holds y = ln(x - low), -ln(high - x), their sum, or asinh((x - centre) / width), by the support."""

    knots: Array
    slopes: Array
    places: Array | None  # the normals of the knots, unless they are evenly spaced
    low: Array
    high: Array
    centre: Array
    width: Array

    def __init__(self, law: Any, where: str) -> None:
        table, coordinate = quantile_table(law, where)
        shape = (*coordinate.centre.shape, len(table.places))
        self.knots = as_float(np.moveaxis(table.values, 0, -1))
        self.slopes = as_float(np.moveaxis(table.slopes, 0, -1))
        # Each element has them, since the elements of a variable may be picked out of all its arrays.
        self.places = None if len(table.places) == KNOTS else as_float(np.broadcast_to(table.places, shape))
        self.low, self.high, self.centre, self.width = map(as_float, coordinate)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.knots.shape[:-1]

    def from_normal(self, u: ArrayLike) -> Array:
        y = _interpolate(as_float(u), self.knots, self.slopes, self.places)
        below = jnp.isfinite(self.low)
        above = jnp.isfinite(self.high)
        low = jnp.where(below, self.low, 0)
        high = jnp.where(above, self.high, 0)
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
