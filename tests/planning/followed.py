"""A plan's printed rules, followed by plain Monte Carlo in NumPy, and the least cost by enumeration.

Neither shares any code with the planner.
"""

import functools
import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import jaxrel as rel

CRITICAL, EXPONENT, CYCLES, SIZING_STD = 20.0, 3.5, 1e6, 0.5
POWER = 1 - EXPONENT / 2  # the depth to this power falls linearly
LOG_C, LOG_C_STD, STRESS_COV = -35.2, 0.5, 0.14
RENEWS = {"grinding": ["initial_depth"], "renewal": ["initial_depth", "log_c", "stress_range"]}
GRINDS_TO = 6.0


@dataclass
class Welds:
    """Those of Morato et al. (2022), with a lognormal stress. A `share` of its variance is common to all."""

    assets: dict
    prices: dict
    years: int = 30
    stress: float = 70.0
    share: float = 0.0
    is_fleet: bool = False
    names: list = field(init=False)

    def __post_init__(self):
        self.names = [name for names in self.assets.values() for name in names]

    @property
    def costs(self):
        return rel.planning.Costs(**self.prices)

    @property
    def system(self):
        variables = {
            "initial_depth": rel.Exponential(mean=1),
            "log_c": rel.Normal(mean=LOG_C, std=LOG_C_STD),
            "stress_range": rel.Lognormal(mean=self.stress, cov=STRESS_COV),
            "exponent": EXPONENT,
            "cycles_per_year": CYCLES,
            "critical_depth": CRITICAL,
        }
        common = {"stress_range": self.share} if self.share else {}
        return rel.System(
            rel.Components(self.names, rel.Paris(), variables, normal_correlation=common),
            (rel.Fleet if self.is_fleet else rel.Series)(len(self.assets), members=self.assets),
            years=self.years,
            methods={
                "ndt": rel.Detection(rel.ExponentialCurve(scale=8)),
                "gauge": rel.Sizing(std=SIZING_STD),
            },
            repairs={
                "grinding": rel.Repair(RENEWS["grinding"], max_damage=GRINDS_TO),
                "renewal": rel.Repair(RENEWS["renewal"]),
            },
        )

    def pace(self, random, common):
        """The yearly fall of the depth's power."""
        log_std = np.log1p(STRESS_COV**2) ** 0.5
        normal = self.share**0.5 * common + (1 - self.share) ** 0.5 * random.standard_normal(len(common))
        stress = self.stress * np.exp(log_std * normal - log_std**2 / 2)
        c = np.exp(random.normal(LOG_C, LOG_C_STD, len(common)))
        return -POWER * CYCLES * c * (stress * np.pi**0.5) ** EXPONENT

    def follow(self, printed, count):
        """Each sample's cost, and each asset's hazard in each year. `printed` is the plan's JSON."""
        random = np.random.default_rng(0)
        common = random.standard_normal(count)
        left = {name: random.exponential(1, count) ** POWER for name in self.names}
        pace = {name: self.pace(random, common) for name in self.names}
        rules = {rule["step"]: rule for rule in printed["rules"]}
        first = {name: rule["step"] for rule in printed["rules"] for name in rule["first_for"]}
        step = {name: np.full(count, first.get(name, 0)) for name in self.names}
        assets = self.assets if self.is_fleet else {"structure": self.names}
        asset_of = {name: asset for asset, names in assets.items() for name in names}
        stands = {asset: np.ones(count, bool) for asset in assets}
        total, hazard = np.zeros(count), {asset: [] for asset in assets}

        def take(name, rule):
            """What it costs. It returns the samples in which the result was not the first."""
            some = np.flatnonzero((step[name] == rule["step"]) & stands[asset_of[name]])
            visited[asset_of[name]][some] = True
            depth, action, results = left[name][some] ** (1 / POWER), rule["action"], rule["results"]
            if action in RENEWS:
                result = (action == "grinding") & (depth > GRINDS_TO)
                mended = some[~result]
                spent[mended] += self.prices["repair"][action]
                left[name][mended] = random.exponential(1, len(mended)) ** POWER
                if action == "renewal":
                    pace[name][mended] = self.pace(random, common[mended])
            else:
                spent[some] += self.prices["inspection"][action]
                result = random.random(len(some)) < -np.expm1(-depth / 8)
                if action == "gauge":
                    edges = [one["below"] for one in results[:-1]]
                    result = np.searchsorted(edges, random.normal(depth, SIZING_STD), "right")
            step[name][some] = np.array([one["next"] or 0 for one in results])[result.astype(int)]
            return some[result > 0]

        for year in range(self.years + 1):
            spent = np.zeros(count)
            visited = {asset: np.zeros(count, bool) for asset in assets}
            for asset, names in assets.items() if year else ():
                for name in names:
                    left[name] -= pace[name]
                fails = stands[asset] & np.any([left[name] <= CRITICAL**POWER for name in names], 0)
                hazard[asset].append(fails.sum() / stands[asset].sum())
                spent += self.prices["failure"] * fails
                stands[asset] &= ~fails
            alerts = [one for one in printed["alerts"] if rules[first[one["watched"][0]]]["year"] == year]
            found = {name: np.zeros(count, int) for alert in alerts for name in alert["watched"]}
            for name, marks in found.items():
                marks[take(name, rules[first[name]])] = 1
            for alert in alerts:
                is_raised = sum(found[name] for name in alert["watched"]) >= alert["needed"]
                for name, number in alert["first"].items():
                    step[name][is_raised] = number or 0
            for rule, name in itertools.product(rules.values(), self.names):
                if rule["year"] == year:
                    take(name, rule)
            visits = np.sum(list(visited.values()), 0)
            spent += self.prices["campaign"] * (visits > 0) + self.prices.get("visit", 0) * visits
            total += spent / (1 + self.prices["discount_rate"]) ** year
        return total, {asset: np.array(own) for asset, own in hazard.items()}


def small_system(count, years, log_mean):
    """In series. Each component's damage is a lognormal rate times its age, and it fails at 1."""
    given = {"rate": rel.Lognormal(log_mean=log_mean, log_std=0.7), "critical_damage": 1}
    return rel.System(
        rel.Components(count, lambda v, age: v["rate"] * age, given),
        rel.Series(count),
        years=years,
        methods={"eye": rel.Detection(rel.ExponentialCurve(scale=0.6))},
        repairs={"renewal": rel.Repair("all")},
    )


def least_cost(count, years, log_mean, campaign, inspection, repair, failure, discount_rate):
    """Of the `small_system`, over every way to inspect and renew by all that has been seen."""
    edges = np.r_[-8, -4, -3, -np.log(np.arange(years, 0, -1)), 3]
    nodes, weights = np.polynomial.legendre.leggauss(16)
    logs = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    rate, prior = (
        np.exp(logs),
        np.outer(np.diff(edges), weights).ravel() * stats.norm.pdf(logs, log_mean, 0.7),
    )

    @functools.cache
    def chance(age, seen):
        """That a life reaches this age, with these (age, found) results."""
        missed = [np.exp(-rate * then / 0.6) for then, _ in seen]
        likelihoods = [1 - one if found else one for one, (_, found) in zip(missed, seen, strict=True)]
        return np.sum(prior * (rate * age < 1) * np.prod(likelihoods, axis=0))

    @functools.cache
    def next_year(year, lives):
        older = tuple(sorted((age + 1, seen) for age, seen in lives))
        stands = np.prod([chance(*new) for new in older]) / np.prod([chance(*old) for old in lives])
        return ((1 - stands) * failure + stands * inspecting(year + 1, older)) / (1 + discount_rate)

    def renewing(year, lives, fee):
        def cost(renewed):
            after = tuple(sorted((0, ()) if new else life for new, life in zip(renewed, lives, strict=True)))
            return fee * any(renewed) + repair * sum(renewed) + next_year(year, after)

        return min(map(cost, itertools.product((0, 1), repeat=count)))

    def inspecting(year, lives):
        def cost(inspected):
            ways = [
                [(age, (*seen, (age, found))) for found in (0, 1)] if looks and age else [(age, seen)]
                for looks, (age, seen) in zip(inspected, lives, strict=True)
            ]
            later = sum(
                np.prod([chance(*life) for life in after])
                * renewing(year, after, campaign * (not any(inspected)))
                for after in itertools.product(*ways)
            )
            bill = campaign * any(inspected) + inspection * sum(inspected)
            return bill + later / np.prod([chance(*life) for life in lives])

        return 0 if year == years else min(map(cost, itertools.product((0, 1), repeat=count)))

    return next_year(0, ((0, ()),) * count)
