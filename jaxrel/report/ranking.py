"""Components and members in the order in which they need attention, with their due dates."""

import datetime
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import first_few
from jaxrel.files import Case
from jaxrel.lifetime import Assessment, Band
from jaxrel.lifetime.importance import chances_with_one_lost, of_components
from jaxrel.lifetime.model.checks import all_checked
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.model.unrepaired import named_components
from jaxrel.observations.measurement import is_gauge
from jaxrel.observations.observation import FINDINGS
from jaxrel.report import fleet, unrepaired
from jaxrel.report.wording import Rows, chance_cell, counted, when, year_cell

_DATES_SHOWN = 6  # with the structure's row and the later ones, they fit on the report's first page
_NAMES_SHOWN = 6


class RankedPart(NamedTuple):
    name: str
    due: int | None  # the year of the life
    failed: float  # the probability that it has failed by the end of the life
    alone: float  # the structure's annual probability, with this part alone lost


class Ranking(NamedTuple):
    components: list[RankedPart]
    members: list[RankedPart]  # none where each member is one component


def rank(case: Case, result: Assessment) -> Ranking:
    """Open findings, and then those that are due first; among equals, those that add most to the risk."""
    chances = np.asarray(chances_with_one_lost(case.system))
    due = result.due
    found = unrepaired.marked(case)

    def ranked(band: Band, years: dict[str, int | None], alone: np.ndarray) -> list[RankedPart]:
        failed = np.exp(np.asarray(band.log_probability, float))[:, -1]
        parts = map(RankedPart, years, years.values(), failed.tolist(), alone.tolist())
        return sorted(parts, key=urgency)

    def urgency(part: RankedPart) -> tuple[float, float, float]:
        # To the digits that are shown: parts that are alike then keep their order, whatever the noise.
        failed = float(f"{part.failed:.2e}")
        due = math.inf if part.due is None else part.due
        return -1 if part.name in found else due, failed * (chances[0] - part.alone), -failed

    components = ranked(result.all_components, due["components"], of_components(case.system, chances))
    if all(len(parts) == 1 for parts in case.system.member_components):
        return Ranking(components, [])
    return Ranking(components, ranked(result.all_members, due["members"], chances[1:]))


def _due_cell(case: Case, year: int | None) -> str:
    if year is None:
        return "-"
    if year == last_year(case.observations):
        return "now"
    return f"year {year}" if case.commissioned is None else str(case.commissioned.year + year)


def due_of_component(case: Case, result: Assessment, name: str) -> str:
    """As a sentence; none without a target. An open finding comes before any date."""
    year = result.due["components"][name]
    if (finding := unrepaired.of_component(case, name)) or case.target_beta is None:
        return finding and f"{finding} The plan says what to do about it."
    if year is None:
        return f"{name} is not due on its own within the life."
    now = year == last_year(case.observations)
    return f"{name} is due {'now' if now else f'by the end of {when(case, year)}'}."


def table(case: Case, kind: str, parts: Sequence[RankedPart]) -> Rows:
    """`kind` is `component` or `member`."""
    with_due = case.target_beta is not None
    cells = {year: _due_cell(case, year) for year in {part.due for part in parts}}
    failed = f"has failed by {when(case, case.system.years)}"
    found = unrepaired.marked(case)

    def due(part: RankedPart) -> str:
        return cells[part.due] if part.name not in found or cells[part.due] == "now" else "open finding"

    return (kind, *["due"] * with_due, failed, "annual, if it alone is lost"), [
        (part.name, *[due(part)] * with_due, chance_cell(part.failed), chance_cell(part.alone))
        for part in parts
    ]


def _last_inspections(case: Case) -> dict[str, int]:
    """The year, by component. A check of a whole member counts for each of its components."""
    latest: dict[str, int] = {}
    for row in all_checked(case.system, case.observations):
        if row.result in FINDINGS and not is_gauge(case.system.methods.get(row.method or "")):
            for name in named_components(case.system, row):
                latest[name] = max(row.year, latest.get(name, 0))
    return latest


def full_table(case: Case, kind: str, parts: Sequence[RankedPart]) -> Rows:
    """With each part's rank, and for a component its last inspection."""
    header, rows = table(case, kind, parts)
    numbered = [(str(number), *row) for number, row in enumerate(rows, 1)]
    latest = _last_inspections(case) if kind == "component" else {}
    if not latest:
        return ("rank", *header), numbered
    seen = [year_cell(case, latest[part.name]) if part.name in latest else "-" for part in parts]
    return ("rank", *header, "last inspected"), [
        (*row, year) for row, year in zip(numbered, seen, strict=True)
    ]


def what_is_due(
    case: Case, result: Assessment, ranking: Ranking, today: datetime.date
) -> list[str | Rows | None]:
    """As the report's first page and the app show it."""
    return [
        due_dates(case, result, ranking),
        where_to_begin(case, result, ranking),
        _overdue(case, result, today),
    ]


def _overdue(case: Case, result: Assessment, today: datetime.date) -> str:
    """What a reader must know when the record ends before the present."""
    due = result.due
    years = [
        year
        for year in (due["structure"], *due["members"].values(), *due["components"].values())
        if year is not None
    ]
    now = last_year(case.observations)
    end = f"the end of the record, in {when(case, now)}" if now else "the start of the life"
    said = [f"“Now” is {end}."] * (now in years)
    if years and (start := case.commissioned) is not None:
        first = start.year + min(years), start.month, start.day
        if first < (today.year, today.month, today.day):
            said.append(f"The first due date, in {first[0]}, has passed. The record has no inspection since.")
    return " ".join(said)


def due_dates(case: Case, result: Assessment, ranking: Ranking) -> Rows | None:
    """What falls due in each year, the earliest first. None if nothing does."""
    by_year: dict[int, list[str]] = {}
    is_fleet = fleet.is_fleet(case)
    if (structure := None if is_fleet else result.due["structure"]) is not None:
        by_year[structure] = ["the structure"]
    kinds = [("member", ranking.members), ("component", ranking.components)]
    if is_fleet:
        kinds = [("asset", ranking.members or ranking.components)]
    for kind, parts in kinds:
        for year in {part.due for part in parts if part.due is not None}:
            names = [part.name for part in parts if part.due == year]
            by_year.setdefault(year, []).append(
                f"{counted(len(names), kind)}: {first_few(names, most=_NAMES_SHOWN)}"
            )
    years = sorted(by_year)
    now = last_year(case.observations)
    rows = [
        ("now" if year == now else f"end of {when(case, year)}", "; ".join(by_year[year]))
        for year in years[:_DATES_SHOWN]
    ]
    if later := years[_DATES_SHOWN:]:
        counts = [(kind, sum(part.due in later for part in parts)) for kind, parts in kinds]
        rest = ["the structure"] * (structure in later) + [counted(n, kind) for kind, n in counts if n]
        rows.append((f"from {when(case, later[0])}", "; ".join(rest)))
    return (("due", "what"), rows) if rows else None


def where_to_begin(case: Case, result: Assessment, ranking: Ranking) -> str:
    """What the dates leave unsaid: parts that each keep their target may miss the structure's together."""
    if case.target_beta is None:
        return "The case sets no target, so nothing has a due date."
    structure = None if fleet.is_fleet(case) else result.due["structure"]
    first = min((part.due for part in ranking.components if part.due is not None), default=None)
    if structure is None:
        nothing = first is None and all(part.due is None for part in ranking.members)
        return "Nothing falls due within the life." if nothing else ""
    if first is not None and first <= structure:
        return ""
    names = ", ".join(part.name for part in ranking.components[:_NAMES_SHOWN])
    return (
        "The structure is due before any one component is: its risk comes from several together. "
        f"First in the ranking: {names}."
    )
