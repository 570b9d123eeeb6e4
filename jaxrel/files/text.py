"""Reading users' text files and tables: the one place that decodes them."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxrel.core.errors import InputError, require

MAX_BYTES = 200 * 2**20
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def read_text(path: Path) -> str:
    try:
        require(path.is_file(), f"{path}: " + ("not a file" if path.exists() else "no such file"))
        require(path.stat().st_size <= MAX_BYTES, f"{path}: larger than the limit of {MAX_BYTES >> 20} MB")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from error
    require("\0" not in text, f"{path}: not UTF-8 text; save the file as UTF-8")
    return unicodedata.normalize("NFC", re.sub("\r+\n?", "\n", text))


def gist(label: str) -> str:
    """What is left of a label without the differences that are likely slips."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(". ")


class Row(NamedTuple):
    where: str
    cells: dict[str, str]
    decimal_comma: bool

    def number(self, column: str) -> float:
        text = self.cells[column]
        require(text != "", f"{self.where}: {column} is empty")
        plain = text.replace(",", ".") if self.decimal_comma else text
        if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise InputError(f"{self.where}: {column} must be a plain number, not {text!r}")
        if self.decimal_comma and re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
            raise InputError(
                f"{self.where}: {column} {text!r} could hold decimals or thousands: add a decimal"
            )
        return float(plain)


def read_table(path: Path, needed: Sequence[str], most_rows: int) -> tuple[list[str], list[Row]]:
    """The header and the rows of a CSV or TSV file. The header is the first line with the `needed` columns.

    Those match in any letter case. Empty rows are passed over.
    """
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines[:50], 1):  # noqa: B007
        headers = {mark: _header(line, mark, needed) for mark in ",;\t"}
        mark = max(headers, key=lambda mark: (set(needed) <= set(headers[mark]), len(headers[mark])))
        if set(needed) <= set(headers[mark]):
            break
    else:
        found = max((_header(lines[0], mark, needed) for mark in ",;\t"), key=len)
        missing = ", ".join(name for name in needed if name not in found)
        raise InputError(f"{path}, line 1: the header lacks {missing}; it must name {', '.join(needed)}")
    header = headers[mark]
    for name in filter(None, header):
        require(header.count(name) == 1, f"{path}, line {start}: the column {name!r} is there twice")
    rows: list[Row]
    rows, reader = (
        [],
        csv.reader(
            io.StringIO("\n".join(lines[start:])), delimiter=mark, strict=True, skipinitialspace=mark != "\t"
        ),
    )
    try:
        for raw in reader:
            where, cells = f"{path}, line {start + reader.line_num}", [cell.strip() for cell in raw]
            if any(cells):
                named = [cell for cell, name in zip(cells, header, strict=False) if name and cell]
                stray = len(named) < sum(map(bool, cells))
                require(not stray, f"{where}: a cell stands under no column; is there a decimal comma?")
                require(len(rows) < most_rows, f"{path}: more than the limit of {most_rows:,} rows")
                rows.append(
                    Row(
                        where, dict.fromkeys(header, "") | dict(zip(header, cells, strict=False)), mark != ","
                    )
                )
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}; check its quotes") from error
    return list(filter(None, header)), rows


def _header(line: str, mark: str, needed: Sequence[str]) -> list[str]:
    cells = [
        cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True), [])
    ]
    return [cell.lower() if cell.lower() in needed else cell for cell in cells]
