"""Randomised quasi-Monte Carlo: Sobol' points under the hashed Owen scrambling of Burley (2020)."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require, require_count
from jaxrel.core.noise import fast_key, normal_from_bits
from jaxrel.core.special import as_float, student_95
from jaxrel.core.status import Status
from jaxrel.reliability.estimate import Estimate, without_gradient
from jaxrel.reliability.monte_carlo import binomial_interval
from jaxrel.reliability.problem import Model, Problem
from jaxrel.variables.vector import RandomVector

_REPLICATES = 16
_MOST_VARIABLES = 21_201  # for which there are direction numbers
_CHUNK_BITS = 18
_FEW = 30  # failures, below which the replicates' spread says too little


def quasi_monte_carlo(
    g: Model, x: RandomVector, *, key: Array, samples: int = 2**20, throw: bool = True
) -> Estimate:
    """P(g <= 0) from 16 independent scramblings of Sobol' points; `samples` is rounded up to a power of 2."""
    problem = Problem(g, x)
    samples = require_count("samples", samples, 2 * _REPLICATES, 2**28)
    require(x.dimension <= _MOST_VARIABLES, f"Sobol' points have at most {_MOST_VARIABLES:,} variables")
    return _quasi(problem, key, math.ceil(math.log2(samples / _REPLICATES))).checked(throw)


def _reverse(word: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        word = ((word >> shift) & mask) | ((word & mask) << shift)
    return word


@functools.cache
def _directions(dimension: int, bits: int) -> np.ndarray:
    """SciPy's direction numbers. Its point 2^(k+1) - 1, whose Gray code has one bit, is the k-th of them."""
    from scipy.stats import qmc

    engine, rows = qmc.Sobol(dimension, scramble=False, bits=30), []
    for k in range(bits):
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0])
    return (np.array(rows) * 2**32).astype(np.uint32)


def _normals(reversed_points: Array, seeds: Array) -> Array:
    word = (reversed_points ^ seeds[0]) + seeds[1]
    for factor in (
        0x6C50B47C,
        0xB82F1E52,
        0xC7AFE638,
        0x8D22F6E6,
    ):  # even, so a bit depends on lower ones only
        word ^= word * np.uint32(factor)
    fraction = _reverse(word)
    upper = fraction >> 31
    return normal_from_bits(jnp.where(upper == 1, ~fraction, fraction) << 1 | upper, word).astype(float)


@eqx.filter_jit
def _quasi(problem: Problem, key: Array, bits: int) -> Estimate:
    inner = max(min(bits, _CHUNK_BITS - math.ceil(math.log2(problem.dimension))), 1)
    numbers = _directions(problem.dimension, bits)
    block = np.zeros((problem.dimension, 1), np.uint32)
    for row in numbers[:inner]:
        block = np.hstack([block, block ^ row[:, None]])
    first, outer = _reverse(jnp.asarray(block)), _reverse(jnp.asarray(numbers[inner:]))

    def replicate(seeds: Array) -> Array:
        def add(number: Array, counts: Array) -> Array:
            chosen = (number >> jnp.arange(bits - inner)) & 1
            shift = jnp.bitwise_xor.reduce(outer * chosen[:, None].astype("uint32"), axis=0)
            value = jax.vmap(problem, in_axes=1)(_normals(first ^ shift[:, None], seeds))
            return counts + jnp.stack([value <= 0, jnp.isnan(value)]).sum(1, dtype="int32")

        return jax.lax.fori_loop(0, 2 ** (bits - inner), add, jnp.zeros(2, "int32"))

    seeds = jax.random.bits(fast_key(key), (_REPLICATES, 2, problem.dimension, 1), jnp.uint32)
    counts, nans = jax.lax.map(replicate, seeds).T
    samples, failed, undefined = _REPLICATES * 2**bits, as_float(counts.sum()), nans.sum()
    safe = as_float(samples - counts.sum())
    # Counts are whole, so replicates that all agree still leave a doubt of about half a point each.
    error = jnp.sqrt(_REPLICATES * jnp.maximum(as_float(counts - counts[0]).var(ddof=1), 0.25))
    interval = jnp.where(
        jnp.minimum(failed, safe) < _FEW,
        binomial_interval(failed, safe),
        ((failed + student_95(_REPLICATES - 1) * error * as_float([-1, 1])) / samples).clip(0, 1),
    )
    code = jnp.select([undefined > 0, failed == 0], [Status.UNDEFINED, Status.NO_FAILURE], Status.OK)
    result = Estimate(
        code=code,
        undefined=undefined,
        batches=jnp.asarray(1),
        batch_size=samples,
        log_probability=jnp.where(code == Status.OK, -jnp.log1p(safe / failed), jnp.nan),
        cov=jnp.where(code == Status.OK, error / failed, jnp.nan),
        interval=jnp.where(undefined > 0, jnp.nan, interval),
        method="Quasi-Monte Carlo",
    )
    return without_gradient(result, problem.probe())
