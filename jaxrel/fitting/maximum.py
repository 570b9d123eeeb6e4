"""The maximum of a likelihood, by Newton's method. Nothing depends on the units of the data.

SciPy's optimisers stop on a small slope, which a likelihood that levels off for ever has too. Here a maximum
counts only if the last steps shrank quadratically.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError, require
from jaxrel.core.kernel import Kernel
from jaxrel.fitting.model import Coordinates, StatisticalModel, afresh

_MOST_STEPS = 200
_MOST_HALVINGS = 50
_SETTLED = 1e-11  # the squared length of a step, in standard errors
_QUADRATIC = 0.05  # of that length to the one before; on a likelihood that levels off for ever it is 0.37
_FLATTEST = 1e-9  # eigenvalue of the information with a unit diagonal, below which parameters are confounded
_ROUNDING = 1e-12  # of the log-likelihood
_BRIEF_NUMBERS = 2**14  # in the data: the search is then over sooner than optimising its code would be
_ROUGH_SLOPE = 1e-3  # of the objective, at which a climb ends
_ROUGH_VARIANCE = 0.25  # a first guess for each coordinate, where there is no curvature to read


class Maximum(NamedTuple):
    """The coordinates, and their covariance by the curvature there."""

    coordinates: np.ndarray
    covariance: np.ndarray


def size_of(model: StatisticalModel) -> int:
    """How many numbers it holds."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(model))


@Kernel
def _expansion(model: StatisticalModel, c: Coordinates) -> tuple[Array, Array, Array]:
    """The objective, its gradient and its Hessian."""

    def gradient(c: Coordinates) -> tuple[Array, tuple[Array, Array]]:
        slope, value = jax.jacfwd(lambda c: (model.objective(c),) * 2, has_aux=True)(c)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(c)
    return value, slope, hessian


@Kernel
def _loss(model: StatisticalModel, c: Coordinates) -> Array:
    value = model.objective(c)
    return jnp.where(jnp.isnan(value), jnp.inf, -value)


def maximise(model: StatisticalModel, start: np.ndarray, where: str, advice: str) -> Maximum:
    """The nearest maximum. If there is none, the error begins with `where` and ends with the `advice`."""
    found = (_by_newton if model.geometry.smooth else _by_simplex)(model, start, where)
    if found is None:
        raise InputError(
            f"{where}: the likelihood has no maximum at which all parameters are fixed. {advice}"
        )
    return found


@Kernel
def _loss_and_slope(model: StatisticalModel, c: Coordinates) -> tuple[tuple[Array, Array], Array]:
    """Also the log-likelihood."""
    return jax.value_and_grad(lambda c: (-model.objective(c), model.log_likelihood(c)), has_aux=True)(c)


def climb(model: StatisticalModel, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """The best coordinates that these `starts` lead to, and the log-likelihood there.

    It is rough, but cheap to compile: enough to choose among models, and to start `maximise`.
    """
    from scipy.optimize import minimize

    kernel = _loss_and_slope.brief_if(size_of(model) <= _BRIEF_NUMBERS)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        private = jax.device_put(afresh(model))

        def loss_and_slope(c: np.ndarray) -> tuple[float, np.ndarray]:
            (loss, _), slope = jax.device_get(kernel(private, c.copy()))
            return (loss, slope) if np.isfinite([loss, *slope]).all() else (np.inf, np.zeros_like(c))

        ends = [
            minimize(loss_and_slope, start, jac=True, method="BFGS", tol=_ROUGH_SLOPE) for start in starts
        ]
        best = min(ends, key=lambda end: end.fun).x
        return best, float(kernel(private, best)[0][1])


def _by_newton(model: StatisticalModel, c: np.ndarray, where: str) -> Maximum | None:
    kernel = _expansion.brief_if(size_of(model) <= _BRIEF_NUMBERS)

    def expand(c: np.ndarray) -> list[np.ndarray] | None:
        parts = [np.asarray(part) for part in kernel(model, c)]
        return parts if all(np.isfinite(part).all() for part in parts) else None

    here = expand(c)
    require(here is not None, f"{where}: some of the data are impossible where the search starts")
    length_before = np.inf
    for _ in range(_MOST_STEPS):
        value, slope, hessian = here  # type: ignore[misc]
        unit = np.sqrt(np.abs(hessian.diagonal()))
        if not np.all(unit > 0):
            return None
        curvatures, axes = np.linalg.eigh(-hessian / unit / unit[:, None])
        # With their sizes alone, the step also leads uphill where the likelihood is not concave.
        covariance = (axes / np.abs(curvatures).clip(_FLATTEST)) @ axes.T / unit / unit[:, None]
        step = (c + covariance @ slope) - c  # what the floats can hold of it
        length = np.abs(curvatures) @ (axes.T @ (step * unit)) ** 2
        if length < _SETTLED:
            fixed = curvatures[0] > _FLATTEST and length < _QUADRATIC * length_before
            return Maximum(c + step, covariance) if fixed else None
        length_before = length
        for _ in range(_MOST_HALVINGS):
            here = expand(c + step)
            if here is not None and here[0] >= value - _ROUNDING * (1 + abs(value)):
                break
            step = step / 2
        else:
            return None
        c = c + step
    return None


def _by_simplex(model: StatisticalModel, c: np.ndarray, where: str) -> Maximum | None:
    from scipy.optimize import minimize

    kernel = _loss.brief_if(size_of(model) <= _BRIEF_NUMBERS)
    for _ in range(2):  # the simplex may have collapsed on a kink
        options = {"initial_simplex": c + np.eye(len(c) + 1, len(c)), "xatol": np.inf, "fatol": 1e-10}
        found = minimize(lambda c: float(kernel(model, c)), c, method="Nelder-Mead", options=options)
        c = found.x
    return Maximum(c, _ROUGH_VARIANCE * np.eye(len(c))) if np.isfinite(found.fun) else None
