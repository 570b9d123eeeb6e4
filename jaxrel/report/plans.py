"""A plan in the words and rows that the terminal, the report and the app share."""

from typing import Any

from jaxrel.files import Case
from jaxrel.files.case.reader import check_methods
from jaxrel.lifetime.model.mending import is_shallow
from jaxrel.planning import Cost, Plan
from jaxrel.report.wording import Rows, amount, counted, when, year_cell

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
    return content


def account(case: Case, plan: Plan) -> list[str | Rows]:
    """All that is said of a plan, in order. Its `complaint` is a warning, which each shows in its own way."""
    return [
        f"From {when(case, plan.now + 1)}, given {counted(len(case.observations), 'observation')} "
        "and that the structure stands.",
        campaigns(case, plan) if plan.inspections else "No inspection is worth its cost.",
        *_beyond_repair(case, plan),
        f"Expected costs, discounted to {when(case, plan.now)}:",
        costs(case, plan),
        f"{_on_target(case, plan)} {saving(plan)}".strip(),
    ]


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
        return f"The plan keeps the target of {case.target_beta:g}, on average over what it may find."
    return f"The plan BREAKS the target of {case.target_beta:g}."


def in_a_line(case: Case, plan: Plan) -> str:
    """For the report's first page."""
    years = [row.year for row in plan.inspections]
    cost = f"Its expected cost, with the risk that remains, is {amount(plan.cost.mean)}."
    what = "The plan has no inspection."
    if years:
        first = counted(years.count(min(years)), "inspection")
        count = counted(len(set(years)), "campaign")
        what = f"The plan has {count}, and begins with {first} in {when(case, min(years))}."
    return f"{what} {cost} {_on_target(case, plan)}".strip()


def campaigns(case: Case, plan: Plan) -> Rows:
    grouped: dict[tuple[int, str], list[str]] = {}
    for row in plan.inspections:
        grouped.setdefault((row.year, row.method), []).append(row.component)
    rules = {method: f"from {threshold:.3g}" for method, threshold in plan.thresholds.items()}
    kind = "" if plan.schedule.repair is None else f"{plan.schedule.repair} "
    return ("year", "method", "repair", "components"), [
        (year_cell(case, year), method, kind + rules.get(method, "if found"), ", ".join(parts))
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
