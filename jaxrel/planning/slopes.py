"""The gradient of a schedule's cost, by local expectations (Titsias and Lázaro-Gredilla 2015).

A drawn outcome has no slope. So, for one component at a time, all its outcomes are summed over while the
others keep their drawn paths. The sum of those gradients is unbiased for the chances of inspection, the
methods and the threshold. A year of failure is a step in the law's parameters: its slope is taken from the
lives that fail within half a year of the step, which errs in the second order of that width.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float
from jaxrel.core.trees import apart, frozen
from jaxrel.planning.costs import Totals
from jaxrel.planning.paths import Paths, bills, over_years, standing, workload
from jaxrel.planning.rules import Schedule
from jaxrel.planning.world import Batch, Lives, World

_WORK = 2**18  # numbers that one future may spend on the states of the structure


@eqx.filter_custom_jvp
def slopes(world: World, schedule: Schedule, batch: Batch, paths: Paths, stands: Array, key: Array) -> Totals:
    """Zero, with the gradient that the drawn `paths` lack. `stands` is the chance to stand at each visit."""
    zero = paths.undefined  # batched like the tangent
    return Totals(jnp.tile(zero, (4, 1)), jnp.tile(zero, (len(world.years), 1)))


@slopes.def_jvp
def _slopes_jvp(primals: Any, tangents: Any) -> tuple[Totals, Totals]:
    zero, rest = slopes(*primals), primals[3:]
    _, change = eqx.filter_jvp(lambda *varied: _expectations(*varied, *rest), primals[:3], tangents[:3])
    return zero, Totals(*(z if c is None else c for z, c in zip(zero, change, strict=True)))


@jax.custom_jvp
def _crossing(time_left: Array, jump: Array) -> Array:
    """Zero, with the slope of a step of height `jump` that comes where `time_left` falls to zero."""
    return jnp.zeros(jnp.broadcast_shapes(time_left.shape, jump.shape))


_crossing.defjvps(lambda change, _, left, jump: jnp.where(jnp.abs(left) < 0.5, -change * jump, 0), None)


def _expectations(
    world: World, schedule: Schedule, batch: Batch, paths: Paths, stands: Array, key: Array
) -> Totals:
    (random, count, size), visits = batch.own.shape, len(schedule.years)
    levels = visits + 1 if world.model.system.structure.continuous else 2
    some = int(np.clip(_WORK // (count * len(world.years) * levels), 1, count))
    place_key, life_key = jax.random.split(key)
    focus = (jnp.arange(some) + jax.random.randint(place_key, (), 0, count)) % count
    fresh, members = standard_normal(life_key, (some, random, visits, size)), world.members(paths.states)
    one = lambda pair: _of_component(world, schedule, batch, paths, members, *pair)
    parts, annual = (part.mean(0) * count for part in jax.lax.map(one, (focus, fresh)))
    visited, inspected = jax.vmap(lambda chances: workload(chances.T[..., None]))(schedule.inspections)
    direct = bills(frozen(world), schedule.years, paths.visits._replace(visited=visited, inspected=inspected))
    return Totals(parts.at[:3].add(jnp.sum(stands * direct, axis=1)), annual)


def _of_component(
    world: World, schedule: Schedule, batch: Batch, paths: Paths, members: Array, index: Array, fresh: Array
) -> Totals:
    """The totals, summed over one component's outcomes. Life 0 is in place; life k + 1 begins at visit k."""
    fixed, visits = frozen(world), len(schedule.years)
    times = as_float(schedule.years.clip(max=world.years[-1]))
    own, starts = (
        jnp.concatenate([batch.own[:, index, None], world.after_repair(batch.own[:, index, None], fresh)], 1),
        jnp.append(batch.start[index], times),
    )
    lives = world.begin(batch.centre[:, index, None], own, index[None, None], starts[:, None])

    chance = _chances(world, frozen(batch), paths, members, index, lives)
    chance = jnp.where(world.years[:, None, None] > starts[:, None], chance, 0)
    stands, fails = standing(chance)
    stretch = jnp.sum(schedule.years < world.years[:, None], 1) == np.arange(visits + 1)[:, None]
    at_visits = over_years(schedule.years[:, None] == world.years, stands)
    risks = over_years(stretch * fixed.discount(world.years), fails)

    # The chance of each life to be in place between visits: with the structure's survival until that life
    # began, and without. What it stood since then is in `stands`.
    def visit(shares: tuple[Array, Array], step: Any) -> Any:
        time, chances, normals, stood, newest = step
        repair = _repair_chance(world, schedule, lives, index, time, chances, normals)
        born = jnp.sum(shares[0] * repair * stood, axis=0), jnp.sum(shares[1] * repair, axis=0)
        after = jax.tree.map(lambda share, born: jnp.where(newest, born, share * (1 - repair)), shares, born)
        return after, (shares, born[0])

    first = jnp.zeros(lives.end.shape).at[0].set(1)
    chances = jnp.where(schedule.years[:, None] <= world.years[-1], schedule.inspections[:, index], 0)
    steps = times, chances, paths.visits.normals, at_visits, np.eye(visits + 1, dtype=bool)[1:, :, None]
    shares: Any = jax.lax.scan(visit, (first, first), steps)
    last, (before, born) = shares
    alive, placed = (jnp.concatenate([early, end[None]]) for early, end in zip(before, last, strict=True))
    price = jnp.broadcast_to(fixed.costs.repair, world.count)[index] * fixed.discount(times)[:, None]
    others = bills(fixed, schedule.years, paths.visits).at[2].add(-price * paths.visits.renewed[:, index])
    spent = (
        jnp.sum(jnp.sum(before[0] * at_visits, axis=1) * others, axis=1).at[2].add(jnp.sum(born * price, 0))
    )
    risk = fixed.costs.failure * jnp.sum(alive * risks, axis=(0, 1))
    return Totals(jnp.vstack([spent, risk]), jnp.sum(over_years(stretch.T, placed) * chance, axis=1))


def _repair_chance(
    world: World, schedule: Schedule, lives: Lives, index: Array, time: Array, chances: Array, normals: Array
) -> Array:
    report = lambda seen: sum(chances[:, None, None] * world.reports(seen, schedule.threshold, normals))
    edge = world.condition(lives, index, lives.end.clip(max=time + 1))
    failed, whole = (report(edge._replace(failed=jnp.full_like(edge.failed, f))) for f in (True, False))
    jump = _crossing(lives.end - time, jax.lax.stop_gradient(failed - whole))
    return report(world.condition(lives, index, time)) + jump


def _chances(world: World, batch: Batch, paths: Paths, members: Array, index: Array, lives: Lives) -> Array:
    """The structure's chance to fail in each year, with each of a component's lives in place."""
    parts, continuous = world.model.system.member_components, world.model.system.structure.continuous
    member_of, table = np.full(world.count, -1), np.tile(world.index, max(map(len, parts)))
    for member, row in enumerate(parts):
        member_of[row], table[row, : len(row)] = member, row
    mates, mine = jnp.asarray(table)[index], np.arange(len(parts))[:, None] == jnp.asarray(member_of)[index]
    rest = jnp.where(mates[:, None] == index, -jnp.inf if continuous else False, paths.states[:, mates]).max(
        1
    )
    given = lambda state: frozen(world).chance(
        jnp.where(mine, jnp.maximum(rest, state)[:, None], members), batch
    )
    states = jax.vmap(lambda year: world.state(lives, index, year))(world.years)
    if continuous:
        return jax.vmap(given, 1, 1)(states)
    whole, failed = apart(lambda: [given(state)[:, None] for state in (False, True)])
    return jnp.where(states, failed, whole) + _crossing(
        lives.end - world.years[:, None, None], failed - whole
    )
