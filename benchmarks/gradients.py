"""`jax.grad` through the samplers: its accuracy against independent references, and its cost.

Each problem has a limit that g is measured from, and the derivative is that of the probability in the limit.
Arguments: patterns of the problems' names; by default all.
"""

import re
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxrel as rel
from benchmarks.common import print_table, processor_seconds

STEP = 0.02  # seconds


class Study(NamedTuple):
    demand: Callable  # of standard normals; failure is demand >= limit
    size: int
    limit: float
    derivative: Callable[[], float]
    seeds: int


def displacements(noise):
    """Of an oscillator of 1 Hz with 5 % damping, under white noise."""

    def step(state, force):
        place, speed = state
        speed += STEP * (-0.6 * speed - 39.5 * place) + 2 * STEP**0.5 * force
        return (place + STEP * speed, speed), place + STEP * speed

    return jax.lax.scan(step, (jnp.zeros(()),) * 2, noise)[1]


def first_passage_derivative(steps, limit, samples=20_000):
    """The sum over the times of the density at the limit, times the chance that no other time passes it.

    The displacements are jointly normal, so each conditional sample is exact. It is good to 1 %.
    """
    impulse = np.asarray(displacements(jnp.eye(steps)[0]), float)
    response = np.tril(impulse[np.subtract.outer(np.arange(steps), np.arange(steps))])
    covariance = response @ response.T
    spread = np.sqrt(np.diag(covariance))
    density = 2 * norm.pdf(limit, scale=spread)
    random = np.random.default_rng(0)
    time = random.choice(steps, samples, p=density / density.sum())
    paths = random.standard_normal((samples, steps)) @ response.T
    paths += covariance[time] * ((limit - paths[np.arange(samples), time]) / spread[time] ** 2)[:, None]
    return -density.sum() * np.mean(np.abs(paths).max(1) < limit * (1 + 1e-9))


def oscillator(steps, limit, seeds):
    demand = lambda noise: jnp.abs(displacements(noise)).max()
    return Study(demand, steps, limit, lambda: first_passage_derivative(steps, limit), seeds)


STUDIES = {
    "a plane, 100 variables": Study(lambda u: u.sum() / 10, 100, 4.0, lambda: -norm.pdf(4), 40),
    "a series of 300 modes": Study(jnp.max, 300, 4.5, lambda: -300 * norm.pdf(4.5) * norm.cdf(4.5) ** 299, 3),
    "an oscillator's first passage, 1,000 variables": oscillator(1000, 1.25, 2),
}


def problem(study, limit):
    return lambda v: limit - study.demand(v["u"]), rel.RandomVector(
        {"u": rel.Normal(mean=np.zeros(study.size), std=1)}
    )


def row(name, method, options):
    study = STUDIES[name]
    keys = list(jax.random.split(jax.random.key(0), study.seeds))
    probability = lambda limit, key: method(*problem(study, limit), key=key, **options).probability
    times = []
    for function in probability, jax.value_and_grad(probability):
        compiled = jax.jit(function).lower(study.limit, keys[0]).compile()
        time, found = processor_seconds(
            lambda compiled=compiled: [compiled(study.limit, key) for key in keys]
        )
        times.append(time / len(keys))
    ratios = np.array(found)[:, 1] / study.derivative()
    accuracy = f"{ratios.mean():.3f}", f"{np.sqrt(np.mean((ratios - 1) ** 2)):.1%}", len(keys)
    return name, f"`{method.__name__}`", *accuracy, f"{times[0]:.2g}", f"{times[1] / times[0]:.1f}"


if __name__ == "__main__":
    methods = {rel.failure_probability: {}, rel.subset_simulation: {"samples": 20_000}}
    chosen = [
        (name, *method)
        for name in STUDIES
        for method in methods.items()
        if any(re.search(pattern, f"{name} {method[0].__name__}") for pattern in sys.argv[1:] or [""])
    ]
    header = ["problem", "method", "mean / reference", "error", "seeds", "value, s", "with gradient / value"]
    print_table(header, (row(*one) for one in chosen))
