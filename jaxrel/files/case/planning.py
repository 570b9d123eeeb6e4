"""The `[costs]` and `[planning]` tables of a case file."""

import datetime
from typing import Any

import numpy as np

from jaxrel.core.errors import require, require_count, unknown
from jaxrel.files.case import variables
from jaxrel.files.case.schema import Context, Section, at
from jaxrel.files.case.selection import selected
from jaxrel.files.tables.dates import FIRST_CALENDAR_YEAR
from jaxrel.lifetime import System
from jaxrel.lifetime.model.system import MAX_YEARS
from jaxrel.planning import Costs
from jaxrel.planning.model.inspector import check_costs
from jaxrel.structures import Fleet


class CostsSection(Section):
    campaign: float
    inspection: dict[str, float]
    repair: Any
    failure: float
    discount_rate: float = 0.0
    visit: Any = 0.0
    income: Any = None
    decommissioning: Any = 0.0

    def build(self, context: Context, system: System) -> Costs:
        with at("repair"):
            repair = self._repair(context)
        given = dict(self) | {"repair": repair}
        for key in self.model_fields_set & {"visit", "income", "decommissioning"}:
            with at(key):
                given[key] = _by_asset(variables.numbers(given[key], context), system)
        costs = Costs(**given)
        check_costs(system, costs)
        return costs

    def _repair(self, context: Context) -> Any:
        """A cost, or one for each kind of repair by its name."""
        by_column = isinstance(self.repair, dict) and any(
            isinstance(value, str) for value in self.repair.values()
        )
        if by_column or not isinstance(self.repair, dict):
            return variables.numbers(self.repair, context)
        by_name = {}
        for name, cost in self.repair.items():
            with at(name):
                by_name[name] = variables.numbers(cost, context)
        return by_name


def _by_asset(amounts: Any, system: System) -> Any:
    """One amount; or from a column, that which all the components of each asset have."""
    if np.ndim(amounts) == 0:
        return amounts
    require(isinstance(system.structure, Fleet), "give one number: only a fleet has several assets")
    require(len(amounts) == len(system.components.names), "give one number, or a column of the components")
    by_asset = [np.asarray(amounts)[parts] for parts in system.member_components]
    for name, own in zip(system.member_names, by_asset, strict=True):
        require(own == own[0], f"it must be the same in all the rows of asset {name!r}")
    return np.array([own[0] for own in by_asset])


class PlanningSection(Section):
    max_inspections: int | None = None
    max_visits: int | None = None
    max_interval: Any = None
    closed_years: list[int] = []  # noqa: RUF012 (pydantic copies it)
    unreachable: Any = None
    unreachable_by: dict[str, Any] = {}  # noqa: RUF012

    def build(
        self, context: Context, system: System, costs: Costs | None, commissioned: datetime.date | None
    ) -> dict[str, Any]:
        """The arguments of `planning.plan` that it gives."""
        require(costs is not None, "a plan needs a [costs] table too")
        assert costs is not None
        limits: dict[str, Any] = {}
        if self.max_inspections is not None:
            with at("max_inspections"):
                limits["max_inspections"] = require_count("it", self.max_inspections, 1, 1e9)
        if self.max_visits is not None:
            with at("max_visits"):
                require(isinstance(system.structure, Fleet), "only a fleet has visits")
                limits["max_visits"] = require_count("it", self.max_visits, 1, 1e9)
        if self.max_interval is not None:
            with at("max_interval"):
                limits["max_interval"] = variables.numbers(self.max_interval, context)
                require(limits["max_interval"] >= 1, "it must be at least one year")
        with at("closed_years"):
            limits["closed_years"] = [
                _year_of_life(year, context.until, commissioned) for year in self.closed_years
            ]
        with at("unreachable"):
            by_all = _names(self.unreachable, context)
        limits["unreachable"] = by_all
        if self.unreachable_by:
            limits["unreachable"] = dict.fromkeys(costs.methods, by_all)
        for method, given in self.unreachable_by.items():
            with at("unreachable_by", method):
                require(
                    method in costs.methods, f"the costs have an {unknown('method', method, costs.methods)}"
                )
                limits["unreachable"][method] = by_all + _names(given, context)
        return limits


def _names(given: Any, context: Context) -> list[str]:
    return [] if given in (None, []) else [context.names[place] for place in selected(given, context)]


def extended_life(years: int, until: int | None, commissioned: datetime.date | None) -> int:
    """The last year of the life: the case's `years`, or `until`, which may be a calendar year."""
    if until is None:
        return years
    if until < FIRST_CALENDAR_YEAR:
        return require_count("until, as a year of the life,", until, years, MAX_YEARS)
    require(commissioned is not None, f"until {until} is a calendar year, so the case needs `commissioned`")
    assert commissioned is not None
    first = commissioned.year
    return require_count("until, as a calendar year,", until, first + years, first + MAX_YEARS) - first


def _year_of_life(year: int, years: int, commissioned: datetime.date | None) -> int:
    """A calendar year stands for the year of the life that ends in it, which is when a campaign comes."""
    if year >= FIRST_CALENDAR_YEAR and commissioned is not None:
        return (
            require_count("a calendar year", year, commissioned.year + 1, commissioned.year + years)
            - commissioned.year
        )
    return require_count("a year of the life", year, 1, years)
