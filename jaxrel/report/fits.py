"""The plots and tables of fits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter
from scipy import special

from jaxrel.fitting import DetectionFit, Fit, FitComparison, SNFit
from jaxrel.fitting.detection import chance_bounds, chance_found, trials_of
from jaxrel.fitting.fitted import Fitted
from jaxrel.fitting.marginals import fitted_values, plotted_data, quantile_bound
from jaxrel.fitting.sn_curves import life_bound, log_life, tests_of
from jaxrel.report.figures import BLUE, GREY, RED, Picture, new

_BEYOND = 1.0  # standard normals past the data, to which the curves go on
_ALONG = 60  # points of a curve
_MOST_MARKS = 2000
_TICKS = 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.1, 0.5
_ROUNDING = 1e-8  # of an empirical probability
_BINS = 8  # of trials, for the share that was found
_BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.15, "linewidth": 0, "label": "95 % interval"}


def _probability_paper(axes: Axes, fitted: Fit) -> np.ndarray:
    """Draws the data against standard normals, and returns the normals for the curves."""
    data = plotted_data(fitted)
    x, before, after = data.empirical()
    inside = before < 1 - _ROUNDING  # the last interval's upper end has all values below it
    x, u = x[inside], special.ndtri((before + after)[inside] / 2)
    if not len(x):
        x, u = np.median(data.values, keepdims=True), np.zeros(1)
    # Of very many values, some at even steps of the normal, which keeps all of those in the tails.
    shown = np.unique(np.searchsorted(u, np.linspace(u[0], u[-1], _MOST_MARKS)).clip(0, len(u) - 1))
    axes.plot(x[shown], u[shown], "o", color="black", markersize=3, label="data", zorder=3)
    grid = np.linspace(u[0] - _BEYOND, u[-1] + _BEYOND, _ALONG)
    censored = np.unique(data.values[data.above | data.below])
    if len(censored):
        censored = censored[:: -(-len(censored) // _MOST_MARKS)]
        axes.plot(censored, np.full(len(censored), grid[0] + 0.15), "|", color=RED, label="censored")
    ticks = np.array([*_TICKS, *(1 - p for p in _TICKS[-2::-1])])
    axes.set_yticks(special.ndtri(ticks), [f"{p:.8g}" for p in ticks])
    axes.set(xlabel="value", ylabel="probability of not exceeding it", ylim=grid[[0, -1]])
    return grid


def _keep_data_in_view(axes: Axes, fitted: Fit) -> None:
    """A heavy tail must not squeeze the data into a corner."""
    values = plotted_data(fitted).values
    low, high = axes.get_xlim()
    if (span := np.ptp(values)) > 0:
        axes.set_xlim(max(low, values.min() - span), min(high, values.max() + span))
    axes.legend(frameon=False, fontsize=8)


def probability_plot(result: Fit) -> Picture:
    figure, (axes,) = new()
    u = _probability_paper(axes, result)
    axes.plot(fitted_values(result, u), u, color=BLUE, label="fit")
    axes.fill_betweenx(u, *quantile_bound(result, u, [0.025, 0.975], of_value=True).T, **_BAND)
    axes.set_title(repr(result).partition(";")[0], parse_math=False)
    _keep_data_in_view(axes, result)
    return figure


def candidates_plot(result: FitComparison) -> Picture:
    figure, (axes,) = new()
    u = _probability_paper(axes, result.best)
    for fitted, weight in zip(result.fits, result.weights, strict=True):
        axes.plot(fitted_values(fitted, u), u, linewidth=1.2, label=f"{fitted.name}, weight {weight:.2f}")
    axes.set_title("Candidates, with Akaike's weights")
    _keep_data_in_view(axes, result.best)
    return figure


def sn_plot(result: SNFit) -> Picture:
    stress, cycles, ran_out = tests_of(result)
    figure, (axes,) = new()
    axes.loglog(cycles[~ran_out], stress[~ran_out], "o", color="black", markersize=3, label="failed")
    if ran_out.any():
        axes.plot(cycles[ran_out], stress[ran_out], ">", color=RED, markersize=5, label="ran out")
    grid = np.geomspace(stress.min() / 1.1, stress.max() * 1.1, _ALONG)
    p = result.parameters
    axes.plot(10 ** log_life(p, np.log10(grid), 0.5), grid, color=BLUE, label="mean curve")
    axes.fill_betweenx(grid, *10 ** life_bound(result, np.log10(grid), 0.5, [0.025, 0.975]).T, **_BAND)
    design = result.design_curve()
    lives = 10 ** (design.log10_k - design.exponent * np.log10(grid))
    if design.knee_cycles is not None and design.lower_exponent is not None:
        beyond = np.maximum(lives / design.knee_cycles, 1)
        lives *= beyond ** (design.lower_exponent / design.exponent - 1)
    axes.plot(lives, grid, "--", color=GREY, label="design curve")
    if "fatigue_limit" in p:
        axes.axhline(p["fatigue_limit"], color=BLUE, linestyle=":", label="median fatigue limit")
    axes.set(xlabel="cycles", ylabel="stress range", title=repr(result).partition(";")[0])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("{x:g}" if grid[-1] < 10 * grid[0] else NullFormatter())
    axes.legend(frameon=False, fontsize=8)
    return figure


def detection_plot(result: DetectionFit) -> Picture:
    sizes, found = trials_of(result)
    figure, (axes,) = new()
    axes.semilogx(sizes[:_MOST_MARKS], found[:_MOST_MARKS], "|", color=GREY, label="hits and misses")
    groups = np.array_split(np.argsort(sizes, kind="stable"), min(_BINS, len(sizes)))
    middles = [np.median(sizes[group]) for group in groups]
    axes.plot(
        middles,
        [found[group].mean() for group in groups],
        "o",
        color="black",
        markersize=4,
        label="share found",
    )
    limits = sizes.min() / 1.5, sizes.max() * 1.5
    grid = np.geomspace(*limits, _ALONG)
    axes.plot(grid, chance_found(result.parameters, grid), color=BLUE, label="fit")
    axes.fill_between(grid, *chance_bounds(result, grid).T, **_BAND)
    axes.set(xlabel="size of the flaw", ylabel="probability of detection", xlim=limits)
    size = result.size_found()
    axes.set_title("Detection curve: " + (f"a90/95 is {size:.3g}" if size < np.inf else "no size has a90/95"))
    axes.legend(frameon=False, fontsize=8, loc="center right")
    return figure


def parameter_columns(result: Fitted) -> dict[str, Any]:
    lower, upper = zip(*result.intervals.values(), strict=True)
    return {
        "parameter": list(result.parameters),
        "estimate": list(result.parameters.values()),
        "lower": lower,
        "upper": upper,
    }


def candidate_columns(result: FitComparison) -> dict[str, Any]:
    keys = "name", "log_likelihood", "aic", "distance"
    return {key: [getattr(one, key) for one in result.fits] for key in keys} | {"weight": result.weights}


PLOTS = probability_plot, candidates_plot, sn_plot, detection_plot
COLUMNS = parameter_columns, candidate_columns
