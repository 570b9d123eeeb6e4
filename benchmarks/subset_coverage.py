"""Do subset simulation's 95 % intervals cover the truth, and does its stated error match its spread?"""

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import covered, print_table
from tests.problems import PROBLEMS

SEEDS, SAMPLES = 500, 1000


def study(problem):
    x = problem.variables()
    run = lambda key: rel.subset_simulation(problem.g, x, key=key, samples=SAMPLES)
    result = jax.lax.map(run, jax.random.split(jax.random.key(0), SEEDS))
    hits = covered(*np.asarray(result.interval).T, problem.probability, problem.error)
    stated = np.sqrt(np.mean(np.log1p(result.cov**2)))
    return (
        np.mean(result.probability) / problem.probability,
        hits.mean(),
        stated / np.std(result.log_probability),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    results = {name: study(problem) for name, problem in PROBLEMS.items()}
    results["pooled"] = np.mean(list(results.values()), axis=0)
    print_table(
        ["problem", "mean / reference", "coverage", "stated error / spread"],
        [
            [name, f"{mean:.2f}", f"{hits:.1%}", f"{width:.2f}"]
            for name, (mean, hits, width) in results.items()
        ],
    )
