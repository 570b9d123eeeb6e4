"""The mechanisms of a large frame that matter to an assessment, and what the others add to it.

Known mechanisms overstate the capacity of a state that collapses by another. So each round draws fresh
states, solves a weighted sample of them exactly, and keeps the new mechanisms. The sample also gives an
unbiased estimate of the probability that the old ones missed (Horvitz and Thompson 1952), and that estimate's
error.
"""

from collections.abc import Sequence
from typing import NamedTuple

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
from jaxrel.structures.limit_analysis import NEARLY_EXACT, Mechanism
from jaxrel.structures.structure import names_of

_SOLVES = 48, 1024  # in the first round, and in one at most
_GROWTH = 1.5  # from round to round
_WORK = 2**21  # of all solves at a budget of 1, in bars times load cases
_MOST_SOLVES = 4096  # likewise
_HISTORIES = 96  # that are drawn for each solve,
_LEAST_HISTORIES = 4096  # but at least so many
# The solves go by a state's share of the probability; by that of states with as many losses; by what it would
# gain if the bars in line with the lost ones were lost too; and evenly.
_MIXTURE = np.array([0.25, 0.3, 0.4, 0.05])


class Remainder(NamedTuple):
    """What the mechanisms miss, as a share of each year's probability."""

    share: Float[np.ndarray, " years"]
    cov: Float[np.ndarray, " years"]


def learn(
    frame: Frame, drawers: Sequence[PathDrawer], respond: ResponseKernel, target_cov: float
) -> tuple[list[Mechanism], Remainder]:
    """Round after round, until the remainder is known to `target_cov` or the budget is spent."""
    model, job = frame.model, drawers[0].job
    mechanisms = list(model.single_losses)
    count = len(model.members)
    solved = set(names_of(np.eye(1 if model.is_large else count + 1, count, -1, bool)).tolist())
    left = job.budget * min(_WORK / (len(model.layout.bars) * len(model.cases)), _MOST_SOLVES)
    solves = _SOLVES[0]
    while True:
        met = MetStates(drawers, respond, max(_HISTORIES * solves, _LEAST_HISTORIES))
        before = met.chances(respond)
        suspected = met.chances(respond, met.lost | (met.lost @ model.in_line.astype("float32") > 0)) - before
        is_open = np.array([name not in solved for name in names_of(met.lost).tolist()], bool)
        chance = _chances_to_be_solved(met, before, suspected, is_open, solves)
        chosen = _systematic(chance, drawers[0].random)
        bounds = frame.bounded_by(mechanisms).on_host(met.lost[chosen]) / float(frame.scale)
        new = []
        for state, known in zip(met.lost[chosen], bounds, strict=True):
            found = model.mechanisms(state, known=known, tolerance=NEARLY_EXACT) if known > 0 else []
            new += [one for one in found if one.capacity < known * (1 - NEARLY_EXACT)]
        solved.update(names_of(met.lost[chosen]).tolist())
        respond = respond.with_structure(frame.bounded_by(mechanisms + new))
        remainder = _remainder(met, before, met.chances(respond), chance, chosen)
        left -= max(len(chosen), _SOLVES[0])
        if remainder.cov.max() <= target_cov or left <= 0 or job.stopped():
            return mechanisms, remainder  # it is unbiased only for those that were known before its sample
        mechanisms += new
        for drawer, batches in zip(drawers, met.batches, strict=True):
            drawer.refit(batches, respond)
        solves = min(int(_GROWTH * solves), _SOLVES[1])


def _chances_to_be_solved(
    met: MetStates, chances: np.ndarray, suspected: np.ndarray, is_open: np.ndarray, solves: int
) -> np.ndarray:
    """They add up to `solves`, unless fewer states are open."""
    annual = met.annual(chances)
    losses = met.lost.sum(1)[met.state]
    usual = np.sqrt(share(np.bincount(losses, chances**2), np.bincount(losses)))[losses]
    of_states = (met.shares(values, annual) for values in (chances, usual, suspected.clip(0)))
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
    missed = met.weight * (after - before).clip(0)
    group = place[met.state].clip(0), max(len(chosen), 1)
    inverse = np.resize(1 / chance[chosen], group[1])[:, None]

    def by_state(values: np.ndarray) -> np.ndarray:
        return met.by_year(values * is_chosen, *group).clip(0)

    of_states = by_state(missed)
    # The error of the choice among the states that were met, and that of meeting them.
    variance = (of_states**2 * inverse * (inverse - 1) + by_state(missed**2) * inverse).sum(0)
    # One more solve might have doubled its state's chance.
    variance += (by_state(met.weight * after) ** 2 * inverse * (inverse - 1)).sum(0) / group[1]
    rest = (of_states * inverse).sum(0)
    annual = met.annual(before).clip(met.negligible)
    return Remainder(rest / annual, np.sqrt(variance) / (annual + rest))


def with_remainder(bands: Bands, remainder: Remainder) -> Bands:
    """The three curves, raised by the remainder and widened by its error."""

    def widened(band: Band, share: np.ndarray, cov: np.ndarray) -> Band:
        some = np.isfinite(band.log_probability)
        middle = (band.log_probability + np.log1p(share)).clip(max=0)
        below, above = (
            np.hypot(end - band.log_probability, Z_95 * cov) for end in (band.log_lower, band.log_upper)
        )
        ends = (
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
