"""The record's open findings, in the words that the terminal, the report and the app share."""

from typing import Any

from jaxrel.files import Case
from jaxrel.lifetime.model.checks import checked_observations
from jaxrel.lifetime.model.unrepaired import in_words, named_components, open_findings
from jaxrel.observations import Observation
from jaxrel.planning import Plan
from jaxrel.report.wording import Rows, counted, when, year_cell


def _rows(case: Case) -> list[Observation]:
    return open_findings(case.system, checked_observations(case.system, case.observations))


def as_json(case: Case) -> list[dict[str, Any]]:
    return [
        {"year": row.year, "component": row.member or row.component, "finding": in_words(row)}
        for row in _rows(case)
    ]


def account(case: Case, plan: Plan | None = None) -> list[str | Rows]:
    """Every open finding, with what a `plan` does first about it. Nothing if there are none."""
    rows = _rows(case)
    if not rows:
        return []
    header = "year", "where", "finding"
    cells = [(year_cell(case, row.year), str(row.member or row.component), in_words(row)) for row in rows]
    opening = f"The record has {counted(len(rows), 'open finding')}, with no repair since"
    if plan is None:
        return [
            f"{opening}. A due date does not clear a crack: `jaxrel plan` says what to do.",
            (header, cells),
        ]
    answers = [(*own, _answer(case, plan, row)) for own, row in zip(cells, rows, strict=True)]
    return [f"{opening}:", ((*header, "the plan"), answers)]


def _answer(case: Case, plan: Plan, row: Observation) -> str:
    assert plan.rules is not None
    names = named_components(case.system, row)
    first = {name: plan.rules.steps[plan.rules.first[name]] for name in names if name in plan.rules.first}
    said = [
        f"{step.action}{f' of {name}' * (len(names) > 1)} "
        + ("now" if step.year == plan.now else f"in {when(case, step.year)}")
        for name, step in first.items()
    ]
    return "; ".join(said) or "leaves it"


def of_component(case: Case, name: str) -> str:
    """A sentence, if the component or its member has an open finding."""
    row = next((row for row in _rows(case) if name in named_components(case.system, row)), None)
    return "" if row is None else f"{name} has an open finding: in {when(case, row.year)}, {in_words(row)}."


def marked(case: Case) -> set[str]:
    """The components with an open finding, and their members."""
    system = case.system
    names = {name for row in _rows(case) for name in named_components(system, row)}
    return names | {member for member, parts in system.structure.members or () if names.intersection(parts)}
