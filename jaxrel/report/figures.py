"""The look that all plots share. Figures are made without pyplot, so that any thread may draw."""

import base64
import datetime
import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from jaxrel.core.errors import require

BLUE = "#1d5c96"
GREY = "#8a919a"
RED = "#c0392b"
GREEN = "#2e7d4f"
AMBER = "#d98e04"
HEAT = mpl.colormaps["YlOrRd"]
_MOST_LABELS = 30
_LEGEND_ENTRY = 2.1  # inches, for the longest label

Commissioned = datetime.date | int | None  # when year 1 begins, for calendar years on an axis


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        return self.encoded("png")

    def encoded(self, kind: str) -> bytes:
        stream = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # of a name in a script that the font lacks
            self.savefig(stream, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
        return stream.getvalue()

    def as_uri(self) -> str:
        """For an `img`, in which nothing can run."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.encoded("svg")).decode()


def new(columns: int = 1, size: tuple[float, float] = (6.4, 3.6)) -> tuple[Picture, Sequence[Axes]]:
    figure = Picture(figsize=size, layout=ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.07))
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
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", useOffset=False)


def legend_above(figure: Picture, axes: Axes) -> None:
    """Of all that has a label in these axes, in as many rows as it takes to fit the figure's width."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = int(figure.get_figwidth() / _LEGEND_ENTRY)
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=8.5)


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Labels row i with the user's text, as it is; of many rows only some."""
    shown = range(0, len(names), -(-len(names) // _MOST_LABELS))
    labels = [name if len(name) <= 28 else name[:27] + "\u2026" for name in (names[i] for i in shown)]
    axes.set_yticks(shown, labels, parse_math=False, fontsize=8)
    axes.set_ylim(len(names) - 0.5, -0.5)


def heat_scale(probability: Any) -> LogNorm:
    """Four decades, from the one above the largest down."""
    top = 10.0 ** np.ceil(np.log10(np.max(probability, initial=1e-30)))
    return LogNorm(top / 1e4, top, clip=True)
