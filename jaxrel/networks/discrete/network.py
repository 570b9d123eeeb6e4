"""A discrete Bayesian network or decision graph, and the questions that it answers."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError, is_traced, require, unknown
from jaxrel.networks.discrete import decisions
from jaxrel.networks.discrete.contraction import library, log_sum
from jaxrel.networks.discrete.discretisation import Grid
from jaxrel.networks.discrete.elimination import IMPOSSIBLE, Conditioned, condition, with_states
from jaxrel.networks.discrete.evidence import Evidence
from jaxrel.networks.discrete.graph import Node, checked_table, in_order_of_events, names_of, table_shape
from jaxrel.networks.discrete.marginals import all_marginals
from jaxrel.networks.discrete.weighting import WeightedPosterior, weighted_posterior


class Network(eqx.Module):
    """A discrete Bayesian network or decision graph. It is a pytree, and never changes.

    It usually comes from `Model.compile` or `load`.

    Evidence maps a node's name to a state, its index, a list of possible states, or likelihoods by state; for
    a continuous node, to a value or an `Interval`. Under `jit` or `vmap` nothing can be raised, and evidence
    that is impossible or out of range gives NaN.

    Args:
        nodes: Each with its name, states, parents and kind.
        tables: By name, an array with an axis for each parent and then one for the node's states.
        grids: The bins of the continuous nodes.
        sampling_errors: By name, the relative error of a table that was sampled.
    """

    tables: dict[str, Any]
    sampling_errors: dict[str, float]
    _grids: dict[str, Grid]
    _nodes: tuple[Node, ...] = eqx.field(static=True)

    def __init__(
        self,
        nodes: Sequence[Node],
        tables: Mapping[str, Any],
        grids: Mapping[str, Grid] | None = None,
        sampling_errors: Mapping[str, float] | None = None,
    ) -> None:
        require(len(nodes) > 0, "the network has no nodes")
        by_name = dict(zip(names_of([node.name for node in nodes], "nodes"), nodes, strict=True))
        for node in nodes:
            names_of(node.parents, f"the parents of {node.name!r}")
            names_of(node.states, f"the states of {node.name!r}")
            require(node.kind == "utility" or len(node.states) > 0, f"node {node.name!r} has no states")
            require(node.kind == "decision" or node.name in tables, f"node {node.name!r} has no table")
        self._nodes = tuple(by_name[name] for name in in_order_of_events(by_name))
        self.tables = {}
        for node in self._nodes:
            table_shape(node, by_name)
            if node.kind != "decision":
                self.tables[node.name] = checked_table(node, by_name, tables[node.name])
        self._grids = dict(grids or {})
        self.sampling_errors = dict(sampling_errors or {})

    def __repr__(self) -> str:
        entries = sum(np.size(table) for table in self.tables.values())
        return f"Network of {len(self._nodes):,} nodes, with {entries:,} entries in its tables"

    @property
    def nodes(self) -> dict[str, Node]:
        """Each node's `states`, `parents` and `kind`, with parents first."""
        return {node.name: node for node in self._nodes}

    def edges(self, node: str) -> np.ndarray:
        """The edges between the bins of a continuous node. The first and the last bin are open.

        Args:
            node: Its name.

        Returns:
            The edges, in the node's unit.
        """
        return np.array(self._grid(node).edges)

    def with_tables(self, tables: Mapping[str, Any]) -> "Network":
        """A copy with some tables replaced. They may be traced, so this is the way to gradients.

        Args:
            tables: The new ones, by name.
        """
        for name in tables:
            require(name in self.tables, unknown("table", name, self.tables))
        errors = {name: error for name, error in self.sampling_errors.items() if name not in tables}
        return Network(self._nodes, {**self.tables, **tables}, self._grids, errors)

    def joint(self, nodes: str | Sequence[str], evidence: Evidence = None) -> Any:
        """The joint posterior of some nodes.

        Args:
            nodes: Their names.
            evidence: What is known, by the name of each node. See `Network`.

        Returns:
            An array of probabilities, with one axis for each of them.

        Raises:
            InputError: If the evidence is wrong or impossible, or the question is too large.
        """
        state = self._given(evidence)
        keep = self._names(nodes)
        state.require_decided(keep)
        log = state.log_joint(keep)
        total = log_sum(log)
        require(total != -np.inf, IMPOSSIBLE)
        return library(log).exp(log - total)

    def posterior(self, node: str, evidence: Evidence = None) -> dict[str, Any]:
        """The posterior of one node.

        Args:
            node: Its name.
            evidence: What is known, by the name of each node. See `Network`.

        Returns:
            The probability of each state, by name.

        Raises:
            InputError: If the evidence is wrong or impossible, or the question is too large.
        """
        require(isinstance(node, str), "posterior takes one node's name: joint takes several")
        probabilities = self.joint(node, evidence)
        return _by_state(self.nodes[node], probabilities)

    def marginals(self, evidence: Evidence = None) -> dict[str, dict[str, Any]]:
        """The posterior of every chance node, from one junction tree that is kept for new evidence.

        Args:
            evidence: What is known, by the name of each node. See `Network`.

        Returns:
            By node and then by state, the probability.

        Raises:
            InputError: If the evidence is wrong or impossible, or the question is too large.
        """
        chance = [node for node in self._nodes if node.kind == "chance"]
        found = all_marginals(self._given(evidence))
        if found is None:  # a question about one node needs only its ancestors
            return {node.name: self.posterior(node.name, evidence) for node in chance}
        return {node.name: dict(zip(node.states, found[node.name].tolist(), strict=True)) for node in chance}

    def mean(self, node: str, evidence: Evidence = None) -> Any:
        """The posterior mean of a continuous node.

        Args:
            node: Its name.
            evidence: What is known, by the name of each node. See `Network`.

        Returns:
            The mean, in the node's unit.

        Raises:
            InputError: If the node is not continuous, or the evidence is wrong or impossible.
        """
        means = self._grid(node).means
        return _plain(self.joint(node, evidence) @ means)

    def log_evidence(self, evidence: Evidence) -> Any:
        """How likely the evidence is.

        Args:
            evidence: What is known, by the name of each node. See `Network`.

        Returns:
            ln of its probability. It is a density in each value of a continuous node.
        """
        state = self._given(evidence)
        state.require_decided([])
        return _plain(state.log_joint(()))

    def likelihood_weighting(
        self, node: str, evidence: Evidence = None, *, key: Array, samples: int = 100_000
    ) -> WeightedPosterior:
        """The posterior by sampling, for a question too large for `posterior`. It cannot be traced.

        Args:
            node: Its name.
            evidence: What is known, by the name of each node. See `Network`.
            key: From `jax.random.key(seed)`.
            samples: How many to draw.

        Returns:
            The probability of each state, with 95 % intervals.

        Raises:
            ReliabilityError: If the evidence is too unlikely for this method.
        """
        state = self._given(evidence)
        (name,) = self._names([node])
        state.require_decided([name])
        require(not is_traced(state.tables, state.findings, key), "likelihood weighting cannot be traced")
        return weighted_posterior(state, name, key, samples)

    def expected_utilities(self, evidence: Evidence = None) -> dict[str, Any]:
        """The worth of each action of the first decision that is not in the evidence.

        Later decisions are taken at their best.

        Args:
            evidence: What is known, by the name of each node. See `Network`.

        Returns:
            The expected utility, by action.

        Raises:
            InputError: If no decision is open, or the evidence is wrong or impossible.
        """
        state = self._given(evidence)
        return _by_state(decisions.next_decision(state), decisions.action_utilities(state))

    def best_action(self, evidence: Evidence = None) -> str:
        """The name of the action with the highest expected utility.

        Args:
            evidence: What is known, by the name of each node. See `Network`.

        Raises:
            InputError: If no decision is open, or the evidence is wrong or impossible.
        """
        utilities = self.expected_utilities(evidence)
        return max(utilities, key=utilities.__getitem__)

    def value_of_information(
        self, nodes: str | Sequence[str], evidence: Evidence = None, *, noise: Mapping[str, Any] | None = None
    ) -> Any:
        """The gain from seeing some nodes before the next decision.

        Args:
            nodes: Their names.
            evidence: What is known, by the name of each node. See `Network`.
            noise: By name, a matrix with in row i the probability of each reading when the node is in state
                i. Any other node is seen perfectly.

        Raises:
            InputError: If no decision is open, or a node cannot be seen before it.
        """
        return _plain(decisions.information_value(self._given(evidence), self._names(nodes), noise or {}))

    def _given(self, evidence: Evidence) -> Conditioned:
        return condition(self.nodes, self.tables, self._grids, evidence)

    def _names(self, nodes: str | Sequence[str]) -> tuple[str, ...]:
        """The names, checked to be those of nodes with states."""
        known = self.nodes
        return tuple(with_states(known, name).name for name in names_of(nodes, "nodes"))

    def _grid(self, node: str) -> Grid:
        """The bins of a continuous node."""
        if with_states(self.nodes, node).name not in self._grids:
            raise InputError(f"{node!r} is not a continuous node")
        return self._grids[node]


def _plain(value: Any) -> Any:
    """A Python number, unless it is traced."""
    return value if is_traced(value) else float(value)


def _by_state(node: Node, values: Any) -> dict[str, Any]:
    """`values` by the names of the node's states."""
    return dict(zip(node.states, values if is_traced(values) else values.tolist(), strict=True))
