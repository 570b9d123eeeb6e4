"""A system small enough to enumerate, and its exact cost in NumPy, which shares no code with the planner.

Each component's damage is a lognormal rate times its age, and it fails at 1. Given the shared normal, every
course of a component (when it is repaired, in which years it is failed) gets its probability by quadrature.
"""

import functools
import itertools
from collections import defaultdict

import numpy as np
from scipy import stats

import jaxrel as rel

YEARS, SHARE, LOG_STD = 6, 0.4, 0.7
PRICES = {"campaign": 1.0, "repair": {"renewal": 1.5}, "failure": 200.0, "discount_rate": 0.05}
REPAIRS = {"renewal": rel.Repair("all")}
INSPECTION = {"eye": 0.4, "gauge": 0.7}
CAPACITIES = {(): 6.0, ("a",): 3.0, ("b",): 4.5, ("a", "b"): 0.0}
DEFAULTS = {"scale": 0.6, "threshold": 0.5, "log_mean": -2.2, "mode": 1.0}


def _damage(v, age):
    return v["rate"] * age


def system(**given):
    p = DEFAULTS | given
    rate = rel.Lognormal(log_mean=p["log_mean"], log_std=LOG_STD)
    return rel.System(
        rel.Components(2, _damage, {"rate": rate, "critical_damage": 1}, normal_correlation={"rate": SHARE}),
        rel.CapacityTable(CAPACITIES, members={"a": [1], "b": [2]}),
        rel.Gumbel(mode=p["mode"], scale=0.7),
        years=YEARS,
        methods={
            "eye": rel.Detection(rel.ExponentialCurve(scale=p["scale"])),
            "gauge": rel.Sizing(std=0.1),
            "alarm": rel.Monitoring(midpoint=0.5, slope=6, false_calls=0.02),
        },
        repairs=REPAIRS,
    )


def costs(methods=("eye", "gauge")):
    return rel.planning.Costs(inspection={name: INSPECTION[name] for name in methods}, **PRICES)


def _lives(p):
    """The shared normal's weights; and rates with their weights given it, in stretches between the steps."""
    shared, outer = np.polynomial.hermite_e.hermegauss(24)
    x, w = np.polynomial.legendre.leggauss(24)
    edges = np.r_[-8, -4, -2.6, -np.log(np.arange(YEARS, 0, -1)), 3]
    logs, widths = (
        (edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2).ravel(),
        np.outer(np.diff(edges), w / 2),
    )
    mean, std = p["log_mean"] + LOG_STD * SHARE**0.5 * shared[:, None], LOG_STD * (1 - SHARE) ** 0.5
    return outer / outer.sum(), np.exp(logs), widths.ravel() * stats.norm.pdf(logs, mean, std)


def _courses(chances, p, rate, weight, start=0, first=None):
    """From the years failed and the years of repair to their probability given the shared normal."""
    found, left = defaultdict(float), weight if first is None else weight * first
    for end in [*(year for year in chances if year > start), None]:
        if end is None:
            ends, later = left, {((), ()): 1.0}
        else:
            damage = np.minimum(rate * (end - start), 1)
            seen = (
                np.where(damage >= 1, 1, -np.expm1(-damage / p["scale"])),
                stats.norm.cdf(damage, p["threshold"], 0.1),
            )
            repair = sum(chance * each for chance, each in zip(chances[end], seen, strict=False))
            ends, left, later = left * repair, left * (1 - repair), _courses(chances, p, rate, weight, end)
        fails_at = np.minimum(start + np.ceil(1 / rate), YEARS + 1)
        for year in np.unique(fails_at):
            own = tuple(range(int(year), (end or YEARS) + 1))
            share = ends[:, fails_at == year].sum(1)
            for (failed, repairs), chance in later.items() if share.any() else ():
                found[own + failed, ((end,) if end else ()) + repairs] += share * chance
    return found


def exact(years, chances, seen_clear=None, **given):
    """The cost and the annual probabilities. In the year `seen_clear` the eye saw nothing on component 1."""
    p, chances, now = DEFAULTS | given, np.asarray(chances, float), seen_clear or 0
    outer, rate, weight = _lives(p)
    first = [
        None if seen_clear is None else np.where(rate * now >= 1, 0, np.exp(-rate * now / p["scale"])),
        None,
    ]
    both = [
        _courses(dict(zip(years, chances[:, i], strict=True)), p, rate, weight, first=first[i])
        for i in range(2)
    ]
    by_state = stats.gumbel_r.sf(list(CAPACITIES.values()), p["mode"], 0.7)
    times = np.arange(1, YEARS + 1)
    discount = (1 + PRICES["discount_rate"]) ** (now - times) * (times > now)
    bills = np.zeros(YEARS)
    for year, row in zip(years, chances, strict=True):
        bills[year - 1] = (
            PRICES["campaign"] * (1 - np.prod(1 - row.sum(1)))
            + row.sum(0) @ [*INSPECTION.values()][: row.shape[1]]
        )
    (failed_a, repairs_a, a), (failed_b, repairs_b, b) = map(_as_arrays, both)
    chance, share = by_state[failed_a[:, None] + 2 * failed_b], (a * outer) @ b.T
    stands = np.cumprod(np.concatenate([np.ones((*share.shape, 1)), 1 - chance], -1), -1)
    spent = bills + PRICES["repair"]["renewal"] * (repairs_a[:, None] + repairs_b)
    total = np.sum(
        share * ((PRICES["failure"] * stands[..., :-1] * chance + stands[..., 1:] * spent) @ discount)
    )
    alive = share * stands[..., now]
    return total / alive.sum(), np.tensordot(alive, chance, 2)[now:] / alive.sum()


def _as_arrays(courses):
    marks = np.array(
        [[[year in years for year in range(1, YEARS + 1)] for years in course] for course in courses], int
    )
    return marks[:, 0], marks[:, 1], np.array(list(courses.values()))


@functools.cache
def every_plan():
    """With up to three campaigns: its cost, and its largest annual probability."""
    found = []
    for years in itertools.chain(*(itertools.combinations(range(1, YEARS), n) for n in range(4))):
        for rows in itertools.product([(1, 0), (0, 1), (1, 1)], repeat=len(years)):
            value, annual = exact(years, np.reshape(rows, (len(years), 2, 1)))
            found.append((value, annual.max()))
    return np.array(found)


def simulated(count=1_000_000):
    """Rates of the lives in place, and of those that could follow."""
    z = np.random.default_rng(0).standard_normal((1 + 2 * YEARS, count))
    logs = LOG_STD * (SHARE**0.5 * z[0] + (1 - SHARE) ** 0.5 * z[1:])
    return np.exp(DEFAULTS["log_mean"] + logs).reshape(YEARS, 2, count)


def play(rates, decide):
    """Each sample's cost. `decide(year, damage)` gives what is renewed and what is spent."""
    chances = stats.gumbel_r.sf(list(CAPACITIES.values()), 1, 0.7)
    rate, start, stands, total = rates[0], np.zeros(rates[0].shape), 1, 0
    for year in range(1, YEARS + 1):
        damage = np.minimum(rate * (year - start), 1)
        chance, (renewed, spent) = chances[(damage[0] >= 1) + 2 * (damage[1] >= 1)], decide(year, damage)
        total = (
            total + stands * (200 * chance + (1 - chance) * (spent + 1.5 * np.sum(renewed, 0))) / 1.05**year
        )
        rate, start = np.where(renewed, rates[year % YEARS], rate), np.where(renewed, year, start)
        stands = stands * (1 - chance)
    return total


def seen_by_eye(damage):
    return np.where(damage >= 1, 1, -np.expm1(-damage / 0.6))


def near(cost, value, bias=0.0):
    """Within four standard errors, and the share by which the cuts of a line may miss."""
    return abs(cost.mean - value) <= 2 * (cost.upper - cost.mean) + bias * value


def agrees(band, expected, bias=0.0):
    """Likewise, in every year."""
    return np.all(
        np.abs(band.probability - expected) <= 2 * (band.upper - band.probability) + bias * expected
    )
