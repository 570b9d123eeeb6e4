"""The one source of random numbers: Philox bits turned into normals with whole tails."""

import functools
import math
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require
from jaxrel.core.xla import apart

GOLDEN_WORD = np.uint32(0x9E3779B9)  # 2^32 over the golden ratio: its multiples are spread most evenly
_OFFSET = 2.5  # of w in the polynomial's variable; it keeps the square root smooth at the median
_TOP = 44.0  # the largest w, that of a probability of 2^-65
_DEGREE = 17  # of the polynomial, for float32's precision


def checked_key(key: Array) -> Array:
    """One typed key, from any JAX key."""
    require(isinstance(key, jax.Array), f"key must come from jax.random.key(seed), not be {key!r}")
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    require(key.shape == (), "key must be a single key: use jax.vmap to run with several")
    return key


def fast_key(key: Array, *, spread: bool = False) -> Array:
    """A Philox key from any JAX key: on a CPU it gives bits several times faster than Threefry.

    Work that is `spread` over devices gets XLA's own generator: the partitioner cannot read JAX's Philox.
    """
    key = checked_key(key)
    if jax.random.key_impl(key) in (("rbg",) if spread else ("rbg", "philox4x32")):
        return key
    if spread:
        return jax.random.wrap_key_data(jax.random.bits(key, (4,), jnp.uint32), impl="rbg")
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")


@functools.cache
def _polynomial() -> tuple[float, float, list[float]]:
    """Phi^-1(1 - p) / (1 - 2p) in sqrt(w + offset), w = -ln 4p(1 - p), after the idea of Giles (2010)."""
    low = math.sqrt(_OFFSET)
    high = math.sqrt(_OFFSET + _TOP)
    centre = (high + low) / 2
    half = (high - low) / 2

    def ratio(s: float) -> float:
        w = (centre + half * s) ** 2 - _OFFSET
        x = math.sqrt(-math.expm1(-w))
        return -NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * x)) / x

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(ratio), _DEGREE)
    return centre, half, np.polynomial.chebyshev.cheb2poly(series)[::-1].tolist()


def normal_from_bits(word: Array, extra: Array) -> Array:
    """A float32 normal from 64 bits: `word` gives the sign and the quantile, `extra` refines the tail."""
    steps = (word >> 1).astype(jnp.int32).astype(jnp.float32)
    fraction = ((extra >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    size = upper_quantile((steps + fraction) * 2.0**-31)
    return jnp.where(word & 1, size, -size)


def upper_quantile(twice_p: Array) -> Array:
    """The float32 normal that is exceeded with the probability p, which must be at least 2^-65."""
    centre, half, coefficients = _polynomial()
    s = (jnp.sqrt(_OFFSET - jnp.log(twice_p * (2 - twice_p))) - centre) * (1 / half)
    size = jnp.zeros_like(s)
    for coefficient in coefficients:
        size = size * s + coefficient
    return size * (1 - twice_p)


def standard_normal(
    key: Array, shape: tuple[int, ...], dtype: Any = float, *, in_pairs: bool = False
) -> Array:
    """Standard normals of float32 resolution, whatever their `dtype`, that reach to 9.

    `jax.random.normal` stops at 5.4 in float32, and is five times slower in float64. With 64-bit
    integers at hand, normals `in_pairs` take one hash for two, which saves a quarter of the time for many.
    """
    key, tail_key = jax.random.split(fast_key(key))
    count = math.prod(shape)

    def extra() -> Array:
        # These bits matter only beyond 5 sigma, so a shifted Weyl sequence does in place of a second hash.
        return jax.lax.iota(jnp.uint32, count) * GOLDEN_WORD + jax.random.key_data(tail_key)[0]

    def words() -> Array:
        if not (in_pairs and jax.enable_x64.value):
            return jax.random.bits(key, (count,), jnp.uint32)
        pairs = apart(lambda: jax.random.bits(key, (-(-count // 2),), jnp.uint64))
        return apart(lambda: jax.lax.bitcast_convert_type(pairs, jnp.uint32).ravel())[:count]

    # Fused with float64 work, the hash and the polynomial would run at half the width.
    normals = apart(lambda: normal_from_bits(words(), extra()))
    return normals.reshape(shape).astype(dtype)
