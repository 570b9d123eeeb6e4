"""The search for a plan that reacts. It starts from the best fixed schedule.

First the years of the campaigns are chosen, with all work held to them. Then every year is opened, at the
price of a campaign, for the rare result that calls for one. Last, the first campaign's findings may alert
neighbours. The rules of the last two stages are costed truly, and the search is corrected by that.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import share
from jaxrel.lifetime.model.unrepaired import named_components, open_findings
from jaxrel.observations import Observation
from jaxrel.planning.acting.expectation import rulebook_totals, summarised
from jaxrel.planning.model.costs import Cost, Totals
from jaxrel.planning.model.rulebook import Rulebook
from jaxrel.planning.reacting.auction import Auction
from jaxrel.planning.reacting.bound import has_bound, lower_bound
from jaxrel.planning.reacting.graphs import Scope
from jaxrel.planning.reacting.neighbours import watches_of
from jaxrel.planning.reacting.pricing import Appraisal, Duals, Market
from jaxrel.planning.reacting.programme import Programme
from jaxrel.planning.reacting.states import IN_PLACE, StateMaker
from jaxrel.planning.reacting.writing import Watch, from_graphs
from jaxrel.planning.schedules.candidates import Draft, Limits
from jaxrel.planning.schedules.objective import Objective, merit

_FEW = 4  # components, for which a backward pass takes more beliefs
_WIDTH_OF_FEW, _WIDTH = 8, 3
_MOST_VALUES = 2**24  # components times slots times states, in one programme
_CHOOSING = 2**27  # the same, times turns: for choosing the years
_IMPROVING = 2**26  # and for the rules in all years
_TURNS_FOR_YEARS, _MOST_TURNS_FOR_YEARS = 7, 20
_MOST_YEAR_SETS = 30
_FEWEST_TURNS, _MOST_TURNS = 8, 30
_COSTINGS = 4
_LEEWAY = 0.02  # a further margin once a limit was passed, since the correction moves with the rules
_LONGEST_GAP = 8  # years, that further campaigns divide
_DROPPED = 4  # campaigns that are tried for leaving out
_OUTLINES = 5  # that are tuned, where the components are few
_TURNS_OF_TUNING = 8
_WORTH_A_COSTING = 0.003  # a share of the cost
_NEVER_WORTH = 0.5  # a component whose whole risk is less than this share of an inspection is left alone
_NO_MATTER = 0.002  # unless it has more than this share of a limit
_CLEARLY = 0.5  # ln of a probability over its limit, from which the states can be trusted
_UTMOST = 1e3  # times the first multipliers


class Reaction(NamedTuple):
    """Some rules, with their true cost."""

    rules: Rulebook
    totals: Totals
    cost: Cost
    appraisal: Appraisal
    overdue: list[str]  # the components that they may leave longer than their interval


class ReactiveSearch:
    """`fixed` is the best schedule, and `limits` are those that were asked for."""

    def __init__(
        self, model: Objective, rows: Sequence[Observation], fixed: Draft, limits: Limits, effort: float
    ) -> None:
        self.model, self.fixed, self.effort = model, fixed, effort
        self.maker = StateMaker(model, rows)
        system = model.inspector.model.system
        found = [name for row in open_findings(system, rows) for name in named_components(system, row)]
        self.is_found = np.isin(system.components.names, found)
        freedom = model.freedom
        self.open_times = np.array([*[0] * freedom.at_once, *freedom.open_years + 1], int)

        parts = model.parts(model.risk.idle)
        matters = (
            (
                model.prices.failure * model.discount @ parts
                > _NEVER_WORTH * model.discount[-1] * model.prices.inspection.min()
            )
            | np.any(parts > _NO_MATTER * limits.max_probability[model.risk.asset_of].T, 0)
            | fixed.chances.any((0, 2))
            | np.isfinite(freedom.interval)
        )
        self.market = Market(
            model,
            self.maker.states,
            self.maker.twin,
            np.flatnonzero(matters & freedom.reachable.any(1)),
            limits,
        )
        self.row = self.market.alike(freedom.reachable, freedom.interval, freedom.due, self.is_found)
        self.distinct = len(np.unique(self.row))
        self.width = _WIDTH_OF_FEW if self.distinct <= _FEW else _WIDTH
        cost = model.costing.cost(fixed)
        exposures = model.course(fixed).look_ahead().copy()
        self._calibrate(self.market.chances(exposures)[0], cost, by_year=False)
        self.duals = self.market.first_duals(exposures, float(cost.mean))
        self.multipliers = 0 * self.duals.multipliers  # for the bound

    @property
    def can_act(self) -> bool:
        return bool(len(self.market.active) and len(self.open_times))

    def _calibrate(self, ours: np.ndarray, cost: Cost, *, by_year: bool) -> None:
        limits = self.market.limits
        margin = np.nan_to_num(limits.safe_excess(cost) - limits.excess_of(cost))
        self.market.calibrate(ours, self.model.true_chances(cost), margin, by_year=by_year)

    def _size(self, times: int) -> int:
        """Of a programme with so many campaigns."""
        states = self.market.states
        stages = self.width * len({edges is None for edges in states.edges}) + len(states.repairs.names)
        return self.distinct * math.prod(states.mass.shape[2:]) * (times + 1) * (stages * times + 1)

    def _times(self, paid: np.ndarray) -> Int[np.ndarray, " campaigns"]:
        """All the open ones; or if they are too many, those `paid` for and others at even steps."""
        options = (np.union1d(paid, self.open_times[::step]) for step in range(1, len(self.open_times) + 1))
        return next((times for times in options if self._size(len(times)) <= _MOST_VALUES), paid)

    def _auction(
        self,
        times: np.ndarray,
        paid: np.ndarray,
        duals: Duals,
        watched: np.ndarray | None = None,
        alerted: np.ndarray | None = None,
    ) -> Auction:
        market, freedom = self.market, self.model.freedom
        watched = np.full(self.model.count, -1) if watched is None else watched
        by_component = freedom.reachable, freedom.interval, freedom.due + 1, self.is_found, watched
        row = self.row if alerted is None else np.arange(len(market.active))
        solved = np.unique(row, return_index=True)[1]
        scope = Scope(times.astype(int), *(part[market.active[solved]] for part in by_component))
        roots = market.states.mass[IN_PLACE, :, None]
        if alerted is not None:
            roots = np.concatenate(
                [roots - alerted[market.active, None], alerted[market.active, None]], 1
            ).clip(0)
        programme = Programme(market.states.only(solved), scope, roots[solved], self.width)
        return Auction(market, programme, row, paid, duals)

    def _costed(self, auction: Auction, appraisal: Appraisal, watches: Mapping[int, Watch]) -> Reaction:
        costing, market = self.model.costing, self.market
        assert auction.best is not None
        rules = from_graphs(
            self.model.inspector, market.states, market.active, auction.best, auction.programme.time, watches
        )
        late = np.array(costing.futures.model.system.components.names)[market.active[auction.best.is_overdue]]
        costing.tick()
        totals = rulebook_totals(costing.futures, costing.costs, rules, costing.key)
        cost = summarised(costing.futures, self.model.inspector, totals)
        totals, cost = jax.device_get((totals, cost))
        return Reaction(rules, totals, cost, appraisal, late.tolist())

    def true_merit(self, reaction: Reaction) -> float:
        excess = np.append(self.market.limits.safe_excess(reaction.cost), len(reaction.overdue))
        return merit(float(reaction.cost.mean), excess)

    def least_probability(self) -> Float[np.ndarray, "assets years"]:
        """Under the rules that keep it lowest, whatever they cost."""
        times = self._times(self.open_times[:1])
        limits = self.market.limits
        auction = self._auction(
            times, times, self.duals._replace(multipliers=_UTMOST * self.duals.multipliers)
        )
        appraisal = auction.run(3)
        if np.all(np.abs(appraisal.log_excess[:-1]) > _CLEARLY):
            return appraisal.probability
        return limits.probability(self._costed(auction, appraisal, {}).cost)

    def best(self, limits: Limits) -> Reaction:
        """Within these `limits`, as far as it can."""
        self.market.limits = limits
        self.duals = self.duals._replace(
            multipliers=self.duals.multipliers * np.isfinite(limits.max_probability)
        )
        paid = np.zeros(0, int)
        first = None
        if len(self.market.active) > 1 and self.model.prices.campaign > 0:
            first = self._campaigns()
            paid, self.duals = first.scope.times, first.duals
        times = self._times(paid)
        auction = self._auction(times, paid, self.duals)
        turns = int(
            np.clip(
                self.effort * _IMPROVING / self._size(len(times)), _FEWEST_TURNS, self.effort * _MOST_TURNS
            )
        )
        auction.run(max(turns, 3), is_warm=first is not None)
        self.multipliers = np.mean(auction.multipliers[len(auction.multipliers) // 3 :], 0)
        appraisal = auction.tune(_TURNS_OF_TUNING)
        if len(self.market.active) <= _FEW and np.isfinite(limits.max_probability).any():
            self._calibrate(appraisal.chances, self._costed(auction, appraisal, {}).cost, by_year=False)
            appraisal = self._outlines(auction)
        if first is not None and first.tune(_TURNS_OF_TUNING).merit < appraisal.merit:
            auction = first
        found = self._corrected(auction, {})
        self.duals = auction.duals
        return min([found, *self._with_alerts(auction)], key=self.true_merit)

    def _campaigns(self) -> Auction:
        """That with the best years, by a local search."""
        start = (
            self.fixed.years + 1
            if len(self.fixed.years)
            else self.open_times[len(self.open_times) // 2 :][:1]
        )
        if self.open_times[0] == 0 and (self.is_found.any() or self._is_due_at_once()):
            start = np.union1d(0, start)
        tried: dict[tuple[int, ...], float] = {}
        budget = self.effort * _CHOOSING

        def attempt(times: np.ndarray, duals: Duals) -> Auction:
            nonlocal budget
            affordable = _CHOOSING // (_MOST_YEAR_SETS * self._size(len(times)))
            turns = int(np.clip(affordable, _TURNS_FOR_YEARS, _MOST_TURNS_FOR_YEARS)) * (1 if tried else 2)
            budget -= turns * self._size(len(times))
            auction = self._auction(
                times, times, duals._replace(work=0 * duals.work + duals.work.max(1, keepdims=True))
            )
            tried[tuple(times)] = auction.run(turns, is_warm=bool(tried)).merit
            return auction

        def merit_of(auction: Auction) -> float:
            return tried[tuple(auction.scope.times)]

        best = attempt(start, self.duals)
        # A second look pays only where campaigns are close, which single changes to a schedule do not reach.
        for times in self._calendars(start):
            if tuple(times) not in tried and _TURNS_FOR_YEARS * self._size(len(times)) < budget / 3:
                best = min(best, attempt(times, best.duals), key=merit_of)
        while budget > 0 and len(tried) < self.effort * _MOST_YEAR_SETS:
            assert best.best is not None
            nearby = self._nearby(best.scope.times, best.best.work[:, best.scope.times].sum(0))
            untried = next((times for times in nearby if tuple(times) not in tried), None)
            if untried is None:
                break
            other = attempt(untried, best.duals)
            best = min(best, other, key=merit_of)
        return best

    def _calendars(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """With one, two and three more campaigns after each of these, at even steps."""
        places = np.searchsorted(self.open_times, times)
        gaps = np.diff(places, append=len(self.open_times)).clip(max=_LONGEST_GAP)
        for parts in 2, 3, 4:
            between = places[:, None] + gaps[:, None] * np.arange(parts) // parts
            yield self.open_times[np.unique(between)]

    def _outlines(self, auction: Auction) -> Appraisal:
        """Tunes the outlines that promise most, and then those near the best, by a local search."""
        attempts = self.effort * _CHOOSING / (_TURNS_OF_TUNING * self._size(len(auction.scope.times)))
        promising = iter(auction.promising()[:_OUTLINES])
        tried = set()
        assert auction.best is not None
        appraisal = self.market.appraisal(auction.best)
        for _ in range(int(np.clip(attempts, _OUTLINES, self.effort * _MOST_YEAR_SETS))):
            options = itertools.chain(promising, self._moved(auction.outline))
            outline = next((outline for outline in options if outline.tobytes() not in tried), None)
            if outline is None:
                break
            tried.add(outline.tobytes())
            appraisal = auction.tune(_TURNS_OF_TUNING, outline)
        return appraisal

    def _moved(self, outline: Bool[np.ndarray, "components times"]) -> Iterator[np.ndarray]:
        """The outline with other years for its campaigns."""
        times = np.flatnonzero(outline.any(0))
        for others in self._nearby(times, outline[:, times].sum(0)) if len(times) else ():
            moved = np.zeros_like(outline)
            moved[:, others] = outline[:, times[np.abs(others[:, None] - times).argmin(1)]]
            yield moved

    def _is_due_at_once(self) -> bool:
        probability = self.model.limits.probability(self.model.costing.cost(self.fixed))
        return bool(np.any(probability[:, 0] > self.market.limits.max_probability[:, 0]))

    def _nearby(self, times: np.ndarray, work: np.ndarray) -> Iterator[np.ndarray]:
        """Without the emptiest campaigns, with some moved by a year, or with one more."""
        places = np.searchsorted(self.open_times, times)
        number = np.arange(len(times))
        emptiest = np.argsort(work, kind="stable")
        options = [np.delete(places, one) for one in emptiest[:_DROPPED]]
        options += [places + way * (number >= first) for first in number[::-1] for way in (1, -1)]
        gaps = np.diff([-1, *places, len(self.open_times)])
        options += [
            np.sort(np.append(places, np.cumsum(gaps)[gap] - 1 - gaps[gap] // 2))
            for gap in np.argsort(-gaps)[:2]
        ]
        options += [places + way * (number == one) for one in number for way in (1, -1)]
        for option in options:
            if len(option) and np.all(np.diff([-1, *option, len(self.open_times)]) > 0):
                yield self.open_times[option]

    def _corrected(self, auction: Auction, watches: Mapping[int, Watch]) -> Reaction:
        """The best by its true cost. After each costing, the search is corrected and goes on."""
        found: list[Reaction] = []
        assert auction.best is not None
        appraisal = self.market.appraisal(auction.best)
        for _ in range(_COSTINGS):
            found.append(self._costed(auction, appraisal, watches))
            self._calibrate(appraisal.chances, found[-1].cost, by_year=True)
            self.market.margin[:-1] += _LEEWAY * (
                self.market.limits.safe_excess(found[-1].cost)[:-1].max() > 0
            )
            before = self.market.appraisal(auction.best).merit
            appraisal = auction.tune(_TURNS_OF_TUNING)
            if appraisal.merit > min(before, *map(self.true_merit, found)) - _WORTH_A_COSTING:
                break
        return min(found, key=self.true_merit)

    def _with_alerts(self, plain: Auction) -> list[Reaction]:
        """Nothing, unless alerts promise to gain on the `plain` rules."""
        market, graphs = self.market, plain.best
        futures = self.model.costing.futures
        assert graphs is not None
        first = graphs.first[:, 0]
        time = plain.programme.time[first]
        if not futures.model.system.components.shared_count or np.isinf(time.min()):
            return []
        is_watched = (time == time.min()) & (plain.programme.slots.stage[first] == 0)
        watched = np.full(self.model.count, -1)
        watched[market.active] = np.where(is_watched, graphs.action[np.arange(len(first)), first], -1)
        watches, chance = watches_of(
            self.maker, np.asarray(futures.survey.secants[0]), watched, int(time.min())
        )
        if not watches.keys() & set(market.active.tolist()):
            return []
        alerted = self.maker.jointly(chance, np.isin(np.arange(self.model.count), list(watches)))
        times = plain.scope.times[plain.scope.times >= time.min()]
        auction = self._auction(times, np.flatnonzero(plain.paid), plain.duals, watched, alerted)
        auction.run(_TURNS_FOR_YEARS)
        if auction.tune(_TURNS_OF_TUNING).merit > market.appraisal(graphs).merit - _WORTH_A_COSTING:
            return []
        return [self._corrected(auction, watches)]

    def lower_bound(self, best: Reaction | None) -> float | None:
        """On the cost of any plan within the limits. `best` are the best rules, if there are any."""
        model, market = self.model, self.market
        if not has_bound(model, self.maker):
            return None
        cost = model.costing.cost(model.empty()) if best is None else best.cost
        keeps = best is not None and market.limits.excess_of(cost)[:-1].max() <= 0
        multipliers = self.multipliers * keeps
        exposures = (market.idle if best is None else best.appraisal.exposures) / market.scale
        hazard, probability = model.corrected(market.chances(exposures)[0], np.ones(market.factor.shape))
        stood = np.cumprod(1 - hazard, 1) / (1 - hazard)
        on_states = cost.spending + model.prices.failure * np.sum(hazard * stood @ model.discount)
        # What the plan truly comes to shows the error of the states: in its cost, and with its priced limits.
        least = np.exp(cost._of_assets(market.limits.target_on).log_lower)
        priced = np.array([[0, np.sum(multipliers * part)] for part in (least, probability)])
        ratio = np.min(share(float(cost.lower) + priced[0], float(on_states) + priced[1]))
        work = 0 * self.duals.work if best is None else best.appraisal.work
        return lower_bound(model, self.maker, market.limits, multipliers, work, ratio, self.effort)
