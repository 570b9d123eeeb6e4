"""Do the 95 % intervals of `assess` cover the truth? Every run is filtered, on the example's own record.

Arguments: the example, the engine, the target coefficient of variation and the number of seeds; `smooth`
as a fifth conditions on the whole record. The truth is a long run of the hierarchical engine, whose grids
are then finer; it is held to the example's references.
A loose target stops nearly every run at the least number of replicates, where an interval is
hardest to get right.
"""

import sys
import warnings

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import print_table
from jaxrel.lifetime.model.record import last_year
from tests.owner_references import REFERENCES, comparisons

TRUTH_SHARE = 0.2  # of the target, for the truth's own coefficient of variation
QUANTITIES = "evidence", "annual", "cumulative", "hazard", "all_members"


def run(case, seed, **options):
    target = {"target_beta": case.target_beta, "target_on": case.target_on}
    return rel.assess(case.system, case.observations, key=jax.random.key(seed), **target, **options)


def truth_of(name, case, smooth, target):
    truth = run(case, 10**6, engine="hierarchical", smooth=smooth, target_cov=TRUTH_SHARE * target, budget=4)
    print(f"the truth's worst cov: {truth.worst_cov:.2%}")
    if name in REFERENCES:
        found = comparisons(name, truth, last_year(case.observations))
        gaps = [
            float(abs(np.log(band.probability / value)) / np.hypot(band.cov, error))
            for _, band, value, error in found
        ]
        print(f"it lies at most {max(gaps):.1f} standard errors from {len(gaps)} references")
    return truth


def row(quantity, results, truth):
    """Over the seeds, and over the years and members whose probability the accuracy target binds."""
    true = getattr(truth, quantity)
    binds = np.asarray(true.log_probability >= truth.log_negligible) | (quantity == "evidence")
    parts = "log_probability", "log_lower", "log_upper", "cov"
    estimate, lower, upper, cov = (
        np.array([getattr(getattr(r, quantity), part) for r in results])[:, binds] for part in parts
    )
    value, error = np.asarray(true.log_probability)[binds], 2 * np.asarray(true.cov)[binds]
    plain = (value >= lower) & (value <= upper)
    covered = plain | (
        (value >= estimate - np.hypot(estimate - lower, error))
        & (value <= estimate + np.hypot(upper - estimate, error))
    )
    ratio = np.exp(estimate - value).mean()
    stated = np.median(np.sqrt(np.mean(cov**2, axis=0)) / estimate.std(0, ddof=1))
    return [
        quantity.removeprefix("all_"),
        f"{ratio:.3f}",
        f"{plain.mean():.0%}",
        f"{covered.mean():.0%}",
        f"{stated:.2f}",
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    name, engine, target, seeds = sys.argv[1:5]
    case, smooth = rel.examples.load(name), sys.argv[5:] == ["smooth"]
    truth = truth_of(name, case, smooth, float(target))
    results = [
        run(case, seed, engine=engine, smooth=smooth, target_cov=float(target)) for seed in range(int(seeds))
    ]
    header = [
        "quantity",
        "mean / truth",
        "covers the truth",
        "with the truth's error",
        "stated error / spread",
    ]
    print_table(header, (row(quantity, results, truth) for quantity in QUANTITIES))
