"""A table with named columns, whose rows know where they came from."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.cells import Names, converted, decimal_mark, is_unit, number_and_unit
from jaxrel.files.sheets import MAX_COLUMNS, Exact, open_sheet
from jaxrel.files.text import Source, gist

Wanted = Mapping[str, Sequence[str]]  # each column that must be there, with its other names


class Row(NamedTuple):
    where: str
    cells: list[str]


@contextmanager
def within(row: Row, subject: str = "") -> Iterator[None]:
    """Say in which row an error in the block arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{row.where}: {subject + ' ' if subject else ''}{error}") from error


def _title(cell: str) -> tuple[str, str]:
    """A column's name and its unit: `value (mm)`, `value [mm]` or `value, mm`."""
    cell = cell.strip().lstrip("#").rstrip(":*").strip()
    if found := re.fullmatch(r"(.*?\w)\s*[(\[](?:in )?([^()\[\]]*)[)\]]", cell):
        return found[1], found[2].strip()
    found = re.fullmatch(r"(.*?\w)(?:\s*[,/_]\s*|\s+in\s+|\s+)(\S{2,})", cell)
    return (found[1], found[2]) if found and is_unit(found[2]) else (cell, "")


class Table:
    """The header is the first row with the `wanted` columns. Empty rows and repeats of it are passed over."""

    def __init__(self, source: Source, wanted: Wanted, most_rows: int, known: Iterable[str] = ()) -> None:
        def missing(cells: Sequence[str]) -> list[str]:
            there = {Names.key(_title(cell)[0]) for cell in cells[:MAX_COLUMNS]}
            return [name for name, others in wanted.items() if there.isdisjoint([name, *others])]

        sheet = open_sheet(source, lambda cells: 1 - len(missing(cells)) / len(wanted), most_rows, known)
        number, header = next(sheet.rows, (1, []))
        self.name, self.where, self.mark = source.name, f"{sheet.place} {number}", sheet.mark
        lacking = ", ".join(missing(header))
        require(not lacking, f"{self.where}: the header lacks {lacking}; it must name {', '.join(wanted)}")
        require(len(header) <= MAX_COLUMNS, f"{self.where}: more than the limit of {MAX_COLUMNS:,} columns")
        self.header = [cell.strip() for cell in header]
        self.titles, self.units = zip(*map(_title, self.header), strict=True)
        self._wanted, self._places, self._marks = wanted, dict[str, int | None](), dict[int, str | None]()
        self.rows: list[Row] = []
        titled = {place: self.header[place].lower() for place in map(self.place, wanted)}
        for number, raw in sheet.rows:
            cells = [cell if isinstance(cell, Exact) else cell.strip() for cell in raw]
            note = sum(map(bool, cells)) == 1 and cells[0].startswith("# ")
            repeat = len(cells) > max(titled) and all(
                cells[i].lower() == title for i, title in titled.items()
            )
            units = [] if self.rows else [cell.strip("()[] ") for cell in cells[: len(header)]]
            if any(units) and all(is_unit(unit) for unit in units if unit) and set(units) - {"", "-"}:
                given = zip(self.units, [*units, *[""] * len(header)], strict=False)
                self.units = tuple(own or unit.strip("-") for own, unit in given)
            elif any(cells) and not repeat and not note:
                where = f"{sheet.place} {number}"
                # Only with commas between cells can a decimal comma push the rest of a row aside.
                stray = (
                    any(cells[max(i for i, name in enumerate(self.header) if name) + 1 :])
                    and self.mark == ","
                )
                require(not stray, f"{where}: a cell stands under no column; is there a decimal comma?")
                require(len(self.rows) < most_rows, f"{self.name}: more than the limit of {most_rows:,} rows")
                self.rows.append(Row(where, [*cells, *[""] * len(header)][: len(header)]))

    def find(self, column: str) -> int | None:
        """The place of a column, by its own name before any other."""
        if column not in self._places:
            keys = [
                (Names.key(whole), Names.key(title))
                for whole, title in zip(self.header, self.titles, strict=True)
            ]
            exact = [i for i, cell in enumerate(self.header) if cell == column and column not in self._wanted]
            loose = (
                [i for i, key in enumerate(keys) if Names.key(name) in key]
                for name in (column, *self._wanted.get(column, ()))
            )
            places = next(filter(None, [exact, *loose]), [])
            require(len(places) < 2, f"{self.where}: the column {column!r} is there twice")
            self._places[column] = places[0] if places else None
        return self._places[column]

    def place(self, column: str) -> int:
        place = self.find(column)
        if place is None:
            raise InputError(f"{self.where}: {unknown('column', column, filter(None, self.header))}")
        return place

    def text(self, row: Row, column: str) -> str:
        return row.cells[self.place(column)]

    def number(self, row: Row, column: str, quantity: str, units: Mapping[str, str], unit: str = "") -> float:
        """In the unit that `units` give its `quantity`. `unit` is one that the row states apart."""
        place = self.place(column)
        if place not in self._marks:
            marks = {decimal_mark(each.cells[place]) for each in self.rows} - {None}
            self._marks[place] = marks.pop() if len(marks) == 1 else None
        text = row.cells[place]
        usual = self._marks[place] or ("." if self.mark == "," and "," not in text else None)
        with within(row, column):
            require(text != "", "is empty")
            value, own = number_and_unit(text, usual)
            require(not own or not unit or gist(own) == gist(unit), f"is in {own}, but its row says {unit}")
            return converted(value, own or unit or self.units[place], units.get(quantity), quantity)
