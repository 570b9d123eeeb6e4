"""Importance sampling, around design points or from a mixture fitted by the cross-entropy method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jaxrel.core.errors import require, require_count
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float, log_normal_cdf
from jaxrel.core.status import Status
from jaxrel.core.trees import without_gradient
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.form.first_order import Form, nearest_design_points
from jaxrel.reliability.form.search import default_tolerance
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.sampling.mixture import FARTHEST_SQUARED, Mixture, around, refit, spread_for
from jaxrel.reliability.sampling.weights import Moments, chunking, weighted_estimate
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

_STARTS = 32  # of the search for design points, as in `design_points`
_LEAST_SHARE = 0.02  # of a far design point, against 1 for the nearest
_REFITS = 3  # steps of expectation-maximisation in each level
_FIRST_REACH_SQUARED = 16.0  # the first mixture's wide component aims at a reliability index of 4
_FIRST_LOG_WIDTH = 2  # over ln of the largest |g|: the first smoothed indicator is nearly flat
_MOST_LOG_SHARPENING = 15  # of that indicator in one level
_COMPONENTS = 16  # of the cross-entropy mixture
_KEPT = 0.3  # of the effective samples from one level to the next: a cov of 1.5 in the weights


@watching_solvers
def importance_sampling(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 10_000,
    around: Form | ArrayLike | None = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) from normals centred on design points, and a tenth from one wide normal.

    A failure region far from all of the points may be missed.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        samples: How many to draw.
        around: A result of `form` or `design_points`, or points in standard normals. By default it is
            `design_points(g, x)`.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval.
    """
    problem = Problem(g, x, batch_size=batch_size)
    samples = require_count("samples", samples, 2, 1e9)
    if around is not None and not isinstance(around, Form):
        around = as_float(around)
    centres = around.u if isinstance(around, Form) else around
    require(
        centres is None or (centres.ndim in (1, 2) and centres.shape[-1] == x.dimension),
        f"around must hold points of {x.dimension} standard normals",
    )
    found = nearest_design_points(problem, _STARTS, default_tolerance()) if around is None else around
    code, spent = (found.code.ravel()[0], found.evaluations.ravel()[0]) if isinstance(found, Form) else (0, 0)
    centres = jnp.atleast_2d(found.u if isinstance(found, Form) else found)
    spent = jnp.asarray(spent if around is None else 0, "int32")
    result = _importance(
        problem, key, jax.lax.stop_gradient(centres), jnp.asarray(code, "int32"), spent, samples
    )
    return result.checked(throw)


def _sample(problem: Problem, mixture: Mixture, key: Array, samples: int) -> tuple[Moments, int]:
    """The weighted sums of at least so many `samples` from the `mixture`, and how many were drawn."""
    chunks, size = chunking(samples, problem.dimension + len(mixture.share))

    def add(number: Array, moments: Moments) -> Moments:
        u = mixture.draw(jax.random.fold_in(key, number), size)
        value = problem.values(u)
        log_weight = mixture.log_weight(u)
        kinds = jnp.stack([~(value > 0), value > 0, jnp.isnan(value)])
        return moments.add(jnp.where(kinds, log_weight, -jnp.inf), kinds[2].sum())

    return jax.lax.fori_loop(0, chunks, add, Moments.empty()), chunks * size


@Kernel
def _importance(
    problem: Problem, key: Array, centres: Array, code: Array, spent: Array, samples: int
) -> Estimate:
    """The estimate around `centres`, which a search with this status `code` found in `spent` evaluations.

    A centre's share goes with the square root of its density, so that a lesser region is measured too.
    """
    squares = jnp.sum(centres**2, axis=1)
    known = jnp.isfinite(squares)
    nearest = jnp.min(squares, where=known, initial=1e30)
    share = jnp.where(known, jnp.exp((nearest - squares) / 4) + _LEAST_SHARE, 0)
    # Where the medians fail, either side may be the rare one: sample the variables' own law as well.
    inside = problem.side() <= 0
    mixture = around(
        jnp.vstack([centres, jnp.zeros(problem.dimension)]),
        jnp.append(share, inside * share.sum()),
        spread_for(jnp.minimum(nearest, FARTHEST_SQUARED), problem.dimension),
    )
    moments, drawn = _sample(problem, mixture, fast_key(key), samples)
    result = weighted_estimate(
        moments, drawn, code, spent + 1 + drawn, "Importance sampling", has_solver=problem.has_solver
    )
    return without_gradient(result, problem.parameters)


class _CrossEntropyLevel(NamedTuple):
    """The cross-entropy method between two levels."""

    mixture: Mixture
    log_width: Array  # of the smoothed indicator
    done: Array
    number: Array


@watching_solvers
def cross_entropy(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 4000,
    max_levels: int = 30,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) by the improved cross-entropy method (Papaioannou, Geyer and Straub 2019).

    Each level sharpens a smoothed indicator of failure and fits a mixture to it. The estimate comes from one
    more level. It needs no gradient, but follows the values of g as subset simulation does.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        samples: The samples in each level.
        max_levels: The most levels to go through.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval.
    """
    problem = Problem(g, x, batch_size=batch_size)
    samples = require_count("samples", samples, 100, 1e6)
    problem.require_room(samples)
    return _cross_entropy(problem, key, samples, require_count("max_levels", max_levels, 1, 1000)).checked(
        throw
    )


def _log_effective(log_weight: Array) -> Array:
    """ln of the effective sample size, (sum w)^2 / sum(w^2)."""
    return 2 * logsumexp(log_weight) - logsumexp(2 * log_weight)


@Kernel
def _cross_entropy(problem: Problem, key: Array, samples: int, max_levels: int) -> Estimate:
    """The levels, from components in fixed opposite directions, and then the estimate."""
    fitting_key, final_key = jax.random.split(fast_key(key))

    def advance(level: _CrossEntropyLevel) -> _CrossEntropyLevel:
        """Narrow the indicator Phi(-g / width) until a share `_KEPT` of the samples stays effective."""
        u = level.mixture.draw(jax.random.fold_in(fitting_key, level.number), samples)
        value = jax.lax.stop_gradient(problem.values(u))
        value = jnp.where(jnp.isnan(value), -jnp.inf, value)  # so that the weight of NaN is measured too
        log_weight = level.mixture.log_weight(u)

        def smoothed(log_width: Array) -> Array:
            return log_weight + log_normal_cdf(jnp.clip(-value / jnp.exp(log_width), -1e3, 1e3))

        size = jnp.log(jnp.max(jnp.abs(value), where=jnp.isfinite(value), initial=1e-30))
        widest = jnp.where(level.number == 0, size + _FIRST_LOG_WIDTH, level.log_width)
        wanted = _log_effective(smoothed(widest)) + np.log(_KEPT)
        sharp = jnp.where(value <= 0, log_weight, -jnp.inf)
        done = _log_effective(sharp) >= wanted
        log_width = bisect(
            lambda w: _log_effective(smoothed(w)) - wanted, widest - _MOST_LOG_SHARPENING, widest
        )
        log_target = jnp.where(done, sharp, smoothed(log_width))
        mixture = jax.lax.fori_loop(0, _REFITS, lambda _, fitted: refit(fitted, u, log_target), level.mixture)
        return _CrossEntropyLevel(mixture, log_width, done, level.number + 1)

    directions = np.random.default_rng(0).standard_normal((_COMPONENTS // 2, problem.dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    centres = as_float(np.vstack([directions, -directions]))
    mixture = around(centres, jnp.ones(_COMPONENTS), spread_for(_FIRST_REACH_SQUARED, problem.dimension))
    first = _CrossEntropyLevel(mixture, as_float(0), jnp.asarray(False), jnp.int32(0))
    last = jax.lax.while_loop(lambda level: ~level.done & (level.number < max_levels), advance, first)
    moments, drawn = _sample(problem, last.mixture, final_key, samples)
    result = weighted_estimate(
        moments,
        drawn,
        Status.OK,
        last.number * samples + drawn,
        "Cross-entropy",
        has_solver=problem.has_solver,
    )
    return without_gradient(result, problem.parameters)
