"""Acting: from a component's lives and a schedule, to its chances of loss.

On each line, a life that begins at campaign j is followed through all later campaigns, and the outcomes of
its inspections are summed. With R(j, k) its chance to be repaired at campaign k, the chance B(k) that a life
begins there solves the renewal equation

    B(k) = sum over j < k of B(j) R(j, k)

It is solved twice: for components that were never lost, and for those that were lost and then repaired.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxrel.core.arrays import each, fold, library, on_host, special
from jaxrel.core.kernel import is_eager
from jaxrel.core.threads import in_threads
from jaxrel.planning.acting.lines import STANDARD_POINTS, Arrangement, LifeLines, arrange, lines_of, read
from jaxrel.planning.acting.points import (
    PAST,
    LinePoints,
    given_the_record,
    points_of,
    times_of,
    undefined_as,
)
from jaxrel.planning.acting.uniforms import seeds_of, uniforms
from jaxrel.planning.model.ageing import Ageing, PlannedLives
from jaxrel.planning.model.futures import Futures, FutureStates
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.rules import Schedule
from jaxrel.planning.model.steps import Steps

_AT_ONCE = 2**21  # lives times years. A kernel takes the runs side by side if they have no more


class LossTables(NamedTuple):
    """The chances of each component in each future, whether or not the structure stands."""

    past: Float[Any, "now components futures"]  # to have been lost in each year up to now
    first: Float[Any, "steps components futures"]  # to be lost for the first time
    again: Float[Any, "steps components futures"]  # to be lost after an earlier loss was repaired
    lost_repairs: Float[Any, "campaigns components futures"]  # to be lost, and repaired
    sound_repairs: Float[Any, "campaigns components futures"]  # never to have been lost, and repaired
    repairs: Float[Any, "campaigns components futures"]  # to be repaired at all


class _LifeCourse(NamedTuple):
    """Of a life that begins for sure."""

    lost: Float[Any, "*lives steps lines"]
    repaired_sound: Float[Any, "*lives campaigns lines"]
    repaired_lost: Float[Any, "*lives campaigns lines"]


def loss_tables(
    futures: Futures,
    inspector: Inspector,
    arrangement: Arrangement,
    schedule: Schedule,
    steps: Steps,
    seeds: Any,
) -> LossTables:
    """Of all the futures, with their runs end to end."""
    points = len(seeds) * (1 + len(steps.time)) * arrangement.lines * len(inspector.years)
    of_run = partial(_of_run, futures, inspector, arrangement, schedule, steps)
    return over_runs(futures, of_run, seeds, side_by_side=points <= _AT_ONCE)


def idle_losses(futures: Futures, key: Array) -> Float[np.ndarray, "years components futures"]:
    """With no campaign, the chance of loss in each year of the life."""
    layouts = futures.survey.layouts.values()
    cheapest = max(layouts, key=lambda layout: (sum(layout.aligned), -sum(layout.has_outer)))
    ageing = Ageing(futures.model, cheapest, futures.now)
    runs, states = futures.states.weight.shape
    arrangement = arrange(futures, ageing, (), STANDARD_POINTS / 2)._replace(futures=states)

    def of_run(run: FutureStates, seed: Any) -> Any:
        lines = lines_of(futures, ageing, arrangement, run, 1, seed)
        points = points_of(ageing, lines, 0, lines.start, times_of(futures, lines, ageing.years))
        mass, past = given_the_record(futures, ageing, run, lines, points)
        return read(lines, arrangement, mass.sum(0), np.concatenate([past, mass[PAST:][: len(ageing.years)]]))

    return over_runs(futures, of_run, seeds_of(key, runs), side_by_side=False)


def over_runs(
    futures: Futures, function: Callable[[FutureStates, Any], Any], seeds: Any, *, side_by_side: bool
) -> Any:
    """`function` of each run, joined along a last axis of futures."""
    xp = library()
    states = on_host(futures.states._replace(sets=None))

    def of_run(number: Any) -> Any:
        with np.errstate(all="ignore"):  # each thread has its own
            return function(*jax.tree.map(lambda leaf: leaf[number], (states, seeds)))

    if is_eager():
        first = of_run(0)  # it compiles the kernels for all
        with threadpool_limits(1):
            by_run = jax.tree.map(
                lambda *runs: np.stack(runs), first, *in_threads(of_run, range(1, len(seeds)))
            )
    elif side_by_side:
        by_run = jax.vmap(function)(states, seeds)
    else:  # a gradient works each run out again, and so holds only one in memory
        by_run = each(jax.checkpoint(of_run, prevent_cse=False), np.arange(len(seeds)))
    return jax.tree.map(
        lambda leaf: xp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], states.weight.size), by_run
    )


def _of_run(
    futures: Futures,
    inspector: Inspector,
    arrangement: Arrangement,
    schedule: Schedule,
    steps: Steps,
    run: FutureStates,
    seed: Any,
) -> LossTables:
    xp = library()
    campaigns = len(steps.time)
    lines = lines_of(futures, inspector, arrangement, run, 1 + campaigns, seed)
    of_methods = special().ndtri(
        uniforms(seed, 1, campaigns, inspector.campaign_dimension, arrangement.futures)
    )
    follow = partial(_follow, inspector, schedule, steps, of_methods)

    def begin(lines: LifeLines, life: Any) -> LinePoints:
        start = xp.where(life == 0, lines.start, xp.append(0, steps.time)[life])
        return points_of(inspector, lines, life, start, times_of(futures, lines, steps.end))

    if is_eager():
        in_place = begin(lines, 0)
        mass, past = given_the_record(futures, inspector, run, lines, in_place)
        first = follow(lines, 0, in_place._replace(mass=mass))
        lives = _LifeCourse(
            *(np.concatenate([part[None], np.zeros((campaigns, *part.shape))]) for part in first)
        )
        for life, chances in enumerate(
            schedule.inspections, 1
        ):  # a life can begin only where one is inspected
            if len(numbers := np.flatnonzero(chances.any(1)[lines.component])):
                some = lines.only(numbers)
                for whole, part in zip(lives, follow(some, life, begin(some, life)), strict=True):
                    whole[life][:, numbers] = part
    else:
        points = jax.vmap(partial(begin, lines))(np.arange(1 + campaigns))
        mass, past = given_the_record(
            futures, inspector, run, lines, jax.tree.map(lambda leaf: leaf[0], points)
        )
        points = points._replace(mass=points.mass.at[0].set(mass))
        lives = jax.vmap(partial(follow, lines))(np.arange(1 + campaigns), points)

    never_lost, lost_before = _born(lives)
    tables = LossTables(
        past=past,
        first=(never_lost * lives.lost).sum(0),
        again=(lost_before * lives.lost).sum(0),
        lost_repairs=((never_lost + lost_before) * lives.repaired_lost).sum(0),
        sound_repairs=(never_lost * lives.repaired_sound).sum(0),
        repairs=(never_lost + lost_before)[1:, 0],
    )
    by_future = read(lines, arrangement, mass.sum(0), xp.concatenate(tables))
    return LossTables(*xp.split(by_future, np.cumsum(list(map(len, tables)))[:-1]))


def _follow(
    inspector: Inspector,
    schedule: Schedule,
    steps: Steps,
    of_methods: Float[Any, "campaigns normals futures"],
    lines: LifeLines,
    life: Any,
    points: LinePoints,
) -> _LifeCourse:
    """One life through the campaigns after it began."""
    xp = library()
    mass = points.mass
    step_of_failure = np.arange(len(mass))[:, None] - PAST
    in_steps = slice(PAST, PAST + len(steps.end))
    if not len(steps.time):
        return _LifeCourse(mass[in_steps], mass[:0], mass[:0])

    def inspect(state: tuple[Any, Any], campaign: tuple[Any, ...]) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """The state is what has not been repaired: by now, and by the time that it failed."""
        in_place, at_failure = state
        number, time, step, chances, normals = campaign
        chances = xp.where(number < life, 0, chances[lines.component].T[:, None])
        failed = step_of_failure <= step

        def repair_chance(some: Any, lives: PlannedLives) -> Any:
            own = normals[:, lines.future[some]]
            repairs = inspector.look(Inspector.repairs, schedule.threshold, lives, time, failed, own)
            return undefined_as(0, (chances[..., some] * repairs).sum(0), lives.normals)

        if not is_eager():
            repaired = in_place * repair_chance(slice(None), points.lives)
        elif len(some := np.flatnonzero(chances.any(0))):  # the host visits only the lines that are inspected
            start = np.broadcast_to(points.lives.start, len(lines.component))
            lives = inspector.begin(points.lives.normals[..., some], lines.component[some], start[some])
            repaired = np.zeros_like(mass)
            repaired[:, some] = in_place[:, some] * repair_chance(some, lives)
        else:
            return state, (0 * mass[0],) * 2
        left = in_place - repaired
        sums = xp.where(failed, 0, repaired).sum(0), xp.where(failed, repaired, 0).sum(0)
        return (left, xp.where(failed, at_failure, left)), sums

    campaigns = np.arange(len(steps.time)), steps.time, steps.of_campaign, schedule.inspections, of_methods
    step = inspect if is_eager() else jax.checkpoint(inspect, prevent_cse=False)
    (_, at_failure), repaired = fold(step, (mass, mass), campaigns)
    return _LifeCourse(at_failure[in_steps], *repaired)


def _born(lives: _LifeCourse) -> Float[Any, "2 lives 1 lines"]:
    """The chance that each life begins: in a component that was never lost, and in one that was."""
    xp = library()
    count, _, lines = lives.lost.shape

    def pass_on(born: Array, life: Any) -> tuple[Array, None]:
        number, sound, lost = life
        never_lost, lost_before = born[:, number]
        later = xp.stack([never_lost * sound, lost_before * sound + (never_lost + lost_before) * lost])
        return born + xp.pad(later, ((0, 0), (1, 0), (0, 0))), None

    in_place = xp.zeros((2, count, lines)) + np.eye(2, 1)[..., None] * np.eye(count, 1)
    return fold(pass_on, in_place, (np.arange(count), lives.repaired_sound, lives.repaired_lost))[0][
        :, :, None
    ]
