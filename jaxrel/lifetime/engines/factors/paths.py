"""Draws paths: a year of loss for every unit, by importance sampling from the posterior. See `tilt`.

Paths run along the last axis of every array, which lets the loops over them vectorise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.roots import count_below
from jaxrel.core.sobol import normal_of_word, sobol_words, uniform_of_word
from jaxrel.core.special import as_float, safe_log
from jaxrel.core.trees import apart
from jaxrel.lifetime.engines.factors.beliefs import Beliefs
from jaxrel.lifetime.engines.factors.layout import Layout, Units
from jaxrel.lifetime.engines.factors.tilt import Tilt, by_powers, defensive

_RAREST = 1e-30  # a loss that is less likely is never forced
# This share of the paths comes from the posterior itself, which bounds every weight (Hesterberg 1995). A tilt
# towards many losses would hardly ever draw an intact structure, which may yet fail under a rare load.
_UNTILTED = 1 / 16


class Posterior(NamedTuple):
    """What the paths of one window are drawn from."""

    node: Float[Array, " nodes"]
    on_grid: Float[Array, "groups nodes points"]
    failed: Float[Array, "sums nodes points times"]
    sum_of: Int[Array, " units"]
    # The profiles of the dependent units: as such, and given that no earlier life failed, or that one did.
    dependent: Int[Array, "3 dependent"]
    profiles_failed: Float[Array, "profiles nodes points times"]


def posterior_in(layout: Layout, units: Units, beliefs: Beliefs, failed: Array, window: Array) -> Posterior:
    """`failed` holds the chances of the units' sums."""
    own = layout.profile_of[window, units.dependent_life]
    return Posterior(
        node=jnp.exp(beliefs.log_node[window]).astype("float32"),
        on_grid=beliefs.on_grid[layout.groups.sum_of[window]],
        failed=failed,
        sum_of=units.sums.sum_of[window],
        dependent=jnp.stack([own, layout.profiles.if_none_failed[own], layout.profiles.if_any_failed[own]]),
        profiles_failed=beliefs.failed,
    )


class Proposal(NamedTuple):
    """A tilt, worked out for the nodes of one replicate. A lean is a ratio of proposal to posterior."""

    tilt: Tilt
    node_leans: Float[Array, "powers nodes"]  # times their shares in the mixture
    node_edges: Float[Array, "2 nodes"]  # tilted, and untilted
    leader_edges: Float[Array, " units"]  # cumulative within each group, and raised by the group's number
    grid_leans: Float[Array, "powers groups nodes points"]  # times their shares, and the chance of no leader
    grid_edges: Float[Array, "units+2*groups nodes points"]  # given each leader, given none, untilted
    lost: Float[Array, "units nodes points"]
    lost_at_node: Float[Array, "units nodes"]


def propose(posterior: Posterior, units: Units, tilt: Tilt, year: Array) -> Proposal:
    """The proposal that leans towards losses by `year`."""
    posterior = jax.lax.stop_gradient(posterior)
    groups, group = len(posterior.on_grid), units.group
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
    return Proposal(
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
    return total / total[..., -1:].clip(1e-37)


class Paths(NamedTuple):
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
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def draw_paths(
    posterior: Posterior, units: Units, proposal: Proposal, key: Array, count: int, *, differentiable: bool
) -> Paths:
    """`count` paths at Sobol' points. If `differentiable`, the weights carry the gradient of the tables."""
    tilt, group = proposal.tilt, units.group
    groups, nodes, points = posterior.on_grid.shape
    times = posterior.failed.shape[-1]
    normals = tilt.moment.shape[1]
    sizes = [1, normals + (normals > 0), groups, groups, len(group)]
    words = sobol_words(sum(sizes), count) ^ jax.random.bits(key, (sum(sizes), 1), "uint32")
    for_node, for_normals, *others = jnp.split(words, np.cumsum(sizes[:-1]))
    for_leader, for_point, for_loss = (uniform_of_word(part).astype("float32") for part in others)

    untilted = jnp.arange(count) < _UNTILTED * count
    node = count_below(
        proposal.node_edges.ravel(), nodes * untilted.astype("int32"), nodes - 1, uniform_of_word(for_node[0])
    )
    own_group = np.arange(groups, dtype="int32")[:, None]
    leader = count_below(proposal.leader_edges, 0, len(group), own_group + as_float(for_leader))  # type: ignore[arg-type]
    leader = jnp.where(jnp.append(group, -1)[leader] == own_group, leader, len(group) + own_group)
    leader = jnp.where(untilted, len(group) + groups + own_group, leader)
    point = count_below(proposal.grid_edges.ravel(), (leader * nodes + node) * points, points - 1, for_point)
    node, leader, point = apart(lambda: (node, leader, point))

    unit = np.arange(len(group), dtype="int32")[:, None]
    cell = node * points + point[group]
    natural = apart(lambda: _read(proposal.lost, unit * (nodes * points) + cell))
    extra = jnp.where(natural > _RAREST, tilt.extra[:, None], 0)
    tilted = natural + (1 - natural) * extra
    leads = leader[group] == unit
    drawn = jnp.where(untilted, natural, tilted)
    lost = leads | (for_loss < drawn)

    # The uniform that decided on the loss goes on to give its year.
    early = natural * jnp.where(leads, for_loss, for_loss / drawn.clip(_RAREST))
    late = natural + (1 - natural) * (for_loss - drawn) / (1 - drawn).clip(_RAREST)
    quantile = apart(
        lambda: jnp.where(lost, early.clip(1e-37), jnp.maximum(late, natural * (1 + 1e-6) + 1e-37))
    )
    start = (posterior.sum_of[:, None] * (nodes * points) + cell) * times
    fixed = jax.lax.stop_gradient(posterior.failed).ravel()
    year_of_loss = apart(lambda: 1 + count_below(fixed, start + 1, times - 1, quantile))

    place = (own_group * nodes + node) * points + point
    average = _read(proposal.lost_at_node, unit * nodes + node).clip(_RAREST)
    as_leader = apart(
        lambda: jnp.where(lost, tilt.leader[:, None] / average * (natural / tilted.clip(_RAREST)), 0)
    )
    unled = _read(proposal.grid_leans.sum(0), place)
    group_lean = unled + jax.ops.segment_sum(as_leader, group, groups, indices_are_sorted=True)
    unit_lean = jnp.where(lost, tilted / natural.clip(1e-37), 1 - extra)
    log_lean = (
        jnp.log(proposal.node_leans.sum(0)[node]) + jnp.log(group_lean).sum(0) + jnp.log(unit_lean).sum(0)
    )

    time_invariant, log_weight, in_part = _draw_time_invariant(tilt, for_normals)
    log_weight -= jnp.logaddexp(log_lean + math.log1p(-_UNTILTED), math.log(_UNTILTED))
    log_weight = jnp.where(jnp.any(leads & (natural <= 0), axis=0), -jnp.inf, log_weight)
    if len(units.dependent):
        log_weight += _log_dependence(posterior, units, cell, year_of_loss)
    if differentiable:
        score = safe_log(posterior.node[node]) + safe_log(_read(posterior.on_grid, place)).sum(0)
        score += _log_mass(posterior.failed, start, year_of_loss).sum(0)
        log_weight += jnp.where(score > -jnp.inf, score - jax.lax.stop_gradient(score), 0)

    as_leader /= group_lean[group]
    forced = tilt.extra[:, None] * as_leader + (1 - as_leader) * extra / tilted.clip(_RAREST)
    return Paths(
        year_of_loss,
        time_invariant,
        log_weight,
        node,
        place,
        as_leader,
        lost * forced,
        unled / group_lean,
        in_part,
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


def _log_dependence(posterior: Posterior, units: Units, cell: Array, year_of_loss: Array) -> Array:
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


def expectations(proposal: Proposal, paths: Paths, weight: Float[Array, " paths"]) -> tuple[Tilt, Array]:
    """What fits the tilt to the paths under `weight`, and each node's part of that weight."""
    by_node = jax.ops.segment_sum(weight, paths.node, proposal.node_leans.shape[1])
    node_shares = proposal.node_leans / proposal.node_leans.sum(0).clip(1e-37)
    grid_shares = proposal.grid_leans / proposal.grid_leans.sum(0).clip(1e-37)
    by_place = jnp.zeros(grid_shares[0].size, "float32").at[paths.place].add(paths.without_leader * weight)
    grid_powers = grid_shares.reshape(len(grid_shares), -1) @ by_place
    normals = paths.time_invariant.astype("float32")
    found = Tilt(
        leader=paths.as_leader @ weight,
        extra=paths.as_extra @ weight,
        node_powers=node_shares @ by_node,
        grid_powers=grid_powers * weight.sum() / grid_powers.sum().clip(1e-30),
        shares=paths.in_part @ weight,
        moment=(paths.in_part * weight) @ normals.T,
        second_moment=(paths.in_part * weight) @ normals.T**2,
    )
    return found, by_node
