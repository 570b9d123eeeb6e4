"""From the members' chances of loss to the structure's chance to fail, in each future.

A member is a Markov chain of three states: never lost, lost, and repaired after a loss. The structure's
chance is built up in three parts.

1. Each loss acts as if it were the only one: its own hazard thins out the lost state. That is a product over
   the members, and it is exact for one member and for a series system.
2. What losses add by acting together is summed over the futures' drawn sets. A set's weight is a product of
   the chains' chances, so it is smooth in everything. Its excess hazard counts from its last loss.
3. `histories` corrects for what is left: the excess hazard of earlier states.

Arrays with a first axis of two hold the chance to stand until a step and fail in it, and then the chance to
fail in a year of that step's state, for a structure that stands now.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import fold, library, share
from jaxrel.core.kernel import is_eager
from jaxrel.planning.acting.members import MemberTables
from jaxrel.planning.model.ageing import Ageing
from jaxrel.planning.model.futures import Futures, LossSets
from jaxrel.planning.model.steps import Steps, chance_in

_FLOOR = 1e-20  # is added to a chance before its logarithm, so that a chance of zero keeps its gradient
# This share of the lost counts as repaired too, so that the chance of a second loss has a gradient where
# nothing is inspected.
_LEAK = 1e-6
_ALMOST_SURE = 1 - 1e-7
THINS = np.array([1.0, 0.0])  # whether failures after now are taken out


def log_floored(chance: Any) -> Any:
    xp = library()
    return xp.log(xp.where(chance < 0, 0, chance) + _FLOOR)


class SingleLosses(NamedTuple):
    """ln of the chance to stand each year of the life. An axis of length 1 stands for all."""

    intact: Float[Any, "#years #futures"]
    alone: Float[Any, "#years members #futures"]  # what each loss adds to that

    @staticmethod
    def of(ageing: Ageing, time_invariant: Float[Any, "normals #futures"]) -> "SingleLosses":
        system = ageing.model.system
        members = ageing.columns.shape[1]
        states = np.eye(members, members + 1, 1, bool)[..., None]
        by_state = ageing.log_stands(states, time_invariant, np.arange(1, system.years + 1))
        return SingleLosses(by_state[:, 0], by_state[:, 1:] - by_state[:, :1])

    def in_years(self, numbers: Any) -> "SingleLosses":
        """Those years of the life, counted from 0."""
        return self if len(self.intact) == 1 else SingleLosses(self.intact[numbers], self.alone[numbers])


class Transitions(NamedTuple):
    """Of the members' chains."""

    relapse: Float[Any, "steps members futures"]  # from repaired after a loss, to lost
    repair: Float[Any, "steps members futures"]  # of a lost one, in the campaign that ends the step


def transitions_of(tables: MemberTables, now: int) -> Transitions:
    xp = library()
    mended = xp.cumsum(tables.mended - tables.again, 0) - tables.mended  # before each step's campaign
    lost = xp.cumsum(tables.first, 0)[now:] - mended
    relapse = share(tables.again, mended + tables.again + _LEAK * (xp.cumsum(lost, 0) - lost))
    return Transitions(xp.where(relapse > 1, 1, relapse), share(tables.mended, lost))


class Standing(NamedTuple):
    """The chains under part 1. Their first step is the past, and ends now."""

    lost: Float[Any, "steps+1 2 members futures"]
    sound: Float[Any, "steps+1 2 members futures"]
    log_intact: Float[Any, "steps+1 2 #futures"]  # to have stood the intact structure's hazard
    carried: Float[Any, "steps 2 members futures"]  # the part of `lost` that was lost a step before
    bill: Float[Any, "steps futures"]  # for the repairs, in a structure that stands after the step


def standing_of(
    futures: Futures, tables: MemberTables, transitions: Transitions, singles: SingleLosses, steps: Steps
) -> Standing:
    xp = library()
    now = futures.now
    past = singles.in_years(np.arange(now))
    counts = not futures.past_is_drawn
    since_loss = xp.cumsum(xp.broadcast_to(past.alone, (now, *past.alone.shape[1:]))[::-1], 0)[::-1]
    lost_now = (tables.first[:now] * xp.exp(counts * since_loss)).sum(0)
    never_lost = 1 - tables.first[:now].sum(0)
    intact_now = counts * xp.broadcast_to(past.intact, (now, *past.intact.shape[1:])).sum(0)

    ahead = singles.in_years(now + steps.year)
    thins = THINS[:, None, None]

    def step(state: Any, of_step: Any) -> tuple[Any, Any]:
        never_lost, carried, mended = state
        first, relapse, repair, sound_bill, bill, fails = of_step
        never_lost = never_lost - first
        lost = carried + first + mended * relapse
        mended = mended * (1 - relapse)
        sound = never_lost + mended
        stood = lost * (1 - thins * fails)
        repaired = stood * repair
        stood_a_loss = share(mended[0] + stood[0], mended[1] + stood[1])
        bill = share(sound_bill + (bill - sound_bill) * stood_a_loss, sound[0] + stood[0]).sum(0)
        return (never_lost, stood - repaired, mended + repaired + _LEAK * stood), (
            lost,
            sound,
            carried,
            bill,
        )

    def both(now: Any) -> Any:
        return xp.broadcast_to(now, (2, *now.shape))

    fails = chance_in(steps.length[:, None, None], ahead.alone)
    items = tables.first[now:], *transitions, tables.sound_bill, tables.bill, fails
    lost, sound, carried, bill = fold(step, (never_lost, both(lost_now), both(0 * lost_now)), items)[1]
    of_steps = steps.length[:, None] * ahead.intact
    before = xp.cumsum(xp.concatenate([xp.zeros((2, of_steps.shape[1])), of_steps[:-1]]), 0)
    return Standing(
        lost=xp.concatenate([both(lost_now)[None], lost]),
        sound=xp.concatenate([both(never_lost)[None], sound]),
        log_intact=intact_now + before[:, None] * thins[..., 0],
        carried=carried,
        bill=bill,
    )


def exposure_of(steps: Steps) -> Float[Any, "steps 2"]:
    """The part of a year for which each of the two chances is taken."""
    xp = library()
    return xp.stack([steps.length, xp.ones_like(steps.length)], 1)


def of_single_losses(
    standing: Standing, ahead: SingleLosses, steps: Steps
) -> tuple[Float[Any, " futures"], Float[Any, "steps 2 futures"]]:
    """Part 1: the chance to stand now, and the two chances of each step."""
    xp = library()
    total = standing.lost + standing.sound
    stands = xp.exp(standing.log_intact + log_floored(total).sum(2))
    exposure = exposure_of(steps)[..., None]
    by_member = share(standing.lost, total)[1:] * chance_in(exposure[..., None], ahead.alone[:, None])
    by_loss = -xp.expm1(xp.log1p(-by_member * _ALMOST_SURE).sum(2))
    intact = chance_in(exposure, ahead.intact[:, None])
    return stands[0, 0], stands[1:] * (intact + (1 - intact) * by_loss)


def over_sets(sets: Float[Any, "futures sets members"], values: Float[Any, "*some members #futures"]) -> Any:
    """The sums of `values` over the members of each set."""
    *some, members, futures = values.shape
    by_future = values.reshape(-1, members, futures).T
    return (sets @ (np.ascontiguousarray(by_future) if is_eager() else by_future)).T.reshape(
        *some, -1, len(sets)
    )


def excess_of(log_stands: Any, of_singles: Any) -> Any:
    """What a state takes from ln of the chance to stand a year, beyond what its single losses do."""
    xp = library()
    return xp.minimum(log_stands - of_singles, 0)


def of_joint_losses(
    futures: Futures,
    ageing: Ageing,
    time_invariant: Float[Any, "normals #futures"],
    sets: LossSets,
    standing: Standing,
    singles: SingleLosses,
    steps: Steps,
) -> tuple[Float[Any, " futures"], Float[Any, "steps 2 futures"]]:
    """Part 2: what is to be added to those."""
    xp = library()
    marks = sets.lost.astype(standing.lost.dtype)
    years = futures.now + steps.year
    log_stands = ageing.log_stands(sets.lost.T, time_invariant, years + 1)
    ahead = singles.in_years(years)
    of_singles = ahead.intact[:, None] + over_sets(marks, ahead.alone)
    excess = excess_of(log_stands[0], of_singles[0])

    log_lost = log_floored(standing.lost)
    log_weight = over_sets(marks, log_lost) + over_sets(1 - marks, log_floored(standing.sound))
    weight = sets.weight.T * xp.exp(log_weight + standing.log_intact[:, :, None])
    was_complete = xp.exp(over_sets(marks, log_floored(standing.carried) - log_lost[1:]))

    def step(fallen: Any, of_step: tuple[Any, Any]) -> tuple[Any, Any]:
        """`fallen` is the share of a set's weight that its excess hazard has taken."""
        was_complete, length = of_step
        fallen = fallen * was_complete
        return fallen + (1 - fallen) * THINS[:, None, None] * chance_in(length, excess), fallen

    fallen_now = chance_in(1.0, excess) * (futures.now > 0 and not futures.past_is_drawn)
    fallen = fold(step, xp.stack([fallen_now] * 2), (was_complete, steps.length))[1]
    exposure = exposure_of(steps)[..., None, None]
    added = (1 - fallen) * chance_in(exposure, log_stands[:, None]) - chance_in(exposure, of_singles[:, None])
    return -(weight[0, 0] * fallen_now).sum(0), (weight[1:] * added).sum(2)
