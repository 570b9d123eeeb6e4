"""The filtered hazard of a jacket to 1 %, as an expert would script it in NumPy: the baseline of `assess`.

It has the engine's method, with histories from a damage score, and takes every shortcut that the examples
`jacket` and `large-jacket` allow: Paris's law in closed form, a fixed grid of factors, no checks, and an
error bar for the histories alone. Argument: the case's folder. It prints JSON.
"""

import csv
import json
import math
import sys
import time
import tomllib
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np

TARGET_COV = 0.01
NEGLIGIBLE = 1e-7
PATHS = 4096  # in a batch
SCORES = 36
SCORE_WIDTH = 0.055  # in ln of the capacity
LOG_RATES = np.arange(-10, 3, 0.05)  # of the yearly fall of depth^(-1/2)
OVERALL = np.linspace(-4.5, 5.5, 14)
IN_ZONE = np.linspace(-4.5, 6, 20)


def normal_weights(distance):
    density = np.exp(-0.5 * distance**2)
    return density / density.sum(-1, keepdims=True)


def around(centres, spread):
    return normal_weights((np.asarray(centres)[..., None] - LOG_RATES) / spread)


class Welds:
    """A weld's likelihood and its chance to have failed by each year, in each cell of the two factors."""

    def __init__(self, case):
        law, methods = case["deterioration"]["variables"], case["methods"]
        self.years, self.curve = case["years"], methods["eddy-current"]["curve"]
        self.sizing = methods["depth-gauge"]["std"]
        layers = law["stress_scale"]["normal_correlation"]
        overall = sum(layer for layer in layers if isinstance(layer, float))
        zone = sum(layer["value"] for layer in layers if isinstance(layer, dict))
        of_stress = 9 * math.log1p(law["stress_scale"]["cov"] ** 2)  # variances of ln of the rate
        of_material, common = law["log_c"]["std"] ** 2, law["log_c"]["correlation"]
        self.own_stress = (of_stress * (1 - overall - zone)) ** 0.5
        self.own_material = (of_material * (1 - common)) ** 0.5
        factor = 0.5 * math.gamma(1 + 3 / law["stress_shape"]) * np.pi**1.5 * law["cycles_per_year"]
        shift = (of_stress * overall + of_material * common) ** 0.5 * OVERALL[:, None]
        shift = (shift + (of_stress * zone) ** 0.5 * IN_ZONE).ravel()
        self.centres = math.log(factor) + law["log_c"]["mean"] - of_stress / 6 + shift

        edges = np.geomspace(1e-4, 25, 241)
        self.mass = np.diff(np.exp(-edges)) / (np.exp(-edges[-1]) - np.exp(-edges[0]))
        self.root = (np.sqrt(edges[1:] * edges[:-1]) * law["initial_depth"]["mean"]) ** -0.5
        self.end, self.rate = law["critical_depth"] ** -0.5, np.exp(LOG_RATES)[:, None]
        self.failure_age = (self.root - self.end) / self.rate
        self.finding, self.life, self.table = map(cache, (self._finding, self._life, self._table))

    def _finding(self, age, value):
        depth = np.maximum(self.root - self.rate * age, self.end) ** -2
        if value:
            return np.exp(-0.5 * ((depth - float(value)) / self.sizing) ** 2) / (self.sizing * 2.5066283)
        return (self.failure_age > age) / (1 + (depth / self.curve["median"]) ** self.curve["slope"])

    def _life(self, start, rows):
        """By rate and year: the likelihood of the `rows` and a failure by then. The last column has all."""
        weight = np.broadcast_to(self.mass, self.failure_age.shape)
        for year, _, _, value in rows:
            weight = weight * self.finding(year - start, value)
        columns = self.years + 2
        year = np.ceil(start + self.failure_age).clip(0, columns - 1).astype(int)
        place = np.arange(len(LOG_RATES))[:, None] * columns + year
        return (
            np.bincount(place.ravel(), weight.ravel(), len(LOG_RATES) * columns)
            .reshape(-1, columns)
            .cumsum(1)
        )

    def _table(self, stress, rows):
        centres, own = self.centres + 3 * math.log(stress), math.hypot(self.own_stress, self.own_material)
        repair = next((i for i, row in enumerate(rows) if row[2] == "repaired"), None)
        if repair is None:
            sums = around(centres, own) @ self.life(0, rows)
        else:
            old, new = self.life(0, rows[:repair])[:, -1:], self.life(rows[repair][0], rows[repair + 1 :])
            if rows[repair][1] == "grinding":
                sums = around(centres, own) @ (old * new)
            else:
                material = around(LOG_RATES, self.own_material)
                sums = around(centres, self.own_stress) @ ((material @ old) * (material @ new))
        likelihood = sums[:, -1] + 1e-300
        return likelihood, sums[:, :-1] / likelihood[:, None]


class Jacket:
    def __init__(self, folder):
        case = tomllib.loads((folder / "case.toml").read_text("utf-8"))
        self.welds, record, capacities = (
            list(csv.DictReader((folder / f"{name}.csv").read_text("utf-8").splitlines()))
            for name in ("welds", "record", "capacities")
        )
        self.years, self.tables, self.load = case["years"], Welds(case), case["load"]
        self.rows = defaultdict(list)
        for row in record:
            self.rows[row["component"]].append((int(row["year"]), row["method"], row["result"], row["value"]))
        self.campaigns = sorted({0, *(int(row["year"]) for row in record)})
        self.survived = max(int(row["year"]) for row in record if row["result"] == "survived")

        zone_of = {weld["member"]: weld["zone"] for weld in self.welds}
        self.number = {member: i for i, member in enumerate(zone_of)}
        self.zones = {zone: [] for zone in zone_of.values()}
        for member, zone in zone_of.items():
            self.zones[zone].append(self.number[member])
        kept = {tuple(row["lost"].split(" + ")): math.log(float(row["capacity"]) / 100) for row in capacities}
        self.alone = np.array([kept[member,] for member in zone_of], "float32")
        pairs = {tuple(map(self.number.get, lost)): value for lost, value in kept.items() if len(lost) == 2}
        self.pairs = [(list(pair), value - self.alone[list(pair)].sum()) for pair, value in pairs.items()]
        score = np.rint(-self.alone / SCORE_WIDTH).astype(int)
        for pair, excess in self.pairs:
            score[pair] += round(-excess / SCORE_WIDTH / 4)
        self.next_score = np.minimum(np.arange(SCORES) + score[:, None], SCORES - 1)
        self.h = self.chance(-SCORE_WIDTH * np.arange(SCORES)) ** 0.85
        self.random, self.posterior = np.random.default_rng(0), cache(self._posterior)

    def chance(self, log_kept):
        scale = self.load["cov"] * self.load["mean"] * 6**0.5 / np.pi
        return -np.expm1(-np.exp((self.load["mean"] - 100 * np.exp(log_kept)) / scale - np.euler_gamma))

    def _posterior(self, until):
        """The weights of the overall factor and of each zone's, and each member's chance of loss."""
        cells = len(OVERALL) * len(IN_ZONE)
        of_zone = {zone: np.ones(cells) for zone in self.zones}
        intact = np.ones((len(self.number), cells, self.years + 1))
        for weld in self.welds:
            rows = tuple(row for row in self.rows[weld["name"]] if row[0] <= until)
            likelihood, failed = self.tables.table(float(weld["stress"]), rows)
            of_zone[weld["zone"]] *= likelihood
            intact[self.number[weld["member"]]] *= 1 - failed
        joint = np.reshape([*of_zone.values()], (-1, len(OVERALL), len(IN_ZONE))) * normal_weights(IN_ZONE)
        sums = joint.sum(-1) + 1e-300
        overall = normal_weights(OVERALL) * sums.prod(0)
        return (
            overall / overall.sum(),
            (joint / sums[..., None]).astype("float32"),
            (1 - intact).astype("float32"),
        )

    def backward(self, in_zone, lost):
        """The mean of h for each overall factor, and the chances that the forward pass reads."""
        mean, of_zone, of_member = np.tile(self.h.astype("float32"), (len(OVERALL), 1)), [], {}
        for members, weights in zip(reversed(self.zones.values()), in_zone[::-1], strict=True):
            mean = mean.repeat(len(IN_ZONE), 0)
            for i in members[::-1]:
                if_lost = lost[i, :, None] * mean[:, self.next_score[i]]
                mean = if_lost + (1 - lost[i, :, None]) * mean
                of_member[i] = (if_lost / mean).ravel()
            rising = (weights[..., None] * mean.reshape(len(OVERALL), -1, SCORES)).cumsum(1)
            mean = rising[:, -1] + 1e-37
            of_zone.insert(0, (rising[:, :-1] / mean[:, None]).swapaxes(1, 2))
        return mean[:, 0], of_zone, of_member

    def forward(self, year, overall, lost_by, mean_h, of_zone, of_member):
        """For a batch of paths: the weighted chances to fail in this year, first in it, and by then."""
        uniform = lambda *shape: self.random.random(shape, "float32")
        rising = (overall * mean_h).cumsum()
        node = np.searchsorted(rising[:-1] / rising[-1], (np.arange(PATHS) + uniform(1)) / PATHS)
        score, losses = np.zeros(PATHS, int), []
        for members, edges in zip(self.zones.values(), of_zone, strict=True):
            cell = node * len(IN_ZONE) + (edges[node, score] < uniform(PATHS, 1)).sum(1)
            for i in members:
                hit = np.flatnonzero(uniform(PATHS) < of_member[i][cell * SCORES + score])
                score[hit] = self.next_score[i, score[hit]]
                losses.append((np.full(len(hit), i), hit, cell[hit]))
        member, path, cell = map(np.concatenate, zip(*losses, strict=True))
        by_year = lost_by[member, cell, : year + 1]
        when = (by_year < uniform(len(path), 1) * by_year[:, -1:]).sum(1)
        log_kept = np.bincount(when * PATHS + path, self.alone[member], (year + 1) * PATHS)
        lost_in = np.full((len(self.number), PATHS), year + 1, "int8")
        lost_in[member, path] = when
        of_pairs = np.zeros((year + 1, PATHS), "float32")
        for pair, excess in self.pairs:
            since = lost_in[pair].max(0)
            both = np.flatnonzero(since <= year)
            of_pairs[:, both] = np.minimum(
                of_pairs[:, both], excess * (np.arange(year + 1)[:, None] >= since[both])
            )
        chance = self.chance(log_kept.reshape(-1, PATHS).cumsum(0).astype("float32") + of_pairs)
        chance[0] = 0
        log_standing = np.log1p(-chance.clip(max=1 - 1e-7)).cumsum(0)
        known = log_standing[self.survived if year > self.survived else 0]
        values = chance[-1] * np.exp(known), chance[-1] * np.exp(log_standing[-2])
        return (
            np.stack([*values, -np.exp(known) * np.expm1(log_standing[-1] - known)])
            * rising[-1]
            / self.h[score]
        )

    def hazards(self):
        stood = 1.0
        for year in range(1, self.years + 1):
            overall, in_zone, lost_by = self.posterior(max(t for t in self.campaigns if t <= year))
            tables, values = self.backward(in_zone, lost_by[..., year]), np.empty((3, 0))
            while True:
                values = np.hstack([values, self.forward(year, overall, lost_by, *tables)])
                mean = values.mean(1)
                accurate = np.all(values.var(1) < (TARGET_COV * mean) ** 2 * values.shape[1])
                if accurate or mean[0] < NEGLIGIBLE or year == self.survived:
                    break
            _, first, cumulative = mean / stood
            stood = 1 - cumulative if year == self.survived else stood
            yield 0.0 if year == self.survived else float(first / (1 - cumulative + first))


if __name__ == "__main__":
    start = time.process_time()
    hazard = list(Jacket(Path(sys.argv[1])).hazards())
    print(json.dumps({"hazard": hazard, "processor_seconds": time.process_time() - start}))
