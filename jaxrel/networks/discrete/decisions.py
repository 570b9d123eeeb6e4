"""Expected utilities and the value of information, by summing and maximising in the order of events."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.networks.discrete.contraction import Factor, library, log_of
from jaxrel.networks.discrete.elimination import IMPOSSIBLE, Conditioned
from jaxrel.networks.discrete.evidence import Point
from jaxrel.networks.discrete.graph import Node, checked_table


def next_decision(state: Conditioned) -> Node:
    """The first decision that is not in the evidence. Refuses a network or evidence that poses none."""
    nodes = state.nodes.values()
    decisions = [node for node in nodes if node.kind == "decision" and node.name not in state.findings]
    require(len(decisions) > 0, "the network has no decision that is still open")
    require(any(node.kind == "utility" for node in nodes), "the network has no utility")
    state.require_decided([])
    return decisions[0]


def action_utilities(state: Conditioned) -> Any:
    """The expected utility of each action of the next decision, if all later ones are taken at their best."""
    order = _events(state, (next_decision(state).name,))
    return _fold(state, order, _weighted_utility(state, order), 1)


def information_value(state: Conditioned, measured: tuple[str, ...], noise: Mapping[str, Any]) -> Any:
    """How much the best expected utility rises if `measured` are seen before the next decision."""
    next_decision(state)
    for name in measured:
        for decision in state.open_decisions([name]):
            raise InputError(f"{name!r} depends on the decision {decision!r}, so cannot be seen before it")
    for name in noise:
        require(name in measured, f"noise: {unknown('measured node', name, measured)}")
        state = _with_reading(state, name, noise[name])
    readings = tuple(_reading(name) if name in noise else name for name in measured)
    orders = _events(state, readings), _events(state, ())
    informed, blind = (_fold(state, order, _weighted_utility(state, order), 0) for order in orders)
    return library(informed).maximum(informed - blind, 0)  # it can be below zero by rounding alone


def _reading(name: str) -> str:
    return f"the reading of {name}"


def _with_reading(state: Conditioned, name: str, table: Any) -> Conditioned:
    """The network with one more node: a noisy reading of `name`, with this `table`."""
    try:
        outcomes = len(table[0])
    except (TypeError, LookupError):
        raise InputError(f"noise of {name!r} must be a matrix, with a row for each state") from None
    node = Node(_reading(name), tuple(map(str, range(outcomes))), (name,))
    tables = {**state.tables, node.name: checked_table(node, state.nodes, table)}
    return Conditioned({**state.nodes, node.name: node}, tables, state.findings)


def _events(state: Conditioned, first: tuple[str, ...]) -> tuple[str, ...]:
    """What is seen and decided, in order of time. Nothing is forgotten."""
    decisions = [node for node in state.nodes.values() if node.kind == "decision"]
    events = [*first, *(name for node in decisions for name in (*node.parents, node.name))]
    return tuple(name for name in dict.fromkeys(events) if not isinstance(state.findings.get(name), Point))


def _weighted_utility(state: Conditioned, order: tuple[str, ...]) -> Any:
    """Utility times the probability of the observations in `order`, for each of them and each action."""
    log_evidence = state.log_joint(())
    require(log_evidence != -np.inf, IMPOSSIBLE)
    total = 0.0
    for node in state.nodes.values():
        # Gains and losses apart: logarithms need a sign, and an offset would drown a rare loss.
        for sign in (1, -1) if node.kind == "utility" else ():
            table = sign * state.tables[node.name]
            part = Factor(node.parents, log_of(library(table).where(table > 0, table, 0.0)))
            log = state.log_joint(order, part) - log_evidence
            total = total + sign * library(log).exp(log)
    return total


def _fold(state: Conditioned, order: tuple[str, ...], utility: Any, leave: int) -> Any:
    """Roll the decision tree back: from the last event on, sum over outcomes and take the best action.

    The first `leave` events are left as axes.
    """
    for name in reversed(order[leave:]):
        utility = utility.max(-1) if state.nodes[name].kind == "decision" else utility.sum(-1)
    return utility
