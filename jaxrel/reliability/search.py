"""The search for a design point.

Each step is that of Hasofer, Lind, Rackwitz and Fiessler, with its part along the surface scaled by the
curvature that the last step met (Barzilai and Borwein 1988). It is shortened until an augmented Lagrangian
falls, which unlike the usual merit function lets full steps follow a curved surface. Memory and work are
linear in the number of variables, and nothing depends on the units of g.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.scaling import quotient
from jaxrel.core.special import as_float
from jaxrel.core.status import Status
from jaxrel.reliability.problem import Problem

Point = Float[Array, " dimension"]
_PENALTY = 4.0  # on the squared distance from the surface
_NEARER = 0.5  # of g; a full step along an exponential leaves 0.37
_REACH = 4.0  # of the first step towards the surface; later ones may also double the distance covered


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
        return self.gap + jnp.sum(self.alpha * self.u)

    def along_surface(self, vector: Point) -> Point:
        return vector - jnp.sum(self.alpha * vector) * self.alpha

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.gap) & jnp.isfinite(self.slope)


def tangent(problem: Problem, u: Point) -> Tangent:
    value, gradient = problem.value_and_gradient(u)
    largest = jax.lax.stop_gradient(jnp.abs(gradient).max())  # its square may not fit in a float
    scaled = gradient / largest
    length = jnp.sqrt(jnp.sum(scaled**2))
    return Tangent(u, value, largest * length, -scaled / length)


def default_start(dimension: int) -> Point:
    """Just off the origin, in no special direction: symmetry would hold a search on a saddle point."""
    spread = np.arange(1, dimension + 1) * 0.6180339887 % 1
    return as_float(0.1 * (spread - 0.5 + 0.5 * np.sign(spread - 0.5)))


def default_tolerance() -> float:
    return 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-3


class Search(NamedTuple):
    at: Tangent
    code: Array
    evaluations: Array


class _State(NamedTuple):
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
) -> Search:
    """The design point that `start` leads to in `most` evaluations. `side` is the sign of g(0)."""
    rounding = 30 * jnp.finfo(start.dtype).eps

    def advance(state: _State) -> _State:
        old, new = state.at, jax.lax.stop_gradient(tangent(problem, state.trial))
        step, gap = new.u - old.u, new.value / old.slope
        multiplier, pull = jnp.sum(old.alpha * old.u), old.along_surface(old.u)
        change = jnp.sum(step * (old.u + step / 2)) + (gap - old.gap) * (
            multiplier + _PENALTY / 2 * (gap + old.gap)
        )
        promised = jnp.sum(step * (pull - _PENALTY * old.gap * old.alpha))
        # Where g flattens towards zero, a step removes a fixed share of it, and the Lagrangian cannot see
        # how far the surface still is.
        towards_surface = old.gap**2 >= jnp.sum(old.along_surface(step) ** 2)
        nearer = towards_surface & (gap * old.gap > 0) & (jnp.abs(gap) <= _NEARER * jnp.abs(old.gap))
        better = new.usable & (nearer | (change <= 1e-3 * promised + rounding * (1 + multiplier**2)))
        accept = state.fresh | better

        # The curvature of the Lagrangian along the step, if that went along the surface at all.
        moved = new.along_surface(step)
        bend = jnp.sum(moved * (step + jnp.sum(new.alpha * new.u) * old.slope / new.slope * old.alpha))
        square = jnp.sum(moved**2)
        measured = jnp.clip(jnp.where(bend > 0, square / bend, 3 * state.stretch), 1e-6, 1e3)
        informative = better & ~state.fresh & (square > 0.1 * jnp.sum(step**2))
        stretch = jnp.where(
            informative, measured, jnp.where(accept, jnp.minimum(state.stretch, 1), state.stretch)
        )

        residual = new.along_surface(new.u)
        off = jnp.sqrt(jnp.sum(residual**2))
        size = jnp.sqrt(jnp.sum(new.u**2))
        settled = accept & (jnp.maximum(off, jnp.abs(new.gap)) <= tolerance * jnp.maximum(1, size / 3))
        # The far side of a failure region is stationary too: go back, and approach in shorter steps.
        overshot = settled & (new.beta * side < -tolerance)
        limit = state.reach * (1 + size / _REACH)
        onward = jnp.clip(new.gap, -limit, limit) * new.alpha - jnp.minimum(stretch, 1 / off + 1) * residual
        trial = jnp.where(accept, jnp.where(overshot, 0.5 * new.u, new.u + onward), old.u + 0.3 * step)
        return _State(
            jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old),
            trial,
            overshot,
            stretch,
            jnp.where(overshot, 0.3 * state.reach, state.reach),
            state.crossed | (new.value <= 0),
            settled & ~overshot,
            state.evaluations + 1,
        )

    def unfinished(state: _State) -> Array:
        return ~state.done & (state.evaluations < most) & (state.fresh | state.at.usable)

    start, one, no = jax.lax.stop_gradient(start), as_float(1), jnp.asarray(False)
    # A first stretch below 1 keeps part of the start's offset, which is what exposes a saddle point.
    first = _State(Tangent(start, one, one, start), start, ~no, 0.7 * one, _REACH * one, no, no, jnp.int32(0))
    last = jax.lax.while_loop(unfinished, advance, first)
    never_failed = ~last.crossed & (jnp.abs(last.at.gap) > 0.1)
    code = jnp.select(
        [last.done, jnp.isnan(last.at.value), ~last.at.usable, never_failed],
        [Status.OK, Status.UNDEFINED_START, Status.NO_SLOPE, Status.NO_SURFACE],
        Status.NO_DESIGN_POINT,
    )
    return Search(last.at, code, last.evaluations)


def search_from_each(
    problem: Problem, starts: Float[Array, "starts dimension"], side: Array, tolerance: float, most: int
) -> Search:
    """One search from each start. Side by side they would all run the model until the last had ended."""

    def one(start: Point) -> Search:
        return search(problem, start, side, tolerance, most)

    return jax.lax.map(one, starts) if problem.is_external else jax.vmap(one)(starts)


def differentiable(problem: Problem, u: Point) -> Point:
    """The design point `u`, with the derivatives that follow from its being one."""

    def residual(u: Point) -> Point:
        at = tangent(problem, u)
        return u - at.beta * at.alpha

    def solve(linear: Callable[[Point], Point], right: Point) -> Point:
        # The ridge matters only on a sphere of design points, where beta has a derivative and u has none.
        ridge = 8 * jnp.finfo(u.dtype).eps * jnp.eye(len(u))
        return jnp.linalg.solve(jax.jacfwd(linear)(right) + ridge, right)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(u), lambda _, found: found, solve)
