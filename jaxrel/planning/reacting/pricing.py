"""Prices under which the components' own best rules suit the structure.

A component's losses are priced by the gradient of the structure's risk, and by a multiplier for each year of
the target. Its work is priced by the chance that nobody else calls for that campaign or visit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import share
from jaxrel.planning.reacting.graphs import Graphs, Prices, loss_kernel
from jaxrel.planning.reacting.states import IN_PLACE, HiddenStates
from jaxrel.planning.reacting.twins import numbered
from jaxrel.planning.schedules.candidates import Limits
from jaxrel.planning.schedules.course import LOST, Exposures
from jaxrel.planning.schedules.objective import Objective, merit

_FIRST_MULTIPLIER = 0.02  # times the asset's cost over its limit
_LEAST_MULTIPLIER = 1e-4  # likewise
_MOST_MULTIPLIER = 1e3
_FALLING = 0.4  # a multiplier falls so much slower than it rises
_LEAST_RISE = 0.15  # as if a limit that is passed at all were passed by this much
_MEMORY = 0.5  # the weight of the earlier rules, at which the risk is linearised
_MOST_SCALE = 3.0
_NEGLIGIBLE = 1e-3  # a year with less than this share of the largest probability is not corrected by itself
_ALMOST_SURE = 1 - 1e-9


class Duals(NamedTuple):
    """What the prices follow from."""

    multipliers: Float[np.ndarray, "assets years"]
    of_budget: float
    exposures: Exposures
    work: Float[np.ndarray, "components times"]


class Appraisal(NamedTuple):
    """Of some rules, on the states."""

    exposures: Exposures
    chances: Float[np.ndarray, "curves assets years"]  # not corrected
    work: Float[np.ndarray, "components times"]
    cost: float
    by_asset: Float[np.ndarray, " assets"]  # its part of the cost
    probability: Float[np.ndarray, "assets years"]
    log_excess: Float[np.ndarray, " limits"]
    merit: float


class Market:
    """Judges and prices the rules of the `active` components. The others are left alone.

    `twin` is equal for alike components. Alike assets get the same prices, so that noise does not part their
    rules.
    """

    def __init__(
        self,
        model: Objective,
        states: HiddenStates,
        twin: np.ndarray,
        active: Int[np.ndarray, " some"],
        limits: Limits,
    ) -> None:
        self.model, self.active, self.limits = model, active, limits
        self.states = states.only(active)
        self.asset_of = model.risk.asset_of
        self.discount = np.append(1, model.discount)
        self.visit = np.broadcast_to(model.prices.visit, model.assets)
        by_point = states.mass[IN_PLACE].sum(2)[:, : model.years + 1]
        idle = np.einsum("ckfy,cf->kyc", loss_kernel(states.survives, model.years)[:, :, :-1], by_point)
        # The structure's risk is written for the objective's tables, whose lines may be others.
        self.twin = twin
        theirs = self._among_twins(model.risk.idle[LOST].sum(0))
        self.scale = share(theirs, idle[LOST].sum(0)).clip(1 / _MOST_SCALE, _MOST_SCALE)
        # A campaign with limited room must part them.
        takes_turns = model.freedom.most_visits is not None or np.isfinite(model.freedom.most_of_all)
        marks = (
            (*np.sort(twin[self.asset_of == asset]), asset * takes_turns) for asset in range(model.assets)
        )
        self.kind_of_asset = numbered(marks)
        self.may_share_rules = not takes_turns and model.inspector.model.system.structure.needs_every_member
        self.idle = idle * self.scale
        self.factor = np.ones((len(model.curves), model.assets, model.years))
        self.margin = np.zeros(model.assets * model.years + 1)

    def alike(self, *marks: np.ndarray) -> Int[np.ndarray, " active"]:
        """A number that is equal for those with the same states, prices and further `marks`."""
        if not self.may_share_rules:
            return np.arange(len(self.active))
        of_assets = np.column_stack([self.kind_of_asset, self.visit])[self.asset_of]
        prices = self.model.inspector.shared_prices()
        columns = np.column_stack([self.twin, of_assets, prices, *marks])[self.active]
        return numbered(
            map(tuple, np.column_stack([columns, self.states.survives, self.states.repairs.price.T]))
        )

    def _among_twins(self, values: Float[np.ndarray, "*some components"]) -> np.ndarray:
        members = self.twin == np.unique(self.twin)[:, None]
        return (values @ members.T / members.sum(1))[..., self.twin]

    def _among_alike(
        self, pooled: Callable[..., Any], values: Float[np.ndarray, "*some assets years"]
    ) -> Any:
        kinds = np.unique(self.kind_of_asset)
        by_kind = np.stack([pooled(values[..., self.kind_of_asset == kind, :], -2) for kind in kinds], -2)
        return by_kind[..., self.kind_of_asset, :]

    def chances(self, exposures: Exposures) -> tuple[np.ndarray, tuple]:
        found = [self.model.risk.chances(exposures, annual=annual) for annual in self.model.curves]
        return np.array([chances for chances, _ in found]), tuple(of for _, of in found)

    def calibrate(self, ours: np.ndarray, true: np.ndarray, margin: np.ndarray, *, by_year: bool) -> None:
        """So that `ours` become the `true` chances: in each year, or only in their sum."""
        intact = self.model.risk.intact
        ours = (ours - intact).clip(0)
        true = (true - intact).clip(_NEGLIGIBLE * ours)
        level = share(true.sum(2, keepdims=True), ours.sum(2, keepdims=True))
        small = _NEGLIGIBLE * ours.max(2, keepdims=True) + np.finfo(float).tiny
        factor = (true + small * level) / (ours + small) if by_year else level + 0 * ours
        self.factor = self._among_alike(np.mean, factor)
        own, pooled = (self.model.corrected(ours + intact, one)[1] for one in (factor, self.factor))
        by_asset = margin[:-1].reshape(own.shape) + np.log(np.where(own > 0, share(own, pooled), 1))
        self.margin = np.append(self._among_alike(np.max, by_asset), margin[-1])

    def _unvisited(self, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln of the chance of no work in each year: on each component, and on each asset."""
        own = np.log1p(-work.clip(0, _ALMOST_SURE))
        return own, self.model.risk.in_asset.T @ own

    def appraisal(self, graphs: Graphs) -> Appraisal:
        model = self.model
        exposures = self.idle.copy()
        exposures[..., self.active] = graphs.exposures.transpose(1, 2, 0) * self.scale[self.active]
        work, spending = np.zeros((2, model.count, len(self.discount)))
        work[self.active], spending[self.active] = graphs.work, graphs.spending
        chances = self.chances(exposures)[0]
        hazard, probability = model.corrected(chances, self.factor)
        stands = np.cumprod(np.column_stack([np.ones(model.assets), 1 - hazard]), 1)
        risk = model.prices.failure * (hazard * stands[:, :-1]) @ model.discount

        by_asset = self._unvisited(work)[1]
        visited = -np.expm1(by_asset)
        campaign = model.prices.campaign * -np.expm1(by_asset.sum(0)) * share(visited, visited.sum(0))
        bills = model.risk.in_asset.T @ spending + self.visit[:, None] * visited + campaign
        # The components' own losses have thinned their bills already.
        spent = (bills * (stands if model.count > model.assets else 1)) @ self.discount
        log_excess = self.limits.log_excess(probability, spent.sum()) + self.margin
        cost = float(risk.sum() + spent.sum())
        late = np.full(graphs.is_overdue.sum(), 1.0)
        return Appraisal(
            exposures,
            chances,
            work,
            cost,
            risk + spent,
            probability,
            log_excess,
            merit(cost, np.append(log_excess, late)),
        )

    def first_duals(self, exposures: Exposures, cost: float) -> Duals:
        multipliers = _FIRST_MULTIPLIER * cost / self.model.assets / self.limits.max_probability
        return Duals(
            multipliers, 0.0, self._among_twins(exposures), np.zeros((self.model.count, len(self.discount)))
        )

    def prices(self, duals: Duals, paid: Bool[np.ndarray, " times"]) -> Prices:
        """The campaigns of the years that are `paid` for come free."""
        model = self.model
        of_hazard = model.prices.failure * model.discount[None]
        of_chances = self.chances(duals.exposures)[1]
        exposures = model.exposure_prices(
            duals.exposures, of_chances, of_hazard, duals.multipliers, self.factor
        )
        own, by_asset = self._unvisited(duals.work)
        fee = model.prices.campaign * ~paid * np.exp(by_asset.sum(0) - own)
        # Those that wait for each other to call for a visit would never get one, so they share it.
        others = (model.risk.in_asset.T @ duals.work)[self.asset_of] - duals.work
        fee += self.visit[self.asset_of, None] / (1 + others)
        money = (1 + duals.of_budget) * self.discount
        return Prices(
            exposures=(exposures * self.scale)[..., self.active],
            money=money,
            fee=(fee * money)[self.active].T,
            inspection=model.inspector.shared_prices()[self.active],
            outlives=self.limits.target_on == "annual",
        )

    def next_duals(self, duals: Duals, appraisal: Appraisal, rate: float) -> Duals:
        excess = appraisal.log_excess.clip(-1, 1)
        factor = np.exp(rate * np.where(excess > 0, excess + _LEAST_RISE, _FALLING * excess))
        unit = appraisal.by_asset[:, None] / self.limits.max_probability
        multipliers = duals.multipliers * factor[:-1].reshape(unit.shape)
        has_budget = np.isfinite(self.limits.budget)
        return Duals(
            multipliers=multipliers.clip(_LEAST_MULTIPLIER * unit, _MOST_MULTIPLIER * unit),
            of_budget=has_budget * max((1 + duals.of_budget) * factor[-1] - 1, 0),
            exposures=_MEMORY * duals.exposures + (1 - _MEMORY) * appraisal.exposures,
            work=_MEMORY * duals.work + (1 - _MEMORY) * appraisal.work,
        )
