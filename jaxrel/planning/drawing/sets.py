"""Sets of members whose joint loss may matter, drawn for each future by their damage score.

A set is drawn in proportion to its chance times h of its total score, as the hierarchical engine draws its
histories. A plan, or an earlier year, makes losses rarer, and a plan does so most in the important members.
So the sets come from a mixture in which the chances of loss are thinned in several ways (Hesterberg 1995).
More are drawn than are needed, and those that the structure itself shows to be dangerous are kept.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxrel.lifetime.engines.stages.scores import score_members
from jaxrel.lifetime.model.response import ResponseKernel
from jaxrel.planning.model.ageing import Ageing

# The parts of the mixture. The first has h = 1, the second makes all scores about equally likely, and the
# others take for h the largest chance to fail at each score.
_THINNING = np.array([1, 1, 1, 1 / 4, 1 / 30, 1, 1 / 8, 1, 1 / 4, 1])  # of all members
_INSPECTED = np.array(
    [0, 0, 0, 0, 0, 0.2, 0.2, 0.4, 0.4, 0.7]
)  # the share that is thinned further, from the top
_LEFT_BY_INSPECTION = 0.04
_MOST_LIKELY = 0.9
_LEAST_SHARE = 0.02  # of a member's mean chance: a plan's new life may fail where the old one would not
_SPARE = 5  # sets that are drawn for each one that is kept. Times any even number, it suits the parts
_EVENLY_KEPT = 0.4  # as many are kept whatever the structure says, for each that is kept for its danger
_OF_SINGLES = 0.1  # a single loss counts so much less, since only a simulation needs it
_TINY = 1e-30


class SetSampler:
    """For one system."""

    def __init__(self, ageing: Ageing) -> None:
        self.ageing = ageing
        scores = score_members(ResponseKernel.of(ageing.model.system, ()))
        self.score = np.asarray(scores.of_member)[: ageing.columns.shape[1]]
        self.worst = np.asarray(scores.worst, float).clip(_TINY)

    def draw(
        self,
        ever: Float[np.ndarray, "members futures"],
        time_invariant: Float[np.ndarray, "normals #futures"],
        count: int,
        random: np.random.Generator,
    ) -> tuple[Bool[np.ndarray, "futures sets members"], Float[np.ndarray, "futures sets"]]:
        """So many sets for each future, and their weights. `ever` is the chance of a loss with no plan."""
        ever = np.maximum(ever, _LEAST_SHARE * ever.mean(1, keepdims=True)).astype(float).clip(_TINY**0.5)
        rank = np.argsort(np.argsort(-ever.mean(1) * (self.score + 1), kind="stable")) / len(ever)
        thinning = _THINNING * np.where(rank[:, None] < _INSPECTED, _LEFT_BY_INSPECTION, 1)
        chances = ever[:, None].clip(max=_MOST_LIKELY) * thinning[..., None]
        lost, by_part, drawn = self._from_the_mixture(chances, _SPARE * count, random)

        last_year = np.array([self.ageing.last])
        fails = -np.expm1(self.ageing.log_stands(lost.T, time_invariant, last_year)[0].T)
        at_stake = by_part[..., 2:] * (fails * np.where(lost.sum(2) > 1, 1, _OF_SINGLES) / drawn)[..., None]
        favour = (at_stake / at_stake.sum(1, keepdims=True).clip(_TINY)).mean(2) + _EVENLY_KEPT / drawn.shape[
            1
        ]
        rising = np.cumsum(favour / favour.sum(1, keepdims=True))
        future = np.arange(len(lost))[:, None]
        wanted = future + (np.arange(count) + random.random(future.shape)) / count
        kept = random.permuted(np.searchsorted(rising, wanted) - future * drawn.shape[1], axis=1).clip(
            0, drawn.shape[1] - 1
        )
        times_kept = count * favour[future, kept] / favour.sum(1, keepdims=True)
        return lost[future, kept], 1 / (drawn.shape[1] * drawn[future, kept] * times_kept)

    def _from_the_mixture(
        self, chances: Float[np.ndarray, "members parts futures"], count: int, random: np.random.Generator
    ) -> tuple[Bool[np.ndarray, "futures sets members"], Float[np.ndarray, "futures sets parts"], np.ndarray]:
        """The sets; the chance of each under each part's `chances`; and that with which it was drawn."""
        members, parts, futures = chances.shape
        bins = len(self.worst)
        h = np.ones((bins, parts, futures))
        h[:, 1] = 1 / self.tail(chances[:, 1]).clip(_TINY)
        h[:, 2:] = self.worst[:, None, None]

        # The backward pass: the mean of h from each score so far, and with it each loss's tilted chance.
        mean = h
        tilted = np.empty((members, *h.shape), "float32")
        for number in reversed(range(members)):
            if_lost = chances[number] * mean[np.minimum(np.arange(bins) + self.score[number], bins - 1)]
            mean = (1 - chances[number]) * mean + if_lost
            tilted[number] = if_lost / mean

        future = np.arange(futures)[:, None]
        corner = np.arange(count) * parts // count * futures + future
        total = np.zeros((futures, count), int)
        lost = np.empty((members, futures, count), bool)
        for number, score in enumerate(self.score):
            lost[number] = random.random(total.shape, "float32") < tilted[number].take(
                total * parts * futures + corner
            )
            total = np.minimum(total + score * lost[number], bins - 1)

        lost = lost.transpose(1, 2, 0)
        log_odds = np.ascontiguousarray((np.log(chances) - np.log1p(-chances)).transpose(2, 0, 1))
        by_part = np.exp(lost.astype(float, "C") @ log_odds + np.log1p(-chances).sum(0).T[:, None])
        return lost, by_part, (by_part * h[total, :, future] / mean[0].T[:, None]).mean(2).clip(_TINY)

    def tail(self, chances: Float[np.ndarray, "members futures"]) -> Float[np.ndarray, "scores futures"]:
        """The chance of each total score or more."""
        bins = len(self.worst)
        tail = np.zeros((bins, chances.shape[1]), chances.dtype)
        tail[0] = 1
        for chance, score in zip(chances, self.score, strict=True):
            tail = (1 - chance) * tail + chance * tail[np.maximum(np.arange(bins) - score, 0)]
        return tail
