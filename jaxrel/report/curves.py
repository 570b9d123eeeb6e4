"""Plots over the years: of an assessment, and of a plan."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from jaxrel.core.errors import require, unknown
from jaxrel.lifetime import Assessment, Band
from jaxrel.planning import Plan
from jaxrel.report.figures import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    HEAT,
    RED,
    Commissioned,
    Picture,
    calendar_years,
    heat_scale,
    legend_above,
    name_rows,
    new,
    over_years,
)
from jaxrel.report.wording import amount

_TITLES = {
    "annual": "annual failure probability",
    "cumulative": "cumulative failure probability",
    "hazard": "hazard",
}
_DEPTH = 1e-7  # the least probability on an axis, as a share of the largest
_BASELINE_COLOURS = GREY, AMBER, GREEN, "#7d4fa3", "#17a2b8"
_EVENTS = (("nothing found", "o", GREEN), ("found or measured", "^", RED), ("repair", "s", AMBER))


def assessment(
    result: Assessment,
    quantity: str = "annual",
    *,
    prior: Assessment | None = None,
    target_beta: float | None = None,
    component: str | int | None = None,
    commissioned: Commissioned = None,
) -> Picture:
    """A probability and its index; or with `components`, all of them by year; or one `component`."""
    require(quantity in (*_TITLES, "components"), unknown("quantity", quantity, [*_TITLES, "components"]))
    alike = prior is None or (
        isinstance(prior, Assessment) and (prior.names, len(prior.years)) == (result.names, len(result.years))
    )
    require(alike, "prior must be an assessment of the same system")
    years = calendar_years(result.years, commissioned)
    if component is not None:
        require(str(component) in result.names, unknown("component", str(component), result.names))
        index = result.names.index(str(component))
        figure, (axes,) = new(size=(9.2, 2.9))
        _curve(
            axes,
            years,
            result,
            result.all_components[index],
            None if prior is None else prior.all_components[index],
            False,
            index,
        )
        axes.set_ylabel("probability that it has failed")
    elif quantity == "components":
        return _components(result, years)
    else:
        figure, panels = new(2, (9.2, 3.7))
        for axes, as_beta in zip(panels, (False, True), strict=True):
            _curve(
                axes, years, result, getattr(result, quantity), getattr(prior, quantity, None), as_beta, None
            )
            if target_beta is not None and (quantity == "cumulative") == (result.target_on == "cumulative"):
                level = target_beta if as_beta else ndtr(-target_beta)
                axes.axhline(
                    level, color=RED, linewidth=1.1, linestyle=":", label=f"target, index {target_beta:g}"
                )
                low, high = axes.get_ylim()
                below, above = (level - 0.1, level + 0.1) if as_beta else (level / 1.5, level * 1.5)
                axes.set_ylim(min(low, below), max(high, above))  # so that a distant target shows too
            axes.set_ylabel("reliability index" if as_beta else _TITLES[quantity])
    legend_above(figure, axes)
    return figure


def _curve(
    axes: Axes,
    years: np.ndarray,
    result: Assessment,
    band: Band,
    prior: Band | None,
    as_beta: bool,
    index: int | None,
) -> None:
    def shown(log: object) -> np.ndarray:
        chance = np.where(np.asarray(log) > -np.inf, np.exp(np.asarray(log, float)), np.nan)
        return -ndtri(chance) if as_beta else chance

    if prior is not None:
        axes.plot(years, shown(prior.log_probability), "--", color=GREY, label="without the record")
    label = "given the record" if np.any(result.events) else "estimate"
    axes.plot(years, shown(band.log_probability), color=BLUE, linewidth=1.6, label=label)
    if not as_beta:
        axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.fill_between(
        years,
        shown(band.log_lower),
        shown(band.log_upper),
        color=BLUE,
        alpha=0.22,
        linewidth=0,
        label="95 % interval",
    )
    if index is None and not as_beta:  # decades that no target cares for would flatten the rest
        axes.set_ylim(max(low, high * _DEPTH), high)
    if index is None and as_beta:
        axes.set_ylim(low, min(high, -ndtri(ndtr(-low) * _DEPTH)))
    if index is not None:  # a young component's chance falls off to nothing
        axes.set_ylim(max(low, high * _DEPTH), min(high, 1.5))
    events: Any = np.asarray(result.events)
    events = events.any(1) if index is None else events[:, index]
    for year in years[events.any(0)][:60]:
        axes.axvline(year, color="#c9ced4", linewidth=0.7, zorder=0.6)
    for number, ((name, marker, colour), when) in enumerate(zip(_EVENTS, events, strict=True)):
        if when.any():
            heights = np.full(when.sum(), 0.03 + 0.045 * number)
            axes.plot(
                years[when],
                heights,
                marker,
                color=colour,
                markersize=5,
                label=name,
                transform=axes.get_xaxis_transform(),
            )
    over_years(axes, years)


def _components(result: Assessment, years: np.ndarray) -> Picture:
    chance = np.exp(np.asarray(result.all_components.log_probability, float))
    figure, (axes,) = new(size=(9.2, float(np.clip(1.2 + 0.16 * len(chance), 2.4, 4.6))))
    scale = heat_scale(chance)
    extent = (years[0] - 0.5, years[-1] + 0.5, len(chance) - 0.5, -0.5)
    image = axes.imshow(
        chance.clip(scale.vmin), HEAT, scale, aspect="auto", extent=extent, interpolation="nearest"
    )
    for (name, marker, _), when in zip(_EVENTS, np.asarray(result.events), strict=True):
        rows, columns = np.nonzero(when[:-1])
        if len(rows):
            size = float(np.clip(150 / len(chance), 1.5, 5))
            axes.plot(
                years[columns],
                rows,
                marker,
                color="white",
                markeredgecolor="#222",
                markeredgewidth=size / 6,
                markersize=size,
                label=name,
            )
    legend_above(figure, axes)
    figure.colorbar(image, label="probability to have failed", pad=0.015)
    axes.grid(False)
    over_years(axes, years)
    axes.set(xlim=extent[:2], ylabel="component")
    name_rows(axes, result.names)
    return figure


def plan(result: Plan, *, target_beta: float | None = None, commissioned: Commissioned = None) -> Picture:
    """The schedule, the probability that its target is on, and its cost beside the baselines'."""
    figure, (where, risk, bars) = new(3, (10, 4))
    years = calendar_years(result.schedule.years, commissioned)
    remaining = calendar_years(result.years, commissioned)
    chances = np.asarray(result.schedule.inspections)
    for number, name in enumerate(result.methods):
        visits, rows = np.nonzero(chances[..., number])
        if len(rows):
            size = float(np.clip(130 / len(result.components), 1.6, 6))
            where.plot(
                years[visits],
                rows,
                "osD^v"[number % 5],
                markersize=size,
                label=name.replace("$", r"\$").lstrip("_"),
            )
    if where.lines:
        where.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8.5)
    name_rows(where, result.components)
    where.set_ylabel("component inspected")
    costs = {"plan": result.cost} | result.baselines
    colours = itertools.chain([BLUE], itertools.cycle(_BASELINE_COLOURS))
    for (name, cost), colour in zip(costs.items(), colours, strict=False):
        chance = np.asarray(getattr(cost, result.target_on).probability)
        ours = name == "plan"
        risk.plot(
            remaining,
            np.where(chance > 0, chance, np.nan),
            "--" if name == "none" else "-",
            color=colour,
            linewidth=1.8 if ours else 0.9,
            label=name,
            zorder=2 + ours,
        )
    if target_beta is not None:
        risk.axhline(ndtr(-target_beta), color=RED, linewidth=1.1, linestyle=":")
    risk.set(yscale="log", ylabel=_TITLES[result.target_on])
    risk.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        fontsize=8,
        columnspacing=0.8,
        handlelength=1.3,
    )
    for axes in (where, risk):
        over_years(axes, remaining)
    base = np.zeros(len(costs))
    for part, colour in zip(
        ("campaigns", "inspections", "repairs", "risk"), (BLUE, "#7fb0dc", AMBER, RED), strict=True
    ):
        heights = [float(getattr(cost, part)) for cost in costs.values()]
        bars.bar(list(costs), heights, bottom=base, color=colour, label=part, width=0.62)
        base = base + heights
    for number, cost in enumerate(costs.values()):
        bars.plot([number] * 2, [cost.lower, cost.upper], color="#222", linewidth=1)
        bars.annotate(
            amount(cost.mean),
            (number, float(cost.upper)),
            (0, 2),
            textcoords="offset points",
            ha="center",
            fontsize=8.5,
        )
    bars.tick_params("x", labelrotation=30)
    bars.margins(y=0.1)
    bars.set_ylabel("expected cost, discounted")
    bars.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=8)
    return figure
