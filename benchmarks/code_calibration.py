"""Three partial factors over 1,000 design situations, beside Pystra 2.

    python -m benchmarks.code_calibration PYTHON_WITH_PYSTRA_2

Each side runs in a new process, and is timed in processor seconds from after its imports until it has the
factors; for jaxrel that holds tracing and compiling. The model is the normalised one of Pystra's tutorial,
with a Gumbel live load. Pystra analyses a set of factors, and leaves the search to its user. Both sides use
SciPy's `least_squares`. Pystra runs twice: with that function's own differences, and tuned, with derivatives
that are worked out by hand from its design points.
"""

import json
import subprocess
import sys
import time

import numpy as np
from scipy.optimize import least_squares

LIVE = np.linspace(0.1, 0.9, 40)  # the live load's share of the whole
DEAD = np.linspace(0.1, 0.9, 25)  # the dead load's share of the rest
DEAD_SHARE, LIVE_SHARE = (grid.ravel() for grid in np.meshgrid(DEAD, LIVE, indexing="ij"))
PHI = 0.8
NOMINAL = {"resistance": 1 / 1.08, "dead_load": 1 / 1.03, "permanent_load": 1.0, "live_load": 1 / 0.75}
VARIABLES = {
    "resistance_error": ("Normal", 1.06, 0.053),
    "resistance": ("Lognormal", 1.0, 0.08),
    "load_error": ("Lognormal", 1.0, 0.1),
    "dead_load": ("Normal", 1.0, 0.08),
    "permanent_load": ("Normal", 1.0, 0.1),
    "live_load": ("Gumbel", 1.0, 0.2),
}
LOADS = "dead_load", "permanent_load", "live_load"
START = 1.2, 1.7, 1.6
TARGET = 4.7


def shares(live, dead):
    return dict(zip(LOADS, ((1 - live) * dead, (1 - live) * (1 - dead), live), strict=True))


def by_jaxrel():
    import jaxrel as rel
    from jaxrel.codes import calibrate

    def problem(factors, situation):
        share = shares(situation["live"], situation["dead"])
        z = sum(factors[name] * share[name] * NOMINAL[name] for name in LOADS) / (PHI * NOMINAL["resistance"])
        laws = {name: getattr(rel, kind)(mean=mean, std=std) for name, (kind, mean, std) in VARIABLES.items()}

        def g(v):
            load = sum(share[name] * v[name] for name in LOADS)
            return z * v["resistance_error"] * v["resistance"] - v["load_error"] * load

        return g, rel.RandomVector(laws)

    def run():
        situations = {"live": LIVE_SHARE, "dead": DEAD_SHARE}
        found = calibrate(problem, dict(zip(LOADS, START, strict=True)), situations, beta=TARGET)
        return list(found.factors.values()), found.analyses

    return {"jaxrel, first call": run, "jaxrel, later calls": run}


def by_pystra():
    import pystra
    from pystra import calibration

    laws = {name: getattr(pystra, kind)(name, mean, std) for name, (kind, mean, std) in VARIABLES.items()}
    model = calibration.NormalizedReliabilityModel(
        **laws, nominal_values=calibration.NominalValues(**NOMINAL)
    )
    study = calibration.CodeCalibration(live_load_ratios=LIVE, dead_load_ratios=DEAD)
    results = {}

    def analysed(factors):
        if tuple(factors) not in results:
            results[tuple(factors)] = study.run(model, calibration.CodeFactors(PHI, *factors))
        return results[tuple(factors)]

    def slopes(factors):
        """z multiplies a lognormal resistance, so d beta / d ln z is its alpha over its log_std."""
        cases = analysed(factors).cases
        alpha = np.array([case.reliability.alpha[1] for case in cases])
        by_design = np.abs(alpha) / np.sqrt(np.log1p(0.08**2)) / [case.design_value for case in cases]
        share = shares(LIVE_SHARE, DEAD_SHARE)
        return np.transpose(
            [by_design * share[name] * NOMINAL[name] / (PHI * NOMINAL["resistance"]) for name in LOADS]
        )

    def run(**options):
        results.clear()
        # It stops as soon as the factors are good to about four digits.
        found = least_squares(
            lambda f: analysed(f).beta.ravel() - TARGET, START, xtol=1e-3, ftol=1e-3, **options
        )
        return found.x.tolist(), len(results)

    return {
        "Pystra, derivatives by hand": lambda: run(jac=slopes),
        "Pystra, differences": lambda: run(diff_step=1e-3),
    }


def timed(side):
    for label, run in {"jaxrel": by_jaxrel, "pystra": by_pystra}[side]().items():
        start = time.process_time()
        factors, analyses = run()
        print(json.dumps([label, factors, analyses, time.process_time() - start, start]), flush=True)


def main(peer_python):
    from benchmarks.common import print_table

    def rows(python, side):
        done = subprocess.run(
            [python, "-m", "benchmarks.code_calibration", "--side", side],
            capture_output=True,
            text=True,
            check=True,
        )
        return list(map(json.loads, done.stdout.splitlines()))

    ours = rows(sys.executable, "jaxrel")
    theirs = rows(peer_python, "pystra")
    print_table(
        ["program", "factors", "analyses of all situations", "processor seconds", "over our first call"],
        (
            [
                label,
                ", ".join(f"{f:.4f}" for f in factors),
                analyses,
                f"{spent:.3g}",
                f"{spent / ours[0][3]:.3g}",
            ]
            for label, factors, analyses, spent, _ in ours + theirs
        ),
    )
    print(f"Imports, which are not counted: jaxrel {ours[0][4]:.2g} s, Pystra {theirs[0][4]:.2g} s")


if __name__ == "__main__":
    timed(sys.argv[2]) if sys.argv[1] == "--side" else main(sys.argv[1])
