"""Values that were rounded, or counted in classes, and so stand for intervals."""

from typing import Any

import numpy as np

from jaxrel.core.errors import require
from jaxrel.fitting.data import Measured, numbers

_LEAST_TIED = 0.1  # the share of the values that must repeat another, for rounding to show
_LEAST_STEP = 0.01  # standard deviations; finer rounding moves the variance by under 1e-5 of itself
_OFF_THE_GRID = 0.1  # of a step, as when classes in feet are written in metres
_ON_THE_THRESHOLD = 1e-6  # of a step: a value so near is the threshold itself


def rounded(
    data: Measured, threshold: float | None, resolution: Any, has_atoms: bool, where: str
) -> tuple[Measured, float | None, float]:
    """The data with the ends of their classes, the `threshold` on such an end, and the classes' width."""
    require(resolution is None or data.ends is None, f"{where}: give upper or resolution, not both")
    seen = ~data.above & ~data.below
    if resolution is not None:
        step = numbers(where, "resolution", [resolution])[0]
        require(step >= 0, f"{where}: resolution must not be negative")
    else:
        step = 0.0 if has_atoms or data.ends is not None else _resolution_of(data.values[seen])
    if not step or not seen.any():
        return data, threshold, 0.0
    ends = data.values[:, None].repeat(2, axis=1)
    ends[seen] = _class_ends(data.values[seen], step)
    if threshold is not None:
        # The values that were written as above it are those beyond the lower end of the first such class.
        empty_classes = np.ceil((data.values[seen].min() - threshold) / step - _ON_THE_THRESHOLD) - 1
        threshold = float(ends[seen].min() - step * max(empty_classes, 0))
    return data._replace(ends=ends), threshold, step


def _resolution_of(values: np.ndarray) -> float:
    """The step of the even grid on which tied values lie, or 0 if they show none."""
    distinct = np.unique(values)
    if len(distinct) < 2 or len(distinct) > (1 - _LEAST_TIED) * len(values):
        return 0.0
    gaps = np.diff(distinct)
    gaps = gaps[gaps > np.finfo("float32").eps * np.abs(distinct).max()]  # 0.1 + 0.2 is 0.3
    if not len(gaps):
        return 0.0
    steps = np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    step = gaps.sum() / steps.sum()
    is_even = np.abs(np.cumsum(gaps / step - steps)).max() < _OFF_THE_GRID
    return float(step) if is_even and step > _LEAST_STEP * values.std() else 0.0


def _class_ends(values: np.ndarray, step: float) -> np.ndarray:
    """The lower and the upper end of each value's class. Neighbouring classes share theirs exactly."""
    places = (values - values.min()) / step
    if np.abs(places - places.round()).max() < _OFF_THE_GRID:
        places = places.round()
    return values.min() + step * (places[:, None] + [-0.5, 0.5])
