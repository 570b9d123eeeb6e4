"""Rainflow counting, by the four-point rule on whole arrays.

A range that is no larger than the two beside it is a closed cycle, whatever the order in which such ranges
are taken out. So one pass takes out all of them at once, and the next works on what is left.
"""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core import figures
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import InputError, is_traced, require

_AT_ONCE = 2**16  # samples, which stay within the processor's cache
_FEW_POINTS = 1024  # those of many blocks are gathered before the passes go on
_LEAST_YIELD = 1 / 200  # a pass that closes a smaller share of the points is slower than a stack
Points = Float[np.ndarray, " points"]


class Cycles(Shown):
    """The cycles of a series. Those that it leaves open, its residue, come last.

    Attributes:
        ranges: From the least to the largest value of each, in the series' unit.
        means: Halfway between those.
        counts: 1 for a closed cycle, and 0.5 for a half cycle of the residue.
    """

    ranges: Float[np.ndarray, " cycles"]
    means: Float[np.ndarray, " cycles"]
    counts: Float[np.ndarray, " cycles"]

    def __repr__(self) -> str:
        return f"{self.counts.sum():,.1f} cycles, with ranges up to {self.ranges.max(initial=0):.4g}"

    def _columns(self) -> Columns:
        return {"range": self.ranges, "mean": self.means, "count": self.counts}

    def _draw(self) -> Any:
        figure, (axes,) = figures.new()
        order = np.argsort(-self.ranges)
        axes.step(self.counts[order].cumsum(), self.ranges[order], color=figures.BLUE)
        axes.set(xscale="log", xlabel="cycles with at least that range", ylabel="range")
        return figure


def rainflow(series: ArrayLike) -> Cycles:
    """The cycles of a series of stresses or strains, as ASTM E1049 counts them.

    Args:
        series: The samples in their order, in any unit.

    Examples:
        >>> cycles = rel.rainflow([-2, 1, -3, 5, -1, 3, -4, 4, -2])
        >>> print(cycles.ranges, cycles.counts)
        [4. 3. 4. 8. 9. 8. 6.] [1.  0.5 0.5 0.5 0.5 0.5 0.5]
    """
    require(not is_traced(series), "rainflow cannot be traced: count outside jit, vmap and grad")
    try:
        samples = np.asarray(series, float)
    except (TypeError, ValueError):
        raise InputError("rainflow needs a series of numbers") from None
    require(samples.ndim == 1, f"rainflow needs one series, not an array of shape {samples.shape}")
    if not np.isfinite(samples).all():
        place = np.argmin(np.isfinite(samples))
        raise InputError(f"rainflow: sample {place} is {samples[place]}; leave such samples out")
    starts, ends, residue = closed_cycles(samples)
    counts = np.repeat([1, 0.5], [len(starts), len(residue[1:])])
    starts, ends = np.append(starts, residue[:-1]), np.append(ends, residue[1:])
    return Cycles(np.abs(ends - starts), (starts + ends) / 2, counts)


def closed_cycles(samples: Points) -> tuple[Points, Points, Points]:
    """The two ends of each closed cycle; and the residue, with which a later series can be joined."""
    closed: list[tuple[Points, Points]] = [(samples[:0], samples[:0])]
    left = [samples[:0]]
    for first in range(0, len(samples), _AT_ONCE):
        points = _turning_points(samples[first : first + _AT_ONCE])
        left.append(_in_passes(points, closed, _FEW_POINTS))
    points = _in_passes(_turning_points(np.concatenate(left)), closed, 3)
    residue = _on_a_stack(points, closed)
    starts, ends = map(np.concatenate, zip(*closed, strict=True))
    return starts, ends, residue


def _turning_points(samples: Points) -> Points:
    """The peaks and the valleys, with the first and the last sample."""
    moves = samples[1:] != samples[:-1]
    if not moves.all():
        samples = samples.compress(np.append(True, moves))
    rises = samples[1:] > samples[:-1]
    turns = np.ones(len(samples), bool)
    np.not_equal(rises[1:], rises[:-1], out=turns[1:-1])
    return samples.compress(turns)


def _in_passes(points: Points, closed: list[tuple[Points, Points]], few: int) -> Points:
    """The `points` without cycles that are added to `closed`, until `few` are left or passes gain little."""
    while len(points) > few:
        ranges = np.abs(np.diff(points))
        closes = (ranges[1:-1] <= ranges[:-2]) & (ranges[1:-1] <= ranges[2:])
        # Of equal ranges in a row, which share their points, every other one is taken.
        beside = closes[1:] & closes[:-1]
        if beside.any():
            beside[::2] = False
            closes[1:] &= ~beside
            closes[:-1] &= ~(closes[1:] & closes[:-1])
        first = np.flatnonzero(closes)
        if len(first) <= _LEAST_YIELD * len(points):
            break
        closed.append((points[1:].take(first), points[2:].take(first)))
        kept = np.ones(len(points), bool)
        kept[1:-2] = ~closes
        kept[2:-1] &= ~closes
        points = points.compress(kept)
    return points


def _on_a_stack(points: Points, closed: list[tuple[Points, Points]]) -> Points:
    """The same one point at a time, until no cycle is left."""
    stack: list[float] = []
    starts, ends = [], []
    for point in points.tolist():
        while len(stack) > 2 and abs(stack[-1] - stack[-2]) <= min(
            abs(stack[-2] - stack[-3]), abs(point - stack[-1])
        ):
            ends.append(stack.pop())
            starts.append(stack.pop())
        stack.append(point)
    closed.append((np.array(starts), np.array(ends)))
    return np.array(stack)
