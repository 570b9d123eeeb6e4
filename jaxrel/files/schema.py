"""What all parts of a case file share: strict keys, and errors that name the key."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.text import gist

S = TypeVar("S", bound="Section")
# A component or a member may be written as a whole number.
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


@dataclass
class Context:
    """What a section may refer to: files beside the case, and the components' names and table."""

    folder: Path
    names: list[str] = field(default_factory=list)
    columns: dict[str, list[Any]] = field(default_factory=dict)  # of the component table, as its rows
    files: list[Path] = field(default_factory=list)

    def file(self, name: str) -> Path:
        self.files.append(self.folder / name)
        return self.folder / name

    def _rows(self, column: str) -> list[Any]:
        require(column in self.columns, f"{unknown('column', column, self.columns)} in the component table")
        return self.columns[column]

    def labels(self, column: str) -> list[str | None]:
        spellings: dict[str, str] = {}
        for row in self._rows(column):
            label = row.cells[column]
            first = spellings.setdefault(gist(label), label)
            require(label == first, f"{row.where}: {column} {label!r} is nearly {first!r}; spell them alike")
        return [row.cells[column] or None for row in self._rows(column)]

    def numbers(self, column: str) -> list[float]:
        return [row.number(column) for row in self._rows(column)]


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


def parse(section: type[S], table: Any) -> S:
    require(isinstance(table, dict), f"this must be a table of keys, not {table!r}")
    for key in table:
        require(key in section.model_fields, unknown("key", key, section.model_fields))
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
    require(isinstance(table, dict), f"this must be a table of keys, not {table!r}")
    require(key in table, f"the key {key!r} is missing: choose from {', '.join(kinds)}")
    require(isinstance(table[key], str) and table[key] in kinds, unknown(key, table[key], kinds))
    return parse(kinds[table[key]], {name: value for name, value in table.items() if name != key})
