"""What all parts of a case file share: strict keys, and errors that name the key."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from types import NoneType
from typing import Annotated, Any, ClassVar, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, create_model

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.tables.cells import Names
from jaxrel.files.tables.components import ComponentTable
from jaxrel.files.tables.header import Choices
from jaxrel.files.tables.reading import Reading
from jaxrel.files.tables.text import Source, gist
from jaxrel.fitting import CrackCalibration

S = TypeVar("S", bound="Section")


def _is_whole(value: Any) -> bool:
    # A component or a member may be written as a whole number.
    return type(value) is int or (type(value) is float and value.is_integer())


Name = Annotated[str, BeforeValidator(lambda value: str(int(value)) if _is_whole(value) else value)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class _TableFile(Section):
    file: str
    sheet: Name | None = None
    sheets: list[Name] = []
    columns: dict[str, str] = {}
    results: dict[str, str] = {}
    ignore: list[str] = []


def table_file(value: Any, *, of_results: bool = False) -> tuple[str, Choices]:
    """A table's file and the choices for it, from a file's name or from `{ file = ..., sheet = ... }`."""
    if isinstance(value, str):
        return value, Choices()
    require(
        isinstance(value, dict),
        f"this must be a file's name in quotes, or a table of keys, not {value!r:.60}",
    )
    given = parse(_TableFile, value)
    require(given.sheet is None or not given.sheets, "give sheet or sheets, not both")
    require(of_results or not given.results, "only the observations have results")
    sheets = given.sheets if given.sheet is None else [given.sheet]
    columns = {Names.key(column): name for column, name in given.columns.items()}
    return given.file, Choices(sheets, columns, given.results, given.ignore)


@dataclass
class Context:
    """What a section may refer to: files beside the case, and the components' names and table."""

    open_table: Callable[[str], Source]
    units: dict[str, str]
    words: list[str]  # of the case, which tell a table's code page
    record_choices: Choices
    names: list[str] = field(default_factory=list)
    table: ComponentTable | None = None
    files: dict[str, Source] = field(default_factory=dict)
    readings: list[Reading] = field(default_factory=list)  # of the structure's tables
    years: int = 0  # as the case has them
    until: int = 0  # the last year that is looked at, which may be later
    chosen: list[int] | None = None  # the rows of the table that `names` are, within one of several laws
    calibrations: list[CrackCalibration] = field(default_factory=list)
    unstated: set[str] = field(default_factory=set)  # the hotspots from S-N lives with no stated correlation

    def file(self, name: str) -> Source:
        self.files[name] = self.open_table(name)
        return self.files[name]

    def _table(self, column: str) -> ComponentTable:
        if self.table is None:
            raise InputError(f"the column {column!r} needs a table under [components]")
        return self.table

    def labels(self, column: str) -> list[str | None]:
        labels = self._table(column).labels(column)
        return labels if self.chosen is None else [labels[place] for place in self.chosen]

    def groups(self, column: str) -> dict[str, list[str]]:
        return self._table(column).groups(column)

    def numbers(self, column: str) -> list[float]:
        return self._table(column).numbers(column, self.units, self.chosen)


class Arguments(Section):
    """A table whose keys are the arguments of `make`."""

    make: ClassVar[Callable[..., Any]]

    def build(self, context: Context) -> Any:
        return type(self).make(**self.model_dump(exclude_unset=True))


def arguments_of(
    make: Callable[..., Any], /, *needed: str, base: type[Arguments] = Arguments, **others: Any
) -> type[Arguments]:
    """A section for `make`. The `needed` keys are numbers. Others have a type: `| None` if optional."""
    keys: Any = dict.fromkeys(needed, (float, ...))
    keys |= {key: (kind, None if NoneType in get_args(kind) else ...) for key, kind in others.items()}
    section = create_model(make.__name__, __base__=base, **keys)
    section.make = make
    return section


class _Located(InputError):
    def __init__(self, keys: tuple[str, ...], cause: str) -> None:
        super().__init__(f"key {'.'.join(keys)}: {cause}" if keys else cause)
        self.keys = keys
        self.cause = cause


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

    def plain(text: str) -> str:
        return re.sub(r"[ _-]", "", gist(text))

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
        wrong = f"{first['msg'].lower()}, not {first['input']!r:.60}"
        cause = "it is missing" if first["type"] == "missing" else wrong
        raise _Located((str(first["loc"][0]),), cause) from error


def parse_kind(kinds: dict[str, type[S]], table: Any, key: str = "type") -> S:
    """The section that the table's `key` names."""
    kind, rest = split_kind(table, key, kinds)
    return parse(kinds[kind], rest)
