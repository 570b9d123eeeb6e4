"""The table of components: their names, and the columns that a case refers to."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from jaxrel.core.errors import InputError, require
from jaxrel.files.tables.cells import Names, is_blank, plain_name
from jaxrel.files.tables.header import UNIT_TITLES, Choices, Kind
from jaxrel.files.tables.layout import Row
from jaxrel.files.tables.reading import Reading
from jaxrel.files.tables.records import RECORD
from jaxrel.files.tables.table import Table
from jaxrel.files.tables.text import Source, gist, looks_garbled
from jaxrel.lifetime.model.components import MAX_COMPONENTS

_COMPONENTS = Kind(
    rows="components",
    required={"name": ("name", "component", "id", "hotspot", "element")},
    optional={"unit": UNIT_TITLES},
    most_rows=MAX_COMPONENTS,
)
_SUMMARIES = ("total", "totals", "grand total", "subtotal", "sum", "mean", "average")
_LIKE_A_FOOTNOTE = re.compile(r".*:\s.*|[*\u2020].*|\(?\d\)\s.*|(\S+\s+){4,}\S+", re.DOTALL)
# Marks that tell no two labels apart: those beside a letter, and the zeros that begin a number after one.
_PADDING = re.compile(r"(?<=[^\W\d])[ .]*0*(?=\d)|(?<=\w)[ .]+(?=[^\W\d])")
_LETTER_FOR_ZERO = re.compile(r"(?<=\d)o\b|(?<=\b[^\W\d])o(?=\d)")
_LONG_WORD = re.compile(r"[^\W\d]{4,}")
_ALIKE = 0.8  # difflib's ratio of two words, of which one may be mistyped
_MOST_WORDS = 200  # of labels, that are compared in pairs


class ComponentTable:
    """`words` tell its code page. The `record`'s choices tell the sheets of observations from its own."""

    def __init__(self, source: Source, choices: Choices, words: Iterable[str], record: Choices) -> None:
        self._table = Table(source, _COMPONENTS, choices, words, RECORD.with_own_names(record.columns))
        self.names = self._names(source)
        self._understood: dict[str, list[Any]] = {}
        self._labels: dict[str, list[str | None]] = {}

    def _names(self, source: Source) -> list[str]:
        rows = self._table.rows
        cells = [self._table.text(row, "name") for row in rows]
        names = list(map(plain_name, cells))
        if len(set(names)) < len(names):  # a workbook holds 1.1 and 1.10 as the same number
            names = [plain_name(getattr(cell, "shown", "") or cell) for cell in cells]
        wordy = 2 * sum(bool(_LIKE_A_FOOTNOTE.fullmatch(name)) for name in names) > len(names)
        seen = set()
        for row, name in zip(rows, names, strict=True):
            require(name not in ("", "-", "#N/A"), f"{row.where}: the name is empty")
            require(name not in seen, f"{row.where}: {name!r} is named twice")
            summary = gist(name).rstrip(":") in _SUMMARIES
            require(not summary, f"{row.where}: this looks like a row of totals; remove or rename it")
            if _is_lone(row) and not wordy and _LIKE_A_FOOTNOTE.fullmatch(name):
                raise InputError(
                    f"{row.where}: {name!r} looks like a footnote; remove it, or begin it with '# '"
                )
            garbled = looks_garbled(name) and row.sheet.mark and name.encode() not in source.content
            require(
                not garbled, f"{row.where}: {name!r} seems to be in an unknown code page; save it as UTF-8"
            )
            seen.add(name)
        last_apart = (
            [row.where for row in rows[1:] if row.after_gap] == [row.where for row in rows[2:][-1:]] != []
        )
        if last_apart and _is_lone(rows[-1]) and [name for name in names if " " in name] == names[-1:]:
            raise InputError(
                f"{rows[-1].where}: {names[-1]!r} looks like a footnote; begin it with '# ', or remove the "
                "empty row above it if it is a component"
            )
        return names

    def labels(self, column: str) -> list[str | None]:
        """Each component's, as it is first spelt: letter case, spaces and the form of a number do not count.

        An empty cell, or a placeholder such as `-`, is None.
        """
        if column in self._labels:
            return self._labels[column]
        spellings: dict[str, str] = {}
        cells = (self._table.text(row, column) for row in self._table.rows)
        texts = [plain_name(getattr(cell, "shown", "") or cell) for cell in cells]
        labels = [None if is_blank(text) else spellings.setdefault(Names.key(text), text) for text in texts]
        if not self._table.ignores(column):
            self._look_for_slips(column, labels)
        self._understood[column] = self._labels[column] = labels
        return labels

    def _look_for_slips(self, column: str, labels: list[str | None]) -> None:
        """A mistyped label would make a group of its own, such as a new and redundant member."""
        counts = Counter(filter(None, labels))

        def slip(label: str, meant: str) -> str:
            return (
                f"{self._table.rows[labels.index(label)].where}: {column} {label!r} is likely a slip for "
                f"{meant!r}. Spell them alike, or list {column!r} under ignore in the case if they do differ"
            )

        usual: dict[str, str] = {}
        for label, _ in counts.most_common():
            meant = usual.setdefault(_PADDING.sub("", _LETTER_FOR_ZERO.sub("0", Names.key(label))), label)
            if meant != label:
                raise InputError(slip(label, meant))
        by_key = {Names.key(label): label for label in counts}
        words = Counter(word for label in counts.elements() for word in _LONG_WORD.findall(Names.key(label)))
        common = [word for word, count in words.items() if count > 1][:_MOST_WORDS]
        for word in [word for word, count in words.items() if count == 1][:_MOST_WORDS]:
            for close in get_close_matches(word, common, 1, _ALIKE):
                key = next(key for key in by_key if word in _LONG_WORD.findall(key))
                if (other := by_key.get(key.replace(word, close))) is not None:
                    self._table.doubts[column, word] = slip(by_key[key], other)

    def groups(self, column: str) -> dict[str, list[str]]:
        """The components with each label."""
        groups: dict[str, list[str]] = {}
        for name, label in zip(self.names, self.labels(column), strict=True):
            if label is not None:
                groups.setdefault(label, []).append(name)
        require(len(groups) > 0, f"{self._table.name}: the column {column!r} is empty")
        return groups

    def numbers(
        self, column: str, units: Mapping[str, str], chosen: Sequence[int] | None = None
    ) -> list[float]:
        """Those of the `chosen` components, by default of all. The others' cells may be empty."""
        rows = self._table.rows
        places = range(len(rows)) if chosen is None else chosen
        numbers = {place: self._table.number(rows[place], column, column, units) for place in places}
        before = self._understood.get(column, [None] * len(rows))
        self._understood[column] = [numbers.get(place, old) for place, old in enumerate(before)]
        return list(numbers.values())

    def reading(self) -> Reading:
        places = [row.where for row in self._table.rows]
        rows = list(zip(places, self.names, *self._understood.values(), strict=True))
        return self._table.reading(["place", "name", *self._understood], rows)


def _is_lone(row: Row) -> bool:
    return sum(map(bool, row.cells)) == 1
