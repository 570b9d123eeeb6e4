"""Tables of observations."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Mapping
from functools import partial

from jaxrel.core.errors import AssumptionWarning, InputError, first_few, require, unknown
from jaxrel.core.storage import FilePath
from jaxrel.files.tables.cells import Names, is_blank, is_number, plain_name
from jaxrel.files.tables.dates import (
    FIRST_CALENDAR_YEAR,
    FIRST_SERIAL,
    day_first,
    read_date,
    serial_date,
    year_of_life,
)
from jaxrel.files.tables.header import UNIT_TITLES, Choices, Kind
from jaxrel.files.tables.layout import Row
from jaxrel.files.tables.reading import Reading
from jaxrel.files.tables.table import Table, Unread, within
from jaxrel.files.tables.text import Source
from jaxrel.lifetime import System
from jaxrel.lifetime.model.checks import MAX_OBSERVATIONS
from jaxrel.observations import Measurement, Observation, Sensors
from jaxrel.observations.observation import CENSORED, WITH_VALUE

NOT_INSPECTED = "not inspected"
RECORD = Kind(
    rows="observations",
    required={
        "year": ("year", "inspection year", "date", "inspection date"),
        "component": ("component", "component id", "hotspot", "hot spot", "element", "weld"),
        "method": ("method", "inspection method", "technique"),
        "result": ("result", "inspection result", "outcome", "finding"),
    },
    optional={
        "value": ("value",),
        "size": ("size", "crack depth", "depth", "crack size", "reading", "measurement"),
        "proof load": ("proof load", "test load"),
        "date": ("date", "inspection date"),
        "unit": UNIT_TITLES,
    },
    most_rows=MAX_OBSERVATIONS,
    one_quantity=True,
    several_sheets=True,
)
_WORDS = {
    "none": "nd, n.d, n/d, no, nil, nothing, nothing found, none found, not found, not detected, "
    "undetected, "
    "no detection, no indication, no indications, no recordable indication, nri, nad, no crack, no cracks, "
    "no crack found, no crack detected, no defect, no defects, "
    "no finding, no findings, negative, clear, no alarm",
    "found": "yes, detected, detection, indication, indicated, crack, cracked, crack found, crack detected, "
    "defect, defect found, positive, alarm",
    "measured": "measurement, sized",
    "below": "under, less than",
    "above": "over, more than",
    "repaired": "repair, replaced, renewed",
    "survived": "stood, standing",
    NOT_INSPECTED: "not accessible, inaccessible, no access, not reached, not done, not performed, "
    "not tested, not examined, unable to inspect, cancelled, canceled, skipped, postponed, deferred",
}
_RESULTS = {word: result for result, words in _WORDS.items() for word in (result, *words.split(", "))}
_LIMIT = re.compile(
    r"(?:(<=?|\u2264|less than|under|below)|>=?|\u2265|more than|over|above)\s*(?=[\d.,+-])", re.I
)
_IDENTIFIER = re.compile(r"\b(no|nr|number|id|ref|reference|report|page|row|item|index|photo|inspector)\b|^$")
_ACTION = re.compile(r"repair|\baction|grind|ground|replace|renew|reweld")


def read_observations(
    path: FilePath,
    system: System | None = None,
    *,
    commissioned: datetime.date | None = None,
    units: Mapping[str, str] | None = None,
) -> list[Observation]:
    """The rows of a table with the columns year, component, method, result and value.

    Whatever was left out and may matter is raised as an `AssumptionWarning`.

    Args:
        path: A CSV, TSV or xlsx file.
        system: With it, names may differ in letter case and spaces.
        commissioned: The date that allows dates and calendar years, as in a case file.
        units: The model's unit of each quantity, which allows units in the table, as in a case file.

    Returns:
        The observations, in the table's order.

    Raises:
        InputError: If the table cannot be read. The message names the row and the cause.
    """
    rows, reading = parse_observations(Source.at(path), system, commissioned, units or {}, Choices())
    for doubt in reading.doubts:
        warnings.warn(doubt, AssumptionWarning, stacklevel=2)
    return rows


def parse_observations(
    source: Source,
    system: System | None,
    commissioned: datetime.date | None,
    units: Mapping[str, str],
    choices: Choices,
) -> tuple[list[Observation], Reading]:
    reader = _RecordReader(source, system, commissioned, units, choices)
    table = reader.table
    read = [(row, observation) for row in table.rows if (observation := reader.observation(row))]
    if len(table.headers) > 1:
        _refuse_copies(read)
    if missed := [row.where for row in table.passed if row.rule == f"row {NOT_INSPECTED}"]:
        table.doubts[NOT_INSPECTED] = (
            f"no information comes from {len(missed):,} of the rows, whose component was not accessible or "
            f"not inspected: {first_few(missed, '; ')}"
        )
    nothing_found = {row.where for row, observation in read if observation.result == "none"}
    columns = "place", "year", "date", "component", "method", "result", "value"
    understood = [(o.source, o.year, o.date, o.component, o.method, o.result, o.value) for _, o in read]
    reading = table.reading(columns, understood, partial(_may_matter, nothing_found=nothing_found))
    return [observation for _, observation in read], reading


class _RecordReader:
    """From a row to an observation."""

    def __init__(
        self,
        source: Source,
        system: System | None,
        commissioned: datetime.date | None,
        units: Mapping[str, str],
        choices: Choices,
    ) -> None:
        self.system = system
        self.commissioned = commissioned
        self.units = units
        self.components = Names("component", system.components.names if system else ())
        self.methods = Names("method", [*system.methods, *system.repairs] if system else ())
        self.results = dict(_RESULTS)
        for word, result in choices.results.items():
            require(Names.key(result) in _RESULTS, f"results: {unknown('result', result, _WORDS)}")
            self.results[Names.key(word)] = _RESULTS[Names.key(result)]
        self.table = table = Table(source, RECORD, choices, [*self.components.known, *self.methods.known])
        self.day_first = day_first({table.peek(row, name) for row in table.rows for name in ("year", "date")})
        self._times: dict[tuple[object, str], tuple[int, datetime.date | None]] = {}

    def observation(self, row: Row) -> Observation | None:
        """None for a row that gives no information."""
        table = self.table
        texts = [table.text(row, column) for column in ("component", "method", "result")]
        with within(row):
            component = self._name(texts[0], self.components)
            result = "measured" if _LIMIT.match(texts[2]) else self.results.get(Names.key(texts[2]))
            if result is None:
                raise InputError(unknown("result", texts[2], _WORDS))
            if result == NOT_INSPECTED:
                require(not is_number(table.peek(row, "value")), f"it says {texts[2]!r}, but has a value")
                table.pass_over(row, f"row {NOT_INSPECTED}")
                return None
            method = self._name(texts[1], self.methods)
        year, date = self._time(row)
        result, value = self._value(row, component, method, result)
        return Observation(year, component, method, result, value, source=row.where, date=date)

    def _name(self, text: str, names: Names) -> str | None:
        if is_blank(text) and names.find(text) is None:
            return None
        return names(text) if self.system else plain_name(text)

    def _time(self, row: Row) -> tuple[int, datetime.date | None]:
        """The year of the life, and the date if the row gives one."""
        key = row.header, self.table.text(row, "year")
        if key not in self._times:
            self._times[key] = self._year_and_date(row)
        year, date = self._times[key]
        if date is None and row.header.find("date") not in (None, row.header.find("year")):
            date = self._date_beside(row, year)
        return year, date

    def _year_and_date(self, row: Row) -> tuple[int, datetime.date | None]:
        text = self.table.text(row, "year")
        with within(row):
            date = read_date(text, self.day_first)
        number = 0.0 if date else self.table.number(row, "year", "year", {"year": "years"})
        with within(row):
            if number >= FIRST_SERIAL:
                date = serial_date(number, row.sheet.from_1904)
                require(date is not None, f"{text} is no year, and no spreadsheet's number for a date")
            if date is not None:
                return year_of_life(date, self.commissioned), date
            require(number.is_integer(), f"the year must be a whole number, not {text}")
            year = int(number)
            return (year if year < FIRST_CALENDAR_YEAR else year_of_life(year, self.commissioned)), None

    def _date_beside(self, row: Row, year: int) -> datetime.date | None:
        """From a column beside that of the years. What is no plain date there is left out."""
        text = self.table.peek(row, "date")
        date = None
        with contextlib.suppress(InputError):
            date = read_date(text, self.day_first)
        date = date or (serial_date(int(text), row.sheet.from_1904) if text.isdecimal() else None)
        if date is not None:
            self.table.text(row, "date")
            if self.commissioned and abs(date.year - self.commissioned.year - year) > 1:
                doubt = f"{row.where}: the date {date} is not in year {year} of the life; the year was taken"
                self.table.doubts.setdefault("date", doubt)
        return date

    def _value(
        self, row: Row, component: str | None, method: str | None, result: str
    ) -> tuple[str, float | tuple[float, ...] | None]:
        """The value, and the result, which a value such as `<1 mm` changes."""
        table = self.table
        gauge = self.system.methods.get(method or "") if self.system else None
        spare = "proof load" if result == "survived" else "size" if result in WITH_VALUE else "value"
        places = "value", spare, *["result"] * bool(_LIMIT.match(table.peek(row, "result")))
        column = next((column for column in places if not is_blank(table.peek(row, column))), None)
        if row.header.find("value") is not None and is_blank(table.peek(row, "value")):
            table.text(row, "value")
        if column is None or (result not in WITH_VALUE and row.header.find(column) in row.line.merged):
            return result, None
        text = table.peek(row, column)
        if result != "survived" and (limit := _LIMIT.match(text)):
            side = CENSORED[limit[1] is None]
            if result == "none" and side == "below" and "none" in getattr(gauge, "results", ("none",)):
                return result, None  # the limit is the method's own, and its curve says more
            fits = result in ("measured", "found", side) or (result, side) == ("none", "below")
            require(fits, f"{row.where}: the result {result!r} does not go with {text!r}")
            result = side
            text = text[limit.end() :]
        if isinstance(gauge, Sensors):
            readings = re.split(r"\s*[;|]\s*|\s+(?=[\d.+-])", text)
            return result, tuple(table.number(row, column, method or "", self.units, one) for one in readings)
        quantity = gauge.variable if isinstance(gauge, Measurement) else "damage" if component else "load"
        return result, table.number(row, column, quantity, self.units, text)


def _refuse_copies(read: list[tuple[Row, Observation]]) -> None:
    """A sheet that sums up the others would have each of their rows count twice."""
    seen: dict[object, Row] = {}
    for row, observation in read:
        first = seen.setdefault((observation, observation.date), row)
        if first.sheet.title != row.sheet.title:
            raise InputError(
                f"{row.where}: this row is also in {first.where}. If one sheet repeats others, name those to "
                'read in the case: observations = { file = "...", sheets = ["...", "..."] }'
            )


def _may_matter(title: str, cells: Unread, nothing_found: set[str]) -> str | None:
    """Why a column that was left out may hold findings. `nothing_found` are the places of the rows `none`."""
    for row, cell in cells:
        meaning = _RESULTS.get(Names.key(cell))
        if (_ACTION.search(title) and not is_blank(cell) and meaning != "none") or meaning == "repaired":
            return f"it may tell of a repair, which needs a row of its own ({row.where}: {cell!r})"
    sizes = [(row, cell) for row, cell in cells if is_number(cell) and re.search("[1-9]", cell)]
    # What most rows without a finding have too, such as a water depth, is no size of a finding.
    general = 2 * sum(row.where in nothing_found for row, _ in sizes) > len(nothing_found) > 0
    if sizes and not general and not _IDENTIFIER.search(title):
        row, cell = sizes[0]
        return (
            f"it holds numbers ({row.where}: {cell!r}). A size counts only with the result 'measured' and a "
            "method that measures it"
        )
    return None
