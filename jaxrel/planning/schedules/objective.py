"""The search's objective: a draft's cost and probabilities in a millisecond, with no random number.

The components' `Course` gives their exposures, and the `RiskPolynomial` the structure's chances. A factor for
each year then corrects those to the true cost of the drafts that have been costed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.planning.model.costs import Costs
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.thresholds import thresholds_to_try
from jaxrel.planning.schedules.candidates import Draft, Freedom, Limits
from jaxrel.planning.schedules.costing import Costing
from jaxrel.planning.schedules.course import Course, Exposures
from jaxrel.planning.schedules.risk import RiskPolynomial
from jaxrel.planning.schedules.tables import TableMaker

_EXCESS_WEIGHT = 30.0  # passing a limit by 1 % counts as 30 % more cost
_INFEASIBLE = 1e3  # added to ln cost, so that a draft within the limits beats every other
_TYPICAL_CAMPAIGNS = 4
_BARRIER_POWER = 12.0
_MOST_COV = 0.5
_NEGLIGIBLE = 1e-3  # a year with less than this share of the largest probability is not corrected by itself
_ALMOST_SURE = 1 - 1e-9


class Forecast(NamedTuple):
    """Of one draft, on the tables."""

    cost: float
    spending: float
    probability: Float[np.ndarray, " years"]  # by the measure that the target is on


class _CourseSummary(NamedTuple):
    """All that a forecast needs of a draft's course."""

    chances: Float[
        np.ndarray, "curves years"
    ]  # the hazard; and the annual probability, if the target is on it
    repairs: Float[np.ndarray, " campaigns"]  # their cost


class _Calibration(NamedTuple):
    """What the true cost of a draft showed."""

    factor: Float[np.ndarray, "curves years"]  # on what deterioration adds to the chances
    margin: Float[np.ndarray, " years+1"]  # on the `log_excess`


def merit(cost: float, log_excess: np.ndarray) -> float:
    """Lower is better."""
    excess = float(np.sum(log_excess.clip(0)))
    return float(np.log(cost + np.finfo(float).tiny)) + (excess > 0) * (_INFEASIBLE + _EXCESS_WEIGHT * excess)


def barrier(log_excess: np.ndarray) -> tuple[float, np.ndarray]:
    """A smooth stand-in for the limits, which is 1 for each that is just met; and its slopes."""
    steep = _BARRIER_POWER * log_excess
    below = np.exp(steep.clip(max=0))
    beyond = steep.clip(0)
    return float(np.sum(below + beyond + beyond**2 / 2)), _BARRIER_POWER * (below + beyond)


class Objective:
    """It learns from each draft that is given to `calibrate`."""

    def __init__(self, costing: Costing, freedom: Freedom, limits: Limits, key: Array) -> None:
        self.costing = costing
        self.freedom = freedom
        self.limits = limits
        futures, costs = costing.futures, costing.costs
        inspector = Inspector(futures, costs)
        self.years = len(limits.max_probability)
        self.count = inspector.count
        self.thresholds = thresholds_to_try(inspector)
        self.repairs: Sequence[str | None] = costs.repairs or [None]
        self.prices: Costs = jax.device_get(costs)
        self.discount = (1 + float(self.prices.discount_rate)) ** -np.arange(1.0, self.years + 1)
        self.tables = TableMaker(futures, costs, key)
        nothing = self.empty()
        self.risk = RiskPolynomial(futures, inspector, self.tables(nothing.threshold, nothing.repair), key)
        self._annual = [False, True] if limits.target_on == "annual" else [False]
        self._summaries: dict[tuple[Any, ...], _CourseSummary] = {}
        self._outcomes: dict[tuple[Any, ...], Forecast] = {}  # under the present calibrations
        # A draft takes the calibration of the last one with its years, and otherwise the usual one.
        self._calibrations: dict[tuple[Any, ...], _Calibration] = {}
        self._usual = _Calibration(np.ones((len(self._annual), self.years)), np.zeros(self.years + 1))
        self._idle_factor = self._usual.factor
        self.calibrate(nothing)
        self._idle_factor = self._calibration(nothing).factor
        self._usual = self._usual._replace(factor=self._idle_factor)

    def empty(self) -> Draft:
        """No inspection, with the middle thresholds and the first kind of repair."""
        middle = tuple(float(levels[len(levels) // 2]) for levels in self.thresholds)
        return Draft(np.zeros(0, int), np.zeros((0, *self.freedom.reachable.shape)), middle, self.repairs[0])

    @property
    def typical_years(self) -> np.ndarray:
        """Those of a few evenly spaced campaigns."""
        step = len(self.freedom.open_years) // (_TYPICAL_CAMPAIGNS + 1) + 1
        return self.freedom.open_years[step - 1 :: step]

    def everything(self, years: np.ndarray, method: int) -> Draft:
        """Campaigns on all that the method reaches, whatever their limit, which repair from a low reading."""
        chances = np.tile(self.freedom.reachable * np.eye(len(self.thresholds))[method], (len(years), 1, 1))
        low = tuple(float(levels[min(1, len(levels) - 1)]) for levels in self.thresholds)
        return self.empty()._replace(years=years, chances=chances, threshold=low).without_empty()

    def course(self, draft: Draft) -> Course:
        """Through all its campaigns."""
        self.costing.tick()
        course = Course(self.tables(draft.threshold, draft.repair), self.risk.survives)
        for year, chances in zip(draft.years, draft.chances, strict=True):
            course.inspect(year, chances)
        return course

    def _calibration(self, draft: Draft) -> _Calibration:
        return self._calibrations.get(_family(draft), self._usual)

    def _chances(self, exposures: Exposures) -> Float[np.ndarray, "curves years"]:
        return np.array([self.risk.chances(exposures, annual=annual)[0] for annual in self._annual])

    def _corrected(self, chances: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The hazard, and the measure that the target is on."""
        chances = (self.risk.intact + factor * (chances - self.risk.intact)).clip(max=_ALMOST_SURE)
        if self.limits.target_on == "cumulative":
            return chances[0], -np.expm1(np.cumsum(np.log1p(-chances[0])))
        return chances[0], chances[-1]

    def probabilities(self, exposures: Exposures) -> tuple[np.ndarray, np.ndarray]:
        """The hazard, and the measure that the target is on."""
        return self._corrected(self._chances(exposures), self._usual.factor)

    def parts(self, exposures: Exposures) -> Float[np.ndarray, "years components"]:
        """What each component's loss adds to the probability that the target is on."""
        annual = self._annual[-1]
        slopes = self.risk.slopes(exposures, self.risk.chances(exposures, annual=annual)[1])
        return (slopes * exposures).sum(0).clip(0) * self._usual.factor[-1, :, None]

    def bills(self, draft: Draft) -> Float[np.ndarray, " campaigns"]:
        """For the campaigns and their inspections, at today's value."""
        visited = draft.chances.any((1, 2))
        return (
            self.prices.campaign * visited + draft.chances.sum(1) @ self.prices.inspection
        ) * self.discount[draft.years]

    def _repair_price(self, draft: Draft) -> Float[np.ndarray, " components"]:
        return np.broadcast_to(self.prices.prices[self.repairs.index(draft.repair)], self.count)

    def _summary(self, draft: Draft, course: Course, chances: np.ndarray | None = None) -> _CourseSummary:
        repairs = np.reshape(course.repairs, (-1, self.count)) @ self._repair_price(draft)
        return _CourseSummary(self._chances(course.look_ahead()) if chances is None else chances, repairs)

    def _by_year(self, draft: Draft, summary: _CourseSummary) -> tuple[Forecast, np.ndarray, np.ndarray]:
        """The outcome; and by year, the chance to stand after it and the cost that it adds."""
        hazard, probability = self._corrected(summary.chances, self._calibration(draft).factor)
        stands = np.cumprod(1 - hazard)
        spent = stands[draft.years] * (self.bills(draft) + summary.repairs * self.discount[draft.years])
        yearly = float(self.prices.failure) * self.discount * hazard * np.append(1, stands[:-1])
        yearly[draft.years] += spent
        return Forecast(float(yearly.sum()), float(spent.sum()), probability), stands, yearly

    def outcome(self, draft: Draft, course: Course | None = None) -> Forecast:
        """`course` is the draft's own, if the caller has it."""
        name = draft.name
        if name not in self._summaries:
            self._summaries[name] = self._summary(draft, course or self.course(draft))
        if name not in self._outcomes:
            self._outcomes[name] = self._by_year(draft, self._summaries[name])[0]
        return self._outcomes[name]

    def log_excess(self, draft: Draft, outcome: Forecast | None = None) -> np.ndarray:
        """As `true_excess` is expected to be."""
        outcome = outcome or self.outcome(draft)
        return self.limits.log_excess(outcome.probability, outcome.spending) + self._calibration(draft).margin

    def merit(self, draft: Draft) -> float:
        return merit(self.outcome(draft).cost, self.log_excess(draft))

    def best(self, drafts: Sequence[Draft], score: Callable[[Draft], float] | None = None) -> Draft:
        """The first wins a tie. Each gets the inspections that a `max_interval` demands.

        One whose bills alone exceed the cost of a draft within the limits is skipped.
        """
        drafts = [self.freedom.completed(draft) for draft in drafts]
        if score is not None:
            return min(drafts, key=score)
        best = drafts[0]
        for draft in drafts[1:]:
            if not self.too_dear(draft, best) and self.merit(draft) < self.merit(best):
                best = draft
        return best

    def too_dear(self, draft: Draft, rival: Draft) -> bool:
        """It leaves room for a structure that has failed, and pays no more."""
        return bool(
            self.log_excess(rival).max() <= 0 and self.bills(draft).sum() > 1.2 * self.outcome(rival).cost
        )

    def gradient(self, draft: Draft, price: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the cost plus the `barrier` at this price, in the chances; and the excess over the limits."""
        course = self.course(draft)
        exposures = course.look_ahead()
        chances, of_chances = zip(
            *(self.risk.chances(exposures, annual=a) for a in self._annual), strict=True
        )
        outcome, stands, yearly = self._by_year(draft, self._summary(draft, course, np.array(chances)))
        log_excess = self.log_excess(draft, outcome)
        slopes = price * barrier(log_excess)[1]
        of_measure = slopes[:-1] / outcome.probability.clip(np.finfo(float).tiny)
        later = np.cumsum(yearly[::-1])[::-1] - yearly
        by_curve = np.zeros((len(self._annual), self.years))
        by_curve[0] = (self.prices.failure * self.discount * np.append(1, stands[:-1]) - later).clip(0)
        cumulative = self.limits.target_on == "cumulative"
        by_curve[-1] += np.cumsum(of_measure[::-1])[::-1] if cumulative else of_measure
        money = (1 + slopes[-1] / max(outcome.spending, 1e-30)) * (stands * self.discount)[draft.years]
        by_curve *= self._calibration(draft).factor
        prices: Any = sum(
            price[:, None] * self.risk.slopes(exposures, of)
            for price, of in zip(by_curve, of_chances, strict=True)
        )
        gradient = course.gradient(prices, money[:, None] * self._repair_price(draft))
        return gradient + money[:, None, None] * self.prices.inspection, log_excess

    def true_excess(self, draft: Draft) -> np.ndarray:
        """By the true cost, with a margin of one standard error."""
        cost = self.costing.cost(draft)
        band = getattr(cost, self.limits.target_on)
        probability = np.exp(band.log_probability) * (1 + band.cov.clip(max=_MOST_COV))
        return self.limits.log_excess(
            probability, float(cost.spending * cost.upper / max(float(cost.mean), 1e-30))
        )

    def true_merit(self, draft: Draft) -> float:
        return merit(float(self.costing.cost(draft).mean), self.true_excess(draft))

    def calibrate(self, draft: Draft) -> None:
        """Cost the draft truly. Drafts with its years then get its factor for each year, and all others that
        of doing nothing, scaled to its level.
        """
        cost = self.costing.cost(draft)
        self.outcome(draft)
        ours = self._summaries[draft.name].chances - self.risk.intact
        bands = [cost.annual if annual else cost.hazard for annual in self._annual]
        true = (np.exp([band.log_probability for band in bands]) - self.risk.intact).clip(_NEGLIGIBLE * ours)
        expected = ours * self._idle_factor
        level = self._idle_factor * (true.sum(1) / expected.sum(1).clip(np.finfo(float).tiny))[:, None]
        small = _NEGLIGIBLE * ours.max(1, keepdims=True) + np.finfo(float).tiny

        def margin(factor: np.ndarray) -> np.ndarray:
            self._calibrations[_family(draft)] = _Calibration(factor, np.zeros(self.years + 1))
            outcome = self._by_year(draft, self._summaries[draft.name])[0]
            return self.true_excess(draft) - self.limits.log_excess(outcome.probability, outcome.spending)

        usual = margin(level)
        usual[:-1] = usual[self.true_excess(draft)[:-1].argmax()]
        self._usual = _Calibration(level, usual)
        factor = (true + small * level) / (ours + small)
        self._calibrations[_family(draft)] = _Calibration(factor, margin(factor))
        self._outcomes.clear()


def _family(draft: Draft) -> tuple[Any, ...]:
    """Equal for drafts that differ only in what they inspect."""
    return tuple(draft.years.tolist()), draft.threshold, draft.repair
