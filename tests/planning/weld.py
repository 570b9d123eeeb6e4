"""One weld under a plan by quadrature in NumPy, and every plan for it. It shares no code with the planner.

With m = 3 the depth to the power -1/2 falls linearly. The pace of that fall is lognormal, and stays with the
place. A repair grinds the weld, which draws the initial depth afresh.
"""

import numpy as np
from scipy import special, stats

CRITICAL, MEAN_DEPTH = 20.0, 0.11


class Weld:
    """The example `weld`, with its record or none."""

    def __init__(self, stress=7.0, with_record=True, years=30):
        self.now, self.years = 15 * with_record, years - 15 * with_record
        variance = np.log1p(0.2**2)
        mean = np.log(5e6 * special.gamma(4.75) * np.pi**1.5 / 2 * stress**3) - 29.5 - 1.5 * variance
        normal = np.linspace(-6, 8, 561)
        pace = np.exp(mean + np.sqrt(0.25 + 9 * variance) * normal)[:, None]
        log_depth = np.linspace(-16, np.log(CRITICAL), 3000)
        share = stats.expon.pdf(np.exp(log_depth), scale=MEAN_DEPTH) * np.exp(log_depth)
        share /= share.sum()

        def at(age):
            root = np.exp(-log_depth / 2) - pace * age
            failed = root <= CRITICAL**-0.5
            depth = root.clip(CRITICAL**-0.5) ** -2
            return failed, depth, ~failed / (1 + (depth / 0.45) ** 0.9)

        self.weight = stats.norm.pdf(normal)
        if with_record:
            failed, depth, _ = at(15)
            self.weight *= (at(8)[2] * ~failed * stats.norm.pdf(2.0, depth, 0.3)) @ share
        self.weight /= self.weight.sum()
        kept = self.weight > 1e-14
        pace, self.weight = pace[kept], self.weight[kept]
        self.first = np.tile(share.astype("float32"), (kept.sum(), 1))
        by_age = [at(age) for age in range(self.years + 1)]
        self.sound = np.array([~failed for failed, _, _ in by_age], "float32")
        self.missed = np.array([missed for _, _, missed in by_age], "float32")
        self._lives = {}

    def _life(self, ages):
        """By age and pace, the chance to be sound, and missed by inspections at these ages."""
        if ages not in self._lives:
            missed = self.first * np.prod(self.missed[list(ages)], axis=0)
            sound = np.einsum("pd,apd->ap", missed, self.sound, dtype=float, optimize=False)
            self._lives[ages] = sound
        return self._lives[ages]

    def follow(self, years, campaign=25, repair=30, failure=5000, rate=0.03):
        """The cost, and the hazard of each remaining year."""
        times = [year - self.now for year in years]
        born, fails, cost = {0: self.weight}, np.zeros(self.years), 0.0
        for year in range(1, self.years + 1):
            standing, repaired = 0.0, 0.0
            for start, share in born.items():
                ages = tuple(time - start for time in times if start < time < year)
                sound = self._life(ages)
                fails[year - 1] += share @ (sound[year - start - 1] - sound[year - start])
                standing += share @ sound[year - start]
                if year in times:
                    repaired = repaired + share * (
                        sound[year - start] - self._life((*ages, year - start))[year - start]
                    )
            if year in times:
                born[year] = repaired
                cost += (campaign * standing + repair * repaired.sum()) / (1 + rate) ** year
        cost += failure * fails @ (1 + rate) ** -np.arange(1.0, self.years + 1)
        return cost, fails / (1 - np.cumsum(fails) + fails)
