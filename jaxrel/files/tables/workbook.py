"""The cells of an xlsx workbook as a person sees them. openpyxl streams the sheets that are needed."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

from openpyxl.cell.rich_text import CellRichText
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.utils import range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, to_excel
from openpyxl.utils.escape import unescape
from openpyxl.worksheet.formula import ArrayFormula

from jaxrel.core.errors import InputError, require
from jaxrel.core.storage import MAX_BYTES
from jaxrel.files.tables.cells import Unusable
from jaxrel.files.tables.dates import serial_date
from jaxrel.files.tables.formats import as_shown
from jaxrel.files.tables.sheets import MAX_COLUMNS, TITLE_ROWS, Line, Sheet, too_long
from jaxrel.files.tables.text import Source, as_seen

# Two facts that openpyxl does not hand over: a stream has no merged ranges, and `fullCalcOnLoad` reads
# as true where a workbook leaves it out.
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)["']""")
# Excel's "Strict Open XML" has other namespaces than those that openpyxl knows.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_DAY_DECIMALS = 8  # openpyxl rounds a number with a date's format to the millisecond


def workbook_sheets(source: Source, most_rows: int) -> list[Sheet]:
    """Its sheets of cells, hidden ones too. Only their first rows are parsed so far."""
    with _reading(source):
        book = _Book(source)
        return [
            Sheet(
                title=sheet.title,
                place=f"{source.name}, sheet {sheet.title!r}, row",
                mark="",
                top=list(itertools.islice(book.lines(sheet.title), TITLE_ROWS)),
                lines=partial(book.all_lines, sheet.title, most_rows),
                from_1904=book.from_1904,
            )
            for sheet in book.formulas.wb.worksheets
        ]


@contextlib.contextmanager
def _reading(source: Source) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of what it could not write back
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged part
        raise InputError(
            f"{source.name}: it is no whole xlsx workbook ({error}); save it again, as xlsx or CSV"
        ) from error


def _checked_content(source: Source) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(source.content))
    size = sum(part.file_size for part in archive.infolist())
    require(size <= MAX_BYTES, f"{source.name}: unpacked, it passes the limit of {MAX_BYTES >> 20} MB")
    names = archive.namelist()
    require("content.xml" not in names, f"{source.name}: it is an ODS file; save it as xlsx or CSV")
    require("xl/workbook.bin" not in names, f"{source.name}: it is a binary workbook; save it as xlsx or CSV")
    if not _STRICT.search(archive.read("_rels/.rels")):
        return source.content
    with zipfile.ZipFile(renamed := io.BytesIO(), "w") as copy:
        for name in names:
            copy.writestr(name, _STRICT.sub(_TRANSITIONAL, archive.read(name)))
    return renamed.getvalue()


class _Book:
    """openpyxl gives either the formulas or their saved values, so the latter are read where needed."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.content = _checked_content(source)
        self.formulas = self._opened(data_only=False)
        self.from_1904 = self.formulas.wb.epoch == MAC_EPOCH
        settings = self.formulas.archive.read(self.formulas.parser.workbook_part_name)
        self.calculated = not _NOT_CALCULATED.search(settings)
        self.out_of_date = getattr(self.formulas.wb.calculation, "calcCompleted", None) is False

    @cached_property
    def values(self) -> ExcelReader:
        return self._opened(data_only=True)

    def _opened(self, data_only: bool) -> ExcelReader:
        """The steps of `load_workbook` that cells need. The others fail on a lost print area."""
        reader = ExcelReader(
            io.BytesIO(self.content), read_only=True, data_only=data_only, keep_links=False, rich_text=True
        )
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        apply_stylesheet(reader.archive, reader.wb)
        reader.read_worksheets()
        for sheet in reader.wb.worksheets:
            sheet.reset_dimensions()  # some programs state too few rows
        return reader

    def all_lines(self, title: str, most_rows: int) -> list[Line]:
        with _reading(self.source):
            limit = most_rows + TITLE_ROWS
            lines = {line.number: line for line in itertools.islice(self.lines(title), limit + 1)}
            require(len(lines) <= limit, too_long(self.source, most_rows))
            parts = {sheet.name: part.target for sheet, part in self.formulas.parser.find_sheets()}
            merged = _MERGED.findall(self.formulas.archive.read(parts[title]))
            return _with_merged_cells(lines, [range_boundaries(cells.decode()) for cells in merged])

    def lines(self, title: str) -> Iterator[Line]:
        """The rows that have anything in them."""
        saved_rows = self._saved_rows(title)
        arrays: dict[int, tuple[int, str]] = {}  # by column: the last row that a formula fills, and its text
        for number, row in enumerate(self.formulas.wb[title].iter_rows(), 1):
            cells: list[str] = []
            saved = None
            for place, cell in enumerate(row):
                if cell.value is None:
                    continue
                if isinstance(cell.value, ArrayFormula):
                    left, _, right, bottom = range_boundaries(cell.value.ref)
                    arrays |= dict.fromkeys(range(left - 1, right), (bottom, cell.value.text))
                last, formula = arrays.get(place, (0, ""))
                if cell.data_type == "f" or number <= last:
                    saved = saved or next(own for at, own in saved_rows if at == number)
                    text = self._result(saved[place], formula if number <= last else str(cell.value))
                else:
                    text = self._shown(cell)
                if text:
                    cells += [""] * (place - len(cells)) + [text]
            if cells:
                wide = f"{self.source.name}: row {number} passes the limit of {MAX_COLUMNS:,} columns"
                require(len(cells) <= MAX_COLUMNS, wide)
                yield Line(number, cells)

    def _saved_rows(self, title: str) -> Iterator[tuple[int, Any]]:
        yield from enumerate(self.values.wb[title].iter_rows(), 1)

    def _result(self, cell: Any, formula: str) -> str:
        """A program that cannot calculate saves nothing for a formula, or saves 0 and asks Excel to do it."""
        missing = cell.value is None and cell.data_type != "str"
        placeholder = not self.calculated and cell.value in (0, datetime.time())
        if missing or placeholder or self.out_of_date:
            cause = f"has no saved value, or an old one (cell {cell.coordinate}): recalculate and save it"
            return Unusable.because(formula, cause)
        return "" if cell.value is None else self._shown(cell)

    def _shown(self, cell: Any) -> str:
        value = cell.value
        struck = bool(cell.font.strike)
        if isinstance(value, CellRichText):
            # A run with no font of its own has the cell's.
            kept = [run for run in value if not (struck if isinstance(run, str) else run.font.strike)]
            left = "".join(map(str, kept))
            struck = not left.strip()
            value = str(value) if struck else left
        if isinstance(value, str):
            text = as_seen(unescape(value))
        elif isinstance(value, bool):
            text = str(value)
        elif isinstance(value, int | float):
            text = as_shown(value, cell.number_format)
        else:
            days = round(to_excel(value, self.formulas.wb.epoch), _DAY_DECIMALS)
            date = serial_date(days, self.from_1904)
            text = date.isoformat() if date else as_shown(days, "General")
        if struck and text.strip():
            cause = f"is struck through (cell {cell.coordinate}): correct it, or strike the whole row"
            return Unusable.because(text, cause, struck=True)
        if cell.data_type == "e" and text != "#N/A":
            return Unusable.because(text, f"is an error (cell {cell.coordinate})")
        return text


def _with_merged_cells(lines: dict[int, Line], ranges: list[tuple[int, int, int, int]]) -> list[Line]:
    """A cell that is merged downwards counts for each row of its range that has anything else."""
    merged = defaultdict(set)
    for column, first, _, last in ranges:
        place = column - 1
        top = lines.get(first)
        if top is None or place >= len(top.cells) or not top.cells[place]:
            continue
        for number in filter(lines.__contains__, range(first + 1, last + 1)):
            cells = lines[number].cells
            cells += [""] * (place + 1 - len(cells))
            cells[place] = top.cells[place]
            merged[number].add(place)
    return [line._replace(merged=frozenset(merged[n])) if n in merged else line for n, line in lines.items()]
