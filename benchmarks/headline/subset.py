"""Subset simulation. With 1,000 samples a level, by time multiplied by the mean squared error of ln p."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import gmean, norm

import jaxrel as rel
from benchmarks import plain_jax
from benchmarks.common import processor_seconds
from benchmarks.headline.row import Row, timed
from tests.peers import openturns_event
from tests.problems import PROBLEMS

BETA = 4.75
SAMPLES = 1000
RUNS = 200
TRIAL_RUNS = 50  # for each of a peer's settings
BLOCKS = 1000, 100, 10  # OpenTURNS's variance depends on how a level is split
RANGES = 2.0, 3.0, 1.2  # of its uniform proposal; the first is its default


class Score(NamedTuple):
    seconds: float  # for a run
    error: float  # the mean squared error of ln p
    first: float = 0

    @property
    def cost(self):
        return self.seconds * self.error


def score(solve, truth, seeds):
    """Runs that give no estimate are left out of the error. Only the peer has such."""
    time, found = processor_seconds(lambda: [float(solve(seed)) for seed in seeds])
    logs = np.log([value / truth for value in found if value > 0])
    return Score(time / len(seeds), np.mean(logs**2) if len(logs) > len(seeds) / 2 else np.inf)


def ours(g, x, truth, runs):
    keys = list(jax.random.split(jax.random.key(0), runs))

    def solve(seed):
        return rel.subset_simulation(g, x, key=keys[seed], samples=SAMPLES).probability

    first, _ = processor_seconds(lambda: solve(0))
    return score(solve, truth, range(runs))._replace(first=first)


def openturns(event, block, reach, seed):
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    algorithm = ot.SubsetSampling(event, reach, 0.1)
    algorithm.setMaximumOuterSampling(SAMPLES // block)
    algorithm.setBlockSize(block)
    algorithm.setMaximumTimeDuration(1.0)  # a run that stalls would never end
    try:
        algorithm.run()
    except (TypeError, RuntimeError):  # a few runs end on a negative variance estimate
        return np.nan
    return algorithm.getResult().getProbabilityEstimate()


def openturns_at_its_best(event, truth, runs):
    """Its best block, and then its best proposal, are found on seeds of their own."""

    def trial(block, reach):
        return score(partial(openturns, event, block, reach), truth, range(runs, runs + TRIAL_RUNS)).cost

    costs = {(block, RANGES[0]): trial(block, RANGES[0]) for block in BLOCKS}
    block, _ = min(costs, key=costs.get)
    costs |= {(block, reach): trial(block, reach) for reach in RANGES[1:]}
    return score(partial(openturns, event, *min(costs, key=costs.get)), truth, range(runs))


def linear_event(size):
    import openturns as ot

    names = [f"u{i}" for i in range(size)]
    g = ot.SymbolicFunction(names, [f"{BETA} - ({'+'.join(names)}) / {size**0.5}"])
    return ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(size))), ot.Less(), 0.0)


def by_hand(size, seed):
    """Adaptive conditional sampling (Papaioannou et al. 2015) in NumPy, with no error estimate."""
    random, chains, step, probability = np.random.default_rng(seed), SAMPLES // 10, 0.6, 1.0
    slope = np.full(size, size**-0.5)
    u = random.standard_normal((SAMPLES, size))
    value = BETA - u @ slope
    while True:
        order = np.argpartition(value, chains)
        threshold = value[order[chains]]
        if threshold <= 0:
            return probability * np.mean(value <= 0)
        probability *= np.mean(value < threshold)
        states, values = [u[order[:chains]]], [value[order[:chains]]]
        for noise in random.standard_normal((9, chains, size)):
            proposal = (1 - step**2) ** 0.5 * states[-1] + step * noise
            proposed = BETA - proposal @ slope
            accept = proposed < threshold
            states.append(np.where(accept[:, None], proposal, states[-1]))
            values.append(np.where(accept, proposed, values[-1]))
            step = min(step * np.exp(0.7 * (accept.mean() - 0.4)), 1)
        u, value = np.concatenate(states), np.concatenate(values)


def row(work, against, mine, theirs):
    accuracy = f"error of ln p {mine.error**0.5:.2f}; {theirs.error**0.5:.2f}"
    ratio = theirs.error / mine.error
    return Row.of_times(work, against, mine.seconds, theirs.seconds, accuracy, mine.first, ratio)


def subset_linear():
    truth = norm.sf(BETA)
    for size in 10, 100:
        x = rel.RandomVector({"u": rel.Normal(mean=np.zeros(size), std=1)})
        mine = ours(lambda v, size=size: BETA - v["u"].sum() / size**0.5, x, truth, RUNS)
        work = f"subset simulation, linear, {size} variables"
        yield row(work, "OpenTURNS", mine, openturns_at_its_best(linear_event(size), truth, RUNS))
        yield row("the same", "NumPy by hand", mine, score(partial(by_hand, size), truth, range(RUNS)))


def subset_large():
    """By time alone, though the script's chains also mix more slowly."""
    for size, samples in (10, 10**6), (100, 200_000):
        x = rel.RandomVector({"u": rel.Normal(mean=np.zeros(size), std=1)})
        plane = lambda u: BETA - u.sum() / len(u) ** 0.5
        g = lambda v, plane=plane: plane(v["u"])
        script = plain_jax.subset_simulation(plane, size, samples)
        first, mine, result = timed(
            lambda seed, g=g, x=x, n=samples: rel.subset_simulation(
                g, x, key=jax.random.key(seed), samples=n
            ),
            3,
        )
        _, theirs, found = timed(lambda seed, script=script: script(jax.random.key(seed)), 1)
        misses = (f"{float(p) / norm.sf(BETA) - 1:+.1%}" for p in (result.probability, found))
        work = f"subset simulation, {samples:,} a level, {size} variables"
        yield Row.of_times(work, "plain JAX", mine, theirs, f"{'; '.join(misses)} of the truth", first)


def subset_small_problems():
    mine, theirs, leads = [], [], {}
    for name, problem in PROBLEMS.items():
        mine.append(ours(problem.g, problem.variables(), problem.probability, RUNS // 2))
        theirs.append(openturns_at_its_best(openturns_event(name), problem.probability, RUNS // 2))
        leads[name] = theirs[-1].cost / mine[-1].cost
    summary = row(
        "subset simulation, 13 small problems", "OpenTURNS", *(Score(*gmean(s)) for s in (mine, theirs))
    )
    least, most = min(leads, key=leads.get), max(leads, key=leads.get)
    summary.accuracy += f"; ratios from {leads[least]:.2f} ({least}) to {leads[most]:.0f} ({most})"
    yield summary
