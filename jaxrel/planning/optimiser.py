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

from jaxrel.core.threads import in_threads
from jaxrel.planning.costs import Costs
from jaxrel.planning.expectation import sums
from jaxrel.planning.futures import Futures
from jaxrel.planning.rules import Schedule
from jaxrel.planning.trials import Draft, Trials

_STEPS, _PARTS = 24, 2  # of one descent, and the parts of the futures in each step
_QUICK = ((2, 3), (8, 1))


@eqx.filter_jit
def _slopes(futures: Futures, schedule: Schedule, costs: Costs, key: Array, prices: Any) -> Any:
    """The gradient of the cost plus the limits at their `prices`; and the weight, spending and annual."""

    def lagrangian(free: tuple[Array, Array]) -> tuple[Array, Any]:
        varied = eqx.tree_at(lambda s: (s.inspections, s.threshold), schedule, free)
        (parts, annual), weight = jax.tree.map(lambda a: a.sum(0), sums(futures, varied, costs, key))
        floor = 0 if prices[1] is None else prices[1] @ annual
        return parts.sum() + prices[0] * parts[:3].sum() + floor, (weight, parts[:3].sum(), annual)

    return jax.grad(lagrangian, has_aux=True)((schedule.inspections, schedule.threshold))


class Optimiser:
    def __init__(self, trials: Trials, start: Draft, effort: float) -> None:
        self.trials, self.effort, self.used = trials, effort, 0
        self.visits = len(start.years) + 2  # room to grow without a new compilation
        self.scale = float(trials.measure([start], 4)[0].mean)
        self.budget_price, self.floor_prices = 0.0, np.zeros(len(trials.years))

    def gradient(self, draft: Draft, parts: int) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """In the chances and the threshold; then the spending and the annual probabilities."""
        trials, floor = self.trials, self.trials.limits.floor
        self.visits = max(self.visits, len(draft.years))
        schedule, kind = draft.schedule(self.visits), trials.costs.failure.dtype
        prices = (
            np.asarray(self.budget_price, kind),
            None if floor is None else (self.floor_prices / floor).astype(kind),
        )

        def run(number: int) -> Any:
            futures, key = trials.part(number)
            return jax.device_get(_slopes(futures, schedule, trials.costs, key, prices))

        trials.tick()
        found, self.used = in_threads(run, range(self.used, self.used + parts)), self.used + parts
        (chances, threshold), (weight, spending, annual) = jax.tree.map(lambda *a: sum(a), *found)
        return chances[: len(draft.years)] / weight, threshold / weight, spending / weight, annual / weight

    def descend(self, draft: Draft) -> Draft:
        """Chances between 0 and 1. They move past those bounds, so that one lucky step does not count."""
        steps, limits = max(4, round(_STEPS * self.effort)), self.trials.limits
        optimiser = optax.adam(optax.cosine_decay_schedule(0.25, steps, 0.3), b1=0.6)
        free = (
            np.where(draft.chances.any((0, 1)), 0.2, 0) + 0.6 * draft.chances,
            np.zeros_like(draft.threshold),
        )
        state, update = optimiser.init(free), jax.jit(optimiser.update)

        def made(free: Any) -> Draft:
            chances = free[0].clip(0, 1)
            threshold = draft.threshold * np.exp(free[1])
            return Draft(draft.years, chances / chances.sum(2, keepdims=True).clip(1), threshold)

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
            if limits.floor is not None:
                excess = (annual / (0.75 * limits.floor) - 1).clip(-1, 2)
                self.floor_prices = (self.floor_prices + 0.01 * self.scale * excess).clip(0)
        return made(free)

    def rounded(self, draft: Draft) -> Draft:
        """In each campaign the likeliest inspections, about as many as were expected."""
        total, method = draft.chances.sum(2), draft.chances.argmax(2)
        rank = np.argsort(np.argsort(-total, axis=1, kind="stable"), axis=1)

        def keeping(chosen: np.ndarray) -> Draft:
            chances = chosen[..., None] * np.eye(draft.chances.shape[2])[method]
            return draft._replace(chances=chances).only(chosen.any(1))

        shares = (1, 0.9, 1.1, 0.75) if self.trials.limits != (None, None) else (1,)
        drafts = [keeping(rank < np.round(share * total.sum(1, keepdims=True))) for share in shares]
        return self.trials.best([*drafts, keeping(total > 0.5)], _QUICK)

    def retimed(self, draft: Draft, rounds: int) -> Draft:
        """Moves one campaign, or it and all on one side of it, by a year or two."""
        for _ in range(rounds):
            number = np.arange(len(draft.years))
            moves = [*(number[:, None] == number), *(number[:, None] <= number), *(number[:, None] >= number)]
            steps = [sign * move for move in moves for sign in (1, -1)]
            best = self.trials.best(self.moved(draft, steps))
            if best.name == draft.name:
                break
            draft = self.trials.best(
                self.moved(best, [n * (best.years - draft.years) for n in (1, 3)]), _QUICK
            )
        return draft

    def moved(self, draft: Draft, steps: list[np.ndarray]) -> list[Draft]:
        first, last = self.trials.years[[0, -1]]
        fits = lambda years: np.all(np.diff([first - 1, *years, last]) > 0)
        return [draft, *(draft._replace(years=draft.years + s) for s in steps if fits(draft.years + s))]

    def polished(self, draft: Draft) -> Draft:
        """Makes the single changes that the gradient favours, at most one for each component at a time."""
        for _ in range(3 if len(draft.years) else 0):
            slope = self.gradient(draft, max(2, round(12 * self.effort)))[0]
            options = np.concatenate([slope, np.zeros((*slope.shape[:2], 1))], axis=2)
            gain = np.sum(slope * draft.chances, axis=2) - options.min(2)
            drafts, changed = [draft], draft.chances.copy()
            for number, component in enumerate(np.argsort(-gain.max(0))[: np.sum(gain.max(0) > 0)], 1):
                visit = gain[:, component].argmax()
                changed[visit, component] = np.eye(options.shape[2])[options[visit, component].argmin(), :-1]
                if number & (number - 1) == 0:
                    drafts.append(draft._replace(chances=changed.copy()).only(changed.any((1, 2))))
            drafts += [draft.only(np.arange(len(draft.years)) != visit) for visit in range(len(draft.years))]
            before, draft = draft, self.trials.best(drafts)
            if draft.name == before.name or len(draft.years) == 0:
                break
        return draft

    def resized(self, draft: Draft, count: int) -> Draft:
        """So many campaigns, spread over the life as the draft's are."""
        first, last = self.trials.years[[0, -1]]
        places = np.arange(1, count + 1) * (len(draft.years) + 1) / (count + 1)
        years = np.interp(places, np.arange(len(draft.years) + 2), [first - 1, *draft.years, last])
        years = np.unique(years.round().clip(first, last - 1)).astype(int)
        usual = draft.chances.mean(0) if len(draft.years) else np.full(draft.chances.shape[1:], 0.3)
        return Draft(
            years, np.tile(usual / usual.sum(1, keepdims=True).clip(1), (len(years), 1, 1)), draft.threshold
        )

    def improved(self, draft: Draft, count: int) -> Draft:
        timed = self.retimed(self.resized(draft, count), 2)
        return self.rounded(self.descend(timed))


def optimise(
    trials: Trials, rule: Draft, thresholds: np.ndarray, effort: float, report: Callable[[float], None]
) -> Draft:
    """A real schedule that is no worse than `rule` on these trials. `thresholds` are first guesses."""
    if len(trials.years) < 2:
        return rule
    visited, methods = rule.chances.sum(2, keepdims=True), np.eye(len(thresholds))
    starts = [
        Draft(rule.years, visited * method, thresholds * factor)
        for method, measures in zip(methods, thresholds != 0, strict=True)
        for factor in (2.0 ** np.arange(-2, 4) if measures else [1])
    ]
    start = trials.best(starts, _QUICK)
    optimiser, count = Optimiser(trials, start, effort), max(len(start.years), 1)
    best = trials.best([rule, start, optimiser.improved(start, count)])
    report(0.25)
    for way in (-1, 1):
        before = best
        for step in (1, 2, 3):
            if not 1 <= count + way * step < len(trials.years):
                break
            seed = best if np.all(best.threshold == 0) == np.all(start.threshold == 0) else start
            last, best = best, trials.best([best, optimiser.improved(seed, count + way * step)])
            if best.name == last.name:
                break
        report(0.55 + 0.15 * way)
        if best.name != before.name:
            break
    for share in (0.85, 1):
        best = optimiser.polished(optimiser.retimed(best, 3))
        report(share)
    return best
