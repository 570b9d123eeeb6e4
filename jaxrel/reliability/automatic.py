"""A failure probability to a stated accuracy, by whatever the problem allows.

The run explores, fits a mixture to the failures found, and samples from it. The typical failures that subset
simulation gave then serve as an audit, because they show what sampling from the mixture cannot: failures
that it would hardly ever draw. If there are such, the probability is split by the weight w of a point,

    P = E[min(w, cap); g <= 0] under the mixture  +  E[1 - cap / w; g <= 0, w > cap] under the variables' law,

and independent subset simulations measure the second part. Only samples drawn after these decisions count.
It is all one loop, so that each piece is compiled once.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jaxrel.core.errors import is_traced, require, require_count
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float, student_95
from jaxrel.core.status import Status
from jaxrel.core.trees import when
from jaxrel.reliability.estimate import Estimate, without_gradient
from jaxrel.reliability.exploration import (
    Runs,
    about_the_origin,
    first_mixture,
    guided_runs,
    is_wide,
    least_cost_of_runs,
    most_cost_of_placing,
)
from jaxrel.reliability.mixture import Mixture, refit
from jaxrel.reliability.monte_carlo import binomial_interval
from jaxrel.reliability.problem import Model, Problem
from jaxrel.variables.vector import RandomVector

BATCH = 2048
PLAIN, WEIGHTED, SPLIT = range(3)
_NAMES = ("Monte Carlo", "Importance sampling", "Importance sampling and subset simulation")
_COMMON = 0.05  # a probability from which plain Monte Carlo is as good as anything
_WIDEST = 4.0  # spread of the scouts
_ATTEMPTS = 8  # batches of scouts before giving up
_CAP = 150.0  # on a weight, over the probability
_REPLICATES = 16  # the fewest subset simulations from which a variance is taken
MARGIN = 0.85  # of the target: the cov is itself an estimate


class AutomaticEstimate(Estimate):
    """Also what was done. `strategy` is 0 for Monte Carlo, 1 for importance sampling, 2 when subset
    simulation added `subset_share` of the probability; `exploration` counts the evaluations made before."""

    strategy: Array
    subset_share: Array
    exploration: Array

    def __repr__(self) -> str:
        text = super().__repr__()
        if not isinstance(self.code, Array) or self.status is not Status.OK:
            return text
        text += f"; {self.exploration:,} evaluations went to look for failure regions and choose the method"
        if self.strategy == SPLIT:
            text += f"; subset simulation gave {self.subset_share:.0%} of the probability"
        return text


class _Sums(NamedTuple):
    """Of quantities in units of the reference probability."""

    size: Array
    first: Array
    second: Array

    def add(self, values: Array) -> "_Sums":
        return _Sums(
            self.size + values.shape[-1], self.first + values.sum(-1), self.second + (values**2).sum(-1)
        )

    @property
    def mean(self) -> Array:
        return self.first / jnp.maximum(self.size, 1)

    @property
    def variance(self) -> Array:
        """Of the mean."""
        return jnp.maximum(self.second - self.first * self.mean, 0) / jnp.maximum(
            self.size * (self.size - 1), 1
        )


class Answer(NamedTuple):
    total: Array
    variance: Array
    degrees: Array
    subset_share: Array
    undefined_share: Array
    wants_runs: Array
    done: Array


class State(NamedTuple):
    round: Array
    stage: Array  # 0 while exploring, then one for each fit, and then final
    mixture: Mixture
    runs: Runs
    strategy: Array
    log_reference: Array
    least_samples: Array
    weights: _Sums  # whole, up to the cap, beyond it, and whole where g is NaN
    replicates: _Sums  # the part beyond the cap for each guide, and the same where g is NaN
    answer: Answer
    evaluations: Array
    exploration: Array
    undefined: Array


def failure_probability(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    target_cov: ArrayLike = 0.05,
    max_evaluations: int = 10**8,
    throw: bool = True,
) -> AutomaticEstimate:
    """P(g <= 0) with a coefficient of variation of at most `target_cov`. The result says how it was found."""
    problem = Problem(g, x)
    problem.require_room(4 * BATCH)
    result = _failure_probability(problem, key, *accuracy_and_budget(target_cov, max_evaluations))
    if not is_traced(result.code) and result.status is Status.OK:
        result = dataclasses.replace(result, method=_NAMES[int(result.strategy)])
    return result.checked(throw)


def accuracy_and_budget(target_cov: ArrayLike, max_evaluations: int) -> tuple[Array, Array]:
    """Both checked, and as arrays, so that new values need no new compilation."""
    budget = require_count("max_evaluations", max_evaluations, 1, 2e9)
    target = target_cov if is_traced(target_cov) else np.asarray(target_cov, jnp.result_type(float))
    require(jnp.ndim(target) == 0, "target_cov must be one number")
    require((target > 0) & (target <= 1), f"target_cov must be above 0 and at most 1, not {target_cov}")  # type: ignore[operator]
    return target, np.asarray(budget, np.int32)  # type: ignore[return-value]


def _audit(state: State, deciding: Array, target: Array) -> State:
    """Weigh the subset simulations' failures by the mixture: to decide on a split, and then to measure it."""
    runs = state.runs
    weight = jnp.exp(jax.vmap(state.mixture.log_weight)(runs.u) - state.log_reference)
    mass = runs.failed * jnp.exp(runs.log_mass - state.log_reference)[:, None]
    beyond = mass * jnp.maximum(1 - _CAP / weight, 0)
    parts = jnp.concatenate([beyond, beyond * runs.undefined]).sum(1, keepdims=True)
    # A single run can be low by a factor of three, but cannot speak for more than the whole.
    scale = jnp.minimum(3, 1 / mass.sum(1))
    split = jnp.max(scale * beyond.sum(1)) > 0.2 * target
    # Seen from the failures, the variance includes the weights that a short run would not have met yet.
    variance = jnp.max(scale * jnp.sum(mass * jnp.minimum(weight, _CAP), axis=1))
    return state._replace(
        strategy=jnp.where(deciding, jnp.where(split, SPLIT, WEIGHTED), state.strategy),
        least_samples=jnp.where(deciding, (variance - 1) / target**2, state.least_samples),
        replicates=jax.tree.map(
            lambda a, b: jnp.where(deciding, a, b), state.replicates, state.replicates.add(parts)
        ),
    )


def _answer(state: State, target: Array) -> Answer:
    weights, replicates, split = state.weights, state.replicates, state.strategy == SPLIT
    guides = len(state.runs.log_mass)
    # Each guide, and the mixture's own heavy weights, measure the part beyond the cap. The guide that
    # vouches for most is used. One that misses a region comes out low, so it yields to any clearly above it.
    means = jnp.append(replicates.mean[:guides], weights.mean[2])
    variances = jnp.append(replicates.variance[:guides], weights.variance[2])
    surest = jnp.argmax((means - 3 * jnp.sqrt(variances))[:guides])
    lead, error = means - means[surest], jnp.sqrt(variances + variances[surest])
    chosen = jnp.where(
        jnp.any(lead > 2.5 * error), jnp.argmax(jnp.where(lead > 2.5 * error, lead, 0)), surest
    )
    total = jnp.where(split, weights.mean[1] + means[chosen], weights.mean[0])
    variance = jnp.where(split, weights.variance[1] + variances[chosen], weights.variance[0])
    allowed = (MARGIN * target * total) ** 2
    undecided = split & (means - means[chosen] > jnp.maximum(1.5 * target * total, 0.9 * error))
    by_runs = split & (chosen < guides)
    few = split & (replicates.size < _REPLICATES)
    undefined = weights.mean[3] + jnp.where(
        by_runs, replicates.mean[guides + jnp.minimum(chosen, guides - 1)], 0
    )
    return Answer(
        total=total,
        variance=variance,
        degrees=jnp.where(
            by_runs, (replicates.size - 1) * (variance / (variances[chosen] + 1e-30)) ** 2, jnp.inf
        ),
        subset_share=jnp.where(by_runs, means[chosen] / total, 0),
        undefined_share=undefined / total,
        wants_runs=few | undecided[:guides].any() | (by_runs & (variances[chosen] > allowed / 2)),
        done=(total > 0)
        & (variance <= allowed)
        & (weights.size >= state.least_samples)
        & ~few
        & ~undecided.any(),
    )


def final_stage(problem: Problem) -> int:
    return 4 if is_wide(problem) else 2


def run(problem: Problem, key: Array, target: Array, budget: Array) -> State:
    """Explore, fit and sample until the answer is accurate to `target`, or `budget` is spent."""
    key, final = fast_key(key), final_stage(problem)

    def explore(state: State, u: Array, failed: Array) -> State:
        mixture, evaluations = first_mixture(problem, u, failed, state.runs)
        plain = state.runs.log_probability[0] > np.log(_COMMON)
        return state._replace(
            stage=jnp.where(plain, final, jnp.int32(1)),
            mixture=jax.tree.map(lambda a, b: jnp.where(plain, a, b), about_the_origin(problem, 1), mixture),
            evaluations=state.evaluations + evaluations,
        )

    def fit(state: State, u: Array, log_weight: Array) -> State:
        sampled = logsumexp(log_weight) - np.log(BATCH)
        log_reference = jnp.maximum(sampled, state.runs.log_probability.max() - np.log(2))
        return state._replace(
            # Without a failure to learn from, try again.
            stage=state.stage + (log_reference > -jnp.inf),
            mixture=refit(state.mixture, u, log_weight),
            log_reference=log_reference,
        )

    placing = most_cost_of_placing(problem)

    def needs_runs(state: State) -> Array:
        # In many variables a mixture fits the noise of the runs it came from, so the audit needs new ones.
        return state.answer.wants_runs | ((state.stage == final - 1) & is_wide(problem))

    def cost_beside_runs(state: State) -> Array:
        return BATCH + (state.stage == 0) * placing

    def advance(state: State) -> State:
        runs_key, batch_key = jax.random.split(jax.random.fold_in(key, state.round))
        stage = state.stage
        wants_runs = needs_runs(state)
        allowance = budget - state.evaluations - cost_beside_runs(state)
        runs = when(wants_runs, lambda _: guided_runs(problem, runs_key, allowance), state.runs)
        u = state.mixture.draw(batch_key, BATCH)
        value = jax.vmap(problem, in_axes=1)(u)
        failed, undefined, counts = ~(value > 0), jnp.isnan(value), stage == final
        log_weight = jnp.where(counts & (state.strategy == PLAIN), 0, state.mixture.log_weight(u))
        log_weight = jnp.where(failed, log_weight, -jnp.inf)
        weight = jnp.exp(jnp.minimum(log_weight - state.log_reference, 40))
        capped = jnp.minimum(weight, _CAP)
        weights = state.weights.add(jnp.stack([weight, capped, weight - capped, weight * undefined]))
        state = state._replace(
            round=state.round + 1,
            runs=runs,
            weights=jax.tree.map(lambda a, b: jnp.where(counts, a, b), weights, state.weights),
            evaluations=state.evaluations + BATCH + wants_runs * runs.evaluations.sum(dtype="int32"),
            undefined=state.undefined
            + undefined.sum(dtype="int32")
            + wants_runs * runs.undefined.sum(dtype="int32"),
        )
        state = when(
            (stage == 0) & (failed.any() | runs.failed.any()), lambda s: explore(s, u, failed), state
        )
        state = when((stage > 0) & ~counts, lambda s: fit(s, u, log_weight), state)
        deciding = (stage == final - 1) & (state.stage == final)
        state = when(deciding | (counts & wants_runs), lambda s: _audit(s, deciding, target), state)
        # Weights below the cap would have met the target long ago: the audit missed something.
        overdue = (state.strategy == WEIGHTED) & (state.weights.size * target**2 > 3 * _CAP)
        state = state._replace(strategy=jnp.where(overdue, SPLIT, state.strategy))
        # Runs that were cut short say nothing, so the answer before them stands.
        answer = jax.tree.map(partial(jnp.where, runs.cut_short.any()), state.answer, _answer(state, target))
        return state._replace(
            answer=answer, exploration=jnp.where(counts, state.exploration, state.evaluations)
        )

    def unfinished(state: State) -> Array:
        cost = cost_beside_runs(state) + needs_runs(state) * least_cost_of_runs(problem)
        affordable = (cost <= budget - state.evaluations) & ~state.runs.cut_short.any()
        return ~state.answer.done & ~_is_hopeless(state) & affordable

    shapes = jax.eval_shape(lambda: guided_runs(problem, key, budget))
    runs = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    none, zero, no = jnp.int32(0), as_float(0), jnp.asarray(False)
    sums = lambda size: _Sums(zero, jnp.zeros(size), jnp.zeros(size))
    first = State(
        round=none,
        stage=none,
        mixture=about_the_origin(problem, _WIDEST),
        runs=runs,
        strategy=jnp.int32(PLAIN),
        log_reference=zero,
        least_samples=16 / as_float(target) ** 2,  # for Monte Carlo: near 1, a small cov says little
        weights=sums(4),
        replicates=sums(2 * len(runs.log_mass)),
        answer=Answer(zero, zero, zero, zero, zero, wants_runs=~no, done=no),
        evaluations=none,
        exploration=none,
        undefined=none,
    )
    return jax.lax.while_loop(unfinished, advance, first)


def _is_hopeless(state: State) -> Array:
    return (state.stage == 0) & (state.round >= _ATTEMPTS)


def outcome(state: State, target: Array) -> Array:
    return jnp.select(
        [state.answer.undefined_share > 0.1 * target, state.answer.done, _is_hopeless(state)],
        [Status.UNDEFINED, Status.OK, Status.NO_FAILURE],
        Status.BUDGET_SPENT,
    )


@eqx.filter_jit
def _failure_probability(problem: Problem, key: Array, target: Array, budget: Array) -> AutomaticEstimate:
    state = run(problem, key, target, budget)
    answer, code = state.answer, outcome(state, target)
    log_probability = jnp.minimum(state.log_reference + jnp.log(answer.total), 0)
    cov = jnp.sqrt(answer.variance) / answer.total
    hits = state.weights.first[0]
    interval = jnp.where(
        state.strategy == PLAIN,
        binomial_interval(hits, state.weights.size - hits),
        jnp.exp(log_probability + student_95(answer.degrees) * cov * as_float([-1, 1])).clip(max=1),
    )
    # When the budget ran out, the interval still tells how far the run got.
    known = (code == Status.OK) | ((code == Status.BUDGET_SPENT) & (answer.total > 0))
    result = AutomaticEstimate(
        code=code,
        undefined=state.undefined,
        batches=state.evaluations,
        batch_size=1,
        log_probability=jnp.where(code == Status.OK, log_probability, jnp.nan),
        cov=jnp.where(known, cov, jnp.nan),
        interval=jnp.where(known, interval, jnp.nan),
        method="Failure probability",
        strategy=state.strategy,
        subset_share=answer.subset_share,
        exploration=state.exploration,
    )
    return without_gradient(result, problem.probe())
