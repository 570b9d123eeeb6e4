"""Points on the surface g = 0, from failed samples, and the area that each stands for.

A failed sample moves along the arc u cos(a) + z sin(a), with z standard normal, which keeps the normal law.
By Rice's formula it leaves the failure domain at the rate A / (P sqrt(2 pi)), where A is the integral of the
normal density over the surface, and the exits are spread over the surface as that density is. This holds for
any number of variables and of failure regions. Bisection finds each exit from the sign of g alone, so the
units of the modes of failure do not matter.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.noise import standard_normal
from jaxrel.core.roots import narrow
from jaxrel.core.special import as_float, log_normal_density, normal_cdf, normal_quantile
from jaxrel.core.trees import either
from jaxrel.reliability.form.search import Tangent, tangent
from jaxrel.reliability.problem import Points, Problem
from jaxrel.variables.vector import discrete_normals

_STEPS = 8  # of each chain
_SHORT_STEPS = 3  # that follow them, to show a surface with folds that the others pass over
_SHORTENING = 4.0  # of those steps, and of all steps when they were too long
_ANGLE = 0.7  # of a step, times A / P for a plane: about a quarter of the steps then leave
_LARGEST_ANGLE = 0.3
_MOST_LEAVING = 0.4  # of the steps; beyond it too many cross the surface twice
# The short steps may find so many times the surface of the others, and so many standard errors more.
_MOST_MISSED = 1.2
_SURE_ERRORS = 4.0
_MOST_WALKS = 12
_HALVINGS = 5  # of a step, between two looks at the gradients at its ends
_MOST_LOOKS = 3
_SLIDES = 3  # halvings of the room that a step has to slide in
# In units of the angle, by the tangents: both ends lie so near a continuous surface, or one end far nearer.
_BOTH_NEAR = 0.25
_ONE_NEAR = 0.01
_MISMATCH = 0.25  # of the change of g between the ends, that their gradients may leave unexplained
_MOST_ROUGH = 0.2  # share of the crossings at which they do not, as a solver's noise may cause


class Walk(NamedTuple):
    """Chains within the failure domain. Each keeps one of its `exits`: a step from `inner` to `outer`."""

    u: Points
    inner: Points
    outer: Points
    exits: Float[Array, " chains"]
    angle: Array
    resolved: Array  # whether the steps were short enough for the surface
    evaluations: Array

    def at(self, share: Float[Array, "*ends chains"]) -> Points:
        """The points at these shares of the kept steps, along their arcs. Several ends lie side by side."""
        share = jnp.atleast_2d(share)
        inner, outer = self.inner[:, None], self.outer[:, None]
        on_arc = jnp.sin((1 - share) * self.angle) * inner + jnp.sin(share * self.angle) * outer
        return jnp.where(inner == outer, inner, on_arc / jnp.sin(self.angle)).reshape(len(inner), -1)


def walk(problem: Problem, key: Array, u: Points, log_probability: Array) -> Walk:
    """From the failed samples `u`, with ever shorter steps until those resolve the surface."""
    beta = -normal_quantile(log_probability)
    # No domain has less surface for its probability than a half-space.
    angle = jnp.fmin(_ANGLE * jnp.exp(log_probability - log_normal_density(beta)), _LARGEST_ANGLE)
    cost = (_STEPS + _SHORT_STEPS) * u.shape[1]

    def again(last: Walk) -> Walk:
        found = _one_walk(
            problem, jax.random.fold_in(key, last.evaluations), last.u, last.angle / _SHORTENING
        )
        return found._replace(evaluations=last.evaluations + cost)

    def unfinished(last: Walk) -> Array:
        return ~last.resolved & (last.evaluations < _MOST_WALKS * cost)

    first = Walk(u, u, u, jnp.zeros(u.shape[1]), angle * _SHORTENING, jnp.isnan(beta), jnp.int32(0))
    return jax.lax.while_loop(unfinished, again, first)


def _one_walk(problem: Problem, key: Array, u: Points, angle: Array) -> Walk:
    dimension, chains = u.shape
    free = ~discrete_normals(problem.variables)[:, None]  # the others would only meet their own steps

    def step(state: Walk, number: Array) -> tuple[Walk, Array]:
        is_long = number < _STEPS
        turn = free * jnp.where(is_long, angle, angle / _SHORTENING)
        noise = standard_normal(jax.random.fold_in(key, number), (dimension + 1, chains))
        proposal = jnp.cos(turn) * state.u + jnp.sin(turn) * noise[1:]
        leaves = problem.values(proposal) > 0
        exits = state.exits + (leaves & is_long)
        kept = leaves & is_long & (normal_cdf(noise[0]) * exits <= 1)  # each exit with equal chance
        inner, outer = either(kept, (state.u, proposal), (state.inner, state.outer))
        moved = jnp.where(leaves, state.u, proposal)
        return state._replace(u=moved, inner=inner, outer=outer, exits=exits), as_float(leaves.sum())

    start = Walk(u, u, u, jnp.zeros(chains), angle, jnp.asarray(False), jnp.int32(0))
    last, left = jax.lax.scan(step, start, jnp.arange(_STEPS + _SHORT_STEPS))
    expected = left[:_STEPS].mean() * _SHORT_STEPS / _SHORTENING
    folded = left[_STEPS:].sum() > _MOST_MISSED * expected + _SURE_ERRORS * jnp.sqrt(expected + 1)
    # A chain that never left has no weight, but g must have a gradient at its points.
    some = jnp.where(last.exits > 0, jnp.arange(chains), jnp.argmax(last.exits))
    resolved = ~folded & (last.exits.mean() <= _MOST_LEAVING * _STEPS)
    return last._replace(inner=last.inner[:, some], outer=last.outer[:, some], resolved=resolved)


class Crossings(NamedTuple):
    """Where the exits meet the surface: between the shares `low` and `high` of their steps."""

    low: Float[Array, " chains"]
    high: Float[Array, " chains"]
    at: Tangent  # at the end that lies nearer to the surface
    near: Bool[Array, " chains"]  # whether both ends do
    rough: Array  # whether g is made of many small jumps, so that its gradient says nothing
    looks: Array

    def jumps(self, walked: Walk) -> Bool[Array, " chains"]:
        """Whether g jumps across zero there."""
        return ~self.near & ~(jnp.abs(self.at.gap) < _ONE_NEAR * walked.angle)

    def change_across(self, problem: Problem, walked: Walk) -> Float[Array, " chains"]:
        """Of g, between points clear of the rounding on either side. It is infinite to a NaN."""
        margin = 2 * (self.high - self.low)
        ends = walked.at(jnp.stack([self.low - margin, self.high + margin]))
        inner, outer = problem.values(ends).reshape(2, -1)
        return jnp.nan_to_num(jnp.abs(outer - inner), nan=jnp.inf)

    def evaluations(self, problem: Problem) -> Array:
        """With those of `areas`."""
        return len(self.low) * (self.looks * (_HALVINGS + 2 * problem.gradient_cost) + 2 * _SLIDES)


def areas(problem: Problem, walked: Walk, found: Crossings) -> Float[Array, " chains"]:
    """Each chain's estimate of A / P.

    A step sees an exit only if it starts in failure and ends in safety, which near a corner few do. So the
    step is slid back and forth along its arc, and the exit is weighted by the share of places that see it.
    """
    place = (found.low + found.high) / 2
    room = jnp.stack([1 - place, place])

    def probe(low: Array, high: Array) -> tuple[Array, Array]:
        middle = (low + high) / 2
        start, end = problem.values(walked.at(jnp.stack([-middle[0], 1 + middle[1]]))).reshape(2, -1)
        return middle, jnp.stack([~(start > 0), end > 0])

    low, high = narrow(probe, 0 * room, room, _SLIDES)
    seen = jnp.where(high == room, room, (low + high) / 2).sum(0)
    return walked.exits / seen / _STEPS * math.sqrt(2 * math.pi) / walked.angle


def crossings(problem: Problem, walked: Walk) -> Crossings:
    """Bisect the exits. A jump, or a kink between modes in very different units, takes more than one look."""

    def probe(low: Array, high: Array) -> tuple[Array, Array]:
        middle = (low + high) / 2
        return middle, ~(problem.values(walked.at(middle)) > 0)

    def look(last: Crossings) -> Crossings:
        low, high = narrow(probe, last.low, last.high, _HALVINGS)
        ends = walked.at(jnp.stack([low, high]))
        both = problem.over(partial(tangent, problem), gradients=True)(ends)
        both = jax.tree.map(lambda leaf: leaf.reshape(2, len(low), *leaf.shape[1:]), both)
        gaps = jnp.where(both.usable, jnp.abs(both.gap), jnp.inf)
        change = both.value[1] - both.value[0]
        by_gradients = -both.slope * jnp.sum(both.alpha * (both.u[1] - both.u[0]), axis=2)
        allowed = _MISMATCH * jnp.abs(change)
        has_kink = jnp.abs(by_gradients[1] - by_gradients[0]) > allowed
        unexplained = (jnp.abs(by_gradients[0] - change) > allowed) & ~has_kink
        rough = jnp.mean(unexplained & (gaps.max(0) < walked.angle)) > _MOST_ROUGH
        nearer = jax.tree.map(lambda leaf: leaf[gaps.argmin(0), jnp.arange(len(low))], both)
        near = gaps.max(0) < _BOTH_NEAR * walked.angle
        return Crossings(
            low, high, nearer, near, jnp.where(last.looks == 0, rough, last.rough), last.looks + 1
        )

    def unfinished(last: Crossings) -> Array:
        return ~last.near.all() & (last.looks < _MOST_LOOKS) & walked.exits.any()

    none = jnp.zeros_like(walked.exits)
    at = Tangent(walked.inner.T, none, none, walked.inner.T)
    first = Crossings(none, none + 1, at, none > 0, jnp.asarray(False), jnp.int32(0))
    return jax.lax.while_loop(unfinished, look, first)
