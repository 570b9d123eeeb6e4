"""Tables of capacities, as a pushover program writes them."""

from collections.abc import Mapping

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.table import Row, Table
from jaxrel.files.text import Source, gist
from jaxrel.structures import CapacityTable
from jaxrel.structures.structure import Members
from jaxrel.structures.table import MAX_MEMBERS

MAX_STATES = 2**20
_FLAGS = {"0": False, "1": True, "false": False, "true": True, "intact": False, "lost": True}


def read_capacities(source: Source, members: Members, units: Mapping[str, str]) -> CapacityTable:
    """A table with `capacity` and a column for each member: 1 where it is lost, and 0 where not."""
    names = list(map(str, members))
    require(len(names) <= MAX_MEMBERS, f"a capacity table may have {MAX_MEMBERS} members, not {len(names)}")
    table = Table(source, {"capacity": ()}, MAX_STATES, names)
    for name in names:
        require(table.find(name) is not None, f"{table.where}: the header has no column for member {name!r}")
    places = {name: table.place(name) for name in names}
    require(len(set(places.values())) == len(names), f"{table.where}: two members have the same column")

    def is_lost(row: Row, name: str) -> bool:
        text = row.cells[places[name]]
        flag = _FLAGS.get(text)
        if flag is None and (flag := _FLAGS.get(gist(text))) is None:
            flag = _FLAGS.get(f"{table.number(row, name, name, {}):g}")
        if flag is None:
            raise InputError(f"{row.where}: member {name} must be 1 (lost) or 0, not {text!r}")
        return flag

    seen: dict[tuple[str, ...], str] = {}
    capacities = {}
    for row in table.rows:
        lost = tuple(name for name in names if is_lost(row, name))
        if lost in seen:
            raise InputError(f"{row.where}: this state is also in {seen[lost]}")
        seen[lost], capacities[lost] = row.where, table.number(row, "capacity", "load", units)
        if capacities[lost] < 0:
            raise InputError(f"{row.where}: the capacity must not be negative")
    for place in set(range(len(table.header))) - {*places.values(), table.place("capacity")}:
        flagged = (
            table.header[place] and len(seen) > 2 and {row.cells[place] for row in table.rows} == {"0", "1"}
        )
        require(
            not flagged,
            f"{table.where}: a column marks losses of an {unknown('member', table.header[place], names)}",
        )
    require(() in seen, f"{source.name}: the intact state, with 0 for every member, is missing")
    return CapacityTable(capacities, members=members)
