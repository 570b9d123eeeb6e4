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
from jaxrel.core.trees import frozen
from jaxrel.core.xla import apart
from jaxrel.observations import Condition
from jaxrel.planning.costs import Totals
from jaxrel.planning.simulation.paths import PlayedFutures, bills, over_years, standing, workload
from jaxrel.planning.simulation.rules import Schedule
from jaxrel.planning.simulation.simulator import FutureBatch, SimulatedLives, Simulator

_WORK = 2**18  # numbers that one future may spend on the states of the structure


@eqx.filter_custom_jvp
def gradients(
    simulator: Simulator,
    schedule: Schedule,
    batch: FutureBatch,
    paths: PlayedFutures,
    stands: Array,
    key: Array,
) -> Totals:
    """Zero, with the gradient that the drawn `paths` lack. `stands` is the chance to stand at each visit."""
    zero = paths.undefined  # batched like the tangent
    by_year = jnp.tile(zero, (len(simulator.years), 1))
    return Totals(jnp.tile(zero, (4, 1)), by_year, by_year)


@gradients.def_jvp
def _gradients_jvp(primals: Any, tangents: Any) -> tuple[Totals, Totals]:
    zero = gradients(*primals)
    rest = primals[3:]
    _, change = eqx.filter_jvp(lambda *varied: _expectations(*varied, *rest), primals[:3], tangents[:3])
    return zero, Totals(*(z if c is None else c for z, c in zip(zero, change, strict=True)))


@jax.custom_jvp
def _crossing(time_left: Array, jump: Array) -> Array:
    """Zero, with the slope of a step of height `jump` that comes where `time_left` falls to zero."""
    return jnp.zeros(jnp.broadcast_shapes(time_left.shape, jump.shape))


_crossing.defjvps(lambda change, _, left, jump: jnp.where(jnp.abs(left) < 0.5, -change * jump, 0), None)


def _expectations(
    simulator: Simulator,
    schedule: Schedule,
    batch: FutureBatch,
    paths: PlayedFutures,
    stands: Array,
    key: Array,
) -> Totals:
    (random, count, size) = batch.residuals.shape
    visits = len(schedule.years)
    levels = visits + 1 if simulator.model.system.structure.continuous else 2
    some = int(np.clip(_WORK // (count * len(simulator.years) * levels), 1, count))
    place_key, life_key = jax.random.split(key)
    focus = (jnp.arange(some) + jax.random.randint(place_key, (), 0, count)) % count
    fresh = standard_normal(life_key, (some, random, visits, size))
    members = simulator.members(paths.states)

    def one(pair: tuple[Array, Array]) -> Totals:
        return _of_component(simulator, schedule, batch, paths, members, *pair)

    parts, annual, fails = (part.mean(0) * count for part in jax.lax.map(one, (focus, fresh)))
    visited, inspected = jax.vmap(lambda chances: workload(chances.T[..., None]))(schedule.inspections)
    direct = bills(
        frozen(simulator), schedule.years, paths.visits._replace(visited=visited, inspected=inspected)
    )
    return Totals(parts.at[:3].add(jnp.sum(stands * direct, axis=1)), annual, fails)


def _of_component(
    simulator: Simulator,
    schedule: Schedule,
    batch: FutureBatch,
    paths: PlayedFutures,
    members: Array,
    index: Array,
    fresh: Array,
) -> Totals:
    """The totals, summed over one component's outcomes. Life 0 is in place; life k + 1 begins at visit k."""
    fixed = frozen(simulator)
    visits = len(schedule.years)
    times = as_float(schedule.years.clip(max=simulator.years[-1]))
    in_place = batch.residuals[:, index, None]
    own = jnp.concatenate([in_place, simulator.after_repair(in_place, fresh, index[None, None])], 1)
    starts = jnp.append(batch.start[index], times)
    lives = simulator.begin(batch.centre[:, index, None], own, index[None, None], starts[:, None])

    chance = _chances(simulator, frozen(batch), paths, members, index, lives)
    chance = jnp.where(simulator.years[:, None, None] > starts[:, None], chance, 0)
    stands, fails = standing(chance)
    stretch = jnp.sum(schedule.years < simulator.years[:, None], 1) == np.arange(visits + 1)[:, None]
    at_visits = over_years(schedule.years[:, None] == simulator.years, stands)
    risks = over_years(stretch * fixed.discount(simulator.years), fails)

    # The chance of each life to be in place between visits: with the structure's survival until that life
    # began, and without. What it survived since then is in `stands`.
    def visit(shares: tuple[Array, Array], step: Any) -> Any:
        time, chances, normals, survived, newest = step
        repair = _repair_chance(simulator, schedule, lives, index, time, chances, normals)
        born = jnp.sum(shares[0] * repair * survived, axis=0), jnp.sum(shares[1] * repair, axis=0)
        after = jax.tree.map(lambda share, born: jnp.where(newest, born, share * (1 - repair)), shares, born)
        return after, (shares, born[0])

    first = jnp.zeros(lives.end.shape).at[0].set(1)
    chances = jnp.where(schedule.years[:, None] <= simulator.years[-1], schedule.inspections[:, index], 0)
    steps = times, chances, paths.visits.normals, at_visits, np.eye(visits + 1, dtype=bool)[1:, :, None]
    shares: Any = jax.lax.scan(visit, (first, first), steps)
    last, (before, born) = shares
    alive, placed = (jnp.concatenate([early, end[None]]) for early, end in zip(before, last, strict=True))
    price = jnp.broadcast_to(fixed.costs.repair, simulator.count)[index] * fixed.discount(times)[:, None]
    others = bills(fixed, schedule.years, paths.visits).at[2].add(-price * paths.visits.renewed[:, index])
    spent = (
        jnp.sum(jnp.sum(before[0] * at_visits, axis=1) * others, axis=1).at[2].add(jnp.sum(born * price, 0))
    )
    risk = fixed.costs.failure * jnp.sum(alive * risks, axis=(0, 1))
    annual = jnp.sum(over_years(stretch.T, placed) * chance, axis=1)
    return Totals(jnp.vstack([spent, risk]), annual, jnp.sum(over_years(stretch.T, alive) * fails, axis=1))


def _repair_chance(
    simulator: Simulator,
    schedule: Schedule,
    lives: SimulatedLives,
    index: Array,
    time: Array,
    chances: Array,
    normals: Array,
) -> Array:
    def report(seen: Condition) -> Any:
        return sum(chances[:, None, None] * simulator.repairs(seen, index, schedule.threshold, normals))

    edge = simulator.condition(lives, index, lives.end.clip(max=time + 1))
    failed, whole = (report(edge._replace(failed=jnp.full_like(edge.failed, f))) for f in (True, False))
    jump = _crossing(lives.end - time, jax.lax.stop_gradient(failed - whole))
    return report(simulator.condition(lives, index, time)) + jump


def _chances(
    simulator: Simulator,
    batch: FutureBatch,
    paths: PlayedFutures,
    members: Array,
    index: Array,
    lives: SimulatedLives,
) -> Array:
    """The structure's chance to fail in each year, with each of a component's lives in place."""
    parts = simulator.model.system.member_components
    continuous = simulator.model.system.structure.continuous
    member_of = np.full(simulator.count, -1)
    table = np.tile(simulator.index, max(map(len, parts)))
    for member, row in enumerate(parts):
        member_of[row] = member
        table[row, : len(row)] = row
    mates = jnp.asarray(table)[index]
    mine = np.arange(len(parts))[:, None] == jnp.asarray(member_of)[index]
    rest = jnp.where(mates[:, None] == index, -jnp.inf if continuous else False, paths.states[:, mates]).max(
        1
    )

    def given(state: Array | bool) -> Array:
        return frozen(simulator).chance(
            jnp.where(mine, jnp.maximum(rest, state)[:, None], members), batch.time_invariant
        )

    states = jax.vmap(lambda year: simulator.state(lives, index, year))(simulator.years)
    if continuous:
        return jax.vmap(given, 1, 1)(states)
    whole, failed = apart(lambda: [given(state)[:, None] for state in (False, True)])
    return jnp.where(states, failed, whole) + _crossing(
        lives.end - simulator.years[:, None, None], failed - whole
    )
