"""Subset simulation on a linear limit state with beta = 4.75."""

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import seconds
from benchmarks.headline.bare import bare_seconds
from benchmarks.headline.row import Row, timed

BETA, RUNS = 4.75, 200
TRUTH = 1.0170832e-6
BLOCKS = 1000, 500, 200, 100, 50, 10  # tried for OpenTURNS, whose variance depends on how a level is split


def problem(size):
    return lambda v: BETA - v["u"].sum() / size**0.5, rel.RandomVector(
        {"u": rel.Normal(mean=np.zeros(size), std=1)}
    )


def ours(size, samples):
    (g, x), keys = problem(size), list(jax.random.split(jax.random.key(0), RUNS))
    return lambda run: rel.subset_simulation(g, x, key=keys[run], samples=samples)


def openturns(size, block):
    """With a symbolic function, and 1,000 samples a level in blocks of this size."""
    import openturns as ot

    names = [f"u{i}" for i in range(size)]
    g = ot.SymbolicFunction(names, [f"{BETA} - ({'+'.join(names)}) / {size**0.5}"])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(size))), ot.Less(), 0.0)

    def solve(run):
        ot.RandomGenerator.SetSeed(run)
        algorithm = ot.SubsetSampling(event, 2.0, 0.1)
        algorithm.setMaximumOuterSampling(1000 // block)
        algorithm.setBlockSize(block)
        try:
            algorithm.run()
        except TypeError:  # a few runs end on a negative variance estimate; they are left out of its error
            return np.nan
        return algorithm.getResult().getProbabilityEstimate()

    return solve


def openturns_at_its_best(size):
    """The seconds and the spread of ln p, with the size of block that makes time x variance least."""

    def measure(block):
        time, found = seconds(lambda: list(map(openturns(size, block), range(RUNS))))
        return time, np.nanstd(np.log(found))

    return min(map(measure, BLOCKS), key=lambda tried: tried[0] * tried[1] ** 2)


def against_openturns():
    """By the variance of ln p. The plain one would flatter us: a few of the peer's runs are far off."""
    found = {}
    for size in (10, 100):
        solve = ours(size, 1000)
        first, _ = seconds(lambda solve=solve: solve(0))
        time, results = seconds(lambda solve=solve: [solve(run) for run in range(RUNS)])
        peer_time, peer_spread = openturns_at_its_best(size)
        spread = np.std([result.log_probability for result in results])
        found[size] = time
        bare = (
            bare_seconds(lambda u, size=size: BETA - u.sum() / size**0.5, size, 200 * results[0].evaluations)
            / 200
        )
        yield Row(
            f"subset simulation, {size} variables, 1,000 a level",
            "OpenTURNS, time x variance",
            peer_time * peer_spread**2 / (time * spread**2),
            False,
            f"{time / RUNS * 1e3:.1f} ms; {peer_time / RUNS * 1e3:.0f} ms",
            f"sd of ln p {spread:.2f}; {peer_spread:.2f}",
            first,
            f"{bare * 1e3:.1f} ms",
        )
    times = f"{found[100] / RUNS * 1e3:.1f} ms; {found[10] / RUNS * 1e3:.1f} ms"
    yield Row(
        "the same, 100 variables", "10 variables", found[100] / found[10], True, times, "as above", first
    )


def against_the_bare_model():
    for size in (10, 100):
        compiling, time, result = timed(ours(size, 100_000))
        bare = bare_seconds(lambda u, size=size: BETA - u.sum() / size**0.5, size, result.evaluations)
        accuracy = f"{result.probability / TRUTH - 1:+.1%} of the truth"
        work, times = f"subset simulation, {size} variables, 100,000 a level", f"{time * 1e3:.0f} ms"
        yield Row(
            work, "the bare model", time / bare, True, times, accuracy, compiling, f"{bare * 1e3:.0f} ms"
        )
