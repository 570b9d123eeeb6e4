"""The plot of each kind of result."""

import functools
from typing import Any

import jax
import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.status import Result, Status
from jaxrel.lifetime import CrackCalibration, States
from jaxrel.lifetime.model.components import declared_random
from jaxrel.lifetime.posterior import prior_states, system_of
from jaxrel.reliability import Estimate, Form, Posterior
from jaxrel.reliability.sampling.subset import SubsetEstimate
from jaxrel.report import curves, fits, studies
from jaxrel.report.figures import (
    BLUE,
    GREY,
    RED,
    Commissioned,
    Picture,
    calendar_years,
    name_rows,
    new,
    over_years,
)
from jaxrel.variables import RandomVector

_MOST_BARS = 20
_MOST_CURVES = 6


def plot(result: Any, *arguments: Any, **options: Any) -> Picture:
    if isinstance(result, Result):
        require(isinstance(result.status, Status), "plot takes one result: index a batch with jax.tree.map")
        require(result.status == Status.OK, f"there is nothing to plot: the status is {result.status}")
    return _plot(result, *arguments, **options)


@functools.singledispatch
def _plot(result: Any, *arguments: Any, **options: Any) -> Picture:
    raise InputError(f"a {type(result).__name__} has no plot")


_plot.register(curves.assessment)
_plot.register(curves.plan)
for drawing in (*fits.PLOTS, *studies.PLOTS):
    _plot.register(drawing)


def flat(values: dict[str, Any]) -> dict[str, float]:
    """One entry for each element of each variable."""
    return {
        name + (f"[{', '.join(map(str, index))}]" if index else ""): float(array[index])
        for name, array in jax.device_get(values).items()
        for index in np.ndindex(array.shape)
    }


@_plot.register
def _importance(result: Form) -> Picture:
    shares = sorted(flat(result.importance).items(), key=lambda item: -item[1])
    if len(rest := shares[_MOST_BARS:]) > 1:
        shares = [*shares[:_MOST_BARS], (f"{len(rest)} others", sum(share for _, share in rest))]
    figure, (axes,) = new(size=(6.4, 1.2 + 0.26 * len(shares)))
    bars = axes.barh(range(len(shares)), [share for _, share in shares], color=BLUE)
    axes.bar_label(bars, [f"{share:.1%}" for _, share in shares], padding=3, fontsize=8)
    name_rows(axes, [name for name, _ in shares])
    axes.set(xlabel="importance factor", title=f"FORM: reliability index {result.beta:.3f}")
    axes.margins(x=0.12)
    return figure


@_plot.register
def _estimate(result: Estimate) -> Picture:
    figure, (axes,) = new(size=(6.4, 1.5))
    axes.plot(np.asarray(result.interval), [0, 0], "|-", color=BLUE)
    axes.plot([result.probability], [0], "o", color=BLUE)
    axes.set(xlabel="failure probability, with its 95 % interval", yticks=[], title=result.method)
    return figure


@_plot.register
def _levels(result: SubsetEstimate) -> Picture:
    figure, (axes,) = new()
    axes.semilogy(
        np.asarray(result.thresholds),
        np.asarray(result.level_probabilities),
        "o-",
        color=BLUE,
        label="levels",
    )
    axes.plot([0, 0], np.asarray(result.interval), "_-", color=RED, label="95 % interval", markersize=10)
    axes.set(xlabel="threshold on the limit state", ylabel="probability to be below it")
    axes.set_title(f"Subset simulation: {result.probability:.2e} in {result.levels} levels")
    axes.legend(frameon=False)
    return figure


def _updated(samples: dict[str, tuple[Any, Any, Any]]) -> Picture:
    """By title: posterior values, their weights, and prior values or None."""
    figure, panels = new(len(samples), (max(3.1 * len(samples), 5.5), 3.2))
    for axes, (title, (values, weights, prior)) in zip(panels, samples.items(), strict=True):
        values = np.asarray(values, float)
        weights = np.asarray(weights, float)
        ends = np.quantile(values, [0.002, 0.995], weights=weights, method="inverted_cdf")
        ends = ends if prior is None else np.r_[ends, np.quantile(prior, [0.002, 0.995])]
        skewed = ends.min() > 0 and ends.max() > 100 * ends.min()
        spare = 1e-6 * np.abs(ends).max() + 1e-30
        bins = (np.geomspace if skewed else np.linspace)(ends.min(), ends.max() + spare, 41)
        if prior is not None:
            axes.stairs(
                np.histogram(prior, bins)[0] / len(prior),
                bins,
                fill=True,
                color=GREY,
                alpha=0.4,
                label="prior",
            )
        axes.stairs(
            np.histogram(values, bins, weights=weights / weights.sum())[0],
            bins,
            color=BLUE,
            linewidth=1.6,
            label="posterior",
        )
        axes.set_xscale("log" if skewed else "linear")
        axes.set_xlabel(title, parse_math=False)
    panels[0].set_ylabel("probability of each bin")
    panels[0].legend(frameon=False)
    return figure


@_plot.register
def _bus(result: Posterior, *names: str, prior: RandomVector | None = None) -> Picture:
    """Of an array, the first element."""
    before = {} if prior is None else prior.sample(jax.random.key(0), 20_000)

    def first(values: Any) -> Any:
        return None if values is None else np.asarray(values).reshape(len(values), -1)[:, 0]

    names = names or tuple(name for name, values in result.samples.items() if np.ptp(first(values)) > 0)[:4]
    for name in names:
        require(name in result.samples, unknown("variable", name, result.samples))
    weights = np.ones(len(result.samples[names[0]]))
    return _updated({name: (first(result.samples[name]), weights, first(before.get(name))) for name in names})


@_plot.register
def _states(
    result: States, *names: str, component: str | int | None = None, year: int | None = None
) -> Picture:
    """`damage` or variables, of one component in one year; by default of the first in the last."""
    system = system_of(result)
    prior = prior_states(result)
    known = system.components.names
    year = system.years if year is None else year
    component = known[0] if component is None else str(component)
    require(component in known, unknown("component", component, known))

    def read(states: States) -> dict[str, Any]:
        return states.variables(year) | {"damage": states.damage(year)}

    after = read(result)
    before = read(prior)
    index = known.index(component)
    for name in (names := names or ("damage", *declared_random(system.components)[:2])):
        require(name in after, unknown("variable", name, after))
    figure = _updated(
        {name: (after[name][:, index], result.weights, np.asarray(before[name][:, index])) for name in names}
    )
    figure.suptitle(f"Component {component} in year {year}", parse_math=False, fontsize=11)
    return figure


@_plot.register
def _calibration(result: CrackCalibration, *, commissioned: Commissioned = None) -> Picture:
    """Hotspots from the least reliable to the most, and the one that fits worst."""
    by_safety = np.unique(result.sn_beta[:, -1].round(3), return_index=True)[1]
    spread = by_safety[np.linspace(0, len(by_safety) - 1, _MOST_CURVES).round().astype(int)]
    years = calendar_years(result.years, commissioned)
    figure, (axes,) = new()
    named = {}
    for number in dict.fromkeys([*spread, result.misfit.argmax()]):
        (line,) = axes.plot(years, result.sn_beta[number], linewidth=1.2)
        axes.plot(years, result.beta[number], "o", color=line.get_color(), markersize=4)
        named[line] = result.components.names[number][:16]
    legend = axes.legend(
        named, named.values(), frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5)
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set(
        xlabel="year",
        ylabel="index of failure by then",
        title="S-N model (lines) and calibrated crack growth (dots)",
    )
    over_years(axes, years)
    return figure
