"""The second-order reliability method, from the exact Hessian at the design point."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import require
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, log1mexp, log_normal_cdf, log_normal_density, normal_quantile
from jaxrel.core.status import Status
from jaxrel.core.trees import in_default_precision
from jaxrel.reliability.estimate import Summarised
from jaxrel.reliability.form.differences import Differences
from jaxrel.reliability.form.first_order import (
    Form,
    problem_in_default_precision,
    solve_form,
    solver_form,
    with_more_evaluations,
)
from jaxrel.reliability.form.precision import in_best_precision
from jaxrel.reliability.form.search import default_tolerance, tangent
from jaxrel.reliability.form.steps import warn_of_steps
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

MAX_VARIABLES = 4000


class Sorm(Summarised):
    """FORM's probability, corrected for the curvatures of the surface. A formula that does not hold is NaN.

    Attributes:
        log_probability: ln of the probability by Hohenbichler and Rackwitz (1988), which `probability` and
            `beta` follow.
        breitung: The probability by Breitung (1984).
        tvedt: The probability by Tvedt (1983).
        curvatures: The principal curvatures, positive where the surface bends away from the safe side.
        form: The first-order result.
    """

    log_probability: Array
    breitung: Array
    tvedt: Array
    curvatures: Float[Array, " dimension-1"]
    form: Form
    _title: ClassVar[str] = "SORM"

    @property
    def probability(self) -> Array:
        return jnp.exp(self.log_probability)

    @property
    def hohenbichler(self) -> Array:
        return self.probability

    @property
    def beta(self) -> Array:
        return -normal_quantile(self.log_probability)

    def _summary(self) -> str:
        return (
            f"beta {self.beta:.4f}; probability {self.hohenbichler:.3e} (Hohenbichler), "
            f"{self.breitung:.3e} (Breitung), {self.tvedt:.3e} (Tvedt), {self.form.probability:.3e} (FORM)"
        )


@watching_solvers
def sorm(g: Model, x: RandomVector, *, at: Form | None = None, throw: bool = True) -> Sorm:
    """FORM corrected for the curvatures of the surface at the design point.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        at: A result of FORM on this problem. By default it is `form(g, x)`.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The probability by three formulas, and the curvatures.
    """
    tolerance = default_tolerance()

    def analyse(problem: Problem) -> Sorm:
        require(x.dimension <= MAX_VARIABLES, f"SORM takes {MAX_VARIABLES:,} variables, not {x.dimension:,}")
        require(
            at is None or (isinstance(at, Form) and at.u.shape == (x.dimension,)),
            "at must be one result of FORM on these variables: use jax.vmap for several",
        )
        if problem.is_differenced_on_host:
            return _solver_sorm(problem, at)
        return _sorm(problem, solve_form(problem, tolerance) if at is None else in_default_precision(at))

    problem, result = in_best_precision(partial(problem_in_default_precision, g, x), analyse)
    if at is None and not problem.is_differenced_on_host:
        result = replace(result, form=with_more_evaluations(result.form, warn_of_steps(problem, result.form)))
    return result.checked(throw)


def _solver_sorm(problem: Problem, at: Form | None) -> Sorm:
    """With second differences, over a step that follows the solver's noise."""
    g = Differences(problem)
    first = solver_form(g) if at is None else in_default_precision(at)
    before = g.runs
    curvatures = np.full(problem.dimension - 1, np.nan)
    if first.status is Status.OK:
        u = np.asarray(first.u, float)
        alpha = np.asarray(first.alpha, float)
        if at is not None:
            g.measure(u)
        shape = g.curvatures(u, np.linalg.svd(alpha[None])[2][1:], alpha)
        if np.isfinite(shape).all():
            curvatures = np.linalg.eigvalsh(shape)
        else:
            first = replace(first, code=jnp.asarray(Status.UNDEFINED))
    return _corrected(with_more_evaluations(first, g.runs - before), as_float(curvatures))


@Kernel
def _sorm(problem: Problem, first: Form) -> Sorm:
    """With the exact curvatures at the design point."""
    # The derivative of the unit normal is the shape operator, in which the units of g have cancelled.
    turning = -jax.jacfwd(lambda u: tangent(problem, u).alpha)(first.u)
    mirror = first.alpha.at[0].add(jnp.where(first.alpha[0] < 0, -1, 1))
    basis = (jnp.eye(problem.dimension) - 2 * jnp.outer(mirror, mirror) / jnp.sum(mirror**2))[1:]
    shape = jnp.einsum("ij,jk,lk->il", basis, turning, basis, precision="highest")
    curvatures = jnp.linalg.eigvalsh(shape) if len(shape) else jnp.zeros(0)
    # The Hessian of a model on the host is the difference of each of its differences.
    return _corrected(with_more_evaluations(first, problem.gradient_cost**2), curvatures)


@Kernel
def _corrected(first: Form, curvatures: Array) -> Sorm:
    """The formulas Phi(-beta) prod(1 + scale k)^(-1/2), for the `curvatures` k.

    The scale is beta for Breitung, and phi(beta) / Phi(-beta) for Hohenbichler. Tvedt adds two terms to
    Breitung's.
    """
    # The formulas are for the side that lacks the origin, which is the safe one when beta is negative.
    sign = jnp.where(first.beta < 0, -1, 1)
    beta = sign * first.beta
    bends = sign * curvatures
    log_tail = log_normal_cdf(-beta)
    hazard = jnp.exp(log_normal_density(beta) - log_tail)

    def log_factor(scale: Array) -> Array:
        return -0.5 * jnp.sum(jnp.log(1 + scale * bends))

    def relative(scale: Array) -> Array:
        return jnp.real(jnp.exp(log_factor(scale) - log_factor(beta)))

    tvedt = 1 + (beta - hazard) * (1 - relative(beta + 1) + (beta + 1) * (1 - relative(beta + 1j)))

    def log_failure(log_correction: Array) -> Array:
        log_p = log_tail + log_correction
        return jnp.where(log_p < 0, jnp.where(sign < 0, log1mexp(log_p), log_p), jnp.nan)

    log_probability = log_failure(log_factor(hazard))
    too_curved = (first.code == Status.OK) & jnp.isnan(log_probability)
    return Sorm(
        code=jnp.where(too_curved, Status.TOO_CURVED, first.code),
        log_probability=log_probability,
        breitung=jnp.exp(log_failure(log_factor(beta))),
        tvedt=jnp.exp(log_failure(log_factor(beta) + jnp.log(tvedt))),
        curvatures=curvatures,
        form=first,
    )
