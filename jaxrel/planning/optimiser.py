"""The search for a fixed schedule.

Adam moves the chances of inspection and the repair threshold, on fresh futures at each step. A campaign's
fixed cost walls off its year from the others, so the years move by whole steps, compared on the same
futures. At a real schedule the cost is linear in each chance, so its gradient prices every single change.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jax import Array

from jaxrel.core.kernel import Kernel
from jaxrel.core.threads import in_threads
from jaxrel.planning.costs import Costs
from jaxrel.planning.expectation import sums
from jaxrel.planning.futures import Futures
from jaxrel.planning.rules import Schedule
from jaxrel.planning.trials import CandidateSchedule, Trials

# of one descent, and the parts of the futures in each step
_STEPS = 24
_PARTS = 2
_QUICK = ((2, 3), (8, 1))


@Kernel
def _slopes(futures: Futures, schedule: Schedule, costs: Costs, key: Array, prices: Any) -> Any:
    """The gradient of the cost plus the limits at their `prices`; and the weight, spending and annual."""

    def lagrangian(free: tuple[Array, Array]) -> tuple[Array, Any]:
        varied = eqx.tree_at(lambda s: (s.inspections, s.threshold), schedule, free)
        (parts, annual), weight = jax.tree.map(lambda a: a.sum(0), sums(futures, varied, costs, key))
        penalty = 0 if prices[1] is None else prices[1] @ annual
        return parts.sum() + prices[0] * parts[:3].sum() + penalty, (weight, parts[:3].sum(), annual)

    return jax.grad(lagrangian, has_aux=True)((schedule.inspections, schedule.threshold))


class Optimiser:
    def __init__(self, trials: Trials, start: CandidateSchedule, effort: float) -> None:
        self.trials = trials
        self.effort = effort
        self.used = 0
        self.visits = len(start.years) + 2  # room to grow without a new compilation
        self.scale = float(trials.measure([start], 4)[0].mean)
        self.budget_price = 0.0
        self.constraint_prices = np.zeros(len(trials.years))

    def gradient(
        self, candidate: CandidateSchedule, parts: int
    ) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """In the chances and the threshold; then the spending and the annual probabilities."""
        trials = self.trials
        max_probability = self.trials.limits.max_probability
        self.visits = max(self.visits, len(candidate.years))
        schedule = candidate.schedule(self.visits)
        kind = trials.costs.failure.dtype
        prices = (
            np.asarray(self.budget_price, kind),
            None if max_probability is None else (self.constraint_prices / max_probability).astype(kind),
        )

        def run(number: int) -> Any:
            futures, key = trials.part(number)
            return jax.device_get(_slopes(futures, schedule, trials.costs, key, prices))

        trials.tick()
        found = in_threads(run, range(self.used, self.used + parts))
        self.used = self.used + parts
        (chances, threshold), (weight, spending, annual) = jax.tree.map(lambda *a: sum(a), *found)
        return (
            chances[: len(candidate.years)] / weight,
            threshold / weight,
            spending / weight,
            annual / weight,
        )

    def descend(self, candidate: CandidateSchedule) -> CandidateSchedule:
        """Chances between 0 and 1. They move past those bounds, so that one lucky step does not count."""
        steps = max(4, round(_STEPS * self.effort))
        limits = self.trials.limits
        optimiser = optax.adam(optax.cosine_decay_schedule(0.25, steps, 0.3), b1=0.6)
        free = (
            np.where(candidate.chances.any((0, 1)), 0.2, 0) + 0.6 * candidate.chances,
            np.zeros_like(candidate.threshold),
        )
        state = optimiser.init(free)
        update = jax.jit(optimiser.update)

        def made(free: Any) -> CandidateSchedule:
            chances = free[0].clip(0, 1)
            threshold = candidate.threshold * np.exp(free[1])
            return CandidateSchedule(
                candidate.years, chances / chances.sum(2, keepdims=True).clip(1), threshold
            )

        for _ in range(steps):
            now = made(free)
            chances, threshold, spending, annual = self.gradient(now, _PARTS)
            # Methods compete for a component that is inspected for sure.
            crowded = free[0].clip(0, 1).sum(2, keepdims=True) > 1
            chances = chances - crowded * np.sum(chances * now.chances, axis=2, keepdims=True)
            change, state = update((chances, threshold * now.threshold), state)
            free = (free[0] + np.asarray(change[0])).clip(-0.6, 1.6), free[1] + 0.5 * np.asarray(change[1])
            if limits.budget is not None:
                excess = min(spending / (0.98 * limits.budget + 1e-30) - 1, 1)
                self.budget_price = max((1 + self.budget_price) * np.exp(0.7 * excess) - 1, 0)
            if limits.max_probability is not None:
                excess = (annual / (0.75 * limits.max_probability) - 1).clip(-1, 2)
                self.constraint_prices = (self.constraint_prices + 0.01 * self.scale * excess).clip(0)
        return made(free)

    def rounded(self, candidate: CandidateSchedule) -> CandidateSchedule:
        """In each campaign the likeliest inspections, about as many as were expected."""
        total = candidate.chances.sum(2)
        method = candidate.chances.argmax(2)
        rank = np.argsort(np.argsort(-total, axis=1, kind="stable"), axis=1)

        def keeping(chosen: np.ndarray) -> CandidateSchedule:
            chances = chosen[..., None] * np.eye(candidate.chances.shape[2])[method]
            return candidate._replace(chances=chances).only(chosen.any(1))

        shares = (1, 0.9, 1.1, 0.75) if self.trials.limits != (None, None) else (1,)
        candidates = [keeping(rank < np.round(share * total.sum(1, keepdims=True))) for share in shares]
        return self.trials.best([*candidates, keeping(total > 0.5)], _QUICK)

    def retimed(self, candidate: CandidateSchedule, rounds: int) -> CandidateSchedule:
        """Moves one campaign, or it and all on one side of it, by a year or two."""
        for _ in range(rounds):
            number = np.arange(len(candidate.years))
            moves = [*(number[:, None] == number), *(number[:, None] <= number), *(number[:, None] >= number)]
            steps = [sign * move for move in moves for sign in (1, -1)]
            best = self.trials.best(self.moved(candidate, steps))
            if best.name == candidate.name:
                break
            candidate = self.trials.best(
                self.moved(best, [n * (best.years - candidate.years) for n in (1, 3)]), _QUICK
            )
        return candidate

    def moved(self, candidate: CandidateSchedule, steps: list[np.ndarray]) -> list[CandidateSchedule]:
        first, last = self.trials.years[[0, -1]]

        def fits(years: Any) -> np.bool_:
            return np.all(np.diff([first - 1, *years, last]) > 0)

        return [
            candidate,
            *(candidate._replace(years=candidate.years + s) for s in steps if fits(candidate.years + s)),
        ]

    def polished(self, candidate: CandidateSchedule) -> CandidateSchedule:
        """Makes the single changes that the gradient favours, at most one for each component at a time."""
        for _ in range(3 if len(candidate.years) else 0):
            slope = self.gradient(candidate, max(2, round(12 * self.effort)))[0]
            options = np.concatenate([slope, np.zeros((*slope.shape[:2], 1))], axis=2)
            gain = np.sum(slope * candidate.chances, axis=2) - options.min(2)
            candidates = [candidate]
            changed = candidate.chances.copy()
            for number, component in enumerate(np.argsort(-gain.max(0))[: np.sum(gain.max(0) > 0)], 1):
                visit = gain[:, component].argmax()
                changed[visit, component] = np.eye(options.shape[2])[options[visit, component].argmin(), :-1]
                if number & (number - 1) == 0:
                    candidates.append(candidate._replace(chances=changed.copy()).only(changed.any((1, 2))))
            candidates += [
                candidate.only(np.arange(len(candidate.years)) != visit)
                for visit in range(len(candidate.years))
            ]
            before = candidate
            candidate = self.trials.best(candidates)
            if candidate.name == before.name or len(candidate.years) == 0:
                break
        return candidate

    def resized(self, candidate: CandidateSchedule, count: int) -> CandidateSchedule:
        """So many campaigns, spread over the life as the draft's are."""
        first, last = self.trials.years[[0, -1]]
        places = np.arange(1, count + 1) * (len(candidate.years) + 1) / (count + 1)
        years = np.interp(places, np.arange(len(candidate.years) + 2), [first - 1, *candidate.years, last])
        years = np.unique(years.round().clip(first, last - 1)).astype(int)
        usual = (
            candidate.chances.mean(0) if len(candidate.years) else np.full(candidate.chances.shape[1:], 0.3)
        )
        return CandidateSchedule(
            years,
            np.tile(usual / usual.sum(1, keepdims=True).clip(1), (len(years), 1, 1)),
            candidate.threshold,
        )

    def improved(self, candidate: CandidateSchedule, count: int) -> CandidateSchedule:
        timed = self.retimed(self.resized(candidate, count), 2)
        return self.rounded(self.descend(timed))


def optimise(
    trials: Trials,
    rule: CandidateSchedule,
    thresholds: np.ndarray,
    effort: float,
    report: Callable[[float], None],
) -> CandidateSchedule:
    """A real schedule that is no worse than `rule` on these trials. `thresholds` are first guesses."""
    if len(trials.years) < 2:
        return rule
    visited = rule.chances.sum(2, keepdims=True)
    methods = np.eye(len(thresholds))
    starts = [
        CandidateSchedule(rule.years, visited * method, thresholds * factor)
        for method, measures in zip(methods, thresholds != 0, strict=True)
        for factor in (2.0 ** np.arange(-2, 4) if measures else [1])
    ]
    start = trials.best(starts, _QUICK)
    optimiser = Optimiser(trials, start, effort)
    count = max(len(start.years), 1)
    best = trials.best([rule, start, optimiser.improved(start, count)])
    report(0.25)
    for way in (-1, 1):
        before = best
        for step in (1, 2, 3):
            if not 1 <= count + way * step < len(trials.years):
                break
            seed = best if np.all(best.threshold == 0) == np.all(start.threshold == 0) else start
            last = best
            best = trials.best([best, optimiser.improved(seed, count + way * step)])
            if best.name == last.name:
                break
        report(0.55 + 0.15 * way)
        if best.name != before.name:
            break
    for share in (0.85, 1):
        best = optimiser.polished(optimiser.retimed(best, 3))
        report(share)
    return best
