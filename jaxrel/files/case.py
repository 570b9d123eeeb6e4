"""A case file: a system, a target and a record, in TOML. Reading one runs no code."""

import tomllib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from jaxrel.core.errors import InputError, require, require_count
from jaxrel.deterioration import Chloride
from jaxrel.files import variables
from jaxrel.files.laws import LAWS
from jaxrel.files.methods import METHODS
from jaxrel.files.schema import Context, Name, Section, at, parse, parse_kind
from jaxrel.files.structures import STRUCTURES
from jaxrel.files.tables import read_observations
from jaxrel.files.text import gist, read_table, read_text
from jaxrel.lifetime import System
from jaxrel.lifetime.components import MAX_COMPONENTS
from jaxrel.lifetime.system import MAX_YEARS
from jaxrel.observations import Observation
from jaxrel.structures import Girder

FORMAT = 1
_SUMMARIES = ("total", "totals", "grand total", "subtotal", "sum", "mean", "average")


@dataclass(frozen=True)
class Case:
    """`target_beta` is the least acceptable reliability index of `annual`. `files` were read for it."""

    name: str
    system: System
    observations: list[Observation]
    target_beta: float | None
    files: tuple[Path, ...]


class _Case(Section):
    format: int
    name: str | None = None
    years: int
    target_beta: float | None = None
    observations: str | None = None
    components: Any
    deterioration: Any
    structure: Any
    load: Any = 0.0
    methods: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)


class _Components(Section):
    count: int | None = None
    names: list[Name] | None = None
    table: str | None = None

    def fill(self, context: Context) -> None:
        require(len(self.model_fields_set) == 1, "give one of count, names and table")
        if self.table is not None:
            header, rows = read_table(context.file(self.table), ["name"], MAX_COMPONENTS)
            seen = set()
            for row in rows:
                require(row.cells["name"] != "", f"{row.where}: the name is empty")
                require(row.cells["name"] not in seen, f"{row.where}: {row.cells['name']!r} is named twice")
                seen.add(row.cells["name"])
                summary = gist(row.cells["name"]).rstrip(":") in _SUMMARIES
                require(not summary, f"{row.where}: this looks like a row of totals; remove or rename it")
            context.names, context.columns = [row.cells["name"] for row in rows], dict.fromkeys(header, rows)
        elif self.names is not None:
            context.names = self.names
        else:
            context.names = [str(i + 1) for i in range(require_count("count", self.count, 1, MAX_COMPONENTS))]
        require_count("the number of components", len(context.names), 1, MAX_COMPONENTS)
        require(len(set(context.names)) == len(context.names), "a component is named twice")


def read_case(path: str | PathLike[str], *, observations: str | PathLike[str] | None = None) -> Case:
    """The case in a TOML file. A table of `observations` replaces the one that it names."""
    path = Path(path)
    text, context = read_text(path), Context(path.parent, files=[path])
    try:
        table = tomllib.loads(text)
        version = table.get("format", FORMAT)
        require(
            version == FORMAT, f"it has format {version!r}, and this version of jaxrel reads format {FORMAT}"
        )
        case = parse(_Case, table)
        system = _system(case, context)
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from error
    if observations is None and case.observations is not None:
        observations = context.file(case.observations)
    rows = [] if observations is None else read_observations(observations)
    return Case(case.name or path.stem, system, rows, case.target_beta, tuple(context.files))


def _system(case: _Case, context: Context) -> System:
    with at("years"):
        require_count("it", case.years, 1, MAX_YEARS)
    with at("components"):
        parse(_Components, case.components).fill(context)
    with at("deterioration"):
        components = parse_kind(LAWS, case.deterioration, "law").build(context)
    with at("load"):
        load = variables.load(case.load)
    methods = {}
    for name, table in case.methods.items():
        with at("methods", name):
            methods[name] = parse_kind(METHODS, table).build()
    with at("structure"):
        structure = parse_kind(STRUCTURES, case.structure).build(context)
        suited = isinstance(components.law, Chloride) or not isinstance(structure, Girder)
        require(suited, "a girder needs the share of steel lost, which only the law 'chloride' gives")
        return System(components, structure, load, years=case.years, methods=methods)
