"""Randomised quasi-Monte Carlo: Sobol' points under independent digital shifts. See `core.sobol`."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require, require_count
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.ratio import binomial_interval
from jaxrel.core.sobol import direction_words, normal_of_word
from jaxrel.core.special import as_float, student_95
from jaxrel.core.status import Status, if_ok
from jaxrel.core.trees import without_gradient
from jaxrel.reliability.estimate import Estimate, widened
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

_REPLICATES = 16  # enough for Student's interval, and few enough to keep the points even
_MOST_VARIABLES = 21_201  # for which there are direction numbers
_CHUNK_BITS = 18  # 2^18 numbers are held at once
_LEAST_VARIANCE = 0.25  # counts are whole, so replicates that all agree leave a doubt of half a point each
_FEW = 30  # failures, below which the replicates' spread says too little


@watching_solvers
def quasi_monte_carlo(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 2**20,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) from 16 independent randomisations of Sobol' points.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        samples: The points in all, rounded up to a power of 2.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval.
    """
    problem = Problem(g, x, batch_size=batch_size)
    samples = require_count("samples", samples, 2 * _REPLICATES, 2**28)
    require(x.dimension <= _MOST_VARIABLES, f"Sobol' points have at most {_MOST_VARIABLES:,} variables")
    return _quasi(problem, key, math.ceil(math.log2(samples / _REPLICATES))).checked(throw)


def _counts(problem: Problem, bits: int, shift: Array) -> Array:
    """The failed or undefined, and the undefined alone, among 2^`bits` points under one digital `shift`.

    The points come in blocks. Each block is the first one under a further shift, which its number selects.
    """
    block_bits = max(min(bits, _CHUNK_BITS - math.ceil(math.log2(problem.dimension))), 1)
    directions = direction_words(problem.dimension, bits)
    block = np.zeros((problem.dimension, 1), np.uint32)
    for direction in directions[:block_bits]:
        block = np.hstack([block, block ^ direction[:, None]])

    def add_block(number: Array, counts: Array) -> Array:
        selected = ((number >> jnp.arange(bits - block_bits)) & 1).astype("uint32")
        offset = shift ^ jnp.bitwise_xor.reduce(selected[:, None] * directions[block_bits:], axis=0)
        value = problem.values(normal_of_word(offset[:, None] ^ block))
        return counts + jnp.stack([~(value > 0), jnp.isnan(value)]).sum(1, dtype="int32")

    return jax.lax.fori_loop(0, 2 ** (bits - block_bits), add_block, jnp.zeros(2, "int32"))


@Kernel
def _quasi(problem: Problem, key: Array, bits: int) -> Estimate:
    """The estimate from replicates of 2^`bits` points, with an interval from their spread."""
    shifts = jax.random.bits(fast_key(key), (_REPLICATES, problem.dimension), jnp.uint32)
    counts, nans = jax.lax.map(functools.partial(_counts, problem, bits), shifts).T
    samples = _REPLICATES * 2**bits
    failed = as_float(counts.sum())
    safe = as_float(samples - counts.sum())
    undefined = nans.sum()
    error = jnp.sqrt(_REPLICATES * jnp.maximum(as_float(counts - counts[0]).var(ddof=1), _LEAST_VARIANCE))
    interval = jnp.where(
        jnp.minimum(failed, safe) < _FEW,
        binomial_interval(failed, safe),
        ((failed + student_95(_REPLICATES - 1) * error * as_float([-1, 1])) / samples).clip(0, 1),
    )
    refused = (undefined > 0) & (not problem.has_solver)
    share = undefined / jnp.maximum(failed, 1)
    code = jnp.select([refused, failed == 0], [Status.UNDEFINED, Status.NO_FAILURE], Status.OK)
    result = Estimate(
        code=code,
        undefined=undefined,
        batches=jnp.asarray(1),
        batch_size=samples,
        log_probability=if_ok(code, -jnp.log1p(safe / failed)),
        cov=if_ok(code, error / failed),
        interval=jnp.where(refused, jnp.nan, widened(interval, share)),
        undefined_share=share,
        method="Quasi-Monte Carlo",
    )
    return without_gradient(result, problem.parameters)
