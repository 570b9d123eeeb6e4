"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller 2004).

Each line is scanned on a coarse grid, and the two likeliest crossings are refined, so a line may fail on
either side or in between. A few random points on it then check that picture and correct it, which keeps the
estimate unbiased whatever the grid has missed.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jaxrel.core.errors import require, require_count
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.special import as_float, log_normal_mass, normal_cdf
from jaxrel.reliability.estimate import Estimate, without_gradient
from jaxrel.reliability.form import Form, solve_form
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.weights import Moments, chunking, weighted_estimate
from jaxrel.variables.vector import RandomVector

_GRID, _CROSSINGS, _HALVINGS, _CHECKS = 12, 2, 7, 4
_COST = _GRID + _CROSSINGS * _HALVINGS + _CHECKS
_CHECK_SPREAD = 1.5
_RESOLUTION = 1e-3  # the least cov claimed: an error in the crossings too small for the checks to meet


def line_sampling(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    lines: int = 1000,
    towards: Form | ArrayLike | None = None,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) from parallel lines of 30 evaluations each.

    They run `towards` a result of `form` (by default, its own) or a point of the surface in standard
    normals. A failure region that lies sideways from that direction may be missed.
    """
    problem = Problem(g, x)
    lines = require_count("lines", lines, 2, 5e7)
    found = solve_form(problem) if towards is None else towards
    if isinstance(found, Form):
        direction, beta, code = found.alpha, found.beta, found.code
    else:
        beta = jnp.linalg.norm(point := as_float(found))
        require(beta > 0, "towards must not be the origin")
        direction, code = point / beta, jnp.asarray(0)
    require(direction.shape == (x.dimension,), f"towards must be one point of {x.dimension} standard normals")
    spent = jnp.asarray(found.evaluations if towards is None else 0, "int32")  # type: ignore[union-attr]
    direction, beta = jax.lax.stop_gradient((direction, beta))
    return _lines(problem, key, direction, beta, code.astype("int32"), spent, lines).checked(throw)


def _one_line(problem: Problem, direction: Array, beta: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The probabilities of failure, safety and NaN along one line, as logarithms and signs; and its NaNs."""
    u = noise[: len(direction)]
    foot = u - jnp.sum(u * direction) * direction
    along = jax.vmap(lambda t: problem(foot + t * direction))
    reach = jnp.abs(beta) + 4
    grid = reach * (2 * (jnp.arange(_GRID) + normal_cdf(noise[-1])) / _GRID - 1)
    checks = beta + _CHECK_SPREAD * noise[-1 - _CHECKS : -1]
    values, checked = jnp.split(along(jnp.append(grid, checks)), [_GRID])
    failed = ~(values > 0)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        places, found = ends
        middle = places.mean(0)
        value = along(middle)
        same = (value > 0) == (found[0] > 0)
        moved = jnp.stack([same, ~same])
        return jnp.where(moved, middle, places), jnp.where(moved, value, found)

    def crossing(places: Array, found: Array) -> Array:
        part = found[0] / (found[0] - found[1])
        return places[0] + jnp.where((part >= 0) & (part <= 1), part, 0.5) * (places[1] - places[0])

    places, found = jnp.stack([grid[:-1], grid[1:]]), jnp.stack([values[:-1], values[1:]])
    cells = jnp.argsort(jnp.where(failed[1:] != failed[:-1], jnp.abs(places.sum(0)), jnp.inf))[:_CROSSINGS]
    refined = jax.lax.fori_loop(0, _HALVINGS, halve, (places[:, cells], found[:, cells]))
    edges = crossing(places, found).at[cells].set(crossing(*refined))

    # Each grid point speaks for the stretch between the edges on its two sides.
    log_mass = log_normal_mass(jnp.append(-1e3, edges), jnp.append(edges, 1e3))
    kinds = lambda value: as_float(jnp.stack([~(value > 0), value > 0, jnp.isnan(value)]))
    expected = kinds(values)[:, jnp.sum(checks[:, None] > edges, axis=1)]
    log_ratio = (noise[-1 - _CHECKS : -1] ** 2 - checks**2) / 2 + np.log(_CHECK_SPREAD / _CHECKS)
    factors = jnp.hstack([kinds(values), kinds(checked) - expected])
    log_sum, sign = logsumexp(jnp.append(log_mass, log_ratio), axis=1, b=factors, return_sign=True)
    return log_sum, sign, jnp.isnan(values).sum() + jnp.isnan(checked).sum()


@eqx.filter_jit
def _lines(
    problem: Problem, key: Array, direction: Array, beta: Array, code: Array, spent: Array, lines: int
) -> Estimate:
    key = fast_key(key)
    chunks, size = chunking(lines, problem.dimension * (_GRID + _CHECKS))
    direction, beta = jnp.nan_to_num(direction), jnp.clip(jnp.nan_to_num(beta), -8, 30)

    def add(number: Array, moments: Moments) -> Moments:
        noise = standard_normal(jax.random.fold_in(key, number), (size, problem.dimension + _CHECKS + 1))
        log_weight, sign, undefined = jax.vmap(lambda row: _one_line(problem, direction, beta, row))(noise)
        return moments.add(log_weight.T, undefined.sum(), sign.T)

    moments = jax.lax.fori_loop(0, chunks, add, Moments.empty())
    drawn = chunks * size
    result = weighted_estimate(moments, drawn, code, spent + drawn * _COST, "Line sampling", _RESOLUTION)
    return without_gradient(result, problem.probe())
