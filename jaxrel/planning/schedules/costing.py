"""The true cost of the search's drafts."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.planning.acting.expectation import run_totals, summarised
from jaxrel.planning.model.costs import Cost, Costs, Totals
from jaxrel.planning.model.futures import Futures
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.rules import Schedule
from jaxrel.planning.schedules.candidates import Draft


def schedule_of(draft: Draft, now: int) -> Schedule:
    return Schedule(
        now + 1 + draft.years, draft.chances, threshold=np.array(draft.threshold), repair=draft.repair
    )


class Costing:
    """Every draft meets the same futures and random numbers. `tick` is called now and then."""

    def __init__(self, futures: Futures, costs: Costs, key: Array, tick: Callable[[], None]) -> None:
        self.futures, self.costs, self.key, self.tick = futures, costs, key, tick
        self._known: dict[tuple[Any, ...], tuple[Totals, Cost]] = {}

    def totals(self, draft: Draft) -> Totals:
        return self._costed(draft)[0]

    def cost(self, draft: Draft) -> Cost:
        return self._costed(draft)[1]

    def _costed(self, draft: Draft) -> tuple[Totals, Cost]:
        name = draft.name if len(draft.years) else ()
        if name not in self._known:
            self.tick()
            inspector = Inspector(self.futures, self.costs, draft.repair)
            totals = run_totals(self.futures, inspector, schedule_of(draft, self.futures.now), self.key)
            self._known[name] = jax.device_get((totals, summarised(self.futures, inspector, totals)))
        return self._known[name]
