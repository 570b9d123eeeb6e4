"""The components' course through a schedule's campaigns on the tables, and its adjoint.

It is the renewal equation of `acting.renewal`, at whole years. A search makes thousands of small passes with
changing numbers of campaigns, so they run in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.planning.schedules.tables import LifeTables

# A component's three exposures. In the first two, the structure has stood that loss so far.
LOST_BEFORE, LOST_AND_STOOD, LOST = range(3)
Exposures = Float[np.ndarray, "3 years components"]


class _Generation(NamedTuple):
    """The lives that began at one time, and have neither failed nor been repaired."""

    kind: int  # 0 for the lives in place, and 1 for new ones
    first_year: int
    mass: Float[np.ndarray, "points lines"]  # the first point fails in the next year


class _Visit(NamedTuple):
    year: int
    lost: Float[np.ndarray, " lines"]
    stay: Float[np.ndarray, " components"]  # the chance that a lost one is not repaired
    met: list[_Generation]
    repaired: list[np.ndarray]  # for each of those, the chance of a repair


class Course:
    """`survives` is the structure's chance to stand a year with each component alone lost."""

    def __init__(self, tables: LifeTables, survives: Float[np.ndarray, " components"]) -> None:
        self.tables = tables
        self.survives = survives
        self.years = tables.repairs[0].shape[1]
        self.generations = [_Generation(0, 0, tables.mass[0])]
        self.visits: list[_Visit] = []
        self.done = 0  # years
        self.exposures = np.zeros((3, self.years, len(survives)))
        self.repairs: list[Float[np.ndarray, " components"]] = []
        since_loss = np.arange(len(tables.past), 0, -1)[:, None]
        self._lost_by_line = (tables.past * survives[tables.component] ** since_loss).sum(0)
        self._carried = (tables.by_component(self._lost_by_line),) * 2  # into the next year: stood, and all

    def _failing(self, end: int) -> Float[np.ndarray, "years lines"]:
        return np.asarray(sum(generation.mass[: end - self.done] for generation in self.generations))

    def look_ahead(self, end: int | None = None) -> Exposures:
        """If there is no further campaign before year `end`; by default in the life."""
        end = self.years if end is None else end
        failing = self.tables.by_component(self._failing(end))
        stood, lost = self._carried
        self.exposures[LOST, self.done : end] = lost + failing.cumsum(0)
        for year, new in enumerate(failing, self.done):
            self.exposures[LOST_BEFORE, year] = stood
            stood = (stood + new) * self.survives
        self.exposures[LOST_AND_STOOD, self.done : end] = (
            self.exposures[LOST_BEFORE, self.done : end] + failing
        )
        return self.exposures

    def inspect(self, year: int, chances: Float[np.ndarray, "components methods"]) -> None:
        """Go on to the end of `year`, and hold a campaign."""
        tables = self.tables
        exposures = self.look_ahead(year + 1)[:, year]
        survives = self.survives[tables.component]
        lost = self._lost_by_line
        for new in self._failing(year + 1):
            lost = (lost + new) * survives
        stay = 1 - (chances * tables.of_lost.T).sum(1)
        self._lost_by_line = lost * stay[tables.component]
        self._carried = exposures[LOST_AND_STOOD] * self.survives * stay, exposures[LOST] * stay
        born = (lost - self._lost_by_line).astype("float32")

        by_method = zip(tables.repairs, chances.T.astype("float32"), strict=True)
        used = [(repairs, chance[tables.component]) for repairs, chance in by_method if chance.any()]
        met = [one._replace(mass=one.mass[year + 1 - self.done :]) for one in self.generations]
        visit = _Visit(year, lost, stay, met, [])
        self.generations = []
        for generation in met:
            age = year - generation.first_year
            parts = [repairs[generation.kind, age, age + 1 :] * chance for repairs, chance in used]
            repaired = sum(parts[1:], parts[0]) if parts else np.zeros((), "float32")
            moved = generation.mass * repaired
            self.generations.append(generation._replace(mass=generation.mass - moved))
            born += moved.sum(0)
            visit.repaired.append(repaired)
        self.generations.append(_Generation(1, year + 1, tables.mass[1] * born))
        self.visits.append(visit)
        self.repairs.append(tables.by_component(born))
        self.done = year + 1

    def gradient(
        self, prices: Exposures, of_repair: Float[np.ndarray, "visits components"]
    ) -> Float[np.ndarray, "visits components methods"]:
        """Of the exposures and the repairs at these prices, in the chances of inspection."""
        tables = self.tables
        stays = {visit.year: visit.stay for visit in self.visits}
        # The price of a loss in each year, and of what is carried into it.
        of_stood, of_lost, of_carried = np.zeros((3, self.years + 1, len(self.survives)))
        for year in reversed(range(self.years)):
            stay = stays.get(year, 1)
            of_stood[year] = prices[LOST_AND_STOOD, year] + self.survives * stay * of_carried[year + 1]
            of_lost[year] = prices[LOST, year] + stay * of_lost[year + 1]
            of_carried[year] = prices[LOST_BEFORE, year] + of_stood[year]
        points = tables.mass.shape[1]
        of_loss = np.zeros((self.years + points, len(tables.component)), "float32")
        of_loss[: self.years] = (of_stood + of_lost)[:-1, tables.component]

        # What each point of each generation is worth, from a campaign on.
        values = [of_loss[one.first_year :][:points].copy() for one in self.generations]
        gradient = np.zeros((len(self.visits), len(self.survives), len(tables.repairs)))
        for number, visit in reversed(list(enumerate(self.visits))):
            year = visit.year
            of_new = (tables.mass[1] * values.pop()).sum(0) + of_repair[number, tables.component].astype(
                "float32"
            )
            by_line = np.zeros((len(tables.repairs), len(of_new)))
            for value, generation, repaired in zip(values, visit.met, visit.repaired, strict=True):
                age = year - generation.first_year
                change = of_new - value[age + 1 :]
                at_stake = generation.mass * change
                for method, repairs in enumerate(tables.repairs):
                    by_line[method] += np.einsum(
                        "pl,pl->l", repairs[generation.kind, age, age + 1 :], at_stake
                    )
                value[age + 1 :] += repaired * change
            _, stood, lost = self.exposures[:, year]
            if_left = stood * self.survives * of_carried[year + 1] + lost * of_lost[year + 1]
            of_mending = tables.by_component(visit.lost * of_new) - if_left
            gradient[number] = (tables.by_component(by_line) + tables.of_lost * of_mending).T
        return gradient
