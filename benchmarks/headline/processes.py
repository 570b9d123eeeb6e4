"""What only a whole process shows: the time to its first answer, and its peak memory."""

import os
import subprocess
import sys

import numpy as np

from benchmarks.common import seconds
from benchmarks.headline.row import Row, duration
from benchmarks.whole_process import TRIVIAL

REPEATS = 5
MONTE_CARLO = """
import resource, jax, jaxrel as rel
x = rel.RandomVector({{"r": rel.Normal(mean=7, std=1), "s": rel.Normal(mean=2, std=1)}})
result = rel.monte_carlo(lambda v: v["r"] - v["s"], x, key=jax.random.key(0), samples={})
print(result.probability, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
SMALL = """
import jax, jaxrel as rel
x = rel.RandomVector(
    {"r": rel.Lognormal(mean=150, cov=0.2), "s": rel.Gumbel(mean=50, std=20)}, correlation={("r", "s"): 0.3}
)
g = lambda v: v["r"] - v["s"]
"""
# The peer is given the correlation of the normals, which jaxrel has to solve for.
PEER_FORM = """
import openturns as ot
marginals = [ot.LogNormalMuSigma(150, 30).getDistribution(), ot.GumbelMuSigma(50, 20).getDistribution()]
law = ot.JointDistribution(marginals, ot.NormalCopula(ot.CorrelationMatrix(2, [1, 0.3091, 0.3091, 1])))
margin = ot.SymbolicFunction(["r", "s"], ["r - s"])
g = ot.ComposedFunction(margin, law.getInverseIsoProbabilisticTransformation())
solver = ot.AbdoRackwitz(ot.NearestPointProblem(g, 0.0))
solver.setStartingPoint([0.0, 0.0])
solver.run()
point = solver.getResult().getOptimalPoint()
"""
PEER_SAMPLING = """
event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(2))), ot.LessOrEqual(), 0.0)
run = ot.ProbabilitySimulationAlgorithm(event, ot.ImportanceSamplingExperiment(ot.Normal(point, [1.0, 1.0])))
run.setBlockSize(500), run.setMaximumOuterSampling(1000), run.setMaximumCoefficientOfVariation(0.05)
run.run()
print(run.getResult().getProbabilityEstimate())
"""
FIRST_ANSWERS = {
    "form": (SMALL + "print(rel.form(g, x).beta)", PEER_FORM + "print(point.norm())"),
    "failure_probability": (
        SMALL + "print(rel.failure_probability(g, x, key=jax.random.key(0)).probability)",
        PEER_FORM + PEER_SAMPLING,
    ),
}


def python(*arguments):
    """The clock's seconds for a new Python without a cache of kernels, and what it printed."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, *arguments]
    time, done = seconds(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))
    return time, done.stdout


def first_answer():
    """All programs run by turns, since a machine's speed drifts."""
    programs = {"J": ("-c", TRIVIAL)} | {name: ("-m", "jaxrel", name) for name in ("--help", "examples")}
    for name, (mine, theirs) in FIRST_ANSWERS.items():
        programs |= {name: ("-c", mine), f"peer's {name}": ("-c", theirs)}
    rounds = [{name: python(*program) for name, program in programs.items()} for _ in range(REPEATS)]
    time = {name: np.median([one[name][0] for one in rounds]) for name in programs}
    for name in FIRST_ANSWERS:
        answers = "; ".join(f"{float(rounds[0][who][1]):.4g}" for who in (name, f"peer's {name}"))
        work = f"a new process, `{name}` on two variables"
        row = Row.of_times(work, "OpenTURNS", time[name], time[f"peer's {name}"], answers)
        row.times = row.times.replace(";", f" ({time[name] / time['J']:.1f} J);")
        yield row
    for name in "--help", "examples":
        times = f"{duration(time[name])}; {duration(time['J'])}"
        yield Row(f"`jaxrel {name}`", "J", time[name] / time["J"], times, is_cost=True)


def memory():
    (_, few), (chance, many) = (
        map(float, python("-c", MONTE_CARLO.format(n))[1].split()) for n in (10**7, 10**9)
    )
    accuracy = f"{chance / 2.03476e-4 - 1:+.1%} of the truth"
    work, sizes = "Monte Carlo, 1e9 samples, peak memory", f"{many:.0f} MB; {few:.0f} MB"
    yield Row(work, "1e7 samples", many / few, sizes, accuracy, is_cost=True)
