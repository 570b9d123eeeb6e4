"""Tables of capacities, as a pushover program writes them."""

import re
from collections.abc import Callable, Mapping
from functools import partial

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.tables.cells import Names, is_number, number_and_unit
from jaxrel.files.tables.header import UNIT_TITLES, Choices, Kind
from jaxrel.files.tables.layout import Row
from jaxrel.files.tables.reading import Reading
from jaxrel.files.tables.table import REPEATED, Table, Unread, within
from jaxrel.files.tables.text import Source, gist
from jaxrel.structures import CapacityTable
from jaxrel.structures.structure import Members
from jaxrel.structures.table import MAX_MEMBERS, RisingCapacity

MAX_STATES = 2**20
_CAPACITIES = Kind(
    rows="capacities",
    required={"capacity": ("capacity",)},
    optional={"lost": ("lost",), "unit": UNIT_TITLES},
    most_rows=MAX_STATES,
    one_quantity=True,
    list_column="lost",
)
_INTACT = "", "-", "intact", "none"
# Between the members of a state. Names may hold some of these, so the plainest are tried first.
_JOINTS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (r"\s+\+\s+", r"\+", r",?\s+and\s+|[+,;&\n]", r",?\s+and\s+|[+,;&\n/|]", r"\s+")
]
_MORE_LOSSES = re.compile(r"\b(lost|removed|failed)\b")
_FLAGS = {"0": False, "1": True, "false": False, "true": True, "intact": False, "lost": True}


def read_capacities(
    source: Source,
    choices: Choices,
    members: Members,
    units: Mapping[str, str],
    unlisted: str,
    scatter: float = 0.0,
) -> tuple[CapacityTable, Reading]:
    """A table with `capacity`, and either a column `lost` such as `M01 + M02` or a column for each member."""
    names = list(map(str, members))
    require(
        len(names) <= MAX_MEMBERS, f"a capacity table may have {MAX_MEMBERS:,} members, not {len(names):,}"
    )
    table = Table(source, _CAPACITIES, choices, names)
    narrow = table.headers[0].find("lost") is not None and Names("member", names).find("lost") is None
    lost_in = _narrow_reader(table, names) if narrow else _wide_reader(table, names)
    seen: dict[frozenset[str], str] = {}
    capacities: dict[frozenset[str], float] = {}
    understood = []
    for row in table.rows:
        lost = lost_in(row)
        state = frozenset(lost)
        capacity = table.number(row, "capacity", "load", units)
        if capacity < 0:
            raise InputError(f"{row.where}: the capacity must not be negative")
        if state not in seen:
            seen[state] = row.where
            capacities[state] = capacity
            understood.append((row.where, " + ".join(lost) or "intact", capacity))
        elif capacity == capacities[state]:
            table.pass_over(row, REPEATED)
        else:
            raise InputError(f"{row.where}: this state is also in {seen[state]}, with another capacity")
    intact = "with 'intact' under lost" if narrow else "with 0 for every member"
    require(frozenset() in capacities, f"{source.name}: the intact state, {intact}, is missing")
    reading = table.reading(
        ("place", "lost", "capacity"), understood, partial(_may_matter, Names("member", names))
    )
    try:
        return CapacityTable(capacities, members=members, unlisted=unlisted, scatter=scatter), reading
    except RisingCapacity as error:
        raise InputError(f"{seen[error.lost]}: {error} (see also {seen[error.fewer]})") from error
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from error


def _narrow_reader(table: Table, names: list[str]) -> Callable[[Row], tuple[str, ...]]:
    """From a row to its lost members, which its cell `lost` joins by +, a comma, & or the like."""
    known = Names("member", names)

    def lost_in(row: Row) -> tuple[str, ...]:
        text = table.text(row, "lost")
        if (whole := known.find(text)) is not None:
            return (whole,)
        if gist(text) in _INTACT:
            return ()
        splits = ([part.strip() for part in joint.split(text)] for joint in _JOINTS)
        sound = (parts for parts in splits if all(known.find(part) is not None for part in parts))
        parts = next(sound, None) or _JOINTS[2].split(text)
        with within(row):
            require(all(part.strip() for part in parts), f"a member is missing in the list {text!r}")
            lost = tuple(known(part.strip()) for part in parts)
            require(len(set(lost)) == len(lost), f"{text!r} names a member twice")
        return lost

    return lost_in


def _wide_reader(table: Table, names: list[str]) -> Callable[[Row], tuple[str, ...]]:
    """From a row to its lost members, each of which has 1 in its own column."""
    for header in table.headers:
        for name in names:
            there = header.find(name) is not None
            require(
                there, f"{header.where}: the header has no column for member {name!r}, and none called lost"
            )
        places = set(map(header.place, names))
        require(len(places) == len(names), f"{header.where}: two members have the same column")
        rows = [row for row in table.rows if row.header is header]
        for place in set(range(header.width)) - places - {header.place("capacity")}:
            if header.cells[place] and len(rows) > 2 and {row.cells[place] for row in rows} == {"0", "1"}:
                stranger = unknown("member", header.cells[place], names)
                raise InputError(f"{header.where}: a column marks losses of an {stranger}")

    def is_lost(row: Row, name: str) -> bool:
        text = table.text(row, name)
        flag = _FLAGS.get(gist(text))
        if flag is None and is_number(text):
            flag = _FLAGS.get(f"{number_and_unit(text, '.')[0]:g}")
        if flag is None:
            raise InputError(f"{row.where}: member {name} must be 1 (lost) or 0, not {text!r}")
        return flag

    def lost_in(row: Row) -> tuple[str, ...]:
        return tuple(name for name in names if is_lost(row, name))

    return lost_in


def _may_matter(members: Names, title: str, cells: Unread) -> str | None:
    if not _MORE_LOSSES.search(title):
        return None
    for row, cell in cells:
        if not is_number(cell) and members.find(cell) is not None:
            raise InputError(
                f"{row.where}: the column {title!r} names the member {cell!r}. Put all lost members under "
                f"lost, or list {title!r} under ignore in the case"
            )
    return "it may name more lost members"
