"""A `scipy.stats` distribution as a marginal.

Its quantiles are held in a cubic Hermite table over the standard normal (see `quantile_table`), so that
kernels stay pure JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.roots import bisect, count_below
from jaxrel.core.special import as_float
from jaxrel.variables.marginal import Marginal
from jaxrel.variables.quantile_table import KNOTS, REACH, STEP, cubic, quantile_table

_FAR = 40.0  # a standard normal that stands for the end of the support


def as_marginal(value: Any, where: str) -> Any:
    """`value` as a `Marginal` if it is a SciPy distribution, and otherwise unchanged."""
    if not hasattr(value, "support") or not hasattr(value, "cdf"):
        return value
    require(not callable(value), f"{where}: freeze the SciPy distribution by giving it its parameters")
    require(hasattr(value, "pdf"), f"{where}: the SciPy distribution must be continuous")
    return Tabulated(value, where)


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
