"""Finds the variables that have no slope at a design point, and yet change the limit state.

Such a variable acts through a step, or through another mode of failure. FORM leaves it out.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.errors import AssumptionWarning, is_traced
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, log_normal_cdf
from jaxrel.core.status import Status
from jaxrel.reliability.form.differences import Differences
from jaxrel.reliability.form.solver_search import Linearised, own_direction
from jaxrel.reliability.problem import Problem
from jaxrel.variables.vector import require_continuous

_BEYOND_BETA = 0.7  # a step further out than beta and this adds under a tenth to the probability
_SHARES = np.array([0.1, 0.35, 0.65, 1.0])  # of that reach, at which each direction is probed
_MIXED_DIRECTIONS = 4  # in which all such variables move at once, for a step that takes several
_NOTABLE = 0.1  # change of the probability


def warn_of_steps(
    problem: Problem, form: Any, problem_at: Callable[[Problem, Array], Problem] | None = None
) -> int:
    """Probe an eager `form`, and return the evaluations that this took for each design point.

    With `problem_at` there are several design points, each of the problem that it gives for their number.
    """
    require_continuous(problem.variables)
    if is_traced(form.code, form.beta):
        return 0
    found = np.asarray(form.code) == Status.OK
    flat = [name for name, share in form.importance.items() if np.any(np.asarray(share)[found] == 0)]
    if not flat:
        return 0
    directions = _directions(len(flat))
    matters = np.asarray(_probe(problem, form, tuple(flat), as_float(directions), problem_at))[found].any(0)
    alone, mixed = np.split(matters.reshape(2, -1).any(0), [len(flat)])
    names = [name for name, one in zip(flat, alone, strict=True) if one] or flat * bool(mixed.any())
    if names:
        _warn(names)
    return problem.gradient_cost + len(directions) * len(_SHARES)


def warn_of_solver_steps(g: Differences, at: Linearised) -> None:
    """The same for a solver, at the far ends alone. Two runs that move them all mostly clear them."""
    flat = np.flatnonzero(own_direction(g, at) == 0)
    each = np.eye(g.inputs)[flat]

    def matter(directions: np.ndarray) -> np.ndarray:
        changes = g(at.u, (abs(at.beta) + _BEYOND_BETA) * np.vstack([directions, -directions])) - at.value
        return ~(np.abs(changes) * max(abs(at.beta), 1) <= _NOTABLE * at.slope).reshape(2, -1).all(0)

    if not len(flat) or not matter(each.sum(0, keepdims=True))[0]:
        return
    if len(flat) > 1:
        *alone, together = matter(np.vstack([each, each.sum(0) / len(flat) ** 0.5]))
        flat = flat if together and not any(alone) else flat[alone]
    layout = g.problem.variables.layout
    owners = [name for name in sorted(layout) for _ in range(layout[name].start, layout[name].stop)]
    if len(flat):
        _warn(list(dict.fromkeys(owners[number] for number in flat)))


def _warn(names: list[str]) -> None:
    warnings.warn(
        f"FORM leaves out {', '.join(map(repr, names))}: g has no slope there at the design point, but "
        "changes further away, through a step or another mode of failure. The probability may be far "
        "off: use failure_probability, or active_learning for a costly model",
        AssumptionWarning,
        stacklevel=5,
    )


def _directions(count: int) -> Float[np.ndarray, "directions variables"]:
    """Each variable alone, then some mixes; and then all of these reversed."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXED_DIRECTIONS, count))
    signs[0] = 1
    forward = np.vstack([np.eye(count), signs[: _MIXED_DIRECTIONS * (count > 1)] / np.sqrt(count)])
    return np.vstack([forward, -forward])


@Kernel
def _probe(
    problem: Problem,
    form: Any,
    names: tuple[str, ...],
    directions: Array,
    problem_at: Callable[[Problem, Array], Problem] | None,
) -> Bool[Array, "*points directions"]:
    """`_matters` at one design point, or at each of several."""
    if problem_at is None:
        return _matters(problem, form, names, directions)

    def one(item: tuple[Array, Any]) -> Array:
        return _matters(problem_at(problem, item[0]), item[1], names, directions)

    return jax.lax.map(one, (jnp.arange(len(form.beta)), form))


def _matters(problem: Problem, form: Any, names: tuple[str, ...], directions: Array) -> Array:
    """Whether the change of g along each direction, times its chance, moves the probability notably."""
    normals = problem.variables.normals(form.u)
    value, gradient = problem.value_and_gradient(form.u)
    slope = jnp.abs(jnp.sum(gradient * form.alpha))
    distances = (jnp.abs(form.beta) + _BEYOND_BETA) * as_float(_SHARES)

    def shift_of_beta(direction: Array, distance: Array) -> Array:
        moved = {
            name: normals[name] + jnp.where(form.importance[name] == 0, distance * share, 0)
            for name, share in zip(names, direction, strict=True)
        }
        return (problem.of_normals(normals | moved) - value) / slope

    shifts = jax.vmap(jax.vmap(shift_of_beta, (None, 0)), (0, None))(directions, distances)
    ratio = jnp.exp(log_normal_cdf(-form.beta - shifts.clip(-1e3, 1e3)) - log_normal_cdf(-form.beta))
    # The step may lie anywhere beyond the probe before.
    chance = jnp.exp(log_normal_cdf(-jnp.append(0, distances[:-1])))
    return jnp.any(chance * jnp.abs(ratio - 1) > _NOTABLE, axis=1)
