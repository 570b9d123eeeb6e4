"""The correlation of two standard normals that gives two marginals theirs (Liu and Der Kiureghian 1986).

By Mehler's formula the physical correlation is a power series in the normal one, with the products of the
marginals' Hermite coefficients for its terms. That series is solved for.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.roots import bisect
from jaxrel.variables.marginal import HERMITE_NODES, HERMITE_WEIGHTS, Marginal

_TERMS = 40


def _projection() -> np.ndarray:
    # Built afresh: JAX remembers a NumPy array in the float type that first read it.
    norms = np.sqrt(np.cumprod(np.arange(1.0, _TERMS + 1)))
    return (
        np.polynomial.hermite_e.hermevander(HERMITE_NODES, _TERMS)[:, 1:] / norms * HERMITE_WEIGHTS[:, None]
    )


@jax.jit
def hermite_coefficients(marginal: Marginal) -> Float[Array, "*shape terms"]:
    """The coefficients of the standardised marginal in the orthonormal Hermite polynomials."""
    values = jnp.moveaxis(marginal._at_nodes() - marginal.from_normal(0.0), 0, -1)
    coefficients = (values / jnp.abs(values).max(-1, keepdims=True)) @ _projection()
    coefficients /= jax.lax.stop_gradient(coefficients[..., :1])
    return coefficients / jnp.linalg.norm(coefficients, axis=-1, keepdims=True)


def physical_correlation(first: Array, second: Array, normal: Array) -> Array:
    """The correlation that `normal` leads to, for marginals with these coefficients."""
    powers = jnp.cumprod(jnp.broadcast_to(normal[..., None], (*normal.shape, _TERMS)), axis=-1)
    return jnp.sum(first * second * powers, axis=-1)


@jax.jit
def solve_correlation(first: Array, second: Array, physical: Array) -> tuple[Array, Array, Array]:
    """The normal correlation, NaN where there is none, and the least and most that can be reached."""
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
