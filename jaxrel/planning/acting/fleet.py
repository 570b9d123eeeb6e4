"""From the assets' chances of loss to a fleet's cost. A failure ends only that asset's spending."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import constant, library, on_host, share
from jaxrel.core.errors import require
from jaxrel.planning.acting.bills import Bills
from jaxrel.planning.acting.members import MemberTables
from jaxrel.planning.model.costs import Totals
from jaxrel.planning.model.futures import Futures
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.steps import Steps


def fleet_totals(
    futures: Futures, inspector: Inspector, tables: MemberTables, bills: Bills, steps: Steps
) -> Totals:
    """For a fleet of which every asset stands now."""
    xp = library()
    costs = on_host(inspector.costs)
    stands_now = 1 - tables.first[: futures.now].sum(0)
    shape = futures.states.weight.shape
    if futures.states.of_assets is None:
        weight = futures.states.weight * stands_now.prod(0).reshape(1, *shape)
    else:
        weight = xp.moveaxis(futures.states.of_assets, 2, 0) * stands_now.reshape(-1, *shape)
    weight = share(weight, weight.sum((1, 2), keepdims=True))

    def by_run(values: Float[Any, "times assets futures"]) -> Float[Any, "runs assets times"]:
        """Their mean is the weighted one, and their spread that of its error."""
        sums = (values.reshape(*values.shape[:2], *shape) * weight).sum(-1)
        mean = sums.sum(-1, keepdims=True)
        return (mean + shape[0] * constant(sums - mean * weight.sum(-1))).T

    fails = share(tables.first[futures.now :], stands_now)
    stands = (1 - xp.cumsum(fails, 0))[steps.of_campaign]

    def by_asset(values: Float[Any, "campaigns components futures"]) -> Any:
        return by_run(stands * inspector.sum_of_member(values.swapaxes(0, 1)).swapaxes(0, 1))

    visited = by_run(stands * inspector.any_of_member(bills.work.swapaxes(0, 1)).swapaxes(0, 1))
    # A campaign's cost is shared among the assets that it may visit.
    campaign = costs.campaign * (1 - xp.prod(1 - visited, 1, keepdims=True))
    shared = campaign * share(visited, visited.sum(1, keepdims=True))
    visits = xp.reshape(costs.visit, (-1, 1)) * visited
    if bills.repairs is None:
        repairs = by_run(share(tables.sound_bill, stands_now)[steps.of_campaign])
    else:
        repairs = by_asset(bills.repairs)

    discount = inspector.discount(steps.time)
    campaign, shared, visits, inspections, repairs = (
        part * discount for part in (campaign, shared, visits, by_asset(bills.inspections), repairs)
    )
    fails = by_run(fails) @ (steps.year[:, None] == np.arange(len(inspector.years)))
    risk = costs.failure * fails * inspector.discount(inspector.years)
    parts = [part.sum((1, 2)) for part in (campaign, visits, inspections, repairs, risk)]
    return Totals(
        stands=xp.ones(shape[0]),
        parts=xp.stack([parts[0] + parts[1], *parts[2:]], 1),
        annual=xp.cumsum(fails, 2),  # an asset that has failed stays so
        fails=fails,
        spent=(shared + visits + inspections + repairs) @ steps.in_years(futures.now, inspector.last),
    )


def refuse_fleet(inspector: Inspector) -> None:
    """For work that simulates whole lives of one structure."""
    require(
        not inspector.is_fleet,
        "this needs whole lives to be simulated, which is not done for a fleet: that holds for a Rule, the "
        "value of information, monitoring, and repairs that keep a thinned wall. Take one asset as a series",
    )
