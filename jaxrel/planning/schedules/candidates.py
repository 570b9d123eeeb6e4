"""A schedule in the making, and the limits that it must keep."""

from collections.abc import Mapping, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxrel.core.errors import InputError, require, require_count, unknown
from jaxrel.lifetime import System
from jaxrel.lifetime.model.checks import why_unseen
from jaxrel.lifetime.model.unrepaired import named_components
from jaxrel.observations import Observation
from jaxrel.observations.measurement import is_gauge
from jaxrel.planning.model.costs import Cost, Costs
from jaxrel.structures import Fleet

_NO_MONEY = 1e-100  # stands for a budget of zero
_MOST_COV = 0.5
Unreachable = Sequence[str | int] | Mapping[str, Sequence[str | int]]


class Draft(NamedTuple):
    """Its years count from 0, for the year after now."""

    years: Int[np.ndarray, " campaigns"]
    chances: Float[np.ndarray, "campaigns components methods"]
    threshold: tuple[float, ...]
    repair: str | None

    def only(self, kept: Any) -> "Draft":
        return self._replace(years=self.years[kept], chances=self.chances[kept])

    def without_empty(self) -> "Draft":
        return self.only(self.chances.any((1, 2)))

    @property
    def name(self) -> tuple[Any, ...]:
        """Equal for equal drafts."""
        return (
            self.years.astype(int).tobytes(),
            blake2b(self.chances.astype("float32").tobytes()).digest(),
            self.threshold,
            self.repair,
        )


class Freedom(NamedTuple):
    """Where and when a plan may inspect."""

    open_years: Int[np.ndarray, " some"]  # counted as a draft's are
    reachable: Bool[np.ndarray, "components methods"]
    most: int  # inspections in a campaign
    years: int  # that remain
    # By component: the most years between two inspections, and the year by which the next is due. Both are
    # infinite where there is no limit.
    interval: Float[np.ndarray, " components"]
    due: Float[np.ndarray, " components"]
    cheapest: Int[np.ndarray, " components"]  # the method that reaches it at the least cost
    most_visits: int | None = None  # assets in a campaign
    at_once: bool = False  # whether a campaign can be held now

    @property
    def most_of_all(self) -> float:
        """`most`, or infinity if that is no limit."""
        return self.most if self.most < len(self.reachable) else np.inf

    def latest_open(self, year: int, after: int) -> int | None:
        """The last open year up to `year` that is later than `after`; failing that, the first that is."""
        later = self.open_years[self.open_years > after]
        if len(later) == 0:
            return None
        return int(later[max(int(np.searchsorted(later, year, "right")) - 1, 0)])

    def completed(self, draft: Draft) -> Draft:
        """With the inspections that the `interval` demands, in the draft's campaigns where it can.

        A draft whose chances are not yet whole stays as it is.
        """
        if not self.overdue(draft).any() or np.any(draft.chances % 1):
            return draft
        chances = np.zeros((self.years, *self.reachable.shape))
        chances[draft.years] = draft.chances
        due = self.due.copy()
        for slot, year in enumerate(self.open_years):
            due[chances[year].any(1)] = year + self.interval[chances[year].any(1)]
            waiting = np.flatnonzero(due < self.years - 1)
            waiting = waiting[np.argsort(due[waiting], kind="stable")]
            # Full campaigns push the earlier ones forward.
            latest = np.searchsorted(self.open_years, due[waiting], "right") - 1
            room = np.cumsum(self.most - chances[self.open_years].sum((1, 2)))
            urgent = np.flatnonzero(room[latest.clip(0)] - room[slot] <= np.arange(len(waiting)))
            if not len(urgent) and not chances[year].any():
                continue
            next_chance = min([*draft.years[draft.years > year], year + self.interval.min()])
            wanted = max(np.sum(due[waiting] < next_chance), urgent.max(initial=-1) + 1)
            taken = waiting[: min(wanted, max(self.most - int(chances[year].sum()), 0))]
            chances[year, taken, self.cheapest[taken]] = 1
            due[taken] = year + self.interval[taken]
        filled = draft._replace(years=np.arange(self.years), chances=chances).without_empty()
        return draft if filled.name == draft.name else filled

    def overdue(self, draft: Draft) -> Bool[np.ndarray, " components"]:
        """Marks those that the draft leaves longer than their `interval`, before the end of the life."""
        late = np.zeros(len(self.due), bool)
        due = self.due
        for year, chances in zip(draft.years, draft.chances, strict=True) if np.isfinite(due).any() else ():
            late |= due < year
            due = np.where(chances.any(1), year + self.interval, due)
        return late | (due < self.years - 1)


class Limits(NamedTuple):
    """What a plan must keep."""

    target_on: str
    max_probability: Float[np.ndarray, "assets years"]  # infinite where there is no target
    budget: float  # infinite if there is none

    def log_excess(self, probability: np.ndarray, spending: float) -> Float[np.ndarray, " limits"]:
        """ln of each probability over its limit, and last of the spending over the budget."""
        shares = np.append(probability / self.max_probability, spending / max(self.budget, _NO_MONEY))
        return np.log(shares.clip(np.finfo(float).tiny))

    def excess_of(self, cost: Cost) -> Float[np.ndarray, " limits"]:
        """The `log_excess` of an estimate."""
        return self.log_excess(self.probability(cost), float(cost.spending))

    def safe_excess(self, cost: Cost) -> Float[np.ndarray, " limits"]:
        """The same, with a margin of one standard error."""
        margin = 1 + cost._of_assets(self.target_on).cov.clip(max=_MOST_COV)
        spending = float(cost.spending * cost.upper / max(float(cost.mean), _NO_MONEY))
        return self.log_excess(self.probability(cost) * margin, spending)

    def probability(self, cost: Cost) -> Float[np.ndarray, "assets years"]:
        """By the measure that the target is on."""
        return np.exp(cost._of_assets(self.target_on).log_probability)


def freedom_of(
    system: System,
    costs: Costs,
    rows: Sequence[Observation],
    now: int,
    max_inspections: int | None,
    max_visits: int | None,
    max_interval: ArrayLike | None,
    closed_years: Sequence[int],
    unreachable: Unreachable,
) -> Freedom:
    """From the arguments of `plan`, and its checked `rows`."""
    names = system.components.names
    for year in closed_years:
        require_count("a closed year of the life", year, 1, system.years)
    # A campaign at the very end would change nothing.
    open_years = np.setdiff1d(np.arange(now + 1, system.years), list(closed_years)) - (now + 1)
    reachable = np.array(
        [[not why_unseen(system, method, name) for method in costs.methods] for name in names]
    )
    reachable &= [not is_gauge(system.methods[method]) for method in costs.methods]
    place = {name: number for number, name in enumerate(names)}
    by_method = unreachable if isinstance(unreachable, Mapping) else dict.fromkeys(costs.methods, unreachable)
    for method, listed in by_method.items():
        require(method in costs.methods, f"unreachable: {unknown('method', method, costs.methods)}")
        require(not isinstance(listed, str), "unreachable must be a list of components, not one name")
        for name in map(str, listed):
            if name not in place:
                raise InputError(f"unreachable: {unknown('component', name, names)}")
            reachable[place[name], costs.methods.index(method)] = False
    most = (
        len(names) if max_inspections is None else require_count("max_inspections", max_inspections, 1, 1e9)
    )
    interval = np.asarray(np.inf if max_interval is None else max_interval, float)
    require(
        interval.shape in ((), (len(names),)),
        f"give one max_interval, or one for each of the {len(names)} components, not {interval.size}",
    )
    require(interval >= 1, "max_interval must be at least one year")
    interval = np.where(reachable.any(1) & (len(open_years) > 0), np.floor(interval), np.inf)
    last_seen = np.zeros(len(names))
    for row in rows:
        for name in () if is_gauge(system.methods.get(str(row.method))) else named_components(system, row):
            last_seen[place[name]] = max(last_seen[place[name]], row.year)
    # One that is overdue already is due at the first chance.
    due = np.maximum(last_seen + interval - (now + 1), open_years.min(initial=system.years))
    cheapest = np.where(reachable, np.asarray(costs.inspection), np.inf).argmin(1)
    if max_visits is not None:
        require(isinstance(system.structure, Fleet), "max_visits is for a fleet")
        max_visits = require_count("max_visits", max_visits, 1, 1e9)
    return Freedom(
        open_years=open_years.astype(int),
        reachable=reachable,
        most=min(most, len(names)),
        years=system.years - now,
        interval=interval,
        due=due,
        cheapest=cheapest,
        most_visits=max_visits,
        at_once=now > 0 and now not in closed_years,
    )
