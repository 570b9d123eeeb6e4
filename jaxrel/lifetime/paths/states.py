"""The distinct damaged states that some histories meet, and what each adds to each year's probability."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import share
from jaxrel.lifetime.model.response import ResponseKernel
from jaxrel.lifetime.paths.drawing import PathDrawer
from jaxrel.structures.structure import names_of


class MetStates:
    """From fresh histories of each window, about `count` in all. A *visit* is a stretch of one of them.

    Attributes:
        lost: The members that are lost in each state.
        state: Of each visit.
    """

    def __init__(self, drawers: Sequence[PathDrawer], respond: ResponseKernel, count: int) -> None:
        self.years = drawers[0].job.system.years
        self.negligible = drawers[0].negligible
        visits = []
        self.batches = []
        for drawer in drawers:
            batches = [drawer.draw() for _ in range(max(count // (len(drawers) * drawer.size), 1))]
            self.batches.append(batches)
            log_weights = np.array([drawer.weighted(batch.moved, respond)[0] for batch in batches])
            weights = np.exp(log_weights - log_weights.max())
            for (_, _, paths), weight in zip(batches, weights / weights.sum(), strict=True):
                first = np.maximum(paths.year, max(drawer.job.first, drawer.survived + 1))
                after = np.minimum(paths.year + np.bincount(paths.stretch.ravel()), drawer.job.last + 1)
                own = weight[np.cumsum(paths.year == 1) - 1]
                counts = (first < after) & (own > 0)
                visits.append(
                    [part[counts] for part in (paths.lost, paths.normals, paths.year, first, after, own)]
                )
        lost, self._normals, self._year, self._first, self._after, self.weight = map(
            np.concatenate, zip(*visits, strict=True)
        )
        _, example, self.state = np.unique(names_of(lost), return_index=True, return_inverse=True)
        self.lost = lost[example]

    def chances(self, respond: ResponseKernel, capacities: Any = None) -> Float[np.ndarray, " visits"]:
        """To fail in a year; by the structure, or if the states have these `capacities`."""
        if not len(self.state):
            return np.zeros(0)
        if capacities is None:
            return respond(self.lost[self.state], self._normals, self._year).chance.astype(float)
        return respond.at_capacities(capacities[self.state], self._normals, self._year).chance.astype(float)

    def by_year(self, values: Float[np.ndarray, " visits"], group: Any = 0, groups: int = 1) -> np.ndarray:
        """The sums of the `values` of the visits in each year, for each `group` of them."""
        width = self.years + 1
        steps = [
            np.bincount(group * width + year - 1, values, groups * width)
            for year in (self._first, self._after)
        ]
        return (steps[0] - steps[1]).reshape(groups, width).cumsum(1)[:, :-1]

    def annual(self, chances: Float[np.ndarray, " visits"]) -> Float[np.ndarray, " years"]:
        return self.by_year(self.weight * chances)[0].clip(0)

    def shares(
        self, values: Float[np.ndarray, " visits"], annual: np.ndarray
    ) -> Float[np.ndarray, " states"]:
        """Each state's weighted `values` as shares of the `annual` probabilities, summed over the years."""
        so_far = np.append(0, np.cumsum(share(np.ones(self.years), annual.clip(self.negligible))))
        of_visit = self.weight * values * (so_far[self._after - 1] - so_far[self._first - 1])
        return np.bincount(self.state, of_visit, len(self.lost))
