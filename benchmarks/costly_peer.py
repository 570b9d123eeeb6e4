"""Pystra 2 on one of `costly`'s problems. The benchmarks run this in Pystra's own Python."""

import json
import resource
import sys
import time
import warnings

import numpy as np
import pystra
from pystra import active_learning as learning

from benchmarks.costly import COSTLY, HARD, printed

SETTINGS = {
    "default": dict,
    # The choice of Moustapha, Marelli and Sudret (2022), which is UQLab's default.
    "pc_kriging": lambda: {
        "surrogate": "pc_kriging",
        "estimator": learning.SubsetSimulationEstimator(),
        "stopping_criterion": learning.BetaBounds(consecutive=2, target_cov=0.3),
    },
}
MOST_SECONDS = 15  # of the processor, for one analysis


def problem(name, digits=None):
    """Pystra's model and limit state, and a list that gets the size of each call."""
    costly = (COSTLY | HARD)[name]
    g = costly.g if digits is None else printed(costly, digits)
    model = pystra.StochasticModel()
    names = [f"x{number}" for number in range(len(costly.variables))]
    for variable, (family, mean, std) in zip(names, costly.variables, strict=True):
        model.add_variable(getattr(pystra, family)(variable, mean, std))
    calls = []

    def limit_state(**values):
        calls.append(np.size(values["x0"]))
        return g(*(values[variable] for variable in names))

    return model, pystra.LimitState(limit_state), calls


def learn(name, setting, seed):
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    model, limit_state, calls = problem(name)
    start = time.process_time()
    result = learning.ActiveLearning(model, limit_state, rng=int(seed), **SETTINGS[setting]()).run()
    seconds = time.process_time() - start
    return {"runs": sum(calls), "probability": result.failure_probability, "seconds": seconds}


def form(digits, *names):
    found = {}
    for name in names:
        model, limit_state, calls = problem(name, int(digits))
        try:
            beta = float(pystra.FORM(model, limit_state).run().beta)
        except (pystra.AnalysisError, ValueError):
            beta = np.nan
        found[name] = sum(calls), beta
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({"learn": learn, "form": form}[sys.argv[1]](*sys.argv[2:])))
