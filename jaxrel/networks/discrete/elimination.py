"""From a network and its evidence to the tables that a question needs, and their contraction."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.core.errors import InputError, is_traced, require, unknown
from jaxrel.networks.discrete.contraction import Factor, contract, log_of
from jaxrel.networks.discrete.discretisation import Grid
from jaxrel.networks.discrete.evidence import Evidence, Finding, Point, finding, observed, spread
from jaxrel.networks.discrete.graph import Node, lineage

IMPOSSIBLE = "the evidence has probability zero"


class Conditioned(NamedTuple):
    """A network with evidence. `nodes` has parents first."""

    nodes: Mapping[str, Node]
    tables: Mapping[str, Any]
    findings: Mapping[str, Finding]

    def causes(self, names: Iterable[str]) -> list[Node]:
        """`names` and their ancestors. Every other node sums to one, and is left out."""
        parents = {name: () if node.kind == "decision" else node.parents for name, node in self.nodes.items()}
        needed = set(lineage(parents, names))
        return [node for name, node in self.nodes.items() if name in needed]

    def open_decisions(self, names: Iterable[str]) -> list[str]:
        """The decisions that bear on `names` and are not in the evidence."""
        return [n.name for n in self.causes(names) if n.kind == "decision" and n.name not in self.findings]

    def require_decided(self, names: Iterable[str]) -> None:
        """Refuse a question about `names` whose answer depends on a decision that is still open."""
        for decision in self.open_decisions([*names, *self.findings]):
            raise InputError(f"this depends on the decision {decision!r}: give its action as evidence")

    def log_table(self, node: Node) -> Factor:
        """A node's table as a factor. A decision's is flat, so that each action gets its own answer."""
        if node.kind == "decision":
            return Factor((node.name,), np.zeros(len(node.states)))
        return Factor((*node.parents, node.name), log_of(self.tables[node.name]))

    def log_joint(self, keep: tuple[str, ...], weight: Factor | None = None) -> Any:
        """ln P(keep, evidence) for each action of any open decision; times `weight` inside the sum."""
        wanted = [*keep, *self.findings, *map(str, weight.axes if weight else ())]
        tables = [(node.name, self.log_table(node)) for node in self.causes(wanted)]
        tables += [("", weight)] if weight else []
        layout = tuple((owner, factor.axes) for owner, factor in tables)
        sizes = tuple((name, len(self.nodes[name].states)) for name in keep)
        logs = [factor.log for _, factor in tables]
        # Compiling takes seconds and one question milliseconds, so only traced questions are compiled.
        run = _compiled if is_traced(logs, self.findings) else _eliminate
        return run(layout, sizes, logs, dict(self.findings))


def condition(
    nodes: Mapping[str, Node], tables: Mapping[str, Any], grids: Mapping[str, Grid], evidence: Evidence
) -> Conditioned:
    """The network with the user's `evidence`, checked."""
    evidence = {} if evidence is None else evidence
    require(isinstance(evidence, Mapping), "evidence must be a dict from the names of nodes to what was seen")
    findings = {}
    for name, given in evidence.items():
        node = with_states(nodes, name)
        findings[name] = finding(node, grids.get(name), given)
        require(
            node.kind != "decision" or isinstance(findings[name], Point),
            f"evidence on the decision {name!r} must be one action",
        )
    return Conditioned(nodes, tables, findings)


def with_states(nodes: Mapping[str, Node], name: str) -> Node:
    """The node of this name, which must be no utility."""
    if not isinstance(name, str) or name not in nodes:
        raise InputError(unknown("node", name, nodes))
    require(nodes[name].kind != "utility", f"{name!r} is a utility, and has no states")
    return nodes[name]


def _eliminate(
    layout: tuple[tuple[str, Any], ...],
    keep: tuple[tuple[str, int], ...],
    logs: list[Any],
    findings: dict[str, Finding],
) -> Any:
    """Enter the findings into the tables, and sum out all nodes but those in `keep`.

    `layout` has each table's owner and axes, and `keep` the names and sizes of the result's axes.
    """
    factors = [
        observed(Factor(axes, log), owner, findings) for (owner, axes), log in zip(layout, logs, strict=True)
    ]
    for name, size in keep:
        if isinstance(found := findings.get(name), Point):
            factors.append(Factor((name,), spread(found, size)))
    return contract(factors, tuple(name for name, _ in keep))


_compiled = jax.jit(_eliminate, static_argnums=(0, 1))
