"""Finding every region in which a limit state fails, by means that have different blind spots.

- Samples of inflated variance ask only whether g fails, so no gradient misleads them.
- Subset simulation with g as its importance function finds narrow regions, as long as g leads there.
- Subset simulation with the inflation as its importance function starts from inflated variables, and shrinks
  them back while they keep failing. It needs no gradient either, and unlike the plain inflated samples it
  yields typical failures in many variables.
- Gradients turn a failure in many variables, which is mostly noise, into a direction.

In few variables the first two suffice. NaN is explored as failure, so that its probability becomes known.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.special import as_float
from jaxrel.reliability.form.search import search_from_each, tangent
from jaxrel.reliability.problem import Points, Problem
from jaxrel.reliability.sampling.levels import CHAIN_LENGTH, first_level
from jaxrel.reliability.sampling.mixture import (
    FARTHEST_SQUARED,
    MOST_ACROSS,
    Mixture,
    around,
    least_across,
    pick_apart,
    spread_for,
    trusted,
)
from jaxrel.reliability.sampling.subset import descend_to_zero

_FEW = 4  # variables; in more, inflated samples seldom come near a design point
_CENTRES = 15  # centres of one kind
_LEVELS = 40  # of a subset simulation, which reach 1e-40
_CHAINS_IN_FEW_VARIABLES = 50
_CHAINS_IN_MANY_VARIABLES = 100
# A search for a design point only places a component of the mixture, so it may be rough and short.
_ROUGH_TOLERANCE = 0.02
_SEARCH_STEPS = 15
# Typical failures are every third of a level's last samples: its first are the chains' seeds, and lie close.
_LATE_SAMPLES = 200
_THINNING = 3
_TYPICAL_PER_START = 8  # one in so many of them starts a search
# The inflation follows the sum of this many auxiliary normals. A single one would be given ever shorter
# steps.
_AUXILIARY = 8
_TENTH = -1.2815515655446004  # the normal quantile below which nothing is inflated
_LINEAR_INFLATION = 0.3  # above that quantile the standard deviation grows by this times the excess,
_SQUARE_INFLATION = 0.5  # and by this times its square,
_MOST_INFLATION = 5.0  # up to this
_EFFECTIVE_FAILURES = 40.0  # about how many independent samples the last level of a run is worth
_SHARE_OF_MEAN = 4  # of the component at a run's mean failure, against 1 for each of the others


class PilotRuns(NamedTuple):
    """The last level of one subset simulation for each importance function."""

    u: Float[Array, "functions dimension samples"]
    failed: Bool[Array, "functions samples"]
    undefined: Bool[Array, "functions samples"]
    log_mass: Float[Array, "functions"]  # the probability that each failed sample stands for
    evaluations: Array
    cut_short: Array  # for want of evaluations

    @property
    def log_probability(self) -> Float[Array, "functions"]:
        return self.log_mass + jnp.log(as_float(self.failed.sum(1)))


def has_many_variables(problem: Problem) -> bool:
    """Whether exploring needs the second importance function and gradients."""
    return problem.dimension > _FEW


def uses_gradients(problem: Problem) -> bool:
    """Differences would cost more runs of an external model than they save."""
    return has_many_variables(problem) and not problem.is_external and problem.has_gradient()


def _chains(problem: Problem) -> int:
    return _CHAINS_IN_MANY_VARIABLES if has_many_variables(problem) else _CHAINS_IN_FEW_VARIABLES


def least_cost_of_runs(problem: Problem) -> int:
    """The evaluations of the first levels."""
    return (1 + has_many_variables(problem)) * _chains(problem) * CHAIN_LENGTH


def most_cost_of_placing(problem: Problem) -> int:
    """The evaluations that `first_mixture` may take."""
    typical = 2 * -(-_LATE_SAMPLES // _THINNING)
    return uses_gradients(problem) * (
        typical + _SEARCH_STEPS * (_CENTRES + -(-typical // _TYPICAL_PER_START))
    )


def pilot_runs(problem: Problem, key: Array, allowance: Array) -> PilotRuns:
    """Subset simulation by g and, in many variables, another by the inflation.

    Together they take no more evaluations than the `allowance`, which must cover their first levels.
    """
    functions = 1 + has_many_variables(problem)
    affordable = (allowance // (functions * _chains(problem)) - 1) // (CHAIN_LENGTH - 1)
    return jax.lax.map(partial(_pilot_run, problem, key, affordable), jnp.arange(functions))


def _score(problem: Problem, by_inflation: Array, u: Array) -> Array:
    """The importance function. Its levels lead to where it is at most 0; -inf marks a NaN of g.

    By inflation, a safe sample scores infinity, and a failed one the excess of the auxiliary normals that
    inflate it. At zero excess nothing is inflated, and the failures are those of the problem itself.
    """
    many = has_many_variables(problem)
    excess = u[problem.dimension :].sum() / _AUXILIARY**0.5 - _TENTH
    inflated = by_inflation & (excess > 0) if many else jnp.asarray(False)
    spread = jnp.minimum(1 + excess * (_LINEAR_INFLATION + _SQUARE_INFLATION * excess), _MOST_INFLATION)
    value = problem(u[: problem.dimension] * jnp.where(inflated, spread, 1))
    by_g = jnp.where(jnp.isnan(value), -jnp.inf, jnp.where(value == -jnp.inf, 0, value))
    if not many:
        return by_g
    return jnp.where(by_inflation, jnp.where(value > 0, jnp.inf, jnp.where(inflated, excess, by_g)), by_g)


def _pilot_run(problem: Problem, key: Array, affordable: Array, function: Array) -> PilotRuns:
    """One subset simulation of at most `affordable` levels: `function` 0 is g, and 1 the inflation."""
    many = has_many_variables(problem)
    chains = _chains(problem)
    score = problem.over(partial(_score, problem, function == 1))
    key = jax.random.fold_in(key, function) if many else key
    start = first_level(score, jax.random.fold_in(key, 0), chains, problem.dimension + _AUXILIARY * many)
    last = descend_to_zero(score, key, *start, _LEVELS, affordable=affordable)
    value = last.population.value.ravel()
    # By inflation, the run has also paid for the tenth of the auxiliary normals that inflate nothing.
    log_mass = last.genealogy.log_probability - np.log(len(value)) + jnp.where(function == 1, np.log(10), 0)
    return PilotRuns(
        u=last.population.points[: problem.dimension],
        failed=value <= 0,
        undefined=value == -jnp.inf,
        log_mass=log_mass,
        evaluations=(chains * (1 + last.level * (CHAIN_LENGTH - 1))).astype("int32"),
        cut_short=last.descending & (last.level < _LEVELS),
    )


def _components(problem: Problem) -> int:
    """The size of a mixture: its centres, in many variables of two kinds and with each run's mean, and 1."""
    return 1 + (2 * _CENTRES + 2 if has_many_variables(problem) else _CENTRES)


def about_the_origin(problem: Problem, widest: float) -> Mixture:
    """Spreads from 1 to `widest`, in the shape of the mixtures that `first_mixture` gives."""
    count = _components(problem)
    variance = as_float(np.geomspace(1, widest, count) ** 2)
    axis = jnp.zeros((count, problem.dimension)).at[:, 0].set(1)
    return Mixture(jnp.full(count, 1 / count, float), axis, jnp.zeros(count), variance, variance)


def first_mixture(
    problem: Problem, inflated: Points, failed: Array, runs: PilotRuns
) -> tuple[Mixture, Array]:
    """Components wherever failure was seen, in equal shares; and the evaluations that placing them took.

    `inflated` is a batch of inflated variance, of which some have `failed`.
    """
    dimension = problem.dimension
    if not has_many_variables(problem):
        points = jnp.hstack([inflated, runs.u[0]])
        valid = jnp.append(failed, runs.failed[0])
        centres, used = pick_apart(points, valid, _CENTRES)
        return around(centres, as_float(used), spread_for(jnp.sum(centres[0] ** 2), dimension)), jnp.int32(0)

    late = slice(-_LATE_SAMPLES, None, _THINNING)
    typical = jnp.hstack(list(runs.u[:, :, late]))
    valid = runs.failed[:, late].ravel()
    ends, reached = pick_apart(inflated, failed, _CENTRES)
    evaluations = jnp.int32(0)
    if uses_gradients(problem):
        starts = jnp.vstack([ends, typical.T[::_TYPICAL_PER_START]])
        reached = jnp.append(reached, valid[::_TYPICAL_PER_START])
        found = search_from_each(problem, starts, as_float(0), _ROUGH_TOLERANCE, _SEARCH_STEPS)
        ends = found.at.u
        evaluations = found.evaluations.sum(dtype="int32") + typical.shape[1]
        # A failure's part along its own gradient lies where it does, less the variables that do not matter.
        at = problem.over(partial(tangent, problem), gradients=True)(typical)
        typical = jnp.where(at.usable, at.alpha.T * jnp.sum(at.alpha * at.u, axis=1), typical)
    spare = len(valid) - len(reached)
    kinds = jnp.stack([jnp.pad(ends.T, ((0, 0), (0, spare))), typical])
    centres, used = jax.vmap(lambda points, good: pick_apart(points, good, _CENTRES))(
        kinds, jnp.stack([jnp.pad(reached, (0, spare)), valid])
    )

    # The mean failure serves where no design point is typical, as on a strongly curved surface.
    count = runs.failed.sum(1)
    weight = runs.failed / as_float(jnp.maximum(count, 1))[:, None]
    means = trusted(jnp.sum(runs.u * weight[:, None], axis=2), _EFFECTIVE_FAILURES)
    across = (jnp.sum(runs.u**2 * weight[:, None], axis=(1, 2)) - jnp.sum(means**2, axis=1)) / dimension
    mixture = around(
        jnp.vstack([*centres, means]),
        as_float(jnp.append(used, _SHARE_OF_MEAN * (count > 0))),
        spread_for(jnp.minimum(-2 * runs.log_probability.max(), FARTHEST_SQUARED), dimension),
        jnp.append(jnp.ones(2 * _CENTRES), jnp.clip(across, least_across(dimension), MOST_ACROSS)),
    )
    return mixture, evaluations
