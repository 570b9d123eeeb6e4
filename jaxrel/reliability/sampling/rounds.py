"""The loop behind `failure_probability`. Each round draws one batch from the present mixture.

1. *Explore*: the batch has inflated variance, and subset simulations run beside it (see `exploration`).
2. *Fit*: a mixture is placed on the failures that they found, and refitted to its own batches.
3. *Audit*: the subset simulations' failures decide on the strategy (see `audit`).
4. *Sample*, until the estimate is accurate. Only these batches count, so the decisions cannot bias it.

It is all one loop, so that each piece is compiled once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxrel.core.devices import widening
from jaxrel.core.noise import fast_key
from jaxrel.core.special import LOG_2, as_float
from jaxrel.core.status import Status
from jaxrel.core.trees import either, zeros_like_shapes
from jaxrel.core.xla import when
from jaxrel.reliability.problem import Problem
from jaxrel.reliability.sampling.audit import (
    CAP,
    PLAIN,
    SPLIT,
    WEIGHTED,
    RunningEstimate,
    RunningSums,
    audit,
    combine,
    weighed,
)
from jaxrel.reliability.sampling.derivatives import Failures
from jaxrel.reliability.sampling.exploration import (
    PilotRuns,
    about_the_origin,
    first_mixture,
    has_many_variables,
    least_cost_of_runs,
    most_cost_of_placing,
    pilot_runs,
)
from jaxrel.reliability.sampling.mixture import Mixture, refit
from jaxrel.reliability.sampling.weights import LARGEST_LOG_WEIGHT
from jaxrel.variables.vector import normal_moments

BATCH = 2048  # samples; enough to fit a mixture, and few enough not to overshoot an easy target by much
SAMPLES_HELD = 4 * BATCH  # at once, with those of the subset simulations
_MOST_WIDENING = 32  # of a batch: one then meets a cov of 5 % even with weights at their cap
_LEAST_BATCHES_IN_BUDGET = 64  # so that a wide batch leaves the evaluations for several rounds
_BYTES_OF_A_NUMBER = 2**12  # in a batch, with room for what the model makes of it
_COMMON = 0.05  # a probability from which plain Monte Carlo is as good as anything
_WIDEST = 4.0  # the largest standard deviation of the exploring batches
_ATTEMPTS = 8  # rounds of exploring without a failure, before giving up
_FITS_IN_FEW_VARIABLES = 1
_FITS_IN_MANY_VARIABLES = 3
_LEAST_PLAIN_SAMPLES = 16  # over the target cov squared: near a probability of 1, a small cov says little
_OVERDUE = 3  # times the samples with which weights under the cap must have met the target
_NEGLIGIBLE_NAN = 0.1  # of the target cov, for the share of the probability at which g is NaN


class Goal(NamedTuple):
    """A cov of `target`, from at least `least` and at most `budget` evaluations."""

    target: Array
    budget: Array
    least: Array


class Progress(NamedTuple):
    """The state of the loop."""

    round: Array
    stage: Array  # 0 while exploring, then one for each fit, and `_final_stage` while sampling
    mixture: Mixture
    runs: PilotRuns  # the latest subset simulations
    strategy: Array
    log_reference: Array  # ln of a first estimate, which is the unit of all sums
    least_samples: Array
    weights: RunningSums  # of the mixture's samples: whole, capped, beyond the cap, and where g is NaN
    parts: RunningSums  # of the subset simulations, as in `Audit`
    moments: Array  # of the failed samples' normals, as `normal_moments` gives them
    estimate: RunningEstimate
    evaluations: Array
    exploration: Array  # the evaluations before the final stage
    undefined: Array  # the evaluations that gave NaN
    kept: tuple[Failures, Failures] | None  # for a gradient: from the mixture, in pages, and from the runs


def batch_for_device(problem: Problem, budget: int) -> int:
    """`BATCH`, or on an accelerator as many times that as the memory and the `budget` allow."""
    if problem.is_external:
        return BATCH
    most = min(_MOST_WIDENING, budget // (_LEAST_BATCHES_IN_BUDGET * BATCH))
    return BATCH * widening(BATCH * problem.dimension * _BYTES_OF_A_NUMBER, max(most, 1))


def run(problem: Problem, key: Array, goal: Goal, batch: int, places: int) -> Progress:
    """Explore, fit and sample until the `goal` is met. Failures are kept in at least so many `places`."""
    key = fast_key(key)
    start = _start(problem, key, goal.target, goal.budget)
    if places:
        pages = -(-places // batch)
        drawn = Failures(jnp.zeros((pages, problem.dimension, batch)), jnp.zeros((pages, batch)))
        start = start._replace(kept=(drawn, Failures(start.runs.u, as_float(start.runs.failed))))
    return jax.lax.while_loop(
        partial(_is_unfinished, problem, batch, goal), partial(_one_round, problem, batch, key, goal), start
    )


def _keep(key: Array, state: Progress, u: Array, weight: Array, runs_count: Array) -> Progress:
    """Add a batch to the failures that are kept; and the runs' part beyond the cap, if they count."""
    assert state.kept is not None
    drawn, beyond = state.kept
    drawn_key, beyond_key = jax.random.split(key)
    page = state.round % len(drawn.u)
    merged = Failures(drawn.u[page], drawn.weight[page]).merged(drawn_key, u, weight)

    def with_runs(beyond: Failures) -> Failures:
        mass = weighed(state.runs, state.mixture, state.log_reference)[2]
        return jax.vmap(Failures.merged, (0, None, 0, 0))(beyond, beyond_key, state.runs.u, mass)

    drawn = Failures(drawn.u.at[page].set(merged.u), drawn.weight.at[page].set(merged.weight))
    return state._replace(kept=(drawn, when(runs_count, with_runs, beyond)))


def failures(state: Progress) -> Failures:
    """Those that were kept, weighted as they are in the estimate."""
    assert state.kept is not None
    drawn = state.kept[0].in_one_page()
    share = state.estimate.subset_share
    capped = jnp.minimum(CAP * jnp.exp(state.log_reference - state.mixture.log_weight(drawn.u)), 1)
    weight = drawn.weight * jnp.where(share > 0, capped, 1)
    u, beyond = (part[state.estimate.function] for part in state.kept[1])
    beyond = jnp.where(share > 0, share * beyond / beyond.sum(), 0)
    return Failures(jnp.hstack([drawn.u, u]), jnp.append((1 - share) * weight / weight.sum(), beyond))


def outcome(state: Progress, target: Array, has_solver: bool = False) -> Array:
    """The status code of a run that has ended. A solver's failed runs count as failures."""
    undefined = (state.estimate.undefined_share > _NEGLIGIBLE_NAN * target) & (not has_solver)
    return jnp.select(
        [undefined, state.estimate.done, _is_hopeless(state)],
        [Status.UNDEFINED, Status.OK, Status.NO_FAILURE],
        Status.BUDGET_SPENT,
    )


def _final_stage(problem: Problem) -> int:
    return 1 + (_FITS_IN_MANY_VARIABLES if has_many_variables(problem) else _FITS_IN_FEW_VARIABLES)


def _start(problem: Problem, key: Array, target: Array, budget: Array) -> Progress:
    """The state before the first round, which explores."""
    runs = zeros_like_shapes(jax.eval_shape(lambda: pilot_runs(problem, key, budget)))
    none = jnp.int32(0)
    zero = as_float(0)

    def no_sums(quantities: int) -> RunningSums:
        return RunningSums(zero, jnp.zeros(quantities), jnp.zeros(quantities))

    return Progress(
        round=none,
        stage=none,
        mixture=about_the_origin(problem, _WIDEST),
        runs=runs,
        strategy=jnp.int32(PLAIN),
        log_reference=zero,
        least_samples=_LEAST_PLAIN_SAMPLES / as_float(target) ** 2,
        weights=no_sums(4),
        parts=no_sums(2 * len(runs.log_mass)),
        moments=jnp.zeros((5, max(part.stop for part in problem.variables.layout.values()), 2)),
        estimate=RunningEstimate(zero, zero, zero, zero, zero, none, jnp.asarray(True), jnp.asarray(False)),
        evaluations=none,
        exploration=none,
        undefined=none,
        kept=None,
    )


def _needs_runs(problem: Problem, state: Progress) -> Array:
    """Whether the next round needs subset simulations.

    In many variables a mixture fits the noise of the runs that it came from, so the audit needs new ones.
    """
    audits_next = state.stage == _final_stage(problem) - 1
    return state.estimate.wants_runs | (audits_next & has_many_variables(problem))


def _cost_beside_runs(problem: Problem, batch: int, state: Progress) -> Array:
    """The most evaluations of the next round, without those of its subset simulations."""
    return batch + (state.stage == 0) * most_cost_of_placing(problem)


def _is_hopeless(state: Progress) -> Array:
    return (state.stage == 0) & (state.round >= _ATTEMPTS)


def _is_unfinished(problem: Problem, batch: int, goal: Goal, state: Progress) -> Array:
    """Whether another round is needed, and fits in the budget."""
    cost = _cost_beside_runs(problem, batch, state) + _needs_runs(problem, state) * least_cost_of_runs(
        problem
    )
    affordable = (cost <= goal.budget - state.evaluations) & ~state.runs.cut_short.any()
    return ~(state.estimate.done & (state.evaluations >= goal.least)) & ~_is_hopeless(state) & affordable


def _one_round(problem: Problem, batch: int, key: Array, goal: Goal, state: Progress) -> Progress:
    """Subset simulations if they are needed, one batch from the mixture, and what the stage makes of them."""
    runs_key, batch_key = jax.random.split(jax.random.fold_in(key, state.round))
    target = goal.target
    stage = state.stage
    final = _final_stage(problem)
    counts = stage == final
    has_new_runs = _needs_runs(problem, state)
    allowance = goal.budget - state.evaluations - _cost_beside_runs(problem, batch, state)
    runs = when(has_new_runs, lambda _: pilot_runs(problem, runs_key, allowance), state.runs)

    u = state.mixture.draw(batch_key, batch)
    value = problem.values(u)
    failed = ~(value > 0)
    undefined = jnp.isnan(value)
    log_weight = jnp.where(counts & (state.strategy == PLAIN), 0, state.mixture.log_weight(u))
    log_weight = jnp.where(failed, log_weight, -jnp.inf)
    weight = jnp.exp(jnp.minimum(log_weight - state.log_reference, LARGEST_LOG_WEIGHT))
    capped = jnp.minimum(weight, CAP)
    weights = state.weights.add(jnp.stack([weight, capped, weight - capped, weight * undefined]))
    new_undefined = undefined.sum(dtype="int32") + has_new_runs * runs.undefined.sum(dtype="int32")
    state = state._replace(
        round=state.round + 1,
        runs=runs,
        weights=either(counts, weights, state.weights),
        moments=state.moments + normal_moments(problem.variables, u, jnp.where(counts, weight, 0)),
        evaluations=state.evaluations + batch + has_new_runs * runs.evaluations.sum(dtype="int32"),
        undefined=state.undefined + new_undefined,
    )
    if state.kept is not None:
        keep_key = jax.random.fold_in(batch_key, final + 1)
        state = _keep(keep_key, state, u, jnp.where(counts, weight, 0), counts & has_new_runs)

    found_failure = failed.any() | runs.failed.any()
    state = when((stage == 0) & found_failure, partial(_place_mixture, problem, u, failed), state)
    state = when((stage > 0) & ~counts, partial(_fit_mixture, u, log_weight), state)
    deciding = (stage == final - 1) & (state.stage == final)
    state = when(deciding | (counts & has_new_runs), partial(_apply_audit, deciding, target), state)
    # Weights below the cap would have met the target long ago: the audit missed something.
    overdue = (
        (state.strategy == WEIGHTED)
        & ~state.estimate.done
        & (state.weights.size * target**2 > _OVERDUE * CAP)
    )
    strategy = jnp.where(overdue, SPLIT, state.strategy)
    estimate = combine(state.weights, state.parts, strategy == SPLIT, state.least_samples, target)
    return state._replace(
        strategy=strategy,
        # Runs that were cut short say nothing, so the estimate before them stands.
        estimate=either(runs.cut_short.any(), state.estimate, estimate),
        exploration=jnp.where(counts, state.exploration, state.evaluations),
    )


def _place_mixture(problem: Problem, u: Array, failed: Array, state: Progress) -> Progress:
    """End the exploration: with a mixture on the failures, or with Monte Carlo if they are common."""
    mixture, evaluations = first_mixture(problem, u, failed, state.runs)
    common = state.runs.log_probability[0] > np.log(_COMMON)
    return state._replace(
        stage=jnp.where(common, _final_stage(problem), jnp.int32(1)),
        mixture=either(common, about_the_origin(problem, 1), mixture),
        evaluations=state.evaluations + evaluations,
    )


def _fit_mixture(u: Array, log_weight: Array, state: Progress) -> Progress:
    """Refit the mixture to its batch. If no failure is known to learn from, the stage is tried again."""
    by_batch = logsumexp(log_weight) - np.log(len(log_weight))
    log_reference = jnp.maximum(by_batch, state.runs.log_probability.max() - LOG_2)
    return state._replace(
        stage=state.stage + (log_reference > -jnp.inf),
        mixture=refit(state.mixture, u, log_weight),
        log_reference=log_reference,
    )


def _apply_audit(deciding: Array, target: Array, state: Progress) -> Progress:
    """The first audit is `deciding` on the strategy. Later ones measure the part beyond the cap."""
    found = audit(state.runs, state.mixture, state.log_reference, target)
    return state._replace(
        strategy=jnp.where(deciding, jnp.where(found.needs_split, SPLIT, WEIGHTED), state.strategy),
        least_samples=jnp.where(deciding, found.least_samples, state.least_samples),
        parts=either(deciding, state.parts, state.parts.add(found.parts)),
    )
