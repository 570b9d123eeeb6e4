"""Do the 95 % intervals of `assess` cover the truth on `zayas-low` with the `major` record?

Arguments: the engine and the target. The references' 2 % is added to the intervals; since that would hide
intervals that are too narrow, coverage of the mean over all seeds is given too.
"""

import sys

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import covered, print_table
from tests.references import ERROR, RECORDS, reference

SEEDS = 100

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    engine, target = sys.argv[1], float(sys.argv[2])
    system, entry, bands = rel.examples.load("zayas-low").system, reference("zayas-low", "major"), {}
    for key in jax.random.split(jax.random.key(0), SEEDS):
        result = rel.assess(system, RECORDS["major"], key=key, smooth=True, engine=engine, target_cov=target)
        for name, band, value in entry.compare(result):
            bands.setdefault((name, value), []).append([band.probability, band.lower, band.upper, band.cov])
    rows = {}
    for (name, value), runs in bands.items():
        estimate, lower, upper, cov = np.array(runs).T
        hits = covered(lower, upper, value, ERROR).mean(), covered(lower, upper, estimate.mean()).mean()
        rows[name] = estimate.mean() / value, *hits, np.sqrt(np.mean(cov**2)) / np.log(estimate).std(ddof=1)
    rows["pooled"] = np.mean(list(rows.values()), axis=0)
    print_table(
        ["quantity", "mean / reference", "covers the reference", "covers the mean", "stated error / spread"],
        [[name, f"{a:.3f}", f"{b:.0%}", f"{c:.0%}", f"{d:.2f}"] for name, (a, b, c, d) in rows.items()],
    )
