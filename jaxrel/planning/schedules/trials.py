"""Schedules on the simulator. All meet the same futures and the same random numbers."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.core.status import Result, Status
from jaxrel.core.threads import in_threads
from jaxrel.planning.costs import Cost, Costs, summary, with_repair
from jaxrel.planning.schedules.candidates import Draft
from jaxrel.planning.simulation.recombination import Simulated, simulate
from jaxrel.planning.simulation.rules import padded
from jaxrel.planning.simulation.strata import ResolvedFutures

_PLAYS = 6  # of a refined estimate


class Trials:
    """`tick` lets the caller interrupt."""

    def __init__(self, resolved: ResolvedFutures, costs: Costs, key: Array, tick: Callable[[], None]) -> None:
        self.resolved = resolved
        self.costs = costs
        self.key = key
        self.tick = tick
        self._known: dict[tuple[Any, ...], Simulated] = {}
        self._costs: dict[tuple[Any, ...], Cost] = {}
        self._refined: set[tuple[Any, ...]] = set()

    def has_tried(self, draft: Draft) -> bool:
        return draft.name in self._known

    def simulated(self, draft: Draft) -> Simulated:
        """In NumPy."""
        if draft.name not in self._known:
            self._known[draft.name] = self._played(draft, 0)
        return self._known[draft.name]

    def refine(self, draft: Draft) -> None:
        """Play the same futures several times more, once."""
        if draft.name not in self._refined:
            self._refined.add(draft.name)
            plays = [self.simulated(draft), *(self._played(draft, number) for number in range(1, _PLAYS))]
            totals, weight = jax.tree.map(lambda *parts: sum(parts) / _PLAYS, *(one[:2] for one in plays))
            self._known[draft.name] = plays[0]._replace(totals=totals, weight=weight)
            self._costs.pop(draft.name, None)

    def _played(self, draft: Draft, number: int) -> Simulated:
        self.tick()
        futures = self.resolved.futures
        remaining = futures.model.system.years - futures.now
        schedule = padded(futures.now + 1 + draft.years, draft.chances, np.array(draft.threshold), remaining)
        costs = with_repair(self.costs, draft.repair)
        key = jax.random.fold_in(self.key, number)

        def half(first: int) -> Simulated:
            return jax.device_get(simulate(self.resolved, schedule, costs, key, np.asarray(first, "int32")))

        firsts = 0, len(futures.weight) // 2
        # At first one after the other, so that the kernel is compiled once.
        halves = in_threads(half, firsts) if self._known else list(map(half, firsts))
        found = jax.tree.map(lambda *parts: np.concatenate(parts), *halves)
        Result(np.asarray(Status.UNDEFINED * np.isnan(found.totals.parts).any())).checked(True)  # type: ignore[arg-type]
        return found

    def cost(self, draft: Draft) -> Cost:
        """In NumPy."""
        if draft.name not in self._costs:
            found = self.simulated(draft)
            unseen = self.resolved.futures.unseen
            cost = summary.brief_if(True)(found.totals, found.weight, self.costs.failure, unseen)
            self._costs[draft.name] = jax.device_get(cost)
        return self._costs[draft.name]
