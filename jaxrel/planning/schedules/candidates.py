"""A schedule in the making, and the limits that it must keep."""

from collections.abc import Mapping, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.errors import InputError, require, require_count, unknown
from jaxrel.lifetime import System
from jaxrel.lifetime.model.checks import why_unseen
from jaxrel.planning.costs import Cost, Costs

_NO_MONEY = 1e-100  # stands for a budget of zero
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

    def latest_open(self, year: int, after: int) -> int | None:
        """The last open year up to `year` that is later than `after`; failing that, the first that is."""
        later = self.open_years[self.open_years > after]
        if len(later) == 0:
            return None
        return int(later[max(int(np.searchsorted(later, year, "right")) - 1, 0)])


class Limits(NamedTuple):
    """What a plan must keep."""

    target_on: str
    max_probability: Float[np.ndarray, " years"]  # infinite where there is no target
    budget: float  # infinite if there is none

    def log_excess(self, probability: np.ndarray, spending: float) -> Float[np.ndarray, " years+1"]:
        """ln of each year's probability over its limit, and last of the spending over the budget."""
        shares = np.append(probability / self.max_probability, spending / max(self.budget, _NO_MONEY))
        return np.log(shares.clip(np.finfo(float).tiny))

    def excess_of(self, cost: Cost) -> Float[np.ndarray, " years+1"]:
        """The `log_excess` of an estimate."""
        return self.log_excess(np.exp(getattr(cost, self.target_on).log_probability), float(cost.spending))


def freedom_of(
    system: System,
    costs: Costs,
    now: int,
    max_inspections: int | None,
    closed_years: Sequence[int],
    unreachable: Unreachable,
) -> Freedom:
    """From the arguments of `plan`."""
    names = system.components.names
    for year in closed_years:
        require_count("a closed year of the life", year, 1, system.years)
    # A campaign at the very end would change nothing.
    open_years = np.setdiff1d(np.arange(now + 1, system.years), list(closed_years)) - (now + 1)
    reachable = np.array(
        [[not why_unseen(system, method, name) for method in costs.methods] for name in names]
    )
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
    return Freedom(open_years.astype(int), reachable, min(most, len(names)))
