"""A failure probability in few runs of a costly model (after Echard et al. 2011)."""

import math
import sys
import time
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import AccuracyWarning, AssumptionWarning, require, require_count
from jaxrel.core.interruption import interruptible
from jaxrel.core.kernel import is_eager
from jaxrel.core.status import Status
from jaxrel.reliability.costly.solvers.runs import Tally
from jaxrel.reliability.costly.surrogates.costly import CostlyModel
from jaxrel.reliability.costly.surrogates.learner import RAREST, Learner
from jaxrel.reliability.costly.surrogates.selection import Normals
from jaxrel.reliability.costly.surrogates.surrogate import Surrogate
from jaxrel.reliability.estimate import NEGLIGIBLE_SHARE, Estimate
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

_MANY_VARIABLES = 20  # beyond it a few hundred runs seldom pin down a curved surface
_MOST_VARIABLES = 100
_MOST_NORMALS = 1000  # with the common factors; tens of thousands of samples of them are held at once
_RUNS = 4, 1000  # the least and the most; the work of a fit grows with their cube
_MOST_OFFSETS = 2 * 10**7  # runs squared times variables: the fits then hold about 1.5 GB
_QUIET = 3.0  # seconds between two lines of progress
_WAITING = "Stopping when the runs in progress have ended. Press Ctrl-C again to abandon them."


class LearnedEstimate(Estimate):
    """An estimate from a surrogate. Its `cov` and `interval` include the surrogate's error.

    Attributes:
        converged: Whether the target was met, and the search for other regions of failure was finished.
        surrogate: g as a JAX function of one sample's values, or None if there were too few runs. It is
            accurate near g = 0, where failure is likely. It is NaN for other values of the constants.
        points: The random variables in each run, by name.
        values: g in each run; NaN where it failed.
    """

    converged: bool = eqx.field(static=True)
    surrogate: Surrogate | None = eqx.field(static=True, repr=False)
    points: dict[str, np.ndarray]
    values: np.ndarray

    def _summary(self) -> str:
        return super()._summary() + "; not converged" * (not self.converged)


@watching_solvers
def active_learning(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    target_cov: float = 0.05,
    max_evaluations: int = 300,
    progress: bool | Callable[[LearnedEstimate], None] = True,
    throw: bool = True,
) -> LearnedEstimate:
    """P(g <= 0) for a model that is too costly to sample, from a Gaussian process fitted to a few runs.

    It runs the model where that best sharpens the probability, as many points at a time as the solver has
    workers. It uses the runs in a solver's journal, and the gradients of a JAX function. At `max_evaluations`
    or Ctrl-C it returns the estimate so far, with a warning. A small region of failure that no run comes
    near can be missed.

    Args:
        g: The limit state, usually from `external`. Failure is g <= 0.
        x: The random variables: at most 100, and best no more than 20.
        key: From `jax.random.key(seed)`.
        target_cov: The surrogate's error to reach, as a coefficient of variation of the probability.
        max_evaluations: The most runs to use, up to 1,000; fewer past 20 variables. Those from a
            journal count too.
        progress: Whether to print the estimate as it goes, to standard error; or a function that gets it
            after each batch.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval, the runs and the surrogate.

    Raises:
        RunsNeeded: If the solver is run by hand, and has points waiting.

    Examples:
        >>> x = rel.RandomVector({"r": rel.Normal(mean=7, std=0.8), "s": rel.Normal(mean=3, std=0.6)})
        >>> solver = rel.external(lambda v: v["r"] - v["s"])
        >>> result = rel.active_learning(solver, x, key=jax.random.key(0))
        >>> print(f"{result.beta:.1f}")
        4.0
    """
    require(is_eager(), "active_learning cannot be traced: call it first, and then transform its surrogate")
    model = CostlyModel(Problem(g, x))
    budget = require_count("max_evaluations", max_evaluations, *_RUNS)
    is_share = np.ndim(target_cov) == 0 and 0 < target_cov <= 1
    require(is_share, f"target_cov must be above 0 and at most 1, not {target_cov}")
    require(isinstance(progress, bool) or callable(progress), "progress must be True, False or a function")
    _check_size(sum(map(math.prod, model.shapes.values())), x.dimension, budget)

    learner = Learner(x, key, float(target_cov), model.max_failed)
    model.has_gradients &= learner.takes_gradients
    show = _printer() if progress is True else progress
    ending = _learn(model, learner, budget, show or None)
    if learner.verdict is not None:
        learner.conclude()
    result = _result(model, learner, converged=not ending)
    if result.status is Status.OK:
        _warn(model, learner, result, ending)
    return result.checked(throw)


def _check_size(inputs: int, normals: int, budget: int) -> None:
    advice = "Fix those that `form` finds unimportant, or use `form` and `importance_sampling`"
    require(
        inputs <= _MOST_VARIABLES,
        f"too many variables: active_learning takes {_MOST_VARIABLES}, not {inputs:,}. {advice}",
    )
    require(normals <= _MOST_NORMALS, f"active_learning takes {_MOST_NORMALS:,} normals, not {normals:,}")
    most = math.isqrt(_MOST_OFFSETS // inputs)
    require(budget <= most, f"with {inputs} variables max_evaluations must be at most {most}, not {budget}")
    if inputs > _MANY_VARIABLES:
        warnings.warn(
            f"{inputs} variables are too many for a Gaussian process, unless g is nearly linear or few "
            f"of them matter: it may not converge, or may understate its error. {advice}",
            AccuracyWarning,
            stacklevel=4,
        )


def _learn(
    model: CostlyModel, learner: Learner, budget: int, show: Callable[[LearnedEstimate], None] | None
) -> str:
    """Run batch after batch. It returns why it ended early, or nothing."""
    with interruptible(_WAITING) as stopped:
        for _, tally in model.solvers.values():
            tally.stop = stopped
        try:
            u = learner.first_design(model.has_gradients, model.batch)
            u = _after_adopting(model, learner, u, budget)
            while len(u):
                if stopped.is_set():
                    raise KeyboardInterrupt
                if len(learner.g) >= budget:
                    return f"stopped at max_evaluations={budget}"
                if learner.is_stuck or _fails_too_often(model, learner):
                    return f"stopped after {len(learner.g)} runs"
                u = u[: budget - len(learner.g)]
                values = learner.sampler.values_at(u)
                learner.add(u, values, *model(values))
                if show and learner.verdict is not None:
                    show(_result(model, learner, converged=False))
                u = learner.next_points(model.batch)
                u = _after_adopting(model, learner, u, budget) if len(u) else u
        except KeyboardInterrupt:
            if learner.verdict is None:
                raise
            return f"was interrupted after {len(learner.g)} runs"
    return ""


def _after_adopting(model: CostlyModel, learner: Learner, u: Normals, budget: int) -> Normals:
    """The points `u`; or others, if the journal has runs of other analyses to learn from first."""
    if model.journal is None or learner.has_adopted:
        return u
    wanted = learner.sampler.values_at(u)
    values, g = model.other_runs(learner.values, wanted)
    is_first = not len(learner.g)
    if not len(g) or len(learner.g) >= budget:
        return u
    found, known = model.in_journal(wanted)
    learner.adopt(np.vstack([wanted[found], values]), np.append(known[found], g), budget)
    if is_first and len(unreached := u[~learner.has_reached(u)]):
        return unreached
    return learner.next_points(model.batch)


def _fails_too_often(model: CostlyModel, learner: Learner) -> bool:
    failed = np.isnan(learner.g)
    allowed = Tally(model.max_failed, runs=len(failed))
    return bool(failed.all() and len(failed)) or allowed.is_too_many(failed.sum())


def _status(model: CostlyModel, learner: Learner, converged: bool) -> Status:
    if _fails_too_often(model, learner) or learner.verdict is None:
        return Status.UNDEFINED
    if learner.verdict.probability >= RAREST:
        return Status.OK
    return Status.NO_FAILURE if converged else Status.BUDGET_SPENT


def _result(model: CostlyModel, learner: Learner, converged: bool) -> LearnedEstimate:
    status = _status(model, learner, converged)
    verdict = learner.verdict
    numbers = np.full(5, np.nan)
    if verdict is not None and status == Status.OK:
        share = 1 - verdict.least / verdict.probability
        numbers = np.array([np.log(verdict.probability), verdict.cov, share, verdict.lower, verdict.upper])
    numbers = numbers.astype(jnp.result_type(float))
    counts = np.array([status, np.isnan(learner.g).sum(), len(learner.g)], "int32")
    code, undefined, runs = map(jax.device_put, counts)
    return LearnedEstimate(
        code=code,
        undefined=undefined,
        batches=runs,
        batch_size=1,
        log_probability=jax.device_put(numbers[0]),
        cov=jax.device_put(numbers[1]),
        undefined_share=jax.device_put(numbers[2]),
        interval=jax.device_put(numbers[3:]),
        method="Active learning",
        converged=converged and status == Status.OK,
        surrogate=learner.fit and Surrogate(learner.fit, model.shapes, model.constants),
        points=model.by_name(learner.values),
        values=learner.g,
    )


def _warn(model: CostlyModel, learner: Learner, result: LearnedEstimate, ending: str) -> None:
    if ending:
        message = f"active learning {ending}, with a cov of {result.cov:.2f}"
        if learner.cannot_fit:
            message += (
                ". The surrogate cannot fit g, which may jump, be noisy or wave too fast: the interval "
                "may be too narrow. Give a smoother g, such as capacity minus demand, or "
                "use subset_simulation"
            )
        elif len(learner.unprobed()):
            message += ". It has not yet looked for other regions of failure: the interval may be too narrow"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    if not model.solvers and result.undefined_share > NEGLIGIBLE_SHARE:  # a solver's watch says it otherwise
        warnings.warn(
            f"g gave NaN in {int(result.undefined)} runs. The probability is {result.bounds[1]:.3e} with "
            f"them counted as failures, and {result.bounds[0]:.3e} without",
            AssumptionWarning,
            stacklevel=4,
        )


def _printer() -> Callable[[LearnedEstimate], None]:
    """Prints an estimate, unless it has only just printed one."""
    last = time.monotonic()

    def show(result: LearnedEstimate) -> None:
        nonlocal last
        if time.monotonic() - last < _QUIET:
            return
        last = time.monotonic()
        lower, upper = np.asarray(result.interval)
        found = f"probability {result.probability:.2e} ({lower:.2e} to {upper:.2e})"
        print(
            f"{result.evaluations} runs: {found if result.status is Status.OK else 'no failure yet'}",
            file=sys.stderr,
        )

    return show
