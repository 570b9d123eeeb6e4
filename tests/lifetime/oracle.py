"""A small frame and its assessment by plain NumPy Monte Carlo, which shares no code with the engines."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import jaxrel as rel

YEARS, CRITICAL, GROUPS = 12, 10.0, np.array([0, 0, 1, 1])
MEMBERS = {"a": [1, 2], "b": [3], "c": [4]}
LOSSES = [(), ("a",), ("b",), ("a", "b"), ("c",), ("a", "c"), ("b", "c"), ("a", "b", "c")]
POD, FALSE_CALLS, SIZING = 2.0, 0.05, 0.4
RARE_PART = 0.02  # no engine aims at the relative accuracy of a component or a member that is rarely lost
UNRESOLVED = 1e-4  # below it, the oracle has too few losses of a part for its standard error to mean anything


@dataclass
class Frame:
    """Four cracks in three members. With `uncertain`, so are the load and the divers."""

    stress: tuple = (1.0, 1.0, 1.0, 1.0)
    overall: float = 0.3  # correlation of the stresses, and what a group adds to it
    within: float = 0.3
    depths: float = 0.5  # correlation of the initial depths
    capacities: tuple = (10, 7, 8, 4, 6.5, 3, 5, 0)
    uncertain: bool = False

    def system(self):
        variables = {
            "initial_depth": rel.Lognormal(mean=1, cov=0.5),
            "stress_range": rel.Normal(mean=np.array(self.stress), std=0.2),
            "log_c": np.log(0.017),
            "exponent": 3,
            "cycles_per_year": 1,
            "critical_depth": CRITICAL,
        }
        correlation = {
            "initial_depth": self.depths,
            "stress_range": [self.overall, rel.Groups(GROUPS, self.within)],
        }
        quality = rel.Lognormal(log_mean=0, log_std=0.5) if self.uncertain else None
        diver = rel.Detection(rel.ExponentialCurve(scale=POD), false_calls=FALSE_CALLS, quality=quality)
        lasting = rel.RandomVector({"mode": rel.Normal(mean=2, std=0.5), "permanent": 1})
        return rel.System(
            rel.Components(4, rel.Paris(), variables, correlation),
            rel.CapacityTable(dict(zip(LOSSES, self.capacities, strict=True)), members=MEMBERS),
            rel.Load(_annual, variables=lasting) if self.uncertain else rel.Gumbel(mode=3, scale=1),
            years=YEARS,
            methods={
                "diver": diver,
                "probe": rel.Sizing(std=SIZING, detection=rel.Detection(rel.ExponentialCurve(scale=POD))),
                "alarm": rel.Monitoring(midpoint=1, slope=2, false_calls=0.1),
                "gauge": rel.LoadGauge(),
            },
            repairs={"renewal": rel.Repair("all")},
        )

    def simulate(self, record, count=600_000):
        """The depths, each year's chance to fail, and the likelihood of each year's rows, by sample."""
        normal = np.random.default_rng(1).standard_normal
        share, log_std = np.log1p(self.depths * 0.25) / np.log1p(0.25), np.log1p(0.25) ** 0.5
        common_depth = share**0.5 * normal(count)
        common_stress = self.overall**0.5 * normal(count) + self.within**0.5 * normal((2, count))[GROUPS]

        def new(i):
            start = np.exp(log_std * (common_depth + (1 - share) ** 0.5 * normal(count)) - log_std**2 / 2)
            stress = self.stress[i] + 0.2 * (
                common_stress[i] + (1 - self.overall - self.within) ** 0.5 * normal(count)
            )
            return start**-0.5, 0.017 * stress.clip(0) ** 3 * np.pi**1.5 / 2

        root, rate = map(np.array, zip(*map(new, range(4)), strict=True))  # a^(-1/2) falls linearly
        load = stats.gumbel_r(3 + 0.5 * normal(count) if self.uncertain else 3)
        depths, chances, likelihoods = [], [], []
        for year in range(1, YEARS + 1):
            root = root - rate
            depth = np.where(root <= CRITICAL**-0.5, CRITICAL, root**-2.0)
            lost = depth == CRITICAL
            capacity = np.array(self.capacities)[(lost[0] | lost[1]) + 2 * lost[2] + 4 * lost[3]]
            chance, likelihood = load.sf(capacity), np.ones(count)
            quality = np.exp(0.5 * normal(count)) if self.uncertain else 1
            for _, component, method, result, *value in (row for row in record if row[0] == year):
                i = (component or 1) - 1
                if result == "repaired":
                    root[i], rate[i] = new(i)
                elif result == "survived":
                    likelihood *= capacity > (value[0] + self.uncertain if value else -1)
                elif method == "gauge":
                    likelihood *= load.pdf(value[0] + self.uncertain)
                    chance = 1.0 * (value[0] + self.uncertain >= capacity)
                else:
                    miss = {
                        "diver": ~lost[i] * (1 - FALSE_CALLS) * np.exp(-quality * depth[i] / POD),
                        "probe": ~lost[i] * np.exp(-depth[i] / POD),
                        "alarm": 0.9 / (1 + np.exp(2 * (lost.sum(0) - 1))),
                    }[method]
                    likelihood *= miss if result == "none" else 1 - miss
                    likelihood *= stats.norm.pdf(value[0], depth[i], SIZING) if value else 1
            depths.append(depth), chances.append(chance), likelihoods.append(likelihood)
        return np.array(depths), np.array(chances), np.array(likelihoods)

    def assess(self, record, smooth):
        """Each quantity, as an array of estimates and one of their standard errors."""
        depths, chances, likelihoods = self.simulate(record)
        answers = {name: [] for name in ("annual", "cumulative", "hazard", "all_components")}
        for t in range(YEARS):
            known = YEARS if smooth else t + 1
            stood = max((row[0] for row in record if row[3] == "survived" and row[0] <= known), default=0)
            weight = likelihoods[:known].prod(0) * (1 - chances[:stood]).prod(0)
            chance, standing = chances[t] * (t >= stood), (1 - chances[stood:t]).prod(0)
            answers["annual"].append(weighted_mean(chance, weight))
            answers["cumulative"].append(weighted_mean(1 - standing * (1 - chance), weight))
            answers["hazard"].append(weighted_mean(chance, weight * standing))
            answers["all_components"].append(weighted_mean(depths[t] == CRITICAL, weight))
        evidence = weight.mean(), weight.std() / len(weight) ** 0.5
        return {name: np.moveaxis(rows, 0, -1) for name, rows in answers.items()} | {"evidence": evidence}


def _annual(v):
    return rel.Gumbel(mode=v["mode"], scale=1)


def weighted_mean(values, weight):
    weight = weight / weight.sum()
    mean = values @ weight
    return mean, np.sqrt((values - mean[..., None]) ** 2 @ weight**2)


def assert_agrees(result, expected, rare=0):
    """Within 5 standard errors of the two together: there are hundreds of numbers, and few replicates.

    The result's own error counts only up to the accuracy that was asked of it, so a wide interval excuses
    nothing. A probability under `rare` is held to the absolute accuracy of one of that size.
    """
    for name, (value, error) in expected.items():
        band, of_parts = getattr(result, name), name.startswith("all_")
        asked = result.target_cov * np.maximum(value, RARE_PART if of_parts else rare)
        stated = np.maximum(band.upper - band.probability, band.probability - band.lower) / 2.1
        allowed = 5 * np.hypot(error, np.minimum(stated, asked)) + (UNRESOLVED if of_parts else 1e-12)
        assert np.all(np.abs(band.probability - value) <= allowed), (name, band.probability / value)
