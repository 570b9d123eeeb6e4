"""What kind of table is wanted, and a header's columns and units."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.tables.cells import Names, is_blank, is_number, is_unit, same_unit
from jaxrel.files.tables.sheets import MAX_COLUMNS
from jaxrel.files.tables.text import FULL_WIDTH

Spellings = Mapping[str, Sequence[str]]  # the names that each column may have, the likeliest first
UNIT_TITLES = "unit", "units", "uom", "unit of measure", "unit of measurement"


class Choices(NamedTuple):
    """What a case says about one of its tables."""

    sheets: Sequence[str] = ()
    columns: Mapping[str, str] = {}  # the table's own name for a column of jaxrel's
    results: Mapping[str, str] = {}  # the result that a word of the table's own means
    ignore: Sequence[str] = ()  # columns about which no doubt is raised
    by_dates: bool = False  # whether a date overrules the year of the life beside it


class Kind(NamedTuple):
    """A kind of table."""

    rows: str  # what its rows are, in the plural
    required: Spellings
    optional: Spellings
    most_rows: int
    one_quantity: bool = False  # whether a lone column of units can only belong to one column of numbers
    several_sheets: bool = False
    list_column: str = ""  # whose cells may list names, with commas between them

    def with_own_names(self, columns: Mapping[str, str]) -> "Kind":
        known = [*self.required, *self.optional]
        for column in columns:
            require(column in known, f"columns: {unknown('column', column, known)}")

        def extended(spellings: Spellings) -> Spellings:
            return {
                column: (columns[column], *names) if column in columns else names
                for column, names in spellings.items()
            }

        return self._replace(required=extended(self.required), optional=extended(self.optional))

    def missing(self, cells: Sequence[str]) -> list[str]:
        """The required columns that these cells would lack as a header."""
        there = {Names.key(text) for cell in cells[:MAX_COLUMNS] for text in (cell, title_and_unit(cell)[0])}
        return [column for column, names in self.required.items() if there.isdisjoint(map(Names.key, names))]

    def fit(self, cells: Sequence[str]) -> float:
        return 1 - len(self.missing(cells)) / len(self.required)


def title_and_unit(cell: str) -> tuple[str, str]:
    """From `value (mm)`, `value [mm]` or `value, mm`, which may be wrapped over lines."""
    cell = " ".join(cell.translate(FULL_WIDTH).split()).lstrip("#").rstrip(":*").strip()
    if found := re.fullmatch(r"(.*?\w)\s*[(\[](?:in )?([^()\[\]]*)[)\]]", cell):
        return found[1], found[2].strip()
    found = re.fullmatch(r"(.*?\w)(?:\s*[,/_]\s*|\s+in\s+|\s+)(\S{2,})", cell)
    return (found[1], found[2]) if found and is_unit(found[2]) else (cell, "")


def _bare(cell: str) -> str:
    return cell.strip("()[] ")


class Header:
    """The columns of the rows below it, until the next header."""

    def __init__(self, where: str, cells: Sequence[str], kind: Kind) -> None:
        lacking = ", ".join(kind.missing(cells))
        needed = ", ".join(kind.required)
        require(not lacking, f"{where}: the header lacks {lacking}; the columns that it needs are: {needed}")
        require(len(cells) <= MAX_COLUMNS, f"{where}: more than the limit of {MAX_COLUMNS:,} columns")
        self.where = where
        self.kind = kind
        self.cells = [" ".join(cell.split()) for cell in cells]
        self.titles, self.units = map(list, zip(*map(title_and_unit, self.cells), strict=True))
        self.width = 1 + max(place for place, cell in enumerate(self.cells) if cell)
        self._places: dict[str, int | None] = {}
        self.required_places = [self.place(column) for column in kind.required]

    def find(self, column: str) -> int | None:
        """The place of a column, by its likeliest name that is there."""
        if column not in self._places:
            names = {**self.kind.required, **self.kind.optional}.get(column)
            exact = [] if names else [i for i, cell in enumerate(self.cells) if cell == column]
            places = next(filter(None, [exact, *map(self.places_of, names or [column])]), [])
            require(len(places) < 2, f"{self.where}: the column {column!r} is there twice")
            self._places[column] = places[0] if places else None
        return self._places[column]

    def places_of(self, name: str) -> list[int]:
        """The columns with this name, whether or not a unit follows it."""
        key = Names.key(name)
        return [
            i
            for i, pair in enumerate(zip(self.cells, self.titles, strict=True))
            if key in map(Names.key, pair)
        ]

    def place(self, column: str) -> int:
        place = self.find(column)
        if place is None:
            raise InputError(f"{self.where}: {unknown('column', column, filter(None, self.cells))}")
        return place

    def name_of(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) and self.cells[place] else f"column {place + 1}"

    def unit_places(self) -> dict[int, int]:
        """For a column of numbers, the column that gives its unit row by row.

        That is named after it, as `stress unit`; or is the table's only one; or else stands to its right.
        """
        plain = sorted(
            {i for name in self.kind.optional.get("unit", UNIT_TITLES) for i in self.places_of(name)}
        )
        places = {i + 1 if i - 1 in (-1, *self.required_places[:1]) else i - 1: i for i in plain}
        if self.kind.one_quantity and len(plain) == 1:
            places = dict.fromkeys(range(self.width), plain[0])
        for place, title in enumerate(self.titles):
            for word in UNIT_TITLES if title else ():
                for named in self.places_of(f"{title} {word}"):
                    places[place] = named
        return places

    def is_row_of_units(self, cells: Sequence[str]) -> bool:
        """It has a unit and no number, and nothing in a required column that could be a name."""
        if any(map(is_number, cells)) or not any(
            is_unit(_bare(cell)) for cell in cells if _bare(cell) != "-"
        ):
            return False
        named = self.find("name") if "name" in self.kind.required else None
        own = {place: _bare(cells[place]) for place in self.required_places}
        return all(
            is_blank(cell) or cell.lower() in UNIT_TITLES or (is_unit(cell) and place != named)
            for place, cell in own.items()
        )

    def take_units(self, where: str, cells: Sequence[str]) -> None:
        for place, unit in enumerate(map(_bare, cells[: len(self.units)])):
            if is_blank(unit) or unit.lower() in UNIT_TITLES:
                continue
            stated = self.units[place]
            agree = not is_unit(stated) or same_unit(stated, unit)
            require(agree, f"{where}: {self.titles[place]} has the unit {unit!r} here, but {stated!r} above")
            self.units[place] = unit
