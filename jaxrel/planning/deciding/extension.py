"""How long each asset is worth keeping in service under a plan."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxrel.core.arrays import on_host
from jaxrel.planning.model.costs import Totals
from jaxrel.planning.model.inspector import Inspector

WHOLE = "structure"  # the one asset of a structure that is no fleet


class Service(NamedTuple):
    """What an asset earns, less its risk, its part of the plan and its decommissioning.

    Attributes:
        best_year: The year of the life at whose end to stop, among those until which the target is kept.
        values: At today's value, if it stops now, and at the end of each remaining year.
    """

    best_year: int
    values: tuple[float, ...]


def extension_of(
    inspector: Inspector, totals: Totals, within: Bool[np.ndarray, "assets years"]
) -> dict[str, Service] | None:
    """None if the costs have no income. `within` marks the years that keep the target."""
    costs = on_host(inspector.costs)
    if costs.income is None:
        return None
    fails, spent = (
        np.sum(part, 0, dtype=float) / np.sum(totals.stands) for part in (totals.fails, totals.spent)
    )
    discount = np.asarray(inspector.discount(np.arange(inspector.now, inspector.last + 1)), float)
    fails = np.pad(fails, ((0, 0), (1, 0)))
    stands = 1 - fails.cumsum(1)
    yearly = (np.reshape(costs.income, (-1, 1)) * stands - costs.failure * fails) * discount
    # The work at the end of a year serves only the later ones.
    values = np.cumsum(yearly - spent, 1) - yearly[:, :1] + spent
    values -= np.reshape(costs.decommissioning, (-1, 1)) * stands * discount
    is_allowed = np.pad(within, ((0, 0), (1, 0)), constant_values=True).cumprod(1) > 0
    best = inspector.now + np.where(is_allowed, values, -np.inf).argmax(1)
    names = inspector.model.system.member_names if inspector.is_fleet else [WHOLE]
    return {
        name: Service(int(year), tuple(own.tolist()))
        for name, year, own in zip(names, best, values, strict=True)
    }
