"""Rows as CSV that a spreadsheet can open safely."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

from jaxrel.observations import Observation


def as_csv(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """For a spreadsheet, which would run text that begins like a formula: that gets an apostrophe first."""

    def safe(cell: Any) -> Any:
        return re.sub(r"^(?=\s*[=+\-@])", "'", cell) if isinstance(cell, str) else cell

    stream = io.StringIO()

    csv.writer(stream).writerows(map(safe, row) for row in (header, *rows))
    text = stream.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def observations_as_csv(observations: Iterable[Observation]) -> bytes:
    """Dates, where there are any, go into a column of their own: they order the events of a year.

    Rows that are alike are numbered, or they would be read back as one.
    """
    rows = [(row.year, row.component, row.method, row.result, row.value, row.date) for row in observations]
    columns = ["year", "component", "method", "result", "value", "date"]
    width = len(columns) if any(row[-1] for row in rows) else len(columns) - 1
    if len(set(map(str, rows))) == len(rows):
        return as_csv(columns[:width], (row[:width] for row in rows))
    return as_csv([*columns[:width], "item"], ((*row[:width], f"item {n}") for n, row in enumerate(rows, 1)))
