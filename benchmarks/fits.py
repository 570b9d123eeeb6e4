"""Fits against SciPy's on public data, and how often intervals cover on simulated data.

python -m benchmarks.fits data FOLDER      with the CSV files that docs/benchmarks/data-and-codes.md names
python -m benchmarks.fits coverage [RUNS]
python -m benchmarks.fits curves [RUNS]
python -m benchmarks.fits sensitivity [RUNS]
"""

import contextlib
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import jaxrel as rel
from benchmarks.common import print_table

BENDS = "ceiling", "fatigue_limit", "knee_stress"


def tight(function, start, args=(), disp=0):
    """SciPy's own optimiser, made to finish."""
    return optimize.fmin(function, start, args, xtol=1e-10, ftol=1e-12, maxiter=10**5, maxfun=10**5, disp=0)


def on_public_data(folder):
    def row(label, ours, theirs):
        shown = ", ".join(f"{name} {value:.5g}" for name, value in ours.parameters.items())
        return label, shown, f"{np.abs(np.array(list(ours.parameters.values())) / theirs - 1).max():.0e}"

    levels = pd.read_csv(folder / "portpirie.csv")["SeaLevel"]
    shape, *others = stats.genextreme.fit(levels, optimizer=tight)
    yield row("Port Pirie, GEV", rel.fit(rel.GEV, levels, resolution=0), [*others, -shape])
    yield row("Port Pirie, Gumbel", rel.fit(rel.Gumbel, levels, resolution=0), stats.gumbel_r.fit(levels))
    rain = pd.read_csv(folder / "rain.csv")["dat"]
    shape, _, scale = stats.genpareto.fit(rain[rain > 30], floc=30, optimizer=tight)
    yield row(
        "rain over 30 mm, Pareto",
        rel.fit(rel.GeneralisedPareto, rain, threshold=30, separation=1, resolution=0),
        [scale, shape],
    )
    walls = pd.read_csv(folder / "pipelinethickness.csv")["inches"]
    yield row(
        "pipeline walls, Weibull",
        rel.fit(rel.Weibull, walls, resolution=0),
        stats.weibull_min.fit(walls, floc=0, optimizer=tight)[::2],
    )
    yield row(
        "pipeline walls, gamma", rel.fit(rel.Gamma, walls, resolution=0), stats.gamma.fit(walls, floc=0)[::2]
    )

    panels = pd.read_csv(folder / "laminatepanel.csv")
    ran_out = (panels["event"] == "Censored").to_numpy()
    lowest = (panels["mpa"] == panels["mpa"].min()).to_numpy()
    lives = panels["kilocycles"][lowest]
    theirs = stats.weibull_min.fit(
        stats.CensoredData.right_censored(lives, ran_out[lowest]), floc=0, optimizer=tight
    )
    yield row(
        "laminate at 270 MPa, censored Weibull",
        rel.fit(rel.Weibull, lives, right_censored=ran_out[lowest], resolution=0),
        theirs[::2],
    )

    def loss(p):
        law = stats.norm(p[0] - p[1] * np.log10(panels["mpa"]), p[2])
        y = np.log10(1000 * panels["kilocycles"])
        return -np.where(ran_out, law.logsf(y), law.logpdf(y)).sum()

    curve = rel.fit_sn_curve(panels["mpa"], 1000 * panels["kilocycles"], ran_out=ran_out, straight=True)
    yield row("laminate, S-N curve with run-outs", curve, tight(loss, [40, 14, 0.3]))


def sampled(kind, truth, count, peer, censor_at=None, **options):
    """A trial: it draws data, and gives the intervals and the truth of the parameters and two quantiles."""

    def trial(rng):
        x = peer.rvs(count, random_state=rng)
        limit = np.inf if censor_at is None else peer.ppf(censor_at)
        found = rel.fit(kind, np.minimum(x, limit), right_censored=x > limit, **options)
        tails = [] if hasattr(peer.dist, "pmf") else found.quantile_interval([0.01, 0.99])
        return [*found.intervals.values(), *tails], [*truth, *peer.ppf([0.01, 0.99])[: len(tails)]]

    return trial


def peaks(rng):
    x = stats.genpareto(0.1, 5, 2).rvs(rng.poisson(80), random_state=rng)
    found = rel.fit(rel.GeneralisedPareto, x, threshold=5, duration=20)
    level = stats.genpareto(0.1, 5, 2).isf(-np.log(0.99) / 4)
    return [*found.intervals.values(), found.quantile_interval(0.99)], [2, 0.1, 4, level]


def fatigue(rng):
    stress = np.repeat([80.0, 110, 150, 200], 4)
    cycles = 10 ** (12.5 - 3 * np.log10(stress) + 0.2 * rng.standard_normal(16))
    found = rel.fit_sn_curve(stress, cycles.clip(max=5e6), ran_out=cycles > 5e6)
    return list(found.intervals.values())[:3], [12.5, 3, 0.2]


def detection(rng):
    sizes = rng.lognormal(0.3, 0.8, 60)
    found = rel.fit_detection_curve(sizes, rng.random(60) < 1 / (1 + (1.2 / sizes) ** 2.5))
    a90 = [found.size_found(confidence=level) for level in (0.025, 0.975)]
    return [found.intervals["median"], found.intervals["slope"], a90], [1.2, 2.5, 1.2 * 9**0.4]


TRIALS = {
    "Normal, 5": sampled(rel.Normal, [10, 2], 5, stats.norm(10, 2)),
    "Lognormal, 30, half censored": sampled(rel.Lognormal, [0, 0.5], 30, stats.lognorm(0.5), 0.5),
    "Gumbel, 10": sampled(rel.Gumbel, [10, 2], 10, stats.gumbel_r(10, 2)),
    "Weibull, 20, 30 % censored": sampled(rel.Weibull, [2, 100], 20, stats.weibull_min(2, 0, 100), 0.7),
    "Exponential, 8": sampled(rel.Exponential, [3], 8, stats.expon(0, 3)),
    "Gamma, 20": sampled(rel.Gamma, [3, 2], 20, stats.gamma(3, 0, 2)),
    "Beta, 20": sampled(rel.Beta, [2, 7], 20, stats.beta(2, 7)),
    "GEV, 40": sampled(rel.GEV, [25, 3, 0.1], 40, stats.genextreme(-0.1, 25, 3)),
    "GEV, bounded, 40": sampled(rel.GEV, [25, 3, -0.2], 40, stats.genextreme(0.2, 25, 3)),
    "about 80 peaks in 20 years": peaks,
    "Student, 100": sampled(rel.Student, [3, 1, 2], 100, stats.t(3, 1, 2)),
    "shifted Lognormal, 60": sampled(rel.Lognormal, [0, 0.5, 5], 60, stats.lognorm(0.5, 5), shifted=True),
    "shifted Weibull, 60": sampled(rel.Weibull, [2.5, 2, 5], 60, stats.weibull_min(2.5, 5, 2), shifted=True),
    "Uniform, 20": sampled(rel.Uniform, [1, 3], 20, stats.uniform(1, 2)),
    "Triangular, 40": sampled(rel.Triangular, [1, 2, 5], 40, stats.triang(0.25, 1, 4)),
    "Poisson, 10": sampled(rel.Poisson, [2], 10, stats.poisson(2)),
    "Bernoulli, 50": sampled(rel.Bernoulli, [0.2], 50, stats.bernoulli(0.2)),
    "S-N curve, 16 tests with run-outs": fatigue,
    "detection curve, 60 trials": detection,
}


def coverage(runs):
    for label, trial in TRIALS.items():
        rng = np.random.default_rng(0)
        hits = []
        for _ in range(runs):
            try:
                intervals, truth = trial(rng)
            except rel.InputError:
                continue
            hits.append([low <= true <= high for (low, high), true in zip(intervals, truth, strict=True)])
        yield label, runs - len(hits), " ".join(f"{100 * share:.0f}" for share in np.mean(hits, axis=0))


def curves(runs):
    """How often a one-sided bound holds, and how often each bend is fitted."""

    def row(label, study):
        rng = np.random.default_rng(0)
        results = []
        for _ in range(runs):
            with contextlib.suppress(rel.InputError):
                fitted, holds = study(rng)
                results.append([holds, *(key in fitted.parameters for key in BENDS)])
        return label, runs - len(results), *(f"{100 * share:.0f}" for share in np.mean(results, axis=0))

    def trials(count, slope, ceiling=1.0):
        def study(rng):
            sizes = np.geomspace(0.3, 4 if ceiling == 1 else 10, count)
            fitted = rel.fit_detection_curve(sizes, rng.random(count) < ceiling / (1 + sizes**-slope))
            a90 = (ceiling / 0.9 - 1) ** (-1 / slope) if ceiling > 0.9 else np.inf
            return fitted, fitted.size_found() >= a90

        return study

    def tests(knee=1.0, limit=0.0):
        def study(rng):
            stress = np.geomspace(50, 250, 40)
            life = 12.5 - 3 * np.log10(stress) + 3 * np.log10(knee / stress).clip(0) + rng.normal(0, 0.2, 40)
            life[stress < limit * 10 ** rng.normal(0, 0.04, 40)] = np.inf
            fitted = rel.fit_sn_curve(stress, 10 ** life.clip(max=8), ran_out=life > 8)
            design = fitted.design_curve()
            middle = np.log10(max(knee, limit, 50) * 250) / 2
            return fitted, design.log10_k - design.exponent * middle < 12.5 - 0.2 * 1.995 - 3 * middle

        return study

    yield row("a90/95, 30 trials, slope 4", trials(30, 4))
    yield row("a90/95, 60 trials, slope 4", trials(60, 4))
    yield row("a90/95, 60 trials, slope 1.5", trials(60, 1.5))
    yield row("a90/95, 60 trials, ceiling 0.85", trials(60, 4, 0.85))
    yield row("design curve, 40 tests, straight", tests())
    yield row("design curve, 40 tests, fatigue limit", tests(limit=70))
    yield row("design curve, 40 tests, knee", tests(knee=100))


def sensitivity(runs):
    def row(label, estimates, intervals, exact):
        intervals = np.array(intervals)
        covered = (intervals[..., 0] <= exact) & (exact <= intervals[..., 1])
        error = np.sqrt(np.mean((np.array(estimates) - exact) ** 2, axis=0)).max()
        return label, f"{error:.1g}", f"{100 * covered.mean():.0f}"

    keys = jax.random.split(jax.random.key(0), runs)
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    weights = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    parts = 1 / (3 * (1 + weights) ** 2)
    whole = np.prod(1 + parts)
    models = {
        "Ishigami's function": (
            lambda v: jnp.sin(v["x"][0]) * (1 + 0.1 * v["x"][2] ** 4) + 7 * jnp.sin(v["x"][1]) ** 2,
            rel.Uniform(low=np.full(3, -np.pi), high=np.pi),
            np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac),
        ),
        "Sobol's function": (
            lambda v: jnp.prod((jnp.abs(4 * v["x"] - 2) + weights) / (1 + weights)),
            rel.Uniform(low=np.zeros(8), high=1),
            np.array([parts, parts * whole / (1 + parts)]) / (whole - 1),
        ),
    }
    for label, (f, inputs, exact) in models.items():
        found = [rel.sobol_indices(f, rel.RandomVector({"x": inputs}), key=key) for key in keys]
        intervals = [[one.first_interval["x"], one.total_interval["x"]] for one in found]
        yield row(label, [[one.first["x"], one.total["x"]] for one in found], intervals, exact)
    for idle in (0, 97):
        slopes = np.r_[0.8, -0.48, 0.36, np.zeros(idle)]
        x = rel.RandomVector({"u": rel.Normal(mean=0 * slopes, std=1)})
        g = lambda v, slopes=slopes: -special.ndtri(1e-5) - v["u"] @ slopes
        found = [rel.failure_importance(rel.failure_probability(g, x, key=key), x) for key in keys]
        shares = [one.importance["u"][:3] for one in found]
        yield row(
            f"importance for failure, {3 + idle} variables",
            shares,
            [one.interval["u"][:3] for one in found],
            slopes[:3] ** 2,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    study, *rest = sys.argv[1:] or ["coverage"]
    if study == "data":
        print_table(
            ["data and model", "estimates", "largest relative difference"], on_public_data(Path(rest[0]))
        )
    elif study == "coverage":
        print_table(["model and data", "refused", "covered, %"], coverage(int(rest[0]) if rest else 300))
    elif study == "curves":
        titles = ["bound and data", "refused", "holds, %", "ceiling, %", "fatigue limit, %", "knee, %"]
        print_table(titles, curves(int(rest[0]) if rest else 200))
    else:
        print_table(
            ["model", "largest root mean square error", "covered, %"],
            sensitivity(int(rest[0]) if rest else 100),
        )
