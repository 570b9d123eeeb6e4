"""Uniforms that are the same on the host and under a trace, so that a cost is too."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.core.arrays import library
from jaxrel.core.noise import GOLDEN_WORD, checked_key

_BITS = 23  # of a uniform


def _mixed(word: Any) -> Any:
    """The last step of the hash MurmurHash3."""
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        word = (word ^ word >> shift) * np.uint32(factor)
    return word ^ word >> 16


def seeds_of(key: Array, count: int) -> Any:
    """So many seeds, each an array of one word."""
    xp = library()
    seeds = xp.arange(1, count + 1, dtype="uint32")[:, None] * GOLDEN_WORD
    for word in xp.asarray(jax.random.key_data(checked_key(key))):
        seeds = _mixed(seeds + word)
    return seeds


def uniforms(seed: Any, stream: int, *shape: int) -> Any:
    """Within (0, 1), in float32. Each `stream` of a `seed` is independent of the others."""
    xp = library()
    place = xp.arange(math.prod(shape), dtype="uint32").reshape(shape)
    words = _mixed(_mixed(place * GOLDEN_WORD + np.uint32(stream)) + seed)
    return ((words >> 32 - _BITS).astype("float32") + 0.5) * 2.0**-_BITS
