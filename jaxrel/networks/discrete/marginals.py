"""From a network and its evidence to the tables and likelihoods of a junction tree, and back."""

from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, is_traced, require
from jaxrel.networks.discrete.elimination import IMPOSSIBLE, Conditioned
from jaxrel.networks.discrete.evidence import Point, StateLikelihood, observed, spread
from jaxrel.networks.discrete.junction import junction_tree


def all_marginals(state: Conditioned) -> dict[str, Any] | None:
    """The posterior of every chance node; None if the question is traced, or the tree would be too large."""
    if is_traced(state.tables, state.findings):
        return None
    if any(node.kind == "decision" for node in state.nodes.values()):
        state.require_decided(name for name, node in state.nodes.items() if node.kind == "chance")

    # A continuous node's value is interpolated into each table that has it. Other evidence leaves the tables
    # as they are, and so needs no new tree.
    values = {}
    log_likelihoods = {}
    for name, found in state.findings.items():
        if isinstance(found, StateLikelihood):
            log_likelihoods[name] = np.asarray(found.log, float)
        elif len(found.own.index) == 1:
            log_likelihoods[name] = np.full(len(state.nodes[name].states), -np.inf)
            log_likelihoods[name][np.asarray(found.own.index)] = 0
        else:
            values[name] = found

    scopes, tables = _tables(state, values)
    tree = junction_tree(scopes, tuple(table.shape for table in tables))
    if tree is None:
        return None
    marginals = tree.marginals(tables, log_likelihoods)
    if marginals is None:
        raise InputError(IMPOSSIBLE)
    return marginals | {
        name: np.exp(spread(value, len(state.nodes[name].states))) for name, value in values.items()
    }


def _tables(state: Conditioned, values: dict[str, Point]) -> tuple[tuple[Any, ...], list[np.ndarray]]:
    """The axes and the probabilities of every table, without the axes of the nodes that have `values`."""
    scopes: list[tuple[str, ...]] = []
    tables = []
    for name, node in state.nodes.items():
        if node.kind == "decision":
            scopes.append((name,))
            tables.append(np.ones(len(node.states)))
        elif node.kind == "chance" and values.keys().isdisjoint(scope := (*node.parents, name)):
            scopes.append(scope)
            tables.append(np.asarray(state.tables[name], float))
        elif node.kind == "chance":
            axes, log = observed(state.log_table(node), name, values)
            require(np.any(log > -np.inf), IMPOSSIBLE)
            if axes:
                scopes.append(tuple(map(str, axes)))
                tables.append(np.exp(np.asarray(log - log.max(), float)))
    return tuple(scopes), tables
