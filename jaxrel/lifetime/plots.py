"""The pictures of an assessment."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.special import ndtr, ndtri

from jaxrel.core.figures import AMBER, BAND, BLUE, GREEN, GREY, RED, legend_above, name_rows, new, over_years
from jaxrel.lifetime.band import Band

HEAT = "YlOrRd"  # the colour map of the components' probabilities
_DEPTH = 1e-7  # the least probability on an axis, as a share of the largest: more would flatten the curve
_MOST_RULED_YEARS = 60
_EVENTS = (
    ("nothing found", "o", GREEN),
    ("found or measured", "^", RED),
    ("repair", "s", AMBER),
    ("gauge read", "d", BLUE),
)


class Plotted(NamedTuple):
    """A probability over the years, the same without the record, and the years of each kind of event."""

    years: np.ndarray
    band: Band
    label: str
    prior: Band | None
    events: Bool[np.ndarray, "3 years"]


def plot_structure(curve: Plotted, title: str, target_beta: float | None) -> Any:
    """The probability, and beside it the reliability index."""
    figure, (left, right) = new(2, (9.2, 3.7))
    left.set(yscale="log", ylabel=title)
    low, high = _draw_curve(left, curve, np.asarray)
    left.set_ylim(max(low, high * _DEPTH), high)
    right.set_ylabel("reliability index")
    low, high = _draw_curve(right, curve, lambda chance: -ndtri(chance))
    right.set_ylim(low, min(high, -ndtri(ndtr(-low) * _DEPTH)))
    if target_beta is not None:
        _draw_target(left, ndtr(-target_beta) * np.array([1 / 1.5, 1, 1.5]), target_beta)
        _draw_target(right, target_beta + np.array([-0.1, 0, 0.1]), target_beta)
    legend_above(figure, right)
    return figure


def plot_component(curve: Plotted) -> Any:
    figure, (axes,) = new(size=(9.2, 2.9))
    axes.set(yscale="log", ylabel="probability that it has failed")
    low, high = _draw_curve(axes, curve, np.asarray)
    axes.set_ylim(max(low, high * _DEPTH), min(high, 1.5))
    legend_above(figure, axes)
    return figure


def _draw_target(axes: Any, levels: np.ndarray, target_beta: float) -> None:
    """A line at the middle one of the `levels`. The others are kept in view, however far off they are."""
    low, high = axes.get_ylim()
    axes.axhline(levels[1], color=RED, linewidth=1.1, linestyle=":", label=f"target, index {target_beta:g}")
    axes.set_ylim(min(low, levels[0]), max(high, levels[2]))


def _draw_curve(axes: Any, curve: Plotted, of_probability: Any) -> tuple[float, float]:
    """It returns the limits of the axis that the lines need, without their interval."""

    def shown(log: Any) -> np.ndarray:
        return of_probability(np.where(np.asarray(log) > -np.inf, np.exp(np.asarray(log, float)), np.nan))

    years, band = curve.years, curve.band
    if curve.prior is not None:
        axes.plot(years, shown(curve.prior.log_probability), "--", color=GREY, label="without the record")
    axes.plot(years, shown(band.log_probability), color=BLUE, linewidth=1.6, label=curve.label)
    limits = axes.get_ylim()
    axes.fill_between(years, shown(band.log_lower), shown(band.log_upper), **BAND)
    for year in years[curve.events.any(0)][:_MOST_RULED_YEARS]:
        axes.axvline(year, color="#c9ced4", linewidth=0.7, zorder=0.6)
    along_the_axis = {"transform": axes.get_xaxis_transform(), "markersize": 5}
    for number, ((name, marker, colour), when) in enumerate(zip(_EVENTS, curve.events, strict=True)):
        if when.any():
            heights = np.full(when.sum(), 0.03 + 0.045 * number)
            axes.plot(years[when], heights, marker, color=colour, label=name, **along_the_axis)
    over_years(axes, years)
    return limits


def heat_range(probability: np.ndarray) -> tuple[float, float]:
    """Four decades, from the one above the largest down."""
    top = 10.0 ** np.ceil(np.log10(np.max(probability, initial=1e-30)))
    return top / 1e4, top


def plot_components(years: np.ndarray, failed: Band, names: Sequence[str], events: np.ndarray) -> Any:
    """A row of colours for each component, with its events."""
    chance = np.exp(np.asarray(failed.log_probability, float))
    figure, (axes,) = new(size=(9.2, float(np.clip(1.2 + 0.16 * len(names), 2.4, 4.6))))
    low, high = heat_range(chance)
    extent = years[0] - 0.5, years[-1] + 0.5, len(names) - 0.5, -0.5
    image = axes.imshow(chance.clip(low), HEAT, "log", vmin=low, vmax=high, aspect="auto", extent=extent)
    image.set_interpolation("nearest")
    size = float(np.clip(150 / len(names), 1.5, 5))
    outlined: dict[str, Any] = {"color": "white", "markeredgecolor": "#222", "markeredgewidth": size / 6}
    for (name, marker, _), when in zip(_EVENTS, events, strict=True):
        rows, columns = np.nonzero(when)
        if len(rows):
            axes.plot(years[columns], rows, marker, markersize=size, label=name, **outlined)
    legend_above(figure, axes)
    figure.colorbar(image, label="probability to have failed", pad=0.015)
    axes.grid(False)
    over_years(axes, years)
    axes.set(xlim=extent[:2], ylabel="component")
    name_rows(axes, names)
    return figure
