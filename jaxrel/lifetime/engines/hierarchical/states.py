"""Posterior states of the system, picked from the points of the histograms."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxrel.core.kernel import Kernel
from jaxrel.core.roots import count_below
from jaxrel.core.special import TINY
from jaxrel.lifetime.engines.factors.nodes import NodeProposal, draw_quadrature, refit
from jaxrel.lifetime.engines.hierarchical.histogram import Placement, SampledPoints, kernel
from jaxrel.lifetime.engines.hierarchical.plan import Histograms
from jaxrel.lifetime.engines.hierarchical.source import HistogramSource, joined
from jaxrel.lifetime.model.history import IMPOSSIBLE, Sample

_INSIDE = 1e-4  # a draw keeps so far from the edges of its bin, which rounding blurs
# A short life is favoured by its tail probability to minus this power, which adds 1 / (1 - power) times the
# strength to the total weight. The measured chains divide that strength, since their weights multiply.
_TAIL_POWER = 0.85
_STRENGTH = 0.15
_RAREST = 1e-10


class Observed(NamedTuple):
    """The lives whose chains have findings, among the pooled histograms or among the others."""

    life: Int[Any, " observed"]
    first: Int[Any, " observed"]  # of its chain
    histogram: Int[Any, " observed"]
    reader: Int[Any, " observed"]
    place: Int[Any, " observed"]  # in its chain


class Lookup(NamedTuple):
    """Each life's row and group, and where the observed ones find their points."""

    row: Int[Any, " lives"]
    group: Int[Any, " lives"]
    observed: list[Observed]


class Drawn(NamedTuple):
    """One run of posterior states."""

    sample: Sample
    log_weight: Float[Array, " states"]  # by the observations of single components
    proposal: NodeProposal  # refitted
    best_fit: Float[Array, " lives"]


class _Picker(NamedTuple):
    """Picks a point of one histogram in two steps: its bin by the reader's centre, then within the bin."""

    bin_edges: Float[Array, "readers grid bins"]  # cumulative shares
    point_edges: Float[Array, "columns points"]  # sorted by bin, and rising by one through each bin
    filled: Float[Array, "columns bins"]  # how many bins before this one have any weight
    residuals: Float[Array, "normals points"]
    axis: Float[Array, " normals"]
    centres: Float[Array, "readers grid"]
    histogram: Histograms
    log_favour: Float[Array, " points"]  # by which each point's weight was multiplied
    log_gain: Float[Array, "readers grid"]  # and with that the total


def _favour(sampled: SampledPoints, histogram: Histograms, placement: Placement, strength: Array) -> Array:
    """For each point of a measured chain, a factor that is the larger the sooner its last life fails."""
    weight = sampled.weight[:, 0] * kernel(sampled, placement.along[0]).mean(0)[sampled.bin]
    order = jnp.argsort(sampled.failure_age[histogram.last])
    tail = jnp.zeros_like(weight).at[order].set(jnp.cumsum(weight[order])) / weight.sum().clip(TINY)
    return 1 + (histogram.measured * strength * (tail + _RAREST) ** -_TAIL_POWER).astype(weight.dtype)


def _picker(
    sampled: SampledPoints, histogram: Histograms, placement: Placement, strength: Array | None
) -> _Picker:
    """The cumulative weights of one histogram's points."""
    # Each point stands twice: once for each of the bins between which its weight is split.
    upper = sampled.upper_share[:, None]
    plain = jnp.concatenate([sampled.weight * (1 - upper), sampled.weight * upper])
    favour = (
        jnp.ones_like(upper[:, 0]) if strength is None else _favour(sampled, histogram, placement, strength)
    )
    weight = plain * jnp.tile(favour, 2)[:, None]
    bins = jnp.concatenate([sampled.bin, sampled.bin + 1])
    order = jnp.argsort(bins)
    totals = jax.ops.segment_sum(weight, bins, len(sampled.bin_centres))
    within = jnp.where(totals[bins] > 0, weight / totals[bins], 0)[order].astype(float)
    by_bin = jnp.cumsum(kernel(sampled, placement.along) * totals.T[histogram.reader_column, None], axis=-1)
    filled = jnp.cumsum(totals > 0, axis=0) - (totals > 0)
    edges = by_bin / by_bin[..., -1:].clip(TINY)
    log_gain = jnp.zeros(by_bin.shape[:-1])
    if strength is not None:
        unfavoured = kernel(sampled, placement.along) @ jax.ops.segment_sum(plain[:, 0], bins, len(totals))
        log_gain = jnp.log(by_bin[..., -1].clip(TINY)) - jnp.log(unfavoured.clip(TINY))
    residuals = sampled.residuals[:, order % len(upper)]
    return _Picker(
        edges,
        jnp.cumsum(within, axis=0).T,
        filled.T,
        residuals,
        placement.axes[:, 0],
        placement.along,
        histogram,
        jnp.log(favour)[order % len(upper)],
        log_gain,
    )


def _pick(
    pickers: _Picker, observed: Observed, point: Array, uniforms: Array
) -> tuple[Float[Array, "states random observed"], Float[Array, " states"]]:
    """The observed lives' residuals, given each one's `point` of the grid; and the states' log-weights."""
    _, readers, grid, bins = pickers.bin_edges.shape
    _, columns, count = pickers.point_edges.shape
    histogram = observed.histogram
    reader = observed.reader
    column = pickers.histogram.reader_column[histogram, reader]
    start = ((histogram * readers + reader) * grid + point) * bins
    chosen = count_below(pickers.bin_edges.ravel(), start, bins - 1, uniforms[0])
    wanted = pickers.filled[histogram, column, chosen] + uniforms[1].clip(_INSIDE, 1 - _INSIDE)
    chosen = count_below(
        pickers.point_edges.ravel(), (histogram * columns + column) * count, count - 1, wanted
    )
    slot = pickers.histogram.slot[histogram, observed.place].T
    centre = pickers.centres[histogram, reader, point][:, None] * pickers.axis[histogram, slot]
    log_ratio = pickers.log_gain[histogram, reader, point] - pickers.log_favour[histogram, chosen]
    once_for_each_chain = jnp.sum(log_ratio, axis=1, where=observed.life == observed.first)
    return pickers.residuals[histogram, slot, chosen[:, None]] - centre, once_for_each_chain


def _at_node(
    source: HistogramSource,
    lookup: Lookup,
    count: int,
    favours: bool,
    item: tuple[Array, Array, Array, Array],
) -> tuple[Sample, Array, Array, Array]:
    """`count` states at one node with their log-weights, its log-likelihood, and each life's best there."""
    key, node, grid, log_grid_weight = item
    table_key, prior_key, uniform_key = jax.random.split(key, 3)

    def reduce(
        sampled: SampledPoints, histogram: Histograms, placement: Placement, is_individual: bool
    ) -> tuple[object, _Picker]:
        strength = None
        if favours and is_individual and source.individual is not None:
            strength = _STRENGTH / source.individual.measured.sum().clip(1)
        picker = _picker(sampled, histogram, placement, strength)
        return source.read(sampled, histogram, placement, is_individual), picker

    tables, pickers = zip(
        *source.at_nodes(reduce, table_key, node[None], grid[None], source.first_tuning()), strict=True
    )
    by_life = joined(list(tables)).log_likelihood[lookup.row].clip(IMPOSSIBLE)
    log_joint = jax.ops.segment_sum(by_life, lookup.group, source.groups) + log_grid_weight
    lives = len(lookup.row)
    uniforms = 1 - jax.random.uniform(uniform_key, (2, count, lives + source.groups))
    edges = jnp.cumsum(jax.nn.softmax(log_joint), axis=1)
    point = jnp.sum(edges[:, :-1] < uniforms[0, :, lives:, None], axis=-1, dtype="int32")

    prior = source.model.prior(prior_key, count)
    residuals = prior.residuals
    log_weight = jnp.zeros(count)
    for picker, observed in zip(pickers, lookup.observed, strict=True):
        picked, log_ratio = _pick(
            picker, observed, point[:, lookup.group[observed.life]], uniforms[..., observed.first]
        )
        residuals = residuals.at[..., observed.life].set(picked)
        log_weight += log_ratio
    outer, campaigns = source.split(node)
    common = outer + grid[jnp.arange(source.groups), point] @ source.directions.inner.T
    campaigns = jax.tree.map(lambda normals: jnp.broadcast_to(normals, (count, *normals.shape)), campaigns)
    return (
        Sample(common, residuals, prior.time_invariant, campaigns),
        log_weight,
        logsumexp(log_joint, axis=1).sum(),
        by_life.max(1),
    )


@Kernel
def draw_states(
    source: HistogramSource, lookup: Lookup, proposal: NodeProposal, key: Array, count: int, favours: bool
) -> Drawn:
    """`count` states at each node. If it `favours` short lives, their weights make up for that."""
    node_key, state_key = jax.random.split(key)
    nodes, log_node_weight, grid, log_grid_weight = draw_quadrature(source, proposal, node_key)
    items = jax.random.split(state_key, source.nodes), nodes, grid, log_grid_weight
    sample, of_states, log_likelihood, best_fit = jax.lax.map(
        partial(_at_node, source, lookup, count, favours), items
    )
    log_weight = log_node_weight + log_likelihood
    return Drawn(
        sample=jax.tree.map(lambda a: a.reshape(source.nodes * count, *a.shape[2:]), sample),
        log_weight=(log_weight[:, None] + of_states).ravel(),
        proposal=refit(proposal, nodes, jax.nn.softmax(log_weight)),
        best_fit=best_fit.max(0),
    )
