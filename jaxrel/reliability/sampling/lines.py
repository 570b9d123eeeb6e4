"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller 2004).

Each line is scanned on a coarse grid, and the two likeliest crossings are refined, so a line may fail on
either side or in between. A few random points on it then check that picture and correct it, which keeps the
estimate unbiased whatever the grid has missed.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jaxrel.core.errors import require, require_count
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.roots import narrow
from jaxrel.core.special import as_float, log_normal_mass, normal_cdf
from jaxrel.core.trees import without_gradient
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.form.first_order import Form, solve_form
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.sampling.weights import Moments, chunking, weighted_estimate
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

_GRID = 12  # points of the scan along a line
_BEYOND_BETA = 4.0  # the scan reaches so much further than the design point, each way
_CROSSINGS = 2  # that are refined: those nearest the origin
_HALVINGS = 7  # of a crossing's cell, before it is interpolated
_CHECKS = 4  # random points on a line
_FAR = 1e3  # stands for the infinite ends of a line
_COST = _GRID + _CROSSINGS * _HALVINGS + _CHECKS
_CHECK_SPREAD = 1.5  # the standard deviation of the checks around the design point
_RESOLUTION = 1e-3  # the least cov claimed: an error in the crossings too small for the checks to meet
_BETA_RANGE = -8, 30  # beyond it the grid would be too coarse, for a probability that is 1 or 0 anyway


@watching_solvers
def line_sampling(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    lines: int = 1000,
    towards: Form | ArrayLike | None = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) from parallel lines of 30 evaluations each (Koutsourelakis et al. 2004).

    A failure region that lies sideways from their direction may be missed.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        lines: How many to draw.
        towards: A result of `form`, or a point of the surface in standard normals. By default it is `form(g,
            x)`.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval.
    """
    problem = Problem(g, x, batch_size=batch_size)
    lines = require_count("lines", lines, 2, 5e7)
    found = solve_form(problem) if towards is None else towards
    if isinstance(found, Form):
        direction = found.alpha
        beta = found.beta
        code = found.code
    else:
        beta = jnp.linalg.norm(point := as_float(found))
        require(beta > 0, "towards must not be the origin")
        direction = point / beta
        code = jnp.asarray(0)
    require(direction.shape == (x.dimension,), f"towards must be one point of {x.dimension} standard normals")
    spent = jnp.asarray(found.evaluations if towards is None else 0, "int32")  # type: ignore[union-attr]
    direction, beta = jax.lax.stop_gradient((direction, beta))
    return _lines(problem, key, direction, beta, code.astype("int32"), spent, lines).checked(throw)


def _kinds(value: Array) -> Array:
    """Indicators of failure, safety and NaN. NaN counts as failure too."""
    return as_float(jnp.stack([~(value > 0), value > 0, jnp.isnan(value)]))


def _interpolated(start: tuple[Array, Array], end: tuple[Array, Array]) -> Array:
    """Where g is zero between two places with their values; the middle, if it does not cross there."""
    part = start[1] / (start[1] - end[1])
    return start[0] + jnp.where((part >= 0) & (part <= 1), part, 0.5) * (end[0] - start[0])


def _edges(g_along: Callable[[Array], Array], grid: Array, values: Array) -> Array:
    """A place in each cell of the `grid` at which the state may change, refined in the likeliest cells."""

    def probe(start: tuple[Array, Array], end: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        middle = (start[0] + end[0]) / 2
        value = g_along(middle)
        return (middle, value), (value > 0) == (start[1] > 0)

    crosses = (values[1:] > 0) != (values[:-1] > 0)
    cells = jnp.argsort(jnp.where(crosses, jnp.abs(grid[:-1] + grid[1:]), jnp.inf))[:_CROSSINGS]
    refined = narrow(probe, (grid[cells], values[cells]), (grid[cells + 1], values[cells + 1]), _HALVINGS)
    rough = _interpolated((grid[:-1], values[:-1]), (grid[1:], values[1:]))
    return rough.at[cells].set(_interpolated(*refined))


def _one_line(problem: Problem, direction: Array, beta: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The probabilities of failure, safety and NaN along one line, as logarithms and signs; and its NaNs.

    `noise` holds the normals that place the line, then those of the checks, and one that shifts the grid.
    """
    u, check_noise, (shift,) = jnp.split(noise, [len(direction), len(direction) + _CHECKS])
    foot = u - jnp.sum(u * direction) * direction

    def g_along(t: Array) -> Array:
        return problem.values(foot[:, None] + t * direction[:, None])

    reach = jnp.abs(beta) + _BEYOND_BETA
    grid = reach * (2 * (jnp.arange(_GRID) + normal_cdf(shift)) / _GRID - 1)
    checks = beta + _CHECK_SPREAD * check_noise
    values, checked = jnp.split(g_along(jnp.append(grid, checks)), [_GRID])
    edges = _edges(g_along, grid, values)

    # Each grid point speaks for the stretch between the edges on its two sides.
    log_mass = log_normal_mass(jnp.append(-_FAR, edges), jnp.append(edges, _FAR))
    # The checks are an importance sample of the difference between the truth and that picture.
    expected = _kinds(values)[:, jnp.sum(checks[:, None] > edges, axis=1)]
    log_ratio = (check_noise**2 - checks**2) / 2 + np.log(_CHECK_SPREAD / _CHECKS)
    factors = jnp.hstack([_kinds(values), _kinds(checked) - expected])
    log_sum, sign = logsumexp(jnp.append(log_mass, log_ratio), axis=1, b=factors, return_sign=True)
    return log_sum, sign, jnp.isnan(values).sum() + jnp.isnan(checked).sum()


@Kernel
def _lines(
    problem: Problem, key: Array, direction: Array, beta: Array, code: Array, spent: Array, lines: int
) -> Estimate:
    """The estimate along `direction`, which a search with this status `code` found in `spent` evaluations."""
    key = fast_key(key)
    chunks, size = chunking(lines, problem.dimension * (_GRID + _CHECKS))
    at_once = max(problem.at_once(size * (_GRID + _CHECKS)) // (_GRID + _CHECKS), 1)
    direction = jnp.nan_to_num(direction)
    beta = jnp.clip(jnp.nan_to_num(beta), *_BETA_RANGE)

    def add(number: Array, moments: Moments) -> Moments:
        noise = standard_normal(jax.random.fold_in(key, number), (size, problem.dimension + _CHECKS + 1))
        log_weight, sign, undefined = jax.lax.map(
            partial(_one_line, problem, direction, beta), noise, batch_size=at_once
        )
        return moments.add(log_weight.T, undefined.sum(), sign.T)

    moments = jax.lax.fori_loop(0, chunks, add, Moments.empty())
    drawn = chunks * size
    result = weighted_estimate(
        moments, drawn, code, spent + drawn * _COST, "Line sampling", _RESOLUTION, problem.has_solver
    )
    return without_gradient(result, problem.parameters)
