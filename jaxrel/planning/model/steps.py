"""The remaining life, cut at the end of each year and at each campaign."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import library
from jaxrel.lifetime.model.response import LOG_NEVER


class Steps(NamedTuple):
    """A campaign at the end of a year ends that year's step, and a step of no length follows."""

    end: Float[Any, " steps"]
    length: Float[Any, " steps"]
    year: Int[Any, " steps"]  # counted from 0, for the year after now
    time: Float[Any, " campaigns"]
    of_campaign: Int[Any, " campaigns"]  # the step that it ends
    campaign: Int[Any, " steps"]  # the one that ends each step; one past the last where a year does

    @staticmethod
    def of(times: Any, now: int, last: int) -> "Steps":
        """For campaigns at these rising `times`, from the end of year `now` to that of year `last`."""
        xp = library()
        times = xp.asarray(times, float)
        ends = xp.concatenate([times, np.arange(now + 1.0, last + 1)])
        order = xp.argsort(ends, stable=True)
        ends_a_year = order >= len(times)
        return Steps(
            end=ends[order],
            length=xp.diff(ends[order], prepend=now),
            year=xp.cumsum(ends_a_year) - ends_a_year,
            time=times,
            of_campaign=xp.argsort(order)[: len(times)],
            campaign=order.clip(max=len(times)),
        )

    def in_years(self, now: int, last: int) -> Bool[Any, "campaigns years+1"]:
        """Marks the year of each campaign. The first column is for one that is held now."""
        return library().ceil(self.time)[:, None] == np.arange(now, last + 1)

    def by_step(self, by_campaign: Float[Any, "campaigns *some"]) -> Float[Any, "steps *some"]:
        """Zero in a step that no campaign ends."""
        xp = library()
        return xp.concatenate([by_campaign, xp.zeros((1, *by_campaign.shape[1:]))])[self.campaign]


def chance_in(length: Any, log_stands: Any) -> Any:
    """To fail within this part of a year, from ln of the chance to stand a whole one.

    A structure that cannot stand a year cannot stand any part of it.
    """
    xp = library()
    return xp.where(log_stands <= LOG_NEVER / 2, 1, -xp.expm1(length * log_stands))
