"""The first-order reliability method (Hasofer and Lind 1974; Rackwitz and Fiessler 1978)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.display import Shown
from jaxrel.core.errors import ReliabilityError, is_traced, require, require_count
from jaxrel.core.fingerprint import host_runs
from jaxrel.core.roots import with_implicit_gradient
from jaxrel.core.scaling import quotient
from jaxrel.core.special import as_float, log_normal_cdf, normal_cdf
from jaxrel.core.status import Result, Status
from jaxrel.core.trees import frozen, in_default_precision
from jaxrel.reliability.precision import in_best_precision, needs_slope_check, slopes_hold
from jaxrel.reliability.problem import Builder, Model, Problem
from jaxrel.reliability.search import (
    Point,
    Search,
    Tangent,
    default_start,
    default_tolerance,
    differentiable,
    search,
    search_from_each,
    tangent,
)
from jaxrel.reliability.steps import warn_of_steps
from jaxrel.variables.vector import RandomVector, Values

MAX_STEPS = 200


class Form(Result, Shown):
    """A design point: `design_point` in physical values, and `u = beta * alpha` in standard normals.

    `importance` holds each variable's share of the variance of the linearised g, and adds up to 1.
    `evaluations` counts those of g with its gradient; for an external model, every one of its runs.
    """

    beta: Array
    design_point: Values
    importance: Values
    u: Float[Array, " dimension"]
    alpha: Float[Array, " dimension"]
    evaluations: Array

    @property
    def probability(self) -> Array:
        return normal_cdf(-self.beta)

    @property
    def log_probability(self) -> Array:
        return log_normal_cdf(-self.beta)

    def __repr__(self) -> str:
        if not isinstance(self.code, Array) or not isinstance(self.status, Status):
            return eqx.tree_pformat(self, short_arrays=False)
        if self.status != Status.OK:
            return f"FORM: {self.status}. {self.status.message}"
        shares = sorted(((float(share.sum()), name) for name, share in self.importance.items()), reverse=True)
        largest = [f"{name} {share:.0%}" for share, name in shares[:6]]
        return (
            f"FORM: beta {self.beta:.4f}, probability {self.probability:.3e}, "
            f"{self.evaluations:,} evaluations; importance: {', '.join(largest)}"
        )


def form(
    g: Model,
    x: RandomVector,
    *,
    start: ArrayLike | None = None,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    throw: bool = True,
) -> Form:
    """The design point that a search from `start` (standard normals; by default the medians) leads to.

    It is a local one: see `design_points` for several. The result can be differentiated and vmapped.
    """
    require(tolerance is None or tolerance > 0, f"tolerance must be positive, not {tolerance}")
    tolerance = tolerance or default_tolerance()
    max_steps = require_count("max_steps", max_steps, 1, 1e6)

    def analyse(problem: Problem) -> Form:
        point = None if start is None else as_float(start)
        shaped = point is None or point.shape == (x.dimension,)
        require(shaped, f"start must be {x.dimension} standard normals")
        return _form(problem, point, tolerance, max_steps)

    problem, result = in_best_precision(partial(widened_problem, g, x), analyse, start)
    return with_more_evaluations(result, warn_of_steps(problem, result)).checked(throw)


def widened_problem(g: Model, x: RandomVector) -> Problem:
    """The problem, with the numbers that it holds in the float type that is now the default."""
    return Problem(*in_default_precision((g, x)))


def with_more_evaluations(result: Form, count: int) -> Form:
    return replace(result, evaluations=result.evaluations + count) if count else result


@eqx.filter_jit
def _form(problem: Problem, start: Point | None, tolerance: float, max_steps: int) -> Form:
    start = default_start(problem.dimension) if start is None else start
    return describe(problem, search(problem, start, problem.side(), tolerance, max_steps))


def solve_form(problem: Problem, tolerance: float | None = None) -> Form:
    """`form` with its defaults, for other kernels."""
    return _form(problem, None, tolerance or default_tolerance(), MAX_STEPS)


def description_cost(problem: Problem) -> int:
    """The evaluations that `describe` makes."""
    return (1 + _is_correlated(problem)) * problem.gradient_cost + 2 * needs_slope_check(problem)


def _is_correlated(problem: Problem) -> bool:
    return bool(problem.variables.factors) or problem.variables.paired is not None


def describe(problem: Problem, found: Search) -> Form:
    """The result of a search, differentiable in the problem's parameters."""
    at = tangent(problem, differentiable(problem, found.at.u))
    variables = problem.variables
    code = found.code
    if needs_slope_check(problem):
        lost = (code == Status.OK) & ~slopes_hold(*frozen((problem, at)))
        code = jnp.where(lost, Status.PRECISION_LOST, code)
    if _is_correlated(problem):
        # By each variable's own normal, so that the order of correlated variables does not matter.
        slopes = problem.gradient_in_normals(variables.normals(at.u))
        slopes = {name: quotient(slope, at.slope) for name, slope in slopes.items()}
    else:
        slopes = variables.normals(at.alpha)
    total = sum(jnp.sum(slope**2) for slope in slopes.values())
    # A factor, not a selection, so that the gradient of a failed search is NaN too.
    answer = lambda value: value * jnp.where(code == Status.OK, 1, jnp.nan)
    u = at.beta * at.alpha
    return Form(
        code=code,
        beta=answer(at.beta),
        design_point=jax.tree.map(answer, variables.from_normal(u)),
        importance={name: answer(slope**2 / total) for name, slope in slopes.items()},
        u=answer(u),
        alpha=answer(at.alpha),
        evaluations=1 + found.evaluations * problem.gradient_cost + description_cost(problem),
    )


def design_points(g: Model, x: RandomVector, *, starts: int = 32, throw: bool = True) -> Form:
    """The distinct design points that searches from `starts` scattered points find, nearest first.

    They run along the first axis of the result. Under `jit` or `vmap` that has `starts` entries, of which
    the unused ones are NaN, with a status that is not OK.
    """
    starts = require_count("starts", starts, 1, 4096)
    tolerance = default_tolerance()

    def analyse(problem: Problem) -> Form:
        problem.require_room(starts)
        return find_design_points(problem, starts, tolerance)

    problem, points = in_best_precision(partial(widened_problem, g, x), analyse)
    if is_traced(points):
        return points
    found = np.flatnonzero(np.asarray(points.code) == Status.OK)
    if len(found) == 0 and throw:
        raise ReliabilityError(Status(int(points.code[0])).message, points)
    points = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[found if len(found) else [0]]), points)
    # A variable without a slope at one design point may have its say at another.
    nearest = jax.tree.map(lambda leaf: leaf[0], points)
    nearest = replace(nearest, importance=jax.tree.map(lambda share: share.max(0), points.importance))
    return with_more_evaluations(points, warn_of_steps(problem, nearest))


@eqx.filter_jit
def find_design_points(problem: Problem, starts: int, tolerance: float) -> Form:
    scattered = 2.5 * np.random.default_rng(0).standard_normal((starts // 2, 1, problem.dimension))
    mirrored = (scattered * np.array([[1], [-1]])).reshape(-1, problem.dimension)
    origins = jnp.concatenate([default_start(problem.dimension)[None], as_float(mirrored)])[:starts]
    found = search_from_each(problem, origins, problem.side(), tolerance, MAX_STEPS)
    good, u = found.code == Status.OK, found.at.u
    squares = jnp.sum(u**2, axis=1)
    apart = squares + squares[:, None] - 2 * jnp.matmul(u, u.T, precision="highest")
    repeated = jnp.any(jnp.tril((apart < 0.01 * (1 + 0.01 * squares)) & good, -1), axis=1)
    order = jnp.argsort(jnp.where(good & ~repeated, squares, jnp.inf))
    found = found._replace(code=jnp.where(good & repeated, Status.NO_DESIGN_POINT, found.code))
    # Unused entries are described at the best point, where they cannot spoil its gradient.
    kept = found.code[order] == Status.OK
    best = jax.tree.map(lambda leaf: leaf[jnp.where(kept, order, order[0])], found)
    points = jax.vmap(lambda one: describe(problem, one))(best)
    spent = 1 + found.evaluations.sum() * problem.gradient_cost + starts * description_cost(problem)
    blank = lambda leaf: jnp.where(kept.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan)
    points = jax.tree.map(lambda leaf: blank(leaf) if eqx.is_inexact_array(leaf) else leaf, points)
    code = jnp.where(kept, points.code, found.code[order])
    return replace(points, code=code, evaluations=jnp.full(starts, spent))


class InverseForm(Result):
    """The `design` at which the reliability index is the target, and FORM's result there."""

    design: Array
    form: Form

    def __repr__(self) -> str:
        if not isinstance(self.code, Array) or not isinstance(self.status, Status):
            return eqx.tree_pformat(self, short_arrays=False)
        if self.status != Status.OK:
            return f"Inverse FORM: {self.status}. {self.status.message}"
        return f"Inverse FORM: design {self.design:.6g}. {self.form}"


class _Newton(NamedTuple):
    design: Array
    miss: Array
    step: Array
    tries: Array
    evaluations: Array


def inverse_form(
    problem: Callable[[Array], tuple[Model, RandomVector]],
    *,
    beta: ArrayLike,
    start: ArrayLike,
    throw: bool = True,
) -> InverseForm:
    """The number `design`, searched from `start`, for which `form(*problem(design))` gives `beta`."""
    beta, start = as_float(beta), as_float(start)
    require(
        beta.shape == start.shape == (), "beta and start must be single numbers: use jax.vmap for several"
    )
    tolerance = default_tolerance()

    def analyse(build: Builder) -> InverseForm:
        return _inverse_form(build, *in_default_precision((beta, start)), tolerance)

    build, result = in_best_precision(
        lambda: Builder(problem, in_default_precision(start)), analyse, beta, start
    )
    if result.status is Status.OK and not is_traced(result.design):
        probes = warn_of_steps(build(result.design), result.form)
        result = replace(result, form=with_more_evaluations(result.form, probes))
    return result.checked(throw)


@eqx.filter_jit
def _inverse_form(build: Builder, target: Array, start: Array, tolerance: float) -> InverseForm:
    def index_and_slope(design: Array, at: Tangent) -> tuple[Array, Array]:
        """Beta and its derivative near a design point, whose own movement is of second order."""
        change = jax.jvp(lambda d: build(d).differentiable(at.u), (design,), (jnp.ones_like(design),))[1]
        return at.beta, change / at.slope

    def advance(carry: tuple[_Newton, Search]) -> tuple[_Newton, Search]:
        state, kept = carry
        design = state.design + state.step
        problem = build(design)
        # The origin is tied to the loop, or XLA may lift that evaluation out of it and out of the count.
        side = jax.lax.stop_gradient(jnp.sign(problem(0 * kept.at.u)))
        found = search(problem, default_start(problem.dimension), side, tolerance, MAX_STEPS)
        beta, slope = index_and_slope(design, found.at)
        miss, slope = jax.lax.stop_gradient((beta - target, slope))
        better = (found.code == Status.OK) & (jnp.abs(miss) < jnp.abs(state.miss))
        slope_cost = host_runs(index_and_slope, design, found.at) if problem.is_external else 1
        spent = state.evaluations + 1 + found.evaluations * problem.gradient_cost + slope_cost
        onward = _Newton(design, miss, -miss / slope, state.tries + 1, spent), found
        back = state._replace(step=state.step / 2, tries=state.tries + 1, evaluations=spent), kept
        return jax.tree.map(lambda a, b: jnp.where(better | (state.tries == 0), a, b), onward, back)

    def unfinished(carry: tuple[_Newton, Search]) -> Array:
        state, found = carry
        return (jnp.abs(state.miss) > tolerance) & (state.tries < 60) & (found.code == Status.OK)

    shapes = jax.eval_shape(lambda d: search(build(d), jnp.zeros(build(d).dimension), d, 1, 1), start)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    first = _Newton(jax.lax.stop_gradient(start), as_float(jnp.inf), as_float(0), jnp.int32(0), jnp.int32(0))
    state, found = jax.lax.while_loop(unfinished, advance, (first, blank))
    missed = (found.code == Status.OK) & ~(jnp.abs(state.miss) <= tolerance)
    found = found._replace(code=jnp.where(missed, Status.TARGET_NOT_REACHED, found.code))
    # The last step needs no search: the design point hardly moves, and beta not at all with it.
    root = state.design + jnp.where(jnp.isfinite(state.step), state.step, 0)
    design = with_implicit_gradient(lambda d: describe(build(d), found).beta - target, root)
    problem = build(design)
    there = replace(describe(problem, found), evaluations=state.evaluations + description_cost(problem))
    return InverseForm(
        code=there.code, design=design * jnp.where(there.code == Status.OK, 1, jnp.nan), form=there
    )
