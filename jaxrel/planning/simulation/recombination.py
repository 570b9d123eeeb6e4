"""A schedule's cost on futures with strata.

Each component is played out from every point of its line. A history of the structure takes one of those
paths for each component that is ever lost, and losses are drawn far more often than they happen. The
histories' weights are those of a mixture of several such tilts (Hesterberg 1995), so that none is large.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, UInt32

from jaxrel.core.kernel import Kernel
from jaxrel.core.special import HUGE, SMALL, as_float, log1mexp
from jaxrel.core.xla import apart
from jaxrel.lifetime.model.system import dimension, values_of
from jaxrel.planning.costs import Costs, Totals
from jaxrel.planning.simulation.expectation import states_at_once, sums
from jaxrel.planning.simulation.paths import PlayedFutures, over_years, play, standing, workload
from jaxrel.planning.simulation.rules import Schedule
from jaxrel.planning.simulation.simulator import FutureBatch, Simulator
from jaxrel.planning.simulation.strata import POINTS, ResolvedFutures, Strata
from jaxrel.planning.simulation.tilt import PathTilt
from jaxrel.planning.simulation.years import has_year
from jaxrel.variables.vector import Values

_EXTRA_LOSSES = np.array([0, 1, 1, 2, 0, 2, 3.5, 1])  # expected in each history of a future, beyond its own
_HISTORIES_PER_COMPONENT = 2  # few components need only the first few
_MOST_TILTED = 0.9  # a component's chance to be lost, so that the histories without it are drawn too
# Weights within a path add noise to a component's chance of loss. Where many are likely to be lost, that
# noise would multiply and is not needed.
_LIKELY = 0.2
_FEW_LIKELY = 3
_LEAST_SURVIVED = 0.02  # how often a path is picked, relatively, whose past loss the structure cannot survive


class Simulated(NamedTuple):
    """The sums of each run; and for each future a damaged state that matters, with its weight."""

    totals: Totals
    weight: Float[Array, " runs"]
    states: Bool[Array, "futures members"] | None
    state_weight: Float[Array, " futures"] | None


class _Recombined(NamedTuple):
    """Several for each future, end to end."""

    lost: UInt32[Array, "words components histories"]
    repaired: UInt32[Array, "words components histories"]  # of the components that are ever lost
    weight: Float[Array, " histories"]


@Kernel
def simulate(
    resolved: ResolvedFutures, schedule: Schedule, costs: Costs, key: Array, first: Array
) -> Simulated:
    """Half of the runs, from the `first`: so two threads can share the work."""
    futures = resolved.futures
    runs, states = futures.weight.shape
    runs //= 2
    half = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=runs)
    sample, weight, log_past = jax.tree.map(half, (futures.sample, futures.weight, futures.log_past))
    futures = replace(futures, sample=sample, weight=weight, log_past=log_past)
    key = jax.random.fold_in(key, first)
    if resolved.strata is None:
        return Simulated(*sums(futures, schedule, costs, key), None, None)
    simulator = Simulator(futures, costs)
    size = states_at_once(futures, POINTS * simulator.count)

    def chunk(number: Array) -> Simulated:
        def of_chunk(leaf: Array) -> Array:
            corner: Any = *[np.int32(0)] * (leaf.ndim - 2), first, number * size
            return jax.lax.dynamic_slice(leaf, corner, (*leaf.shape[:-2], runs, size)).reshape(
                *leaf.shape[:-2], -1
            )

        part = futures.part(number, size)
        batch = simulator.batch(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), part.sample))
        strata = jax.tree.map(of_chunk, resolved.strata)
        one = _of_futures(simulator, resolved, schedule, batch, strata, jax.random.fold_in(key, number))

        def by_run(value: Array) -> Array:
            return jnp.moveaxis(
                jnp.sum(value.reshape(*value.shape[:-1], runs, size) * part.weight, -1), -1, 0
            )

        assert one.state_weight is not None
        totals, weight = jax.tree.map(by_run, one[:2])
        return Simulated(totals, weight, one.states, one.state_weight * part.weight.ravel())

    chunks = jax.lax.map(chunk, jnp.arange(states // size, dtype="int32"))
    summed = jax.tree.map(lambda leaf: leaf.sum(0), chunks[:2])
    return Simulated(*summed, *jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), chunks[2:]))


def _of_futures(
    simulator: Simulator,
    resolved: ResolvedFutures,
    schedule: Schedule,
    batch: FutureBatch,
    strata: Strata,
    key: Array,
) -> Simulated:
    """With the futures along the last axis of the totals and the weight."""
    path_key, history_key, state_key = jax.random.split(key, 3)
    paths = _play_points(simulator, resolved, schedule, batch, strata, path_key)
    past = _points_in_front(strata.lost)
    ever_lost = jnp.any(paths.lost | past != 0, axis=0)
    histories = _recombine(
        resolved, paths._replace(lost=paths.lost | past), ever_lost, jnp.any(past != 0, axis=0), history_key
    )
    size = batch.residuals.shape[-1]
    copies = len(histories.weight) // size
    time_invariant = jax.tree.map(lambda leaf: jnp.tile(leaf, copies), batch.time_invariant)
    members = simulator.members(histories.lost, jnp.bitwise_or)
    weight = histories.weight * _past(simulator, members, time_invariant) + jnp.tile(
        paths.undefined.reshape(POINTS, size).sum(0), copies
    )

    def chance_in(year: Array) -> Array:
        return simulator.chance(has_year(members, year)[None], time_invariant, year[None])[0]

    chance = jax.lax.map(chance_in, simulator.years)
    stands, fails = standing(chance)
    risk = simulator.costs.failure * over_years(simulator.discount(simulator.years), fails)
    spent = _spending(simulator, schedule, paths, ever_lost, histories, stands)

    def by_future(value: Array) -> Array:
        return jnp.mean((value * weight).reshape(*value.shape[:-1], copies, size), axis=-2)

    totals = jax.tree.map(by_future, Totals(jnp.vstack([spent, risk]), chance, fails))
    states, state_weight = _risky_states(simulator, members, fails * weight / copies, size, state_key)
    return Simulated(totals, by_future(jnp.ones_like(weight)), states, state_weight)


def _points_in_front(leaf: Float[Array, "points *some futures"]) -> Float[Array, "*some points*futures"]:
    return jax.lax.collapse(jnp.moveaxis(leaf, 0, -2), leaf.ndim - 2)


def _play_points(
    simulator: Simulator,
    resolved: ResolvedFutures,
    schedule: Schedule,
    batch: FutureBatch,
    strata: Strata,
    key: Array,
) -> PlayedFutures:
    """The futures once for each point of the lines."""
    centre, residuals, time_invariant = jax.tree.map(
        lambda leaf: jnp.tile(leaf, POINTS), (batch.centre, batch.residuals, batch.time_invariant)
    )
    residuals += resolved.direction[..., None] * _points_in_front(strata.shift)
    share = as_float(_points_in_front(strata.share))
    fails = simulator.begin(centre, residuals, simulator.index, batch.start).end <= simulator.years[-1]
    likely = jnp.sum((share * fails).reshape(simulator.count, POINTS, -1), axis=1) > _LIKELY
    applies = jnp.tile(~likely | (likely.sum(0) <= _FEW_LIKELY), POINTS)
    tilt = PathTilt(share, applies, (resolved.new_direction * simulator.renews)[..., None], POINTS)
    return play(simulator, schedule, FutureBatch(centre, residuals, batch.start, time_invariant), key, tilt)


def _recombine(
    resolved: ResolvedFutures, paths: PlayedFutures, ever_lost: Array, lost_before: Array, key: Array
) -> _Recombined:
    count = len(ever_lost)
    by_point = (count, POINTS, -1)
    mass = jnp.where(ever_lost, paths.weight, 0).reshape(by_point)
    survivable = jnp.where(lost_before, (1 - resolved.alone[:, None]).clip(_LEAST_SURVIVED), 1).reshape(
        by_point
    )
    running = jnp.cumsum(mass * survivable, axis=1)
    chance = mass.sum(1)

    # Each tilt's chance that a component is lost. The estimate of the true one may exceed 1.
    natural = chance / (chance + jnp.abs(1 - chance))
    extra = _EXTRA_LOSSES[: _HISTORIES_PER_COMPONENT * count, None, None]
    pull = jnp.where(
        running[:, -1] > 0, natural**0.8 * (1 - natural) * resolved.importance[:, None] ** 0.5, 0
    )
    tilted = jnp.minimum(natural + extra * pull / pull.sum(0).clip(SMALL), jnp.maximum(natural, _MOST_TILTED))
    tilted = apart(lambda: tilted)
    uniform = apart(lambda: jax.random.uniform(key, (tilted.size,), jnp.float32)).reshape(tilted.shape)
    is_lost = uniform < tilted
    # Given a loss, the same uniform number picks the path.
    wanted = uniform / tilted.clip(SMALL) * running[:, -1]
    point = sum(jnp.int32(running[:, k] <= wanted) for k in range(POINTS - 1))

    def picked(by_path: Array) -> Array:
        """From `*some components points*futures` to `*some components histories futures`."""
        shaped = by_path.reshape(*by_path.shape[:-1], POINTS, -1)
        place = jnp.broadcast_to(
            jnp.swapaxes(point, 0, 1), (*shaped.shape[:-2], len(extra), shaped.shape[-1])
        )
        return jnp.take_along_axis(shaped, place, axis=-2, mode="promise_in_bounds")

    of_pick = jnp.swapaxes(running[:, -1:] / picked(survivable.reshape(count, -1)), 0, 1)
    true = jnp.where(is_lost, of_pick, 1 - chance)
    # Ratios to the tilts' mean chances keep the products of many components within range.
    scale = jnp.where(is_lost, tilted.mean(0), 1 - tilted.mean(0)).clip(SMALL)
    of_tilts = jnp.prod(jnp.where(is_lost[:, None], tilted, 1 - tilted) / scale[:, None], axis=2)
    weight = jnp.prod(true / scale, axis=1) / of_tilts.mean(1)
    lost, repaired = (
        jax.lax.collapse(jnp.where(jnp.swapaxes(is_lost, 0, 1), picked(words), 0), 2)
        for words in (paths.lost, paths.repaired)
    )
    return _Recombined(lost, repaired, weight.ravel())


def _past(simulator: Simulator, members: Array, time_invariant: tuple[Values, Values]) -> Array | float:
    """The likelihood of what the whole structure has been through, and of its standing now.

    It leaves out a typical density of the observed loads, which may be beyond a float.
    """
    model = simulator.model
    structure = model.system.structure

    def one(year: Array, state: Array, of_structure: Values, load: Values) -> Array:
        log_failure, terms = model.load_years(state, structure.capacity(state, of_structure), load, year)
        return terms + log1mexp(log_failure)

    def add(total: Array, year: Array) -> tuple[Array, None]:
        return total + jax.vmap(partial(one, year), -1)(has_year(members, year), *time_invariant), None

    if simulator.now == 0:
        return 1.0
    years = jnp.arange(1, simulator.now + 1, dtype="int32")
    return jnp.exp(
        jax.lax.scan(add, jnp.zeros(members.shape[-1]), years)[0] - _typical_log_density(simulator)
    )


def _typical_log_density(simulator: Simulator) -> Array | float:
    """Of the observed loads, with the load's variables at their medians."""
    model = simulator.model
    if model.record.observed_load is None:
        return 0.0
    system = model.system
    load = values_of(system.load.variables, jnp.zeros(dimension(system.load.variables)))
    intact = jnp.zeros((system.years, len(system.member_components)), bool)
    return model.load_years(intact, jnp.full(system.years, HUGE), load)[1].sum()


def _spending(
    simulator: Simulator,
    schedule: Schedule,
    paths: PlayedFutures,
    ever_lost: Array,
    histories: _Recombined,
    stands: Array,
) -> Float[Array, "3 histories"]:
    """On campaigns, inspections and repairs. The repairs of sound components enter by their mean."""
    costs = simulator.costs
    price = jnp.broadcast_to(costs.repair, simulator.count)[:, None]
    sound = jnp.where(ever_lost, 0, paths.weight * price)
    copies = POINTS * len(histories.weight) // sound.shape[-1]

    def visit(number: Array, spent: Array) -> Array:
        year = schedule.years[number]
        visited, inspected = workload(schedule.inspections[number].T[..., None])
        of_sound = jnp.sum(
            jnp.where(has_year(paths.repaired, year), sound, 0).sum(0).reshape(POINTS, -1), axis=0
        )
        repairs = jnp.tile(of_sound, copies) + jnp.where(has_year(histories.repaired, year), price, 0).sum(0)
        bills = jnp.stack(
            jnp.broadcast_arrays(costs.campaign * visited, costs.inspection @ inspected, repairs)
        )
        return spent + bills * stands[year - simulator.now - 1] * simulator.discount(year)

    real = jnp.sum(schedule.years <= simulator.years[-1], dtype="int32")
    return jax.lax.fori_loop(0, real, visit, jnp.zeros((3, len(histories.weight))))


def _risky_states(
    simulator: Simulator, members: Array, fails: Float[Array, "years histories"], size: int, key: Array
) -> tuple[Array, Array]:
    """For each future, a damaged state, drawn by its part in the risk; and the sum of those parts."""
    any_member = jnp.asarray(jnp.bitwise_or.reduce(members, axis=1))
    damaged = jax.vmap(partial(has_year, any_member))(jnp.asarray(simulator.years))
    running = jnp.cumsum(jnp.where(damaged, fails.clip(0), 0).reshape(-1, size), axis=0)
    place = jnp.sum(running[:-1] < jax.random.uniform(key, (size,)) * running[-1], axis=0, dtype="int32")
    year, copy = jnp.divmod(place, fails.shape[1] // size)
    words = members[..., copy * size + np.arange(size)]
    return jax.vmap(has_year, (-1, 0))(words, simulator.now + 1 + year), running[-1]
