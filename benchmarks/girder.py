"""The box girder: its reference values, and the default engine against likelihood weighting in equal time.

python -m benchmarks.girder references [ENGINE BUDGET]
python -m benchmarks.girder survey low [BUDGET [weighting]]      (or high)
python -m benchmarks.girder dependence
"""

import resource
import sys
import time
import warnings

import equinox as eqx
import jax
import numpy as np
from scipy import special, stats

import jaxrel as rel
from benchmarks.common import print_table, seconds
from jaxrel.lifetime.engines.weighting import engine as weighting

CLEAR = [(25, f"deck-{section}", "half-cell", "none") for section in range(106, 116)]
# From the continuous model in NumPy, good to about 2 %; 9e-4 has one digit.
PRIOR = {
    "deck": (np.r_[:176], [2.6e-3, 4.53e-2, 0.1726]),
    "others": (np.r_[176:704], [2.9e-4, 7.7e-3, 4.05e-2]),
}
AFTER = {"low": [0.0235, 4.5e-3, 0.114, 3.05e-2, 0.135], "high": [0.0283, 9e-4, 0.0828, 6.1e-3, 0.0852]}


def survey(system, seed=0):
    """Half-cell readings of the whole deck in year 25, of a girder drawn from the prior with NumPy."""
    rng, components = np.random.default_rng(seed), system.components
    shared, own = rng.normal(size=components.shared_count), rng.normal(size=components.own_share.shape)
    v = jax.device_get(
        components.values(components.common(shared) + components.own_share * own, np.arange(704))
    )
    depth = v["cover"] * np.sqrt(v["model_factor"] / (4 * v["diffusion"] * 25))
    corroding = (v["surface_chloride"] * special.erfc(depth) >= v["critical_chloride"])[:176]
    found = rng.random(176) < np.where(corroding, 0.9, 0.29)
    return [(25, f"deck-{i + 1}", "half-cell", "found" if f else "none") for i, f in enumerate(found)]


def references(engine="weighting", budget=0.04):
    """Each probability is the mean over the elements that are alike."""
    rows = []

    def run(dependence, record):
        system = rel.examples.load(f"girder-{dependence}").system
        options = {"engine": engine, "budget": float(budget), "target_cov": 1e-3, "smooth": True}
        result = rel.assess(system, record, key=jax.random.key(0), **options)
        return result.evidence.probability, np.asarray(result.all_components.probability)

    def add_row(name, found, expected):
        rows.append([name, *(", ".join(f"{x:.3g}" for x in np.ravel(xs)) for xs in (expected, found))])

    _, chances = run("low", [])
    for name, (elements, expected) in PRIOR.items():
        add_row(f"prior, {name}: years 10, 25, 50", chances[elements].mean(0)[[9, 24, 49]], expected)
    for dependence, expected in AFTER.items():
        evidence, chances = run(dependence, CLEAR)
        add_row(f"{dependence}: evidence", evidence, expected[0])
        add_row(f"{dependence}, read: years 25, 50", chances[105:115].mean(0)[[24, 49]], expected[1:3])
        others = chances[np.r_[:105, 115:176]].mean(0)
        add_row(f"{dependence}, other deck: years 25, 50", others[[24, 49]], expected[3:])
    print_table(["quantity", "reference", "jaxrel"], rows)


def compare(dependence, budget=0.055, rival=None):
    system = rel.examples.load(f"girder-{dependence}").system
    record, rows = survey(system), []
    print(sum(row[3] == "found" for row in record), "of 176 readings indicate corrosion")

    def run(engine, budget):
        """The seconds until the first report of progress, which hold the compilation, and all of them."""
        start, marks = time.perf_counter(), []
        options = {"smooth": True, "target_cov": 1e-3, "engine": engine, "budget": budget}
        progress = lambda _: marks.append(time.perf_counter() - start)
        taken, result = seconds(
            lambda: rel.assess(system, record, key=jax.random.key(1), progress=progress, **options)
        )
        return marks, taken, result

    def add_row(marks, taken, result):
        peak, last = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, result.cumulative[-1]
        effective = "" if result.effective_samples is None else f"{result.effective_samples:.0f}"
        covs = (f"{cov:.3f}" for cov in (last.cov, result.evidence.cov, result.worst_cov))
        rows.append([result.engine, f"{taken:.0f}", f"{marks[0]:.0f}", last, *covs, effective, f"{peak:.1f}"])

    marks, taken, result = run("auto", float(budget))
    add_row(marks, taken, result)
    if rival:
        trial = 5000 / weighting.BUDGET
        steps, _, _ = run("weighting", trial)
        add_row(*run("weighting", trial * (taken - steps[0]) / (np.median(np.diff(steps)) * len(steps))))
    header = ["engine", "seconds", "before the first report", "cumulative 50", "its cov", "evidence's cov"]
    print_table([*header, "worst cov", "effective samples", "peak GB"], rows)


def steel_lost(correlation, rng, count, years):
    """By year, the shares of steel that the elements of `count` girders have lost: the prior, in NumPy."""

    def lognormal(mean, cov):
        variance, shared = np.log1p(cov**2), np.log1p(correlation * cov**2)
        own = (variance - shared) ** 0.5 * rng.standard_normal((count, 704))
        return mean * np.exp(shared**0.5 * rng.standard_normal((count, 1)) + own - variance / 2)

    excess = 1 - lognormal(0.8, 0.125) / lognormal(np.repeat([1.5, 1], [176, 528]), 0.4)
    reach = lognormal(1, 0.05) * lognormal(40, 0.2) ** 2 / (4 * lognormal(20, 0.5))
    onset = np.where(excess > 0, reach / special.erfinv(np.abs(excess).clip(max=1)) ** 2, np.inf)
    return ((np.reshape(years, (-1, 1, 1)) - onset) / lognormal(20, 0.3)).clip(0, 1)


def by_dependence(batches=20, years=(30, 50)):
    """The annual probability by plain Monte Carlo, as the reinforcement gives more of the plastic moments."""
    system = rel.examples.load("girder-low").system
    shares = np.array([0.1, 0.2, 0.4, 0.6, 0.8, 1])
    parts = system.structure.shares / system.structure.shares.sum(0)
    girders = [eqx.tree_at(lambda girder: girder.shares, system.structure, share * parts) for share in shares]
    capacity = eqx.filter_jit(lambda girder, lost: jax.vmap(lambda one: girder.capacity(one, {}))(lost))
    load = stats.gumbel_r(float(system.load.annual.mode), float(system.load.annual.scale))
    rng = np.random.default_rng(0)

    def batch(correlation):
        states = steel_lost(correlation, rng, 2000, years)
        return [[load.sf(capacity(girder, lost)).mean() for lost in states] for girder in girders]

    means = np.array([[batch(correlation) for correlation in (0.2, 0.8)] for _ in range(batches)])
    low, high = means.mean(0)
    cov = np.hypot(*(stats.sem(means) / means.mean(0)))
    cells = [
        [f"{p:.1e} | {q:.1e} | {q / p:.2f} ± {q / p * error:.2f}" for p, q, error in zip(*row, strict=True)]
        for row in zip(low, high, cov, strict=True)
    ]
    header = [f"year {year}: {name}" for year in years for name in ("low", "high", "ratio")]
    print_table(["share", *header], ([share, *row] for share, row in zip(shares, cells, strict=True)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.AccuracyWarning)  # the budget ends these runs
    {"references": references, "survey": compare, "dependence": by_dependence}[sys.argv[1]](*sys.argv[2:])
