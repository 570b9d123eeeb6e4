"""Sets of years as the bits of a few words, so that a whole history is moved or joined in one operation."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, UInt32

_BITS = 32


def year_range(first: Array, last: Array, years: int) -> UInt32[Array, "words *some"]:
    """The years from `first` through `last`, of a life of so many `years`. Bit 0 is year 1."""
    before = np.arange(0, years, _BITS).reshape(-1, *[1] * max(jnp.ndim(first), jnp.ndim(last)))

    def through(year: Array) -> Array:
        count = (jnp.clip(year, 0, years).astype("int32") - before).clip(0, _BITS).astype("uint32")
        return jnp.where(count == _BITS, ~np.uint32(0), (np.uint32(1) << count % _BITS) - 1)

    return through(last) & ~through(first - 1)


def has_year(words: UInt32[Array, "words *some"], year: Array) -> Bool[Array, "*some"]:
    return (words[(year - 1) // _BITS] >> ((year - 1) % _BITS).astype("uint32")) & 1 == 1


def lost_years(start: Array, failure: Array, end: Array, years: int) -> UInt32[Array, "words *some"]:
    """Those in which a life has failed. It begins after year `start`, and lasts through year `end`."""
    return year_range(jnp.maximum(jnp.ceil(failure), start + 1), end, years)
