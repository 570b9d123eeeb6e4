"""The picture of a plan."""

import itertools
from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxrel.core.figures import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    LEGEND,
    RED,
    calendar_years,
    name_rows,
    new,
    over_years,
)
from jaxrel.lifetime.result import TITLES

_BASELINE_COLOURS = GREY, AMBER, GREEN, "#7d4fa3", "#17a2b8"
_PART_COLOURS = {"campaigns": BLUE, "inspections": "#7fb0dc", "repairs": AMBER, "risk": RED}
_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "columnspacing": 0.8, **LEGEND}


def plot_plan(plan: Any, target_beta: float | None, commissioned: Any) -> Any:
    """The schedule, the probability that its target is on, and its cost beside the baselines'."""
    figure, (where, risk, bars) = new(3, (10, 4))
    years = calendar_years(plan.schedule.years, commissioned)
    remaining = calendar_years(plan.years, commissioned)
    size = float(np.clip(130 / len(plan.components), 1.6, 6))
    for number, (name, marker) in enumerate(zip(plan.methods, itertools.cycle("osD^v"))):
        visits, rows = np.nonzero(np.asarray(plan.schedule.inspections)[..., number])
        if len(rows):
            where.plot(
                years[visits], rows, marker, markersize=size, label=name.replace("$", r"\$").lstrip("_")
            )
    if where.lines:
        where.legend(ncols=3, **_ABOVE)
    name_rows(where, plan.components)
    where.set_ylabel("component inspected")
    over_years(where, remaining)

    costs = {"plan": plan.cost} | plan.baselines
    for (name, cost), colour in zip(costs.items(), [BLUE, *_BASELINE_COLOURS], strict=False):
        highest = np.exp(np.max(cost._of_assets(plan.target_on).log_probability, 0))
        chance = np.ma.masked_equal(highest, 0)
        width = 1.8 if name == "plan" else 0.9
        line = "--" if name == "none" else "-"
        risk.plot(remaining, chance, line, color=colour, linewidth=width, zorder=2 + width, label=name)
    if target_beta is not None:
        risk.axhline(ndtr(-target_beta), color=RED, linewidth=1.1, linestyle=":")
    risk.set(yscale="log", ylabel=TITLES[plan.target_on] + ", of the worst asset" * bool(plan.asset_names))
    risk.legend(ncols=3, handlelength=1.3, **_ABOVE)
    over_years(risk, remaining)

    base = np.zeros(len(costs))
    for part, colour in _PART_COLOURS.items():
        heights = [float(getattr(cost, part)) for cost in costs.values()]
        bars.bar(list(costs), heights, bottom=base, color=colour, label=part, width=0.62)
        base = base + heights
    for number, cost in enumerate(costs.values()):
        bars.plot([number] * 2, [cost.lower, cost.upper], color="#222", linewidth=1)
        total = np.format_float_positional(float(cost.mean), 3, fractional=False, trim="-")
        bars.text(number, float(cost.upper), total, ha="center", va="bottom", fontsize=8.5)
    bars.tick_params("x", labelrotation=30)
    bars.set(ymargin=0.1, ylabel="expected cost, discounted")
    bars.legend(ncols=2, **_ABOVE)
    return figure
