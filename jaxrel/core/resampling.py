"""Systematic resampling (Kitagawa 1996)."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int


def resample(key: Array, weight: Float[Array, " samples"], count: int) -> Int[Array, " count"]:
    """The numbers of `count` samples, at even steps through the running sum of their weights.

    Each sample is taken as often as its share of the weight says, rounded up or down at random.
    """
    running = jnp.cumsum(weight)
    total = running[-1]
    wanted = (jnp.arange(count) + jax.random.uniform(key)) * (total / count)
    # Rounding must not carry the last step past the last sample that has any weight.
    wanted = jnp.minimum(wanted, jax.lax.stop_gradient(total) * (1 - jnp.finfo(total.dtype).epsneg))
    return jnp.searchsorted(running, wanted, side="right").clip(max=len(weight) - 1)


def resample_logs(key: Array, log_weight: Float[Array, " samples"], count: int) -> Int[Array, " count"]:
    """`resample` for logarithms of weights of any scale."""
    return resample(key, jnp.exp(log_weight - log_weight.max()), count)
