"""A table with named columns, which keeps account of every cell that is read."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

from jaxrel.core.errors import InputError, first_few, require
from jaxrel.files.tables.cells import (
    Exact,
    Names,
    Unusable,
    converted,
    convertible,
    decimal_mark,
    is_blank,
    is_number,
    is_unit,
    number_and_unit,
    same_unit,
)
from jaxrel.files.tables.header import Choices, Header, Kind, title_and_unit
from jaxrel.files.tables.layout import NOTE, STRUCK, TITLE, Passed, Row, choose_sheets, rows_of
from jaxrel.files.tables.reading import Reading
from jaxrel.files.tables.sheets import too_long
from jaxrel.files.tables.text import Source

Unread = list[tuple[Row, str]]  # the cells of one column
REMARKS = re.compile(r"remark|comment|note")
_UNIT_OF_ALL = re.compile(
    r"\b(?:(?:all\b[\w ]*?|values|dimensions|sizes|readings|measurements)\s+(?:are\s+)?in|units?\b\W*)"
    r"\s*([^\s,;.)]+)",
    re.IGNORECASE,
)
_OF_OTHER_THINGS = re.compile(r"water|elevation|level|coordinate|position|distance|span", re.IGNORECASE)
_THOUSANDTHS = re.compile(r"[+-]?0([.,])\d{3}")
_LEAST_LIKE_A_ROW = 3  # cells
REPEATED = "repeated row"
_WHAT_BECAME = {STRUCK: "struck through, and left out", REPEATED: "there twice, and read once"}


@contextmanager
def within(row: Row, subject: str = "") -> Iterator[None]:
    """Say in which row an error in the block arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{row.where}: {subject + ' ' if subject else ''}{error}") from error


class Table:
    """The rows of a file. `known` names tell its code page, and a `rival` kind's sheets are not its own."""

    def __init__(
        self,
        source: Source,
        kind: Kind,
        choices: Choices,
        known: Iterable[str] = (),
        rival: Kind | None = None,
    ) -> None:
        self.source = source
        self.name = source.name
        self.kind = kind.with_own_names(choices.columns)
        self.headers: list[Header] = []
        self.rows: list[Row] = []
        self.passed: list[Passed] = []
        self.doubts: dict[Any, str] = {}  # one of each kind
        self._ignored = set(map(Names.key, choices.ignore))
        known = [*known, *choices.columns.values(), *choices.results]
        sheets, self._other_sheets = choose_sheets(source, self.kind, choices.sheets, known, rival)
        self._sheets = [sheet.title for sheet in sheets]
        lists: dict[type, list[Any]] = {Header: self.headers, Row: self.rows, Passed: self.passed}
        for sheet in sheets:
            for item in rows_of(sheet, self.kind):
                lists[type(item)].append(item)
            require(len(self.rows) <= kind.most_rows, too_long(source, kind.most_rows))
        # Some programs end every row but the header with a comma.
        self._usual_length = min(len(row.line.cells) for row in self.rows) if len(self.rows) > 1 else 0
        self._marks: dict[str, str | None] = {}
        self._unit_places = {header: header.unit_places() for header in self.headers}
        self._unconverted: dict[str, str] = {}  # the unit of each quantity for which the case names none
        notes = [row for row in self.passed if row.rule in (TITLE, NOTE)]
        self._units_of_all = {
            found[1]: row
            for row in notes
            for found in _UNIT_OF_ALL.finditer(" ".join(row.cells))
            if not _OF_OTHER_THINGS.search(found[0])
        }

    def ignores(self, column: str) -> bool:
        """Whether the case lists this column under `ignore`."""
        return not self._ignored.isdisjoint(map(Names.key, (column, title_and_unit(column)[0])))

    def peek(self, row: Row, column: str) -> str:
        """The cell, without counting it as read; empty if there is no such column."""
        place = row.header.find(column)
        return "" if place is None else row.cells[place]

    def text(self, row: Row, column: str) -> str:
        place = row.header.place(column)
        row.read.add(place)
        if isinstance(text := row.cells[place], Unusable):
            raise InputError(f"{row.where}: {column} holds {text}, which {text.cause}")
        return text

    def number(
        self, row: Row, column: str, quantity: str, units: Mapping[str, str], text: str | None = None
    ) -> float:
        """The cell, or this part of its `text`, in the unit that `units` give its `quantity`."""
        place = row.header.place(column)
        whole = self.text(row, column)
        text = whole if text is None else text
        with within(row, column):
            require(text != "", "is empty")
            require(
                not _is_split(row, place, self._usual_length),
                "is followed by a cell too many; is there a decimal comma?",
            )
            value, own = number_and_unit(text, self._usual_mark(row, column, text))
            wanted = units.get(quantity)
            if isinstance(text, Exact) and own and not is_unit(own):
                own = own if quantity != "year" and is_unit(wanted or "") else ""  # a mere word in its format
            in_header = row.header.units[place]
            of_row = self._unit_of_row(row, place, wanted) if quantity != "year" else ""
            if own and of_row and not same_unit(own, of_row):
                raise InputError(f"is in {own}, but its row says {of_row}")
            if isinstance(text, Exact) and own == "%" and wanted is None:
                return value / 100
            if isinstance(text, Exact) and own and is_unit(in_header) and not same_unit(own, in_header):
                raise InputError(f"is shown in {own}, but its header says {in_header}")
            if wanted is None and (of_row or isinstance(text, Exact)) and (own or of_row) and not in_header:
                self._take_as_it_stands(row, column, quantity, own or of_row)
                return value
            if not (unit := own or of_row or in_header):
                self._refuse_other_unit_of_all(wanted)
            return converted(value, unit, wanted, quantity)

    def _usual_mark(self, row: Row, column: str, text: str) -> str | None:
        if column not in self._marks:
            typed = {cell for each in self.rows if not isinstance(cell := self.peek(each, column), Exact)}
            marks = {decimal_mark(cell.lstrip("<>=\u2264\u2265 ")) for cell in typed} - {None}
            if not marks:
                marks = self._marks_of_three_decimals & set("".join(typed))
            self._marks[column] = marks.pop() if len(marks) == 1 else None
        return self._marks[column] or ("." if row.sheet.mark == "," and "," not in text else None)

    @functools.cached_property
    def _marks_of_three_decimals(self) -> set[str | None]:
        """A cell such as 0,250 is no name, date or list, so it settles the 1,250 of another column."""
        typed = (cell for row in self.rows for cell in row.cells if not isinstance(cell, Exact))
        return {found[1] for cell in typed if (found := _THOUSANDTHS.fullmatch(cell))}

    def _unit_of_row(self, row: Row, place: int, wanted: str | None) -> str:
        """A column called `unit` that holds no unit, where the case names none, is about something else."""
        beside = self._unit_places[row.header].get(place)
        if beside is None and wanted and _is_unit_beside(row, place + 1, wanted):
            beside = None if self.ignores(row.header.name_of(place + 1)) else place + 1
        if beside is None or (unit := row.cells[beside]) == "" or (wanted is None and not is_unit(unit)):
            return ""
        if not self.kind.one_quantity and not is_unit(unit) and not same_unit(unit, wanted or ""):
            return ""
        if isinstance(unit, Unusable):
            raise InputError(f"has the unit {unit}, which {unit.cause}")
        row.read.add(beside)
        return "" if is_blank(unit) else unit

    def _take_as_it_stands(self, row: Row, column: str, quantity: str, unit: str) -> None:
        """The case names no unit. The table's may well be the case's, but two cannot both be."""
        cure = f'the case names no unit for it. Under [units], add {quantity} = "..."'
        first = self._unconverted.setdefault(quantity, unit)
        require(same_unit(first, unit), f"is in {unit} here and in {first} above, and {cure}")
        doubt = f"{row.where}: {column} is in {unit}, and was taken as it stands, since {cure}"
        self.doubts.setdefault((quantity, "unnamed"), doubt)

    def _refuse_other_unit_of_all(self, wanted: str | None) -> None:
        stated = [unit for unit in self._units_of_all if wanted and convertible(unit, wanted)]
        if stated and not any(same_unit(unit, wanted or "") for unit in stated):
            raise InputError(
                f"has no unit, and the case's is {wanted}, but {self._units_of_all[stated[0]].where} speaks "
                f"of {stated[0]}: put the column's unit in its header"
            )

    def pass_over(self, row: Row, rule: str) -> None:
        row.read.update(range(len(row.cells)))
        self.passed.append(Passed(row.where, rule, row.cells))

    def say_passed(self, rule: str, what: str) -> None:
        """Name the rows that a `rule` passed over, if there are any: they are `what`."""
        if places := [row.where for row in self.passed if row.rule == rule]:
            count = "1 row is" if len(places) == 1 else f"{len(places):,} rows are"
            short = [places[0], *(place.removeprefix(f"{self.name}, ") for place in places[1:])]
            self.doubts[rule] = f"{count} {what}: {first_few(short, '; ')}"

    def reading(
        self,
        columns: Sequence[str],
        rows: list[tuple[Any, ...]],
        may_matter: Callable[[str, Unread], str | None] = lambda *_: None,
    ) -> Reading:
        """The account, once all has been read. `may_matter` says why a column that is left out might."""
        unread: dict[str, Unread] = defaultdict(list)
        for row in self.rows:
            for place, cell in enumerate(row.cells):
                if cell and place not in row.read and place not in row.line.merged:
                    unread[row.header.name_of(place)].append((row, cell))
        for rule, what in _WHAT_BECAME.items():
            self.say_passed(rule, what)
        doubts = [*self.doubts.values(), *self._rows_among_titles()]
        for name, cells in unread.items():
            title = Names.key(title_and_unit(name)[0])
            if not self.ignores(name) and (
                reason := self._may_matter(title, cells) or may_matter(title, cells)
            ):
                doubts.append(
                    f"{self.name}: the column {name!r} was left out, though {reason}. If it does not matter, "
                    "list it under ignore in the case"
                )
        return Reading(
            file=PurePath(self.name).name,
            kind=self.kind.rows,
            columns=list(columns),
            rows=rows,
            headers={header.where: header.cells[: header.width] for header in self.headers},
            passed=self.passed,
            left_out={name: [(row.where, cell) for row, cell in cells] for name, cells in unread.items()},
            sheets=self._sheets,
            other_sheets=self._other_sheets,
            doubts=doubts,
            source=self.source,
        )

    def _may_matter(self, title: str, cells: Unread) -> str | None:
        def follows_number(row: Row, cell: str) -> bool:
            before = row.cells.index(cell) - 1
            return before in row.read and is_number(row.cells[before]) and row.header.find("year") != before

        if all(is_unit(cell) and len(cell) > 1 for _, cell in cells):
            stray = (
                row for row, cell in cells if follows_number(row, cell) and not self._unit_places[row.header]
            )
            if (row := next(stray, None)) is not None:
                return f"it gives the unit of the number before it ({row.where})"
        for row, cell in cells if REMARKS.search(title) else ():
            digits = row.sheet.mark == "," and cell.isdigit() and follows_number(row, cell)
            if digits and (whole := row.cells[row.cells.index(cell) - 1]).isdigit():
                raise InputError(
                    f"{row.where}: {whole},{cell} seems to have a decimal comma: write {whole}.{cell}, or "
                    f"list {title!r} under ignore in the case"
                )
        return None

    def _rows_among_titles(self) -> Iterator[str]:
        def pattern(cells: Sequence[str]) -> list[tuple[int, bool]]:
            return [(place, is_number(cell)) for place, cell in enumerate(cells) if cell]

        usual = [pattern(row.cells) for row in self.rows[:20]]
        for row in self.passed:
            own = pattern(row.cells) if row.rule == TITLE else []
            if len(own) >= _LEAST_LIKE_A_ROW and any(number for _, number in own) and own in usual:
                words = {(place, row.cells[place]) for place, number in own if not number}
                require(
                    all(words.isdisjoint(enumerate(other.cells)) for other in self.rows),
                    f"{row.where} is a row of the table above the header: move it below, or remove it",
                )
                yield f"{row.where} looks like a row of the table, but is above the header and was left out"
                return


def _is_unit_beside(row: Row, place: int, wanted: str) -> bool:
    """Whether this cell is a unit for the number before it, whatever its column is called."""
    return place < len(row.cells) and len(row.cells[place]) > 1 and convertible(row.cells[place], wanted)


def _is_split(row: Row, place: int, usual_length: int) -> bool:
    """Whether a decimal comma seems to have cut this number in two, in a row whose last cell is empty."""
    longer = row.sheet.mark == "," and len(row.line.cells) > max(len(row.header.cells), usual_length)
    return longer and row.cells[place].isdigit() and row.cells[place + 1][:1].isdigit()
