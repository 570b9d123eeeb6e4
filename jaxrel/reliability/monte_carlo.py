"""Plain Monte Carlo, in chunks."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require_count
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.special import Z_95, as_float
from jaxrel.core.status import Status
from jaxrel.reliability.estimate import Estimate, without_gradient
from jaxrel.reliability.problem import Model, Problem
from jaxrel.variables import RandomVector

_CHUNK = 2**18  # random numbers drawn at once
_WORD = 2**24  # counts are kept in two words of this base, so they stay exact without 64-bit integers


def monte_carlo(
    g: Model, x: RandomVector, *, key: Array, samples: int = 10**6, throw: bool = True
) -> Estimate:
    """P(g <= 0) from `samples` independent samples, in memory that does not grow with them."""
    samples = require_count("samples", samples, 1, 1e12)
    return _monte_carlo(Problem(g, x), key, samples).checked(throw)


def binomial_interval(hits: Array, misses: Array) -> Array:
    """A 95 % interval for a proportion: Wilson's, with the exact Poisson bounds for the fewest counts."""
    total, fewer = hits + misses, jnp.minimum(hits, misses)
    centre = fewer + Z_95**2 / 2
    half = Z_95 * jnp.sqrt(hits * (misses / total) + Z_95**2 / 4)
    exact = as_float([0, 0.0253, 0.2422, 0.6187])[jnp.minimum(fewer, 3).astype(int)]
    low = jnp.where(fewer <= 3, jnp.minimum(exact, centre - half), centre - half).clip(0)
    bounds = jnp.stack([low, centre + half]) / (total + Z_95**2)
    return jnp.where(hits <= misses, bounds, 1 - bounds[::-1]).clip(0, 1)


@eqx.filter_jit
def _monte_carlo(problem: Problem, key: Array, samples: int) -> Estimate:
    key = fast_key(key)
    chunks = -(-samples // max(_CHUNK // problem.dimension, 512))
    size = -(-samples // chunks)
    whole = samples - chunks * (size - 1)  # the other chunks leave their last sample out

    def add_chunk(number: Array, counts: tuple[Array, Array]) -> tuple[Array, Array]:
        u = standard_normal(jax.random.fold_in(key, number), (problem.dimension, size))
        value = jax.vmap(problem, in_axes=1)(u)
        value = jnp.where((number >= whole) & (jnp.arange(size) == size - 1), 1, value)
        low = counts[1] + jnp.stack([(value <= 0).sum(dtype="int32"), jnp.isnan(value).sum(dtype="int32")])
        return counts[0] + low // _WORD, low % _WORD

    high, low = jax.lax.fori_loop(0, chunks, add_chunk, (jnp.zeros(2, "int32"),) * 2)
    failed, undefined = as_float(high) * _WORD + low
    safe = as_float(samples // _WORD - high[0]) * _WORD + (samples % _WORD - low[0])
    code = jnp.select([undefined > 0, failed == 0], [Status.UNDEFINED, Status.NO_FAILURE], Status.OK)
    log_probability = jnp.where(code == Status.OK, -jnp.log1p(safe / failed), jnp.nan)
    result = Estimate(
        code=code,
        undefined=undefined,
        batches=jnp.asarray(1),
        batch_size=samples,
        log_probability=log_probability,
        cov=jnp.sqrt(-jnp.expm1(log_probability) / failed),
        interval=jnp.where(undefined > 0, jnp.nan, binomial_interval(failed, safe)),
        method="Monte Carlo",
    )
    return without_gradient(result, problem.probe())
