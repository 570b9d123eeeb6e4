"""A logger's file, a block at a time: delimited text, which may be gzipped, or Parquet."""

import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute
import pyarrow.csv
import pyarrow.parquet

from jaxrel.core.errors import InputError, require
from jaxrel.files.tables.cells import is_blank, is_unit
from jaxrel.files.tables.text import Source, as_seen, encoding_of

_BLOCK = 2**23  # characters of text
_PARQUET_CELLS = 2**21  # in a block
_HEAD = 2**15  # bytes, in which the header must lie
_ROWS_SEEN = 20  # of those, for the layout
_MARKS = "\t;,| "
NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(r"[+\u2212-]?[.,]?\d(?:[\d.,']| (?=\d{3}\b))*(?:[eE][+-]?\d+)?")  # or nearly one
_MOMENT = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}:\d\d.*")
_MICROSTRAIN = re.compile(r"[u\u00b5\u03bc]\s?(e|eps|\u03b5|s|str|strain|m/m)|micro\s?strains?", re.I)


class Block(NamedTuple):
    """Successive rows of one file."""

    file: str
    columns: dict[str, Any]  # Arrow's arrays, by their titles
    first: int  # the number of the first row's line
    broken: Sequence[int] = ()  # the lines among them that were left out for their number of cells
    noun: str = "line"

    def where(self, row: int) -> str:
        line = self.first + row
        for left_out in self.broken:
            line += left_out <= line
        return f"{self.file}, {self.noun} {line}"


class _TextLayout(NamedTuple):
    mark: str
    lines_before: int  # the first row of numbers
    titles: list[str]


def is_microstrain(unit: str) -> bool:
    return _MICROSTRAIN.fullmatch(unit) is not None


def _opened(path: Path) -> Any:
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzipped else path.open("rb")


def blocks_of(path: Path) -> Iterator[Block]:
    """An error comes after the blocks that could be read."""
    line = 1
    try:
        with _opened(path) as file:
            head = file.read(4)
            file.seek(0)
            for block in _of_parquet(path) if head == b"PAR1" else _of_text(str(path), file):
                yield block
                line = block.first + len(next(iter(block.columns.values()))) + len(block.broken)
    except (OSError, EOFError, zlib.error, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}, line {line}: it cannot be read from here on: {cause}") from error


def _of_parquet(path: Path) -> Iterator[Block]:
    with pyarrow.parquet.ParquetFile(path) as file:
        require(file.metadata.num_rows > 0, f"{path}, row 1: the file has no numbers")
        first = 1
        for batch in file.iter_batches(_PARQUET_CELLS // len(file.schema_arrow) + 1, use_threads=False):
            yield Block(
                str(path), dict(zip(batch.schema.names, batch.columns, strict=True)), first, noun="row"
            )
            first += len(batch)


def _of_text(name: str, file: Any) -> Iterator[Block]:
    head = file.read(_HEAD)
    file.seek(0)
    whole_lines = head[: head.rfind(b"\n") + 1] if len(head) == _HEAD and b"\0" not in head else head
    text = io.TextIOWrapper(file, encoding_of(Source(name, whole_lines or head)), "replace")
    part = text.read(_BLOCK) + text.readline()
    layout = _layout(name, part[: 4 * _HEAD].split("\n")[: -1 if len(part) > 4 * _HEAD else None])
    part = part.split("\n", layout.lines_before)[-1]
    first = layout.lines_before + 1
    while part:
        if layout.mark == " ":
            part = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", part))
        block, lines = _parsed(name, part, layout, first)
        yield block
        first += lines
        part = text.read(_BLOCK) + text.readline()


def _parsed(name: str, text: str, layout: _TextLayout, first: int) -> tuple[Block, int]:
    """With every cell as text, so that a stray word spoils only its own; and the number of lines."""
    broken = []

    def leave_out(row: Any) -> str:
        broken.append(first + row.number - 1)
        return "skip"

    content = text.encode()
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(column_names=layout.titles, use_threads=False, block_size=len(content) + 1),
        pyarrow.csv.ParseOptions(
            delimiter=layout.mark, ignore_empty_lines=False, invalid_row_handler=leave_out
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(layout.titles, pa.string()), strings_can_be_null=True
        ),
    )
    columns = {title: table[title].combine_chunks() for title in layout.titles}
    return Block(name, columns, first, broken), len(table) + len(broken)


def _layout(name: str, lines: list[str]) -> _TextLayout:
    """By the mark between cells under which the rows hold most numbers, and agree with a header."""
    filled = ((number, as_seen(line)) for number, line in enumerate(lines) if re.search(r"\w", line))
    seen = []
    for number, line in filled:  # until rows that begin with a number have been seen
        seen.append((number, line))
        if len(seen) >= _ROWS_SEEN and all(re.match(r"\W*\d", line) for _, line in seen[-_ROWS_SEEN:]):
            break
    marks = [mark for mark in _MARKS if mark == "\t" or any(mark in line for _, line in seen)]
    found = [layout for mark in marks if (layout := _layout_by(mark, seen))]
    place = seen[:2][-1][0] + 1 if seen else 1
    require(len(found) > 0 and "\0" not in lines[0], f"{name}, line {place}: the file has no numbers")
    return max(found, key=lambda option: option[0])[1]


def _cells(line: str, mark: str) -> list[str]:
    line = line.replace("\0", "").lstrip("#%")
    line = " ".join(line.split()) if mark == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=mark), [])]


def _layout_by(mark: str, lines: list[tuple[int, str]]) -> tuple[tuple[Any, ...], _TextLayout] | None:
    """How well the mark fits, and the layout."""
    rows = [_cells(line, mark) for _, line in lines]
    with_numbers = [row for row in rows if any(map(_NUMBER.fullmatch, row))]
    if not with_numbers:
        return None
    width = Counter(map(len, with_numbers[::-1])).most_common(1)[0][0]
    typical = [row for row in with_numbers if len(row) == width][-3:]

    def is_value(cell: str) -> bool:
        return bool(_NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell))

    valued = [place for place in range(width) if any(is_value(row[place]) for row in typical)]

    def is_data(row: list[str]) -> bool:
        cells = [row[place] for place in valued] if len(row) == width else []
        return any(map(is_value, cells)) and all(is_value(cell) or is_blank(cell) for cell in cells)

    start = next((place for place, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        return None
    above = [row for row in rows[:start] if valued[-1] < len(row) and not any(row[width:])]
    units = next(
        (row for row in above[1:] if any(is_unit(_bare(c)) or is_microstrain(_bare(c)) for c in row)), []
    )
    # A title has fewer words than the header, and a row of units repeats itself.
    candidates = (row for row in above[::-1] if row is not units)
    header = max(
        candidates, key=lambda row: len({cell for cell in row if cell and not is_value(cell)}), default=[]
    )
    while (
        start
        and rows[start - 1] is not header
        and len(rows[start - 1]) == width
        and any(map(is_value, rows[start - 1]))
    ):
        start -= 1  # a first row with a stray word
    titles: list[str] = []
    for place in range(width):
        title = header[place] if place < len(header) else ""
        title = title or f"column {place + 1}"
        title += f" [{_bare(units[place])}]" if place < len(units) and units[place] else ""
        titles.append(title if title not in titles else f"{title} in column {place + 1}")
    share = len(valued) / sum(any(row[place] for row in typical) for place in range(width))
    return (bool(header), share, len(valued)), _TextLayout(mark, lines[start][0], titles)


def _bare(cell: str) -> str:
    return cell.strip("()[] ")


def numbers_in(column: Any) -> np.ndarray:
    """NaN where a cell holds no number."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    try:
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowNotImplementedError:
        return np.full(len(column), np.nan)
    except pa.ArrowInvalid:
        cells = compute.replace_substring(compute.utf8_trim_whitespace(column), "\u2212", "-")
        cells = compute.if_else(compute.match_substring_regex(cells, f"^{NUMBER}$"), cells, None)
        return compute.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)
