"""Markov envelopes (Straub and Der Kiureghian 2010): the groups of nodes whose tables are filled together."""

import math
from collections.abc import Mapping, Set
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import InputError
from jaxrel.networks.discrete.contraction import log_sum
from jaxrel.networks.discrete.graph import lineage
from jaxrel.networks.enhanced.declarations import Declaration, NodeRule

MAX_CELLS = 2**19  # integrals in one envelope
MAX_JOINT = 2**24  # entries of its joint table
MAX_LIMIT_STATES = 8
MAX_NORMALS = 1000
_COMFORTABLE = 2**14  # cells, past which a shared parent is discretised if that helps
_ENTRIES_PER_CELL = 256  # of a joint table, that cost about as much as one integral
_CHEAP_SQUARES = 8  # an envelope of up to so many times bins^2 entries is cheap
_OUTPUTS_NAMED = 6


class Envelope(NamedTuple):
    """`members` are hidden nodes and their children, parents first. Those that remain are `outputs`."""

    inputs: tuple[str, ...]
    members: tuple[str, ...]
    outputs: tuple[str, ...]


def is_computed(rule: NodeRule) -> bool:
    """Whether the node is a function of its parents, so that its states are counted, not enumerated."""
    return rule.form in ("formula", "limit state")


def find_envelopes(
    nodes: Mapping[str, Declaration], rules: Mapping[str, NodeRule], kept: Set[str]
) -> list[Envelope]:
    """An envelope for each group of kept nodes that hidden ones link, and for each other kept function."""
    needed = set(lineage({name: node.parents for name, node in nodes.items()}, kept))
    place = {name: n for n, name in enumerate(nodes)}
    # Parents come first. Each node joins the groups of those of its parents that are integrated out.
    groups: dict[str, frozenset[str]] = {}
    for name, node in nodes.items():
        if name in needed and name in rules and node.kind != "utility":
            group = frozenset([name]).union(
                *(groups[parent] for parent in node.parents if parent not in kept)
            )
            groups.update(dict.fromkeys(group, group))
    envelopes = []
    for group in dict.fromkeys(groups.values()):
        members = tuple(sorted(group, key=place.__getitem__))
        inputs = dict.fromkeys(p for name in members for p in nodes[name].parents if p not in group)
        envelopes.append(Envelope(tuple(inputs), members, tuple(name for name in members if name in kept)))
    return envelopes


def _sizes(
    envelope: Envelope, rules: Mapping[str, NodeRule], counts: Mapping[str, int]
) -> tuple[int, int, int]:
    """Its cells, the entries of its joint table, and its limit states."""
    computed = [name for name in envelope.outputs if is_computed(rules[name])]
    entries = math.prod(counts[name] for name in (*envelope.inputs, *envelope.outputs))
    limit_states = sum(rules[name].form == "limit state" for name in computed)
    return entries // math.prod(counts[name] for name in computed), entries, limit_states


def nodes_to_keep(
    nodes: Mapping[str, Declaration], rules: Mapping[str, NodeRule], counts: Mapping[str, int]
) -> set[str]:
    """Those that must remain, and any hidden node whose discretisation splits a large envelope."""
    kept = {name for name, node in nodes.items() if node.kind != "continuous" or node.observable}
    for name, node in nodes.items():
        for parent in node.parents if node.kind in ("decision", "utility") else ():
            if parent not in kept and not _is_number(nodes[parent], rules[parent]):
                raise InputError(f"{parent!r} must be one number to be a parent of the {node.kind} {name!r}")
            kept.add(parent)

    def burden(envelope: Envelope) -> int:
        cells, entries, limit_states = _sizes(envelope, rules, counts)
        return max(cells, entries // _ENTRIES_PER_CELL) + (
            MAX_CELLS if limit_states > MAX_LIMIT_STATES else 0
        )

    def total(kept: set[str]) -> int:
        return sum(map(burden, find_envelopes(nodes, rules, kept)))

    while True:
        large = [e for e in find_envelopes(nodes, rules, kept) if burden(e) > _COMFORTABLE]
        hidden = [name for envelope in large for name in envelope.members if name not in kept]
        gains = {name: total(kept | {name}) for name in hidden if _is_number(nodes[name], rules[name])}
        best = min(gains, key=gains.__getitem__, default=None)
        if best is None or 2 * gains[best] > 2 * total(kept) - min(map(burden, large)):
            return kept
        kept.add(best)


def _is_number(node: Declaration, rule: NodeRule) -> bool:
    """Whether the node is one continuous number, and so can be given bins."""
    return node.kind == "continuous" and rule.shape == ()


def refined(
    envelopes: list[Envelope],
    rules: Mapping[str, NodeRule],
    counts: Mapping[str, int],
    most: Mapping[str, int],
    bins: int,
) -> dict[str, int]:
    """`counts`, with those in `most` doubled towards it while all their envelopes stay cheap."""
    counts = dict(counts)

    def is_cheap(envelope: Envelope, counts: Mapping[str, int]) -> bool:
        cells, entries, _ = _sizes(envelope, rules, counts)
        smooth = len(envelope.members) == 1 and cells == entries
        return cells <= bins**2 * (_CHEAP_SQUARES if smooth else 1) and entries <= _CHEAP_SQUARES * bins**2

    for name in sorted(most, key=most.__getitem__, reverse=True):
        own = [envelope for envelope in envelopes if name in (*envelope.inputs, *envelope.outputs)]
        while counts[name] < most[name] and all(is_cheap(e, counts | {name: 2 * counts[name]}) for e in own):
            counts[name] *= 2
    return counts


def require_feasible(envelope: Envelope, rules: Mapping[str, NodeRule], counts: Mapping[str, int]) -> None:
    """Refuse an envelope that passes a limit of size, before anything is allocated."""
    cells, entries, limit_states = _sizes(envelope, rules, counts)
    normals = sum(rules[name].normals for name in envelope.members)
    for size, limit, what in (
        (limit_states, MAX_LIMIT_STATES, "limit states"),
        (cells, MAX_CELLS, "combinations of states to integrate"),
        (entries, MAX_JOINT, "entries in its joint table"),
        (normals, MAX_NORMALS, "random variables"),
    ):
        if size > limit:
            shown = ", ".join(map(repr, envelope.outputs[:_OUTPUTS_NAMED])) + (
                ", ..." if len(envelope.outputs) > _OUTPUTS_NAMED else ""
            )
            amount = f"{size:,}" if size < 10**12 else f"10^{math.log10(size):.0f}"
            raise InputError(
                f"the Markov envelope of {shown} has {amount} {what}, past the limit of {limit:,}. Sum up "
                "what its nodes share in one observable node, such as a capacity, or use fewer bins"
            )


def conditional_tables(
    envelope: Envelope, nodes: Mapping[str, Declaration], log_joint: np.ndarray
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Each output's parents and table, from ln P(outputs | inputs) with an axis for each of them."""
    within = {name: nodes[name].parents for name in envelope.members} | dict.fromkeys(envelope.inputs, ())
    tables = {}
    for n in reversed(range(len(envelope.outputs))):
        # An input that reaches only later outputs may descend from this one, and must not be its parent.
        reached = set(lineage(within, envelope.outputs[: n + 1]))
        unused = tuple(axis for axis, name in enumerate(envelope.inputs) if name not in reached)
        log = log_sum(log_joint, unused) if unused else log_joint
        total = log_sum(log, -1)[..., None]
        possible = total > -np.inf  # any other row is never reached
        table = np.where(possible, np.exp(log - np.where(possible, total, 0)), 1 / log.shape[-1])
        parents = (*(name for name in envelope.inputs if name in reached), *envelope.outputs[:n])
        tables[envelope.outputs[n]] = (parents, table)
        log_joint = log_sum(log_joint, -1)
    return tables
