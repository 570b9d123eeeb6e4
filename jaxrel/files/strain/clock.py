"""When the samples of a record were taken, how long it ran, and where it has gaps."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from jaxrel.core.errors import InputError
from jaxrel.files.strain.series import Block, numbers_in
from jaxrel.files.tables.dates import read_date
from jaxrel.files.tables.header import title_and_unit

DAY = 86400.0  # seconds
_TITLE = re.compile(
    r"(.*[ _-])?(date|time|date.?time|time.?stamp|datum|zeit|uhrzeit|tid|tijd|temps)([ _-].*)?"
    r"|t|ts|utc|sec|secs|seconds|elapsed|__index_level_0__",
    re.I,
)
_SECONDS = {"ms": 1e-3, "us": 1e-6, "\u00b5s": 1e-6, "ns": 1e-9, "min": 60, "h": 3600, "d": DAY, "days": DAY}
_MOMENT = (
    r"^\s*(?P<date>\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4})?[T ,]*"
    r"(?:(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?P<half>[AaPp][Mm])?"
    r"\s*(?:Z|UTC|(?P<zone>[+-]\d\d):?\d*)?\s*$"
)
_EPOCH = datetime.date(1970, 1, 1)
_DATED_FROM = 3e8  # seconds since 1970. A smaller number is the time since the logger was started
_SERIAL_DAYS = 25569  # a spreadsheet's number for the first day of 1970
_GAP = 2.5  # ticks of the clock


def clock_titles(block: Block) -> list[str]:
    """The columns that tell the time: by their titles, by their type, or by what they hold."""

    def tells(place: int, title: str, column: Any) -> bool:
        if _TITLE.fullmatch(title_and_unit(title)[0]) or pa.types.is_temporal(column.type):
            return True
        if place > 1 or len(block.columns) < 2:
            return False
        first = str(next(iter(column[:9].drop_null()), ""))
        if re.search(r"\d:\d\d|\d{4}-\d\d-\d\d", first):
            return True
        steps = np.diff(numbers_in(column[:100]))
        return title == "column 1" and len(steps) > 2 and bool((steps > 0).all())

    return [
        title for place, (title, column) in enumerate(block.columns.items()) if tells(place, title, column)
    ]


@dataclass
class Clock:
    """It follows a record from block to block.

    Attributes:
        rate: The samples in a second, which stand in for the files' own clock.
        day_first: Whether a date such as 01/02/2024 has its day first, if that is known.
    """

    rate: float | None = None
    day_first: bool | None = None
    first: float | None = None  # in seconds, as the next two
    last: float | None = None
    tick: float = 0.0  # the usual step of the time stamps, which may repeat
    gaps: int = 0
    gap_seconds: float = 0.0
    first_gap: str = ""
    _file: str = ""
    _file_began: float = np.inf  # by its own clock
    _offset: float = 0.0  # on the clock of a file that starts again at zero

    @property
    def is_dated(self) -> bool:
        return self.first is not None and self.first >= _DATED_FROM

    def follow(self, block: Block, titles: list[str], rows: int) -> tuple[int, float, str | None]:
        """The rows before any step back, the seconds that they cover, and the complaint about that step."""
        times = self._times(block, titles) if self.rate is None else None
        if times is None:
            seconds = 0.0 if self.rate is None else rows / self.rate
            self.first, self.last = self.first or 0.0, (self.last or 0.0) + seconds
            return rows, seconds, None
        known = np.flatnonzero(~np.isnan(times))
        times = self._joined(block.file, times[known])
        steps = np.diff(times, prepend=times[0] if self.last is None else self.last)
        complaint = None
        if (steps < 0).any():
            back = int(np.argmax(steps < 0))
            rows = int(known[back])
            complaint = f"{block.where(rows)}: the clock runs backwards, by {in_words(-steps[back])}"
            # Within a file the earlier stamp may be the wrong one, so the next file is held to neither.
            self.last = times[back] if back else self.last
            times, steps = times[:back], steps[:back]
        if not len(times):
            return rows, 0.0, complaint

        own = steps[1:][steps[1:] > 0]
        self.tick = float(np.median(own[:999])) if len(own) else self.tick
        is_gap = steps > _GAP * self.tick if self.tick else np.zeros(len(steps), bool)
        if is_gap.any():
            self.first_gap = self.first_gap or block.where(int(known[np.argmax(is_gap)]))
            self.gaps += int(is_gap.sum())
            self.gap_seconds += float((steps[is_gap] - self.tick).sum())
        seconds = float(steps.sum(where=~is_gap)) + self.tick * (is_gap.sum() + (self.first is None))
        self.first = times[0] if self.first is None else self.first
        self.last = self.last if complaint else times[-1]
        return rows, seconds, complaint

    def _joined(self, file: str, times: np.ndarray) -> np.ndarray:
        """With a clock that begins each file at zero, or each day, running on."""
        if times[0] >= _DATED_FROM:
            return times
        if file != self._file:
            if self.last is not None and max(times[0], self._file_began) <= self.tick * 1.01:
                self._offset = self.last + self.tick - times[0]
            self._file, self._file_began = file, times[0]
        times = times + self._offset
        steps = np.diff(times, prepend=times[0] if self.last is None else self.last)
        midnights = DAY * np.cumsum((steps < -DAY / 2) & (steps > -DAY))
        self._offset += midnights[-1]
        return times + midnights

    def _times(self, block: Block, titles: list[str]) -> np.ndarray | None:
        """In seconds, with NaN for a row without. A date may have its time of day in a column beside it."""
        columns = (self._seconds(block, title) for title in titles)
        found = [times for times in columns if not np.isnan(times).all()]
        if not found:
            return None
        dated = next((times for times in found if np.nanmax(times) >= _DATED_FROM), None)
        others = [times for times in found if times is not dated]
        if dated is None:
            return others[0]
        return (
            dated + others[0]
            if others and not np.nanmax(dated % DAY) and np.nanmax(others[0]) < DAY
            else dated
        )

    def _seconds(self, block: Block, title: str) -> np.ndarray:
        column = block.columns[title]
        first = str(next(iter(column.drop_null()), ""))
        if not first:
            return np.full(len(column), np.nan)
        if pa.types.is_duration(column.type):
            return numbers_in(column.cast(pa.duration("ns")).cast(pa.int64())) / 1e9
        if pa.types.is_timestamp(column.type):
            return (
                numbers_in(column.cast(pa.timestamp("us", column.type.tz), safe=False).cast(pa.int64())) / 1e6
            )
        if re.search(r"\d:\d|\d[-/.]\d+[-/.]\d", first):
            return self._of_text(block, column.cast(pa.string()))
        name, unit = title_and_unit(title.replace("_", " "))
        times = numbers_in(column)
        if (unit := unit.lower() or name.lower().split()[-1]) in _SECONDS:
            return times * _SECONDS[unit]
        in_days = "date" in name.lower() or 0 < np.diff(times[:99]).max(initial=0) < 2 / DAY
        if in_days and _SERIAL_DAYS < np.nanmin(times, initial=np.inf) < 3 * _SERIAL_DAYS:
            return (times - _SERIAL_DAYS) * DAY
        while np.nanmax(times, initial=0) > 100 * _DATED_FROM:  # since 1970, in a smaller unit
            times = times / 1000
        return times

    def _of_text(self, block: Block, column: Any) -> np.ndarray:
        for zone in "UTC", None:
            try:
                column.drop_null()[:1].cast(
                    pa.timestamp("ns", zone)
                )  # a cast that fails is slow in each cell
                return numbers_in(column.cast(pa.timestamp("ns", zone)).cast(pa.int64())) / 1e9
            except pa.ArrowInvalid:
                continue
        parts = compute.extract_regex(column, _MOMENT)
        date, hour, minute, second, half, zone = parts.flatten()
        hour, minute, second, zone = (
            np.nan_to_num(numbers_in(part)) for part in (hour, minute, second, zone)
        )
        half = compute.utf8_lower(half).to_numpy(zero_copy_only=False)
        hour = np.where(half == "pm", hour % 12 + 12, np.where(half == "am", hour % 12, hour))
        dates = date.dictionary_encode()
        try:
            read = [read_date(text, self.day_first) for text in dates.dictionary.to_pylist()]
        except InputError as error:
            cause = re.sub(": write it as .*", ": say which, with --day-first or --month-first", str(error))
            raise InputError(f"{block.where(0)}: {cause}") from error
        days = np.array([0 if day is None else (day - _EPOCH).days for day in read] + [np.nan])
        return (
            DAY * days[dates.indices.fill_null(-1).to_numpy()] + 3600 * (hour - zone) + 60 * minute + second
        )


def date_at(seconds: float) -> datetime.date:
    return _EPOCH + datetime.timedelta(seconds // DAY)


def in_words(seconds: float) -> str:
    """Such as `20 minutes`."""
    units = ((DAY, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
    size, unit = next((one for one in units if seconds >= 2 * one[0]), units[-1])
    return f"{seconds / size:,.0f} {unit}" if seconds >= 100 * size else f"{seconds / size:.3g} {unit}"
