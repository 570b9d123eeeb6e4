"""The search for a design point.

Each step is that of Hasofer, Lind, Rackwitz and Fiessler, with its part along the surface scaled by the
curvature that the last step met (Barzilai and Borwein 1988). It is shortened until an augmented Lagrangian
falls, which unlike the usual merit function lets full steps follow a curved surface. Memory and work are
linear in the number of variables, and nothing depends on the units of g.

`networks.enhanced.design_points` has another search, which stays apart. It needs only rough points, but for
thousands of limit states at once, with kinks, and without the compilation that this one takes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.kernel import Kernel
from jaxrel.core.scaling import quotient
from jaxrel.core.special import as_float
from jaxrel.core.status import Status
from jaxrel.core.trees import either, frozen
from jaxrel.reliability.problem import Problem

Point = Float[Array, " dimension"]
_PENALTY = 4.0  # on the squared distance from the surface
_NEARER = 0.5  # of g; a full step along an exponential leaves 0.37
_REACH = 4.0  # of the first step towards the surface; later ones may also double the distance covered
_SUFFICIENT_DECREASE = 1e-3  # Armijo's constant: the share of the promised fall that a step must deliver
_ROUNDING = 30  # units in the last place, by which the Lagrangian may rise for rounding alone
_BACKTRACK = 0.3  # of a refused step, and of the reach after an overshoot
_FIRST_STRETCH = 0.7  # below 1 it keeps part of the start's offset, which is what exposes a saddle point
_STRETCH_LIMITS = 1e-6, 1e3
_STRETCH_GROWTH = 3  # where the Lagrangian curves the wrong way, and has no minimum to aim at
_ALONG_SURFACE = 0.1  # of a step's square, from which on it tells the curvature
_TYPICAL_BETA = 3  # beyond it the tolerance is relative to the distance
_OFF_SURFACE = 0.1  # standard deviations; a search that ends further off, and never failed, found no surface
_START_OFFSET = 0.1  # the most by which a normal of the default start is off zero
_GOLDEN_RATIO = 0.6180339887  # its multiples never repeat a pattern


class Tangent(NamedTuple):
    """The limit state linearised at `u`: g is about `slope` times (beta - alpha . u)."""

    u: Point
    value: Array
    slope: Array
    alpha: Point

    @property
    def gap(self) -> Array:
        """The signed distance to the surface."""
        return quotient(self.value, self.slope)

    @property
    def beta(self) -> Array:
        """The distance from the origin to the linearised surface."""
        return self.gap + jnp.sum(self.alpha * self.u)

    def along_surface(self, vector: Point) -> Point:
        """The part of `vector` that is parallel to the linearised surface."""
        return vector - jnp.sum(self.alpha * vector) * self.alpha

    @property
    def usable(self) -> Array:
        """Whether g and its gradient are finite, and the gradient is not zero."""
        return jnp.isfinite(self.gap) & jnp.isfinite(self.slope)


@Kernel
def tangent(problem: Problem, u: Point) -> Tangent:
    """The limit state linearised at `u`."""
    value, gradient = problem.value_and_gradient(u)
    largest = jax.lax.stop_gradient(jnp.abs(gradient).max())  # its square may not fit in a float
    scaled = gradient / largest
    length = jnp.sqrt(jnp.sum(scaled**2))
    return Tangent(u, value, largest * length, -scaled / length)


def default_start(dimension: int) -> Point:
    """Just off the origin, in no special direction: symmetry would hold a search on a saddle point."""
    spread = np.arange(1, dimension + 1) * _GOLDEN_RATIO % 1
    return as_float(_START_OFFSET * (spread - 0.5 + 0.5 * np.sign(spread - 0.5)))


def default_tolerance() -> float:
    """In standard deviations: a little above what the float type's rounding allows."""
    return 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-3


class SearchResult(NamedTuple):
    """Where a search ended, its status, and its evaluations of g with the gradient."""

    at: Tangent
    code: Array
    evaluations: Array


class _Iterate(NamedTuple):
    """The search between two evaluations: the best point so far, and the next one to try."""

    at: Tangent
    trial: Point
    fresh: Array  # the trial is a start, to be taken as it is
    stretch: Array  # of the step along the surface
    reach: Array
    crossed: Array  # a failed point was seen
    done: Array
    evaluations: Array


def search(
    problem: Problem, start: Point, side: Array, tolerance: Array | float, most: Array | int
) -> SearchResult:
    """The design point that `start` leads to in `most` evaluations. `side` is the sign of g(0)."""
    problem, start = frozen((problem, start))
    one = as_float(1)
    first = _Iterate(
        at=Tangent(start, one, one, start),
        trial=start,
        fresh=jnp.asarray(True),
        stretch=_FIRST_STRETCH * one,
        reach=_REACH * one,
        crossed=jnp.asarray(False),
        done=jnp.asarray(False),
        evaluations=jnp.int32(0),
    )

    def is_unfinished(state: _Iterate) -> Array:
        return ~state.done & (state.evaluations < most) & (state.fresh | state.at.usable)

    last = jax.lax.while_loop(is_unfinished, partial(_advance, problem, side, tolerance), first)
    never_failed = ~last.crossed & (jnp.abs(last.at.gap) > _OFF_SURFACE)
    code = jnp.select(
        [last.done, jnp.isnan(last.at.value), ~last.at.usable, never_failed],
        [Status.OK, Status.UNDEFINED_START, Status.NO_SLOPE, Status.NO_SURFACE],
        Status.NO_DESIGN_POINT,
    )
    return SearchResult(last.at, code, last.evaluations)


def _is_better(old: Tangent, new: Tangent) -> Array:
    """Whether the step lowers L = |u|^2 / 2 + multiplier gap + penalty gap^2 / 2, with gap = g / |grad g|."""
    step = new.u - old.u
    gap = new.value / old.slope
    multiplier = jnp.sum(old.alpha * old.u)
    change_of_distance = jnp.sum(step * (old.u + step / 2))
    change = change_of_distance + (gap - old.gap) * (multiplier + _PENALTY / 2 * (gap + old.gap))
    promised = jnp.sum(step * (old.along_surface(old.u) - _PENALTY * old.gap * old.alpha))
    rounding = _ROUNDING * jnp.finfo(step.dtype).eps * (1 + multiplier**2)
    # Where g flattens towards zero, a step removes a fixed share of it, and the Lagrangian cannot see how far
    # the surface still is.
    towards_surface = old.gap**2 >= jnp.sum(old.along_surface(step) ** 2)
    nearer = towards_surface & (gap * old.gap > 0) & (jnp.abs(gap) <= _NEARER * jnp.abs(old.gap))
    return new.usable & (nearer | (change <= _SUFFICIENT_DECREASE * promised + rounding))


def _next_stretch(state: _Iterate, new: Tangent, better: Array) -> Array:
    """One over the Lagrangian's curvature along the last step, if that went along the surface at all."""
    old = state.at
    step = new.u - old.u
    moved = new.along_surface(step)
    bend = jnp.sum(moved * (step + jnp.sum(new.alpha * new.u) * old.slope / new.slope * old.alpha))
    square = jnp.sum(moved**2)
    measured = jnp.clip(jnp.where(bend > 0, square / bend, _STRETCH_GROWTH * state.stretch), *_STRETCH_LIMITS)
    informative = better & ~state.fresh & (square > _ALONG_SURFACE * jnp.sum(step**2))
    unmeasured = jnp.where(state.fresh | better, jnp.minimum(state.stretch, 1), state.stretch)
    return jnp.where(informative, measured, unmeasured)


def _advance(problem: Problem, side: Array, tolerance: Array | float, state: _Iterate) -> _Iterate:
    """Evaluate the trial point. If it is better, step on from there; otherwise shorten the step to it."""
    old = state.at
    new = jax.lax.stop_gradient(tangent(problem, state.trial))
    better = _is_better(old, new)
    accept = state.fresh | better
    stretch = _next_stretch(state, new, better)

    # At a design point g is zero, and u has no part along the surface.
    residual = new.along_surface(new.u)
    off = jnp.sqrt(jnp.sum(residual**2))
    size = jnp.sqrt(jnp.sum(new.u**2))
    settled = accept & (
        jnp.maximum(off, jnp.abs(new.gap)) <= tolerance * jnp.maximum(1, size / _TYPICAL_BETA)
    )
    # The far side of a failure region is stationary too: go back, and approach in shorter steps.
    overshot = settled & (new.beta * side < -tolerance)
    limit = state.reach * (1 + size / _REACH)
    onward = jnp.clip(new.gap, -limit, limit) * new.alpha - jnp.minimum(stretch, 1 / off + 1) * residual
    ahead = jnp.where(overshot, 0.5 * new.u, new.u + onward)
    return _Iterate(
        at=either(accept, new, old),
        trial=jnp.where(accept, ahead, old.u + _BACKTRACK * (new.u - old.u)),
        fresh=overshot,
        stretch=stretch,
        reach=jnp.where(overshot, _BACKTRACK * state.reach, state.reach),
        crossed=state.crossed | (new.value <= 0),
        done=settled & ~overshot,
        evaluations=state.evaluations + 1,
    )


def search_from_each(
    problem: Problem, starts: Float[Array, "starts dimension"], side: Array, tolerance: float, most: int
) -> SearchResult:
    """One search from each start. Side by side they would all run the model until the last had ended."""

    def one(start: Point) -> SearchResult:
        return search(problem, start, side, tolerance, most)

    return jax.lax.map(one, starts) if problem.is_external else problem.over(one, gradients=True)(starts.T)


def with_derivatives(problem: Problem, at: Tangent) -> Tangent:
    """The tangent `at` a design point, with its derivatives in the problem's parameters."""
    return _with_derivatives_of(at, tangent(problem, _implicit(problem, at.u)))


@jax.custom_jvp
def _with_derivatives_of(value: Tangent, same: Tangent) -> Tangent:
    """`value`, with the derivatives of `same`. Unless they are asked for, `same` is never computed."""
    return value


_with_derivatives_of.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


def _implicit(problem: Problem, u: Point) -> Point:
    """The design point `u`, with the derivatives that follow from its being one."""

    def residual(u: Point) -> Point:
        at = tangent(problem, u)
        return u - at.beta * at.alpha

    def solve(linear: Callable[[Point], Point], right: Point) -> Point:
        # The ridge matters only on a sphere of design points, where beta has a derivative and u has none.
        ridge = 8 * jnp.finfo(u.dtype).eps * jnp.eye(len(u))
        return jnp.linalg.solve(jax.jacfwd(linear)(right) + ridge, right)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(u), lambda _, found: found, solve)
