"""The correlation of two standard normals that gives two marginals theirs (Liu and Der Kiureghian 1986).

By Mehler's formula the physical correlation is a power series in the normal one, with the products of the
marginals' Hermite coefficients for its terms. That series is solved for.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import require
from jaxrel.core.kernel import Kernel
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float
from jaxrel.variables.marginal import Marginal, is_rough, quadrature

_TERMS = 40
_FEW_PAIRS = 1000  # whose correlations are solved for in less time than optimising the code would take
_MOST_LOST = 2e-3  # of a variance, by the series' end; a correlation is then off by at most as much


def _projection(marginal: Marginal) -> np.ndarray:
    # Built afresh: JAX remembers a NumPy array in the float type that first read it.
    nodes, weights = quadrature(marginal)
    norms = np.sqrt(np.cumprod(np.arange(1.0, _TERMS + 1)))
    return np.polynomial.hermite_e.hermevander(nodes, _TERMS)[:, 1:] / norms * weights[:, None]


def hermite_coefficients(marginal: Marginal) -> Float[Array, "*shape terms"]:
    """The coefficients of the standardised marginal in the orthonormal Hermite polynomials."""
    coefficients, complete = _coefficients.brief_if(math.prod(marginal.shape) ** 2 <= _FEW_PAIRS)(marginal)
    require(
        complete,
        f"the correlation of this {type(marginal).__name__} cannot be solved for: it has steps, or its tail "
        "is too heavy. Give normal_correlation in place of correlation",
    )
    return coefficients


@Kernel
def _coefficients(marginal: Marginal) -> tuple[Float[Array, "*shape terms"], Array | bool]:
    """Also whether the series holds all of the variance; if not, the coefficients are NaN."""
    at_nodes = marginal._at_nodes()
    values = jnp.moveaxis(at_nodes - at_nodes[len(at_nodes) // 2], 0, -1)
    largest = jnp.abs(values).max(-1, keepdims=True)
    coefficients = (values / largest) @ _projection(marginal)
    complete: Array | bool = True
    if is_rough(marginal):
        held = jnp.sum((coefficients * largest / marginal.std[..., None]) ** 2, axis=-1)
        complete = jnp.all(jnp.abs(held - 1) < _MOST_LOST)
        coefficients *= jnp.where(complete, 1, jnp.nan)
    coefficients /= jax.lax.stop_gradient(coefficients[..., :1])
    return coefficients / jnp.linalg.norm(coefficients, axis=-1, keepdims=True), complete


def physical_correlation(first: Array, second: Array, normal: Array) -> Array:
    """The correlation that `normal` leads to, for marginals with these coefficients."""
    return normal * jnp.polyval(jnp.moveaxis(first * second, -1, 0)[::-1], normal, unroll=1)


def solve_correlation(first: Array, second: Array, physical: ArrayLike) -> tuple[Array, Array, Array]:
    """The normal correlation, NaN where there is none, and the least and most that can be reached."""
    pairs = np.broadcast_shapes(first.shape[:-1], second.shape[:-1], np.shape(physical))
    return _solved.brief_if(math.prod(pairs) <= _FEW_PAIRS)(first, second, as_float(physical))


@Kernel
def _solved(first: Array, second: Array, physical: Array) -> tuple[Array, Array, Array]:
    one = jnp.ones(jnp.broadcast_shapes(first.shape[:-1], second.shape[:-1], physical.shape))
    least = physical_correlation(first, second, -one)
    most = physical_correlation(first, second, one)
    normal = bisect(lambda r: physical_correlation(first, second, r) - physical, -one, one)
    slack = 16 * jnp.finfo(one.dtype).eps
    # Exact at the ends and at zero, where rounding would leave a trace of own noise or of dependence.
    exact = jnp.where(physical >= most - slack, 1, jnp.where(physical <= least + slack, -1, normal))
    normal += jax.lax.stop_gradient(jnp.where(physical == 0, 0, exact) - normal)
    reachable = (physical >= least - slack) & (physical <= most + slack)
    return jnp.where(reachable, normal, jnp.nan), least, most
