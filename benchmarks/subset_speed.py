"""Subset simulation beside OpenTURNS: a linear limit state with beta = 4.75, 1,000 samples a level."""

import jax
import numpy as np
import openturns as ot

import jaxrel as rel
from benchmarks.common import print_table, seconds

BETA, SAMPLES, RUNS = 4.75, 1000, 400


def ours(size):
    x = rel.RandomVector({"u": rel.Normal(mean=np.zeros(size), std=1)})
    g = lambda v: BETA - v["u"].sum() / size**0.5
    keys = list(jax.random.split(jax.random.key(0), RUNS))
    return lambda run: float(rel.subset_simulation(g, x, key=keys[run], samples=SAMPLES).probability)


def openturns(size):
    """Its fastest form: a symbolic function, and each level in one block."""
    names = [f"u{i}" for i in range(size)]
    g = ot.SymbolicFunction(names, [f"{BETA} - ({'+'.join(names)}) / {size**0.5}"])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(size))), ot.Less(), 0.0)

    def solve(run):
        ot.RandomGenerator.SetSeed(run)
        algorithm = ot.SubsetSampling(event, 2.0, 0.1)
        algorithm.setMaximumOuterSampling(1)
        algorithm.setBlockSize(SAMPLES)
        try:
            algorithm.run()
        except TypeError:  # a few runs end on a negative variance estimate; they are left out of its error
            return np.nan
        return algorithm.getResult().getProbabilityEstimate()

    return solve


def measure(solve):
    """Seconds for the first call and for each later one, and the variance of the estimate's logarithm.

    The plain variance would flatter us: a few of OpenTURNS's runs are off by a factor of 50.
    """
    first, _ = seconds(lambda: solve(0))
    total, estimates = seconds(lambda: [solve(run) for run in range(RUNS)])
    return first, total / RUNS, np.nanvar(np.log(estimates))


if __name__ == "__main__":
    rows = []
    for size in (10, 100):
        _, peer_time, peer_error = measure(openturns(size))
        rows.append([size, "OpenTURNS", "", f"{peer_time * 1e3:.1f}", f"{peer_error**0.5:.2f}", "1"])
        for name, double in (("jaxrel, float32", False), ("jaxrel, float64", True)):
            with jax.enable_x64(double):
                first, time, error = measure(ours(size))
            ratio = peer_time * peer_error / (time * error)
            rows.append(
                [size, name, f"{first:.1f}", f"{time * 1e3:.1f}", f"{error**0.5:.2f}", f"{ratio:.1f}"]
            )
    print_table(["variables", "tool", "compile, s", "run, ms", "sd of ln p", "ahead, time x variance"], rows)
