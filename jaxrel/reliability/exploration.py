"""Finding every region in which a limit state fails, by means that have different blind spots.

- Scouts are samples with up to four times the spread. They ask only whether g fails: no slope misleads them.
- Subset simulation guided by g finds narrow regions, as long as g leads there.
- Subset simulation guided by the spread starts from inflated variables and shrinks them back. It needs no
  slope either, and unlike the scouts it yields typical failures in many variables.
- Gradients turn a failure in many variables, which is mostly noise, into a direction.

In few variables the first two suffice. NaN is explored as failure, so that its probability becomes known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.special import as_float
from jaxrel.reliability.levels import CHAIN_LENGTH, first_level
from jaxrel.reliability.mixture import (
    Mixture,
    Points,
    around,
    least_across,
    pick_apart,
    spread_for,
    trusted,
)
from jaxrel.reliability.problem import Problem
from jaxrel.reliability.search import search_from_each, tangent
from jaxrel.reliability.subset import descend_to_zero

_FEW = 4  # variables
_PICKS = 15  # centres of one kind
_LEVELS = 40
_ROUGH_TOLERANCE, _SEARCH_STEPS = 0.02, 15  # of a search that only places a component of the mixture
_LATE_SAMPLES, _THINNING = 200, 3  # of a level: its first samples are the chains' seeds, and lie close
_TYPICAL_PER_START = 8
# The spread follows the sum of this many extra normals. A single one would be given ever shorter steps.
_DIALS = 8
_TENTH = -1.2815515655446004  # the normal quantile below which the spread is back to 1


class Runs(NamedTuple):
    """The last level of one subset simulation for each guide."""

    u: Float[Array, "guides dimension samples"]
    failed: Bool[Array, "guides samples"]
    undefined: Bool[Array, "guides samples"]
    log_mass: Float[Array, " guides"]  # the probability that each failed sample stands for
    evaluations: Array
    cut_short: Array  # for want of evaluations

    @property
    def log_probability(self) -> Float[Array, " guides"]:
        return self.log_mass + jnp.log(as_float(self.failed.sum(1)))


def is_wide(problem: Problem) -> bool:
    return problem.dimension > _FEW


def uses_gradients(problem: Problem) -> bool:
    """Differences would cost more runs of an external model than they save."""
    return is_wide(problem) and not problem.is_external and problem.has_gradient()


def _chains(problem: Problem) -> int:
    return 100 if is_wide(problem) else 50


def least_cost_of_runs(problem: Problem) -> int:
    """The evaluations of the first levels."""
    return (1 + is_wide(problem)) * _chains(problem) * CHAIN_LENGTH


def most_cost_of_placing(problem: Problem) -> int:
    """The evaluations that `first_mixture` may take."""
    typical = 2 * -(-_LATE_SAMPLES // _THINNING)
    return uses_gradients(problem) * (typical + _SEARCH_STEPS * (_PICKS + -(-typical // _TYPICAL_PER_START)))


def guided_runs(problem: Problem, key: Array, allowance: Array) -> Runs:
    """Subset simulation guided by g and, in many variables, another guided by the spread.

    Together they take no more evaluations than the `allowance`, which must cover their first levels.
    """
    wide, dimension, chains = is_wide(problem), problem.dimension, _chains(problem)
    affordable = (allowance // ((1 + wide) * chains) - 1) // (CHAIN_LENGTH - 1)

    def run(guide: Array) -> Runs:
        def score(u: Array) -> Array:
            excess = u[dimension:].sum() / _DIALS**0.5 - _TENTH
            inflated = (guide == 1) & (excess > 0) if wide else jnp.asarray(False)
            spread = jnp.minimum(1 + excess * (0.3 + 0.5 * excess), 5)
            value = problem(u[:dimension] * jnp.where(inflated, spread, 1))
            plain = jnp.where(jnp.isnan(value), -jnp.inf, jnp.where(value == -jnp.inf, 0, value))
            by_spread = jnp.where(value > 0, jnp.inf, jnp.where(inflated, excess, plain))
            return jnp.where(guide == 1, by_spread, plain) if wide else plain

        own = jax.random.fold_in(key, guide) if wide else key
        start = first_level(score, jax.random.fold_in(own, 0), chains, dimension + _DIALS * wide)
        last = descend_to_zero(score, own, *start, _LEVELS, affordable=affordable)
        population, tally, _, levels, _ = last
        value = population.value.ravel()
        return Runs(
            population.u.reshape(len(value), -1).T[:dimension],
            value <= 0,
            value == -jnp.inf,
            tally.log_probability - np.log(len(value)) + jnp.where(guide == 1, np.log(10), 0),
            (chains * (1 + levels * (CHAIN_LENGTH - 1))).astype("int32"),
            last.descending & (levels < _LEVELS),
        )

    return jax.lax.map(run, jnp.arange(1 + wide))


def _components(problem: Problem) -> int:
    return 1 + (2 * _PICKS + 2 if is_wide(problem) else _PICKS)


def about_the_origin(problem: Problem, widest: float) -> Mixture:
    """Spreads from 1 to `widest`, in the shape of the mixtures that `first_mixture` gives."""
    count = _components(problem)
    variance = as_float(np.geomspace(1, widest, count) ** 2)
    axis = jnp.zeros((count, problem.dimension)).at[:, 0].set(1)
    return Mixture(jnp.full(count, 1 / count, float), axis, jnp.zeros(count), variance, variance)


def first_mixture(problem: Problem, scouts: Points, failed: Array, runs: Runs) -> tuple[Mixture, Array]:
    """Components wherever failure was seen, in equal shares; and the evaluations that placing them took."""
    dimension = problem.dimension
    if not is_wide(problem):
        points, valid = jnp.hstack([scouts, runs.u[0]]), jnp.append(failed, runs.failed[0])
        centres, used = pick_apart(points, valid, _PICKS)
        return around(centres, as_float(used), spread_for(jnp.sum(centres[0] ** 2), dimension)), jnp.int32(0)

    late = slice(-_LATE_SAMPLES, None, _THINNING)
    typical, valid = jnp.hstack(list(runs.u[:, :, late])), runs.failed[:, late].ravel()
    ends, reached = pick_apart(scouts, failed, _PICKS)
    evaluations = jnp.int32(0)
    if uses_gradients(problem):
        starts = jnp.vstack([ends, typical.T[::_TYPICAL_PER_START]])
        reached = jnp.append(reached, valid[::_TYPICAL_PER_START])
        found = search_from_each(problem, starts, as_float(0), _ROUGH_TOLERANCE, _SEARCH_STEPS)
        ends, evaluations = found.at.u, found.evaluations.sum(dtype="int32") + typical.shape[1]
        # A failure's part along its own gradient lies where it does, less the variables that do not matter.
        at = jax.vmap(lambda u: tangent(problem, u), in_axes=1)(typical)
        typical = jnp.where(at.usable, at.alpha.T * jnp.sum(at.alpha * at.u, axis=1), typical)
    spare = len(valid) - len(reached)
    kinds = jnp.stack([jnp.pad(ends.T, ((0, 0), (0, spare))), typical])
    centres, used = jax.vmap(lambda points, good: pick_apart(points, good, _PICKS))(
        kinds, jnp.stack([jnp.pad(reached, (0, spare)), valid])
    )

    # The mean failure serves where no design point is typical, as on a strongly curved surface.
    count = runs.failed.sum(1)
    weight = runs.failed / as_float(jnp.maximum(count, 1))[:, None]
    means = trusted(jnp.sum(runs.u * weight[:, None], axis=2), 40.0)
    across = (jnp.sum(runs.u**2 * weight[:, None], axis=(1, 2)) - jnp.sum(means**2, axis=1)) / dimension
    mixture = around(
        jnp.vstack([*centres, means]),
        as_float(jnp.append(used, 4 * (count > 0))),
        spread_for(jnp.minimum(-2 * runs.log_probability.max(), 100), dimension),
        jnp.append(jnp.ones(2 * _PICKS), jnp.clip(across, least_across(dimension), 4)),
    )
    return mixture, evaluations
