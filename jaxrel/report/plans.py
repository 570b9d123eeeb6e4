"""A plan in the words and rows that the terminal, the report and the app share."""

from jaxrel.files import Case
from jaxrel.planning import Plan
from jaxrel.report.wording import Rows, amount, counted, when, year_cell

_COST_DIGITS = 4  # plans and baselines may differ by less than a hundredth


def account(case: Case, plan: Plan) -> list[str | Rows]:
    """All that is said of a plan, in order. Its `complaint` is a warning, which each shows in its own way."""
    return [
        f"From {when(case, plan.now + 1)}, given {counted(len(case.observations), 'observation')} "
        "and that the structure stands.",
        campaigns(case, plan) if plan.inspections else "No inspection is worth its cost.",
        f"Expected costs, discounted to {when(case, plan.now)}:",
        costs(plan),
        saving(plan),
    ]


def in_a_line(case: Case, plan: Plan) -> str:
    """For the report's first page."""
    years = [row.year for row in plan.inspections]
    cost = f"Its expected cost, with the risk that remains, is {amount(plan.cost.mean)}."
    if not years:
        return f"The plan has no inspection. {cost}"
    first = counted(years.count(min(years)), "inspection")
    count = counted(len(set(years)), "campaign")
    return f"The plan has {count}, and begins with {first} in {when(case, min(years))}. {cost}"


def campaigns(case: Case, plan: Plan) -> Rows:
    grouped: dict[tuple[int, str], list[str]] = {}
    for row in plan.inspections:
        grouped.setdefault((row.year, row.method), []).append(row.component)
    rules = {method: f"from {threshold:.3g}" for method, threshold in plan.thresholds.items()}
    return ("year", "method", "repair", "components"), [
        (year_cell(case, year), method, rules.get(method, "if found"), ", ".join(parts))
        for (year, method), parts in grouped.items()
    ]


def costs(plan: Plan) -> Rows:
    parts = "campaigns", "inspections", "repairs", "risk"
    return ("", "cost", "95 % interval", *parts), [
        (
            name,
            amount(cost.mean, _COST_DIGITS),
            f"{amount(cost.lower, _COST_DIGITS)} to {amount(cost.upper, _COST_DIGITS)}",
            *(amount(getattr(cost, part)) for part in parts),
        )
        for name, cost in ({"plan": plan.cost} | plan.baselines).items()
    ]


def saving(plan: Plan) -> str:
    return "The plan saves {:.1%} on the best baseline (95 %: {:.1%} to {:.1%}).".format(
        *plan.saving.tolist()
    )
