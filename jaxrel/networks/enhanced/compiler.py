"""From declared nodes to the reduced, discrete network of Straub and Der Kiureghian (2010)."""

import functools
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxrel.core.errors import AccuracyWarning, ReliabilityError, require
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float
from jaxrel.networks.discrete.contraction import log_of, log_sum
from jaxrel.networks.discrete.discretisation import Grid, value_inside
from jaxrel.networks.discrete.graph import Node, checked_table, in_order, table_shape
from jaxrel.networks.discrete.network import Network
from jaxrel.networks.enhanced.declarations import Declaration, NodeRule, identity, rules_of
from jaxrel.networks.enhanced.envelopes import (
    Envelope,
    conditional_tables,
    find_envelopes,
    is_computed,
    nodes_to_keep,
    refined,
    require_feasible,
)
from jaxrel.networks.enhanced.integrand import Integrand
from jaxrel.networks.enhanced.integration import CellIntegrals, integrate, quasi_uniform
from jaxrel.networks.enhanced.pilot import Pilot

_NEGLIGIBLE = 1e-13  # probability with which a model may be NaN, far out in a tail
_NOISY = 0.25  # sampling error that earns a warning; twice that for bins, which are summed in use
_UTILITY_POINTS = 512  # within each cell, and as many mirrored
_CELLS_AT_ONCE = 64
# A node that names no bins may get so many times the default, where that is cheap. Those of a leaf cost next
# to nothing in inference, and they limit the accuracy of a measurement.
_FINER_WITH_CHILDREN = 2
_FINER_AS_LEAF = 4


def compile_network(declared: Mapping[str, Declaration], bins: int, samples: int, key: Array) -> Network:
    """Choose the nodes to keep, give the continuous ones bins, and fill each Markov envelope's tables."""
    nodes = {name: declared[name] for name in in_order({name: n.parents for name, n in declared.items()})}
    _check_tables(nodes)
    rules = rules_of(nodes)
    kept, envelopes, asked = _choose_nodes_and_bins(nodes, rules, bins)

    random = np.random.default_rng(np.asarray(jax.random.key_data(fast_key(key))))
    pilot = Pilot(nodes, rules, random)
    found = {name: pilot.grid(name, asked[name]) for name in asked if name in kept}
    grids = {name: grid for name, (grid, _) in found.items()}
    priors = {name: np.ones(len(node.states)) for name, node in nodes.items()}
    priors |= {name: mass for name, (_, mass) in found.items()}
    reduced = {name: _reduced(name, node, grids) for name, node in nodes.items() if name in kept}
    tables = {
        name: node.definition for name, node in nodes.items() if isinstance(node.definition, np.ndarray)
    }

    errors: dict[str, float] = {}
    done: dict[Hashable, CellIntegrals] = {}  # envelopes of one form, such as each year's, are sampled once
    for envelope in envelopes:
        if len(envelope.members) == 1 and not callable(nodes[root := envelope.members[0]].definition):
            tables[root] = priors[root]
            continue
        integrand = Integrand(envelope, nodes, rules, grids)
        computed = [name for name in envelope.outputs if is_computed(rules[name])]
        enumerated = [name for name in (*envelope.inputs, *envelope.outputs) if name not in computed]
        shape = tuple(len(reduced[name].states) for name in enumerated)
        if (form := (identity(integrand), shape)) not in done:
            done[form] = integrate(integrand, shape, samples, random)
        errors |= _judged(envelope, enumerated + computed, done[form], priors, nodes)
        axes = [(enumerated + computed).index(name) for name in (*envelope.inputs, *envelope.outputs)]
        log_joint = done[form].log_sum.transpose(axes)
        for name, (parents, table) in conditional_tables(envelope, nodes, log_joint).items():
            reduced[name] = reduced[name]._replace(parents=parents)
            tables[name] = table

    for name, node in reduced.items():
        if node.kind == "utility" and name in rules:
            of_parents = [grids.get(parent) for parent in node.parents]
            tables[name] = _utilities(rules[name], of_parents, table_shape(node, reduced), random)
    return Network([reduced[name] for name in declared if name in kept], tables, grids, errors)


def _choose_nodes_and_bins(
    nodes: Mapping[str, Declaration], rules: Mapping[str, NodeRule], bins: int
) -> tuple[set[str], list[Envelope], dict[str, int | tuple[float, ...]]]:
    """The nodes that remain, their envelopes, and each continuous node's number of bins or its edges."""
    asked = {name: node.bins or bins for name, node in nodes.items() if node.kind == "continuous"}
    kept = nodes_to_keep(nodes, rules, _counts(nodes, asked))
    envelopes = find_envelopes(nodes, rules, kept)
    with_children = {parent for node in nodes.values() for parent in node.parents}
    most = {
        name: bins * (_FINER_WITH_CHILDREN if name in with_children else _FINER_AS_LEAF)
        for name in asked
        if name in kept and nodes[name].bins is None
    }
    counts = refined(envelopes, rules, _counts(nodes, asked), most, bins)
    for envelope in envelopes:
        require_feasible(envelope, rules, counts)
    return kept, envelopes, asked | {name: counts[name] for name in most}


def _check_tables(nodes: Mapping[str, Declaration]) -> None:
    """Refuse a wrong table before anything is sampled from it."""
    shells = {name: _reduced(name, node, {}) for name, node in nodes.items()}
    for name, node in nodes.items():
        if isinstance(node.definition, np.ndarray):
            for parent in node.parents:
                require(
                    nodes[parent].kind != "continuous",
                    f"node {name!r} has the continuous parent {parent!r}, so it needs a function",
                )
            checked_table(shells[name], shells, node.definition)


def _counts(nodes: Mapping[str, Declaration], asked: Mapping[str, int | tuple[float, ...]]) -> dict[str, int]:
    """Each node's number of states, with these bins for the continuous ones."""
    counts = {name: len(node.states) for name, node in nodes.items()}
    return counts | {name: bins if isinstance(bins, int) else len(bins) + 1 for name, bins in asked.items()}


def _reduced(name: str, node: Declaration, grids: Mapping[str, Grid]) -> Node:
    """A declared node as a node of the discrete network."""
    states = _bin_names(grids[name].edges) if name in grids else node.states
    if node.kind == "decision" or node.kind == "utility":
        return Node(name, states, node.parents, node.kind)
    return Node(name, states, node.parents)


def _bin_names(edges: np.ndarray) -> tuple[str, ...]:
    """Names for the bins, with as few digits as tell the edges apart."""
    written = ([f"{edge:.{digits}g}" for edge in edges] for digits in range(5, 18))
    words = next(words for words in written if len(set(words)) == len(words))
    return (f"up to {words[0]}", *map("{} to {}".format, words, words[1:]), f"above {words[-1]}")


def _judged(
    envelope: Envelope,
    axes: list[str],
    integrals: CellIntegrals,
    priors: Mapping[str, np.ndarray],
    nodes: Mapping[str, Declaration],
) -> dict[str, float]:
    """Each output's sampling error: that of its table's entries, weighted by their probability."""
    log_prior = functools.reduce(
        np.add.outer, [log_of(priors[name]) for name in envelope.inputs], np.zeros(())
    )

    def weigh(log: np.ndarray) -> np.ndarray:
        return log + log_prior.reshape(log_prior.shape + (1,) * (log.ndim - log_prior.ndim))

    log_mass = weigh(integrals.log_sum)
    log_error = weigh(integrals.log_error)
    undefined = float(np.exp(log_sum(weigh(integrals.log_undefined))))
    if undefined > _NEGLIGIBLE:
        raise ReliabilityError(
            f"The model of {', '.join(map(repr, envelope.members))} gives NaN, a parameter out of range, or "
            f"probabilities that do not sum to one, with a probability of about {min(undefined, 1):.1g}. "
            "Keep the variables inside its domain (see Truncated), or say with jnp.where what holds outside."
        )
    errors = {}
    for number, name in enumerate(envelope.outputs, 1):
        later = tuple(axes.index(other) for other in envelope.outputs[number:])
        pooled = (log_sum(2 * log_error, later) / 2).reshape(
            [1 if n in later else k for n, k in enumerate(log_mass.shape)]
        )
        # A discrete node is judged by its worst state, which is the rare one that matters.
        others = tuple(n for n, other in enumerate(axes) if other != name or not nodes[name].states)
        mass, error = (np.atleast_1d(log_sum(log, others)) for log in (log_mass, pooled))
        errors[name] = float(np.exp(error[mass > -np.inf] - mass[mass > -np.inf]).max(initial=0))
        if nodes[name].kind == "limit state" and mass[1] == -np.inf:
            complaint = "no failure was found: it is impossible, or too rare to find, and its table says zero"
        elif errors[name] > _NOISY * (1 if nodes[name].states else 2):
            complaint = f"its table has a sampling error of {errors[name]:.0%}: compile with more samples"
        else:
            continue
        warnings.warn(f"node {name!r}: {complaint}", AccuracyWarning, stacklevel=4)
    return errors


def _utilities(
    rule: NodeRule, grids: list[Grid | None], shape: tuple[int, ...], random: np.random.Generator
) -> Any:
    """The mean utility within each combination of the parents' states."""
    points = quasi_uniform(random, _UTILITY_POINTS if any(grids) else 1, max(len(grids), 1))
    index = np.indices(shape, np.int32).reshape(len(shape), int(np.prod(shape))).T
    positions = as_float(special.ndtri(np.concatenate([points, 1 - points])))
    return _mean_utilities(rule, jax.tree.map(as_float, grids), index, positions).reshape(shape)


@Kernel
def _mean_utilities(rule: NodeRule, grids: list[Grid | None], index: Any, positions: Array) -> Array:
    """For each cell in `index`, the mean utility at these `positions` within its bins."""

    def utility(cell: Array, position: Array) -> Array:
        return rule.given(
            [value_inside(g, cell[n], position[n]) if g else cell[n] for n, g in enumerate(grids)]
        )

    return jax.lax.map(
        lambda cell: jax.vmap(utility, (None, 0))(cell, positions).mean(), index, batch_size=_CELLS_AT_ONCE
    )
