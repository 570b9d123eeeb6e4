"""A failure probability to a stated accuracy, by whatever method the problem allows. See `rounds`."""

import dataclasses
from collections import Counter

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import is_traced, require, require_count
from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.core.ratio import binomial_interval
from jaxrel.core.special import as_float, student_95
from jaxrel.core.status import Status, if_ok
from jaxrel.core.trees import frozen
from jaxrel.reliability.estimate import Estimate, widened
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.sampling import rounds
from jaxrel.reliability.sampling.audit import PLAIN, SPLIT
from jaxrel.reliability.sampling.derivatives import Failures, Slopes, chains_for, slopes, with_gradient
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

_NAMES = ("Monte Carlo", "Importance sampling", "Importance sampling and subset simulation")  # by strategy
_MOST_EVALUATIONS = 2e9  # they are counted in 32 bits
_BRIEF_WORK = 4e5  # a model's work over the target cov squared: about 20 variables at 5 %
_MOST_BRIEF_CALLS = 250  # for one model; by then they have lost about as much time as optimising takes
_CHAINS = 4.0  # for the gradient, times the target cov squared; they then add less error than the run has
_USUAL_TARGET = 0.05  # stands for one that is traced
_SAMPLES_PER_CHAIN = 64  # where a least number of samples is asked for
_brief_calls: Counter[bytes] = Counter()


class AutomaticEstimate(Estimate):
    """An estimate, with how it was found.

    Attributes:
        strategy: 0 for Monte Carlo, 1 for importance sampling, 2 when subset simulation added a part.
        subset_share: That part, as a share of the probability.
        exploration: The evaluations that went into finding failure regions and choosing the method.
        failure_moments: Sums over the failed samples, for `failure_importance`.
    """

    strategy: Array
    subset_share: Array
    exploration: Array
    failure_moments: Array | None = None

    def _summary(self) -> str:
        text = super()._summary()
        text += f"; {self.exploration:,} evaluations went to look for failure regions and choose the method"
        if int(self.strategy) == SPLIT:
            text += f"; subset simulation gave {self.subset_share:.0%} of the probability"
        return text


@watching_solvers
def failure_probability(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    target_cov: ArrayLike = 0.05,
    max_evaluations: int = 10**8,
    batch_size: int | None = None,
    throw: bool = True,
) -> AutomaticEstimate:
    """P(g <= 0) to a stated accuracy. Use this unless you need a particular method.

    It looks for every region of failure, and then samples by Monte Carlo, by importance sampling, or by that
    together with subset simulation.

    `jax.grad` gives the derivatives of its probability, in any parameter of g or of the variables.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        target_cov: The coefficient of variation to reach.
        max_evaluations: The most evaluations of the model to spend.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval, and how it was found.

    Examples:
        >>> x = rel.RandomVector({"r": rel.Normal(mean=7, std=0.8), "s": rel.Normal(mean=3, std=0.6)})
        >>> result = rel.failure_probability(lambda v: v["r"] - v["s"], x, key=jax.random.key(0))
        >>> print(f"{result.beta:.1f}")
        4.0
    """
    problem = Problem(g, x, batch_size=batch_size)
    goal = rounds.Goal(*accuracy_and_budget(target_cov, max_evaluations), np.zeros((), "int32"))  # type: ignore[arg-type]
    if is_eager():
        batch = rounds.batch_for_device(problem, int(goal.budget))
        result, _ = _failure_probability.brief_if(_is_brief(problem, goal.target))(
            problem, key, goal, batch, 0
        )
    else:
        result = with_gradient(*with_slopes(problem, key, goal, throw))
    if not is_traced(result.code) and result.status is Status.OK:
        result = dataclasses.replace(result, method=_NAMES[int(result.strategy)])
    return result.checked(throw)


def with_slopes(
    problem: Problem, key: Array, goal: rounds.Goal, throw: bool
) -> tuple[AutomaticEstimate, Slopes]:
    """The estimate, and the derivatives of its logarithm."""
    problem = problem.opened()
    target = _USUAL_TARGET if is_traced(goal.target) else float(goal.target)
    chains = chains_for(max(_CHAINS / target**2, int(goal.least) / _SAMPLES_PER_CHAIN))
    batch = rounds.batch_for_device(problem, int(goal.budget))
    result, failures = _failure_probability(frozen(problem), key, frozen(goal), batch, 2 * chains)
    return result, slopes(problem, failures, result.log_probability, key, chains=chains, throw=throw)


def _is_brief(problem: Problem, target: Array) -> bool:
    """Whether optimising the kernel would take longer than it saves: for small problems, at first."""
    if problem.work / target**2 > _BRIEF_WORK:
        return False
    _brief_calls[problem.fingerprint.digest] += 1
    return _brief_calls[problem.fingerprint.digest] <= _MOST_BRIEF_CALLS


def accuracy_and_budget(target_cov: ArrayLike, max_evaluations: int) -> tuple[Array, Array]:
    """Both checked, and as arrays, so that new values need no new compilation."""
    budget = require_count("max_evaluations", max_evaluations, 1, _MOST_EVALUATIONS)
    target = target_cov if is_traced(target_cov) else np.asarray(target_cov, jnp.result_type(float))
    require(jnp.ndim(target) == 0, "target_cov must be one number")
    require((target > 0) & (target <= 1), f"target_cov must be above 0 and at most 1, not {target_cov}")  # type: ignore[operator]
    return target, np.asarray(budget, np.int32)  # type: ignore[return-value]


@Kernel
def _failure_probability(
    problem: Problem, key: Array, goal: rounds.Goal, batch: int, places: int
) -> tuple[AutomaticEstimate, Failures | None]:
    """The rounds, and the estimate with its interval: binomial for Monte Carlo, and otherwise Student's."""
    problem.require_room(rounds.SAMPLES_HELD + places)
    state = rounds.run(problem, key, goal, batch, places)
    estimate = state.estimate
    code = rounds.outcome(state, goal.target, problem.has_solver)
    share = jnp.nan_to_num(estimate.undefined_share).clip(0, 1)
    log_probability = jnp.minimum(state.log_reference + jnp.log(estimate.total), 0)
    cov = jnp.sqrt(estimate.variance) / estimate.total
    hits = state.weights.first[0]
    interval = jnp.where(
        state.strategy == PLAIN,
        binomial_interval(hits, state.weights.size - hits),
        jnp.exp(log_probability + student_95(estimate.degrees) * cov * as_float([-1, 1])).clip(max=1),
    )
    # When the budget ran out, the interval still tells how far the run got.
    known = (code == Status.OK) | ((code == Status.BUDGET_SPENT) & (estimate.total > 0))
    result = AutomaticEstimate(
        code=code,
        undefined=state.undefined,
        batches=state.evaluations,
        batch_size=1,
        log_probability=if_ok(code, log_probability),
        cov=jnp.where(known, cov, jnp.nan),
        interval=jnp.where(known, widened(interval, share), jnp.nan),
        undefined_share=share,
        method="Failure probability",
        strategy=state.strategy,
        subset_share=estimate.subset_share,
        exploration=state.exploration,
        failure_moments=state.moments,
    )
    return result, rounds.failures(state) if places else None
