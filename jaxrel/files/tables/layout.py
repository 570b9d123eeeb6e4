"""Finds a table's sheets and headers, and tells its rows from what is passed over by rule."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.tables.cells import Exact, Names, Unusable, is_number, is_unit
from jaxrel.files.tables.dates import read_date
from jaxrel.files.tables.header import Header, Kind, title_and_unit
from jaxrel.files.tables.sheets import Line, Sheet, text_sheet
from jaxrel.files.tables.text import Source

_WORKBOOK = b"PK\x03\x04"  # the first bytes of the file
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_NEARLY = 0.7  # of the required columns: a sheet with so many is meant as the table
_RULED = re.compile(r"[-=_\u2013\u2014 ]+")
_NUMBERED = re.compile(r"# \S*\d\S*")  # such as "# 12", which is a name and no note
TITLE = "title row"
NOTE = "note"
RULED = "ruled line"
UNITS = "row of units"
CONTINUED = "row within merged cells"
STRUCK = "struck-through row"


class Row(NamedTuple):
    where: str
    cells: list[str]  # at least one for each column of the header
    header: Header
    sheet: Sheet
    line: Line
    after_gap: bool  # whether an empty row comes before it
    read: set[int]  # the places that have been read


class Passed(NamedTuple):
    """A row that a `rule` passes over."""

    where: str
    rule: str
    cells: list[str]


def choose_sheets(
    source: Source, kind: Kind, named: Sequence[str], known: Iterable[str], rival: Kind | None
) -> tuple[list[Sheet], list[str]]:
    """The sheets of the table, and the titles of the others that have anything in them.

    A sheet that has the header of a `rival` kind of table is not taken for this one, if another will do.
    """
    old = source.content.startswith(_OLD_WORKBOOK)
    require(not old, f"{source.name}: it is an old or a protected Excel file; save it as plain xlsx or CSV")
    if not source.content.startswith(_WORKBOOK):
        require(not named, f"{source.name}: the case names a sheet, but this is no workbook")
        return [text_sheet(source, kind.fit, kind.most_rows, known)], []
    from jaxrel.files.tables.workbook import workbook_sheets  # openpyxl is slow to import

    sheets = {
        sheet.title: _dated(sheet, kind) for sheet in workbook_sheets(source, kind.most_rows) if sheet.top
    }
    require(len(sheets) > 0, f"{source.name}: the workbook is empty")
    titles = Names("sheet", sheets)
    for title in named:
        require(titles.find(title) is not None, f"{source.name}: {unknown('sheet', title, sheets)}")
    chosen = list(dict.fromkeys(map(titles, named))) or _fitting(source, sheets, kind, rival)
    require(len(chosen) == 1 or kind.several_sheets, f"{source.name}: the {kind.rows} must be on one sheet")
    return [sheets[title] for title in chosen], [title for title in sheets if title not in chosen]


def _best_fit(sheet: Sheet, kind: Kind) -> float:
    return max(kind.fit(line.cells) for line in sheet.top)


def _fitting(source: Source, sheets: dict[str, Sheet], kind: Kind, rival: Kind | None) -> list[str]:
    """A sheet that nearly has the header is chosen too, and then refused for what it lacks."""
    fits = {title: _best_fit(sheet, kind) for title, sheet in sheets.items()}
    chosen = [title for title, fit in fits.items() if fit >= _NEARLY] or [max(fits, key=fits.__getitem__)]
    if rival is not None:
        chosen = [title for title in chosen if _best_fit(sheets[title], rival) < _NEARLY] or chosen
    require(
        len(chosen) == 1 or kind.several_sheets,
        f"{source.name}: the sheets {' and '.join(map(repr, chosen))} each have the table; name one in the "
        'case, as { file = "...", sheet = "..." }',
    )
    return chosen


def _dated(sheet: Sheet, kind: Kind) -> Sheet:
    """A campaign's sheet that has no column of years gets one, if its title is a calendar year or a date."""
    header = max(sheet.top, key=lambda line: kind.fit(line.cells))
    if kind.missing(header.cells) != ["year"] or not _is_year_or_date(sheet.title):
        return sheet

    def with_years(lines: list[Line]) -> list[Line]:
        width = max(len(line.cells) for line in lines)

        def with_year(line: Line) -> Line:
            is_header = kind.missing(line.cells) == ["year"] if _may_be_header(line.cells, kind) else False
            if line.number < header.number or (not is_header and _rule_for(line.cells)):
                return line
            year = "year" if is_header else sheet.title
            return line._replace(
                cells=[*line.cells, *[""] * (width - len(line.cells)), year], merged=line.merged | {width}
            )

        return list(map(with_year, lines))

    return sheet._replace(top=with_years(sheet.top), lines=lambda: with_years(sheet.lines()))


def _is_year_or_date(title: str) -> bool:
    try:
        return bool(re.fullmatch(r"(19|20)\d\d", title.strip()) or read_date(title, None))
    except InputError:
        return False


def rows_of(sheet: Sheet, kind: Kind) -> Iterator[Header | Row | Passed]:
    """Everything on the sheet that is not empty, in its order."""
    first = _header_line(sheet.top, kind)
    header = Header(f"{sheet.place} {first.number}", first.cells, kind)
    # until the first row below a header
    heading = True
    before = first.number
    for line in sheet.lines():
        where = f"{sheet.place} {line.number}"
        cells = [cell if isinstance(cell, Exact | Unusable) else cell.strip() for cell in line.cells]
        if not any(cells):
            continue
        after_gap = line.number > before + 1
        before = line.number
        cells += [""] * (len(header.cells) - len(cells))
        if line.number < first.number:
            yield Passed(where, TITLE, cells)
        elif line.number == first.number:
            yield (header := Header(where, line.cells, kind))
        elif _is_header(cells, header, where):
            yield (header := Header(where, _joined(header.cells, cells) if heading else line.cells, kind))
            heading = True
        elif rule := _rule_for(cells):
            yield Passed(where, rule, cells)
        elif heading and header.is_row_of_units(own := _own_cells(cells, line)):
            header.take_units(where, own)
            yield Passed(where, UNITS, own)
        elif line.merged and _only_continues(cells, line, header):
            yield Passed(where, CONTINUED, _own_cells(cells, line))
        elif not sheet.mark and _is_struck(cells, line, header):
            yield Passed(where, STRUCK, cells)
        else:
            # Only with commas between cells can a comma within one push the rest of a row aside.
            if sheet.mark == "," and any(cells[header.width :]):
                cells = _with_list_joined(where, cells, header)
                line = line._replace(cells=cells)
            heading = False
            yield Row(where, cells, header, sheet, line, after_gap, set())


def _header_line(top: list[Line], kind: Kind) -> Line:
    """The first with the best fit. One such as `Name: | Platform A` is a title, if another fits as well."""

    def rank(line: Line) -> tuple[float, bool, int]:
        ends = [cell.strip().endswith(":") for cell in line.cells if cell.strip()]
        return kind.fit(line.cells), not any(ends), -line.number

    best = max(top, key=rank, default=Line(1, []))
    plain = next((line for line in top if kind.fit(line.cells) == 1), best)
    # A header whose cells all end in a colon is no label, and a row below may hold the word "hotspot".
    return plain if all(cell.strip().endswith(":") for cell in plain.cells if cell.strip()) else best


def _may_be_header(cells: Sequence[str], kind: Kind) -> bool:
    """A quick test: the last required column's name begins one of the cells."""
    return _starts(tuple([*kind.required.values()][-1])).search("\0" + "\0".join(cells)) is not None


@cache
def _starts(names: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile(rf"\0[#\s]*(?:{'|'.join(re.escape(name[:2]) for name in names)})", re.IGNORECASE)


def _is_header(cells: Sequence[str], above: Header, where: str) -> bool:
    kind = above.kind
    if not _may_be_header(cells, kind) or kind.missing(cells):
        return False
    if len(kind.required) > 1:
        return True
    # One word proves little: a row may well hold "hotspot" or "element".
    titles = {Names.key(title_and_unit(cell)[0]) for cell in cells if cell}
    alike = 2 * len(titles.intersection(map(Names.key, above.titles))) > len(titles)
    in_place = not kind.missing([cells[above.required_places[0]]])
    others = {
        Names.key(title) for i, title in enumerate(above.titles) if title and i not in above.required_places
    }
    if in_place and others and titles.isdisjoint(others):
        raise InputError(
            f"{where}: this looks like a header too, with other columns than {above.where}; remove one"
        )
    return alike or in_place


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """A header of two rows, whose lower one has the finer names or the units."""
    upper = [*upper, *[""] * (len(lower) - len(upper))]
    return [
        f"{above} ({below.strip('()[]')})"
        if above and below != above and is_unit(below.strip("()[]"))
        else below or above
        for above, below in zip(upper, lower, strict=True)
    ]


def _rule_for(cells: Sequence[str]) -> str | None:
    filled = [cell for cell in cells if cell]
    if len(filled) == 1 and cells[0].startswith("# ") and not _NUMBERED.fullmatch(cells[0]):
        return NOTE
    return RULED if all(map(_RULED.fullmatch, filled)) else None


def _is_struck(cells: Sequence[str], line: Line, header: Header) -> bool:
    """Whether all that says what the row is about is struck through."""
    own = _own_cells(cells, line)
    filled = [own[place] for place in header.required_places if own[place]]
    return bool(filled) and all(isinstance(cell, Unusable) and cell.struck for cell in filled)


def _with_list_joined(where: str, cells: list[str], header: Header) -> list[str]:
    """A row with too many cells is sound only if they are names in a list that lacks its quotes."""
    last = max(place for place, cell in enumerate(cells) if cell)
    start = header.find(header.kind.list_column) if header.kind.list_column else None
    if start is not None:
        end = start + last + 2 - header.width
        if all(cell and not is_number(cell) for cell in cells[start + 1 : end]):
            return [*cells[:start], ", ".join(cells[start:end]), *cells[end:]]
    raise InputError(
        f"{where}: a cell stands under no column; is there a decimal comma, or a comma in unquoted text?"
    )


def _own_cells(cells: Sequence[str], line: Line) -> list[str]:
    return ["" if place in line.merged else cell for place, cell in enumerate(cells)]


def _only_continues(cells: Sequence[str], line: Line, header: Header) -> bool:
    """Whether all that says what the row is about comes from the row above, and it adds no number."""
    own = _own_cells(cells, line)
    return not any(own[place] for place in header.required_places) and not any(map(is_number, own))
