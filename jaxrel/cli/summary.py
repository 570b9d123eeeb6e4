"""An assessment or a plan as short tables for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table

from jaxrel.files import Case
from jaxrel.lifetime import Assessment
from jaxrel.planning import Plan
from jaxrel.report import findings, fleet, plans, ranking, unrepaired
from jaxrel.report.wording import Rows

_PARTS_SHOWN = 5
_ASSETS_SHOWN = 10
_TEXTS = "components", "what", "finding", "the plan", "why", "first for", "what follows"  # columns
_UNBOUNDED = 10**6  # characters in a line


def _show(*parts: str | Rows | None) -> None:
    # Names come from the user's files, so nothing is read as markup.
    console = Console(markup=False, highlight=False, emoji=False)
    for part in filter(None, parts):
        if isinstance(part, str):
            console.print(part, soft_wrap=True)
            continue
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for column in part[0]:
            table.add_column(column, justify="left" if column in _TEXTS else "right", overflow="fold")
        for row in part[1]:
            table.add_row(*row)
        # Less space between the columns is better than a word or a number that is cut in two.
        natural = console.measure(table, options=console.options.update_width(_UNBOUNDED))
        table.collapse_padding = natural.maximum > console.width
        console.print(table)


def _curves(case: Case, result: Assessment) -> list[str | Rows]:
    if not fleet.is_fleet(case):
        return [findings.years_left_out(case, result), findings.by_year(case, result)]
    header, rows = fleet.table(case, result)
    return [f"The assets that need attention first, of {len(rows):,}:", (header, rows[:_ASSETS_SHOWN])]


def print_assessment(case: Case, result: Assessment) -> None:
    ranked = ranking.rank(case, result)
    members = [] if fleet.is_fleet(case) else ranked.members[:_PARTS_SHOWN]
    _show(
        case.name,
        findings.tables_read(case),
        *map(repr, case.calibrations),
        findings.method(case, result),
        *_curves(case, result),
        findings.verdict(case, result).text,
        *unrepaired.account(case),
        findings.if_weakest(case),
        case.dependence,
        ranking.due_dates(case, result, ranked),
        "" if case.target_beta is None else ranking.where_to_begin(case, result, ranked),
        findings.risk(case, result),
        findings.evidence(result) if case.observations else "",
        findings.campaign_evidence(case, result),
        findings.accuracy(result),
        "\nComponents that matter most:",
        ranking.table(case, "component", ranked.components[:_PARTS_SHOWN]),
        "Members that matter most:" if members else None,
        ranking.table(case, "member", members) if members else None,
        *findings.doubts(case, result),
    )


def print_plan(case: Case, plan: Plan) -> None:
    _show(
        case.name,
        findings.tables_read(case),
        *map(repr, case.calibrations),
        case.dependence,
        *plans.account(case, plan),
    )
