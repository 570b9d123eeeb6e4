"""The cells of an xlsx workbook (ECMA-376), as a person sees them.

The sheets are parsed here: openpyxl's fast mode knows no merged cells, and would have to read each sheet
twice to tell a formula without a saved value from an empty cell.
"""

import contextlib
import io
import itertools
import posixpath
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from typing import IO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jaxrel.core.errors import InputError, require
from jaxrel.core.storage import MAX_BYTES
from jaxrel.files.tables.cells import Exact, Unusable, is_unit
from jaxrel.files.tables.dates import serial_date
from jaxrel.files.tables.sheets import MAX_COLUMNS, TITLE_ROWS, Line, Sheet, too_long
from jaxrel.files.tables.text import Source

_ROW_END = re.compile(rb"</(?:\w+:)?row>")
_VALUE_END = re.compile(rb"</(?:\w+:)?(?:v|is)>")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})["']""")
_LITERAL = re.compile(r'"([^"]*)"|\\(.)')  # in a number's format
_ESCAPE = re.compile(r"_x([0-9A-F]{4})_")  # of a character in a text
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    LookupError,
    ValueError,
    EOFError,
    RuntimeError,
)


class _Format(NamedTuple):
    """What a cell's format adds to its number."""

    date: bool = False
    unit: str = ""
    digits: int = 0  # that it shows at least, before the point
    decimals: int = 0


class _Book(NamedTuple):
    source: Source
    archive: zipfile.ZipFile
    texts: list[str]
    formats: list[_Format]
    from_1904: bool


def is_workbook(source: Source) -> bool:
    old = source.content.startswith(b"\xd0\xcf\x11\xe0")
    require(not old, f"{source.name}: it is an old or a protected Excel file; save it as plain xlsx or CSV")
    return source.content.startswith(b"PK\x03\x04")


@contextlib.contextmanager
def _undamaged(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source.name}: it is no whole xlsx workbook ({error})") from error


def workbook_sheets(source: Source, most_rows: int) -> list[Sheet]:
    """Its sheets of cells, hidden ones too. Only their first rows are parsed so far."""
    with _undamaged(source):
        archive = zipfile.ZipFile(io.BytesIO(source.content))
        size = sum(part.file_size for part in archive.infolist())
        require(size <= MAX_BYTES, f"{source.name}: unpacked, it passes the limit of {MAX_BYTES >> 20} MB")
        names = archive.namelist()
        require("content.xml" not in names, f"{source.name}: it is an ODS file; save it as xlsx or CSV")
        main = dict(_related(archive, "").values())["officeDocument"]
        require(main.endswith(".xml"), f"{source.name}: it is a binary workbook; save it as xlsx or CSV")
        root = ElementTree.fromstring(archive.read(main))
        parts = _related(archive, main)
        path_of = dict(parts.values())
        from_1904 = any(part.get("date1904") in ("1", "true") for part in root.iterfind("{*}workbookPr"))
        texts = _texts(archive.read(path_of["sharedStrings"])) if "sharedStrings" in path_of else []
        formats = _formats(archive.read(path_of["styles"])) if "styles" in path_of else []
        book = _Book(source, archive, texts, formats or [_Format()], from_1904)
        sheets = []
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            kind, path = parts[{key.rpartition("}")[2]: value for key, value in sheet.items()}["id"]]
            if kind == "worksheet":
                title = sheet.get("name", "")
                with archive.open(path) as stream:
                    top = list(itertools.islice(_lines(book, stream), TITLE_ROWS))
                place = f"{source.name}, sheet {title!r}, row"
                sheets.append(
                    Sheet(title, place, "", top, partial(_all_lines, book, path, most_rows), from_1904)
                )
    return sheets


def _related(archive: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """The kind and the path of each part that this one refers to, by its id."""
    folder, name = posixpath.split(part)
    listed = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    return {
        item.attrib["Id"]: (
            item.attrib["Type"].rpartition("/")[2],
            posixpath.normpath(posixpath.join(folder, item.attrib["Target"])).lstrip("/"),
        )
        for item in listed
    }


def _text(item: Element) -> str:
    """Its runs joined, without the phonetic ones."""
    runs = (
        [item[0]]
        if len(item) == 1 and len(item[0]) == 0
        else [*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")]
    )
    text = "".join(run.text or "" for run in runs)
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text) if "_x" in text else text


def _texts(content: bytes) -> list[str]:
    return list(map(_text, ElementTree.fromstring(content).iterfind("{*}si")))


def _formats(content: bytes) -> list[_Format]:
    from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format

    def understood(code: str) -> _Format:
        code = code.partition(";")[0]
        literal = "".join(quoted or escaped for quoted, escaped in _LITERAL.findall(code)).strip()
        bare = re.sub(r"\[[^]]*]|_.", "", _LITERAL.sub("", code)).strip()
        zeros = re.fullmatch(r"(0+)(?:\.(0+))?", bare)
        return _Format(
            date=is_date_format(code),
            unit="%" if "%" in bare else literal if is_unit(literal) and literal != "-" else "",
            digits=len(zeros[1]) if zeros else 0,
            decimals=len(zeros[2] or "") if zeros else 0,
        )

    root = ElementTree.fromstring(content)
    own = {int(item.attrib["numFmtId"]): item.get("formatCode", "") for item in root.iterfind("{*}numFmts/*")}
    codes = BUILTIN_FORMATS | own
    return [
        understood(codes.get(int(style.get("numFmtId", 0)), "")) for style in root.iterfind("{*}cellXfs/*")
    ]


def _all_lines(book: _Book, path: str, most_rows: int) -> list[Line]:
    with _undamaged(book.source):
        content = book.archive.read(path)
        filled = sum(1 for row in _ROW_END.split(content) if _VALUE_END.search(row))
        require(filled <= most_rows + TITLE_ROWS, too_long(book.source, most_rows))
        lines = {line.number: line for line in _lines(book, io.BytesIO(content))}
        return _with_merged_cells(lines, _MERGED.findall(content))


def _with_merged_cells(lines: dict[int, Line], ranges: list[tuple[bytes, bytes, bytes]]) -> list[Line]:
    """A cell that is merged downwards counts for each row of its range that has anything else."""
    merged = defaultdict(set)
    for letters, first, last in ranges:
        place = _column(letters.decode())
        top = lines.get(int(first))
        if top is None or place >= len(top.cells) or not top.cells[place]:
            continue
        for number in filter(lines.__contains__, range(int(first) + 1, int(last) + 1)):
            cells = lines[number].cells
            cells += [""] * (place + 1 - len(cells))
            cells[place] = top.cells[place]
            merged[number].add(place)
    return [line._replace(merged=frozenset(merged[n])) if n in merged else line for n, line in lines.items()]


@cache
def _column(letters: str) -> int:
    place = 0
    for letter in letters:
        place = 26 * place + ord(letter) - ord("A") + 1
    return place - 1


def _lines(book: _Book, stream: IO[bytes]) -> Iterator[Line]:
    """The rows that have anything in them."""
    number = 0
    for _, row in ElementTree.iterparse(stream):
        if not row.tag.endswith("}row"):
            continue
        number = int(row.get("r", number + 1))
        cells: list[str] = []
        place = -1
        for cell in row:
            address = cell.get("r")
            place = _column(address.rstrip("0123456789")) if address else place + 1
            if len(cell) and (text := _cell(book, cell)):
                if place >= MAX_COLUMNS:
                    raise InputError(
                        f"{book.source.name}: row {number} passes the limit of {MAX_COLUMNS:,} columns"
                    )
                cells += [""] * (place - len(cells)) + [text]
        row.clear()
        if cells:
            yield Line(number, cells)


def _cell(book: _Book, cell: Element) -> str:
    kind = cell.get("t", "n")
    saved = None
    formula = None
    for part in cell:
        if part.tag.endswith("}v"):
            saved = part.text or ""
        elif part.tag.endswith("}is"):
            return _text(part)
        elif part.tag.endswith("}f"):
            formula = part.text or ""
    if not saved:  # a formula that was never calculated must not pass for an empty cell
        return "" if formula is None or (kind == "str" and saved is not None) else Unusable(f"={formula}")
    if kind == "n":
        return _number(float(saved), book.formats[int(cell.get("s", 0))], book.from_1904)
    if kind == "s":
        return book.texts[int(saved)]
    if kind == "b":
        return str(saved == "1")
    if kind == "e" and saved != "#N/A":
        return Unusable(saved)
    return saved[:10] if kind == "d" else saved


def _number(value: float, style: _Format, from_1904: bool) -> str:
    if style.date and (date := serial_date(value, from_1904)):
        return date.isoformat()
    number = Exact(f"{100 * value if style.unit == '%' else value:.15g}")
    if style.unit:
        number.unit = style.unit
    elif style.digits:
        shown = f"{value:0{style.digits + style.decimals + (style.decimals > 0)}.{style.decimals}f}"
        number.shown = shown if float(shown) == value else ""
    return number
