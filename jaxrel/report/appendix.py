"""The report's appendix: every input, as it was understood."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

from jaxrel.files import Case
from jaxrel.files.case.reader import readings, source_of
from jaxrel.files.tables.records import RECORD
from jaxrel.files.tables.text import decode
from jaxrel.lifetime.model.components import MAX_COMPONENTS
from jaxrel.report import findings
from jaxrel.report.markup import heading, paragraph, table
from jaxrel.report.wording import year_cell

_MOST_ROWS = MAX_COMPONENTS  # of a table, so that every component prints
_EXCERPT = 300  # rows that are printed of a longer one; the attached files hold all
_LINE = 130  # characters of the appendix's type across a page
_GAP = 3  # characters between cells
_LEAST_ROWS = 12  # of a column, where a table is set in several
_MOST_COLUMNS = 4


def inputs(case: Case) -> Iterator[str]:
    yield paragraph(findings.tables_read(case), "note")
    yield heading("The case file")
    yield f"<pre>{escape(decode(source_of(case)))}</pre>"
    for reading in readings(case):
        if reading.kind != RECORD.rows:
            yield heading(f"The {reading.kind}, from {reading.file}")
            yield _table(reading.columns[1:], [row[1:] for row in reading.rows])  # without their places
    for calibration in case.calibrations:
        yield heading("The calibration to S-N lives")
        yield _table(*findings.calibration_rows(calibration))
    yield heading("The record")
    rows = [
        (year_cell(case, row.year), row.date, row.component, row.method, row.result, row.value)
        for row in sorted(case.observations, key=lambda row: row.year)
    ]
    header = "year", "date", "component", "method", "result", "value"
    yield _table(header, rows) if rows else paragraph("No observations.")


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Without its empty columns, with every digit, and in as many parts side by side as fit a page."""

    def text(cell: Any) -> str:
        return "" if cell is None else f"{cell:.15g}" if isinstance(cell, float) else str(cell)

    shown = [list(map(text, row)) for row in (rows if len(rows) <= _MOST_ROWS else rows[:_EXCERPT])]
    columns = [column for column in zip(header, *shown, strict=True) if any(column[1:])]
    width = sum(max(map(len, column)) + _GAP for column in columns)
    parts = max(1, min(_LINE // (width + _GAP), len(shown) // _LEAST_ROWS, _MOST_COLUMNS))
    titles, *cells = zip(*columns, strict=True)
    style = f"columns: {parts}" if parts > 1 else ""  # within columns, a short table would be split
    more = len(rows) - len(shown)
    return f'<div class="input" style="{style}">{table(titles, cells)}</div>' + paragraph(
        f"{more:,} more rows are in the attached files." * (more > 0), "note"
    )
