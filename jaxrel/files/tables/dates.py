"""Calendar years and dates, as years of a structure's life."""

import contextlib
import datetime
import re
from collections.abc import Iterable

from jaxrel.core.errors import InputError, require

FIRST_CALENDAR_YEAR = 1000  # a smaller number is a year of the life
FIRST_SERIAL = 10_000  # a larger one is a spreadsheet's count of days, from 1927 on
_LAST_SERIAL = 120_000
_YEAR = 365.25  # days
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_TIME = re.compile(r"[T\s,]+\d{1,2}:\d{2}.*")
_YEAR_LAST = re.compile(r"(\d{1,2})([/.-])\s?(\d{1,2})\2\s?(\d{4})")


def day_first(cells: Iterable[str]) -> bool | None:
    """Whether the day comes before the month, if the dates among these cells show it."""
    found = filter(None, (_YEAR_LAST.match(cell) for cell in cells))
    shown = {int(date[1]) > 12 for date in found if max(int(date[1]), int(date[3])) > 12}
    return shown.pop() if len(shown) == 1 else None


def read_date(text: str, first: bool | None, day_of_month: int = 15) -> datetime.date | None:
    """None if it is not written like one. `first` says whether the day comes first, if that is known.

    A month alone stands for its `day_of_month`.
    """
    plain = _TIME.sub("", text).strip()
    numbers = [int(n) for n in re.findall(r"\d{1,9}", plain)]
    words = re.findall(r"[a-z]{3,}", plain.lower())
    months = [n for word in words for n, month in enumerate(_MONTHS, 1) if month.startswith(word)]
    if re.fullmatch(r"\d{4}([/.-])\d{1,2}\1\d{1,2}|\d{4}[/-]\d{2}", plain):
        year, month, day = [*numbers, day_of_month][:3]
    elif re.fullmatch(r"(19|20)\d{6}", plain):
        year = int(plain[:4])
        month = int(plain[4:6])
        day = int(plain[6:])
    elif found := _YEAR_LAST.fullmatch(plain):
        day, month, year = numbers
        if day != month and max(day, month) <= 12:
            first = True if first is None and found[2] == "." else first
            require(
                first is not None, f"{text!r} could have its day or its month first: write it as {year}-MM-DD"
            )
        day, month = (month, day) if month > 12 or (day <= 12 and first is False) else (day, month)
    elif len(months) == 1 and len(numbers) in (1, 2) and max(numbers) >= 1000:
        year = max(numbers)
        month = months[0]
        day = min(numbers) if len(numbers) == 2 else day_of_month
    else:
        dated = months or re.fullmatch(r"\d+([/.-])\d+\1\d+", plain)
        require(not dated, f"the date {text!r} needs a year of four digits: write it as YYYY-MM-DD")
        return None
    with contextlib.suppress(ValueError):
        return datetime.date(year, month, day)
    raise InputError(f"there is no date {text!r}")


def serial_date(days: float, from_1904: bool = False) -> datetime.date | None:
    """The date that a spreadsheet means by this number; None if it can be none in a structure's life."""
    epoch = datetime.date(1904, 1, 1) if from_1904 else datetime.date(1899, 12, 30)
    return epoch + datetime.timedelta(int(days)) if FIRST_SERIAL <= days <= _LAST_SERIAL else None


def year_of_life(when: datetime.date | int, commissioned: datetime.date | None) -> int:
    """A date belongs to the nearest anniversary, and a calendar year to the anniversary in it."""
    if commissioned is None:
        raise InputError(
            f"{when} is a calendar date or year: give the year of the life, or add commissioned = YYYY-MM-DD "
            "to the case"
        )
    age = when - commissioned.year if isinstance(when, int) else round((when - commissioned).days / _YEAR)
    require(
        age >= 0,
        f"{when} is before the structure was commissioned, on {commissioned}; an inspection at fabrication "
        "is year 0",
    )
    return age
