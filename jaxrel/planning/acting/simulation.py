"""Whole lives, played out under a strategy. It serves where acting on each component alone cannot: for rules,
alarms and policies, which couple the components, and for a structure that reads the damage itself.

Each future's drawn sets say which lives in place are to fail, so rare failures are met. The outcomes of
inspections are drawn, and their score gives the gradient.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.arrays import each, share
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.special import SMALL, as_float
from jaxrel.lifetime.model.history import Sample
from jaxrel.lifetime.model.members import continuous_state
from jaxrel.lifetime.model.walls import wall_left_behind
from jaxrel.planning.acting.fleet import refuse_fleet
from jaxrel.planning.acting.lines import (
    Arrangement,
    arranged,
    in_batches,
    in_order,
    line_shares,
    lines_of,
    read,
)
from jaxrel.planning.acting.points import PAST, given_the_record, points_of, times_of
from jaxrel.planning.acting.survival import log_floored
from jaxrel.planning.acting.uniforms import seeds_of, uniforms
from jaxrel.planning.model.ageing import PlannedLives, drawn_lives
from jaxrel.planning.model.costs import StepSums
from jaxrel.planning.model.futures import Futures, FutureStates
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.rules import Strategy, are_chances
from jaxrel.planning.model.steps import Steps, chance_in

T = TypeVar("T")
_LIVES = 2**17  # in a run, at the standard effort
_MOST_STATES = 2**14  # likewise
_FEWEST_SETS = 4
# A life that is going to fail is missed at least this often, unless there are more than so many of them.
_LEAST_MISS = 0.2
_FEW_DOOMED = 3


class PresentStates(NamedTuple):
    """The states of one run in a structure that stands now. States 2k and 2k + 1 are twins."""

    sample: Sample  # of their futures
    centre: Float[Array, "random components states"]
    lives: PlannedLives
    time_invariant: Float[Array, "normals #states"]
    weight: Float[Array, " states"]


def over_present_states(
    futures: Futures, inspector: Inspector, function: Callable[[PresentStates, Array], T], key: Array
) -> T:
    """`function(states, key)` of each run. Only under a trace."""
    refuse_fleet(inspector)
    runs = len(futures.states.weight)
    seeds = seeds_of(key, runs)
    futures, arrangement = arranged(futures, inspector, seeds)

    def of_run(run: FutureStates, seed: Array, key: Array) -> T:
        return function(_present_states(futures, inspector, arrangement, run, seed), key)

    keys = jax.random.split(fast_key(key), runs)
    return each(jax.checkpoint(of_run, prevent_cse=False), futures.states, seeds, keys)


def _present_states(
    futures: Futures, inspector: Inspector, arrangement: Arrangement, run: FutureStates, seed: Array
) -> PresentStates:
    future = np.arange(len(run.weight))
    normals = (run.centre + futures.survey.own_share * run.residuals).transpose(1, 2, 0)
    weight = run.weight
    if run.sets is None and inspector.has_walls:
        lost = drawn_lives(inspector.model, run.sample, futures.now).lost_before
        normals = jnp.concatenate([normals, lost[None]])
    if run.sets is not None:
        future, normals, weight = _drawn_by_sets(futures, inspector, arrangement, run, seed)
    future, normals, weight = future.repeat(2), normals.repeat(2, -1), weight.repeat(2) / 2
    lives = inspector.begin(normals, np.arange(inspector.count)[:, None], futures.survey.start[:, None])
    sample = jax.tree.map(lambda leaf: leaf[future], run.sample)
    time_invariant = run._replace(sample=sample).time_invariant

    def past_year(year: Array) -> Array:
        return inspector.log_stands(inspector.members(lives.end <= year), time_invariant, year[None])[0]

    if futures.now and not futures.past_is_drawn:
        weight *= jnp.exp(jax.lax.map(past_year, np.arange(1, futures.now + 1)).sum(0))
    return PresentStates(sample, run.centre[future].transpose(1, 2, 0), lives, time_invariant, weight)


def _drawn_by_sets(
    futures: Futures, inspector: Inspector, arrangement: Arrangement, run: FutureStates, seed: Array
) -> tuple[np.ndarray, Array, Array]:
    """For some sets of each future, lives in place with which just the set's members fail.

    Returns their future, their normals and their weight.
    """
    assert run.sets is not None
    count, available = run.sets.weight.shape
    wanted = int(
        max(min(_LIVES / inspector.count, _MOST_STATES) * futures.effort / (2 * count), _FEWEST_SETS)
    )
    chosen = np.arange(wanted) % available
    lines = lines_of(futures, inspector, arrangement, run, 1, seed)
    points = points_of(inspector, lines, 0, lines.start, times_of(futures, lines, as_float(inspector.years)))
    mass = given_the_record(futures, inspector, run, lines, points)[0]
    is_failing = np.arange(len(mass)) < PAST + len(inspector.years)
    by_class = jnp.stack([mass[~is_failing].sum(0), mass[is_failing].sum(0)])
    for_class, for_line, for_point = uniforms(seed, 1, 3, inspector.count, wanted, count)
    failing = read(lines, arrangement, mass.sum(0), by_class[1:])[0]
    fails, chance = _failing_components(inspector, run.sets.lost[:, chosen].T, failing, for_class)

    def picked(weights: Array, uniform: Array) -> Array:
        """A place along the first axis, in proportion to the `weights`."""
        rising = jnp.cumsum(weights, 0)
        return (rising < uniform * rising[-1]).sum(0).clip(max=len(rising) - 1)

    def line_of(batch: tuple[int, ...], shares: Array, masses: Array, numbers: Array) -> Array:
        some = np.array(batch, int)
        weights = jnp.where(
            fails[some, None], (shares * masses[1])[:, :, None], (shares * masses[0])[:, :, None]
        )
        place = picked(weights.swapaxes(0, 1), for_line[some])
        return jnp.take_along_axis(jnp.broadcast_to(numbers, shares.shape), place, 1)

    numbers = in_batches(lines, jnp.arange(len(lines.component)))
    of_shared, of_own = map(
        line_of, arrangement[:2], line_shares(lines, mass.sum(0)), in_batches(lines, by_class), numbers
    )
    line = in_order(arrangement, of_shared, of_own, 0)
    point = picked(jnp.where(is_failing[:, None, None, None] == fails, mass[:, line], 0), for_point)
    weight = run.weight * run.sets.weight[:, chosen].T * (available / wanted) * chance
    normals = points.lives.normals[:, point, line]
    return np.tile(np.arange(count), wanted), normals.reshape(*normals.shape[:2], -1), weight.ravel()


def _failing_components(
    inspector: Inspector,
    lost: Bool[Array, "members sets futures"],
    failing: Float[Array, "components futures"],
    uniform: Array,
) -> tuple[Bool[Array, "components sets futures"], Float[Array, "sets futures"]]:
    """Which components fail, given that just the `lost` members do; and the chance of that."""
    columns = inspector.columns
    chances: list[Any] = [jnp.where(column[:, None] >= 0, failing[column], 0)[:, None] for column in columns]
    from_here_on: list[Any] = list(
        itertools.accumulate(chances[::-1], lambda one, other: one + (1 - one) * other)
    )[::-1]
    fails = []
    still_needed = lost
    for column, chance, of_any in zip(columns, chances, from_here_on, strict=True):
        fails.append(lost & (uniform[column] < jnp.where(still_needed, share(chance, of_any), chance)))
        still_needed &= ~fails[-1]
    places = np.argsort(columns.ravel())[-inspector.count :]
    log_chance = jnp.where(lost, log_floored(from_here_on[0]), log_floored(1 - from_here_on[0])).sum(0)
    return jnp.concatenate(fails)[places], jnp.exp(log_chance)


def renewed_lives(
    inspector: Inspector, states: PresentStates, time: Array, key: Array, lives: PlannedLives | None = None
) -> PlannedLives:
    """Those that a repair of each of the `lives` would begin; by default of those in place."""
    components = inspector.model.system.components
    fresh = states.centre + components.own_share[..., None] * standard_normal(key, states.centre.shape)
    normals = jnp.where(inspector.layout.fresh[..., None], fresh, states.lives.normals[: len(fresh)])
    if inspector.has_walls:
        kept, ground = np.transpose(inspector.layout.walls)[..., None]
        lost = inspector.at(partial(wall_left_behind, components.law), lives or states.lives, time, ground)
        normals = jnp.concatenate([normals, jnp.where(kept, lost, 0)[None]])
    return inspector.begin(normals, states.lives.component, time)


def structure_state(inspector: Inspector, lives: PlannedLives, time: Any) -> Array:
    """What the structure takes of each life: whether it has failed, or its damage."""
    system = inspector.model.system
    return (
        inspector.at(continuous_state(system), lives, time)
        if system.structure.continuous
        else lives.end <= time
    )


class _Playing(NamedTuple):
    lives: PlannedLives
    memory: Any  # of the strategy
    stands: Float[Array, " states"]
    ratio: Float[
        Array, " states"
    ]  # of the true chance of the outcomes so far to that with which they were drawn
    score: Float[Array, " states"]  # zero, with the gradient of ln of that true chance


def simulated_sums(
    inspector: Inspector, strategy: Strategy, steps: Steps, states: PresentStates, key: Array
) -> StepSums:
    """Of one run."""
    count = len(states.weight)
    lives = states.lives._replace(start=jnp.broadcast_to(states.lives.start, states.lives.end.shape))
    ones = jnp.ones(count)

    def summed(playing: _Playing, values: Float[Array, "*some states"]) -> Array:
        """The score takes each state's twin as its baseline, which has no effect on its mean."""
        values = values * playing.ratio * states.weight
        twin = values.reshape(*values.shape[:-1], -1, 2)[..., ::-1].reshape(values.shape)
        return (values + playing.score * (values - playing.ratio * twin)).sum(-1)

    def step(playing: _Playing, of_step: tuple[Array, ...]) -> tuple[_Playing, tuple[Array, Array]]:
        end, length, year, number = of_step
        members = inspector.members(structure_state(inspector, playing.lives, end))
        log_stands = inspector.log_stands(members, states.time_invariant, inspector.now + 1 + year[None])[0]
        undefined = jnp.where(jnp.isnan(playing.lives.end).any(0), jnp.nan, 0)
        fails = chance_in(length, log_stands) + undefined
        chances = summed(playing, jnp.stack([playing.stands * fails, chance_in(1.0, log_stands) + undefined]))
        playing = playing._replace(stands=playing.stands * (1 - fails))

        def campaign() -> tuple[_Playing, Array]:
            after, bills = _campaign(
                inspector, states, strategy, playing, number, end, jax.random.fold_in(key, number)
            )
            return after, summed(after, bills * playing.stands)

        if not len(steps.time):
            return playing, (chances, jnp.zeros(3))
        playing, spent = jax.lax.cond(number < len(steps.time), campaign, lambda: (playing, jnp.zeros(3)))
        return playing, (chances, spent)

    playing = _Playing(lives, strategy._start(inspector.count, count), ones, ones, 0 * ones)
    chances, spent = jax.lax.scan(
        jax.checkpoint(step), playing, (steps.end, steps.length, steps.year, steps.campaign)
    )[1]
    return StepSums(states.weight.sum(), chances, spent[steps.of_campaign])


def _campaign(
    inspector: Inspector,
    states: PresentStates,
    strategy: Strategy,
    before: _Playing,
    number: Array,
    time: Array,
    key: Array,
) -> tuple[_Playing, Float[Array, "3 states"]]:
    """Inspect, and begin a new life wherever the strategy repairs. And the bills, by kind."""
    method_key, outcome_key, life_key, own_key = jax.random.split(key, 4)
    component = before.lives.component
    count = len(states.weight)
    seen = inspector.condition(before.lives, time)
    of_structure, of_load = jax.vmap(inspector.model.time_invariant_values, out_axes=-1)(states.sample)
    whole = seen._replace(variables=seen.variables | of_structure | of_load)
    chances = strategy._inspect(before.memory, number, whole, own_key)
    size = inspector.campaign_dimension
    normals = standard_normal(method_key, (size, count)) if size else jnp.zeros((0, count))
    repair = (chances * inspector.repairs(strategy.threshold, seen, component, normals)).sum(0)
    report = (chances * inspector.reports(seen, strategy.threshold, normals)).sum(0)
    looked = jnp.broadcast_to(chances.sum(0), report.shape)

    # The outcomes in turn: repaired; found, but beyond the repair; inspected in vain; not inspected.
    doomed = (before.lives.end <= inspector.last) & ~seen.failed
    is_tilted = doomed & (doomed.sum(0) <= _FEW_DOOMED) & (report < looked)
    fewer = jnp.where(is_tilted, share((1 - _LEAST_MISS) * looked, report).clip(max=1), 1)
    true = jnp.stack([repair, report, looked])
    drawn = jax.lax.stop_gradient(jnp.stack([repair * fewer, report * fewer, looked]))
    passed = jax.random.uniform(outcome_key, report.shape, "float32") < drawn
    mended, found, inspected = passed

    def of_outcome(edges: Array) -> Array:
        parts = edges[0], edges[1] - edges[0], edges[2] - edges[1]
        return jnp.log(jnp.select(list(passed), list(parts), 1 - edges[2]).clip(SMALL))

    log_ratio = (of_outcome(true) - of_outcome(drawn)).sum(0)
    memory, renewed = strategy._renew(before.memory, number, inspected, found)
    renewed &= jnp.where(found, mended, inspector.within_reach(seen, component))

    def either(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(renewed, range(2, old.ndim)), new, old)

    new = renewed_lives(inspector, states, time, life_key, before.lives)
    start, values, end = jax.tree.map(either, new[2:], before.lives[2:])
    bills = jnp.stack(
        [
            inspector.costs.campaign * (inspected | renewed).any(0),
            jnp.broadcast_to(inspector.inspection_bills(chances).sum(0), count),
            jnp.where(renewed, inspector.repair_price[:, None], 0).sum(0),
        ]
    )
    makes_sense = are_chances(chances, 0) & ~jnp.isnan(repair).any()
    ratio = before.ratio * jnp.exp(jax.lax.stop_gradient(log_ratio)) * jnp.where(makes_sense, 1, jnp.nan)
    score = before.score + log_ratio - jax.lax.stop_gradient(log_ratio)
    return _Playing(
        before.lives._replace(start=start, values=values, end=end), memory, before.stands, ratio, score
    ), bills
