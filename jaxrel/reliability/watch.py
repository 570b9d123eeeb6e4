"""Watches the solvers of one analysis, so that their failures reach the user as what they are.

An exception cannot pass through a compiled kernel as itself. So a solver's callback keeps it and answers NaN
from then on, which ends the kernel, and the public function raises it.
"""

import functools
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import AssumptionWarning, ReliabilityError
from jaxrel.core.kernel import is_eager
from jaxrel.core.status import Status
from jaxrel.reliability.costly.solvers.runner import Runner
from jaxrel.reliability.costly.solvers.runs import Shapes, Tally
from jaxrel.reliability.estimate import NEGLIGIBLE_SHARE, Estimate

P = ParamSpec("P")
T = TypeVar("T")
_FAILED_CHECK = (
    "A check in the model failed, perhaps for a sample far out in the tails. Give the solver throw=False, "
    "and let g be NaN where it fails: jaxrel then measures how likely such samples are."
)
_watch: ContextVar["Watch | None"] = ContextVar("watch", default=None)
_tallies: dict[Runner, list[Tally]] = {}  # of the analyses under way; callbacks run on threads of XLA's


class Watch:
    """The solvers that an analysis has met while it traced the user's functions."""

    def __init__(self) -> None:
        self.solvers: dict[Runner, tuple[Shapes, Tally]] = {}
        self.meetings = 0

    @property
    def tallies(self) -> list[Tally]:
        return [tally for _, tally in self.solvers.values()]

    def close(self, answered: bool) -> None:
        """Stop watching, and raise what ended the analysis. An answer from no good run is none."""
        for runner, (_, tally) in self.solvers.items():
            _tallies[runner] = [other for other in _tallies[runner] if other is not tally]
            if not _tallies[runner]:
                del _tallies[runner]
        for runner, (shapes, tally) in self.solvers.items():
            if answered and tally.fatal is None and 0 < tally.runs == len(tally.raised):
                tally.fatal = runner.give_up(shapes, tally)
            if tally.fatal is not None:
                raise tally.fatal

    def failures(self) -> str:
        """In words."""
        failed = sum(tally.failed for tally in self.tallies)
        runs = sum(tally.runs for tally in self.tallies)
        first = next((tally.first_error for tally in self.tallies if tally.first_error), "NaN")
        return f"{failed:,} of {runs:,} runs of the external model failed, the first with {first:.300}"


def meet(runner: Runner, shapes: Shapes) -> None:
    """Tell the analysis under way, if any, that its function calls this solver."""
    if (watch := _watch.get()) is None:
        return
    watch.meetings += 1
    if runner not in watch.solvers:
        watch.solvers[runner] = shapes, Tally(runner.max_failed)
        _tallies.setdefault(runner, []).append(watch.solvers[runner][1])


def meetings() -> int:
    """How often the analysis under way has met a solver; 0 within a JAX transformation."""
    watch = _watch.get()
    return watch.meetings if watch is not None and is_eager() else 0


def watched_solvers() -> dict[Runner, tuple[Shapes, Tally]]:
    """Those of the analysis under way."""
    watch = _watch.get()
    return {} if watch is None else watch.solvers


def raise_if_ended() -> None:
    """Between two kernels: raise what a solver has kept, rather than go on with its NaN."""
    for _, tally in watched_solvers().values():
        fatal = tally.fatal
        if fatal is not None:
            tally.fatal = None
            raise fatal


def run_watched(runner: Runner, shapes: Shapes, rows: np.ndarray) -> np.ndarray:
    """`runner.run` from within a kernel. With nobody to warn of a failed run, its exception is raised."""
    if not (tallies := _tallies.get(runner)):
        return runner.run(shapes, rows, Tally(max_failed=0))
    tally = tallies[-1]
    if tally.fatal is None:
        try:
            return runner.run(shapes, rows, tally)
        except BaseException as error:
            for each in tallies:  # analyses that share a solver on several threads cannot be told apart
                each.fatal = error
    return np.full(len(rows), np.nan)


def watching_solvers(method: Callable[P, T]) -> Callable[P, T]:
    """A decorator for a public function that may be given a solver."""

    @functools.wraps(method)
    def watched(*arguments: P.args, **named: P.kwargs) -> T:
        if not is_eager():
            return method(*arguments, **named)
        watch = Watch()
        token = _watch.set(watch)
        problem: Exception | None = None
        try:
            result = method(*arguments, **named)
            if watch.solvers:
                jax.block_until_ready(result)
        except Exception as error:
            problem = error
            if isinstance(error, eqx.EquinoxRuntimeError):
                error.add_note(_FAILED_CHECK)
        finally:
            _watch.reset(token)
            watch.close(answered=problem is None or isinstance(problem, ReliabilityError))
        failed = any(tally.failed for tally in watch.tallies)
        if problem is not None:
            if failed and isinstance(problem, ReliabilityError):
                problem.add_note(watch.failures())
            raise problem
        for tally in watch.tallies:
            if tally.repeated:
                warnings.warn(
                    f"a batch of the external model raised {tally.batch_error:.300}. To find the samples "
                    f"at fault, {tally.repeated:,} runs were repeated, which `evaluations` leaves out; "
                    "batched=False avoids that",
                    AssumptionWarning,
                    stacklevel=2,
                )
        return _with_failures_told(result, watch, bool(named.get("throw", True))) if failed else result

    return watched


def _with_failures_told(result: Any, watch: Watch, throw: bool) -> Any:
    """Warn of the failed runs, or withdraw an estimate that rests on too many."""
    rests_on_them = isinstance(result, Estimate) and bool(
        np.all((result.code == Status.OK) & (result.undefined_share > NEGLIGIBLE_SHARE))
    )
    if rests_on_them and any(tally.is_too_many(tally.failed) for tally in watch.tallies):
        numbers = {name: jnp.nan * getattr(result, name) for name in ("log_probability", "cov", "interval")}
        return replace(result, code=jnp.full_like(result.code, Status.UNDEFINED), **numbers).checked(throw)
    message = watch.failures()
    if rests_on_them and result.code.ndim == 0:
        least, most = np.asarray(result.bounds)
        message += f". The probability is {most:.3e} with them counted as failures, and {least:.3e} without"
    if rests_on_them or any(tally.first_error for tally in watch.tallies):
        warnings.warn(message, AssumptionWarning, stacklevel=3)
    return result
