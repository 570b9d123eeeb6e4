"""The sampling engine's intervals, on replicates whose mean is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.lifetime.engines.pool import Integrals, Pool
from jaxrel.lifetime.engines.sampling.intervals import skewed_bands

RUNS = 20_000  # side by side, as if they were years; a coverage then has a standard error under 0.2 %
TRUTH = 1e-5
# Each has the mean 1. A floor is the risk of the intact structure, which every replicate knows.
SHAPES = {
    "normal": lambda random, size: random.normal(1, 0.1, size),
    "lognormal": lambda random, size: random.lognormal(-0.5, 1, size),
    "lognormal on a floor": lambda random, size: 0.9 + 0.1 * random.lognormal(-0.125, 0.5, size),
    "exponential on a floor": lambda random, size: 0.8 + 0.2 * random.exponential(1, size),
}


@jax.jit
def annual_band(log_evidence, log_annual):
    def integrals(evidence, annual):
        none = jnp.zeros((0, RUNS))
        return Integrals(evidence, annual, annual, annual, evidence, annual, none, none)

    empty = Pool.empty(integrals(log_evidence[0], log_annual[0]))
    pool, _ = jax.lax.scan(lambda p, new: (p.add(integrals(*new)), None), empty, (log_evidence, log_annual))
    return skewed_bands(pool).annual


@pytest.mark.parametrize("replicates", [4, 12, 60])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_intervals_cover_from_the_fewest_replicates_on(shape, replicates):
    random, size = np.random.default_rng(0), (replicates, RUNS)
    log_evidence = random.normal(-30, 0.15, size)
    band = annual_band(log_evidence, log_evidence + np.log(TRUTH * SHAPES[shape](random, size)))
    assert 0.93 < np.mean((band.lower <= TRUTH) & (band.upper >= TRUTH)) < 0.98
