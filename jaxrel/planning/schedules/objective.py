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

from jaxrel.planning.model.costs import Cost, Costs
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
_AFTER_A_VISIT = 0.01  # about the share of an asset's risk that a visit leaves
_BARRIER_POWER = 12.0
_NEGLIGIBLE = 1e-3  # a year with less than this share of the largest probability is not corrected by itself
_ALMOST_SURE = 1 - 1e-9


class Forecast(NamedTuple):
    """Of one draft, on the tables."""

    cost: float
    spending: float
    probability: Float[np.ndarray, "assets years"]  # by the measure that the target is on


class _CourseSummary(NamedTuple):
    """All that a forecast needs of a draft's course."""

    # The hazard; and the annual probability, if the target is on it.
    chances: Float[np.ndarray, "curves assets years"]
    repairs: Float[np.ndarray, " campaigns"]  # their cost


class _Calibration(NamedTuple):
    """What the true cost of a draft showed."""

    factor: Float[np.ndarray, "curves assets years"]  # on what deterioration adds to the chances
    margin: Float[np.ndarray, " limits"]  # on the `log_excess`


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
        self.assets, self.years = limits.max_probability.shape
        self.inspector = inspector
        self._by_member = np.array(inspector.by_member) & (inspector.columns.shape[0] > 1)
        self.count = inspector.count
        self.thresholds = thresholds_to_try(inspector)
        self.repairs: Sequence[str | None] = costs.repairs or [None]
        self.prices: Costs = jax.device_get(costs)
        self.discount = (1 + float(self.prices.discount_rate)) ** -np.arange(1.0, self.years + 1)
        self.tables = TableMaker(futures, costs, key)
        nothing = self.empty()
        self.risk = RiskPolynomial(futures, inspector, self.tables(nothing.threshold, nothing.repair), key)
        self.curves = [False, True] if limits.target_on == "annual" else [False]
        self._summaries: dict[tuple[Any, ...], _CourseSummary] = {}
        self._outcomes: dict[tuple[Any, ...], Forecast] = {}  # under the present calibrations
        # A draft takes the calibration of the last one with its years, and otherwise the usual one.
        self._calibrations: dict[tuple[Any, ...], _Calibration] = {}
        self._no_margin = np.zeros(self.assets * self.years + 1)
        self._usual = _Calibration(np.ones((len(self.curves), self.assets, self.years)), self._no_margin)
        self._idle_factor = self._usual.factor
        self.calibrate(nothing)
        self._idle_factor = self._calibration(nothing).factor
        self._usual = self._usual._replace(factor=self._idle_factor)
        # What each asset would add to the risk from each year on, which ranks them for a full campaign.
        hazard = self.probabilities(self.risk.idle)[0]
        self._urgency = _from_then_on(hazard)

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

    def _chances(self, exposures: Exposures) -> Float[np.ndarray, "curves assets years"]:
        return np.array([self.risk.chances(exposures, annual=annual)[0] for annual in self.curves])

    def corrected(self, chances: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The hazard, and the measure that the target is on."""
        chances = (self.risk.intact + factor * (chances - self.risk.intact)).clip(max=_ALMOST_SURE)
        if self.limits.target_on == "cumulative":
            return chances[0], -np.expm1(np.cumsum(np.log1p(-chances[0]), 1))
        return chances[0], chances[-1]

    def probabilities(self, exposures: Exposures) -> tuple[np.ndarray, np.ndarray]:
        """The hazard, and the measure that the target is on."""
        return self.corrected(self._chances(exposures), self._usual.factor)

    def parts(self, exposures: Exposures) -> Float[np.ndarray, "years components"]:
        """What each component's loss adds to the probability that the target is on."""
        annual = self.curves[-1]
        slopes = self.risk.slopes(exposures, self.risk.chances(exposures, annual=annual)[1])
        return (slopes * exposures).sum(0).clip(0) * self._usual.factor[-1, self.risk.asset_of].T

    def bills(self, draft: Draft) -> Float[np.ndarray, " campaigns"]:
        """For the campaigns and their inspections, at today's value."""
        inspections = draft.chances.sum(1) @ self.prices.inspection
        if self._by_member.any():
            inspections = self.inspector.inspection_bills(draft.chances.T).sum(0)
        campaigns = self.prices.campaign * draft.chances.any((1, 2))
        visits = (self.prices.visit * -np.expm1(self._log_unvisited(draft) @ self.risk.in_asset)).sum(1)
        return (campaigns + visits + inspections) * self.discount[draft.years]

    def _log_unvisited(self, draft: Draft) -> Float[np.ndarray, "campaigns components"]:
        return np.log1p(-draft.chances.sum(2).clip(max=_ALMOST_SURE))

    def completed(self, draft: Draft) -> Draft:
        """With the inspections that a `max_interval` demands, and within `max_visits`."""
        draft = self.freedom.completed(draft)
        if (most := self.freedom.most_visits) is None:
            return draft
        wanted = -np.expm1(self._log_unvisited(draft) @ self.risk.in_asset)
        if np.all(wanted.sum(1) <= most):
            return draft
        # An asset that an earlier campaign has visited is less urgent.
        since = np.ones(self.assets)
        for year, campaign in zip(draft.years, wanted, strict=True):
            order = np.argsort(-self._urgency[:, year] * since, kind="stable")
            campaign[order[np.cumsum(campaign[order]) > most]] = 0
            since = np.where(campaign > 0, _AFTER_A_VISIT, np.sqrt(since))
        return draft._replace(chances=draft.chances * (wanted > 0)[:, self.risk.asset_of, None])

    def _repair_price(self, draft: Draft) -> Float[np.ndarray, " components"]:
        return np.broadcast_to(self.prices.prices[self.repairs.index(draft.repair)], self.count)

    def _summary(self, draft: Draft, course: Course, chances: np.ndarray | None = None) -> _CourseSummary:
        repairs = np.reshape(course.repairs, (-1, self.count)) @ self._repair_price(draft)
        return _CourseSummary(self._chances(course.look_ahead()) if chances is None else chances, repairs)

    def _by_year(self, draft: Draft, summary: _CourseSummary) -> tuple[Forecast, np.ndarray, np.ndarray]:
        """The outcome; and by asset and year, the chance to stand after it and the cost that it adds."""
        hazard, probability = self.corrected(summary.chances, self._calibration(draft).factor)
        stands = np.cumprod(1 - hazard, 1)
        bills = self.bills(draft) + summary.repairs * self.discount[draft.years]
        spent = stands[:, draft.years] * bills / self.assets
        yearly = float(self.prices.failure) * self.discount * hazard * stands / (1 - hazard)
        yearly[:, draft.years] += spent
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
        """The first wins a tie. Each is `completed` first.

        One whose bills alone exceed the cost of a draft within the limits is skipped.
        """
        drafts = [self.completed(draft) for draft in drafts]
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
        chances, of_chances = zip(*(self.risk.chances(exposures, annual=a) for a in self.curves), strict=True)
        outcome, stands, yearly = self._by_year(draft, self._summary(draft, course, np.array(chances)))
        log_excess = self.log_excess(draft, outcome)
        slopes = price * barrier(log_excess)[1]
        of_measure = slopes[:-1].reshape(stands.shape) / outcome.probability.clip(np.finfo(float).tiny)
        stood = np.column_stack([np.ones(self.assets), stands[:, :-1]])
        of_hazard = (self.prices.failure * self.discount * stood - _from_then_on(yearly) + yearly).clip(0)
        factor = self._calibration(draft).factor
        prices = self.exposure_prices(exposures, of_chances, of_hazard, of_measure, factor)
        money = (1 + slopes[-1] / max(outcome.spending, 1e-30)) * (stands.mean(0) * self.discount)[
            draft.years
        ]
        gradient = course.gradient(prices, money[:, None] * self._repair_price(draft))
        own = self._log_unvisited(draft)
        no_other = np.exp((own @ self.risk.in_asset)[:, self.risk.asset_of] - own)
        visit = np.broadcast_to(self.prices.visit, self.assets)[self.risk.asset_of] * no_other
        return gradient + money[:, None, None] * (
            self._inspection_prices(draft) + visit[..., None]
        ), log_excess

    def _inspection_prices(self, draft: Draft) -> Float[np.ndarray, "#campaigns #components methods"]:
        """Of one more. A method for whole members is paid only if no other part of one is inspected."""
        inspector = self.inspector
        if not self._by_member.any():
            return np.asarray(self.prices.inspection)
        own = np.log1p(-draft.chances.clip(max=_ALMOST_SURE)).swapaxes(0, 1)
        no_other = np.exp(inspector.sum_of_member(own)[inspector.member_of] - own).swapaxes(0, 1)
        # Half of the way, or no member would ever find its first component worth the whole price.
        return np.where(
            self._by_member,
            (no_other * self.prices.inspection + inspector.shared_prices()) / 2,
            self.prices.inspection,
        )

    def exposure_prices(
        self,
        exposures: Exposures,
        of_chances: Sequence[Any],
        of_hazard: Float[np.ndarray | Array, "#assets years"],
        of_measure: Float[np.ndarray, "assets years"],
        factor: Float[np.ndarray, "curves assets years"],
    ) -> Exposures:
        """From the prices of the hazard, and of the measure that the target is on."""
        by_curve = np.zeros(factor.shape)
        by_curve[0] = of_hazard
        by_curve[-1] += _from_then_on(of_measure) if self.limits.target_on == "cumulative" else of_measure
        parts = zip(by_curve * factor, of_chances, strict=True)
        return np.sum(
            [price[self.risk.asset_of].T * self.risk.slopes(exposures, of) for price, of in parts], 0
        )

    def true_excess(self, draft: Draft) -> np.ndarray:
        return self.limits.safe_excess(self.costing.cost(draft))

    def true_chances(self, cost: Cost) -> Float[np.ndarray, "curves assets years"]:
        bands = [cost._of_assets("annual" if annual else "hazard") for annual in self.curves]
        return np.exp([band.log_probability for band in bands])

    def true_merit(self, draft: Draft) -> float:
        return merit(float(self.costing.cost(draft).mean), self.true_excess(draft))

    def calibrate(self, draft: Draft) -> None:
        """Cost the draft truly. Drafts with its years then get its factor for each year, and all others that
        of doing nothing, scaled to its level.
        """
        cost = self.costing.cost(draft)
        self.outcome(draft)
        ours = self._summaries[draft.name].chances - self.risk.intact
        true = (self.true_chances(cost) - self.risk.intact).clip(_NEGLIGIBLE * ours)
        expected = ours * self._idle_factor
        level = self._idle_factor * (true.sum(2) / expected.sum(2).clip(np.finfo(float).tiny))[..., None]
        small = _NEGLIGIBLE * ours.max(2, keepdims=True) + np.finfo(float).tiny

        def margin(factor: np.ndarray) -> np.ndarray:
            self._calibrations[_family(draft)] = _Calibration(factor, self._no_margin)
            outcome = self._by_year(draft, self._summaries[draft.name])[0]
            return self.true_excess(draft) - self.limits.log_excess(outcome.probability, outcome.spending)

        usual = margin(level)
        by_asset, excess = (part[:-1].reshape(self.assets, -1) for part in (usual, self.true_excess(draft)))
        by_asset[:] = np.take_along_axis(by_asset, excess.argmax(1, keepdims=True), 1)
        self._usual = _Calibration(level, usual)
        factor = (true + small * level) / (ours + small)
        self._calibrations[_family(draft)] = _Calibration(factor, margin(factor))
        self._outcomes.clear()


def _from_then_on(by_year: Float[np.ndarray, "assets years"]) -> np.ndarray:
    return np.cumsum(by_year[:, ::-1], 1)[:, ::-1]


def _family(draft: Draft) -> tuple[Any, ...]:
    """Equal for drafts that differ only in what they inspect."""
    return tuple(draft.years.tolist()), draft.threshold, draft.repair
