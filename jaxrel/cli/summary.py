"""An assessment or a plan as short tables for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table

from jaxrel.files import Case
from jaxrel.lifetime import Assessment
from jaxrel.planning import Plan
from jaxrel.report import findings

_PARTS_SHOWN = 5


def _show(*parts: str | findings.Rows | None) -> None:
    # Names come from the user's files, so nothing is read as markup.
    console = Console(markup=False, highlight=False, emoji=False)
    for part in filter(None, parts):
        if isinstance(part, str):
            console.print(part, soft_wrap=True)
            continue
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for column in part[0]:
            table.add_column(column, justify="left" if column == "components" else "right", overflow="fold")
        for row in part[1]:
            table.add_row(*row)
        console.print(table)


def print_assessment(case: Case, result: Assessment) -> None:
    members = findings.critical_members(case, result, _PARTS_SHOWN)
    _show(
        case.name,
        findings.tables_read(case),
        *map(repr, case.calibrations),
        findings.method(case, result),
        findings.survived(case),
        findings.by_year(case, result),
        findings.verdict(case, result).text,
        findings.risk(case, result),
        findings.evidence(result) if case.observations else "",
        findings.campaign_evidence(case, result),
        findings.accuracy(result),
        "\nComponents that matter most:",
        findings.critical(case, result, _PARTS_SHOWN),
        members and "Members that matter most:",
        members,
        *findings.assumptions(case, result),
    )


def print_plan(case: Case, plan: Plan) -> None:
    _show(
        case.name,
        findings.tables_read(case),
        *map(repr, case.calibrations),
        f"From year {plan.now + 1}, given {len(case.observations)} observations and that it stands.",
        findings.campaigns(plan) if plan.inspections else "No inspection is worth its cost.",
        f"Expected costs, discounted to year {plan.now}:",
        findings.costs(plan),
        findings.saving(plan),
    )
