"""Years, amounts and lists, written the same way in the terminal, the report and the app."""

import math
from collections.abc import Sequence
from typing import SupportsFloat

from jaxrel.files import Case

Rows = tuple[tuple[str, ...], Sequence[tuple[str, ...]]]  # the header, and the rows


def year_cell(case: Case, year: int) -> str:
    """A year of the life, with the calendar year in which it ends if that is known."""
    return str(year) + ("" if case.commissioned is None else f" ({case.commissioned.year + year})")


def when(case: Case, year: int) -> str:
    return f"year {year_cell(case, year)}"


def span(case: Case, first: int, last: int) -> str:
    if first == last:
        return when(case, first)
    start = case.commissioned
    return f"years {first} to {last}" + (f" ({start.year + first} to {start.year + last})" if start else "")


def amount(money: SupportsFloat, digits: int = 3) -> str:
    """So many significant digits, and no exponent unless it is tiny."""
    money = float(money)
    if not 1e-3 <= abs(money) < math.inf:
        return f"{money:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(abs(money)))
    return f"{round(money, decimals):,.{max(decimals, 0)}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def chance_cell(probability: float) -> str:
    return f"{probability:.2e}" if probability else "0"


def in_full(cell: object) -> str:
    """A table's cell with every digit; empty for None."""
    return "" if cell is None else f"{cell:.15g}" if isinstance(cell, float) else str(cell)
