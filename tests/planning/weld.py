"""One weld under a plan by quadrature in NumPy. It shares no code with the planner.

With m = 3 the depth to the power -1/2, here its root, falls linearly. The pace of that fall is lognormal, and
stays with the place. A repair grinds the weld, which draws the initial depth afresh.
"""

import functools
import itertools

import numpy as np
from scipy import special, stats

import jaxrel as rel

CRITICAL, MEAN_DEPTH = 20.0, 0.11
LAST_ROOT = CRITICAL**-0.5
NODES, WEIGHTS = np.polynomial.legendre.leggauss(48)
RECORD = [(8, 1, "eddy", "none"), (15, 1, "gauge", "measured", 2.0), (15, 1, None, "repaired")]
COSTS = {"campaign": 20, "repair": 30, "failure": 5000, "discount_rate": 0.03}


def system(stress=7.0, median=0.45, cycles=5e6, years=30):
    variables = {
        "initial_depth": rel.Exponential(mean=MEAN_DEPTH),
        "log_c": rel.Normal(mean=-29.5, std=0.5),
        "stress_scale": rel.Lognormal(mean=stress, cov=0.2),
        "exponent": 3,
        "stress_shape": 0.8,
        "cycles_per_year": cycles,
        "critical_depth": CRITICAL,
    }
    methods = {
        "eddy": rel.Detection(rel.LogLogisticCurve(median=median, slope=0.9)),
        "gauge": rel.Sizing(std=0.3),
    }
    return rel.System(rel.Components(1, rel.Paris(), variables), rel.Series(1), years=years, methods=methods)


class Weld:
    """That of `system`, which is the example `weld`, with its record or none."""

    def __init__(self, stress=7.0, median=0.45, cycles=5e6, with_record=True, years=30):
        self.now, self.last, self.median = 15 * with_record, years, median
        variance = np.log1p(0.2**2)
        mean = np.log(cycles * special.gamma(4.75) * np.pi**1.5 / 2 * stress**3) - 29.5 - 1.5 * variance
        normal = np.linspace(-6, 8, 141)
        self.pace = np.exp(mean + np.sqrt(0.25 + 9 * variance) * normal)[:, None]
        self.weight = stats.norm.pdf(normal)
        if with_record:
            depth = np.linspace(0.01, 4, 800)
            root = depth**-0.5 + 15 * self.pace
            density = self._density(root) * depth**-1.5 * self._missed(root, 8)
            self.weight *= density @ stats.norm.pdf(2.0, depth, 0.3)
        self.weight /= self.weight.sum()
        self._failing = functools.cache(self._failing)

    @staticmethod
    def _density(root):
        return 2 * root**-3 * np.exp(-(root**-2) / MEAN_DEPTH) / MEAN_DEPTH

    def _missed(self, root, age):
        return 1 / (1 + ((root - self.pace * age) ** -2 / self.median) ** 0.9)

    def _failing(self, young, old, looks):
        """By pace, the chance to fail between two ages, having been missed in these (age, chance) `looks`."""
        low = np.log(LAST_ROOT + self.pace * young)
        high = np.log(LAST_ROOT + self.pace * old) if old < np.inf else low + 11
        root = np.exp(low + (high - low) * (NODES + 1) / 2)
        kept = np.prod([1 - chance * (1 - self._missed(root, age)) for age, chance in looks], axis=0)
        return (self._density(root) * root * kept * (high - low) / 2) @ WEIGHTS

    def follow(self, times, chances=None):
        """The cost, and the hazard of each remaining year."""
        chances = dict(zip(times, np.ones(len(times)) if chances is None else chances, strict=True))
        born, fails, cost = {self.now: self.weight}, np.zeros(self.last - self.now), 0.0
        ends = sorted({*times, *range(self.now, self.last + 1)})
        for before, end in itertools.pairwise(ends):
            repaired = 0
            for start, share in born.items():
                looks = tuple(
                    (time - start, chance) for time, chance in chances.items() if start < time < end
                )
                fails[int(np.ceil(end)) - self.now - 1] += share @ self._failing(
                    before - start, end - start, looks
                )
                if end in chances:
                    after = (*looks, (end - start, chances[end]))
                    sound, missed = (self._failing(end - start, np.inf, each) for each in (looks, after))
                    repaired = repaired + share * (sound - missed)
            if end in chances:
                born[end] = repaired
                cost += (25 * chances[end] * (1 - fails.sum()) + 30 * repaired.sum()) / 1.03 ** (
                    end - self.now
                )
        cost += 5000 * fails @ 1.03 ** -np.arange(1.0, len(fails) + 1)
        return cost, fails / (1 - np.cumsum(fails) + fails)
