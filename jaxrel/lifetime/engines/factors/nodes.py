"""The nodes and the grid of one replicate, and the normal proposal for the nodes, fitted by cross-entropy.

This fit stays apart from the mixture of `reliability.mixture`. It has a few dozen points to learn from, and
must keep them a lattice, so it is one normal with a memory of earlier replicates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.lattice import lattice_words
from jaxrel.core.sobol import normal_of_word, reflection_onto, shifted_sobol, uniform_of_word
from jaxrel.core.special import as_float, log_normal_density
from jaxrel.lifetime.engines.factors.source import TableSource

GRID_REACH = 7.5  # standard deviations of an inner factor, each way: 3e-14 lies beyond
# A proposal is wider than its fit, so that the weights fall off in the tails. The prior itself is not
# widened.
_PER_SHIFT = 0.3  # along its shift, by this share of that shift
_PER_NARROWING = 0.6  # and on every axis, by this share of its narrowing
_LATTICE_STEPS = 8  # nodes for each axis, from which on a lattice is better than Sobol' points
_LOGISTIC_SCALES = 1.1, 0.9  # for one normal and for more, in standard deviations of the fit
_FARTHEST = 9.0  # a node beyond this has no weight to speak of, and must not stretch the tables
_INERTIA = 2.0  # the effective nodes that the proposal so far counts for at least
_MEMORY = 0.8  # the share of its experience that a fit passes on
_LEAST_VARIANCE = 1e-4  # of a fit, which a single node would make zero


class NodeProposal(NamedTuple):
    """The moments of the normal from which the nodes are drawn."""

    mean: Float[Array, " dimension"]
    second_moment: Float[Array, "dimension dimension"]
    experience: Float[Array, ""]  # the effective nodes behind it


class Quadrature(NamedTuple):
    """The nodes and the grids of one replicate, with their weights under the prior."""

    nodes: Float[Array, "nodes dimension"]
    log_node_weight: Float[Array, " nodes"]
    grid: Float[Array, "nodes groups points"]
    log_grid_weight: Float[Array, "nodes groups points"]


def first_proposal(dimension: int) -> NodeProposal:
    """Wider than the prior, so that the first nodes come near any region that matters."""
    variance = 1 + 1 / max(dimension, 1) ** 2
    return NodeProposal(as_float(np.zeros(dimension)), as_float(variance * np.eye(dimension)), as_float(0))


def draw_quadrature(source: TableSource, proposal: NodeProposal, key: Array) -> Quadrature:
    """Sobol' nodes, and even grids. Each is shifted at random, which makes its sum unbiased."""
    words = jax.random.bits(key, (source.dimension + source.nodes * source.groups,), "uint32")
    node_shift, grid_shift = jnp.split(words, [source.dimension])
    nodes, log_node_weight = _draw_nodes(proposal, node_shift, source.nodes)
    offset = uniform_of_word(grid_shift).reshape(source.nodes, source.groups, 1)
    grid = GRID_REACH * (2 * (jnp.arange(source.points) + offset) / source.points - 1) * (source.points > 1)
    return Quadrature(
        nodes.clip(-_FARTHEST, _FARTHEST), log_node_weight, grid, jax.nn.log_softmax(-(grid**2) / 2)
    )


def _draw_nodes(proposal: NodeProposal, shift: Array, count: int) -> tuple[Array, Array]:
    """`count` nodes under a random `shift`, and their log-weights: the prior over the proposal."""
    dimension = len(shift)
    if dimension == 0:
        return jnp.zeros((count, 0)), jnp.full(count, -np.log(count).item(), float)
    # The first Sobol' axis is the most even, so it runs the way in which the proposal has moved.
    axes = reflection_onto(proposal.mean)
    covariance = proposal.second_moment - jnp.outer(proposal.mean, proposal.mean)
    variance = jnp.einsum("ik,ij,jk->k", axes, covariance, axes).clip(_LEAST_VARIANCE)
    if count >= _LATTICE_STEPS**dimension:
        # Under so heavy a tail the integrand dies out smoothly at the edges, and a lattice converges fast.
        share = uniform_of_word(lattice_words(dimension, count).T + shift).clip(max=1 - 2.0**-24)
        scale = _LOGISTIC_SCALES[min(dimension, 2) - 1] * jnp.sqrt(variance)
        nodes = proposal.mean + jnp.matmul(scale * jnp.log(share / (1 - share)), axes.T, precision="highest")
        log_ratio = log_normal_density(nodes) + jnp.log(scale / (share * (1 - share)))
        return nodes, log_ratio.sum(1) - np.log(count).item()
    along_shift = (np.arange(dimension) == 0) * jnp.linalg.norm(proposal.mean).clip(max=1)
    spread = jnp.sqrt(variance * (1 + _PER_NARROWING * (1 - variance).clip(0))) * (
        1 + _PER_SHIFT * along_shift
    )
    normals = normal_of_word(shifted_sobol(shift, count)).T
    nodes = proposal.mean + jnp.matmul(normals * spread, axes.T, precision="highest")
    log_ratio = jnp.sum(normals**2 - nodes**2, axis=1) / 2 + jnp.log(spread).sum()
    return nodes, log_ratio - np.log(count).item()


def refit(proposal: NodeProposal, nodes: Array, weight: Float[Array, " nodes"]) -> NodeProposal:
    """Move the proposal's moments towards those of the nodes under `weight`, which adds up to one or zero."""
    effective = jnp.where(weight.sum() > 0, 1 / jnp.sum(weight**2), 0)
    pull = effective / (effective + _INERTIA + proposal.experience + nodes.shape[1] / 2)
    mean = proposal.mean + pull * (weight @ nodes - proposal.mean)
    second_moment = proposal.second_moment + pull * ((nodes.T * weight) @ nodes - proposal.second_moment)
    return NodeProposal(mean, second_moment, _MEMORY * proposal.experience + effective / 2)
