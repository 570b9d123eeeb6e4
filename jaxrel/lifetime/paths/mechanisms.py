"""The mechanisms of a large frame that matter to an assessment, and what the others add to it.

Known mechanisms mistake the capacity of a state that collapses by another. So each round draws fresh
states, solves a weighted sample of them exactly, and keeps the new mechanisms. The sample also gives an
unbiased estimate of the probability that the old ones missed (Horvitz and Thompson 1952), and that estimate's
error.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import share
from jaxrel.core.special import Z_95
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.engines.pool import Bands
from jaxrel.lifetime.model.response import ResponseKernel
from jaxrel.lifetime.paths.drawing import PathDrawer
from jaxrel.lifetime.paths.states import MetStates
from jaxrel.structures import Frame
from jaxrel.structures.limit_analysis import NEARLY_EXACT, ROUGH, Mechanism, collapse_load
from jaxrel.structures.structure import names_of

_SOLVES = 48, 1024  # in the first round, and in one at most
_OF_THE_TARGET = 0.02  # that a solve may err by in the capacity
_GROWTH = 1.5  # from round to round
_WORK = 2**21  # of all solves at a budget of 1, in bars times load cases
_MOST_SOLVES = 4096  # likewise
_HISTORIES = 96  # that are drawn for each solve,
_LEAST_HISTORIES = 8192  # but at least so many
# The error of a capacity is taken to grow with the root of the further losses, by a *drop* that each round
# measures. The solves go by the share in the probability of states with as many losses; by what a state would
# add if it were weaker by each of two multiples of that error; and evenly.
_FIRST_DROP = 0.03
_DROPS = 1, 5
_MIXTURE = np.array([0.2, 0.4, 0.35, 0.05])


class Remainder(NamedTuple):
    """What the mechanisms miss, as a share of each year's probability."""

    share: Float[np.ndarray, " years"]
    cov: Float[np.ndarray, " years"]


def learn(
    frame: Frame, drawers: Sequence[PathDrawer], respond: ResponseKernel, target_cov: float
) -> tuple[list[Mechanism], Remainder]:
    """Round after round, until the remainder is known to `target_cov` or the budget is spent."""
    model, job = frame.model, drawers[0].job
    scale = float(frame.scale)
    mechanisms = list(model.single_losses)
    count = len(model.members)
    singles = np.eye(1 if model.is_large else count + 1, count, -1, bool)
    solved = dict(zip(names_of(singles).tolist(), frame.with_single_losses().on_host(singles), strict=True))
    left = job.budget * min(_WORK / (len(model.layout.bars) * len(model.cases)), _MOST_SOLVES)
    tolerance = float(np.clip(_OF_THE_TARGET * target_cov, NEARLY_EXACT, ROUGH))
    solves, drop = _SOLVES[0], _FIRST_DROP
    while True:
        estimate = frame.bounded_by(mechanisms, partners=True)
        respond = respond.with_structure(estimate)
        met = MetStates(drawers, respond, max(_HISTORIES * solves, _LEAST_HISTORIES))
        names = names_of(met.lost).tolist()
        guess = estimate.on_host(met.lost)
        before = met.chances(respond, guess)
        further = np.sqrt((met.lost.sum(1) - 1).clip(1))
        suspected = [met.chances(respond, guess * np.exp(-size * drop * further)) - before for size in _DROPS]
        is_open = np.array([name not in solved for name in names], bool)
        chance = _chances_to_be_solved(met, before, suspected, is_open, solves)
        chosen = _systematic(chance, drawers[0].random)

        new = []
        for state, bound in zip(chosen, frame.bounded_by(mechanisms).on_host(met.lost[chosen]), strict=True):
            found = (
                model.mechanisms(met.lost[state], known=bound / scale, tolerance=tolerance) if bound else []
            )
            solved[names[state]] = min(bound, scale * collapse_load(found))
            new += [one for one in found if scale * one.capacity < guess[state] * (1 - tolerance)]
        exact = np.array([solved.get(name, value) for name, value in zip(names, guess, strict=True)])
        known = np.append(chosen, np.flatnonzero(~is_open))
        remainder = _remainder(met, before, met.chances(respond, exact), np.where(is_open, chance, 1), known)
        left -= max(len(chosen), _SOLVES[0])
        if remainder.cov.max() <= target_cov or left <= 0 or job.stopped():
            return mechanisms, remainder  # it is unbiased only for those that were known before its sample
        mechanisms += new
        for drawer, batches in zip(drawers, met.batches, strict=True):
            drawer.refit(batches, respond)
        errors = (1 - share(exact, guess))[chosen] * (guess[chosen] > 0) / further[chosen]
        drop = np.sqrt((drop**2 + (errors**2).sum()) / (len(errors) + 1))
        solves = min(int(_GROWTH * solves), _SOLVES[1])


def _chances_to_be_solved(
    met: MetStates, chances: np.ndarray, suspected: list[np.ndarray], is_open: np.ndarray, solves: int
) -> np.ndarray:
    """They add up to `solves`, unless fewer states are open."""
    annual = met.annual(chances)
    losses = met.lost.sum(1)[met.state]
    usual = np.sqrt(share(np.bincount(losses, chances**2), np.bincount(losses)))[losses]
    of_states = (met.shares(values, annual) for values in (usual, *np.abs(suspected)))
    aims = np.array([*of_states, np.bincount(met.state)]) * is_open
    aim = _MIXTURE @ share(aims, aims.sum(1, keepdims=True))
    certain = np.zeros(len(aim), bool)
    while True:
        chance = np.where(certain, 1, share(aim, aim[~certain].sum()) * (solves - certain.sum()))
        if not (chance[~certain] >= 1).any():
            return chance
        certain |= chance >= 1


def _systematic(chance: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The numbers of some states, each with its `chance`."""
    order = random.permutation(len(chance))
    return order[np.diff(np.floor(np.append(0, chance[order].cumsum()) + random.random())) > 0]


def _remainder(
    met: MetStates, before: np.ndarray, after: np.ndarray, chance: np.ndarray, chosen: np.ndarray
) -> Remainder:
    """From the visits' chances to fail before and after the `chosen` states were solved."""
    place = np.full(len(chance), -1)
    place[chosen] = np.arange(len(chosen))
    is_chosen = place[met.state] >= 0
    missed = met.weight * (after - before)
    group = place[met.state].clip(0), max(len(chosen), 1)
    inverse = np.resize(1 / chance[chosen], group[1])[:, None]

    def by_state(values: np.ndarray) -> np.ndarray:
        return met.by_year(values * is_chosen, *group)

    of_states = by_state(missed)
    # The error of the choice among the states that were met, and that of meeting them.
    variance = (of_states**2 * inverse * (inverse - 1) + by_state(missed**2).clip(0) * inverse).sum(0)
    # One more solve might have doubled its state's chance.
    variance += (by_state(met.weight * after) ** 2 * inverse * (inverse - 1)).sum(0) / max(
        np.sum(inverse > 1), 1
    )
    annual = met.annual(before).clip(met.negligible)
    rest = np.maximum((of_states * inverse).sum(0), -annual / 2)
    return Remainder(rest / annual, np.sqrt(variance) / (annual + rest))


def with_remainder(bands: Bands, remainder: Remainder) -> Bands:
    """The three curves, raised by the remainder and widened by its error."""

    def widened(band: Band, share: np.ndarray, cov: np.ndarray) -> Band:
        some = np.isfinite(band.log_probability)
        middle = (band.log_probability + np.log1p(share)).clip(max=0)
        below, above = (
            np.hypot(end - band.log_probability, Z_95 * cov) for end in (band.log_lower, band.log_upper)
        )
        ends: tuple[Any, Any] = (
            np.where(some, middle - below, band.log_lower),
            np.where(some, (middle + above).clip(max=0), band.log_upper),
        )
        return Band(middle, *ends, np.hypot(band.cov, cov * some))

    hazard = np.nan_to_num(np.exp(bands.hazard.log_probability))
    so_far = [share((hazard * part).cumsum(), hazard.cumsum()) for part in remainder]
    return bands._replace(
        annual=widened(bands.annual, *remainder),
        cumulative=widened(bands.cumulative, *so_far),
        hazard=widened(bands.hazard, *remainder),
    )
