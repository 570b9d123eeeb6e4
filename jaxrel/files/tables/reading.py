"""The account of how a table was read: what it gave, and everything that it did not."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxrel.core.errors import first_few
from jaxrel.files.tables.layout import Passed
from jaxrel.files.tables.text import Source


@dataclass
class Reading:
    """Every cell that is not empty is in a header, in a row that was read or `passed`, or `left_out`."""

    file: str
    kind: str  # what its rows are, in the plural
    columns: list[str]
    rows: list[tuple[Any, ...]]  # as they were understood
    headers: dict[str, list[str]]  # by place
    passed: list[Passed]
    left_out: dict[str, list[tuple[str, str]]]  # by column: the place and the text of each cell
    sheets: list[str]
    other_sheets: list[str]
    doubts: list[str] = field(default_factory=list)
    source: Source | None = field(default=None, repr=False)  # if it is the account of one whole file

    def in_a_line(self) -> str:
        left = [
            *(_counted(count, rule) for rule, count in Counter(row.rule for row in self.passed).items()),
            *_listed("column", self.left_out),
            *_listed("sheet", self.other_sheets),
        ]
        kind = re.sub("ies$", "y", self.kind).removesuffix("s") if len(self.rows) == 1 else self.kind
        return f"{len(self.rows):,} {kind} from {self.file}" + (
            f" (left out: {', '.join(left)})" if left else ""
        )


def _counted(count: int, rule: str) -> str:
    return f"{count:,} " + (rule if count == 1 else re.sub(r"\b(row|note|line)\b", r"\1s", rule, count=1))


def together(readings: Sequence[Reading]) -> Reading:
    """One account of several tables of a kind."""
    left_out: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for reading in readings:
        for column, cells in reading.left_out.items():
            left_out[column] += cells
    return Reading(
        file=" and ".join(dict.fromkeys(reading.file for reading in readings)),
        kind=readings[0].kind,
        columns=readings[0].columns,
        rows=[row for reading in readings for row in reading.rows],
        headers={place: cells for reading in readings for place, cells in reading.headers.items()},
        passed=[row for reading in readings for row in reading.passed],
        left_out=dict(left_out),
        sheets=[title for reading in readings for title in reading.sheets],
        other_sheets=[title for reading in readings for title in reading.other_sheets],
        doubts=[doubt for reading in readings for doubt in reading.doubts],
    )


def without_sheets_of_others(readings: Sequence[Reading]) -> tuple[Reading, ...]:
    """Where tables share a workbook, a sheet that one of them reads is not left out."""
    read = {(reading.file, title) for reading in readings for title in reading.sheets}
    return tuple(
        replace(
            reading,
            other_sheets=[title for title in reading.other_sheets if (reading.file, title) not in read],
        )
        for reading in readings
    )


def _listed(what: str, names: Any) -> list[str]:
    return [f"{what}{'s' * (len(names) > 1)} {first_few(list(map(repr, names)))}"] if names else []
