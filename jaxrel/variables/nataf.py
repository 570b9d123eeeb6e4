"""The correlation of two standard normals that gives two marginals theirs (Liu and Der Kiureghian 1986).

By Mehler's formula the physical correlation is a power series in the normal one, with the products of the
marginals' Hermite coefficients for its terms. That series is solved for.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.arrays import compiled, constant, library, on_host, run
from jaxrel.core.errors import require
from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float
from jaxrel.variables.marginal import Marginal, is_rough, quadrature

_TERMS = 40
_FEW_PAIRS = 1000  # whose correlations are solved for on the host, in less time than compiling would take
_MOST_LOST = 2e-3  # of a variance, by the series' end; a correlation is then off by at most as much


def _projection(marginal: Marginal) -> np.ndarray:
    # Built afresh: JAX remembers a NumPy array in the float type that first read it.
    nodes, weights = quadrature(marginal)
    norms = np.sqrt(np.cumprod(np.arange(1.0, _TERMS + 1)))
    return np.polynomial.hermite_e.hermevander(nodes, _TERMS)[:, 1:] / norms * weights[:, None]


def hermite_coefficients(marginal: Marginal) -> Float[Any, "*shape terms"]:
    """The coefficients of the standardised marginal in the orthonormal Hermite polynomials."""
    at_nodes, std = on_host(_at_nodes.brief_if(math.prod(marginal.shape) ** 2 <= _FEW_PAIRS)(marginal))
    coefficients, complete = run(_coefficients, at_nodes, std, _projection(marginal).astype(at_nodes.dtype))
    require(
        complete,
        f"the correlation of this {type(marginal).__name__} cannot be solved for: it has steps, or its tail "
        "is too heavy. Give normal_correlation in place of correlation",
    )
    return coefficients


@Kernel
def _at_nodes(marginal: Marginal) -> tuple[Array, Array | None]:
    return marginal._at_nodes(), marginal.std if is_rough(marginal) else None


def _coefficients(at_nodes: Any, std: Any, projection: Any) -> tuple[Any, Any]:
    """Also whether the series holds all of the variance, if a `std` is given; if not, they are NaN."""
    xp = library()
    values = xp.moveaxis(at_nodes - at_nodes[len(at_nodes) // 2], 0, -1)
    largest = xp.abs(values).max(-1, keepdims=True)
    coefficients = (values / largest) @ projection
    complete = True
    if std is not None:
        held = xp.sum((coefficients * largest / std[..., None]) ** 2, axis=-1)
        complete = xp.all(xp.abs(held - 1) < _MOST_LOST)
        coefficients = xp.where(complete, coefficients, np.nan)
    coefficients = coefficients / constant(coefficients[..., :1])
    return coefficients / xp.linalg.norm(coefficients, axis=-1, keepdims=True), complete


def physical_correlation(first: Any, second: Any, normal: Any) -> Any:
    """The correlation that `normal` leads to, for marginals with these coefficients."""
    terms = library().moveaxis(first * second, -1, 0)[::-1]
    return normal * (np.polyval(terms, normal) if is_eager() else jnp.polyval(terms, normal, unroll=1))


def solve_correlation(first: Any, second: Any, physical: ArrayLike) -> tuple[Any, Any, Any]:
    """The normal correlation, NaN where there is none, and the least and most that can be reached."""
    pairs = np.broadcast_shapes(first.shape[:-1], second.shape[:-1], np.shape(physical))
    solve = run if math.prod(pairs) <= _FEW_PAIRS else compiled
    return solve(_solved, *on_host((first, second, as_float(physical))))


def _solved(first: Any, second: Any, physical: Any) -> tuple[Any, Any, Any]:
    xp = library()
    one = xp.ones(np.broadcast_shapes(first.shape[:-1], second.shape[:-1], physical.shape), physical.dtype)
    least = physical_correlation(first, second, -one)
    most = physical_correlation(first, second, one)
    normal = bisect(lambda r: physical_correlation(first, second, r) - physical, xp.asarray(-one), one)
    slack = 16 * np.finfo(one.dtype).eps
    # Exact at the ends and at zero, where rounding would leave a trace of own noise or of dependence.
    exact = xp.where(physical >= most - slack, 1, xp.where(physical <= least + slack, -1, normal))
    normal += constant(xp.where(physical == 0, 0, exact) - normal)
    reachable = (physical >= least - slack) & (physical <= most + slack)
    return xp.where(reachable, normal, np.nan), least, most
