"""The box girder: its reference values, and the default engine against likelihood weighting in equal time.

python -m benchmarks.girder references [ENGINE BUDGET]
python -m benchmarks.girder survey low [BUDGET [weighting]]      (or high)
"""

import resource
import sys
import time
import warnings

import jax
import numpy as np
from scipy import special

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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.AccuracyWarning)  # the budget ends these runs
    {"references": references, "survey": compare}[sys.argv[1]](*sys.argv[2:])
