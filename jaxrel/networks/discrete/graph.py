"""The nodes of a discrete network, and walks over any graph given as the parents of each name."""

import graphlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxrel.core.errors import InputError, is_traced, require, unknown
from jaxrel.networks.discrete.contraction import MAX_ENTRIES

Parents = Mapping[str, Sequence[str]]
ROW_TOLERANCE = 1e-4  # files round their rows
MAX_ENTRIES_OF_FILE = 2**27  # in all tables together: 1 GB
_MOST_AXES = 32  # of a table: NumPy's limit in some of its functions
_LAYOUT_PASSES = 6  # of moving each node towards its neighbours; more change next to nothing


class Node(NamedTuple):
    """A table has an axis for each parent, then one for the node's states.

    A utility has no states. A decision has no table, and its parents are what is known when it is taken.
    """

    name: str
    states: tuple[str, ...]
    parents: tuple[str, ...] = ()
    kind: Literal["chance", "decision", "utility"] = "chance"


def names_of(given: Any, what: str) -> tuple[str, ...]:
    """One name or several, as a tuple of distinct strings."""
    ordered = isinstance(given, Iterable) and not isinstance(given, set | frozenset)
    require(ordered, f"{what} must be a name or a list of names, not {given!r}")
    names = (given,) if isinstance(given, str) else tuple(given)
    for name in names:
        require(isinstance(name, str) and name != "", f"{what}: a name must be a string, not {name!r}")
    for name, count in Counter(names).items():
        require(count == 1, f"{what}: {name!r} is given twice")
    return tuple(map(str, names))


def in_order(parents: Parents) -> list[str]:
    """The names with parents first, and otherwise as given. Refuses a cycle or an unknown parent."""
    for name, above in parents.items():
        for parent in above:
            if parent not in parents:
                raise InputError(f"node {name!r} has an {unknown('parent', parent, parents)}")
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        raise InputError(f"the network has a cycle: {' -> '.join(error.args[1])}") from None
    order: dict[str, None] = {}
    waiting = list(reversed(list(parents)))
    while waiting:
        missing = [parent for parent in parents[waiting[-1]] if parent not in order]
        if missing:
            waiting.extend(reversed(missing))
        else:
            order[waiting.pop()] = None
    return list(order)


def in_order_of_events(nodes: Mapping[str, Node]) -> list[str]:
    """Parents first, and each decision after those given before it, unless its arcs say otherwise."""
    parents = {name: node.parents for name, node in nodes.items()}
    return in_order(
        {name: parents[name] for name, node in nodes.items() if node.kind == "decision"} | parents
    )


def lineage(parents: Parents, names: Iterable[str]) -> list[str]:
    """`names` and all their ancestors, in an order that depends only on the shape of the graph."""
    found = list(dict.fromkeys(names))
    seen = set(found)
    for name in found:
        fresh = [parent for parent in parents[name] if parent not in seen]
        found.extend(fresh)
        seen.update(fresh)
    return found


def layout(parents: Parents) -> dict[str, tuple[float, int]]:
    """A column and a row for each name: below its parents, just above its children, and near both."""
    order = in_order(parents)
    children: dict[str, list[str]] = {name: [] for name in order}
    row: dict[str, int] = {}
    for name in order:
        row[name] = max((row[parent] + 1 for parent in parents[name]), default=0)
        for parent in parents[name]:
            children[parent].append(name)
    rows: dict[int, list[str]] = {}
    for name in reversed(order):
        row[name] = min((row[child] - 1 for child in children[name]), default=row[name])
        rows.setdefault(row[name], []).insert(0, name)
    width = max(map(len, rows.values()))
    column = {name: float(n) for n, name in enumerate(order)}
    for _ in range(_LAYOUT_PASSES):
        for _, names in sorted(rows.items()):
            near = {n: np.mean([column[x] for x in (n, *parents[n], *children[n])]) for n in names}
            names.sort(key=near.__getitem__)
            column.update({name: (n + 0.5) * width / len(names) - 0.5 for n, name in enumerate(names)})
    return {name: (column[name], row[name]) for name in order}


def table_shape(node: Node, nodes: Mapping[str, Node]) -> tuple[int, ...]:
    """The shape that the node's table must have, refused past the limit of size."""
    for parent in node.parents:
        if parent not in nodes:
            raise InputError(f"node {node.name!r} has an {unknown('parent', parent, nodes)}")
        require(
            nodes[parent].kind != "utility", f"the utility {parent!r} cannot be a parent of {node.name!r}"
        )
    own = () if node.kind == "utility" else (len(node.states),)
    shape = (*(len(nodes[parent].states) for parent in node.parents), *own)
    require(
        node.kind == "decision" or (math.prod(shape) <= MAX_ENTRIES and len(shape) <= _MOST_AXES),
        f"the table of {node.name!r} passes the limit of {MAX_ENTRIES:,} entries or {_MOST_AXES - 1} parents",
    )
    return shape


def require_tables_fit(nodes: Mapping[str, Node]) -> None:
    """Refuse a file's nodes before their tables are made: a short text can ask for huge ones."""
    entries = sum(math.prod(table_shape(node, nodes)) for node in nodes.values() if node.kind != "decision")
    limit = MAX_ENTRIES_OF_FILE
    require(entries <= limit, f"the tables hold {entries:,} entries, past the limit of {limit:,}")


def checked_table(node: Node, nodes: Mapping[str, Node], table: Any) -> Any:
    """`table` as floats with rows that sum to one. A traced table cannot be read, and is taken as it is."""
    where = f"the table of {node.name!r}"
    shape = table_shape(node, nodes)
    if not is_traced(table):
        try:
            table = np.array(table, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{where} must be an array of numbers of shape {shape}") from None
    axes = ", ".join([*node.parents, node.name][: len(shape)])
    require(table.shape == shape, f"{where} must have shape {shape} for ({axes}), not {table.shape}")
    if is_traced(table):
        return table
    require(np.isfinite(table), f"{where} holds a value that is not finite")
    if node.kind == "chance":
        require(table >= 0, f"{where} holds a negative probability")
        sums = table.sum(-1, keepdims=True)
        worst = np.unravel_index(np.argmax(np.abs(sums - 1)), sums.shape)
        given = ", ".join(f"{p} = {nodes[p].states[i]}" for p, i in zip(node.parents, worst, strict=False))
        require(
            abs(sums[worst] - 1) <= ROW_TOLERANCE * (1 + 1e-9),
            f"{where} does not sum to one{given and ' for '}{given}: it sums to {sums[worst]:.6g}",
        )
        table /= np.where(np.abs(sums - 1) < 1e-14, 1, sums)  # so that saving and loading changes nothing
    table.flags.writeable = False
    return table
