"""A search for a design point in float64 where that is to be had, and a check of its gradient where not."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.kernel import is_eager
from jaxrel.core.trees import in_default_precision
from jaxrel.reliability.form.search import Tangent, default_start
from jaxrel.reliability.problem import Problem

P = TypeVar("P")
T = TypeVar("T")
_WITH_FLOAT64 = "cpu", "gpu"
_STEP = 0.1  # standard deviations; rounding that the search tolerates then moves a difference by 0.01
_ALLOWED = 0.05  # of the gradient's length, between a slope and the differences on its two sides


def in_best_precision(prepare: Callable[[], P], analyse: Callable[[P], T]) -> tuple[P, T]:
    """The problem from `prepare`, and `analyse` of it. Both are in the caller's float type.

    A float32 call works in float64 unless it is traced. A model on the host is left alone, since its step
    and its noise go with the float type.
    """
    problem: Any = prepare()
    single = jnp.result_type(float) == jnp.float32
    if (
        single
        and is_eager()
        and not problem.fingerprint.host_inputs
        and jax.default_backend() in _WITH_FLOAT64
    ):
        # A model that mixes float32 into a loop or a solver cannot be traced in float64.
        with contextlib.suppress(TypeError, ValueError):
            with jax.enable_x64(True):
                result = analyse(prepare())
            return problem, in_default_precision(result)
    return problem, analyse(problem)


def needs_gradient_check(problem: Problem) -> bool:
    """Whether float32 may have lost a part of the gradient. Differences on the host lose none."""
    return jnp.result_type(float) == jnp.float32 and not problem.is_external


def gradient_holds(problem: Problem, at: Tangent) -> Array:
    """Whether the gradient agrees with two differences of g, in a direction that involves every variable."""
    direction = default_start(problem.dimension)
    direction /= jnp.linalg.norm(direction)
    steps = jnp.array([-_STEP, _STEP])
    values = jax.vmap(lambda step: problem(at.u + step * direction))(steps)
    differences = (values - at.value) / at.slope / steps
    slope = -jnp.sum(at.alpha * direction)
    # Curvature or a kink puts the differences on either side of the slope. NaN proves nothing.
    return ~((slope < differences.min() - _ALLOWED) | (slope > differences.max() + _ALLOWED))
