"""`assess`: against the method of Schneider, Thöns and Straub (2017), and with ten times the components."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks.headline.row import Row, timed
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.special import log_normal_cdf, normal_quantile
from jaxrel.lifetime.posterior import posterior_job
from jaxrel.reliability.sampling.levels import first_level
from jaxrel.reliability.sampling.subset import descend_to_zero
from tests.references import RECORDS

YEARS, RUNS = np.array([10, 30, 50]), 40


def papers_method(model):
    """One year's annual probability times the evidence: a subset simulation of 1,000 samples a level."""

    def run(key, year):
        def score(u):
            sample = jax.tree.map(lambda a: a[0], model.samples(u[None, 2:]))
            lost = model.lost_members(
                jax.vmap(model.system.components.law.failure_age)(model.life_values(sample)), year[None, None]
            )
            log_failure = model.failure_table[jnp.sum(lost[0] << jnp.arange(lost.shape[1]))]
            fails = u[0] - normal_quantile(log_failure).clip(max=10)
            return jnp.maximum(fails, log_normal_cdf(u[1]) - model.local_log_likelihood(sample).sum())

        scores = jax.vmap(score, 1)
        start = first_level(scores, jax.random.fold_in(key, 0), 100, model.dimension + 2)
        population, tally, *_ = descend_to_zero(scores, key, *start, 40)
        return jnp.exp(tally.log_probability) * jnp.mean(population.value <= 0)

    return Kernel(lambda key, year: jax.lax.map(lambda key: run(key, year), jax.random.split(key, RUNS)))


def against_the_paper():
    """The paper's method is run for three years, and charged their mean time for each of the 50.

    It is compiled as ours is, and has our random numbers, our adaptive chains and the table of capacities.
    """
    system, record = rel.examples.load("zayas-low").system, RECORDS["major"]
    compiling, time, result = timed(
        lambda seed: rel.assess(system, record, key=jax.random.key(seed), smooth=True), 2
    )
    model = posterior_job(system, record, jax.random.key(0), "auto")[1]
    method, ours = papers_method(model), np.asarray(result.annual.cov)[YEARS - 1]
    runs = [
        timed(lambda seed, y=year: method(fast_key(jax.random.key(seed)), jnp.asarray(y, float)), 1)
        for year in YEARS
    ]
    truth = np.asarray(result.annual.probability * result.evidence.probability)[YEARS - 1]
    theirs = np.array(
        [np.sqrt(np.mean((run[2] / value - 1) ** 2)) for run, value in zip(runs, truth, strict=True)]
    )
    their_time, mean = 50 * np.mean([run[1] for run in runs]) / RUNS, lambda a: np.exp(np.log(a).mean())
    accuracy = f"cov {mean(ours):.2%}; {mean(theirs):.0%}"
    work, ratio = "Zayas, six inspections, all 50 years", (mean(theirs) / mean(ours)) ** 2
    yield Row.of_times(work, "the paper's method", time, their_time, accuracy, compiling, ratio)


def bars(count):
    """`daniels-low` with so many bars, and the same total strength."""
    small = rel.examples.load("daniels-low").system
    variables = small.components.variables
    given = jax.tree.map(lambda leaf: leaf[0], variables.marginals | variables.constants)
    physical = {name: 0.2 for name in variables.marginals if name != "stress_scale"}
    components = rel.Components(count, rel.Paris(), given, physical, normal_correlation={"stress_scale": 0.2})
    structure = rel.Daniels(count, strength=rel.Normal(mean=3.09 / count, cov=0.15))
    return rel.System(components, structure, small.load, years=50, methods=small.methods)


def with_more_components():
    run = lambda system: timed(
        lambda seed: rel.assess(system, RECORDS["ten bars"], key=jax.random.key(seed), smooth=True), 1
    )
    (_, few, small), (compiling, many, large) = run(bars(100)), run(bars(1000))
    accuracy = f"cov {large.worst_cov:.1%}; {small.worst_cov:.1%}"
    times = f"{many:.1f} s; {few:.1f} s"
    yield Row("Daniels system, 1,000 bars", "100 bars", many / few, times, accuracy, compiling, is_cost=True)
