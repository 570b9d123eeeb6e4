"""The cells of a CSV or TSV file, and the form in which any file hands over its cells."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from jaxrel.core.errors import InputError, require
from jaxrel.files.tables.text import Source, decode

MAX_COLUMNS = 1000
TITLE_ROWS = 50
_MARKS = ",;\t|"
_HEADER_LINES = 12  # over which the quoted cells of a header may be wrapped
_LONGEST_HEADER = 100_000  # characters


class Line(NamedTuple):
    number: int
    cells: list[str]
    merged: frozenset[int] = frozenset()  # the places that only repeat a merged cell above


class Sheet(NamedTuple):
    title: str  # empty for a text file
    place: str  # of a line, less its number
    mark: str  # between cells; empty for a workbook
    top: list[Line]  # its first lines, among which the header must be
    lines: Callable[[], list[Line]]  # all of them; it first refuses too many
    from_1904: bool = False  # whether its dates count the days from 1904


def too_long(source: Source, most_rows: int) -> str:
    return f"{source.name}: more than the limit of {most_rows:,} rows"


def text_sheet(
    source: Source, fit: Callable[[list[str]], float], most_rows: int, known: Iterable[str]
) -> Sheet:
    """The mark between cells is the one that gives a line the best `fit` as the header."""
    text = decode(source, known)
    # Counted before any row is built. Cells may hold line ends, so the exact count comes later.
    filled = re.finditer(r"^[^\w\n]*\w", text, re.MULTILINE)
    beyond = itertools.islice(filled, 2 * most_rows + TITLE_ROWS, None)
    require(next(beyond, None) is None, too_long(source, most_rows))
    lines = text.split("\n", TITLE_ROWS + _HEADER_LINES)

    def split(start: int, mark: str, count: int) -> list[str]:
        part = "\n".join(lines[start : start + count])[:_LONGEST_HEADER]
        return next(csv.reader(io.StringIO(part), delimiter=mark, skipinitialspace=mark != "\t"), [])

    starts = range(min(len(lines), TITLE_ROWS))
    options = [(start, mark, split(start, mark, _HEADER_LINES)) for start in starts for mark in _MARKS]
    start, mark, _ = max(options, key=lambda option: (fit(option[2]), -option[0], len(option[2])))

    def all_lines() -> Iterator[Line]:
        # A title need not have its quotes in pairs, so each of its lines is split alone.
        yield from (Line(number + 1, split(number, mark, 1)) for number in range(start))
        stream = io.StringIO("\n".join(lines[start:]))
        reader = csv.reader(stream, delimiter=mark, strict=True, skipinitialspace=mark != "\t")
        try:
            yield from (Line(start + reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise InputError(
                f"{source.name}, line {start + reader.line_num}: {error}; check its quotes"
            ) from error

    whole = [line for line in all_lines() if any(line.cells)]
    return Sheet("", f"{source.name}, line", mark, whole[:TITLE_ROWS], lambda: whole)
