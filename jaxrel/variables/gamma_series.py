"""The gamma quantile as one Chebyshev series, in the standard normal and the coefficient of variation."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxrel.core.special import as_float

# of the normal; of the coefficient of variation
_REACH = 9.5
_LEAST = 0.02
_MOST = 0.5
_MIDDLE = (_MOST + _LEAST) / 2
_HALF = (_MOST - _LEAST) / 2


@functools.cache
def _coefficients() -> np.ndarray:
    """Of ln(x / shape) over the coefficient of variation, from SciPy's inverse at Chebyshev points."""
    from scipy import special

    across = chebyshev.chebpts1(30)
    along = chebyshev.chebpts1(52)
    cov = _MIDDLE + _HALF * across[:, None]
    u = _REACH * along
    tail = special.ndtr(-np.abs(u))
    x = np.where(u < 0, special.gammaincinv(cov**-2, tail), special.gammainccinv(cov**-2, tail))
    by_cov = chebyshev.chebfit(across, np.log(x * cov**2) / cov, len(across) - 1)
    return chebyshev.chebfit(along, by_cov.T, len(along) - 1)


def gamma_series(u: Array, shape: Array) -> tuple[Array, Array]:
    """ln(x / shape) at the quantile of u, and where that is good to the last few digits."""
    table = _coefficients()[: 52 if u.dtype == jnp.float64 else 28]
    cov = shape**-0.5
    angle = jnp.arccos(((cov - _MIDDLE) / _HALF).clip(-1, 1))
    basis = jnp.cos(angle[..., None] * as_float(np.arange(table.shape[1])))
    terms = jnp.matmul(basis, as_float(table.T), precision="highest")
    x = u / _REACH
    last = before = jnp.zeros(())
    for degree in range(len(table) - 1, 0, -1):  # Clenshaw's recurrence
        last, before = terms[..., degree] + 2 * x * last - before, last
    return cov * (terms[..., 0] + x * last - before), (jnp.abs(x) <= 1) & (cov >= _LEAST) & (cov <= _MOST)
