import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.reliability.sampling import levels
from jaxrel.reliability.sampling.half_space import HalfSpace


@jax.jit
def grow(population, u, edge, key):
    score = lambda u: -jnp.abs(u[0])
    level = levels._OneLevel(
        score, -1.0, jnp.ones(2), HalfSpace(jnp.array([0.8, 0.6]), edge, True), None, None
    )
    return levels._grow_blocks(level, key, population, u[None], score(u)[None])


@pytest.mark.parametrize("edge", [0.2, 1.0, 1.6])
def test_the_chains_keep_their_level_wherever_the_half_space_lies(edge, key):
    """The level is |a| > 1. The half-space is askew, and covers some of one side of it."""
    random, count = np.random.default_rng(0), 40_000
    a = stats.norm.isf(random.random(count) * stats.norm.sf(1)) * random.choice([-1, 1], count)
    u = jnp.stack([a, random.standard_normal(count)])
    empty = levels.Population(
        jnp.zeros((1, 10, 2, count)), jnp.zeros((1, 10, count)), jnp.log(0.8), jnp.int32(0)
    )
    a, b = np.asarray(grow(empty, u, edge, key).u[0, -1])
    assert np.mean(a != u[0]) > 0.8
    quantiles = 0.5 + np.sign(a) * (0.5 - stats.norm.sf(np.abs(a)) / (2 * stats.norm.sf(1)))
    assert min(stats.kstest(quantiles, "uniform").pvalue, stats.kstest(b, "norm").pvalue) > 1e-3


@pytest.mark.long
def test_a_linear_limit_state_gets_nearly_the_error_of_independent_samples(key):
    x, runs = rel.RandomVector({"u": rel.Normal(mean=np.zeros(10), std=1)}), 300
    run = lambda key: rel.subset_simulation(lambda v: 3.5 - v["u"].sum() / 10**0.5, x, key=key)
    result = jax.lax.map(run, jax.random.split(key, runs))
    ratio = np.asarray(result.probability) / stats.norm.sf(3.5)
    assert abs(ratio.mean() - 1) < 3.3 * ratio.std() / runs**0.5
    # Independent samples would give 0.175, and the usual steps alone about 0.28.
    assert np.log(ratio).std() < 0.235
    np.testing.assert_array_equal(result.evaluations, 1000 + 901 * (result.levels - 1))
