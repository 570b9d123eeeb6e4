"""The mean of a two-slope power law with a threshold, over a spectrum of stress ranges."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxrel.variables.vector import Values

Shares = tuple[Array, Array]
NONE = -1e4  # stands for ln 0, and keeps sums and gradients finite


def log_mean_power(v: Values, log_level: Array, m: Array, log_knee: Array | None) -> Array:
    """ln E[g(S)], for ranges S equal to the level, or Weibull with that scale and `v["stress_shape"]`.

    g is S^m above the knee, continues below it with `v["lower_exponent"]`, and is 0 below `v["threshold"]`.
    """
    log_threshold = jnp.log(v["threshold"].clip(1e-18)) if "threshold" in v else None
    upper = m * log_level
    lower = upper if log_knee is None else upper + (v["lower_exponent"] - m) * (log_level - log_knee)
    if "stress_shape" not in v:
        power = upper if log_knee is None else jnp.where(log_level < log_knee, lower, upper)
        return power if log_threshold is None else jnp.where(log_level < log_threshold, NONE, power)

    shape = v["stress_shape"]

    def reduced(log_range: Array) -> Array:
        return (shape * (log_range - log_level)).clip(-60, 6)

    if log_knee is None:
        order = 1 + m / shape
        above = 1 if log_threshold is None else _gamma_shares(order, reduced(log_threshold))[1]
        return upper + gammaln(order) + _log(above)
    log_knee = log_knee if log_threshold is None else jnp.maximum(log_knee, log_threshold)
    order = 1 + m / shape
    lower_order = 1 + v["lower_exponent"] / shape
    between, past_knee = _gamma_shares(lower_order, reduced(log_knee))
    if log_threshold is not None:
        cut, past_cut = _gamma_shares(lower_order, reduced(log_threshold))
        between = jnp.where(between < 0.5, between - cut, past_cut - past_knee)
    return jnp.logaddexp(
        upper + gammaln(order) + _log(_gamma_shares(order, reduced(log_knee))[1]),
        lower + gammaln(lower_order) + _log(between),
    )


def _log(share: ArrayLike) -> Array:
    empty = jnp.asarray(share) < 1e-18  # its square must not underflow in a float32 gradient
    return jnp.where(empty, NONE, jnp.log(jnp.where(empty, 1, share)))


@jax.custom_jvp
def _gamma_shares(order: Array, log_x: Array) -> Shares:
    """The regularised incomplete gamma functions P and Q, to about 1e-6 of each for orders from 1 to 20.

    A fixed number of terms vectorises; JAX's own loop until the slowest element of a batch has converged.
    """
    x = jnp.exp(log_x)
    front = jnp.exp(order * log_x - x - gammaln(order))
    near = x < order + 1
    small = jnp.where(near, x, 1)
    large = jnp.where(near, order + 1, x)
    # Both are kept as a top and a bottom near 1, so that each ends in a single division.
    top = bottom = jnp.ones_like(small)
    for k in range(26, 0, -1):
        bottom = bottom * (1 + k / order)
        top = bottom + top * (small / order)
    below = front * top / (bottom * order)
    top = jnp.zeros_like(large)
    bottom = jnp.ones_like(large)
    scale = 1 / large
    for k in range(10, 0, -1):
        top, bottom = k * (order - k) * scale**2 * bottom, (1 + (2 * k + 1 - order) * scale) * bottom + top
    above = front * scale * bottom / ((1 + (1 - order) * scale) * bottom + top)
    return jnp.where(near, below, 1 - above), jnp.where(near, 1 - below, above)


@_gamma_shares.defjvp
def _gamma_shares_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Shares, Shares]:
    # Differentiating the unrolled terms would take minutes to compile.
    order, log_x = jnp.broadcast_arrays(*primals)
    x = jnp.exp(log_x)
    change = jnp.exp(order * log_x - x - gammaln(order)) * tangents[1]
    change += jax.lax.igamma_grad_a(order, x) * tangents[0]
    return _gamma_shares(*primals), (change, -change)
