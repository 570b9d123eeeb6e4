"""Do the sampling engine's intervals cover? By resampling from one pool of its replicates.

    python -m benchmarks.replicate_coverage EXAMPLE REPLICATES FIRST LAST UNTIL

The pool answers for the years FIRST to LAST, given the record up to the year UNTIL. Its own mean is the truth
of the resampled runs, so compare that with a reference too. Each cell pools `annual` and `cumulative`.
"""

import sys
from unittest.mock import patch

import jax
import numpy as np
from scipy.stats import skew

import jaxrel as rel
from benchmarks.common import print_table
from jaxrel.lifetime.engines.pool import Pool
from jaxrel.lifetime.engines.sampling import engine
from jaxrel.lifetime.engines.sampling.intervals import skewed_bands
from jaxrel.lifetime.model.record import Window

RUNS = 4000
SIZES = 4, 12, 32, 100


class Found(Exception):
    """Carries the engine's job out of `assess`."""


def replicates(name, count, window):
    def stop(job, _):
        raise Found(job._replace(windows=[window]))

    case = rel.examples.load(name)
    try:
        with patch.object(engine, "_setting", stop):
            rel.assess(case.system, case.observations, key=jax.random.key(0), engine="sampling", smooth=True)
    except Found as found:
        (job,) = found.args
    setting = engine._setting(job, job.model())
    runs = [setting.first_run()]
    while len(runs) < count:
        runs.append(setting.run(np.log(np.mean([np.exp(run.log_means) for run in runs], 0)), len(runs)))
    return [run.integrals for run in runs]


def report(drawn, years):
    drawn = [one._replace(components=one.components[:0], members=one.members[:0]) for one in drawn]
    stacked = jax.tree.map(lambda *parts: np.stack(parts).astype(float), *drawn)

    def pooled(chosen):
        start = Pool.empty(jax.tree.map(lambda part: part[0], stacked))
        items = jax.tree.map(lambda part: jax.numpy.asarray(part)[chosen], stacked)
        return jax.lax.scan(lambda pool, new: (pool.add(new), None), start, items)[0]

    def coverage(rule, size):
        chosen = np.random.default_rng(0).integers(len(drawn), size=(RUNS, size))
        bands = jax.jit(jax.vmap(lambda numbers: rule(pooled(numbers))))(chosen)
        covered = [
            ((band.lower <= true.probability) & (true.probability <= band.upper))[:, years]
            for band, true in [(bands.annual, truth.annual), (bands.cumulative, truth.cumulative)]
        ]
        return f"{np.mean(covered):.0%}"

    truth = pooled(np.arange(len(drawn))).bands()
    skewness = skew(np.exp(stacked.annual - stacked.evidence[:, None])[:, years], bias=False)
    print("annual:", truth.annual.probability[years], "with the cov", truth.annual.cov[years].round(3))
    print(f"skewness from {skewness.min():.1f} to {skewness.max():.1f}")
    rules = {"Student's": Pool.bands, "the engine's": skewed_bands}
    print_table(
        ["interval", *(f"{size} replicates" for size in SIZES)],
        ([name, *(coverage(rule, size) for size in SIZES)] for name, rule in rules.items()),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count, first, last, until = map(int, sys.argv[2:])
    report(replicates(sys.argv[1], count, Window(first, last, until)), slice(first - 1, last))
