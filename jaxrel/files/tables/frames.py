"""Tables of a frame's nodes, bars and loads, and of the stress that moves when a member is lost."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxrel.core.errors import require
from jaxrel.files.tables.cells import Names, is_blank, plain_name
from jaxrel.files.tables.header import Choices, Kind
from jaxrel.files.tables.layout import Row
from jaxrel.files.tables.reading import Reading
from jaxrel.files.tables.table import Table, within
from jaxrel.files.tables.text import Source, gist
from jaxrel.structures.layout import DIRECTIONS, MAX_BARS

# The quantity of each number of a bar, as `[units]` names it.
BAR_NUMBERS = {
    **{name: name for name in ("diameter", "thickness", "yield_strength", "modulus", "density")},
    **{name: name for name in ("length_factor", "residual")},
    **dict.fromkeys(("tension", "compression"), "load"),
    **dict.fromkeys(("moment", "hogging", "torsion"), "moment"),
}
_NODES = Kind(
    rows="nodes",
    required={"name": ("name", "node", "joint", "id"), "x": ("x",), "y": ("y",)},
    optional={"z": ("z",), "support": ("support", "supports", "fixity", "restraint")},
    most_rows=MAX_BARS,
)
_BARS = Kind(
    rows="bars",
    required={
        "name": ("name", "bar", "member", "element", "id"),
        "start": ("start", "from", "node 1", "node1", "joint 1"),
        "end": ("end", "to", "node 2", "node2", "joint 2"),
    },
    optional={name: (name,) for name in BAR_NUMBERS}
    | {
        "diameter": ("diameter", "outer diameter", "od", "d"),
        "thickness": ("thickness", "wall thickness", "wall", "wt", "t"),
        "yield_strength": ("yield_strength", "yield stress", "yield", "fy"),
        "modulus": ("modulus", "young's modulus", "e"),
        "length_factor": ("length_factor", "k"),
    },
    most_rows=MAX_BARS,
)
_FORCES = "fx", "fy", "fz", "mx", "my", "mz"
_LOADS = Kind(
    rows="loads",
    required={"node": ("node", "joint", "name")},
    optional={name: (name, direction) for name, direction in zip(_FORCES, DIRECTIONS, strict=True)}
    | {"case": ("case", "load case")},
    most_rows=100 * MAX_BARS,
)
_FACTORS = Kind(
    rows="stress factors",
    required={"lost": ("lost",), "member": ("member",), "factor": ("factor", "stress factor")},
    optional={},
    most_rows=2**20,
)


class Placed(NamedTuple):
    """Nodes or bars by name, and the place of each in its file."""

    given: dict[str, Any]
    places: dict[str, str]


def _named(table: Table, kind: str) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for row in table.rows:
        name = plain_name(table.text(row, "name"))
        require(name not in ("", "-", "#N/A"), f"{row.where}: the name is empty")
        require(name not in rows, f"{row.where}: {kind} {name!r} is named twice")
        rows[name] = row
    return rows


def _has(table: Table, row: Row, column: str) -> bool:
    """Whether the cell holds something. A placeholder such as `-` counts as read."""
    return row.header.find(column) is not None and not is_blank(table.text(row, column))


def _known(table: Table, row: Row, column: str, names: Names) -> str:
    text = table.text(row, column)
    with within(row, f"{column}:"):
        return names(text)


def _may_matter(title: str, cells: Any) -> str:
    return "it may change the frame"


def read_nodes(
    source: Source, choices: Choices, units: Mapping[str, str], words: Sequence[str]
) -> tuple[Placed, dict[str, str], Reading]:
    """The coordinates, and the supports."""
    table = Table(source, _NODES, choices, words)
    rows = _named(table, "node")
    axes = ["x", "y", "z"] if any(header.find("z") is not None for header in table.headers) else ["x", "y"]
    nodes = {name: [table.number(row, axis, "length", units) for axis in axes] for name, row in rows.items()}
    supports = {
        name: gist(table.text(row, "support")) for name, row in rows.items() if _has(table, row, "support")
    }
    supports = {name: kind for name, kind in supports.items() if kind != "free"}
    understood = [(row.where, name, *nodes[name], supports.get(name)) for name, row in rows.items()]
    reading = table.reading(["place", "name", *axes, "support"], understood, _may_matter)
    return Placed(nodes, {name: row.where for name, row in rows.items()}), supports, reading


def read_bars(
    source: Source, choices: Choices, units: Mapping[str, str], nodes: Sequence[str]
) -> tuple[Placed, Reading]:
    """Each bar's ends, and the numbers that its row has."""
    table = Table(source, _BARS, choices, nodes)
    rows = _named(table, "bar")
    known = Names("node", nodes)
    bars = {
        name: {end: _known(table, row, end, known) for end in ("start", "end")}
        | {key: table.number(row, key, of, units) for key, of in BAR_NUMBERS.items() if _has(table, row, key)}
        for name, row in rows.items()
    }
    columns = [key for key in ("start", "end", *BAR_NUMBERS) if any(key in bar for bar in bars.values())]
    understood = [(row.where, name, *map(bars[name].get, columns)) for name, row in rows.items()]
    reading = table.reading(["place", "name", *columns], understood, _may_matter)
    return Placed(bars, {name: row.where for name, row in rows.items()}), reading


def read_loads(
    source: Source, choices: Choices, units: Mapping[str, str], nodes: Sequence[str], *, plane: bool
) -> tuple[list[dict[str, list[float]]], Reading]:
    """The forces on the nodes, for each `case`. Those of several rows add up, and an empty cell is 0."""
    table = Table(source, _LOADS, choices, nodes)
    known = Names("node", nodes)
    cases: dict[str, dict[str, list[float]]] = {}
    columns = ("fx", "fy", "mz") if plane else _FORCES
    named = any(_has(table, row, "case") for row in table.rows)
    understood = []
    for row in table.rows:
        node = _known(table, row, "node", known)
        forces = {
            key: table.number(row, key, "load" if key[0] == "f" else "moment", units)
            if _has(table, row, key)
            else 0
            for key in _FORCES
        }
        for key in set(_FORCES) - set(columns):
            require(forces[key] == 0, f"{row.where}: a plane frame has only fx, fy and mz, and no {key}")
        require(not named or _has(table, row, "case"), f"{row.where}: case is empty")
        case = table.text(row, "case") if named else ""
        total = cases.setdefault(Names.key(case), {}).setdefault(node, [0.0] * len(columns))
        total[:] = [before + forces[key] for before, key in zip(total, columns, strict=True)]
        understood.append((row.where, case or None, node, *map(forces.get, columns)))
    return list(cases.values()), table.reading(["place", "case", "node", *columns], understood, _may_matter)


def read_stress_factors(
    source: Source, choices: Choices, members: Sequence[str]
) -> tuple[dict[str, dict[str, float]], Reading]:
    """By lost member, the factor on the stress of each other."""
    table = Table(source, _FACTORS, choices, members)
    known = Names("member", members)
    factors: dict[str, dict[str, float]] = {}
    understood = []
    for row in table.rows:
        lost, member = (_known(table, row, column, known) for column in ("lost", "member"))
        factor = table.number(row, "factor", "factor", {})
        require(factor > 0, f"{row.where}: the factor must be above zero")
        require(lost != member, f"{row.where}: a member that is lost has no stress")
        before = factors.setdefault(lost, {}).setdefault(member, factor)
        require(before == factor, f"{row.where}: this pair has another factor in an earlier row")
        understood.append((row.where, lost, member, factor))
    return factors, table.reading(["place", "lost", "member", "factor"], understood)
