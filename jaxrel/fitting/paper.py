"""Probability paper: data against standard normals, on which fitted distributions are drawn."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import special

from jaxrel.core import figures
from jaxrel.fitting.data import Measured

ALONG = 60  # points of a fitted curve
MOST_MARKS = 2000
_BEYOND = 1.0  # standard normals past the data, to which the curves go on
_TICKS = 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.1, 0.5
_ROUNDING = 1e-8  # of an empirical probability


@contextmanager
def probability_paper(data: Measured, title: str) -> Iterator[tuple[Any, np.ndarray]]:
    """Axes with the data, and the standard normals at which the block is to draw its curves."""
    axes = figures.new()[1][0]
    x, before, after = data.empirical()
    inside = before < 1 - _ROUNDING  # the last interval's upper end has all values below it
    x, u = x[inside], special.ndtri((before + after)[inside] / 2)
    if not len(x):
        x, u = np.median(data.values, keepdims=True), np.zeros(1)
    # Of very many values, some at even steps of the normal, which keeps all of those in the tails.
    shown = np.unique(np.searchsorted(u, np.linspace(u[0], u[-1], MOST_MARKS)).clip(0, len(u) - 1))
    axes.plot(x[shown], u[shown], "o", color="black", markersize=3, label="data", zorder=3)
    grid = np.linspace(u[0] - _BEYOND, u[-1] + _BEYOND, ALONG)
    censored = np.unique(data.values[data.above | data.below])
    if len(censored):
        censored = censored[:: -(-len(censored) // MOST_MARKS)]
        axes.plot(censored, np.full(len(censored), grid[0] + 0.15), "|", color=figures.RED, label="censored")
    ticks = np.array([*_TICKS, *(1 - p for p in _TICKS[-2::-1])])
    axes.set_yticks(special.ndtri(ticks), [f"{p:.8g}" for p in ticks])
    axes.set(xlabel="value", ylabel="probability of not exceeding it", ylim=grid[[0, -1]])
    axes.set_title(title, parse_math=False)
    yield axes, grid
    # A heavy tail must not squeeze the data into a corner.
    low, high = axes.get_xlim()
    if (span := np.ptp(data.values)) > 0:
        axes.set_xlim(max(low, data.values.min() - span), min(high, data.values.max() + span))
    axes.legend(**figures.LEGEND)
