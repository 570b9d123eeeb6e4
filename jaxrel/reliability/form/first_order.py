"""The first-order reliability method (Hasofer and Lind 1974; Rackwitz and Fiessler 1978)."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core import figures
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import ReliabilityError, is_traced, require, require_count
from jaxrel.core.kernel import BriefKernel, Kernel, is_eager
from jaxrel.core.scaling import quotient
from jaxrel.core.special import as_float, log_normal_cdf, normal_cdf
from jaxrel.core.status import Status
from jaxrel.core.trees import frozen, in_default_precision
from jaxrel.reliability.elements import by_element
from jaxrel.reliability.estimate import Summarised
from jaxrel.reliability.form.differences import Differences
from jaxrel.reliability.form.precision import gradient_holds, in_best_precision, needs_gradient_check
from jaxrel.reliability.form.search import (
    Point,
    SearchResult,
    default_start,
    default_tolerance,
    search,
    search_from_each,
    with_derivatives,
)
from jaxrel.reliability.form.solver_search import (
    SOLVER_TOLERANCE,
    Linearised,
    distinct_points,
    own_direction,
    solver_search,
    warn_of_noise,
)
from jaxrel.reliability.form.steps import warn_of_solver_steps, warn_of_steps
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector, Values, require_continuous

MAX_STEPS = 200
_BRIEF_WORK = 2000  # of a model: its search is then over before Python has made the call
_SCATTER = 2.5  # the standard deviation of the starts of `design_points`
_SAME_POINT = 0.01  # the squared distance within which two design points are one; a little more far out


class Form(Summarised, Shown):
    """A design point: the likeliest point at which the limit state fails.

    Attributes:
        beta: The reliability index: the point's distance from the origin in standard normals.
        design_point: The variables there, in their own units.
        importance: Each variable's share of the variance of the linearised g. They add up to 1.
        u: The point in standard normals, `beta * alpha`.
        alpha: The unit vector towards failure.
        evaluations: Those of g with its gradient; for an external model, every one of its runs.
    """

    beta: Array
    design_point: Values
    importance: Values
    u: Float[Array, " dimension"]
    alpha: Float[Array, " dimension"]
    evaluations: Array
    _title: ClassVar[str] = "FORM"

    @property
    def probability(self) -> Array:
        """The first-order failure probability, Phi(-beta)."""
        return normal_cdf(-self.beta)

    @property
    def log_probability(self) -> Array:
        """Its logarithm."""
        return log_normal_cdf(-self.beta)

    def _summary(self) -> str:
        shares = sorted(
            ((float(np.sum(np.asarray(share))), name) for name, share in self.importance.items()),
            reverse=True,
        )
        largest = [f"{name} {share:.0%}" for share, name in shares[:6]]
        return (
            f"beta {self.beta:.4f}, probability {self.probability:.3e}, "
            f"{self.evaluations:,} evaluations; importance: {', '.join(largest)}"
        )

    def _columns(self) -> Columns:
        if self.beta.ndim:
            return {"beta": self.beta.ravel(), "probability": self.probability.ravel()}
        point, shares = by_element(self.design_point), by_element(self.importance)
        importance = [shares.get(name, 0.0) for name in point]
        return {"variable": list(point), "design_point": list(point.values()), "importance": importance}

    def _draw(self) -> Any:
        shares = sorted(by_element(self.importance).items(), key=lambda item: -item[1])
        if len(shares) > figures.MOST_BARS:
            rest = shares[figures.MOST_BARS - 1 :]
            shares[figures.MOST_BARS - 1 :] = [(f"{len(rest)} others", sum(share for _, share in rest))]
        names, values = zip(*shares, strict=True)
        title = f"reliability index {self.beta:.3f}"
        return figures.shares(names, {"": [values]}, xlabel="importance factor", title=title)


@watching_solvers
def form(
    g: Model,
    x: RandomVector,
    *,
    start: ArrayLike | None = None,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    throw: bool = True,
) -> Form:
    """The first-order reliability method (Hasofer and Lind 1974; Rackwitz and Fiessler 1978).

    The design point is a local one: see `design_points` for several. The result can be differentiated and
    vmapped.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        start: Where the search begins, in standard normals; by default at the medians.
        tolerance: How close to the design point it must come, in standard deviations. For an `external`
            model the default is 0.02, and it is never less than the model's noise allows.
        max_steps: The most evaluations of g with its gradient.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The design point, with its reliability index.

    Examples:
        >>> def beta(mean):
        ...     x = rel.RandomVector({"r": rel.Normal(mean=mean, std=0.8), "s": rel.Normal(mean=3, std=0.6)})
        ...     return rel.form(lambda v: v["r"] - v["s"], x).beta
        >>> print(f"{beta(7.0):.2f} {jax.grad(beta)(7.0):.2f}")
        4.00 1.00
    """
    require(tolerance is None or tolerance > 0, f"tolerance must be positive, not {tolerance}")
    wanted = tolerance or default_tolerance()
    max_steps = require_count("max_steps", max_steps, 1, 1e6)

    def analyse(problem: Problem) -> Form:
        point = None if start is None else as_float(start)
        shaped = point is None or point.shape == (x.dimension,)
        require(shaped, f"start must be {x.dimension} standard normals")
        if problem.is_differenced_on_host:
            return solver_form(Differences(problem), point, tolerance, max_steps)
        kernel = _form.brief_if(problem.work <= _BRIEF_WORK)
        return kernel(problem, point, wanted, max_steps, differentiable=not is_eager())

    problem, result = in_best_precision(partial(problem_in_default_precision, g, x), analyse)
    probes = 0 if problem.is_differenced_on_host else warn_of_steps(problem, result)
    return with_more_evaluations(result, probes).checked(throw)


def problem_in_default_precision(g: Model, x: RandomVector) -> Problem:
    """The problem, with the numbers that it holds in the float type that is now the default."""
    problem = Problem(*in_default_precision((g, x)))
    require_continuous(problem.variables)
    return problem


def with_more_evaluations(result: Form, count: int) -> Form:
    """`result`, with `count` further evaluations on its account."""
    return replace(result, evaluations=result.evaluations + count) if count else result


@Kernel
def _form(
    problem: Problem, start: Point | None, tolerance: float, max_steps: int, *, differentiable: bool
) -> Form:
    """One search and its result. Tracing takes twice as long if that is to be `differentiable`."""
    start = default_start(problem.dimension) if start is None else start
    found = search(problem, start, problem.side(), tolerance, max_steps)
    return describe(problem, found) if differentiable else _result(problem, found)


def solve_form(problem: Problem, tolerance: float | None = None) -> Form:
    """`form` with its defaults, for other methods."""
    if problem.is_differenced_on_host:
        return solver_form(Differences(problem))
    return _form(problem, None, tolerance or default_tolerance(), MAX_STEPS, differentiable=True)


def solver_form(
    g: Differences, start: Point | None = None, tolerance: float | None = None, max_steps: int = MAX_STEPS
) -> Form:
    """`form` for a solver, with its warnings."""
    point = None if start is None else np.asarray(start, float)
    side = None if point is None else np.sign(g.at(0 * point))
    at, status = solver_search(g, point, side, tolerance or SOLVER_TOLERANCE, max_steps)
    if status == Status.OK:
        warn_of_noise(g, at)
        warn_of_solver_steps(g, at)
    return _solver_result(g, at, status)


def _solver_result(g: Differences, at: Linearised, status: Status) -> Form:
    kind = jnp.result_type(float)
    with np.errstate(all="ignore"):  # a search that failed may have no slope
        numbers = [np.asarray(part, kind) for part in (at.beta, at.alpha, own_direction(g, at))]
    return _solver_answer(g.problem.variables, np.array([status, g.runs], "int32"), *numbers)


@BriefKernel
def _solver_answer(x: RandomVector, counts: Array, beta: Array, alpha: Array, direction: Array) -> Form:
    by_name = ravel_pytree(x.normals(alpha))[1]
    return _answer(x, counts[0], beta, alpha, by_name(direction), counts[1])


def description_cost(problem: Problem) -> int:
    """The evaluations that `describe` makes."""
    return bool(problem.variables.dependent) * problem.gradient_cost + 2 * needs_gradient_check(problem)


def describe(problem: Problem, found: SearchResult) -> Form:
    """The result of a search, differentiable in the problem's parameters."""
    return _result(problem, found._replace(at=with_derivatives(problem, found.at)))


def _result(problem: Problem, found: SearchResult) -> Form:
    """The design point in the variables' own units, and their importance."""
    at = found.at
    variables = problem.variables
    code = found.code
    if needs_gradient_check(problem):
        lost = (code == Status.OK) & ~gradient_holds(*frozen((problem, at)))
        code = jnp.where(lost, Status.PRECISION_LOST, code)
    if variables.dependent:
        # By each variable's own normal, so that the order of correlated variables does not matter.
        gradient = problem.gradient_in_normals(variables.normals(at.u))
        gradient = {name: quotient(part, at.slope) for name, part in gradient.items()}
    else:
        gradient = variables.normals(at.alpha)
    evaluations = 1 + found.evaluations * problem.gradient_cost + description_cost(problem)
    return _answer(variables, code, at.beta, at.alpha, gradient, evaluations)


def _answer(
    variables: RandomVector, code: Array, beta: Array, alpha: Array, gradient: Values, evaluations: Array
) -> Form:
    """`gradient` is in each variable's own normal, and of any length."""
    total = sum(jnp.sum(part**2) for part in gradient.values())

    def answer(value: Array) -> Array:
        # A factor, not a selection, so that the gradient of a failed search is NaN too.
        return value * jnp.where(code == Status.OK, 1, jnp.nan)

    u = beta * alpha
    return Form(
        code=code,
        beta=answer(beta),
        design_point=jax.tree.map(answer, variables.from_normal(u)),
        importance={name: answer(part**2 / total) for name, part in gradient.items()},
        u=answer(u),
        alpha=answer(alpha),
        evaluations=evaluations,
    )


@watching_solvers
def design_points(g: Model, x: RandomVector, *, starts: int = 32, throw: bool = True) -> Form:
    """The distinct design points that searches from scattered starts find, nearest first.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        starts: How many searches to make.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The points, along the first axis of the result. Under `jit` or `vmap` that axis has `starts` entries,
        of which the unused ones are NaN, with a status that is not OK.
    """
    starts = require_count("starts", starts, 1, 4096)
    tolerance = default_tolerance()

    def analyse(problem: Problem) -> Form:
        problem.require_room(starts)
        return nearest_design_points(problem, starts, tolerance)

    problem, points = in_best_precision(partial(problem_in_default_precision, g, x), analyse)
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


def nearest_design_points(problem: Problem, starts: int, tolerance: float) -> Form:
    """The results of searches from scattered starts, nearest first. Any that failed come last."""
    if not problem.is_differenced_on_host:
        return _design_points(problem, starts, tolerance)
    g = Differences(problem)
    found = distinct_points(g, np.asarray(_origins(problem.dimension, starts), float), MAX_STEPS)
    results = [_solver_result(g, *one) for one in found]
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *results)


def _origins(dimension: int, starts: int) -> Array:
    scattered = _SCATTER * np.random.default_rng(0).standard_normal((starts // 2, 1, dimension))
    mirrored = (scattered * np.array([[1], [-1]])).reshape(-1, dimension)
    return jnp.concatenate([default_start(dimension)[None], as_float(mirrored)])[:starts]


@Kernel
def _design_points(problem: Problem, starts: int, tolerance: float) -> Form:
    """The results of searches from the medians and from fixed, opposite pairs of points.

    They are sorted by distance. Those that failed, or that repeat another, come last and are NaN.
    """
    origins = _origins(problem.dimension, starts)
    found = search_from_each(problem, origins, problem.side(), tolerance, MAX_STEPS)
    good = found.code == Status.OK
    u = found.at.u
    squares = jnp.sum(u**2, axis=1)
    squared_distance = squares + squares[:, None] - 2 * jnp.matmul(u, u.T, precision="highest")
    repeated = jnp.any(
        jnp.tril((squared_distance < _SAME_POINT * (1 + _SAME_POINT * squares)) & good, -1), axis=1
    )
    order = jnp.argsort(jnp.where(good & ~repeated, squares, jnp.inf))
    found = found._replace(code=jnp.where(good & repeated, Status.NO_DESIGN_POINT, found.code))
    # Unused entries are described at the best point, where they cannot spoil its gradient.
    kept = found.code[order] == Status.OK
    best = jax.tree.map(lambda leaf: leaf[jnp.where(kept, order, order[0])], found)
    points = jax.lax.map(partial(describe, problem), best, batch_size=problem.at_once(starts, gradients=True))
    spent = 1 + found.evaluations.sum() * problem.gradient_cost + starts * description_cost(problem)

    def blank(leaf: Array) -> Array:
        return jnp.where(kept.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan)

    points = jax.tree.map(lambda leaf: blank(leaf) if eqx.is_inexact_array(leaf) else leaf, points)
    code = jnp.where(kept, points.code, found.code[order])
    return replace(points, code=code, evaluations=jnp.full(starts, spent))
