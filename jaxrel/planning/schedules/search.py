"""The search for a fixed schedule, on the objective.

For given years, the chances of inspection descend the cost plus a barrier on the limits, and are rounded.
The cost is linear in each component's chances, so at a real schedule the gradient prices every single change.
A campaign's fixed cost walls off its year from the others, so the years move by whole steps.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxrel.planning.schedules.candidates import Draft
from jaxrel.planning.schedules.objective import Objective, barrier

_DESCENT_STEPS = 30
_FIRST_RATE = 0.3  # of the chances, for one step
_LAST_RATE = 0.08
_MOMENTUM = 0.6
_OVERSHOOT = 0.3  # chances move this far past 0 and 1, so that one step back does not count
_FIRST_PRICE = 0.01  # of the barrier, as a share of the cost
_PRICE_GAIN = 2.0  # on the logarithm of the excess
_CUTS = 0.5, 0.25, 0.75, 0.05, 0.95  # at which chances are rounded
_PRICE_FACTORS = 1.0, 0.4, 3.0, 0.0
_ROUNDS = 8
_MOST_PAIRED = 12  # campaigns, for moving every two at once
_FREE_TURNS = 4  # after so many results it keeps their years, for which the margins are known
_IMPROVED = 3  # schedules in each turn. A fleet has so many limits that one must do
_PATIENCE = 2  # numbers of campaigns that may fail to improve


class ScheduleSearch:
    """Its result is no worse than the `starts`."""

    def __init__(self, objective: Objective, starts: Sequence[Draft], effort: float) -> None:
        self.model = objective
        self.pool = list(starts)  # the best of each kind so far
        self.steps = max(round(_DESCENT_STEPS * effort), 10)
        self.rounds = max(round(_ROUNDS * effort), 3)
        self.price = 0.0  # of the barrier

    def after(self, found: Sequence[Draft]) -> Draft:
        """The best, now that the objective has learnt from those `found` before."""
        model = self.model
        if not found:
            self._try_numbers_of_campaigns()
        # One that has just missed a limit may be the best once it is mended, so the last is tried too.
        ranked = sorted(self.pool, key=self._smooth_merit)
        starts = {draft.name: draft for draft in (model.best(self.pool), *found[-1:], *ranked)}
        improved = [
            self._nearby(draft, keep_years=len(found) >= _FREE_TURNS)
            for draft in list(starts.values())[: 1 if model.assets > 1 else _IMPROVED]
        ]
        self.pool = list({draft.name: draft for draft in (*self.pool, *improved)}.values())
        return model.best(self.pool)

    def _try_numbers_of_campaigns(self) -> None:
        model = self.model
        best = model.best(self.pool)
        open_years = len(model.freedom.open_years) * bool(model.freedom.reachable.any())
        self.price = _FIRST_PRICE * model.outcome(best).cost
        count = min(max(len(best.years), 1), open_years)
        for number, way in (count, -1), (count + 1, 1):
            failures = 0
            while 1 <= number <= open_years and failures < _PATIENCE:
                self.pool.append(self._with_campaigns(best, number))
                failures = failures + 1 if model.best([best, self.pool[-1]]) is best else 0
                best = model.best([best, self.pool[-1]])
                number += way

    def _nearby(self, draft: Draft, *, keep_years: bool = False) -> Draft:
        """With about its campaigns."""
        if len(draft.years) == 0:
            return draft
        best = self.model.best([self._polished(draft), self._polished(self._rounded(self._descended(draft)))])
        for _ in range(0 if keep_years else 2):
            best = self._polished(self._retimed(self._with_best_options(best, None), None, pairs=True))
        return best

    def _smooth_merit(self, draft: Draft) -> float:
        return self.model.outcome(draft).cost + self.price * barrier(self.model.log_excess(draft))[0]

    def _with_campaigns(self, draft: Draft, count: int) -> Draft:
        """So many, spread over the life as the draft's are."""
        freedom = self.model.freedom
        places = np.arange(1, count + 1) * (len(draft.years) + 1) / (count + 1)
        wanted = np.interp(places, np.arange(len(draft.years) + 2), [-1, *draft.years, self.model.years - 1])
        slots = np.searchsorted(freedom.open_years, wanted.round())
        # Distinct open years, in order.
        slots = np.maximum.accumulate(
            (slots - np.arange(count)).clip(0, len(freedom.open_years) - count)
        ) + np.arange(count)
        usual = (
            draft.chances.mean(0)
            if len(draft.years)
            else 0.5 * freedom.reachable / freedom.reachable.shape[1]
        )
        relaxed = draft._replace(years=freedom.open_years[slots], chances=np.tile(usual, (count, 1, 1)))
        if self.model.count > 1:
            relaxed = self._descended(relaxed)
        relaxed = self._retimed(self._with_best_options(relaxed, self._smooth_merit), self._smooth_merit)
        real = (
            self._rounded(self._descended(relaxed))
            if self.model.count > 1
            else relaxed._replace(chances=relaxed.chances.round())
        )
        return self._polished(self._retimed(self._polished(real), None, pairs=self.model.count == 1))

    def _descended(self, draft: Draft) -> Draft:
        """Chances between 0 and 1, by steps of one length in the sign of a running gradient."""
        freedom = self.model.freedom
        methods = freedom.reachable.shape[1]
        free = 0.2 / methods + 0.6 * draft.chances
        running = size = np.zeros_like(free)
        for rate in np.geomspace(_FIRST_RATE, _LAST_RATE, self.steps):
            draft = draft._replace(chances=self._allowed(free))
            gradient, log_excess = self.model.gradient(draft, self.price)
            gradient = self._among_rivals(gradient, draft.chances, free)
            running = _MOMENTUM * running + (1 - _MOMENTUM) * gradient
            size = _MOMENTUM * size + (1 - _MOMENTUM) * np.abs(gradient)
            free = (free - rate * running / size.clip(1e-300)).clip(-_OVERSHOOT, 1 + _OVERSHOOT)
            cost = self.model.prices.failure + self.model.bills(draft).sum()
            self.price = np.clip(
                self.price * np.exp(np.clip(_PRICE_GAIN * log_excess.max(), -0.4, 0.4)), 1e-12 * cost, cost
            )
        return draft._replace(chances=self._allowed(free))

    def _allowed(self, free: np.ndarray) -> np.ndarray:
        freedom = self.model.freedom
        chances = free.clip(0, 1) * freedom.reachable
        chances /= chances.sum(2, keepdims=True).clip(1)
        return chances / (chances.sum((1, 2), keepdims=True) / freedom.most).clip(1)

    def _among_rivals(self, gradient: np.ndarray, chances: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Methods compete for a component that is inspected for sure, and components for a full campaign."""
        wanted = (free.clip(0, 1) * self.model.freedom.reachable).sum(2, keepdims=True)
        most = self.model.freedom.most
        if most < self.model.count:
            last_taken = np.sort(np.where(self.model.freedom.reachable, gradient, 0).min(2), axis=1)[:, most]
            gradient = gradient - last_taken.clip(max=0)[:, None, None]
        return gradient - (wanted > 1) * np.sum(gradient * chances, axis=2, keepdims=True).clip(max=0)

    def _rounded(self, draft: Draft) -> Draft:
        total = draft.chances.sum(2)
        method = np.eye(draft.chances.shape[2])[draft.chances.argmax(2)]
        fits = np.argsort(np.argsort(-total, axis=1, kind="stable"), axis=1) < self.model.freedom.most
        return self.model.best(
            [
                draft._replace(chances=((total > cut) & fits)[..., None] * method).without_empty()
                for cut in _CUTS
            ]
        )

    def _with_best_options(self, draft: Draft, score: Callable[[Draft], float] | None) -> Draft:
        """The best kind of repair, and each used method's best threshold near its present one."""
        model = self.model
        draft = model.best([draft, *(draft._replace(repair=repair) for repair in model.repairs)], score)
        for method in np.flatnonzero(draft.chances.any((0, 1))):
            levels = model.thresholds[method]
            place = int(np.abs(levels - draft.threshold[method]).argmin())
            before, after = draft.threshold[:method], draft.threshold[method + 1 :]
            near = levels[max(place - 2, 0) : place + 3]
            draft = model.best(
                [draft, *(draft._replace(threshold=(*before, float(level), *after)) for level in near)], score
            )
        return draft

    def _retimed(self, draft: Draft, score: Callable[[Draft], float] | None, *, pairs: bool = False) -> Draft:
        """Moves a campaign by one open year, or with it all on one side; with `pairs`, any run or two."""
        open_years = self.model.freedom.open_years
        count = len(draft.years)
        number = np.arange(count)
        runs = [(number >= first) & (number <= last) for first in number for last in number[first:]]
        pairs = pairs and count <= _MOST_PAIRED
        moves = [run.astype(int) for run in runs if pairs or run.sum() == 1 or run[0] or run[-1]]
        moves += [
            (number == one).astype(int) - (number == other)
            for one, other in itertools.combinations(number, 2)
        ] * pairs
        for _ in range(self.rounds):
            before = draft
            for move in (sign * move for move in moves for sign in (1, -1)):
                slots = np.searchsorted(open_years, draft.years) + move
                if np.all(np.diff([-1, *slots, len(open_years)]) > 0):
                    draft = self.model.best([draft, draft._replace(years=open_years[slots])], score)
            if draft is before:
                break
        return draft

    def _polished(self, draft: Draft) -> Draft:
        """Makes the single changes that the gradient favours, or leaves out a campaign."""
        for _ in range(self.rounds):
            count = len(draft.years)
            if count == 0:
                break
            options = [draft, *(draft.only(np.arange(count) != visit) for visit in range(count))]
            for factor in _PRICE_FACTORS if self.model.count > 1 or draft.chances.shape[2] > 1 else ():
                options += self._changed(draft, self.model.gradient(draft, factor * self.price)[0])
            before = draft
            draft = self.model.best(options)
            if draft is before:
                break
        return draft

    def _changed(self, draft: Draft, gradient: np.ndarray) -> list[Draft]:
        """With the best 1, 2, 4, ... changes, at most one for each component."""
        freedom = self.model.freedom
        options = np.concatenate(
            [np.where(freedom.reachable, gradient, np.inf), np.zeros((*gradient.shape[:2], 1))], axis=2
        )
        gain = np.sum(gradient * draft.chances, axis=2) - options.min(2)
        full = draft.chances.sum((1, 2)) >= freedom.most
        gain[full[:, None] & ~draft.chances.any(2)] = 0
        order = np.argsort(-gain.max(0))[: np.sum(gain.max(0) > 0)]
        visits = gain[:, order].argmax(0)
        chosen = np.eye(options.shape[2])[options[visits, order].argmin(1), :-1]
        drafts = []
        for count in 2 ** np.arange(len(order).bit_length()):
            chances = draft.chances.copy()
            chances[visits[:count], order[:count]] = chosen[:count]
            if chances.sum((1, 2)).max() <= freedom.most:
                drafts.append(draft._replace(chances=chances).without_empty())
        return drafts
