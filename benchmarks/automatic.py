"""`failure_probability` on the small problems: its intervals, and its speed beside OpenTURNS's best method.

A peer's method gets a problem right when at least four runs in five end within 15 %. Each is run to a
coefficient of variation of 5 % by its own stopping rule, or, if it has none, scaled to that by its spread.
"""

import itertools
import sys
import time

import jax
import numpy as np
import openturns as ot

import jaxrel as rel
from benchmarks.common import covered, print_table, processor_seconds
from jaxrel.reliability.sampling import automatic
from tests.peers import openturns_event
from tests.problems import PROBLEMS

SEEDS, TARGET = 100, 0.05
PATIENCE = 0.4  # seconds after which five runs of a method are enough
TIME_LIMIT = 3 * PATIENCE  # seconds for one run of a peer's method


def study(g, x, probability, error=0.0, seeds=SEEDS):
    """Mean over reference, largest miss, coverage, stated error over spread, and median evaluations."""
    runs = [rel.failure_probability(g, x, key=key) for key in jax.random.split(jax.random.key(0), seeds)]
    read = lambda name: np.array([np.asarray(getattr(run, name)) for run in runs])
    ratios = read("probability") / probability
    hits = covered(*read("interval").T, probability, error)
    width = np.sqrt(np.mean(read("cov") ** 2)) / max(ratios.std(ddof=1), 1e-12)
    return ratios.mean(), np.abs(ratios - 1).max(), hits.mean(), width, np.median(read("evaluations"))


def print_study(results):
    results = results | {"pooled": np.mean(list(results.values()), axis=0)}
    print_table(
        ["problem", "mean / reference", "largest miss", "coverage", "stated error / spread", "evaluations"],
        [
            [name, f"{mean:.3f}", f"{miss:.0%}", f"{hits:.1%}", f"{width:.2f}", f"{count:,.0f}"]
            for name, (mean, miss, hits, width, count) in results.items()
        ],
    )


def to_target(algorithm, block):
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(10**8)
    algorithm.setMaximumCoefficientOfVariation(TARGET)
    algorithm.setMaximumTimeDuration(TIME_LIMIT)
    algorithm.run()
    result = algorithm.getResult()
    if not 0 < result.getCoefficientOfVariation() <= TARGET:
        raise TimeoutError
    return result.getProbabilityEstimate()


def around_design_point(event):
    """By the search alone: `ot.FORM` costs many times as much."""
    law = event.getAntecedent().getDistribution()
    g = ot.ComposedFunction(event.getFunction(), law.getInverseIsoProbabilisticTransformation())
    solver = ot.AbdoRackwitz(ot.NearestPointProblem(g, 0.0))
    solver.setStartingPoint([0.0] * law.getDimension())
    solver.setCheckStatus(False)
    solver.run()
    centre = solver.getResult().getOptimalPoint()
    experiment = ot.ImportanceSamplingExperiment(ot.Normal(centre, [1.0] * len(centre)))
    in_normals = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(len(centre))))
    failure = ot.ThresholdEvent(in_normals, ot.LessOrEqual(), 0.0)
    return to_target(ot.ProbabilitySimulationAlgorithm(failure, experiment), 200)


def directional(event):
    return to_target(ot.DirectionalSampling(event), 20)


def levels(algorithm, samples=2000, blocks=1):
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setBlockSize(samples // blocks)
    algorithm.setMaximumTimeDuration(TIME_LIMIT)  # cross-entropy can swing between two regions for ever
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


STOPPING = {"FORM and importance sampling": around_design_point, "directional sampling": directional}
FIXED = {
    "subset simulation": lambda event: levels(ot.SubsetSampling(event, 2.0, 0.1), blocks=10),
    "cross-entropy": lambda event: levels(ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.3)),
}


def repeat(method, name, best):
    """Seconds and evaluations a run, and estimates over the reference; nothing if it cannot beat `best`."""
    event, estimates, start = openturns_event(name), [], time.process_time()
    for seed in itertools.count():
        elapsed = time.process_time() - start
        if seed >= 20 or (seed >= 5 and elapsed > PATIENCE):
            break
        if seed and elapsed > 2 * seed * best:
            return None
        ot.RandomGenerator.SetSeed(seed)
        try:
            estimates.append(method(event))
        except (TimeoutError, TypeError, RuntimeError):
            return None
    calls = event.getFunction().getEvaluationCallsNumber()
    return elapsed / seed, calls / seed, np.array(estimates) / PROBLEMS[name].probability


def best_peer(name):
    """The seconds, evaluations and name of the fastest method that gets the problem right."""
    p, event = PROBLEMS[name].probability, openturns_event(name)
    needed = (1 - p) / p / TARGET**2
    crude = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    crude.setMaximumCoefficientOfVariation(0)
    found = [(processor_seconds(lambda: levels(crude, 10_000))[0] * needed / 10_000, needed, "Monte Carlo")]
    for label, method in (FIXED | STOPPING).items():
        if label == "cross-entropy" and event.getFunction().getInputDimension() > 20:
            continue  # its full covariance would need far more samples
        if (measured := repeat(method, name, min(found)[0])) is None:
            continue
        duration, calls, ratios = measured
        if label in STOPPING:
            repeats, right = 1, np.mean(np.abs(ratios - 1) < 0.15) >= 0.8
        else:
            repeats = np.mean((ratios - 1) ** 2) / TARGET**2
            right = abs(ratios.mean() - 1) < 0.15 + 2 * ratios.std() / len(ratios) ** 0.5
        if right:
            found.append((duration * repeats, calls * repeats, label))
    return min(found)


def our_seconds(g, x, runs):
    keys = list(jax.random.split(jax.random.key(1), runs))
    return processor_seconds(lambda: [rel.failure_probability(g, x, key=key) for key in keys])[0] / runs


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()  # its threads would add to its processor time
    automatic._MOST_BRIEF_CALLS = 0  # the times are those of the optimised kernel
    results, rows, leads = {}, [], []
    for name, problem in PROBLEMS.items():
        x = problem.variables()
        compiling = our_seconds(problem.g, x, 1)
        results[name] = study(problem.g, x, problem.probability, problem.error)
        ours, (theirs, calls, label) = our_seconds(problem.g, x, 10), best_peer(name)
        leads.append(theirs / ours)
        mine = [f"{compiling:.0f}", f"{ours * 1e3:.1f}", f"{results[name][-1]:,.0f}"]
        rows.append([name, *mine, label, f"{theirs * 1e3:.1f}", f"{calls:,.0f}", f"{leads[-1]:.1f}"])
        print(*rows[-1], *np.round(results[name], 3), sep="; ", file=sys.stderr, flush=True)
    print_study(results)
    rows.append(["geometric mean", *[""] * 6, f"{np.exp(np.mean(np.log(leads))):.1f}"])
    print_table(
        ["problem", "compile, s", "ms", "evaluations", "OpenTURNS's best", "ms", "evaluations", "ahead"], rows
    )
