"""The damage score of each member, and h: how much each total score matters.

A state's *severity* is -ln of the share of the intact capacity that it keeps, up to where failure is likely.
A member's score begins as the severity of its loss alone. Where a trial state is more severe than its
members' scores add up to, they share the excess. So no known state hides behind a low score.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import constant, histogram, library
from jaxrel.core.kernel import is_eager
from jaxrel.lifetime.model.response import ResponseKernel

_SCORES = 32  # the total is capped at the last of them
_MOST_SCORES = 128  # for a structure that survives more losses than that
_LIKELY = 0.5  # a chance to fail, beyond which a further loss changes little
_SHARES_KEPT = 0.1, 0.9  # of the intact capacity: the least and the most at which the severity is capped
_EVERY_STATE = 4096  # trial states hold every combination of 2, 3, ... losses, while they are no more
_OF_EACH_SIZE = 48  # random ones, at least, for the larger sizes
_GROWTH = 1.25  # from one such size to the next


class Scores(NamedTuple):
    """What the trial states showed."""

    of_member: Int[Any, " members+1"]  # the last is for a component in no member
    worst: Float[Any, " scores"]  # the largest chance to fail of a trial state with this total or less


def _trial_states(members: int, listed: Any) -> list[Bool[Any, "states members"]]:
    """In lots, by rising number of losses; the first holds the single ones. The `listed` follow the pairs."""
    random = np.random.default_rng(0)
    lots = []
    size = 1
    room = max(_EVERY_STATE, members)
    while size <= members:
        room -= math.comb(members, size)
        if room >= 0:
            lost = np.array(list(itertools.combinations(range(members), size)))
        else:  # every member is in one of them
            rounds = -(-max(_OF_EACH_SIZE * size, members + size - 1) // members)
            order = np.concatenate([random.permutation(members) for _ in range(rounds)])
            lost = order[: len(order) // size * size].reshape(-1, size)
        lots.append(np.zeros((len(lost), members), bool))
        np.put_along_axis(lots[-1], lost, True, 1)
        size = size + 1 if room >= 0 or size == members else min(max(size + 1, int(size * _GROWTH)), members)
    return lots if listed is None else [lots[0], listed, *lots[1:]]


def score_members(respond: ResponseKernel) -> Scores:
    """From the response in some trial states, at the median of any time-invariant variables."""
    xp = library()
    members = respond.members
    if respond.by_count:
        lots = [np.tri(members, dtype=bool)]
    else:
        lots = _trial_states(members, respond.structure.combinations)
    states = xp.concatenate([np.zeros((1, members), bool), *lots])
    response = constant(
        respond(states, np.zeros((len(states), respond.dimension)), np.zeros(len(states), int))
    )

    intact = response.capacity[0]
    kept = xp.nan_to_num(1 + (response.capacity - intact) / xp.where(intact == 0, 1, xp.abs(intact)))
    least = xp.where(response.chance >= _LIKELY, kept, 0).max().clip(*_SHARES_KEPT)
    severity = (xp.log(kept.clip(least, 1)) / xp.log(least)).astype("float32")[1:]  # from 0 to 1

    if respond.by_count:
        share = xp.full(members, 1 / ((severity < 1).sum() + 1))
    else:
        share = xp.zeros(members, "float32")
        for lot, of_lot in zip(lots, xp.split(severity, np.cumsum(list(map(len, lots)))[:-1]), strict=True):
            excess = (of_lot - lot @ share).clip(0) / lot.sum(1).clip(1)
            share = share + (lot * excess.astype("float32")[:, None]).max(0)

    score, bins = _whole_numbers(share)
    total = (states @ score.astype("float32")).clip(max=bins - 1)
    worst = xp.where(total <= np.arange(bins)[:, None], xp.nan_to_num(response.chance), 0).max(1)
    return Scores(xp.pad(score, (0, 1)), worst)


def _whole_numbers(share: Float[Any, " members"]) -> tuple[Int[Any, " members"], int]:
    """The scores, from each member's `share` of the cap; and the number of totals."""
    xp = library()
    share = share / share.sum().clip(1e-30, 1)
    fewest = ((-xp.sort(-share)).cumsum() < 1 - 1e-4).sum().clip(max=len(share) - 1) + 1  # to reach the cap
    cap = (fewest * ((_SCORES - 1) // fewest).clip(1)).clip(max=_MOST_SCORES - 1)
    exact = share * cap
    # Of many members that each matter little, some stand for the rest.
    small = xp.diff(xp.round(xp.where(exact < 1, exact, 0).cumsum()), prepend=0)
    score = xp.where(exact < 1, small, xp.round(exact)).astype("int32")
    if not is_eager():
        return score, min(max(_SCORES, len(share) + 1), _MOST_SCORES)
    divisor = max(int(np.gcd.reduce(score)), 1)
    return score // divisor, -(-int(cap) // divisor) + 1


def fitted_h(scores: Scores, total: Any, chance: Any) -> Float[Any, " scores"]:
    """The root mean square of some histories' `chance` to fail, by `total` score.

    The worst trial state counts as one more history, so a score is not dismissed for want of a rare one.
    """
    xp = library()
    bins = len(scores.worst)
    squares = histogram(xp.nan_to_num(chance) ** 2, total, bins) + scores.worst**2
    return xp.sqrt(squares / (histogram(xp.ones(chance.shape), total, bins) + 1))


def defended(h: Float[Any, " scores"], tail: Float[Any, "targets scores"], share: float) -> Any:
    """For each target, a mixture of `h` with a `share` that is spread evenly over the scores; its mean is 1.

    `tail` is the chance of each total or more. A score too rare to matter, even if failure were certain
    there, gets less. Since the lowest gets its part, every weight is bounded (Hesterberg 1995).
    """
    mean = mean_of(h, tail)[..., None].clip(1e-30)
    return (1 - share) * h / mean + share * evenly(tail.clip(mean), tail)


def evenly(rarity: Float[Any, "targets scores"], tail: Float[Any, "targets scores"]) -> Any:
    """An h in inverse proportion to `rarity`, with a mean of 1."""
    return 1 / rarity / mean_of(1 / rarity, tail)[..., None].clip(1e-30)


def mean_of(h: Any, tail: Float[Any, "*some scores"]) -> Float[Any, "*some"]:
    """The mean of `h` of the total."""
    xp = library()
    return (h * -xp.diff(tail, axis=-1, append=0).clip(max=0)).sum(-1)
