"""A schedule's cost and probabilities in milliseconds: the components' tables under fitted risk curves."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.special import as_float
from jaxrel.planning.costs import Costs, with_repair
from jaxrel.planning.schedules import risk
from jaxrel.planning.schedules.candidates import Draft, Freedom, Limits
from jaxrel.planning.schedules.course import Course
from jaxrel.planning.schedules.interactions import Interactions, interactions
from jaxrel.planning.schedules.tables import LifeTables, life_tables, weighted_lives
from jaxrel.planning.schedules.trials import Trials
from jaxrel.planning.simulation.outlook import thresholds_to_try

_TABLE_BYTES = 2**28  # of the tables that are kept for reuse
_EXCESS_WEIGHT = 30.0  # passing a limit by 1 % counts as 30 % more cost
_INFEASIBLE = 1e3  # added to ln cost, so that a draft within the limits beats every other
_OTHERS_WEIGHT = 0.1  # in a fit, of each schedule but the one at hand
_TYPICAL_CAMPAIGNS = 4
_FEW = 4
_DOUBT = 0.1  # in ln probability
_CLOSE_CALL = 0.2  # in ln probability
_BARRIER_POWER = 12.0
_MOST_RELIEF = 0.7  # in ln probability, of one year against the worst


class Forecast(NamedTuple):
    """Of one draft, on the tables."""

    cost: float
    spending: float
    probability: Float[np.ndarray, " years"]  # by the measure that the target is on


class _CourseSummary(NamedTuple):
    """All that the outcome needs of the tables."""

    exposures: list[Float[np.ndarray, "2 years"]]  # for each curve
    repairs: Float[np.ndarray, " campaigns"]  # their cost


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


class Approximation:
    """It learns from each schedule that `calibrate` has simulated."""

    known: Interactions

    def __init__(self, trials: Trials, freedom: Freedom, limits: Limits, key: Array) -> None:
        self.trials = trials
        self.freedom = freedom
        self.limits = limits
        self.resolved = resolved = trials.resolved
        costs = trials.costs
        self.years = len(limits.max_probability)
        self.count = len(freedom.reachable)
        self.thresholds = thresholds_to_try(resolved.futures, costs)
        self.repairs: Sequence[str | None] = costs.repairs or [None]
        self.prices: Costs = jax.device_get(costs)
        self.discount = (1 + float(costs.discount_rate)) ** -np.arange(1.0, self.years + 1)
        self.curves: list[risk.RiskCurve] = []
        self._evidence: dict[tuple[Any, ...], tuple[Draft, list[risk.Evidence]]] = {}  # the latest last
        self.fresh: Trials | None = None  # a draft that has been tried there must keep the limits there too
        # What the simulator adds to the `log_excess`: for drafts with the years of one that it saw, and
        # others.
        self._margins: dict[tuple[Any, ...], np.ndarray] = {}
        self._usual_margin = np.zeros(self.years + 1)
        self._summaries: dict[tuple[Any, ...], _CourseSummary] = {}
        self._outcomes: dict[tuple[Any, ...], Forecast] = {}  # under the present curves
        lives_key, self._table_key = jax.random.split(key)
        self._lives = weighted_lives(resolved, costs, lives_key)
        self._by_repair: dict[str | None, LifeTables] = {}
        size = self._lives.weight.size * 2 * self.years * np.dtype("float32").itemsize
        self._reports = functools.lru_cache(max(_TABLE_BYTES // size, 2 * len(costs.methods)))(self._tabulate)

    def _tabulate(self, method: int, threshold: float, repair: str | None) -> np.ndarray:
        costs = with_repair(self.trials.costs, repair)
        thresholds = as_float(np.full(len(costs.methods), threshold))
        tables = life_tables(self.resolved, self._lives, costs, thresholds, self._table_key)
        if repair not in self._by_repair:
            self._by_repair[repair] = jax.device_get(tables._replace(reports=[]))
        return np.asarray(tables.reports[method])

    def _tables(self, draft: Draft) -> LifeTables:
        reports = [self._reports(method, least, draft.repair) for method, least in enumerate(draft.threshold)]
        return self._by_repair[draft.repair]._replace(reports=reports)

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
        self.trials.tick()
        tables = self._tables(draft)
        course = Course(tables, [tables.newly_lost, *[tables.lost] * (self.limits.target_on == "annual")])
        for year, chances in zip(draft.years, draft.chances, strict=True):
            course.inspect(year, chances)
        return course

    def exposures(self, means: Float[np.ndarray, "exposures years components"]) -> list[np.ndarray]:
        return list(map(self.known.exposure, means))

    def probabilities(self, exposures: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The hazard, and the measure that the target is on."""
        by_curve = [curve(exposure) for curve, exposure in zip(self.curves, exposures, strict=True)]
        if self.limits.target_on == "cumulative":
            return by_curve[0], -np.expm1(np.cumsum(np.log1p(-by_curve[0])))
        return by_curve[0], by_curve[-1]

    def effects(self, means: np.ndarray) -> Float[np.ndarray, "exposures years components"]:
        """The slopes of each curve in the `means`."""
        known = self.known
        return np.array(
            [
                known.gradient(lost, curve.slopes(known.exposure(lost)))
                for curve, lost in zip(self.curves, means, strict=True)
            ]
        )

    def bills(self, draft: Draft) -> Float[np.ndarray, " campaigns"]:
        """For the campaigns and their inspections, at today's value."""
        visited = draft.chances.any((1, 2))
        return (
            self.prices.campaign * visited + draft.chances.sum(1) @ self.prices.inspection
        ) * self.discount[draft.years]

    def _repair_price(self, draft: Draft) -> Float[np.ndarray, " components"]:
        return np.broadcast_to(self.prices.prices[self.repairs.index(draft.repair)], self.count)

    def _summary(self, draft: Draft, course: Course) -> _CourseSummary:
        repairs = np.reshape(course.repairs, (-1, self.count)) @ self._repair_price(draft)
        return _CourseSummary(self.exposures(course.look_ahead()), repairs)

    def _by_year(self, draft: Draft, summary: _CourseSummary) -> tuple[Forecast, np.ndarray, np.ndarray]:
        """The outcome; and by year, the chance to stand after it and the cost that it adds."""
        hazard, probability = self.probabilities(summary.exposures)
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
        margin = self._margins.get(_family(draft), self._usual_margin)
        return self.limits.log_excess(outcome.probability, outcome.spending) + margin

    def merit(self, draft: Draft) -> float:
        return merit(self.outcome(draft).cost, self.log_excess(draft))

    def best(self, drafts: Sequence[Draft], score: Callable[[Draft], float] | None = None) -> Draft:
        """The first wins a tie.

        One whose bills alone exceed the cost of a draft within the limits is skipped.
        """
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
        outcome, stands, yearly = self._by_year(draft, self._summary(draft, course))
        log_excess = self.log_excess(draft, outcome)
        slopes = price * barrier(log_excess)[1]
        of_measure = slopes[:-1] / outcome.probability.clip(np.finfo(float).tiny)
        later = np.cumsum(yearly[::-1])[::-1] - yearly
        by_curve = np.zeros((len(self.curves), self.years))
        by_curve[0] = (self.prices.failure * self.discount * np.append(1, stands[:-1]) - later).clip(0)
        cumulative = self.limits.target_on == "cumulative"
        by_curve[-1] += np.cumsum(of_measure[::-1])[::-1] if cumulative else of_measure
        money = (1 + slopes[-1] / max(outcome.spending, 1e-30)) * (stands * self.discount)[draft.years]
        gradient = course.gradient(
            by_curve[..., None] * self.effects(course.means), money[:, None] * self._repair_price(draft)
        )
        return gradient + money[:, None, None] * self.prices.inspection, log_excess

    def learn_interactions(self, draft: Draft) -> None:
        """From the damaged states that matter under this schedule. It must be followed by `calibrate`."""
        lost = self.course(draft).look_ahead()[0].mean(0)
        failing = np.asarray(self._lives.failing)
        self.known = interactions(
            self.resolved, self.trials.costs, failing, self.trials.simulated(draft), lost
        )
        self._summaries.clear()
        self._evidence = {name: (seen, self._evidence_of(seen)) for name, (seen, _) in self._evidence.items()}

    def true_excess(self, draft: Draft) -> np.ndarray:
        """On the simulator, with a margin of two standard errors."""
        cost = self.trials.cost(draft)
        band = getattr(cost, self.limits.target_on)
        spending = float(cost.spending * cost.upper / max(float(cost.mean), 1e-30))
        excess = self.limits.log_excess(
            np.exp(band.log_probability) * (1 + 2 * band.cov.clip(max=0.5)), spending
        )
        if self.fresh is None or not self.fresh.has_tried(draft):
            return excess
        return np.maximum(excess, self.limits.excess_of(self.fresh.cost(draft)))

    def holds_afresh(self, draft: Draft) -> bool:
        """Whether its estimate keeps the limits on the fresh futures too."""
        assert self.fresh is not None
        if self.count <= _FEW and 0 < self.limits.excess_of(self.fresh.cost(draft)).max() < _CLOSE_CALL:
            self.fresh.refine(draft)
        return bool(self.limits.excess_of(self.fresh.cost(draft)).max() <= 0)

    def true_merit(self, draft: Draft) -> float:
        return merit(float(self.trials.cost(draft).mean), self.true_excess(draft))

    def _evidence_of(self, draft: Draft) -> list[risk.Evidence]:
        cost = self.trials.cost(draft)
        exposures = self.exposures(self.course(draft).look_ahead())
        bands: Any = cost.hazard, cost.annual
        return [
            risk.Evidence(exposure, np.exp(band.log_probability), band.cov, 1.0)
            for exposure, band in zip(exposures, bands, strict=False)
        ]

    def calibrate(self, draft: Draft) -> None:
        """Simulate the draft, and fit the curves and the margins, most of all for schedules like it."""
        # With few components most of the noise is in the outcomes, and a whole campaign hangs on a close
        # call.
        if self.count <= _FEW and 0 < self.true_excess(draft).max() < _CLOSE_CALL:
            self.trials.refine(draft)
        known = self._evidence.pop(draft.name, None)
        self._evidence[draft.name] = known or (draft, self._evidence_of(draft))
        self.curves = []
        for evidence in zip(*(one for _, one in self._evidence.values()), strict=True):
            others = [one._replace(weight=_OTHERS_WEIGHT) for one in evidence[:-1]]
            self.curves.append(risk.fitted_curve(self.known, [*others, evidence[-1]]))
        self._outcomes.clear()
        self._margins.clear()
        for seen, _ in self._evidence.values():
            outcome = self.outcome(seen)
            ours = self.limits.log_excess(outcome.probability, outcome.spending)
            true = self.true_excess(seen)
            self._usual_margin = np.append(
                np.full(self.years, true[:-1].max() - ours[:-1].max()), true[-1] - ours[-1]
            )
            # A year in which the simulator met no failure says nothing.
            self._margins[_family(seen)] = np.maximum(true - ours, self._usual_margin - _MOST_RELIEF)
        # Other schedules get the benefit of the doubt, so that one near the limit is given a trial.
        self._usual_margin -= _DOUBT * (self.count <= _FEW)


def _family(draft: Draft) -> tuple[Any, ...]:
    """Equal for drafts that differ only in what they inspect."""
    return tuple(draft.years.tolist()), draft.threshold, draft.repair
