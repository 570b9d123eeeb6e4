"""The components' course through a schedule's campaigns on the tables, and its adjoint.

A search makes thousands of small passes with changing numbers of campaigns, so they run in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.planning.schedules.tables import LifeTables


class _Generation(NamedTuple):
    """The lives that began at one time."""

    offset: int  # from a year to their row of the tables
    share: Float[np.ndarray, "components lives"]  # still in place


class _Visit(NamedTuple):
    year: int
    before: list[_Generation]
    repaired: list[np.ndarray]  # for each of those, the chance of a repair


class Course:
    """`exposures` are tables such as `newly_lost`, whose means are followed by year."""

    def __init__(self, tables: LifeTables, exposures: list[np.ndarray]) -> None:
        self.tables = tables
        self.exposures = exposures
        self.years = len(tables.lost) // 2
        self.generations = [_Generation(0, tables.weight)]
        self.visits: list[_Visit] = []
        self.done = 0  # years
        self.means = np.zeros((len(exposures), self.years, len(tables.weight)))
        self.repairs: list[Float[np.ndarray, " components"]] = []

    def look_ahead(self, end: int | None = None) -> Float[np.ndarray, "exposures years components"]:
        """The means, if there is no further campaign before year `end`; by default in the life."""
        end = self.years if end is None else end
        for means, table in zip(self.means, self.exposures, strict=True):
            means[self.done : end] = sum(
                np.einsum("ycl,cl->yc", table[offset + self.done : offset + end], share)
                for offset, share in self.generations
            )
        return self.means

    def inspect(self, year: int, chances: Float[np.ndarray, "components methods"]) -> None:
        """Go on to the end of `year`, and hold a campaign."""
        tables = self.tables
        self.look_ahead(year + 1)
        self.done = year + 1
        by_method = zip(tables.reports, chances.T.astype("float32"), strict=True)
        used = [(reports, chance[:, None]) for reports, chance in by_method if chance.any()]
        visit = _Visit(year, self.generations, [])
        self.generations = []
        born = np.zeros_like(tables.weight)
        repairs = np.zeros(len(born))
        for offset, share in visit.before:
            repaired = np.asarray(sum(reports[offset + year] * chance for reports, chance in used), "float32")
            moved = share * repaired
            self.generations.append(_Generation(offset, share - moved))
            moved *= tables.stands[offset + year]
            repairs += moved.sum(1)
            born += moved * tables.new_weight if offset == 0 else moved
            visit.repaired.append(repaired)
        self.generations.append(_Generation(self.years - year - 1, born))
        self.visits.append(visit)
        self.repairs.append(repairs)

    def gradient(
        self,
        prices: Float[np.ndarray, "exposures years components"],
        of_repair: Float[np.ndarray, "visits components"],
    ) -> Float[np.ndarray, "visits components methods"]:
        """Of the means and the repairs at these prices, in the chances of inspection."""
        tables = self.tables
        prices = prices.astype("float32")
        gradient = np.zeros((len(self.visits), len(tables.weight), len(tables.reports)))
        values = [np.zeros_like(tables.weight) for _ in self.generations]  # of each life from here on
        end = self.years
        for number, visit in reversed(list(enumerate(self.visits))):
            start = visit.year + 1
            for value, (offset, _) in zip(values, self.generations, strict=False):
                for price, table in zip(prices, self.exposures, strict=True):
                    value += np.einsum("ycl,yc->cl", table[offset + start : offset + end], price[start:end])
            new = values.pop()
            fee = of_repair[number, :, None].astype("float32")
            for value, (offset, share), repaired in zip(values, visit.before, visit.repaired, strict=True):
                row = offset + visit.year
                change = (
                    tables.stands[row] * (fee + (new * tables.new_weight if offset == 0 else new)) - value
                )
                at_stake = share * change
                for method, reports in enumerate(tables.reports):
                    gradient[number, :, method] += np.einsum("cl,cl->c", reports[row], at_stake)
                value += repaired * change
            end = start
        return gradient
