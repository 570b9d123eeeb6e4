"""Tables of observations."""

import csv
import datetime
import io
import re
from collections.abc import Iterable, Mapping
from typing import Any

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.storage import FilePath
from jaxrel.files.cells import BLANKS, Names, plain_name
from jaxrel.files.dates import day_first, read_date, year_of_life
from jaxrel.files.table import Row, Table, within
from jaxrel.files.text import Source, gist
from jaxrel.lifetime import System
from jaxrel.lifetime.model.record import MAX_OBSERVATIONS
from jaxrel.observations import Measurement, Observation

_COLUMNS = {
    "year": ("inspection year", "date", "inspection date"),
    "component": ("component id", "hotspot", "hot spot", "element", "weld"),
    "method": ("inspection method", "technique"),
    "result": ("inspection result", "outcome", "finding"),
}
_WORDS = {
    "none": "nd, n.d, n/d, no, nil, nothing, nothing found, none found, not found, not detected, "
    "undetected, "
    "no detection, no indication, no indications, no recordable indication, nri, nad, no crack, no cracks, "
    "no crack found, no crack detected, no defect, no defects, "
    "no finding, no findings, negative, clear, no alarm",
    "found": "yes, detected, detection, indication, indicated, crack, cracked, crack found, crack detected, "
    "defect, defect found, positive, alarm",
    "measured": "measurement, sized",
    "repaired": "repair, replaced, renewed",
    "survived": "stood, standing",
}
RESULTS = {word: result for result, words in _WORDS.items() for word in (result, *words.split(", "))}


def read_observations(
    path: FilePath,
    system: System | None = None,
    *,
    commissioned: datetime.date | None = None,
    units: Mapping[str, str] | None = None,
) -> list[Observation]:
    """A CSV, TSV or xlsx table with the columns year, component, method, result and value.

    With the `system`, names may differ in letter case and spaces. `commissioned` allows dates, and `units`
    a unit after a value; both are as in a case file.
    """
    return parse_observations(Source.at(path), system, commissioned, units or {})


def parse_observations(
    source: Source, system: System | None, commissioned: datetime.date | None, units: Mapping[str, str]
) -> list[Observation]:
    methods = {} if system is None else system.methods
    components, known = (
        Names("component", system.components.names if system else ()),
        Names("method", [*methods, *(system.repairs if system else ())]),
    )
    table = Table(source, _COLUMNS, MAX_OBSERVATIONS, [*components.known, *known.known])
    first = day_first(table.text(row, "year") for row in table.rows)
    optional = lambda row, column: "" if (place := table.find(column)) is None else row.cells[place]

    def name(text: str, names: Names) -> str | None:
        if gist(text) in BLANKS and names.find(text) is None:
            return None
        return names(text) if system else plain_name(text)

    def year(row: Row) -> int:
        with within(row):
            when: Any = read_date(table.text(row, "year"), first)
        if when is None:
            number = table.number(row, "year", "year", {"year": "years"})
            whole = f"{row.where}: the year must be a whole number, not {table.text(row, 'year')}"
            require(number.is_integer(), whole)
            if (when := int(number)) < 1000:
                return when
        with within(row):
            return year_of_life(when, commissioned)

    def observation(row: Row) -> Observation:
        when, word = year(row), table.text(row, "result")
        with within(row):
            component, method = (
                name(table.text(row, "component"), components),
                name(table.text(row, "method"), known),
            )
            if (result := RESULTS.get(Names.key(word))) is None:
                raise InputError(unknown("result", word, _WORDS))
        value = None
        if gist(optional(row, "value")) not in BLANKS:
            gauge = methods.get(method or "")
            quantity = gauge.variable if isinstance(gauge, Measurement) else "damage" if component else "load"
            value = table.number(
                row, "value", quantity, units, optional(row, "unit") or optional(row, "units")
            )
        return Observation(when, component, method, result, value, source=row.where)

    return [observation(row) for row in table.rows]


def as_csv(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """For a spreadsheet, which would run text that begins like a formula: that gets an apostrophe first."""
    safe = lambda cell: re.sub(r"^(?=\s*[=+\-@])", "'", cell) if isinstance(cell, str) else cell
    stream = io.StringIO()

    csv.writer(stream).writerows(map(safe, row) for row in (header, *rows))
    text = stream.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def observations_as_csv(observations: Iterable[Observation]) -> bytes:
    rows = ((row.year, row.component, row.method, row.result, row.value) for row in observations)
    return as_csv((*_COLUMNS, "value"), rows)
