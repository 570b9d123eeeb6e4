"""The `[structure]` table of a case file."""

from typing import Any

from jaxrel import structures
from jaxrel.core.errors import require
from jaxrel.files.case.dependence import correlated_variable
from jaxrel.files.case.drawing import Drawing, of_frame, of_girder
from jaxrel.files.case.frames import FrameKeys
from jaxrel.files.case.schema import Context, Name, Section, at, parse, spelt, table_file
from jaxrel.files.case.variables import Column, plain_numbers
from jaxrel.files.tables.capacities import read_capacities
from jaxrel.files.tables.frames import read_stress_factors
from jaxrel.lifetime import System
from jaxrel.structures.structure import with_scatter
from jaxrel.structures.table import RULES
from jaxrel.structures.weakening import unweakened


class _ListedSection(Section):
    members: dict[str, list[Name]]


class _WithMembersSection(Section):
    members: Any = None

    def given_members(self, context: Context) -> dict[Any, Any] | None:
        """As listed, or from a column of the components' table."""
        if self.members is None:
            return None
        if not isinstance(self.members, dict) or not isinstance(self.members.get("column"), str):
            return parse(_ListedSection, {"members": self.members}).members
        with at("members"):
            return context.groups(parse(Column, self.members).column)

    def grouped(self, context: Context) -> dict[Any, Any]:
        given = self.given_members(context)
        return {name: [name] for name in context.names} if given is None else given

    def drawing(self, system: System) -> Drawing | None:
        return None

    def moving_load(self, context: Context) -> Any:
        """The `redistribution` of a `System`."""
        return None


class _MovingSection(_WithMembersSection):
    """Of a structure whose members are lost or not."""

    redistribution: Any = None

    def moving_load(self, context: Context) -> Any:
        if isinstance(self.redistribution, bool | None):
            return self.redistribution
        with at("redistribution"):
            name, choices = table_file(self.redistribution)
            members = list(map(str, self.grouped(context)))
            factors, reading = read_stress_factors(context.file(name), choices, members)
        context.readings.append(reading)
        return factors


class _DanielsSection(_MovingSection):
    strength: Any
    brittle: bool = False

    def build(self, context: Context) -> structures.Structure:
        with at("strength"):
            strength, correlation = correlated_variable(self.strength, context)
        members = self.given_members(context)
        return structures.Daniels(
            len(self.grouped(context)),
            strength=strength,
            correlation=correlation,
            brittle=self.brittle,
            members=members,
        )


class _TableSection(_MovingSection):
    capacities: Any
    unlisted: str = "bound"
    scatter: float = 0.0

    def build(self, context: Context) -> structures.Structure:
        members = self.grouped(context)
        with at("unlisted"):
            rule = spelt("rule", self.unlisted, RULES)
        with at("scatter"):
            with_scatter(self.scatter)
        with at("capacities"):
            name, choices = table_file(self.capacities)
            table, reading = read_capacities(
                context.file(name), choices, members, context.units, rule, self.scatter
            )
        context.readings.append(reading)
        return table


class _LogicSection(_MovingSection):
    capacity: float = 1.0

    def options(self, context: Context) -> dict[str, Any]:
        return {"capacity": self.capacity, "members": self.given_members(context)}


class _SeriesSection(_LogicSection):
    def build(self, context: Context) -> structures.Structure:
        return structures.Series(len(self.grouped(context)), **self.options(context))


class _FleetSection(_WithMembersSection):
    def build(self, context: Context) -> structures.Structure:
        return structures.Fleet(len(self.grouped(context)), members=self.given_members(context))


class _ParallelSection(_LogicSection):
    def build(self, context: Context) -> structures.Structure:
        return structures.Parallel(len(self.grouped(context)), **self.options(context))


class _KOutOfNSection(_LogicSection):
    needed: int

    def build(self, context: Context) -> structures.Structure:
        return structures.KOutOfN(self.needed, len(self.grouped(context)), **self.options(context))


class _CutSetsSection(_LogicSection):
    cuts: list[list[Name]]

    def build(self, context: Context) -> structures.Structure:
        return structures.CutSets(self.cuts, **self.options(context))


class _PartSection(Section):
    sagging: float = 0.0
    hogging: float = 0.0


class _GirderSection(_WithMembersSection):
    spans: list[float]
    section_length: float
    sagging: Any
    hogging: Any
    dead_load: float = 0.0
    parts: dict[str, Any]

    def build(self, context: Context) -> structures.Structure:
        given: dict[str, Any] = dict(self) | {"parts": {}, "members": self.given_members(context)}
        for key in ("sagging", "hogging"):
            with at(key):
                given[key] = plain_numbers(given[key])
        for name, table in self.parts.items():
            with at("parts", name):
                part = parse(_PartSection, table)
            given["parts"][name] = part.sagging, part.hogging
        girder = structures.Girder(**given)
        _require_all_used(girder, context)
        return girder

    def drawing(self, system: System) -> Drawing:
        return of_girder(system, self.spans, self.section_length, list(self.parts))


class _FrameSection(_MovingSection, FrameKeys):
    def build(self, context: Context) -> structures.Structure:
        frame = self.frame(context, self.grouped(context))
        _require_all_used(frame, context)
        return frame

    def drawing(self, system: System) -> Drawing:
        frame = unweakened(system.structure)
        assert isinstance(frame, structures.Frame)
        return of_frame(system, frame.model.layout)


def _require_all_used(structure: structures.Structure, context: Context) -> None:
    used = {part for _, parts in structure.members or () for part in parts}
    for name in context.names if used <= set(context.names) else ():
        require(name in used, f"component {name!r} is in no member, so its damage would not count")


STRUCTURES: dict[str, Any] = {
    "series": _SeriesSection,
    "fleet": _FleetSection,
    "parallel": _ParallelSection,
    "k-out-of-n": _KOutOfNSection,
    "cut-sets": _CutSetsSection,
    "daniels": _DanielsSection,
    "table": _TableSection,
    "frame": _FrameSection,
    "girder": _GirderSection,
}
