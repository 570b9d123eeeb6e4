"""Small random structures under a plan, by plain simulation in NumPy. It shares no code with the planner.

A crack's depth is its initial depth times exp(stress x age), and it fails at 3.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel

YEARS, NOW, CRITICAL, SAMPLES = 9, 3, 3.0, 200_000
MEMBERS = {"A": [1, 2], "B": [3], "C": [4]}  # component 5 is in no member
COUNT = 5
REPAIRS = {"grinding": ["initial_depth"], "renewal": "all", "nothing": []}


class Trial(NamedTuple):
    structure: str
    repair: str
    of_stress: float  # correlations
    of_depth: float
    record: list
    uncertain: bool  # the resistance, and the method's quality
    rising: bool  # the load, from year 6
    times: tuple
    chances: np.ndarray

    @staticmethod
    def drawn(seed):
        """Successive seeds pass through all the features; the rest is random."""
        random = np.random.default_rng(seed)
        records = [
            [],
            [(2, 1, "eye", "none"), (3, 1, "eye", "none"), (3, 3, "eye", "none")],
            [
                (2, 3, "gauge", "measured", 0.9),
                (2, 3, "renewal", "repaired"),
                (3, 1, "gauge", "measured", 1.1),
            ],
            [(1, 4, "eye", "none"), (2, 1, "grinding", "repaired")],
            [(2, 2, "eye", "none"), (3, None, None, "survived", 3.5)],
        ]
        times = np.sort(random.choice(np.arange(NOW + 0.5, YEARS, 0.5), 3, replace=False))
        return Trial(
            structure=("table", "two of three", "table", "series")[seed % 4],
            repair=list(REPAIRS)[seed % 3],
            of_stress=random.choice([0, 0.3, 0.7]),
            of_depth=0.4 * (seed % 7 == 3),
            record=records[seed % 5],
            uncertain=seed % 4 == 2,
            rising=seed % 3 == 1,
            times=tuple(times.tolist()),
            chances=random.choice([0, 0.5, 1, 1], (3, COUNT)),
        )

    def capacity(self, lost, xp=np):
        if self.structure == "table":
            return 8 * xp.prod(xp.where(lost, xp.asarray([0.6, 0.7, 0.8]), 1), -1)
        return 8.0 * (lost.sum(-1) < (1 if self.structure == "series" else 2))

    def system(self):
        variables = {
            "initial_depth": rel.Lognormal(log_mean=-1.2, log_std=0.4),
            "stress": rel.Lognormal(log_mean=np.linspace(-1.5, -1.9, COUNT), log_std=0.4),
            "critical_damage": CRITICAL,
        }
        correlation = {"stress": self.of_stress, "initial_depth": self.of_depth}
        cracks = rel.Components(
            COUNT,
            _depth,
            variables,
            normal_correlation={name: rho for name, rho in correlation.items() if rho},
        )
        structure = rel.Capacity(lambda lost: self.capacity(lost, jnp), members=MEMBERS)
        if self.structure == "series":
            structure = rel.Series(3, capacity=8, members=MEMBERS)
        if self.uncertain:
            strength = rel.RandomVector({"strength": rel.Lognormal(log_mean=0, log_std=0.15)})
            structure = rel.Capacity(
                lambda lost, v: v["strength"] * self.capacity(lost, jnp), members=MEMBERS, variables=strength
            )
        quality = rel.Lognormal(log_mean=0, log_std=0.5) if self.uncertain else None
        return rel.System(
            cracks,
            structure,
            rel.Gumbel(mode=1.5, scale=0.6),
            years=YEARS,
            methods={
                "eye": rel.Detection(rel.ExponentialCurve(scale=1.5), quality=quality),
                "gauge": rel.Sizing(std=0.2),
            },
            repairs={name: rel.Repair(renews) for name, renews in REPAIRS.items()},
            changes=[rel.Change(6, load_factor=1.2)] * self.rising,
        )

    def costs(self):
        repair = {self.repair: np.arange(1.0, COUNT + 1)}
        return rel.planning.Costs(
            campaign=2, inspection={"eye": 0.3}, repair=repair, failure=100, discount_rate=0.04
        )

    def simulated(self):
        """Each sample's weight, its repairs and its risk; and its chance to fail first in each year."""
        random = np.random.default_rng(1)
        common = random.standard_normal((2, SAMPLES, 1))

        def fresh():
            shares = np.reshape([self.of_depth, self.of_stress], (2, 1, 1))
            normals = shares**0.5 * common + (1 - shares) ** 0.5 * random.standard_normal((2, SAMPLES, COUNT))
            return np.exp(-1.2 + 0.4 * normals[0]), np.exp(np.linspace(-1.5, -1.9, COUNT) + 0.4 * normals[1])

        (depth, stress), start = fresh(), np.zeros((SAMPLES, COUNT))
        strength = np.exp(0.15 * self.uncertain * random.standard_normal(SAMPLES))
        weight, stands, repairs, fails = np.ones(SAMPLES), np.ones(SAMPLES), 0, np.zeros((YEARS, SAMPLES))
        before = 0
        for time in sorted({*range(1, YEARS + 1), *self.times}):
            seen = np.minimum(depth * np.exp(stress * (time - start)), CRITICAL)
            lost = np.stack(
                [(seen[:, np.array(parts) - 1] == CRITICAL).any(1) for parts in MEMBERS.values()], 1
            )
            capacity = strength * self.capacity(lost)
            year_stood = stats.gumbel_r.cdf(capacity / (1.2 if self.rising and time > 5 else 1), 1.5, 0.6)
            stood = year_stood ** (time - before)
            quality = np.exp(0.5 * self.uncertain * random.standard_normal((SAMPLES, 1)))
            missed = np.where(seen == CRITICAL, 0, np.exp(-seen * quality / 1.5))
            repaired = []
            for _, component, method, result, *value in (row for row in self.record if row[0] == time):
                if result == "repaired":
                    repaired.append((np.arange(1, COUNT + 1) == component, method))
                elif result == "survived":
                    weight *= capacity > value[0]
                else:
                    weight *= (
                        stats.norm.pdf(*value, seen[:, component - 1], 0.2)
                        if value
                        else missed[:, component - 1]
                    )
            if time <= NOW:
                weight *= stood
            else:
                fails[int(np.ceil(time)) - 1] += stands * (1 - stood)
                stands = stands * stood
            if time in self.times:
                found = random.random(seen.shape) < self.chances[self.times.index(time)] * (1 - missed)
                repairs = repairs + stands * (found @ np.arange(1.0, COUNT + 1)) / 1.04 ** (time - NOW)
                repaired.append((found, self.repair))
            for where, name in repaired:
                new_depth, new_stress = fresh()
                depth = np.where(where & (name != "nothing"), new_depth, depth)
                stress = np.where(where & (name == "renewal"), new_stress, stress)
                start = np.where(where, time, start)
            before = time
        return weight, repairs, 100 * 1.04 ** -np.arange(1.0, YEARS - NOW + 1) @ fails[NOW:], fails[NOW:]


def _depth(v, age):
    return v["initial_depth"] * jnp.exp(v["stress"] * age)


def mean_and_error(values, weight):
    share = weight / weight.sum()
    mean = values @ share
    return mean, np.sqrt((values - np.asarray(mean)[..., None]) ** 2 @ share**2)
