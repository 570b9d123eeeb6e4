"""Sobol' points as standard normals.

The points are scrambled once by a fixed linear matrix (Matoušek 1998). Each use then randomises them by a
digital shift, one XOR a number, which makes every point uniform and their mean unbiased.
"""

import functools
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from jaxrel.core.noise import GOLDEN_WORD, normal_from_bits

T = TypeVar("T", Array, np.ndarray)


def _engine(dimension: int) -> Any:
    from scipy.stats import qmc  # takes a second to import

    return qmc.Sobol(dimension, bits=32, rng=0)


def _as_words(points: np.ndarray) -> np.ndarray:
    return (points * 2.0**32).astype(np.uint32)


@functools.cache
def sobol_words(dimension: int, count: int) -> UInt32[np.ndarray, "dimension count"]:
    """The first `count` points, a power of two, in 32 bits."""
    return _as_words(_engine(dimension).random(count).T)


def shifted_sobol(shift: UInt32[T, " dimension"], count: int) -> UInt32[T, "dimension count"]:
    """The first `count` points under the digital `shift`, which holds a random word for each axis."""
    return shift[:, None] ^ sobol_words(len(shift), count)


@functools.cache
def direction_words(dimension: int, bits: int) -> UInt32[np.ndarray, "bits dimension"]:
    """The words whose XORs make up the first 2^`bits` points, for more points than can be held at once.

    Point 2^(k+1) - 1 has a Gray code of one bit, so it differs from point 0 by the k-th of them.
    """
    engine = _engine(dimension)
    points = [engine.random(1)[0]]
    for k in range(bits):
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        points.append(engine.random(1)[0])
    words = _as_words(np.array(points))
    return words[1:] ^ words[0]


def normal_of_word(word: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal at the quantile word / 2^32."""
    upper = word >> 31
    folded = jnp.where(upper == 1, ~word, word) << 1 | upper
    return normal_from_bits(folded, word * GOLDEN_WORD).astype(float)
