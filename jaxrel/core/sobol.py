"""Sobol' points as standard normals, randomised by a digital shift: one XOR a number."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from jaxrel.core.noise import normal_from_bits
from jaxrel.core.trees import apart


@functools.cache
def sobol_words(dimension: int, count: int) -> UInt32[np.ndarray, "dimension count"]:
    """The first `count` points, a power of two, in 32 bits. XOR with random bits makes each one uniform."""
    from scipy.stats import qmc  # takes a second to import

    return (qmc.Sobol(dimension, bits=32, rng=0).random(count).T * 2.0**32).astype(np.uint32)


def uniform_of_word(word: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    return ((word >> 8).astype("int32").astype(float) + 0.5) * 2.0**-24


def normal_of_word(word: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal at the quantile word / 2^32."""

    def normals() -> Array:
        upper = word >> 31
        folded = jnp.where(upper == 1, ~word, word) << 1 | upper
        return normal_from_bits(folded, word * np.uint32(0x9E3779B9))

    return apart(normals).astype(float)


def reflection_onto(direction: Float[Array, " dimension"]) -> Float[Array, "dimension dimension"]:
    """An orthogonal matrix whose first column is along `direction`, where the points are most even."""
    first = jnp.zeros_like(direction).at[0].set(1)
    length = jnp.linalg.norm(direction)
    unit = jnp.where(length > 1e-12, direction / length, first)
    sign = jnp.where(unit[0] > 0, 1, -1)
    normal = unit + sign * first
    return sign * (2 * jnp.outer(normal, normal) / (normal @ normal) - jnp.eye(len(direction)))
