"""What the data leave open about the parameters: their posterior under a flat prior.

It is held twice. `ErrorMap` writes it as a function of standard normals, for a reliability analysis; for
normal and lognormal samples and for regression that is exact, and gives Student's predictive distribution.
Points from a widened map, weighted by the likelihood itself, give intervals, and correct the map's first two
moments. For a family with a location and a scale, such intervals have the exact coverage (Lawless 2003).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from jaxrel.core.kernel import BriefKernel, Kernel
from jaxrel.core.sobol import sobol_words
from jaxrel.core.special import as_float
from jaxrel.fitting.maximum import Maximum, size_of
from jaxrel.fitting.model import Geometry, StatisticalModel
from jaxrel.variables.quantile_table import cubic
from jaxrel.variables.vector import Values

_POINTS = 4096
# Of the logistic distribution that they are drawn from: 1.6 standard deviations, with long tails.
_WIDTH = 0.9
_MOST_ROUNDS = 6
_NEGLIGIBLE = 0.01  # a correction of the map, in standard deviations
_LEAST_SHAPE = 0.5  # of the spread's gamma variable: one degree of freedom
_LEAST_VARIANCE = 0.01  # that one round may leave, should few points carry all the weight
_REACH = 12.0  # standard normals, over which that variable is tabulated
_STEP = 0.125  # between the knots: the table is then good to 1e-5
_MANY_NUMBERS = 2**12  # in the data: the likelihood at all points then takes seconds
_PROBES = 64  # points at which the map is tried first, for so many data
_MOST_MISS = 0.1  # of the log-density there; it moves the end of an interval by about as many standard errors
_CHUNK = 2**18  # numbers evaluated at once


class ErrorMap(eqx.Module):
    """From standard normals to the coordinates of the parameters."""

    centre: np.ndarray
    factor: np.ndarray  # Cholesky's, of the covariance at the maximum
    shift: np.ndarray  # this and the next correct the normals
    mixing: np.ndarray
    geometry: Geometry = eqx.field(static=True)

    def _gamma_shapes(self) -> tuple[float, float]:
        """That which the curvature gives, and what is left of it once the locations are estimated."""
        shape = float(self.geometry.power * self.factor[0, 0]) ** -2
        return shape, max(shape - self.geometry.locations / 2, _LEAST_SHAPE)

    def __call__(self, u: Any) -> Any:
        """The normals run along the last axis. NumPy's arrays stay NumPy's."""
        xp = np if isinstance(u, np.ndarray) else jnp
        # JAX gets copies: it remembers a NumPy array in the float type that first read it.
        centre, factor, shift, mixing = (part.copy() for part in jax.tree.leaves(self))
        v = shift + xp.sum(u[..., None, :] * mixing, axis=-1)
        if not self.geometry.power:
            return centre + xp.sum(v[..., None, :] * factor, axis=-1)
        shape, reduced = self._gamma_shapes()
        log_gamma = _log_gamma_at(-np.sign(self.geometry.power).item() * v[..., :1], reduced)
        change = (math.log(shape) - log_gamma) / self.geometry.power
        rest = xp.sum(v[..., None, 1:] * factor[:, 1:], axis=-1)
        slope = factor[:, 0] / factor[0, 0]
        is_location = np.isin(np.arange(len(centre)), 1 + np.arange(self.geometry.locations))
        return centre + xp.where(
            is_location, slope * xp.expm1(change) + xp.exp(change) * rest, slope * change + rest
        )

    def log_stretch(self, u: np.ndarray, c: np.ndarray) -> np.ndarray | float:
        """ln of the map's Jacobian determinant at u, where it gives c; up to a constant."""
        if not self.geometry.power:
            return 0.0
        shape, reduced = self._gamma_shapes()
        change = c[:, 0] - self.centre[0]
        log_gamma = -self.geometry.power * change
        log_density = reduced * log_gamma - shape * np.expm1(log_gamma)
        return self.geometry.locations * change - (self.shift[0] + u @ self.mixing[0]) ** 2 / 2 - log_density


def _log_gamma_at(u: Any, shape: float) -> Any:
    """ln of a gamma variable at the quantile of u. A table for this one shape is far faster than `Gamma`."""
    xp = np if isinstance(u, np.ndarray) else jnp
    knots = np.arange(-_REACH, _REACH + _STEP, _STEP)
    tail = special.ndtr(-np.abs(knots))
    values = np.log(np.where(knots < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)))
    steps = np.gradient(values, edge_order=2)
    place = (u.clip(-_REACH, _REACH) + _REACH) / _STEP
    cell = place.astype(int).clip(0, len(knots) - 2)
    rows = xp.asarray(np.stack([values[:-1], values[1:], steps[:-1], steps[1:]], axis=-1))[cell]
    return cubic(place - cell, *xp.moveaxis(rows, -1, 0))


class Uncertainty(NamedTuple):
    """The map, and weighted points of the posterior.

    Attributes:
        error: The map.
        points: The parameters at each point, by name.
        weights: They add up to 1.
        divergence: Kullback and Leibler's, of the map's distribution from the posterior.
    """

    error: ErrorMap
    points: dict[str, np.ndarray]
    weights: np.ndarray
    divergence: float

    def quantile(self, values: Any, probability: Any) -> np.ndarray:
        """That of `values`, which run over the points along their last axis."""

        def of_row(row: np.ndarray) -> np.ndarray:
            order = np.argsort(row)
            weights = self.weights[order]
            return np.interp(probability, weights.cumsum() - weights / 2, row[order])

        return np.apply_along_axis(of_row, -1, np.asarray(values, float))


@Kernel
def _evaluated(
    model: StatisticalModel, points: Float[Array, "points parameters"]
) -> tuple[Array, Array, Values]:
    def one(c: Array) -> tuple[Array, Array, Values]:
        return model.log_likelihood(c), as_float(model.log_prior(c)), model.parameters(c)

    return jax.vmap(one)(points)


@BriefKernel
def _parameters(model: StatisticalModel, points: Float[Array, "points parameters"]) -> Values:
    return jax.vmap(model.parameters)(points)


def evaluate(
    model: StatisticalModel, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The log-likelihood, the log-prior and the parameters at these coordinates."""
    batch = min(1 << max(_CHUNK // size_of(model), 1).bit_length() - 1, _POINTS)
    chunks = np.resize(points, (-(-len(points) // batch), batch, points.shape[1]))
    results = jax.device_get([_evaluated(model, chunk) for chunk in chunks])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *results)


def _log_posterior(
    model: StatisticalModel, error: ErrorMap, u: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Its density at these normals of the map, up to a constant; and the parameters there."""
    with np.errstate(all="ignore"):
        c = error(u)
        log_likelihood, log_prior, points = evaluate(model, c)
        log_density = log_likelihood + log_prior + error.log_stretch(u, c)
    return np.where(np.isfinite(log_density), log_density, -np.inf), points


def _is_normal(model: StatisticalModel, error: ErrorMap, u: np.ndarray) -> bool:
    """Whether the map alone gives the posterior at a few of the points, as it mostly does for many data."""
    u = u[:_PROBES] / u.std()
    misses = _log_posterior(model, error, u)[0] + (u**2).sum(1) / 2
    return bool(np.isfinite(misses).all() and misses.std() < _MOST_MISS)


def posterior(model: StatisticalModel, found: Maximum) -> Uncertainty:
    """By adaptive importance sampling, on fixed Sobol' points."""
    size = len(found.coordinates)
    unit = np.sqrt(found.covariance.diagonal())
    factor = unit[:, None] * np.linalg.cholesky(found.covariance / unit / unit[:, None])
    error = ErrorMap(found.coordinates, factor, np.zeros(size), np.eye(size), model.geometry)
    # The middles of the cells, so that the points are symmetric in each direction.
    uniform = (np.floor(sobol_words(size, _POINTS).T * (_POINTS / 2**32)) + 0.5) / _POINTS
    u = _WIDTH * special.logit(uniform)
    log_proposal = np.log(uniform * (1 - uniform)).sum(1)
    log_normal_weights = special.log_softmax(-(u**2).sum(1) / 2 - log_proposal)
    if size_of(model) > _MANY_NUMBERS and _is_normal(model, error, u):
        points = jax.device_get(_parameters(model, error(u)))
        return Uncertainty(error, points, np.exp(log_normal_weights), 0.0)
    for _ in range(_MOST_ROUNDS):
        log_density, points = _log_posterior(model, error, u)
        weights = special.softmax(log_density - log_proposal)
        mean = weights @ u
        variances, axes = np.linalg.eigh((u - mean).T * weights @ (u - mean))
        mixing = np.linalg.cholesky(axes * variances.clip(_LEAST_VARIANCE) @ axes.T)
        if max(np.abs(mean).max(), np.abs(mixing - np.eye(size)).max()) < _NEGLIGIBLE:
            break
        error = replace(error, shift=error.shift + error.mixing @ mean, mixing=error.mixing @ mixing)
    kept = weights > 0
    divergence = weights[kept] @ (np.log(weights[kept]) - log_normal_weights[kept])
    return Uncertainty(
        error, {name: row[kept] for name, row in points.items()}, weights[kept], float(divergence)
    )
