"""Tables of observations."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Mapping
from functools import cached_property

from jaxrel.core.errors import AssumptionWarning, InputError, first_few, require, unknown
from jaxrel.core.storage import FilePath
from jaxrel.files.tables.cells import Names, is_blank, is_number, plain_name, same_unit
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
from jaxrel.files.tables.progress import FUTURE, STATUS_TITLES, WorkStatus
from jaxrel.files.tables.reading import Reading
from jaxrel.files.tables.results import NOT_INSPECTED, PLANNED, WORDS, Results, says_planned
from jaxrel.files.tables.table import REPEATED, Table, Unread, within
from jaxrel.files.tables.text import Source
from jaxrel.lifetime import System
from jaxrel.lifetime.model.checks import MAX_OBSERVATIONS
from jaxrel.lifetime.model.members import member_labels
from jaxrel.observations import Measurement, Observation, Sensors, Sizing, StrainGauge
from jaxrel.observations.observation import CENSORED, WITH_VALUE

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
        "status": STATUS_TITLES,
    },
    most_rows=MAX_OBSERVATIONS,
    one_quantity=True,
    several_sheets=True,
)
_RULES = {NOT_INSPECTED: "row not inspected", PLANNED: "planned row", FUTURE: f"row {FUTURE}"}
_FINDINGS = "found", "measured", *CENSORED
_TICKS = "yes", "y", "x", "true"
_COUNTER = re.compile(r"|no|nr|number|row|line|item|index|id|s/n|seq")  # a title of running numbers
_LIMIT = re.compile(
    r"(?:(<=?|\u2264|less than|under|below)|>=?|\u2265|more than|over|above)\s*(?=[\d.,+-])", re.I
)
_IDENTIFIER = re.compile(r"\b(no|nr|number|id|ref|reference|report|page|row|item|index|photo|inspector)\b|^$")
_REPAIR_DONE = re.compile(r"repaired|replaced|renewed|ground( out)?|re ?welded")
_ACTION = re.compile(r"repair|\baction|grind|ground|replace|renew|reweld")


def read_observations(
    path: FilePath,
    system: System | None = None,
    *,
    commissioned: datetime.date | None = None,
    units: Mapping[str, str] | None = None,
) -> list[Observation]:
    """The rows of a table with the columns year, component, method, result and value.

    Rows that are planned, dated in the future or struck through are left out, and identical rows are read
    once. That, and whatever else was left out and may matter, is raised as an `AssumptionWarning`.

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
    read = _without_copies(table, read)
    table.say_passed(_RULES[PLANNED], "only planned, and left out")
    table.say_passed(_RULES[FUTURE], f"{FUTURE}, and left out")
    if missed := [row.where for row in table.passed if row.rule == _RULES[NOT_INSPECTED]]:
        table.doubts[NOT_INSPECTED] = (
            f"no information comes from {len(missed):,} of the rows, whose component was not accessible or "
            f"not inspected: {first_few(missed, '; ')}"
        )
    columns = "place", "year", "date", "component", "method", "result", "value"
    understood = [(o.source, o.year, o.date, o.component, o.method, o.result, o.value) for _, o in read]
    reading = table.reading(columns, understood, _OtherColumns(read, reader.results).may_matter)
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
        self.members = Names("member", member_labels(system) if system else ())
        self.methods = Names("method", [*system.methods, *system.repairs] if system else ())
        self.repairs = Names("repair", system.repairs if system else ())
        self.results = Results(choices.results)
        self.by_dates = choices.by_dates
        self.table = table = Table(source, RECORD, choices, [*self.components.known, *self.methods.known])
        self.day_first = day_first({table.peek(row, name) for row in table.rows for name in ("year", "date")})
        self.progress = WorkStatus(table, self.results, self.day_first)
        self._times: dict[tuple[object, str], tuple[int, datetime.date | None]] = {}

    def observation(self, row: Row) -> Observation | None:
        """None for a row that gives no information."""
        table = self.table
        said = table.text(row, "result")
        result = "measured" if _LIMIT.match(said) else self.results.find(said)
        repair = self.repairs.find(said) if result in (None, "repaired") else None
        undone = result if result in (NOT_INSPECTED, PLANNED) else None
        if undone and is_number(table.peek(row, "value")):
            raise InputError(f"{row.where}: it says {said!r}, but has a value")
        if undone := undone or self.progress.why_not_done(row, finding=result in _FINDINGS):
            table.pass_over(row, _RULES[undone])
            return None
        texts = [table.text(row, column) for column in ("component", "method")]
        with within(row):
            member = self.components.find(texts[0]) is None and self.members.find(texts[0])
            component = member or self._name(texts[0], self.components)
            method = self._name(texts[1], self.methods)
            if repair is not None:  # the result is the name of one of the case's repairs
                result = "repaired"
                method = method if method in self.repairs.known else repair
            if result is None:
                raise InputError(unknown("result", said, WORDS) if said else "the result is empty")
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
        if date is None and self.progress.has_dates(row.header):
            date = self._date_beside(row)
            if date is not None and self.commissioned is not None:
                with within(row):
                    year = self._year_beside(row, year, date, self.commissioned)
        return year, date

    def _year_beside(self, row: Row, year: int, date: datetime.date, start: datetime.date) -> int:
        if self.by_dates:
            return year_of_life(date, start)
        column = row.header.name_of(row.header.place("date"))
        require(
            abs(date.year - start.year - year) <= 1,
            f"the date {date} is not in year {year} of the life, which began on {start}: correct one of "
            f"them, or list {column!r} under ignore in the case",
        )
        return year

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

    def _date_beside(self, row: Row) -> datetime.date | None:
        """From a column beside that of the years. What is no plain date there is left out."""
        text = self.table.peek(row, "date")
        date = None
        with contextlib.suppress(InputError):
            date = read_date(text, self.day_first)
        date = date or (serial_date(int(text), row.sheet.from_1904) if text.isdecimal() else None)
        if date is not None:
            self.table.text(row, "date")
        return date

    def _value(
        self, row: Row, component: str | None, method: str | None, result: str
    ) -> tuple[str, float | tuple[float, ...] | None]:
        """The value, and the result, which a size or a limit such as `<1 mm` may change."""
        table = self.table
        gauge = self.system.methods.get(method or "") if self.system else None
        sized = result in WITH_VALUE or (result == "found" and isinstance(gauge, Sizing) and self._has_sizes)
        spare = "proof load" if result == "survived" else "size" if sized else "value"
        places = "value", spare, *["result"] * bool(_LIMIT.match(table.peek(row, "result")))
        column = next((column for column in places if not is_blank(table.peek(row, column))), None)
        if row.header.find("value") is not None and is_blank(table.peek(row, "value")):
            table.text(row, "value")
        if column is None or (result not in WITH_VALUE and row.header.find(column) in row.line.merged):
            return result, None
        text = table.peek(row, column)
        if result == "found" and self.system and not isinstance(gauge, Measurement | Sensors):
            return self._found_without_size(row, method)
        if result == "found" and not self.system and not _LIMIT.match(text):
            return self._found_without_size(row, method)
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
        if isinstance(gauge, StrainGauge):
            return result, table.number(row, column, "stress_factor", {"stress_factor": "-"}, text)
        if result == "none" and is_number(text) and not re.search("[1-9]", text):
            table.text(row, column)
            return result, None
        value = table.number(row, column, quantity, self.units, text)
        if result == "found":
            return ("measured", value) if value else (result, None)
        return result, value

    @cached_property
    def _has_sizes(self) -> bool:
        """Whether a column such as `depth` is the cracks'. The water's is in metres, or in every row."""
        for row in self.table.rows:
            if (place := row.header.find("size")) is not None and re.search("[1-9]", row.cells[place]):
                coarse = any(same_unit(row.header.units[place], unit) for unit in ("m", "ft"))
                if coarse or self.results.find(self.table.peek(row, "result")) == "none":
                    return False
        return True

    def _found_without_size(self, row: Row, method: str | None) -> tuple[str, None]:
        """The size is left out: without its error it says nothing, and only a method that sizes has one."""
        self.table.doubts.setdefault(
            ("size", method),
            f"{row.where}: {self.table.text(row, 'value')} was left out, and the row read as 'found', since "
            f"{method!r} is not known to size cracks. For a size to count, give it with a method that does",
        )
        return "found", None


def _without_copies(table: Table, read: list[tuple[Row, Observation]]) -> list[tuple[Row, Observation]]:
    """A row that was pasted twice is read once. Any other cell, but a running number, tells two apart."""
    first_rows: dict[object, Row] = {}
    seen = set()
    kept = []
    for row, observation in read:
        first = first_rows.setdefault((observation, observation.date), row)
        if first.sheet.title != row.sheet.title:  # which may be an older version of the other
            raise InputError(
                f"{row.where}: this row is also in {first.where}. If one sheet repeats others, name those to "
                'read in the case: observations = { file = "...", sheets = ["...", "..."] }'
            )
        others = frozenset(
            Names.key(cell)
            for place, (title, cell) in enumerate(zip(row.header.titles, row.cells, strict=False))
            if cell and place not in row.read and not _COUNTER.fullmatch(Names.key(title))
        )
        if (key := (first.where, others)) in seen:
            table.pass_over(row, REPEATED)
        else:
            seen.add(key)
            kept.append((row, observation))
    return kept


class _OtherColumns:
    """Looks for findings and repairs in the columns that were left out."""

    def __init__(self, read: list[tuple[Row, Observation]], results: Results) -> None:
        self.results = results
        self.observations = {row.where: observation for row, observation in read}
        self.last_repairs: dict[object, int] = {}  # the year, by component
        for _, row in read:
            if row.result == "repaired":
                self.last_repairs[row.component] = max(row.year, self.last_repairs.get(row.component, 0))

    def may_matter(self, title: str, cells: Unread) -> str | None:
        return self._repair(title, cells) or self._plan(title, cells) or self._size(title, cells)

    def _repair(self, title: str, cells: Unread) -> str | None:
        """Without its repair, a later inspection that finds nothing would speak well of the old crack."""
        reason = None
        for row, cell in cells:
            observation = self.observations[row.where]
            if observation.year <= self.last_repairs.get(observation.component, -1):
                continue
            meaning = self.results.find(cell)
            ticked = _REPAIR_DONE.match(title) and Names.key(cell) in _TICKS
            if (ticked or _REPAIR_DONE.fullmatch(Names.key(cell))) and observation.result in _FINDINGS:
                raise InputError(
                    f"{row.where}: {title} {cell!r} tells of a repair. Give that a row of its own, with the "
                    f"result 'repaired', or list {title!r} under ignore in the case"
                )
            if (_ACTION.search(title) and not is_blank(cell) and meaning != "none") or meaning == "repaired":
                where = f"{row.where}: {cell!r}"
                reason = reason or f"it may tell of a repair, which needs a row of its own ({where})"
        return reason

    def _plan(self, title: str, cells: Unread) -> str | None:
        for row, cell in cells:
            ticked = says_planned(title.rstrip("?")) and Names.key(cell) in _TICKS
            if self.observations[row.where].result not in _FINDINGS and (ticked or says_planned(cell)):
                return f"it may say that the work is only planned ({row.where}: {cell!r})"
        return None

    def _size(self, title: str, cells: Unread) -> str | None:
        nothing_found = {where for where, row in self.observations.items() if row.result == "none"}
        sizes = [(row, cell) for row, cell in cells if is_number(cell) and re.search("[1-9]", cell)]
        # What most rows without a finding have too, such as a water depth, is no size of a finding.
        general = 2 * sum(row.where in nothing_found for row, _ in sizes) > len(nothing_found) > 0
        if sizes and not general and not _IDENTIFIER.search(title):
            row, cell = sizes[0]
            return (
                f"it holds numbers ({row.where}: {cell!r}). A size counts only under 'value' or 'size', and "
                "with a method that measures it"
            )
        return None
