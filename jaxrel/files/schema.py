"""What all parts of a case file share: strict keys, and errors that name the key."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.cells import BLANKS, Names, plain_name
from jaxrel.files.table import Table
from jaxrel.files.text import Source, gist

S = TypeVar("S", bound="Section")
# A component or a member may be written as a whole number.
_is_whole = lambda value: type(value) is int or (type(value) is float and value.is_integer())
Name = Annotated[str, BeforeValidator(lambda value: str(int(value)) if _is_whole(value) else value)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


@dataclass
class Context:
    """What a section may refer to: files beside the case, and the components' names and table."""

    open_table: Callable[[str], Source]
    units: dict[str, str]
    words: list[str]  # of the case, which tell a table's code page
    names: list[str] = field(default_factory=list)
    table: Table | None = None
    files: dict[str, Source] = field(default_factory=dict)

    def file(self, name: str) -> Source:
        self.files[name] = self.open_table(name)
        return self.files[name]

    def _table(self, column: str) -> Table:
        if self.table is None:
            raise InputError(f"the column {column!r} needs a table under [components]")
        return self.table

    def labels(self, column: str) -> list[str | None]:
        """Those that differ only in letter case, spaces or the form of a number are the same."""
        table = self._table(column)
        return [Names.key(table.text(row, column)) or None for row in table.rows]

    def groups(self, column: str) -> dict[str, list[str]]:
        """The components with each label, as that is first spelt. An empty cell belongs to none."""
        table = self._table(column)
        spellings: dict[str, str] = {}
        groups: dict[str, list[str]] = {}
        for name, row, label in zip(self.names, table.rows, self.labels(column), strict=True):
            if label is not None and gist(label) not in BLANKS:
                spelling = spellings.setdefault(label, plain_name(table.text(row, column)))
                groups.setdefault(spelling, []).append(name)
        require(len(groups) > 0, f"{table.name}: the column {column!r} is empty")
        return groups

    def numbers(self, column: str) -> list[float]:
        table = self._table(column)
        return [table.number(row, column, column, self.units) for row in table.rows]


class _Located(InputError):
    def __init__(self, keys: tuple[str, ...], cause: str) -> None:
        super().__init__(f"key {'.'.join(keys)}: {cause}" if keys else cause)
        self.keys, self.cause = keys, cause


@contextmanager
def at(*keys: str) -> Iterator[None]:
    """Say under which key an error in the block arose."""
    try:
        yield
    except _Located as error:
        raise _Located((*keys, *error.keys), error.cause) from error
    except InputError as error:
        raise _Located(keys, str(error)) from error


def spelt(kind: str, word: Any, known: Collection[str]) -> str:
    """The one of the `known` words that is meant: letter case, and - or space for _, do not matter."""
    plain = lambda text: re.sub(r"[ _-]", "", gist(text))
    meant = next((name for name in known if isinstance(word, str) and plain(name) == plain(word)), None)
    if meant is None:
        raise InputError(unknown(kind, word, known))
    return meant


def with_keys(table: Any, known: Collection[str]) -> dict[str, Any]:
    require(isinstance(table, dict), f"this must be a table of keys, not {table!r:.60}")
    keyed = {spelt("key", key, known): value for key, value in table.items()}
    require(len(keyed) == len(table), "a key is there twice, in two spellings")
    return keyed


def split_kind(table: Any, key: str, kinds: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The one of the `kinds` that the table's `key` names, and the table's other keys."""
    require(isinstance(table, dict), f"this must be a table of keys, not {table!r:.60}")
    given = next((name for name in table if gist(name) == key), None)
    if given is None:
        near = "".join(f" (is {name!r} misspelt?)" for name in get_close_matches(key, table, 1, 0.7))
        raise InputError(f"the key {key!r} is missing{near}: choose from {', '.join(kinds)}")
    return spelt(key, table[given], kinds), {name: value for name, value in table.items() if name != given}


def parse(section: type[S], table: Any) -> S:
    table = with_keys(table, section.model_fields)
    try:
        return section.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        cause = (
            "it is missing"
            if first["type"] == "missing"
            else f"{first['msg'].lower()}, not {first['input']!r:.60}"
        )
        raise _Located((str(first["loc"][0]),), cause) from error


def parse_kind(kinds: dict[str, type[S]], table: Any, key: str = "type") -> S:
    """The section that the table's `key` names."""
    kind, rest = split_kind(table, key, kinds)
    return parse(kinds[kind], rest)
