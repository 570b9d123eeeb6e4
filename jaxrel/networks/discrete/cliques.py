"""The cliques of a junction tree, from a greedy order of elimination (Kjærulff 1990)."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

Neighbours = dict[int, set[int]]
# With more neighbours, a variable would make a clique past any limit of size, and its fill is not counted.
_MOST_NEIGHBOURS = 40


class Clique(NamedTuple):
    """Some variables, by number. Those that it has in common with any earlier clique are all in `parent`."""

    variables: tuple[int, ...]
    parent: int  # -1 for the first clique of a connected part
    separator: tuple[int, ...]


def entries(sizes: Sequence[int], variables: Iterable[int]) -> int:
    """Those of a table over the `variables`."""
    return math.prod(sizes[variable] for variable in variables)


def cliques_of(scopes: Sequence[Sequence[int]], sizes: Sequence[int], most: int) -> list[Clique] | None:
    """Cliques, parents first, of which one holds each of the `scopes`; None if one would pass `most` entries.

    Neither rule of elimination wins on every network, so both are tried.
    """
    orders = (_eliminated(scopes, sizes, partial(rule, sizes), most) for rule in (_least_fill, _least_size))
    trees = [_joined(order, sizes) for order in orders if order is not None]
    return min(trees, key=lambda tree: sum(entries(sizes, one.variables) for one in tree), default=None)


def _least_fill(sizes: Sequence[int], near: Neighbours, variable: int) -> tuple[float, int]:
    """The edges that its elimination adds, each weighted by its entries; and then its clique's size."""
    if len(near[variable]) > _MOST_NEIGHBOURS:
        return math.inf, 0
    fill = sum(sizes[a] * sizes[b] for a, b in combinations(near[variable], 2) if b not in near[a])
    return fill, entries(sizes, near[variable])


def _least_size(sizes: Sequence[int], near: Neighbours, variable: int) -> tuple[float, int]:
    return entries(sizes, near[variable]) * sizes[variable], 0


def _eliminated(
    scopes: Sequence[Sequence[int]],
    sizes: Sequence[int],
    cost: Callable[[Neighbours, int], tuple[float, int]],
    most: int,
) -> list[tuple[int, set[int]]] | None:
    """Each variable with its neighbours when it is eliminated, always taking that of the least `cost`."""
    near: Neighbours = {variable: set() for variable in range(len(sizes))}
    for scope in scopes:
        for variable in scope:
            near[variable] |= set(scope) - {variable}
    costs = {variable: cost(near, variable) for variable in near}
    queue = sorted((value, variable) for variable, value in costs.items())
    order = []
    while queue:
        value, variable = heapq.heappop(queue)
        if variable not in near or value != costs[variable]:  # an entry from before its cost changed
            continue
        others = near.pop(variable)
        if entries(sizes, others) * sizes[variable] > most:
            return None
        order.append((variable, others))
        changed = set(others)
        for other in others:
            added = others - near[other] - {other}
            changed.update(*(near[other] & near[new] for new in added))
            near[other] = (near[other] | added) - {variable}
        for other in changed - {variable}:
            costs[other] = cost(near, other)
            heapq.heappush(queue, (costs[other], other))
    return order


def _joined(order: Sequence[tuple[int, set[int]]], sizes: Sequence[int]) -> list[Clique]:
    """Put the variables back, last first. Each enlarges the clique of its neighbours, or begins a new one."""
    cliques: list[Clique] = []
    holding: dict[int, set[int]] = {}  # the cliques in which each variable is
    for variable, others in reversed(order):
        candidates = set.intersection(*(holding[other] for other in others)) if others else set()
        # The smallest, because a message costs as much as the cliques at both its ends.
        parent = min(sorted(candidates), key=lambda n: entries(sizes, cliques[n].variables), default=-1)
        if parent >= 0 and len(cliques[parent].variables) == len(others):
            cliques[parent] = cliques[parent]._replace(variables=(*cliques[parent].variables, variable))
            holding[variable] = {parent}
            continue
        separator = tuple(sorted(others))
        for member in (*separator, variable):
            holding.setdefault(member, set()).add(len(cliques))
        cliques.append(Clique((*separator, variable), parent, separator))
    return cliques
