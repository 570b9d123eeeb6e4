"""The usual nodes of an infrastructure model. Each function declares them in `model` and returns the name."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require, unknown
from jaxrel.core.special import normal_cdf
from jaxrel.networks.discrete.graph import lineage, names_of
from jaxrel.networks.enhanced.model import SAFE_OR_FAILED, Model
from jaxrel.variables import Marginal
from jaxrel.variables.tabulated import as_marginal

Place = Any  # anything hashable
Edge = tuple[Place, Place, str | Sequence[str] | None]
# The groups of places that are linked so far, of those that still matter; or the verdict.
Links = frozenset[frozenset[Place]] | str
MAX_LINK_STATES = 2000
_MOST_ELEMENTS = 10  # on one edge: its table has a row for each of their states


def _product(first: Array, second: Array) -> Array:
    return first * second


class _Fragility(eqx.Module):
    """The probabilities of safe and failed, given the demand."""

    capacity: Marginal

    def __call__(self, demand: Array) -> Array:
        return normal_cdf(self.capacity.to_normal(demand) * jnp.array([-1, 1]))


def fragility(model: Model, name: str, demand: str, capacity: Marginal) -> str:
    """Declare an element that fails if a capacity, drawn afresh, is below the demand.

    Args:
        model: The model to declare it in.
        name: Of the new node.
        demand: The name of the node that loads it.
        capacity: In the demand's unit. The usual curve is `Lognormal(log_mean=..., log_std=...)`.

    Returns:
        The name.
    """
    capacity = as_marginal(capacity, f"the fragility of {name!r}")
    require(isinstance(capacity, Marginal), f"the fragility of {name!r} needs a distribution as its capacity")
    return model.discrete(name, SAFE_OR_FAILED, _Fragility(capacity), demand)


def site_hazard(model: Model, name: str, regional: str, factor: Marginal, **binning: Any) -> str:
    """Declare a hazard at one site: the regional one, times a factor of the site's own.

    Args:
        model: The model to declare it in.
        name: Of the new node.
        regional: The name of the regional hazard's node.
        factor: The distribution of the site's factor.
        **binning: `observable` and `bins`, as for `Model.continuous`.

    Returns:
        The name.
    """
    return model.continuous(name, _product, [regional, model.continuous(f"{name}_factor", factor)], **binning)


def deterioration(
    model: Model, name: str, previous: str, retained: Marginal | Callable[[Array], Marginal], **binning: Any
) -> str:
    """Declare one step of a Markov chain: a capacity times the share of it that is retained.

    Args:
        model: The model to declare it in.
        name: Of the new capacity, which is observable.
        previous: The name of the capacity before.
        retained: The distribution of the share, drawn afresh; or a function from the previous capacity to
            one.
        **binning: `bins`, as for `Model.continuous`.

    Returns:
        The name.
    """
    share = model.continuous(f"{name}_retained", retained, [previous] if callable(retained) else [])
    return model.continuous(name, _product, [previous, share], observable=True, **binning)


def connectivity(model: Model, name: str, edges: Sequence[Edge], source: Place, target: Place) -> str:
    """Declare a node that is "safe" while two places are linked, and "failed" otherwise.

    A chain of nodes, `name` + "_link1" and so on, takes the edges one at a time, so no table has every
    element as a parent.

    Args:
        model: The model to declare it in.
        name: Of the new node.
        edges: Each is (place, place, elements), and runs both ways. It is cut when any of its elements has
            failed; with None it never is. Elements are declared nodes with a state "failed".
        source: One place.
        target: The other.

    Returns:
        The name.

    Raises:
        InputError: If an edge is wrong, no path links the places, or the mesh is too dense.
    """
    steps = _steps(model, name, edges, source, target)
    remaining = Counter(place for a, b, _ in steps for place in (a, b))
    states: list[Links] = [frozenset(frozenset([end]) for end in (source, target))]
    chain: list[tuple[list[str], list[str], np.ndarray]] = []
    for number, (a, b, elements) in enumerate(steps, 1):
        remaining.subtract([a, b])
        following = [
            [_after(links, (a, b) if up else (), remaining, source, target) for up in (0, 1)]
            for links in states
        ]
        last = number == len(steps)
        states = list(
            SAFE_OR_FAILED if last else dict.fromkeys(links for pair in following for links in pair)
        )
        require(
            len(states) <= MAX_LINK_STATES, f"{name!r}: the network is too densely meshed to follow exactly"
        )
        place = {links: n for n, links in enumerate(states)}
        working = np.ones((), int)
        for element in elements:
            working = np.multiply.outer(
                working, [state != "failed" for state in model._nodes[element].states]
            )
        table = np.eye(len(states))[
            np.array([[place[links] for links in pair] for pair in following])[:, working]
        ]
        names = SAFE_OR_FAILED if last else [f"links{n}" for n in range(len(states))]
        chain.append((list(names), list(elements), table))
    before: list[str] = []
    for number, (own, parents, table) in enumerate(chain, 1):
        node = name if number == len(chain) else f"{name}_link{number}"
        before = [model.discrete(node, own, table if before else table[0], before + parents)]
    return name


def _steps(
    model: Model, name: str, edges: Sequence[Edge], source: Place, target: Place
) -> list[tuple[Place, Place, tuple[str, ...]]]:
    """The checked edges, breadth first from the source, which keeps few places open at a time."""
    steps = []
    for edge in edges:
        require(
            isinstance(edge, tuple | list) and len(edge) == 3,
            f"{name!r}: {edge!r} is not (place, place, elements)",
        )
        elements = () if edge[2] is None else names_of(edge[2], f"{name!r}: the elements of {edge!r}")
        require(
            len(elements) <= _MOST_ELEMENTS,
            f"{name!r}: split the edge {edge[:2]!r}, which has more than {_MOST_ELEMENTS} elements",
        )
        for element in elements:
            require(element in model._nodes, f"{name!r}: {unknown('element', element, model._nodes)}")
            require("failed" in model._nodes[element].states, f"{name!r}: {element!r} has no state 'failed'")
        steps.append((edge[0], edge[1], elements))
    places = dict.fromkeys(place for step in steps for place in step[:2])
    for end in (source, target):
        require(end in places, f"{name!r}: {unknown('place', end, map(str, places))}")
    require(source != target, f"{name!r}: source and target are the same place")
    neighbours = {p: [b if a == p else a for a, b, _ in steps if p in (a, b)] for p in places}
    rank = {place: n for n, place in enumerate(lineage(neighbours, [source]))}
    require(target in rank, f"{name!r}: no path of edges leads from {source!r} to {target!r}")
    reachable = [step for step in steps if step[0] in rank]
    return sorted(reachable, key=lambda step: sorted([rank[step[0]], rank[step[1]]]))


def _after(
    links: Links, joined: tuple[Place, ...], remaining: Counter[Place], source: Place, target: Place
) -> Links:
    """The links after an edge that has `joined` its two places, or none if it is cut.

    `remaining` counts each place's edges that are still to come. A place without any is forgotten.
    """
    if isinstance(links, str):
        return links
    merged = frozenset(joined).union(*(group for group in links if not group.isdisjoint(joined)))
    if source in merged and target in merged:
        return "safe"
    groups = []
    for group in (merged, *(group for group in links if group.isdisjoint(joined))):
        ends = group & {source, target}
        still_open = frozenset(place for place in group if remaining[place] > 0)
        if ends and not still_open:
            return "failed"
        if ends or len(still_open) > 1:
            groups.append(ends | still_open)
    return frozenset(groups)
