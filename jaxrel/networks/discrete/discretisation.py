"""Bins for a continuous variable, with both tails kept.

Edges lie at equal steps of the variable's standard normal, so a tail of 1e-9 is resolved as finely as the
body, and the two outer bins are open: no probability is cut off. Bin i is (edges[i - 1], edges[i]].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float
from scipy import special

from jaxrel.core.special import normal_cdf

REACH = 6.0  # of the outer edges, in standard normals
POSITIONS = np.linspace(-8, 8, 65)  # the standard normals at which a bin's inside is recorded
Curve = Callable[[np.ndarray], Any]
_FINE_POINTS = 16  # candidates for each edge
_OUTERMOST = 38  # the standard normal of an open end: float64 holds no smaller tail
_FARTHEST_INSIDE = 12  # the standard normal beyond which no distribution is evaluated


class Grid(NamedTuple):
    """The bins of one variable. `inside[i]` holds its quantiles given bin i, at `POSITIONS`."""

    edges: Float[Any, " bins-1"]
    inside: Float[Any, "bins positions"]

    @property
    def means(self) -> Float[Any, " bins"]:
        """The variable's mean within each bin."""
        weights = np.exp(-(POSITIONS**2) / 2)
        return self.inside @ (weights / weights.sum())


def tail_edges(from_normal: Curve, bins: int, reach: float = REACH) -> np.ndarray:
    """The edges of at most `bins` bins. None is spent where the values coincide, as at an atom or a bound."""
    fine = np.asarray(from_normal(np.linspace(-reach, reach, _FINE_POINTS * max(bins - 2, 1) + 1)), float)
    fine = np.unique(fine[np.isfinite(fine)])
    distinct = np.diff(fine) > 4 * jnp.finfo(jnp.result_type(float)).eps * np.abs(fine[1:])
    fine = fine[np.concatenate([[True], distinct])]
    places = np.linspace(0, len(fine) - 1, bins - 1) if bins > 2 else np.array([len(fine) // 2])
    return fine[np.unique(places.round().astype(int))]


def make_grid(edges: np.ndarray, from_normal: Curve, to_normal: Curve) -> Grid:
    """The grid with these `edges` for the variable with these maps to and from a standard normal."""
    inner = np.clip(np.asarray(to_normal(edges), float), 1 - _OUTERMOST, _OUTERMOST - 1)
    ends = np.concatenate([[-_OUTERMOST], inner, [_OUTERMOST]])[:, None]
    low = ends[:-1]
    high = ends[1:]
    up = special.ndtr(POSITIONS)
    down = special.ndtr(-POSITIONS)
    below = special.ndtr(low) * down + special.ndtr(high) * up
    above = special.ndtr(-low) * down + special.ndtr(-high) * up
    normals = np.where(below < above, special.ndtri(below), -special.ndtri(above)).clip(
        -_FARTHEST_INSIDE, _FARTHEST_INSIDE
    )
    bounds = np.concatenate([[-np.inf], edges, [np.inf]])[:, None]
    return Grid(edges, np.asarray(from_normal(normals), float).clip(bounds[:-1], bounds[1:]))


def weighted_curve(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A weighted sample in rising order, after the standard normal at the quantile of each value."""
    order = np.argsort(values)
    weights = weights[order] / weights.sum()
    below = np.cumsum(weights) - weights / 2
    above = np.cumsum(weights[::-1])[::-1] - weights / 2
    normals = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.maximum.accumulate(normals.clip(-_OUTERMOST, _OUTERMOST)), values[order]


def normal_between(low: Array, high: Array, position: Array) -> Array:
    """The quantile of a standard normal given (low, high], at the level of the normal `position`."""
    side = jnp.where(low > -high, -1.0, 1.0)  # work in the lower tail, where nothing cancels
    level = normal_cdf(side * position)
    limits = jnp.finfo(position.dtype)
    first = normal_cdf(jnp.minimum(side * low, side * high))
    last = normal_cdf(jnp.maximum(side * low, side * high))
    return side * ndtri(jnp.clip(first + level * (last - first), limits.tiny / limits.eps, 1 - limits.eps))


def value_inside(grid: Grid, index: Array, position: Array) -> Array:
    """The quantile of the variable given bin `index`, at the level of the normal `position`."""
    place = jnp.clip((position - POSITIONS[0]) / (POSITIONS[1] - POSITIONS[0]), 0, len(POSITIONS) - 1)
    knot = jnp.minimum(place.astype(int), len(POSITIONS) - 2)
    left = grid.inside[index, knot]
    right = grid.inside[index, knot + 1]
    return left + (place - knot) * (right - left)
