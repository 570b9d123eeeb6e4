"""The 100-bar references with low dependence, recomputed in NumPy with none of the library's code."""

import numpy as np
from scipy import optimize, special, stats

from benchmarks.common import print_table

RHO, BARS, SPREAD = 0.2, 100, 1.15
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
LOG_STD = np.log1p(0.1**2) ** 0.5


def exponential(z):
    return -special.log_ndtr(-z)


def normal_correlations():
    pair = lambda r: (
        exponential(NODES)[:, None] * exponential(r * NODES[:, None] + (1 - r * r) ** 0.5 * NODES)
    )
    depth = optimize.brentq(lambda r: WEIGHTS @ pair(r) @ WEIGHTS - 1 - RHO, 0, 1)
    lognormal = lambda s: np.log1p(RHO * np.expm1(s * s)) / s**2
    return np.array([lognormal(0.275), depth, RHO, lognormal(LOG_STD), lognormal(LOG_STD)])


def failure_by_count():
    intact, s = BARS - np.arange(BARS + 1)[:, None], np.log1p(0.25**2) ** 0.5
    capacity = 0.0309 * (intact + 0.15 * intact**0.5 * NODES)
    return special.ndtr(-(np.log(capacity.clip(1e-9)) + s * s / 2) / s) @ WEIGHTS


def hotspot(z):
    """The age at failure, and the chance to show nothing in year 10."""
    log_c, start = -29.97 + 0.514 * z[2], 0.11 * exponential(z[1])
    m = (np.log(1000) - 15.84 - log_c) / (3.34 + np.log(1000) / 2)
    log_stress, power = 2 + 0.275 * z[0] + LOG_STD * (z[3] + z[4]) - LOG_STD**2, 1 - m / 2
    rate = 5e6 * np.exp(log_c + m * (log_stress + np.log(np.pi) / 2) + special.gammaln(1 + m / 0.8))
    age = (20**power - start**power) / power / rate
    depth = np.where(age > 10, start**power + power * rate * 10, 1) ** (1 / power)
    return age, (age > 10) * np.exp(-depth / 1.95)


def estimate(seed):
    """Prior and inspected `annual` in years 30 and 50, given the evidence of 0.5254."""
    points = lambda count, seed: special.ndtri(stats.qmc.Sobol(5, rng=seed).random(count))
    z, own, share, chance = (
        points(512, seed),
        points(8192, seed + 100).T,
        normal_correlations(),
        failure_by_count(),
    )
    shared = SPREAD * z + [1.8, 0.9, 0.3, 0.6, 0.6]
    weights = np.exp((np.sum(z**2, 1) - np.sum(shared**2, 1)) / 2) * SPREAD**5
    total = np.zeros((2, 2))
    for node, weight in zip(shared, weights, strict=True):
        age, clear = hotspot((share**0.5 * node)[:, None] + (1 - share[:, None]) ** 0.5 * own)
        for i, failed in enumerate((age <= 30, age <= 50)):
            count = lambda bars, p: stats.binom.pmf(np.arange(bars + 1), bars, p)
            inspected = np.convolve(count(90, failed.mean()), count(10, clear @ failed / clear.sum()))
            pmfs = np.array([count(BARS, failed.mean()), inspected * clear.mean() ** 10 / 0.5254])
            total[:, i] += weight * pmfs @ (chance - chance[0]) / len(z)
    return total.ravel() + chance[0]


if __name__ == "__main__":
    runs = np.array([estimate(seed) for seed in range(8)])
    names = ["prior 30", "prior 50", "inspected 30", "inspected 50"]
    columns = zip(names, runs.mean(0), runs.std(0, ddof=1) / runs.mean(0) / len(runs) ** 0.5, strict=True)
    print_table(["annual", "value", "standard error"], [[n, f"{v:.3e}", f"{e:.1%}"] for n, v, e in columns])
