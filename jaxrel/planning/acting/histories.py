"""Whole histories of the members' chains, which correct the structure's chances in `survival`.

In a history those of a drawn set are lost at some time, and no others. Its chance to stand is worked out
twice: truly, and as parts 1 and 2 of `survival` take it. The two differ only where a state was followed by
another with the structure still standing, so their ratio is near 1 and has little noise. The score of the
drawn times gives their gradient.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import constant, each, fold, library, share
from jaxrel.core.kernel import is_eager
from jaxrel.planning.acting.members import MemberTables
from jaxrel.planning.acting.survival import SingleLosses, Transitions, excess_of, exposure_of, log_floored
from jaxrel.planning.acting.uniforms import uniforms
from jaxrel.planning.model.ageing import Ageing
from jaxrel.planning.model.futures import Futures, LossSets
from jaxrel.planning.model.steps import Steps, chance_in

_IN_THE_PAST = np.float32(-1)  # the time from now at which `survival` takes any earlier loss to have come


class Correction(NamedTuple):
    """Each holds the true value, and then that of parts 1 and 2."""

    stands: Float[Any, "2 futures"]  # now
    chances: Float[Any, "2 steps 2 futures"]


def _decided(uniform: Any, chance: Any) -> tuple[Any, Any]:
    """Whether an event of this `chance` happens, and what is left of the `uniform` for the next."""
    xp = library()
    happens = uniform < chance
    if is_eager() and not chance.any():
        return happens, uniform
    return happens, xp.where(happens, uniform / chance, (uniform - chance) / (1 - chance))


def _scored(weight: Any, happened: Any, chance: Any) -> Any:
    """The same `weight`, with the gradient of the chance that the members' events went as they did."""
    if is_eager():
        return weight
    xp = library()
    log_chance = log_floored(xp.where(happened, chance, 1 - chance)).sum(0)
    return weight * xp.exp(log_chance - constant(log_chance))


def correction(
    futures: Futures,
    ageing: Ageing,
    time_invariant: Float[Any, "normals #futures"],
    sets: LossSets,
    tables: MemberTables,
    transitions: Transitions,
    singles: SingleLosses,
    steps: Steps,
    seed: Any,
) -> Correction:
    """From one history for each of the `sets`. Its arrays run over members, sets and futures."""
    xp = library()
    now = futures.now
    is_member = sets.lost.T
    by_then = xp.cumsum(tables.first, 0)[:, :, None]
    ever = by_then[-1]
    weight = sets.weight.T * xp.exp(xp.where(is_member, log_floored(ever), log_floored(1 - ever)).sum(0))
    by_then = constant(by_then).astype("float32")
    relapse, repair = (part[:, :, None].astype("float32") for part in transitions)
    for_loss, for_the_rest = uniforms(seed, 2, 2, *is_member.shape)
    # A member is first lost when its chance to have been lost passes this.
    level = xp.where(is_member, for_loss * by_then[-1], np.float32(np.inf))
    if not is_eager():
        when = (by_then[:-1] <= level).sum(0, keepdims=True)
        of_time = share(xp.take_along_axis(tables.first[:, :, None], when, 0)[0], ever)
        weight = _scored(weight, is_member, xp.where(is_member, of_time, 0))

    def response(lost: Any, year: Any) -> tuple[Any, Any]:
        """ln of the chance to stand this year of the life, and the next from now; truly, and by singles."""
        years = xp.asarray([year, now])
        of_singles = singles.in_years(years)
        log_stands = ageing.log_stands(lost, time_invariant, years + 1)
        return log_stands, of_singles.intact[:, None] + (lost * of_singles.alone[:, :, None]).sum(1)

    def past_year(year: Any, of_load: Any) -> Any:
        return xp.stack([part[0] for part in response(by_then[year] > level, of_load)])

    counts = now > 0 and not futures.past_is_drawn
    lost_now = by_then[now - 1] > level if now else xp.zeros(is_member.shape, bool)
    stood_now = xp.ones((2, *weight.shape))
    fallen_now = 0 * weight
    if counts:
        stood_now = xp.exp(each(past_year, np.arange(now), np.arange(now)).sum(0))
        fallen_now = chance_in(1.0, excess_of(*past_year(now - 1, now)))

    def step(state: Any, of_step: Any) -> tuple[Any, Any]:
        lost, mended, since, uniform, stood, weight = state
        by_then, relapse, repair, year, begins, exposure = of_step
        relapses, uniform = _decided(uniform, mended * constant(relapse))
        weight = _scored(weight, relapses, mended * relapse)
        is_lost = relapses | ~lost & ~mended & (by_then > level)
        lost = lost | is_lost
        since = xp.where(is_lost, begins, since)

        log_stands, of_singles = response(lost, now + year)
        completed = xp.where(lost, since, _IN_THE_PAST).max(0)
        lasted = xp.stack([begins - completed.clip(0), 0 * completed]) + counts * (completed < 0)
        fallen = xp.where(lasted > 0, chance_in(lasted, excess_of(log_stands[-1], of_singles[-1])), 0)
        fails = chance_in(exposure[:, None, None], log_stands[0])
        chances = xp.stack([stood, stood_now], 1) * xp.stack([xp.ones_like(fallen), 1 - fallen]) * fails
        stood = stood * (1 - chance_in(exposure[0], xp.stack([log_stands[0], of_singles[0]])))

        repaired, uniform = _decided(uniform, lost * constant(repair))
        later = _scored(weight, repaired, lost * repair)
        state = lost & ~repaired, (mended & ~is_lost) | repaired, since, uniform, stood, later
        return state, (chances * weight).sum(2)

    begins = constant(steps.end - steps.length - now).astype("float32")
    since = xp.full(is_member.shape, _IN_THE_PAST)
    state = lost_now, xp.zeros_like(lost_now), since, for_the_rest, stood_now, weight
    chances = fold(step, state, (by_then[now:], relapse, repair, steps.year, begins, exposure_of(steps)))[1]
    stands = stood_now * xp.stack([xp.ones_like(weight), 1 - fallen_now])
    return Correction((stands * weight).sum(1), chances.swapaxes(0, 1))
