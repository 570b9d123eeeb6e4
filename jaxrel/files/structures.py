"""The `[structure]` table of a case file."""

from typing import Any

from jaxrel import structures
from jaxrel.files.schema import Context, Name, Section, at
from jaxrel.files.tables import read_capacities
from jaxrel.files.variables import correlated_variable


class _WithMembers(Section):
    members: dict[str, list[Name]] | None = None

    def grouped(self, context: Context) -> dict[Any, Any]:
        return {name: [name] for name in context.names} if self.members is None else self.members


class _Daniels(_WithMembers):
    strength: Any

    def build(self, context: Context) -> structures.Structure:
        with at("strength"):
            strength, correlation = correlated_variable(self.strength, context)
        members: Any = self.members
        return structures.Daniels(
            len(self.grouped(context)), strength=strength, correlation=correlation, members=members
        )


class _Table(_WithMembers):
    capacities: str

    def build(self, context: Context) -> structures.Structure:
        with at("capacities"):
            return read_capacities(context.file(self.capacities), self.grouped(context))


STRUCTURES: dict[str, Any] = {"daniels": _Daniels, "table": _Table}
