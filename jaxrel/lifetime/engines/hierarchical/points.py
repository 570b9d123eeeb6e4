"""Weighted points for the integral over a chain's residuals.

The points lie on lines along the histogram's axis, and have the weight of their lengths. Across the axis the
lines stand at the normals of a lattice, the first of which points the way in which the component fails
sooner. Where the points fall on a line is random, so that the sum is unbiased however they are placed.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from jaxrel.core.lattice import lattice_words
from jaxrel.core.sobol import normal_of_word, reflection_onto, uniform_of_word
from jaxrel.core.special import as_float, log_normal_cdf, normal_quantile, safe_log

ON_LINE = 20  # points on a line by peak
_PROBES = 16  # of the age at failure, on a line by age
_BINS_IN_A_CELL = 4  # so that a cell is at most 1.4 residual standard deviations long
_LEAST_EVEN_CELLS = 24
_OLDEST = 1e12  # years; it stands for never, and its inverse for at once
# The search for a peak compares four points, and closes in on the best. It ends at a spacing of about 0.005.
_ZOOMS = 9
_FIRST_SPACING = 3 / 17  # of the line's length
_ZOOM_FACTOR = 0.45
_WIDTH_WITHOUT_PEAK = 1 / 8  # of the line's length, which spreads the points nearly evenly
_RESOLVED = 2.0  # a peak is as wide as the spacing at which the log-likelihood falls by this
# The first normal across is drawn with this shift and spread, which put a sixth of the lines 3 to 6 standard
# deviations towards failure. The others share a little spread, for the way to failure bends.
_SHIFT = 1.0
_SPREAD = 1.8
_SIDE_SPREAD = 1.4
# Residual standard deviations beyond the outermost centres. Those of a grid lie far out themselves.
_REACH_WITHOUT_GRID = 8.5
_REACH_WITH_GRID = 6.5


class Points(NamedTuple):
    """Points in the coordinates of a histogram's axes.

    Their weights are for a unit density along the axis.
    """

    along: Float[Array, " points"]
    across: Float[Array, "normals-1 points"]
    log_weight: Float[Array, " points"]


def residual_reach(grid_points: int) -> float:
    """How far the lines run beyond the outermost centres."""
    return _REACH_WITHOUT_GRID if grid_points == 1 else _REACH_WITH_GRID


def axes(
    along: Float[Array, " normals"], towards_failure: Float[Array, " normals"]
) -> Float[Array, "normals normals"]:
    """Orthogonal columns: the first is `along`, and the second as near `towards_failure` as that allows."""
    first = reflection_onto(along)
    if len(along) == 1:
        return first
    across = jnp.matmul(first[:, 1:], reflection_onto(towards_failure @ first[:, 1:]), precision="highest")
    return jnp.concatenate([first[:, :1], across], axis=1)


def _across(words: UInt32[Array, "normals-1 points"], middle: Array) -> tuple[Array, Array]:
    """Where the lines stand, and their log-weights."""
    if len(words) == 0:
        return jnp.zeros(words.shape), jnp.zeros(words.shape[1])
    normals = normal_of_word(words)
    first = np.arange(len(words))[:, None] == 0
    spreads = np.where(first, _SPREAD, _SIDE_SPREAD ** (1 / max(len(words) - 1, 1) ** 0.5))
    across = middle[:, None] + as_float(first * _SHIFT) + as_float(spreads) * normals
    return across, jnp.sum(normals**2 - across**2, axis=0) / 2 + np.log(spreads).sum().item()


def crowded(normals: Array, chance: Array) -> tuple[Array, Array]:
    """Standard normals, moved so that half of them lie in the upper tail of this `chance`; and log-weights.

    A gross defect would otherwise be on one line of a histogram, or on none.
    """
    upper = normals > 0
    log_ratio = jnp.log(2 * jnp.where(upper, chance, 1 - chance))
    moved = normal_quantile(log_ratio + log_normal_cdf(jnp.where(upper, -normals, normals)))
    return jnp.where(upper, -moved, moved), log_ratio


def even_cells(bins: int) -> int:
    """The number of equal cells on a line by age."""
    return max(bins // _BINS_IN_A_CELL, _LEAST_EVEN_CELLS)


def _merged(
    even: Float[np.ndarray, " even"], others: Float[Array, "others lines"]
) -> Float[Array, "all lines"]:
    """Two rising lists within 0 to 1 as one: entry k is the least that k + 1 of their entries end with."""
    taken = np.arange(len(even) + len(others))[:, None] + 1 - np.arange(len(even) + 1)
    padded = jnp.concatenate([jnp.zeros_like(others[:1]), others, jnp.ones_like(others[:1])])
    ends = jnp.maximum(np.append(0, even).astype("float32")[:, None], padded[taken.clip(0, len(others) + 1)])
    return ends.min(1)


def lines_by_age(
    shift: UInt32[Array, " normals"],
    count: int,
    low: Array,
    high: Array,
    failure_age: Callable[[Array, Array], Array],
    years: int,
    cells: int,
) -> Points:
    """`count` lines of even `cells`, split wherever the year of failure changes, with one point in each part.

    The steps between the years then add no noise.
    """
    words = lattice_words(len(shift), count) + shift[:, None]
    across, log_line = _across(words[:-1], jnp.zeros(len(words) - 1))
    offset = uniform_of_word(words[-1])

    shares = as_float(np.linspace(0, 1, _PROBES))[:, None]
    ages = failure_age(jnp.repeat(low + (high - low) * shares[:, 0], count), jnp.tile(across, (1, _PROBES)))
    log_age = jnp.log(jnp.nan_to_num(ages, nan=_OLDEST).clip(1 / _OLDEST, _OLDEST).astype("float32")).reshape(
        _PROBES, count
    )
    # From here on, each line runs from its safe end.
    backwards = log_age[0] < log_age[-1]
    log_age = jnp.where(backwards, log_age[::-1], log_age)
    log_years = np.log(np.arange(years, 0, -1), dtype="float32")[:, None]
    # The share of the line on which it outlives each year, if ln age is linear between the probes.
    outlives: Any = sum(
        ((jnp.maximum(one, other) - log_years) / jnp.abs(one - other).clip(1e-6)).clip(0, 1)
        for one, other in itertools.pairwise(log_age)
    ) / (_PROBES - 1)
    edges = _merged(np.linspace(0, 1, cells + 1), outlives)
    length = jnp.diff(edges, axis=0).clip(0)
    share = edges[:-1] + length * offset
    along = low + (high - low) * jnp.where(backwards, 1 - share, share)
    log_weight = log_line + safe_log(length) + jnp.log((high - low) / count)
    return Points(along.ravel(), jnp.tile(across, (1, len(along))), log_weight.ravel())


def lines_by_peak(
    shift: UInt32[Array, " normals"],
    count: int,
    low: Array,
    high: Array,
    middle_across: Float[Array, " normals-1"],
    log_density: Callable[[Array, Array], Array] | None,
    measured: Array,
) -> Points:
    """`count` lines, with points that crowd around the peak of `log_density` on each, at every scale.

    The points are even in asinh((along - peak) / width), so one rule serves a sharp measurement and its
    tails.
    """
    words = lattice_words(len(shift), count) + shift[:, None]
    across, log_line = _across(words[:-1], middle_across)

    def spread_out(along: Float[Array, "on_line lines"]) -> tuple[Array, Array]:
        return along.ravel(), jnp.tile(across, (1, len(along)))

    def zoom(state: tuple[Array, Array], spacing: Array) -> tuple[tuple[Array, Array], None]:
        assert log_density is not None
        peak, width = state
        along = peak + spacing * as_float(np.array([[-1.5], [-0.5], [0.5], [1.5]]))
        height = jnp.nan_to_num(log_density(*spread_out(along)), nan=-jnp.inf).reshape(along.shape)
        peak = jnp.take_along_axis(along, jnp.argmax(height, 0)[None], 0)[0]
        return (peak, jnp.where(height.max(0) - height.min(0) > _RESOLVED, spacing / 2, width)), None

    span = high - low
    middle = jnp.full(len(log_line), (low + high) / 2), jnp.full(len(log_line), span * _WIDTH_WITHOUT_PEAK)
    spacings = span * as_float(_FIRST_SPACING * _ZOOM_FACTOR ** np.arange(_ZOOMS))
    peak, width = middle
    if log_density is not None:
        peak, width = jax.lax.cond(measured, lambda: jax.lax.scan(zoom, middle, spacings)[0], lambda: middle)

    first = jnp.arcsinh((low - peak) / width)
    last = jnp.arcsinh((high - peak) / width)
    step = (last - first) / ON_LINE
    growth = jnp.exp(first + step * (np.arange(ON_LINE)[:, None] + uniform_of_word(words[-1])))
    along = peak + width * (growth - 1 / growth) / 2
    length = step * width * (growth + 1 / growth) / (2 * len(log_line))
    return Points(*spread_out(along), (log_line + jnp.log(length.astype("float32"))).ravel())
