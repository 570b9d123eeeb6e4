"""Two girders with welds and a corroding flange, and their lives by plain NumPy Monte Carlo."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import jaxrel as rel
from jaxrel.observations import StrainGauge
from jaxrel.structures.weakening import Weakening
from tests.lifetime.oracle import weighted_mean

YEARS, WALL, LEAST, LOG_C = 14, 10.0, 6.0, np.log(0.011)
NAMES = "a1", "a2", "b1", "flange"
MEMBERS = {"a": ["a1", "a2"], "b": ["b1", "flange"]}
CAPACITIES = np.array([10, 6, 6.5, 2.5])
LOAD = stats.gumbel_r(3, 1)
HITS, FALSE_CALLS, OWN, YEAR = 0.9, 0.02, np.log1p(0.11**2) ** 0.5, np.log1p(0.1**2) ** 0.5
CHANGES = [
    rel.Change(3, cycles_factor=1.04, load_factor=1.01, yearly=True),
    rel.Change(5, stress_factor=1.02, yearly=True, components=["b1"]),
    rel.Change(8, stress_factor=0.9, cycles_factor=1.2),
]


def system(weakens=False, reserve=True):
    weld = {
        "initial_depth": rel.Lognormal(log_mean=0, log_std=0.4),
        "stress_factor": rel.Lognormal(log_mean=0, log_std=0.25),
        "stress_range": 1,
        "log_c": LOG_C,
        "exponent": 3,
        "cycles_per_year": 1,
        "critical_depth": WALL,
        "corrosion_rate": 0.1,
        "coating_life": 4,
    }
    wall = {"thickness": WALL, "least_thickness": LEAST, "rate": rel.Lognormal(log_mean=-1, log_std=0.4)}
    parts = [
        rel.Components(NAMES[:3], rel.Paris(), weld, normal_correlation={"stress_factor": 0.5}),
        rel.Components(NAMES[3:], rel.WallLoss(), wall | {"coating_life": 2}),
    ]
    table = rel.CapacityTable(dict(zip([(), "a", "b", ("a", "b")], CAPACITIES, strict=True)), members=MEMBERS)
    components = rel.join_components(parts)
    return rel.System(
        components.with_reserve(rel.Lognormal(log_mean=0.7, log_std=0.5)) if reserve else components,
        Weakening(table) if weakens else table,
        rel.Gumbel(mode=3, scale=1),
        years=YEARS,
        methods={
            "gauge": StrainGauge(),
            "fmd": rel.Indicator(hits=HITS, false_calls=FALSE_CALLS),
            "diver": rel.Detection(rel.ExponentialCurve(scale=3)),
            "ut": rel.ThicknessGauge(std=0.5),
            "alarm": rel.Monitoring(midpoint=1.5, slope=3, false_calls=0.05, counts="members"),
        },
        repairs={
            "grinding": rel.Repair(["initial_depth"], removes_wall=True, max_damage=5),
            "coating": rel.Repair([]),
            "renewal": rel.Repair("all"),
        },
        changes=CHANGES,
    )


@dataclass
class Simulation:
    """All samples, year by year. The welds' a^(-1/2) falls at a constant rate within each year."""

    count: int = 400_000
    weakens: bool = False
    has_reserve: bool = True

    def __post_init__(self):
        self.random = np.random.default_rng(2)
        self.common = self.random.standard_normal(self.count)
        self.root, self.stress, self.reserve, self.through_at = np.zeros((4, 3, self.count))
        self.lost_before, self.start = np.zeros((2, 4, self.count))
        self.rate, self.year = np.zeros(self.count), 0
        for number in range(4):
            self.repair(number, "renewal")

    def corroded(self, number, time):
        rate, coating = (self.rate, 2) if number == 3 else (0.1, 4)
        return rate * (time - self.start[number] - coating).clip(0)

    def damage(self, number):
        if number == 3:
            return np.minimum(self.lost_before[3] + self.corroded(3, self.year), WALL)
        return np.minimum(self.root[number].clip(1e-9) ** -2.0, WALL - self.lost_before[number])

    def through(self, number):
        return self.damage(3) >= WALL - LEAST if number == 3 else self.through_at[number] <= self.year

    def severed(self, number):
        return self.through(3) if number == 3 else self.through_at[number] + self.reserve[number] <= self.year

    def repair(self, number, kind, where=True):
        def put(array, values):
            np.copyto(array, values, where=where)

        normal = self.random.standard_normal((3, self.count))
        lost = self.lost_before[number] + self.corroded(number, self.year)
        lost += self.damage(number) if kind == "grinding" and number < 3 else 0
        put(self.lost_before[number], 0 if kind == "renewal" else lost.clip(max=0.99 * WALL))
        put(self.start[number], self.year)
        if number == 3:
            put(self.rate, np.exp(-1 + 0.4 * normal[0]) if kind == "renewal" else self.rate)
            return
        put(self.root[number], np.exp(-0.2 * normal[0]))
        put(self.reserve[number], np.exp(0.7 + 0.5 * normal[1]) * self.has_reserve)
        put(self.through_at[number], np.inf)
        if kind == "renewal":
            put(self.stress[number], np.exp(0.25 * 0.5**0.5 * (self.common + normal[2])))

    def equivalent_stress(self, number):
        year = self.year
        cycles = 1.04 ** max(year - 2, 0) * (1.2 if year >= 8 else 1)
        factor = (1.02 ** max(year - 4, 0) if number == 2 else 1) * (0.9 if year >= 8 else 1)
        left = (WALL - self.lost_before[number] - self.corroded(number, year - 0.5)).clip(0.01)
        return self.stress[number] * factor * cycles ** (1 / 3) * WALL / left

    def grow(self):
        """One more year; and the chance to fail in it."""
        self.year += 1
        for number in range(3):
            fall = np.exp(LOG_C) * np.pi**1.5 / 2 * self.equivalent_stress(number) ** 3
            part = ((self.root[number] - (WALL - self.lost_before[number]) ** -0.5) / fall).clip(0)
            now = np.where(part <= 1, self.year - 1 + part, np.inf)
            self.through_at[number] = np.minimum(self.through_at[number], now)
            self.root[number] -= fall
        a, b = self.members()
        b = np.maximum(b, self.weakens * self.damage(3) / WALL)
        capacity = np.where(
            a, CAPACITIES[1] + b * np.diff(CAPACITIES[1::2]), 10 + b * np.diff(CAPACITIES[::2])
        )
        return LOAD.sf(capacity / 1.01 ** max(self.year - 2, 0))

    def members(self):
        return self.severed(0) | self.severed(1), self.severed(2) | self.severed(3)

    def chance_to_find(self, method, name):
        if method == "alarm":
            return 1 - 0.95 / (1 + np.exp(3 * (np.sum(self.members(), 0) - 1.5)))
        numbers = [NAMES.index(part) for part in MEMBERS.get(name, [name])]
        through = np.any([self.through(number) for number in numbers], 0)
        if method == "fmd":
            return np.where(through, HITS, FALSE_CALLS)
        return 1 - ~through * np.exp(-self.damage(numbers[0]) / 3)

    def apply(self, record):
        """The likelihood of this year's rows. Its repairs are made."""
        likelihood, weather = np.ones(self.count), np.exp(YEAR * self.random.standard_normal(self.count))
        for _, name, method, result, *value in (row for row in record if row[0] == self.year):
            if result == "repaired":
                self.repair(NAMES.index(name), method)
            elif method == "gauge":
                median = weather * self.equivalent_stress(NAMES.index(name))
                likelihood *= stats.lognorm.pdf(value[0], OWN, scale=median)
            elif method == "ut":
                likelihood *= stats.norm.pdf(value[0], WALL - self.damage(3), 0.5)
            else:
                found = self.chance_to_find(method, name)
                likelihood *= found if result == "found" else 1 - found
        return likelihood

    def assess(self, record):
        """With hindsight: each quantity, as an array of estimates and one of their standard errors."""
        chances, members, weight = [], [], np.ones(self.count)
        for _ in range(YEARS):
            chances.append(self.grow()), members.append(self.members())
            weight *= self.apply(record)
        return {
            "annual": weighted_mean(np.array(chances), weight),
            "cumulative": weighted_mean(1 - np.cumprod(1 - np.array(chances), 0), weight),
            "all_members": weighted_mean(np.moveaxis(members, 0, 1), weight),
            "evidence": (weight.mean(), weight.std() / self.count**0.5),
        }
