"""The tables that go with a case: observations and capacities."""

from os import PathLike
from pathlib import Path

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.text import read_table
from jaxrel.lifetime.record import MAX_OBSERVATIONS
from jaxrel.observations import Observation
from jaxrel.structures import CapacityTable
from jaxrel.structures.structure import Members

MAX_STATES = 2**20


def read_observations(path: str | PathLike[str]) -> list[Observation]:
    """A table with the columns year, component, method, result and value. Others are passed over."""
    _, rows = read_table(Path(path), ["year", "component", "method", "result", "value"], MAX_OBSERVATIONS)
    observations = []
    for row in rows:
        year, cells = row.number("year"), row.cells
        require(year.is_integer(), f"{row.where}: the year must be a whole number, not {cells['year']}")
        value = row.number("value") if cells["value"] else None
        fields = cells["component"] or None, cells["method"] or None, cells["result"].lower()
        observations.append(Observation(int(year), *fields, value, source=row.where))
    return observations


def read_capacities(path: Path, members: Members) -> CapacityTable:
    """A table with `capacity` and a column for each member: 1 where it is lost, and 0 where not."""
    header, rows = read_table(path, ["capacity"], MAX_STATES)
    names = list(map(str, members))
    for name in names:
        require(name in header, f"{path}: the header has no column for member {name!r}")
    seen: dict[tuple[str, ...], str] = {}
    capacities = {}
    for row in rows:
        flags = [
            row.cells[name] if row.cells[name] in ("0", "1") else f"{row.number(name):g}" for name in names
        ]
        if not set(flags) <= {"0", "1"}:
            name = next(name for name, flag in zip(names, flags, strict=True) if flag not in ("0", "1"))
            raise InputError(f"{row.where}: member {name} must be 1 (lost) or 0, not {row.cells[name]!r}")
        lost = tuple(name for name, flag in zip(names, flags, strict=True) if flag == "1")
        require(lost not in seen, f"{row.where}: this state is also in {seen.get(lost)}")
        seen[lost], capacities[lost] = row.where, row.number("capacity")
        require(capacities[lost] >= 0, f"{row.where}: the capacity must not be negative")
    for extra in (name for name in header if name not in (*names, "capacity")):
        flagged = {row.cells[extra] for row in rows} == {"0", "1"}
        require(not flagged, f"{path}: a column marks losses of an {unknown('member', extra, names)}")
    require(() in seen, f"{path}: the intact state, with 0 for every member, is missing")
    return CapacityTable(capacities, members=members)
