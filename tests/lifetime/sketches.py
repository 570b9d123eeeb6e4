"""Small cases that mix features, as files, and their answers by plain Monte Carlo in NumPy."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from tests.lifetime.oracle import weighted_mean

CRITICAL = 20.0
LOAD_SCALE = 0.35 * 30 * 6**0.5 / np.pi
LOAD = stats.gumbel_r(30 - np.euler_gamma * LOAD_SCALE, LOAD_SCALE)
CASE = """format = 1
years = {self.years}
target_beta = 3.1
target_on = "hazard"
observations = "record.csv"
[components]
table = "welds.csv"
[deterioration]
law = "paris"
[deterioration.variables]
initial_depth = {{ distribution = "exponential", mean = 0.11 }}
log_c = {{ distribution = "normal", mean = -29.5, std = 0.5, normal_correlation = {self.of_material} }}
exponent = 3
cycles_per_year = 5e6
critical_depth = 20
[deterioration.variables.stress_range]
distribution = "lognormal"
mean = {{ column = "stress" }}
cov = {self.stress_cov}
{correlation}
[structure]
{structure}
[methods.ec]
type = "detection"
curve = {{ type = "log-logistic", median = 1.0, slope = 1.5 }}
[methods.gauge]
type = "sizing"
std = 0.3
[methods.shm]
type = "monitoring"
midpoint = 0.5
slope = {self.alarm_slope}
false_calls = 0.001
{gauge}
[repairs.grinding]
renews = ["initial_depth"]
[repairs.rewelding]
renews = ["initial_depth", "log_c"]
"""
TABLE = """type = "table"
capacities = "capacities.csv"
members = { column = "member" }
[load]
distribution = "gumbel"
mean = 30
cov = 0.35"""


@dataclass
class Sketch:
    """Welds W0, W1, ... With `needed` it is k out of n, and otherwise it has `capacities` by lost members."""

    stress: tuple
    record: tuple  # year, weld or None, method, result, value
    stress_cov: float = 0.45
    of_material: float = 0.2  # correlations, of the normals
    in_zone: float = 0
    in_yard: float = 0
    zone: tuple = (0, 0, 0, 1, 1, 1)
    yard: tuple = (0, 1, 0, 1, 0, 1)
    member: tuple = (0, 0, 1, 2, 2, 3)
    capacities: dict | None = None
    needed: int | None = None
    alarm_slope: float = 14
    years: int = 20

    def write(self, folder):
        """The path of the case file."""
        layers = [f'{{ groups = "{name}", value = {value} }}' for name, value in self._layers() if value]
        structure = TABLE
        if self.needed is not None:
            series = self.needed == len(self.stress)
            structure = 'type = "series"' if series else f'type = "k-out-of-n"\nneeded = {self.needed}'
        correlation = f"normal_correlation = [{', '.join(layers)}]" if layers else ""
        gauge = '[methods.cell]\ntype = "load-gauge"' if self.capacities else ""
        welds = zip(self.stress, itertools.cycle(self.member), self.zone, itertools.cycle(self.yard))
        files = {
            "case.toml": [CASE.format(self=self, correlation=correlation, structure=structure, gauge=gauge)],
            "welds.csv": [
                "name,stress,member,zone,yard",
                *("W{},{},M{},z{},y{}".format(i, *weld) for i, weld in enumerate(welds)),
            ],
            "capacities.csv": [
                "lost,capacity",
                *(
                    f"{' + '.join(f'M{m}' for m in lost) or 'intact'},{capacity}"
                    for lost, capacity in (self.capacities or {}).items()
                ),
            ],
            "record.csv": [
                "year,component,method,result,value",
                *(
                    f"{year},{'' if weld is None else f'W{weld}'},{method},{result},{value or ''}"
                    for year, weld, method, result, value in self.record
                ),
            ],
        }
        for name, lines in files.items():
            (folder / name).write_text("\n".join(lines) + "\n")
        return folder / "case.toml"

    def _layers(self):
        return ("zone", self.in_zone), ("yard", self.in_yard)

    def _chance(self, lost, seen_load):
        """That the structure fails in a year in which these welds are lost."""
        if self.needed is not None:
            return 1.0 * (len(lost) - lost.sum(0) < self.needed)
        state = sum(2**m * lost[np.array(self.member) == m].any(0) for m in set(self.member))
        capacity = np.zeros(2 ** len(set(self.member)))
        for members, value in self.capacities.items():
            capacity[sum(2**m for m in members)] = value
        return (LOAD.sf(capacity) if seen_load is None else 1.0 * (seen_load >= capacity))[state]

    def _simulate(self, count):
        """By year, which welds are lost, the chance to fail, and the likelihood of the findings so far."""
        random, welds = np.random.default_rng(1), len(self.stress)
        normal = random.standard_normal
        of_stress = (1 - self.in_zone - self.in_yard) ** 0.5 * normal((welds, count))
        for name, value in self._layers():
            groups = np.array(getattr(self, name)[:welds])
            of_stress += value**0.5 * normal((groups.max() + 1, count))[groups]
        log_std = np.log1p(self.stress_cov**2) ** 0.5
        stress = np.array(self.stress)[:, None] * np.exp(log_std * of_stress - log_std**2 / 2)
        common = self.of_material**0.5 * normal(count)

        def new_rate(i):
            log_c = -29.5 + 0.5 * (common + (1 - self.of_material) ** 0.5 * normal(count))
            return np.exp(log_c) * stress[i] ** 3 * np.pi**1.5 * 5e6 / 2

        rate = np.array([new_rate(i) for i in range(welds)])
        root = random.exponential(0.11, (welds, count)) ** -0.5  # a^(-1/2) falls linearly
        losses, chances, likelihoods, likelihood = [], [], [], np.ones(count)
        for year in range(1, self.years + 1):
            root = root - rate
            lost = root <= CRITICAL**-0.5
            rows = [row[1:] for row in self.record if row[0] == year and row[3] != "survived"]
            seen_load = next((row[3] for row in rows if row[1] == "cell"), None)
            losses.append(lost), chances.append(self._chance(lost, seen_load))
            for i, method, result, value in sorted(rows, key=lambda row: row[2] == "repaired"):
                if result == "repaired":
                    root[i] = random.exponential(0.11, count) ** -0.5
                    rate[i] = new_rate(i) if method == "rewelding" else rate[i]
                    continue
                if method == "cell":
                    likelihood *= LOAD.pdf(value)
                    continue
                if method == "shm":
                    miss = 0.999 * special.expit(self.alarm_slope * (0.5 - lost.sum(0)))
                else:
                    depth = root[i].clip(CRITICAL**-0.5) ** -2.0
                    miss = ~lost[i] / (1 + depth**1.5)
                if result == "measured":
                    likelihood *= stats.norm.pdf(value, depth, 0.3)
                else:
                    likelihood *= miss if result == "none" else 1 - miss
            likelihoods.append(likelihood.copy())
        return losses, np.array(chances), likelihoods

    def brute_force(self, count=400_000, smooth=True):
        """Each quantity, as an array of estimates and one of their standard errors."""
        losses, chances, likelihoods = self._simulate(count)
        answers = {name: [] for name in ("annual", "cumulative", "hazard", "all_components")}
        for t in range(self.years):
            known = self.years if smooth else t + 1
            stood = max(
                (row[0] for row in self.record if row[3] == "survived" and row[0] <= known), default=0
            )
            weight = likelihoods[known - 1] * (1 - chances[:stood]).prod(0)
            chance, standing = chances[t] * (t >= stood), (1 - chances[stood:t]).prod(0)
            answers["annual"].append(weighted_mean(chance, weight))
            answers["hazard"].append(weighted_mean(chance, weight * standing))
            answers["cumulative"].append(weighted_mean(1 - standing * (1 - chance), weight))
            answers["all_components"].append(weighted_mean(losses[t], weight))
        evidence = weight.mean(), weight.std() / count**0.5
        return {name: np.moveaxis(rows, 0, -1) for name, rows in answers.items()} | {"evidence": evidence}


def random_sketch(seed):
    """Any mixture of structure, dependence, findings, repairs and evidence of the whole structure."""
    random = np.random.default_rng(seed)
    single = random.uniform(0.35, 0.8, 4)
    states = (lost for size in range(5) for lost in itertools.combinations(range(4), size))
    capacities = {lost: round(100 * single[list(lost)].prod() * 0.9 ** len(lost[1:]), 1) for lost in states}
    year, weld = lambda: int(random.integers(2, 11)), lambda: int(random.integers(6))
    mended, mended_in = weld(), year()
    rows = [
        (year(), weld(), "ec", "none", None),
        (year(), weld(), "ec", "found", None),
        (year(), (mended + 1) % 6, "gauge", "measured", round(random.uniform(0.2, 1), 2)),
        (mended_in, mended, str(random.choice(["grinding", "rewelding"])), "repaired", None),
        (mended_in + 2, mended, str(random.choice(["grinding", "rewelding"])), "repaired", None),
        (mended_in + 3, mended, "ec", "none", None),
        (year(), None, "shm", str(random.choice(["none", "found"])), None),
        (year(), None, "", "survived", None),
    ]
    needed = [None, None, 6, 5, 4][seed % 5]
    if needed is None:
        rows.append((year(), None, "cell", "measured", round(random.uniform(30, 50), 1)))
    return Sketch(
        stress=tuple(random.uniform(18, 30, 6).round(1)),
        record=tuple(row for row in rows if random.random() < 0.7) or rows[:1],
        stress_cov=random.uniform(0.2, 0.45),
        of_material=random.choice([0, 0.3, 0.9]),
        in_zone=random.choice([0, 0.5]),
        in_yard=random.choice([0, 0.3]),
        capacities=None if needed else capacities,
        needed=needed,
        alarm_slope=3,
        years=15,
    )


# Each weld is in one zone and one yard, and nearly all of their material's scatter is common.
OVERLAPPING_GROUPS = Sketch(
    stress=(25, 22, 26, 24, 21, 25),
    record=(
        (8, 0, "ec", "none", None),
        (8, 3, "ec", "found", None),
        (12, 2, "ec", "none", None),
        (12, 4, "gauge", "measured", 0.8),
    ),
    stress_cov=0.2,
    of_material=0.99,
    in_zone=0.5,
    in_yard=0.4,
    needed=5,
)
