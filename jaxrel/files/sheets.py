"""The cells of a CSV, TSV or xlsx file, from its header down."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from jaxrel.core.errors import InputError, require
from jaxrel.core.storage import MAX_BYTES
from jaxrel.files.text import Source, decode

MAX_COLUMNS, TITLE_ROWS = 1000, 50
_MARKS = ",;\t|"


class Exact(str):
    """A number that a workbook held as one, so that its point is a decimal point."""


class Sheet(NamedTuple):
    place: str  # of a row, less its number
    rows: Iterator[tuple[int, list[str]]]  # the header first
    mark: str  # between cells; empty for a workbook


def open_sheet(
    source: Source, fit: Callable[[list[str]], float], most_rows: int, known: Iterable[str]
) -> Sheet:
    """The header is the first row whose `fit` is 1, or else the one that comes nearest."""
    old = source.content.startswith(b"\xd0\xcf\x11\xe0")
    require(not old, f"{source.name}: it is an old or a protected Excel file; save it as plain xlsx or CSV")
    if source.content.startswith(b"PK\x03\x04"):
        return _workbook(source, fit)
    text = decode(source, known)
    # Counted before any row is built. Cells may hold line ends, so the exact count comes later.
    filled = itertools.islice(
        re.finditer(r"^[^\w\n]*\w", text, re.MULTILINE), 2 * most_rows + TITLE_ROWS, None
    )
    require(next(filled, None) is None, f"{source.name}: more than the limit of {most_rows:,} rows")
    lines = text.split("\n", TITLE_ROWS)
    split = lambda line, mark: next(
        csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=mark != "\t"), []
    )
    options = [(n, mark, split(line, mark)) for n, line in enumerate(lines[:TITLE_ROWS]) for mark in _MARKS]
    start, mark, _ = max(options, key=lambda option: (fit(option[2]), -option[0], len(option[2])))

    def rows() -> Iterator[tuple[int, list[str]]]:
        stream = io.StringIO("\n".join(lines[start:]))
        reader = csv.reader(stream, delimiter=mark, strict=True, skipinitialspace=mark != "\t")
        try:
            yield from ((start + reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise InputError(
                f"{source.name}, line {start + reader.line_num}: {error}; check its quotes"
            ) from error

    return Sheet(f"{source.name}, line", rows(), mark)


def _workbook(source: Source, fit: Callable[[list[str]], float]) -> Sheet:
    import openpyxl

    def guarded(rows: Callable[[], Iterable[Any]]) -> Iterator[Any]:
        try:
            with warnings.catch_warnings(action="ignore"):
                opened = rows()
            yield from opened
        except InputError:
            raise
        except Exception as error:  # a damaged workbook fails in the zip, XML or cell reader, each in its way
            raise InputError(f"{source.name}: it is no whole xlsx workbook ({error})") from error

    def books() -> list[Any]:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(source.content)).infolist())
        require(size <= MAX_BYTES, f"{source.name}: unpacked, it passes the limit of {MAX_BYTES >> 20} MB")
        load = lambda **how: openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, **how)
        return list(zip(load(data_only=True).worksheets, load().worksheets, strict=True))

    def rows(pair: Any) -> Iterator[tuple[int, list[str]]]:
        for sheet in pair:
            sheet.reset_dimensions()  # the stated ones may be wrong
        both = zip(*(sheet.iter_rows(values_only=True) for sheet in pair), strict=True)
        for number, (values, formulas) in enumerate(itertools.islice(both, 2**21), 1):
            yield number, [_text(*cell) for cell in zip(values, formulas, strict=True)]

    options = [
        (fit(cells), -number, pair)
        for pair in guarded(books)
        for number, cells in guarded(lambda pair=pair: itertools.islice(rows(pair), TITLE_ROWS))  # type: ignore[misc]
    ]
    require(len(options) > 0, f"{source.name}: the workbook is empty")
    titles = sorted({pair[0].title for share, _, pair in options if share == 1})
    require(
        len(titles) < 2,
        f"{source.name}: the sheets {' and '.join(map(repr, titles))} each have the table; keep one",
    )
    _, start, pair = max(options, key=lambda option: option[:2])
    place = f"{source.name}, sheet {pair[0].title!r}, row"
    return Sheet(place, guarded(lambda: itertools.islice(rows(pair), -start - 1, None)), "")


def _text(value: Any, formula: Any) -> str:
    if value is None:  # a formula that was never calculated must not pass for an empty cell
        return formula if isinstance(formula, str) and '""' not in formula else ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return Exact(f"{value:.15g}") if type(value) in (int, float) else str(value)
