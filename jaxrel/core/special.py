"""The standard normal and log-space arithmetic, accurate in both tails and in float32."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrel.core.errors import is_traced

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
LOG_2 = math.log(2)
Z_95 = 1.959963984540054
HUGE = 1e37  # about the largest that float32 holds, with room for a few sums
SMALL = 1e-30  # the same, where the result is multiplied further


def as_float(value: Any) -> Array:
    """An array of the default float type, so that 1, 1.0 and NumPy's 1.0 share one compilation."""
    return jnp.asarray(value, dtype=float)


def numpy_unless_traced(*values: Any) -> Any:
    """The library for arithmetic on parameters. Outside a kernel, JAX compiles each operation for 30 ms."""
    return jnp if is_traced(values) else np


def log_normal_density(u: Array) -> Array:
    """ln phi(u)."""
    return -0.5 * u * u - LOG_SQRT_2PI


def normal_cdf(u: ArrayLike) -> Array:
    """Phi(u), with all its digits in the lower tail."""
    return 0.5 * jax.lax.erfc(-as_float(u) / math.sqrt(2))


@jax.custom_jvp
@jax.jit
def log_normal_cdf(u: Array) -> Array:
    """ln Phi(u). JAX's `log_ndtr` loses its relative accuracy between u = 3 and 8."""
    far = 12.0 if u.dtype == jnp.float32 else 36.0  # where erfc nears underflow
    size = jnp.abs(u)
    tail = 0.5 * jax.lax.erfc(size / math.sqrt(2))
    r = 1 / (u * u)
    mills = (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))) / size
    rest = 1 - tail
    # One logarithm serves all three ranges; tail / (1 - rest) undoes the rounding of rest.
    log = jnp.log(jnp.where(u > 0, rest, jnp.where(size > far, mills, tail)))
    upper = jnp.where(rest == 1, -tail, log * (tail / (1 - rest)))
    return jnp.where(u > 0, upper, jnp.where(size > far, log_normal_density(u) + log, log))


@log_normal_cdf.defjvp
def _log_normal_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (u,) = primals
    (du,) = tangents
    value = log_normal_cdf(u)
    finite = jnp.isfinite(u)
    slope = jnp.exp(log_normal_density(jnp.where(finite, u, 0)) - jnp.where(finite, value, 0))
    return value, jnp.where(finite, slope, 0) * du


@jax.jit
def log1mexp(x: Array) -> Array:
    """ln(1 - exp(x)) for x <= 0. At x = 0 it is -inf with gradient zero."""
    near = x > -LOG_2
    zero = x >= 0
    small = jnp.log(-jnp.expm1(jnp.where(near & ~zero, x, -1.0)))
    large = jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x)))
    return jnp.where(zero, -jnp.inf, jnp.where(near, small, large))


@jax.jit
def log_add(a: Array, b: Array) -> Array:
    """`logaddexp`, with a gradient of zero and not NaN where both are -inf."""
    empty = (a == -jnp.inf) & (b == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jnp.logaddexp(jnp.where(empty, 0, a), jnp.where(empty, 0, b)))


def log_sum(terms: Array) -> Array:
    """`logsumexp` over the first axis, with a gradient of zero and not NaN where all are -inf."""
    largest = jax.lax.stop_gradient(terms.max(0)).clip(-HUGE)
    return largest + safe_log(jnp.exp(terms - largest).sum(0))


def log_normal_mass(low: Array, high: Array) -> Array:
    """ln P(low < U <= high), from the tail in which the difference does not cancel."""
    low, high = jnp.broadcast_arrays(low, high)
    mirror = low > 0
    outer, inner = log_normal_cdf(jnp.where(mirror, jnp.stack([-high, -low]), jnp.stack([low, high])))
    empty = inner == -jnp.inf
    return inner + log1mexp(jnp.where(empty, 0, outer) - jnp.where(empty, 0, inner))


@jax.jit
def safe_log(x: Array) -> Array:
    """ln x, and -inf with gradient zero for x <= 0. NaN stays NaN."""
    empty = x <= 0
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1.0, x)))


@jax.custom_jvp
@jax.jit
def normal_quantile(log_p: Array) -> Array:
    """The u with ln Phi(u) = log_p."""
    upper = log_p > -LOG_2
    far = log_p < -60
    u = ndtri(jnp.where(upper, -jnp.expm1(log_p), jnp.exp(log_p)))
    # Past the range of exp, iterate on the tail's expansion instead.
    twice = -2 * (jnp.minimum(log_p, -60) + LOG_SQRT_2PI)
    square = twice - jnp.log(twice)
    for _ in range(7 if log_p.dtype == jnp.float64 else 2):
        r = 1 / square
        series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r * (1 - 11 * r)))))
        square = twice - jnp.log(square / series**2)
    u = jnp.where(far, -jnp.sqrt(square), jnp.where(upper, -u, u))
    return jnp.where(log_p == -jnp.inf, -jnp.inf, u)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (log_p,) = primals
    (d,) = tangents
    u = normal_quantile(log_p)
    finite = jnp.isfinite(u)
    slope = jnp.exp(jnp.where(finite, log_p, 0) - log_normal_density(jnp.where(finite, u, 0)))
    return u, jnp.where(finite, slope, 0) * d


def normal_from_tails(log_cdf: Array, log_sf: Array) -> Array:
    """The standard normal with these two tail probabilities, read off the smaller."""
    lower = log_cdf < log_sf
    u = normal_quantile(jnp.where(lower, log_cdf, log_sf))
    return jnp.where(lower, u, -u)


@jax.jit
def log_hazard_of_normal(u: Array) -> Array:
    """ln(-ln Phi(-u)): the logarithm of the unit exponential variable at the same quantile as u."""
    far = u < -9  # there -ln(1 - p) equals p, which may underflow
    log_p = log_normal_cdf(jnp.where(far, u, -u))
    return jnp.where(far, log_p, jnp.log(-log_p))


def log_cdf_of_hazard(log_hazard: Array) -> Array:
    """ln(1 - exp(-h)) from ln h, also where h underflows."""
    far = log_hazard < -40
    return jnp.where(far, log_hazard, log1mexp(-jnp.exp(jnp.clip(log_hazard, -40, 80))))


def log_density_of_log_hazard(log_hazard: Array) -> Array:
    """ln of the density of the logarithm of a unit exponential variable."""
    return jnp.where(log_hazard == jnp.inf, -jnp.inf, log_hazard - jnp.exp(log_hazard))


@jax.jit
def normal_of_hazard(log_hazard: Array) -> Array:
    """The inverse of `log_hazard_of_normal`."""
    return normal_from_tails(log_cdf_of_hazard(log_hazard), -jnp.exp(log_hazard))


def student_95(degrees: Any) -> Any:
    """The 97.5 % quantile of Student's t, by Fisher's expansion: within 0.3 % from 3 degrees of freedom."""
    r = 1 / degrees
    return Z_95 + r * (2.372271 + r * (2.822499 + r * (2.555850 + r * 1.589534)))
