"""Compares plans on the same futures with common random numbers, spending most samples on the best."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.kernel import Kernel
from jaxrel.core.status import Result, Status
from jaxrel.core.threads import in_threads
from jaxrel.planning.costs import Cost, Costs, summary
from jaxrel.planning.expectation import sums
from jaxrel.planning.futures import Futures
from jaxrel.planning.rules import Schedule, padded

STAGES = ((1, 6), (4, 2), (16, 1))  # parts to try on, and the candidates that are then kept


class CandidateSchedule(NamedTuple):
    """A schedule in the making."""

    years: np.ndarray
    chances: np.ndarray  # by campaign, component and method
    threshold: np.ndarray

    def only(self, kept: Any) -> "CandidateSchedule":
        return CandidateSchedule(self.years[kept], self.chances[kept], self.threshold)

    @property
    def name(self) -> bytes:
        return b"|".join(np.asarray(part, float).tobytes() for part in self)

    def schedule(self, visits: int | None = None) -> Schedule:
        return padded(*self, len(self.years) if visits is None else visits)


class Limits(NamedTuple):
    budget: float | None
    max_probability: float | None  # the largest annual probability

    def excess(self, cost: Cost) -> float:
        """By what share they are passed, with a margin for the error of the estimate."""
        spending = 0 if self.budget is None else float(cost.spending) / (0.99 * self.budget + 1e-30) - 1
        highest = np.max(np.exp(cost.annual.log_probability) * (1 + 2 * cost.annual.cov))
        annual = 0 if self.max_probability is None else highest / self.max_probability - 1
        return float(np.log1p(max(spending, 0) + max(annual, 0)))


class Trials:
    def __init__(
        self, futures: Futures, costs: Costs, limits: Limits, key: Array, tick: Callable[[], None]
    ) -> None:
        self.costs = costs
        self.limits = limits
        self.key = key
        self.tick = tick
        self.years = np.asarray(futures.years)
        self.count = len(futures.model.system.components.names)
        runs, states = futures.weight.shape
        size = min(1 << max(2**16 // (runs * self.count), 1).bit_length() - 1, states, 512)
        self.parts = [_part(futures, jnp.asarray(number), size) for number in range(states // size)]
        self.prices = jax.device_get((costs.campaign, costs.inspection, costs.discount_rate))
        self.known: dict[tuple[bytes, int], Any] = {}
        self.bounds: dict[bytes, float] = {}

    def part(self, number: int) -> tuple[Futures, Array]:
        """Past the last part the futures repeat, with other random numbers."""
        return self.parts[number % len(self.parts)], jax.random.fold_in(self.key, number)

    def measure(self, candidates: Sequence[CandidateSchedule], parts: int) -> list[Cost]:
        def run(job: tuple[CandidateSchedule, int]) -> Any:
            futures, key = self.part(job[1])
            return jax.device_get(sums(futures, job[0].schedule(len(self.years)), self.costs, key))

        self.tick()
        jobs = {(candidate.name, n): (candidate, n) for candidate in candidates for n in range(parts)}
        jobs = {name: job for name, job in jobs.items() if name not in self.known}
        self.known |= dict(zip(jobs, in_threads(run, jobs.values()), strict=True))
        failure = self.costs.failure
        unseen = self.parts[0].unseen
        found = [
            jax.device_get(summary(*self.sums(candidate, parts), failure, unseen)) for candidate in candidates
        ]
        undefined = any(np.isnan(cost.mean) for cost in found)
        Result(jnp.asarray(Status.UNDEFINED if undefined else Status.OK)).checked(True)
        return found

    def sums(self, candidate: CandidateSchedule, parts: int) -> Any:
        """The sums of a candidate that was measured."""
        return jax.tree.map(lambda *each: sum(each), *(self.known[candidate.name, n] for n in range(parts)))

    def merit(self, cost: Cost) -> float:
        """Lower is better. Passing a limit counts for more than any saving."""
        return float(np.log(cost.mean + 1e-30)) + 30 * self.limits.excess(cost)

    def hopeless(self, candidate: CandidateSchedule, rival: CandidateSchedule) -> bool:
        """Whether its campaigns alone cost clearly more than a rival that keeps the limits."""
        if rival.name not in self.bounds:
            cost = self.measure([rival], 1)[0]
            self.bounds[rival.name] = np.inf if self.limits.excess(cost) else 1.1 * float(cost.upper)
        campaign, inspection, rate = self.prices
        bills = (
            campaign * (candidate.chances.sum(2).max(1, initial=0)) + candidate.chances.sum(1) @ inspection
        )
        return bills @ (1 + rate) ** (self.years[0] - 1.0 - candidate.years) > self.bounds[rival.name]

    def best(
        self, candidates: Sequence[CandidateSchedule], stages: Sequence[tuple[int, int]] = STAGES
    ) -> CandidateSchedule:
        """By successive halving. The first candidate stays to the end, and wins a tie."""
        candidates = list({candidate.name: candidate for candidate in candidates}.values())
        candidates = [
            candidates[0],
            *(candidate for candidate in candidates[1:] if not self.hopeless(candidate, candidates[0])),
        ]
        for parts, kept in stages:
            if len(candidates) > kept:
                merits = [self.merit(cost) for cost in self.measure(candidates, parts)]
                order = np.argsort(merits, kind="stable")[:kept]
                candidates = [candidates[i] for i in (order if kept == 1 else sorted({0, *order}))]
        return candidates[0]


_part = Kernel(Futures.part)
