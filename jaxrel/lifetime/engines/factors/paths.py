"""Draws paths: a year of loss for every unit, by importance sampling from the posterior. See `tilt`.

Paths run along the last axis of every array, which lets the loops over them vectorise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.roots import count_below
from jaxrel.core.sobol import normal_of_word, shifted_sobol, uniform_of_word
from jaxrel.core.special import SMALL, TINY, as_float, safe_log
from jaxrel.core.xla import apart
from jaxrel.lifetime.engines.factors.beliefs import FactorBeliefs
from jaxrel.lifetime.engines.factors.layout import Layout, Units
from jaxrel.lifetime.engines.factors.tilt import Tilt, by_powers, defensive

_RAREST = 1e-30  # a loss that is less likely is never forced
# This share of the paths comes from the posterior itself, which bounds every weight (Hesterberg 1995). A tilt
# towards many losses would hardly ever draw an intact structure, which may yet fail under a rare load.
_UNTILTED = 1 / 16
_ROUNDING = 1e-6  # a few units in float32's last place


class WindowPosterior(NamedTuple):
    """What the paths of one window are drawn from."""

    node: Float[Array, " nodes"]
    on_grid: Float[Array, "groups nodes points"]
    failed: Float[Array, "sums nodes points times"]
    sum_of: Int[Array, " units"]
    # The profiles of the dependent units: as such, and given that no earlier life failed, or that one did.
    dependent: Int[Array, "3 dependent"]
    profiles_failed: Float[Array, "profiles nodes points times"]


def posterior_in(
    layout: Layout, units: Units, beliefs: FactorBeliefs, failed: Array, window: Array
) -> WindowPosterior:
    """The posterior of one `window`. `failed` holds the chances of the units' sums."""
    profile = layout.profile_of[window, units.dependent_life]
    return WindowPosterior(
        node=jnp.exp(beliefs.log_node[window]).astype("float32"),
        on_grid=beliefs.on_grid[layout.groups.sum_of[window]],
        failed=failed,
        sum_of=units.sums.sum_of[window],
        dependent=jnp.stack(
            [profile, layout.profiles.if_none_failed[profile], layout.profiles.if_any_failed[profile]]
        ),
        profiles_failed=beliefs.failed,
    )


class PathProposal(NamedTuple):
    """A tilt, worked out for the nodes of one replicate. A *lean* is a ratio of proposal to posterior.

    *Edges* are cumulative probabilities, from which a draw is read by a binary search.
    """

    tilt: Tilt
    node_leans: Float[Array, "powers nodes"]  # times their shares in the mixture
    node_edges: Float[Array, "2 nodes"]  # tilted, and untilted
    leader_edges: Float[Array, " units"]  # cumulative within each group, and raised by the group's number
    grid_leans: Float[Array, "powers groups nodes points"]  # times their shares, and the chance of no leader
    grid_edges: Float[Array, "units+2*groups nodes points"]  # given each leader, given none, untilted
    lost: Float[Array, "units nodes points"]
    lost_at_node: Float[Array, "units nodes"]


def propose(posterior: WindowPosterior, units: Units, tilt: Tilt, year: Array) -> PathProposal:
    """The proposal that leans towards losses by `year`."""
    posterior = jax.lax.stop_gradient(posterior)
    groups = len(posterior.on_grid)
    group = units.group
    lost = posterior.failed[..., year][posterior.sum_of]
    joint = posterior.on_grid[group] * lost
    lost_at_node = joint.sum(-1)
    overall = lost_at_node @ posterior.node
    tilt = defensive(tilt, overall > _RAREST, group, groups)

    interest = tilt.leader + tilt.extra
    node_risk = (interest / overall.clip(_RAREST)) @ lost_at_node
    node_leans = tilt.node_powers[:, None] * by_powers(posterior.node, node_risk)
    relative = (interest[:, None] / lost_at_node.clip(_RAREST))[..., None] * lost
    grid_risk = jax.ops.segment_sum(relative, group, groups, indices_are_sorted=True)
    grid_leans = tilt.grid_powers[:, None, None, None] * by_powers(posterior.on_grid, grid_risk)
    on_grid = jnp.concatenate([joint, posterior.on_grid * grid_leans.sum(0), posterior.on_grid])

    led = jax.ops.segment_sum(tilt.leader, group, groups, indices_are_sorted=True)
    before = (jnp.cumsum(as_float(led)) - led)[group]
    return PathProposal(
        tilt=tilt,
        node_leans=node_leans,
        node_edges=_edges(jnp.stack([posterior.node * node_leans.sum(0), posterior.node])),
        leader_edges=group + jnp.cumsum(as_float(tilt.leader)) - before,
        grid_leans=grid_leans * (1 - led)[:, None, None],
        grid_edges=_edges(on_grid),
        lost=lost,
        lost_at_node=lost_at_node,
    )


def _edges(weight: Array) -> Array:
    """The cumulative shares along the last axis."""
    size = weight.shape[-1]
    total = jnp.matmul(weight, np.triu(np.ones((size, size), "float32")), precision="highest")
    return total / total[..., -1:].clip(TINY)


class Paths(NamedTuple):
    """A batch of paths."""

    year_of_loss: Int[Array, "units paths"]  # one past the life for none
    time_invariant: Float[Array, "normals paths"]
    log_weight: Float[Array, " paths"]  # posterior over proposal
    node: Int[Array, " paths"]
    place: Int[Array, "groups paths"]  # among all groups' nodes and points
    # The chances, given the path, that it was drawn so: these fit the tilt.
    as_leader: Float[Array, "units paths"]
    as_extra: Float[Array, "units paths"]
    without_leader: Float[Array, "groups paths"]
    in_part: Float[Array, "2 paths"]  # of the time-invariant normals' mixture


def _read(table: Array, index: Array) -> Array:
    """Entries of the flattened `table`, with no check of the bounds, which would keep the loop from
    vectorising.
    """
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Place(NamedTuple):
    """Where each path stands among the common factors, and which units were chosen to be lost for sure."""

    node: Int[Array, " paths"]
    leader: Int[Array, "groups paths"]  # a unit; or, past the last unit, a mark for none or for no tilt
    point: Int[Array, "groups paths"]


class _Losses(NamedTuple):
    """Which units are lost by the year that the tilt leans towards, and by what chances."""

    lost: Bool[Array, "units paths"]
    leads: Bool[Array, "units paths"]
    natural: Float[Array, "units paths"]  # the posterior's chance
    extra: Float[Array, "units paths"]
    quantile: Float[Array, "units paths"]  # of the year of loss, under the posterior

    @property
    def tilted(self) -> Array:
        """The proposal's chance, for a unit that does not lead."""
        return self.natural + (1 - self.natural) * self.extra


def _draw_place(
    proposal: PathProposal,
    group: Array,
    untilted: Array,
    for_node: Array,
    for_leader: Array,
    for_point: Array,
) -> _Place:
    """Steps 1 to 3 of the tilt, from uniform numbers: the node, each group's leader, and its inner factor."""
    _, groups, nodes, points = proposal.grid_leans.shape
    units = len(group)
    node = count_below(proposal.node_edges.ravel(), nodes * untilted.astype("int32"), nodes - 1, for_node)
    each_group = np.arange(groups, dtype="int32")[:, None]
    leader = count_below(proposal.leader_edges, 0, units, each_group + as_float(for_leader))  # type: ignore[arg-type]
    leader = jnp.where(jnp.append(group, -1)[leader] == each_group, leader, units + each_group)
    leader = jnp.where(untilted, units + groups + each_group, leader)
    point = count_below(proposal.grid_edges.ravel(), (leader * nodes + node) * points, points - 1, for_point)
    return apart(lambda: _Place(node, leader, point))


def _draw_losses(
    proposal: PathProposal, leads: Array, cell: Array, untilted: Array, uniform: Float[Array, "units paths"]
) -> _Losses:
    """Step 4 of the tilt. The uniform number that decides on a loss goes on to give its year."""
    units, nodes, points = proposal.lost.shape
    unit = np.arange(units, dtype="int32")[:, None]
    natural = apart(lambda: _read(proposal.lost, unit * (nodes * points) + cell))
    extra = jnp.where(natural > _RAREST, proposal.tilt.extra[:, None], 0)
    drawn = jnp.where(untilted, natural, natural + (1 - natural) * extra)
    lost = leads | (uniform < drawn)

    early = natural * jnp.where(leads, uniform, uniform / drawn.clip(_RAREST))
    late = natural + (1 - natural) * (uniform - drawn) / (1 - drawn).clip(_RAREST)
    just_after = natural * (1 + _ROUNDING) + TINY
    quantile = apart(lambda: jnp.where(lost, early.clip(TINY), jnp.maximum(late, just_after)))
    return _Losses(lost, leads, natural, extra, quantile)


def draw_paths(
    posterior: WindowPosterior,
    units: Units,
    proposal: PathProposal,
    key: Array,
    count: int,
    *,
    differentiable: bool,
) -> Paths:
    """`count` paths at Sobol' points. If `differentiable`, the weights carry the gradient of the tables."""
    tilt = proposal.tilt
    group = units.group
    groups, nodes, points = posterior.on_grid.shape
    times = posterior.failed.shape[-1]
    normals = tilt.moment.shape[1]
    sizes = [1, normals + (normals > 0), groups, groups, len(group)]
    words = shifted_sobol(jax.random.bits(key, (sum(sizes),), "uint32"), count)
    for_node, for_normals, *others = jnp.split(words, np.cumsum(sizes[:-1]))
    for_leader, for_point, for_loss = (uniform_of_word(part).astype("float32") for part in others)

    untilted = jnp.arange(count) < _UNTILTED * count
    node, leader, point = _draw_place(
        proposal, group, untilted, uniform_of_word(for_node[0]), for_leader, for_point
    )
    unit = np.arange(len(group), dtype="int32")[:, None]
    cell = node * points + point[group]
    losses = _draw_losses(proposal, leader[group] == unit, cell, untilted, for_loss)
    start = (posterior.sum_of[:, None] * (nodes * points) + cell) * times
    fixed = jax.lax.stop_gradient(posterior.failed).ravel()
    year_of_loss = apart(lambda: 1 + count_below(fixed, start + 1, times - 1, losses.quantile))

    # The proposal's density sums over every lost unit that could have been its group's leader.
    place = (np.arange(groups, dtype="int32")[:, None] * nodes + node) * points + point
    average = _read(proposal.lost_at_node, unit * nodes + node).clip(_RAREST)
    unforced = losses.natural / losses.tilted.clip(_RAREST)
    as_leader = apart(lambda: jnp.where(losses.lost, tilt.leader[:, None] / average * unforced, 0))
    unled = _read(proposal.grid_leans.sum(0), place)
    group_lean = unled + jax.ops.segment_sum(as_leader, group, groups, indices_are_sorted=True)
    unit_lean = jnp.where(losses.lost, losses.tilted / losses.natural.clip(TINY), 1 - losses.extra)
    node_lean = proposal.node_leans.sum(0)[node]
    log_lean = jnp.log(node_lean) + jnp.log(group_lean).sum(0) + jnp.log(unit_lean).sum(0)

    time_invariant, log_weight, in_part = _draw_time_invariant(tilt, for_normals)
    log_weight -= jnp.logaddexp(log_lean + math.log1p(-_UNTILTED), math.log(_UNTILTED))
    log_weight = jnp.where(jnp.any(losses.leads & (losses.natural <= 0), axis=0), -jnp.inf, log_weight)
    if len(units.dependent):
        log_weight += _log_dependence(posterior, units, cell, year_of_loss)
    if differentiable:  # by the score function: zero, with the gradient of the path's log-probability
        score = safe_log(posterior.node[node]) + safe_log(_read(posterior.on_grid, place)).sum(0)
        score += _log_mass(posterior.failed, start, year_of_loss).sum(0)
        log_weight += jnp.where(score > -jnp.inf, score - jax.lax.stop_gradient(score), 0)

    as_leader /= group_lean[group]
    forced = tilt.extra[:, None] * as_leader + (1 - as_leader) * losses.extra / losses.tilted.clip(_RAREST)
    return Paths(
        year_of_loss=year_of_loss,
        time_invariant=time_invariant,
        log_weight=log_weight,
        node=node,
        place=place,
        as_leader=as_leader,
        as_extra=losses.lost * forced,
        without_leader=unled / group_lean,
        in_part=in_part,
    )


def _draw_time_invariant(tilt: Tilt, words: Array) -> tuple[Array, Array, Array]:
    """The normals, their log-weights, and the chance that each part of the mixture drew them."""
    if len(words) == 0:
        return jnp.zeros(words.shape), jnp.zeros(words.shape[1]), jnp.zeros((2, words.shape[1]), "float32")
    shares, mean, spread = tilt.mixture()
    part = (uniform_of_word(words[0]) > shares[0]).astype("int32")
    normals = mean.T[:, part] + spread.T[:, part] * normal_of_word(words[1:])
    distance = jnp.sum(((normals - mean[..., None]) / spread[..., None]) ** 2, axis=1)
    log_density = (jnp.log(shares) - jnp.log(spread).sum(1))[:, None] - distance / 2
    log_total = jnp.logaddexp(*log_density)
    return (
        normals,
        -jnp.sum(normals**2, axis=0) / 2 - log_total,
        jnp.exp(log_density - log_total).astype("float32"),
    )


def _log_mass(failed: Array, start: Array, year: Array) -> Array:
    """ln of the chance of loss in that `year`, from the row of `failed` that begins at `start`."""
    last = failed.shape[-1] - 1
    by_then = jnp.where(year > last, 1, _read(failed, start + year.clip(max=last)))
    return safe_log(by_then - _read(failed, start + year - 1))


def _log_dependence(posterior: WindowPosterior, units: Units, cell: Array, year_of_loss: Array) -> Array:
    """Lives are drawn independently. This weight ties those of a chain together again."""
    failed = posterior.profiles_failed
    _, nodes, points, times = failed.shape
    alone, if_none, if_any = posterior.dependent[..., None]
    given = jnp.where(jnp.any(year_of_loss[units.earlier] < times, axis=1), if_any, if_none)
    start = (
        jnp.stack([jnp.broadcast_to(alone, given.shape), given]) * (nodes * points) + cell[units.dependent]
    ) * times
    drawn, true = _log_mass(failed, start, year_of_loss[units.dependent])
    return jnp.where(drawn > -jnp.inf, true - drawn, 0).sum(0)


def expectations(proposal: PathProposal, paths: Paths, weight: Float[Array, " paths"]) -> tuple[Tilt, Array]:
    """What fits the tilt to the paths under `weight`, and each node's part of that weight."""
    by_node = jax.ops.segment_sum(weight, paths.node, proposal.node_leans.shape[1])
    node_shares = proposal.node_leans / proposal.node_leans.sum(0).clip(TINY)
    grid_shares = proposal.grid_leans / proposal.grid_leans.sum(0).clip(TINY)
    by_place = jnp.zeros(grid_shares[0].size, "float32").at[paths.place].add(paths.without_leader * weight)
    grid_powers = grid_shares.reshape(len(grid_shares), -1) @ by_place
    normals = paths.time_invariant.astype("float32")
    found = Tilt(
        leader=paths.as_leader @ weight,
        extra=paths.as_extra @ weight,
        node_powers=node_shares @ by_node,
        grid_powers=grid_powers * weight.sum() / grid_powers.sum().clip(SMALL),
        shares=paths.in_part @ weight,
        moment=(paths.in_part * weight) @ normals.T,
        second_moment=(paths.in_part * weight) @ normals.T**2,
    )
    return found, by_node
