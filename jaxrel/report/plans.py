"""A plan in the words and rows that the terminal, the report and the app share."""

from decimal import ROUND_FLOOR, Context
from typing import Any

import numpy as np

from jaxrel.files import Case
from jaxrel.files.case.reader import check_methods
from jaxrel.lifetime.model.mending import is_shallow
from jaxrel.lifetime.result import probability_of
from jaxrel.planning import Cost, Plan
from jaxrel.planning.deciding.actions import in_brief
from jaxrel.report import rules, unrepaired
from jaxrel.report.wording import Rows, amount, chance_cell, counted, when, year_cell

_NOTHING = "No inspection is worth its cost."
_COST_DIGITS = 4  # plans and baselines may differ by less than a hundredth


def arguments(case: Case, min_beta: float | None, budget: float | None) -> dict[str, Any]:
    """Those of `planning.plan` for a case. Unless the user sets a limit, the case's target is one."""
    check_methods(case, () if case.costs is None else case.costs.methods)
    if min_beta is None and budget is None:
        min_beta = case.target_beta
    return {
        "min_beta": min_beta,
        "budget": budget,
        "target_on": case.target_on,
        "throw": False,
    } | case.plan_limits


def keeps_target(case: Case, cost: Cost) -> bool | None:
    """None if the case has no target."""
    return None if case.target_beta is None else cost.keeps(case.target_beta, case.target_on)


def as_json(case: Case, plan: Plan) -> dict[str, Any]:
    content: dict[str, Any] = plan.to_dict() | {"keeps_target": keeps_target(case, plan.cost)}
    for name, cost in plan.baselines.items():
        content["baselines"][name]["keeps_target"] = keeps_target(case, cost)
    for name, year in zip(plan.asset_names, _last_years(case, plan), strict=False):
        content["assets"][name]["last_year"] = year
    for name in plan.extension or ():
        content["extension"][name]["worth"] = _worth(case, plan, name)
    return content | {"open_findings": unrepaired.as_json(case)}


def account(case: Case, plan: Plan) -> list[str | Rows]:
    """All that is said of a plan, in order. Its `complaint` is a warning, which each shows in its own way."""
    whole = "every asset" if plan.asset_names else "the structure"
    return [
        f"From {when(case, plan.now + 1)}, given {counted(len(case.observations), 'observation')} "
        f"and that {whole} stands.",
        *unrepaired.account(case, plan),
        *_at_once(plan),
        *(_reacting(case, plan) if plan.reacts else _fixed(case, plan)),
        f"Expected costs, discounted to {when(case, plan.now)}:",
        costs(case, plan),
        f"{_on_target(case, plan)} {saving(plan)} {_certificate(plan)}".strip(),
        *_assets(case, plan),
    ]


def _at_once(plan: Plan) -> list[str | Rows]:
    grouped: dict[tuple[str, str], list[str]] = {}
    for action in plan.actions:
        grouped.setdefault((action.action, action.reason), []).append(action.component)
    rows = [(action, ", ".join(names), reason) for (action, reason), names in grouped.items()]
    return ["Do now:", (("action", "components", "why"), rows)] if rows else []


def _fixed(case: Case, plan: Plan) -> list[str | Rows]:
    return [campaigns(case, plan), *_beyond_repair(case, plan)] if plan.inspections else [_NOTHING]


def _reacting(case: Case, plan: Plan) -> list[str | Rows]:
    assert plan.rules is not None
    if not plan.rules.steps:
        return [_NOTHING]
    grouped: dict[tuple[int, str], list[str]] = {}
    for name in plan.rules.first:
        for step in plan.rules.if_nothing_is_found(name):
            grouped.setdefault((step.year, step.action), []).append(name)

    def listed(names: list[str]) -> str:
        others = sorted(set(plan.components).difference(names), key=plan.components.index)
        if len(names) <= max(2 * len(others), 1):
            return ", ".join(names)
        return f"all but {', '.join(others)}" if others else f"all {len(names)}"

    rows = [
        (year_cell(case, year), action, listed(names)) for (year, action), names in sorted(grouped.items())
    ]
    return [
        "If nothing is found:",
        (("year", "action", "components"), rows),
        "The rules. Each component begins with its first step, and goes on by its own results:",
        rules.table(case, plan.rules),
        *rules.alerts(case, plan.rules),
    ]


def _certificate(plan: Plan) -> str:
    if plan.lower_bound is None:
        return ""
    # Rounded down, so that the figure is still a bound.
    least = amount(float(Context(_COST_DIGITS - 1, ROUND_FLOOR).create_decimal(plan.lower_bound)))
    return f"No plan{' within the target' * (plan.min_beta is not None)} can cost less than {least}."


def _last_years(case: Case, plan: Plan) -> list[int | None]:
    """For each asset of a fleet, the year before the first in which the plan leaves it below the target."""
    if plan.cost.by_asset is None or case.target_beta is None:
        return [None] * len(plan.asset_names)
    within = np.asarray(plan.cost.by_asset[case.target_on].log_probability) <= np.log(
        probability_of(case.target_beta)
    )
    return (plan.now + within.cumprod(1).sum(1)).tolist()


def _design_end(case: Case, plan: Plan) -> int:
    """Where an extension begins: at the end of the case's own years with `--until`, and otherwise now."""
    return max(case.context.years, plan.now) if case.system.years > case.context.years else plan.now


def _worth(case: Case, plan: Plan, name: str) -> float:
    assert plan.extension is not None
    best, values = plan.extension[name]
    return values[best - plan.now] - values[_design_end(case, plan) - plan.now]


def _assets(case: Case, plan: Plan) -> list[str | Rows]:
    """How a fleet's assets fare under the plan, from the worst; and how long each is worth keeping."""
    names = plan.asset_names or list(plan.extension or ())
    columns: dict[str, list[str]] = {"asset": list(names)}
    order = np.arange(len(names))
    if plan.cost.by_asset is not None:
        highest = np.exp(np.asarray(plan.cost.by_asset["hazard"].log_probability, float)).max(1)
        order = np.argsort([-float(f"{hazard:.2e}") for hazard in highest], kind="stable")
        columns["highest hazard"] = list(map(chance_cell, highest))
        if case.target_beta is not None:
            columns["last year within the target"] = [
                year_cell(case, year or 0) for year in _last_years(case, plan)
            ]
    said = []
    if plan.extension is not None:
        worth = [_worth(case, plan, name) for name in names]
        columns["best year to stop"] = [year_cell(case, plan.extension[name].best_year) for name in names]
        columns["worth"] = list(map(amount, worth))
        end = _design_end(case, plan)
        said = [
            f"Against stopping {'now' if end == plan.now else f'at the end of {when(case, end)}'}, "
            f"service until the best year is worth {amount(sum(worth))}, after the plan's costs and the risk."
        ]
    rows = list(zip(*columns.values(), strict=True))
    return [*said, (tuple(columns), [rows[row] for row in order])] if rows else []


def _beyond_repair(case: Case, plan: Plan) -> list[str]:
    """A sentence if the plan's inspections may report a crack that its repair cannot mend."""
    system = case.system
    name = plan.schedule.repair or next(iter(case.costs.repairs if case.costs else ()), None)
    if name is None or not plan.inspections:
        return []
    place = {component: number for number, component in enumerate(system.components.names)}
    if system.repairs[name].max_damage is not None:
        beyond = "is deeper than its max_damage"
    elif any(
        row.method in plan.measuring and is_shallow(system, name, place[row.component])
        for row in plan.inspections
    ):
        beyond = "measures more than half of the critical depth"
    else:
        return []
    return [
        f"The repair {name!r} cannot mend a crack that {beyond}. The risk below is that of leaving such a "
        "crack in place; it needs another repair."
    ]


def _on_target(case: Case, plan: Plan) -> str:
    keeps = keeps_target(case, plan.cost)
    if keeps is None:
        return ""
    if keeps:
        each = " for each asset" * bool(plan.asset_names)
        return f"The plan keeps the target of {case.target_beta:g}{each}, on average over what it may find."
    return f"The plan BREAKS the target of {case.target_beta:g}."


def in_a_line(case: Case, plan: Plan) -> str:
    """For the report's first page."""
    years = [row.year for row in plan.inspections]
    what = "The plan has no inspection."
    if years:
        first = counted(years.count(min(years)), "inspection")
        count = counted(len(set(years)), "campaign") + ", if nothing is found" * plan.reacts
        what = f"The plan has {count}, and begins with {first} in {when(case, min(years))}."
    cost = f"Its expected cost, with the risk that remains, is {amount(plan.cost.mean)}."
    at_once = f"Do now: {in_brief(plan.actions)}. " * bool(plan.actions)
    return f"{at_once}{what} {cost} {_on_target(case, plan)}".strip()


def campaigns(case: Case, plan: Plan) -> Rows:
    grouped: dict[tuple[int, str], list[str]] = {}
    for row in plan.inspections:
        grouped.setdefault((row.year, row.method), []).append(row.component)
    limits = {method: f"from {threshold:.3g}" for method, threshold in plan.thresholds.items()}
    kind = "" if plan.schedule.repair is None else f"{plan.schedule.repair} "
    return ("year", "method", "repair", "components"), [
        (year_cell(case, year), method, kind + limits.get(method, "if found"), ", ".join(parts))
        for (year, method), parts in grouped.items()
    ]


def costs(case: Case, plan: Plan) -> Rows:
    parts = "campaigns", "inspections", "repairs", "risk"
    verdict = {None: [], True: ["kept"], False: ["broken"]}
    return ("", "cost", "+/- (95 %)", *parts, *["target"] * (case.target_beta is not None)), [
        (
            name,
            amount(cost.mean, _COST_DIGITS),
            amount(cost.upper - cost.mean, 2),
            *(amount(getattr(cost, part)) for part in parts),
            *verdict[keeps_target(case, cost)],
        )
        for name, cost in ({"plan": plan.cost} | plan.baselines).items()
    ]


def saving(plan: Plan) -> str:
    mean, lower, upper = plan.saving.tolist()
    which = "the best baseline"
    if plan.min_beta is not None:
        kept = plan.baselines[plan.rival].keeps(plan.min_beta, plan.target_on)
        which += f" that keeps an index of {plan.min_beta:g}" if kept else ", though none keeps the target"
    if lower == upper == 0:
        return f"It costs the same as '{plan.rival}', {which}."
    return f"It saves {mean:.1%} (95 %: {lower:.1%} to {upper:.1%}) on '{plan.rival}', {which}."
