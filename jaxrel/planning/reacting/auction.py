"""Improves prices and rules in turn, and keeps the best rules so far for each asset.

A multiplier moves whole campaigns long before it moves a rare branch, so by itself it circles around a
target. The later turns therefore take the likely work of some good rules as paid for, and tune the rest.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxrel.planning.reacting.forward import improved
from jaxrel.planning.reacting.graphs import Graphs, Prices, Scope
from jaxrel.planning.reacting.pricing import Appraisal, Duals, Market
from jaxrel.planning.reacting.programme import Programme
from jaxrel.planning.schedules.objective import merit

_AFTER_WORK = 0.2  # about what is left at stake in a component that has had its turn
_LIKELY = 0.5  # a chance of work
_FREE_RATES = 1.0, 0.3  # of ln of a multiplier, for a probability that is e times its limit
_WARM_RATES = 0.5, 0.2
_HELD_RATES = 2.0, 0.7
_MENDING = 0.25  # about the share of the cost that it takes to lower a probability by a factor of e


class Auction:
    """The search among the rules that work only at the `scope`'s times, of which some are `paid` for.

    `row` gives each active component's place in the `programme`. Alike ones share it.
    """

    def __init__(
        self,
        market: Market,
        programme: Programme,
        row: Int[np.ndarray, " active"],
        paid: Int[np.ndarray, " some"],
        duals: Duals,
    ) -> None:
        self.market, self.programme, self.duals = market, programme, duals
        self.row = row
        self.solved = np.unique(row, return_index=True)[1]
        self.paid = np.isin(np.arange(len(market.discount)), paid)
        self.best: Graphs | None = None
        self.multipliers: list[np.ndarray] = []  # of the turns in which nothing was held
        self.outlines: dict[bytes, Any] = {}  # what each promises to cost, and itself

    @property
    def scope(self) -> Scope:
        return self.programme.scope

    def run(self, turns: int, *, is_warm: bool = True) -> Appraisal:
        """Of the best rules after so many more turns. Multipliers that are warm move less."""
        return self._turns(turns, _WARM_RATES if is_warm else _FREE_RATES, None)

    @property
    def outline(self) -> Bool[np.ndarray, "components times"]:
        """The likely work of the best rules."""
        assert self.best is not None
        return self.best.work > _LIKELY

    def promising(self) -> list[np.ndarray]:
        """The outlines that `run` has met, from the one that promises to cost least within the limits."""
        return [outline for _, outline in sorted(self.outlines.values(), key=lambda pair: pair[0])]

    def tune(self, turns: int, outline: np.ndarray | None = None) -> Appraisal:
        """As `run`, with the work of an `outline` taken as paid for; by default that of the best rules."""
        if not np.isfinite(self.market.limits.max_probability).any():
            return self.run(turns)
        start = self.duals
        appraisal = self._turns(turns, _HELD_RATES, self.outline if outline is None else outline)
        self.duals = start if outline is not None else self.duals
        return appraisal

    def _turns(self, turns: int, rates: tuple[float, float], held: np.ndarray | None) -> Appraisal:
        market = self.market
        best = None if self.best is None else market.appraisal(self.best)
        for rate in np.geomspace(*rates, turns):
            market.model.costing.tick()
            prices = market.prices(self.duals, self.paid)
            if held is not None:
                bill = prices.fee + prices.money[:, None] * prices.inspection.min(1)
                prices = prices._replace(fee=prices.fee - bill * held.T)
            graphs = self.within_capacity(prices)
            appraisal = market.appraisal(graphs)
            if held is None:
                self.multipliers.append(self.duals.multipliers)
                outline = graphs.work > _LIKELY
                promise = appraisal.cost * (1 + _MENDING * appraisal.log_excess.clip(0).sum())
                if promise < self.outlines.get(outline.tobytes(), [np.inf])[0]:
                    self.outlines[outline.tobytes()] = promise, outline
            options = [(graphs, appraisal)]
            if best is not None and self.best is not None:
                options.insert(0, (self.best, best))
                if market.model.assets > 1:
                    mixed = self._better_assets(*options)
                    options.append((mixed, market.appraisal(mixed)))
            self.best, best = min(options, key=lambda option: option[1].merit)
            self.duals = market.next_duals(self.duals, appraisal, rate)
        assert best is not None
        return best

    def _better_assets(self, old: tuple[Graphs, Appraisal], new: tuple[Graphs, Appraisal]) -> Graphs:
        """The `old` rules, with the `new` for each asset that gains, as far as the campaigns have room."""
        market = self.market
        asset_of = market.asset_of[market.active]

        def merits(graphs: Graphs, appraisal: Appraisal) -> np.ndarray:
            late = np.bincount(asset_of, graphs.is_overdue, market.model.assets)
            excess = np.column_stack([appraisal.log_excess[:-1].reshape(len(late), -1), late])
            return np.array(list(map(merit, appraisal.by_asset, excess)))

        def mixed(is_new: np.ndarray) -> Graphs:
            return Graphs(
                *(np.where(is_new, one.T, other.T).T for one, other in zip(new[0], old[0], strict=True))
            )

        gain = merits(*old) - merits(*new)
        is_new = gain[asset_of] > 0
        if self._crowded(mixed(is_new)).any():
            is_new[:] = False
            for asset in np.argsort(-gain)[: np.sum(gain > 0)]:
                more = is_new | (asset_of == asset)
                is_new = is_new if self._crowded(mixed(more)).any() else more
        return mixed(is_new)

    def _crowded(self, graphs: Graphs) -> Bool[np.ndarray, " times"]:
        """Marks the campaigns that could pass a limit, whatever is found."""
        market = self.market
        freedom = market.model.freedom
        visited = market.model.risk.in_asset[market.active].T @ graphs.may_work > 0
        return (graphs.inspections.sum(0) > freedom.most_of_all) | (
            visited.sum(0) > (freedom.most_visits or np.inf)
        )

    def within_capacity(self, prices: Prices) -> Graphs:
        """The best rules. A campaign that is too full is closed to all but those who have most at stake."""
        market, programme = self.market, self.programme
        freedom = market.model.freedom
        asset_of = market.asset_of[market.active]
        times = self.scope.times
        is_open = np.ones((len(times), len(asset_of)), bool)
        later = np.einsum("kyc,kyc->yc", prices.exposures, market.idle[..., market.active])
        while True:
            found = improved(programme, prices.only(self.solved), is_open[:, self.solved])
            graphs = Graphs(*(part[self.row] for part in found))
            crowded = np.flatnonzero(self._crowded(graphs)[times])
            if not len(crowded):
                return graphs
            for campaign in crowded:
                time = times[campaign]
                had_a_turn = np.any((graphs.work[:, times[:campaign]] > _LIKELY) & is_open[:campaign].T, 1)
                at_stake = (
                    np.sqrt(graphs.work[:, time]) * later[time:].sum(0) * np.where(had_a_turn, _AFTER_WORK, 1)
                )
                is_bound = (graphs.work[:, time] > _LIKELY) & np.isfinite(self.scope.interval)
                at_stake += (1 + at_stake.max()) * (is_bound | (self.scope.watched >= 0) & (campaign == 0))
                if freedom.most_visits is not None:
                    by_asset = np.bincount(asset_of, at_stake, market.model.assets)
                    at_stake *= np.isin(asset_of, np.argsort(-by_asset, kind="stable")[: freedom.most_visits])
                order = np.argsort(-at_stake, kind="stable")
                fits = np.cumsum(graphs.inspections[order, time].clip(1)) <= freedom.most_of_all
                is_open[campaign, order] &= fits & (at_stake[order] > 0)
