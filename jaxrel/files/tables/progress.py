"""Which rows of a record tell of work that was not done: it is only planned, or dated in the future."""

import datetime
import re

from jaxrel.core.errors import InputError
from jaxrel.files.tables.cells import Names, is_blank
from jaxrel.files.tables.dates import FIRST_CALENDAR_YEAR, FIRST_SERIAL, read_date, serial_date
from jaxrel.files.tables.header import Header
from jaxrel.files.tables.layout import Row
from jaxrel.files.tables.results import NOT_INSPECTED, PLANNED, Results, says_planned
from jaxrel.files.tables.table import REMARKS, Table

FUTURE = "dated in the future"
STATUS_TITLES = "status", "inspection status", "work status", "job status", "state", "stage", "progress"
_DONE_TITLES = "done", "completed", "complete", "performed", "executed", "carried out", "inspected"
_NOT_YET = "no", "n", "false", "0", "not yet"
_UNDER_WAY = "open", "in progress", "ongoing", "on hold", "outstanding"
_FINISHED = re.compile(
    r"done|complete|finish|perform|execut|inspect|close|final|approv|report|actual|issued|verif|review"
)
_SHEET_OF_PLANS = re.compile(r"(planned|scheduled|upcoming|future)\b.*|(inspection )?plan")


class WorkStatus:
    """Judges the rows of a `table` by their dates, their status, their remarks and their sheet."""

    def __init__(self, table: Table, results: Results, day_first: bool | None) -> None:
        self.table = table
        self.results = results
        self.day_first = day_first
        self.today = datetime.date.today()
        self._future: dict[tuple[str, bool], bool] = {}
        self._status = {header: self._status_place(header) for header in table.headers}
        self._done = {header: self._places(header, "|".join(_DONE_TITLES)) for header in table.headers}
        self._remarks = {header: self._places(header, f"({REMARKS.pattern})s?") for header in table.headers}

    def _status_place(self, header: Header) -> int | None:
        place = header.find("status")
        unused = place is None or place in header.required_places or self.table.ignores(header.cells[place])
        return None if unused else place

    def _places(self, header: Header, titles: str) -> list[int]:
        return [
            place
            for place, title in enumerate(header.titles)
            if re.fullmatch(titles, Names.key(title).rstrip("?")) and not self.table.ignores(title)
        ]

    def has_dates(self, header: Header) -> bool:
        """Whether a column of dates stands beside that of the years."""
        place = header.find("date")
        return place not in (None, header.find("year")) and not self.table.ignores(header.name_of(place or 0))

    def why_not_done(self, row: Row, *, finding: bool) -> str | None:
        """PLANNED, NOT_INSPECTED, FUTURE or None. A row with a `finding` is never dropped, but refused."""
        for column in ("year", "date"):
            text = self.table.peek(row, column)
            if self._is_future(text, row) and (column == "year" or self.has_dates(row.header)):
                if finding:
                    raise InputError(f"{row.where}: it has a finding, but {text} is in the future")
                return FUTURE
        status = "" if self._status[row.header] is None else self.table.peek(row, "status")
        meaning = self.results.find(status)
        if status and meaning != "repaired":  # which is judged with the columns that are left out
            self.table.text(row, "status")
        planned = (
            says_planned(status)
            or _SHEET_OF_PLANS.fullmatch(Names.key(row.sheet.title))
            or any(Names.key(row.cells[place]) in _NOT_YET for place in self._done[row.header])
        )
        if finding:
            # Words such as "open" or "pending" are then about the crack or its repair.
            if planned:
                raise InputError(f"{row.where}: it has a finding, but is marked as planned or not done")
            return None
        if meaning in (PLANNED, NOT_INSPECTED):
            return meaning
        remarks = (row.cells[place] for place in self._remarks[row.header])
        if planned or Names.key(status) in _UNDER_WAY or any(map(says_planned, remarks)):
            return PLANNED
        if not is_blank(status) and meaning is None and not _FINISHED.match(Names.key(status)):
            self.table.doubts.setdefault(
                "status",
                f"{row.where}: the status {status!r} was taken for finished work. If it is not, say under "
                f'results in the case that it means "planned"; if it is, list the column under ignore',
            )
        return None

    def _is_future(self, text: str, row: Row) -> bool:
        key = text, row.sheet.from_1904
        if key not in self._future:
            self._future[key] = (self._earliest_day(*key) or self.today) > self.today
        return self._future[key]

    def _earliest_day(self, text: str, from_1904: bool) -> datetime.date | None:
        """Of a date, a month or a calendar year. None for a year of the life, and for what is unclear."""
        try:
            date = read_date(text, self.day_first, day_of_month=1)
        except InputError:
            return None
        number = re.match(r"\d{4,6}(?!\d)", text)
        if date is not None or number is None or (count := int(number[0])) < FIRST_CALENDAR_YEAR:
            return date
        return serial_date(count, from_1904) if count >= FIRST_SERIAL else datetime.date(count, 1, 1)
