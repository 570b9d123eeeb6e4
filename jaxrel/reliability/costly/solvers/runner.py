"""Makes the runs that a method asks for: from the journal if it has them, and the rest side by side."""

import copy
import pickle
import subprocess
import threading
import traceback
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, require
from jaxrel.reliability.costly.solvers.journal import MOST_RUNS, Journal
from jaxrel.reliability.costly.solvers.program import Program, abandon, template_of
from jaxrel.reliability.costly.solvers.runs import (
    FailedRun,
    MachineFault,
    RunsNeeded,
    Shapes,
    Tally,
    by_name,
    described,
    is_fault_of_the_machine,
    plain_inputs,
)

_MOST_FAILURES_KEPT = 1000  # in memory; a journal has them all
_WAKE = 0.1  # seconds between looks for Ctrl-C, which does not end a wait on every system


def call(function: Any, batched: bool, timeout: float | None, batch: dict[str, np.ndarray]) -> np.ndarray:
    """The user's function on a batch, which is of one sample unless it is `batched`."""
    count = len(next(iter(batch.values())))
    given = batch if batched else {name: values[0] for name, values in batch.items()}
    if isinstance(function, Program):
        answers = np.asarray(function(given, timeout))
    else:
        given = _with_joint_draws(given)
        answers = np.asarray(function(given) if timeout is None else _within(timeout, function, given))
    require(answers.dtype != bool, "the external model must give numbers, not true or false")
    if answers.dtype.kind not in "fiu":
        raise InputError(f"the external model must give numbers, not {answers.ravel()[:1].tolist()}")
    require(
        answers.size == count,
        f"the external model must give one number for each of {count} samples, not shape {answers.shape}"
        + "; if it takes one sample at a time, pass batched=False" * batched,
    )
    return answers.astype(float).ravel()


def _with_joint_draws(values: dict[str, Any]) -> dict[str, Any]:
    """`fit/a` also as `["fit"]["a"]`, as a JAX function has it."""
    joint: dict[str, Any] = {}
    for path, value in values.items():
        name, _, column = path.rpartition("/")
        if name:
            joint.setdefault(name, {})[column] = value
    return joint | values


@dataclass
class _Raised:
    """A model's exception as an executor's result. Whatever an executor raises is then its own fault."""

    error: Exception
    trace: str = ""  # where it was raised, if that was in another process

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        try:
            copy.copy(error)  # rebuilds it as unpickling would
            pickle.dumps((error.args, vars(error)))
        except Exception:
            error = RuntimeError(described(error))
        return _Raised, (error, self.trace or "".join(traceback.format_exception(self.error)))


def outcome(ticket: str, *task: Any) -> np.ndarray | _Raised:
    """`call` for an executor. The `ticket` is new each time, or Dask would answer from its memory."""
    try:
        return call(*task)
    except Exception as error:
        return _Raised(error)


def _call_on(executor: Any, *task: Any) -> np.ndarray:
    try:
        found = executor.submit(outcome, uuid.uuid4().hex, *task).result()
    except Exception as error:
        raise MachineFault(
            f"the executor ({type(executor).__name__}) did not finish a run: {described(error):.500}\n"
            "If the model itself crashes its process, run it as a Program"
        ) from error
    if not isinstance(found, _Raised):
        return found
    if found.trace:
        raise found.error from RuntimeError(f"on the worker:\n{found.trace}")
    raise found.error


def _within(timeout: float, function: Callable[[Any], Any], argument: Any) -> Any:
    """Python cannot kill a thread, so a call that is late is left behind."""
    ended: dict[str, Any] = {}

    def work() -> None:
        try:
            ended["value"] = function(argument)
        except BaseException as error:
            ended["error"] = error

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(timeout)
    if "value" not in ended:
        raise ended.get("error", TimeoutError(f"the run took longer than {timeout:g} s"))
    return ended["value"]


@dataclass(eq=False)
class Runner:
    """A model and how it is run. Without a `function` the user runs it by hand."""

    function: Callable[..., Any] | None
    batched: bool
    workers: int
    executor: Any
    timeout: float | None
    max_failed: float
    journal: Journal | None
    failures: list[FailedRun] = field(default_factory=list)

    def check(self, shapes: Shapes) -> None:
        """Refuse variables that do not go with the journal or the template."""
        if self.journal is not None:
            self.journal.check(shapes)
        if isinstance(self.function, Program):
            template_of(self.function).filled({name: np.zeros(shape) for name, shape in shapes.items()})

    def run(self, shapes: Shapes, rows: np.ndarray, tally: Tally) -> np.ndarray:
        """The model at each row; NaN where a run fails. It raises what ends the analysis."""
        request = _Request(self, shapes, rows, tally)
        wanted = np.arange(len(rows))
        if self.journal is not None:
            self.journal.open_for(shapes)
            found, request.values = self.journal.look_up(rows)
            for row in rows[found & np.isnan(request.values)]:
                tally.failed += 1
                if (error := self.journal.error_of(row)) != described(None):
                    tally.first_error = tally.first_error or error
            tally.runs += int(found.sum())
            wanted = wanted[~found]
            room = len(self.journal.values) + len(wanted) <= MOST_RUNS
            require(room, f"{self.journal.folder}: a journal holds at most {MOST_RUNS:,} runs")
            if self.function is None and len(wanted):
                self.journal.ask_for(rows[wanted])
                raise RunsNeeded(
                    f"{len(wanted):,} runs are needed: get their inputs from the solver's ask(), give their "
                    "results to its tell(), and make this call again"
                )
        if len(wanted):
            if isinstance(self.function, Program):
                template_of(self.function).note_spread(by_name(shapes, rows))
            request.make(wanted)
        return request.values

    def give_up(self, shapes: Shapes, tally: Tally) -> BaseException:
        """The first exception of the analysis. Its failed runs are to be made again, once that is mended."""
        if self.journal is not None:
            self.journal.retry(shapes, [row for row, _ in tally.raised.values()])
        row, error = tally.raised[min(tally.raised)]
        error.add_note(
            f"{len(tally.raised):,} of {tally.runs:,} runs of the external model failed, so the analysis "
            f"stopped (max_failed={self.max_failed:g}). This one had the inputs "
            f"{plain_inputs(shapes, row)!s:.500}"
        )
        return error


class _Request:
    """The runs of one call. Each worker is a thread that makes a run, or waits for the executor to."""

    def __init__(self, runner: Runner, shapes: Shapes, rows: np.ndarray, tally: Tally) -> None:
        self.runner = runner
        self.shapes = shapes
        self.rows = rows
        self.tally = tally
        self.values = np.full(len(rows), np.nan)
        self.first_number = tally.runs
        self.queue: deque[np.ndarray] = deque()
        self.started = np.zeros(len(rows), bool)
        self.finished = 0
        self.fatal: BaseException | None = None
        self.lock = threading.Lock()

    def make(self, wanted: np.ndarray) -> None:
        runner = self.runner
        workers = min(runner.workers, len(wanted))
        self.queue.extend(np.array_split(wanted, workers) if runner.batched else wanted[:, None])
        if workers == 1:
            self._work()
        else:
            self._work_side_by_side(workers)
        if self.fatal is not None:
            raise self.fatal
        if self.tally.is_hopeless:
            raise runner.give_up(self.shapes, self.tally)
        if self.finished < len(wanted):
            raise KeyboardInterrupt

    def _work_side_by_side(self, workers: int) -> None:
        threads = [threading.Thread(target=self._work, daemon=True) for _ in range(workers)]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive():
                    thread.join(_WAKE)
        except KeyboardInterrupt:
            self.tally.stop.set()
            if isinstance(self.runner.function, Program):
                abandon(self.runner.function)
            raise

    def _work(self) -> None:
        while True:
            with self.lock:
                if not self.queue or self.fatal or self.tally.stop.is_set() or self.tally.is_hopeless:
                    return
                which = self.queue.popleft()
                self.tally.runs += int(np.sum(~self.started[which]))
                self.started[which] = True
            try:
                self._attempt(which)
            except BaseException as error:
                self.fatal = self.fatal or error

    def _attempt(self, which: np.ndarray) -> None:
        runner = self.runner
        task = runner.function, runner.batched, runner.timeout, by_name(self.shapes, self.rows[which])
        try:
            values = call(*task) if runner.executor is None else _call_on(runner.executor, *task)
        except InputError:
            raise
        except Exception as error:
            if self.tally.stop.is_set():  # the Ctrl-C may have killed it
                return
            if is_fault_of_the_machine(error):
                error.add_note(
                    "That says nothing of the structure, so the analysis stopped. Mend it and call again"
                    + ": the journal has the finished runs" * (runner.journal is not None)
                )
                raise
            if len(which) > 1 and not isinstance(error, TimeoutError) and self.tally.max_failed > 0:
                # Halve the batch until the samples at fault are known.
                with self.lock:
                    self.queue.extendleft(np.array_split(which, 2)[::-1])
                    self.tally.repeated += len(which)
                    self.tally.batch_error = self.tally.batch_error or described(error)
            else:
                self._note(which, np.full(len(which), np.nan), error)
        else:
            self._note(which, values, None)

    def _note(self, which: np.ndarray, values: np.ndarray, error: Exception | None) -> None:
        runner = self.runner
        text = described(error)
        if runner.journal is not None:
            is_late = isinstance(error, TimeoutError | subprocess.TimeoutExpired)
            runner.journal.record(self.shapes, self.rows[which], values, text, late=is_late)
        with self.lock:
            self.values[which] = values
            self.finished += len(which)
            failed = which[np.isnan(values)]
            self.tally.failed += len(failed)
            kept = self.rows[failed[: _MOST_FAILURES_KEPT - len(runner.failures)]]
            runner.failures += [FailedRun(plain_inputs(self.shapes, row), text) for row in kept]
            if error is not None:
                self.tally.first_error = self.tally.first_error or text
                self.tally.raised |= {self.first_number + int(i): (self.rows[i], error) for i in which}
