"""The look that all plots share. Matplotlib is slow to import, so only the first plot loads it."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.core.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxrel.core.picture import Picture

BLUE = "#1d5c96"
GREY = "#8a919a"
RED = "#c0392b"
GREEN = "#2e7d4f"
AMBER = "#d98e04"
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "label": "95 % interval"}
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": 8.5}
MOST_BARS = 20
_MOST_LABELS = 30
_LONGEST_LABEL = 28  # characters
_LEGEND_ENTRY = 2.1  # inches, for the longest label
_BINS = 40
_SPAN = 0.002, 0.995  # the quantiles between which a histogram runs

Commissioned = datetime.date | int | None  # when year 1 begins, for calendar years on an axis


def new(columns: int = 1, size: tuple[float, float] = (6.4, 3.6)) -> tuple[Picture, Sequence[Axes]]:
    """A figure of this `size` in inches, with so many panels side by side."""
    from jaxrel.core.picture import Picture

    figure = Picture(figsize=size)
    figure.set_layout_engine("constrained", h_pad=0.07, w_pad=0.07)
    panels = figure.subplots(1, columns, squeeze=False)[0]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e8eb", linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, panels


def calendar_years(years: Any, commissioned: Commissioned) -> np.ndarray:
    """Years of the life as the calendar years in which they end; as they are if that is not known."""
    known = isinstance(commissioned, datetime.date | int | np.integer | None)
    require(known, f"commissioned must be a date or a year, not {commissioned!r}")
    return np.asarray(years) + getattr(commissioned, "year", commissioned or 0)


def over_years(axes: Axes, years: np.ndarray) -> None:
    axes.set(xlabel="year", xlim=(years[0] - 1, years[-1] + 0.5))
    axes.locator_params("x", integer=True, steps=[1, 2, 5, 10])
    axes.ticklabel_format(axis="x", useOffset=False)


def legend_above(figure: Picture, axes: Axes) -> None:
    """Of all that has a label in these axes, in as many rows as it takes to fit the figure's width."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = int(figure.get_figwidth() / _LEGEND_ENTRY)
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, **LEGEND)


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Labels row i with the user's text, as it is; of many rows only some."""
    shown = range(0, len(names), -(-len(names) // _MOST_LABELS))
    short = [name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "\u2026" for name in names]
    axes.set_yticks(shown, [short[row] for row in shown], parse_math=False, fontsize=8)
    axes.set_ylim(len(names) - 0.5, -0.5)


def shares(names: Sequence[str], series: Mapping[str, Sequence[Any]], **labels: str) -> Picture:
    """Bars for the rows that are largest in the last series.

    A series holds the shares, and after them any lower and upper ends of their intervals.
    """
    rows = np.argsort(-np.asarray([*series.values()][-1][0]), kind="stable")[:MOST_BARS]
    height = 0.8 / len(series)
    figure, (axes,) = new(size=(6.4, 1.2 + (0.16 + 0.1 * len(series)) * len(rows)))
    for number, (label, columns) in enumerate(series.items()):
        share, *interval = np.asarray(columns)[:, rows]
        places = np.arange(len(rows)) + height * (number + 0.5) - 0.4
        bars = axes.barh(places, share, height, color=(BLUE, AMBER)[number], label=label)
        if interval:
            axes.hlines(places, interval[0], interval[1], color="black", linewidth=1)
        else:
            axes.bar_label(bars, fmt="{:.1%}", padding=3, fontsize=8)
    if len(series) > 1:
        axes.legend(**LEGEND)
    name_rows(axes, [names[row] for row in rows])
    axes.set(xmargin=0.12, **labels)
    return figure


def histograms(posterior: Mapping[str, Any], weights: Any, prior: Mapping[str, Any]) -> Picture:
    """A panel for each variable's weighted `posterior` samples, over its `prior` ones if there are any."""
    figure, panels = new(len(posterior), (max(3.1 * len(posterior), 5.5), 3.2))
    weights = np.asarray(weights, float) / np.sum(weights)
    for axes, (name, values) in zip(panels, posterior.items(), strict=True):
        ends = np.quantile(np.asarray(values, float), _SPAN, weights=weights, method="inverted_cdf")
        if name in prior:
            ends = np.append(ends, np.quantile(prior[name], _SPAN))
        skewed = ends.min() > 0 and ends.max() > 100 * ends.min()
        spare = 1e-6 * np.abs(ends).max() + 1e-30  # the bins of a constant need a width too
        bins = (np.geomspace if skewed else np.linspace)(ends.min(), ends.max() + spare, _BINS + 1)
        if name in prior:
            before = np.histogram(prior[name], bins)[0] / len(prior[name])
            axes.stairs(before, bins, fill=True, color=GREY, alpha=0.4, label="prior")
        after = np.histogram(values, bins, weights=weights)[0]
        axes.stairs(after, bins, color=BLUE, linewidth=1.6, label="posterior")
        axes.set_xscale("log" if skewed else "linear")
        axes.set_xlabel(name, parse_math=False)
    panels[0].set_ylabel("probability of each bin")
    panels[0].legend(**LEGEND)
    return figure
