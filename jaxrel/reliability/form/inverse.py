"""the design at which the reliability index meets a target, by Newton's method."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import is_traced, require
from jaxrel.core.fingerprint import host_runs
from jaxrel.core.kernel import Kernel
from jaxrel.core.roots import with_implicit_gradient
from jaxrel.core.special import as_float
from jaxrel.core.status import Status
from jaxrel.core.trees import either, frozen, in_default_precision, zeros_like_shapes
from jaxrel.reliability.estimate import Summarised
from jaxrel.reliability.form.first_order import (
    MAX_STEPS,
    Form,
    describe,
    description_cost,
    with_more_evaluations,
)
from jaxrel.reliability.form.precision import in_best_precision
from jaxrel.reliability.form.search import (
    SearchResult,
    Tangent,
    default_start,
    default_tolerance,
    search,
    tangent,
)
from jaxrel.reliability.form.steps import warn_of_steps
from jaxrel.reliability.problem import Model, ParametricProblem, value_and_gradient
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector, require_continuous

_MOST_TRIES = 60  # designs; enough to halve a step down to rounding


class InverseForm(Summarised):
    """The result of `inverse_form`.

    Attributes:
        design: The value at which the reliability index is the target.
        form: FORM's result there.
    """

    design: Array
    form: Form
    _title: ClassVar[str] = "Inverse FORM"

    def _summary(self) -> str:
        return f"design {self.design:.6g}. {self.form}"


class _Newton(NamedTuple):
    """The best `design` so far, by how much its index misses the target, and the `step` to try next."""

    design: Array
    miss: Array
    step: Array
    tries: Array
    evaluations: Array


@watching_solvers
def inverse_form(
    problem: Callable[[Array], tuple[Model, RandomVector]],
    *,
    beta: ArrayLike,
    start: ArrayLike,
    throw: bool = True,
) -> InverseForm:
    """The design at which FORM gives a target reliability index.

    Args:
        problem: A function from the design, which is one number, to the pair `(g, x)`.
        beta: The target.
        start: The design at which the search begins.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The design, and FORM's result there.
    """
    beta = as_float(beta)
    start = as_float(start)
    require(
        beta.shape == start.shape == (), "beta and start must be single numbers: use jax.vmap for several"
    )
    tolerance = default_tolerance()

    def analyse(build: ParametricProblem) -> InverseForm:
        return _inverse_form(build, *in_default_precision((beta, start)), tolerance)

    build, result = in_best_precision(
        lambda: ParametricProblem(problem, in_default_precision(start)), analyse
    )
    if result.status is Status.OK and not is_traced(result.design):
        probes = warn_of_steps(build(result.design), result.form)
        result = replace(result, form=with_more_evaluations(result.form, probes))
    return result.checked(throw)


@Kernel
def _inverse_form(build: ParametricProblem, target: Array, start: Array, tolerance: float) -> InverseForm:
    """Newton's method on beta(design) - target. A step that does not bring it closer is halved."""

    def index_and_slope(design: Array, at: Tangent) -> tuple[Array, Array]:
        """Beta and its derivative near a design point, whose own movement is of second order."""
        change = value_and_gradient(lambda d: build(d).differentiable(at.u), design)[1]
        return at.beta, change / at.slope

    def advance(carry: tuple[_Newton, SearchResult]) -> tuple[_Newton, SearchResult]:
        state, kept = carry
        design = state.design + state.step
        problem = build(design)
        require_continuous(problem.variables)
        # The origin is tied to the loop, or XLA may lift that evaluation out of it and out of the count.
        side = jax.lax.stop_gradient(jnp.sign(frozen(problem)(0 * kept.at.u)))
        found = search(problem, default_start(problem.dimension), side, tolerance, MAX_STEPS)
        beta, slope = index_and_slope(design, found.at)
        miss, slope = jax.lax.stop_gradient((beta - target, slope))
        better = (found.code == Status.OK) & (jnp.abs(miss) < jnp.abs(state.miss))
        slope_cost = host_runs(index_and_slope, design, found.at) if problem.is_external else 1
        spent = state.evaluations + 1 + found.evaluations * problem.gradient_cost + slope_cost
        onward = _Newton(design, miss, -miss / slope, state.tries + 1, spent), found
        back = state._replace(step=state.step / 2, tries=state.tries + 1, evaluations=spent), kept
        return either(better | (state.tries == 0), onward, back)

    def unfinished(carry: tuple[_Newton, SearchResult]) -> Array:
        state, found = carry
        return (jnp.abs(state.miss) > tolerance) & (state.tries < _MOST_TRIES) & (found.code == Status.OK)

    shapes = jax.eval_shape(lambda d: search(build(d), jnp.zeros(build(d).dimension), d, 1, 1), start)
    blank = zeros_like_shapes(shapes)
    first = _Newton(jax.lax.stop_gradient(start), as_float(jnp.inf), as_float(0), jnp.int32(0), jnp.int32(0))
    state, found = jax.lax.while_loop(unfinished, advance, (first, blank))
    missed = (found.code == Status.OK) & ~(jnp.abs(state.miss) <= tolerance)
    found = found._replace(code=jnp.where(missed, Status.TARGET_NOT_REACHED, found.code))
    # The last step needs no search: the design point hardly moves, and beta not at all with it.
    root = state.design + jnp.where(jnp.isfinite(state.step), state.step, 0)
    design = with_implicit_gradient(lambda d: describe(build(d), found).beta - target, root)
    problem = build(design)
    found = found._replace(at=frozen(tangent(problem, found.at.u)))
    evaluations = state.evaluations + problem.gradient_cost + description_cost(problem)
    there = replace(describe(problem, found), evaluations=evaluations)
    return InverseForm(
        code=there.code, design=design * jnp.where(there.code == Status.OK, 1, jnp.nan), form=there
    )
