"""Removes the bias that comes from using one noisy table for several lives.

The mean of a product of estimates that share their noise is not the product of their means: a chance with
a 20 % error, squared, is 4 % too large. So each node gets two independent tables. Paths use their mean, and
with d the relative half-difference in each life's factor, the sum of d_i d_j over pairs of lives estimates
the bias: exactly for two factors, and to second order for more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float


class Gaps(NamedTuple):
    """Relative half-differences between the twins, given the record."""

    likelihood: Float[Array, "*nodes classes"]
    lost: Float[Array, "*nodes classes years"]
    spared: Float[Array, "*nodes classes years"]


def merge(
    fit: Float[Array, "twice classes"],
    cdf: Float[Array, "twice classes years"],
    noisy: Bool[Array, " classes"],
) -> tuple[Array, Array, Gaps]:
    """The mean log-likelihood and chances of neighbouring pairs of tables, and their gaps where `noisy`."""
    first = jax.nn.sigmoid(fit[::2] - fit[1::2])[..., None]
    lost, spared = ((first * part[::2], (1 - first) * part[1::2]) for part in (cdf, 1 - cdf))
    gap = lambda a, b: jnp.where(noisy[:, None] & (a + b > 0), (a - b) / (a + b), 0)
    gaps = Gaps(gap(first, 1 - first)[..., 0], gap(*lost), gap(*spared))
    return jnp.logaddexp(fit[::2], fit[1::2]) - jnp.log(2.0), lost[0] + lost[1], jax.lax.stop_gradient(gaps)


def pair_sum(gap: Float[Array, "*some lives"]) -> Float[Array, "*some"]:
    return (gap.sum(-1) ** 2 - jnp.sum(gap**2, -1)) / 2


def log_correction(bias: Array) -> Array:
    return jax.lax.stop_gradient(jnp.log1p(-jnp.nan_to_num(bias).clip(-0.8, 0.8)))
