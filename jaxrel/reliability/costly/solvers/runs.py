"""The inputs of runs as rows of numbers, and what is kept of the runs that fail."""

import errno
import math
import threading
import traceback
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field

import numpy as np

from jaxrel.core.errors import ReliabilityError

Shapes = dict[str, tuple[int, ...]]  # of the variables, in the order in which a row holds them
_FIRST_RUNS = 3  # if so many fail from the start, the fault is the model's and not its inputs'
_LEAST_RUNS = 20  # of which a share is taken: of fewer, chance alone would often pass it
_LONGEST_ERROR = 2000  # characters that are kept
_SHORTAGES = errno.ENOSPC, errno.EDQUOT, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EIO, errno.ESTALE


def by_name(shapes: Shapes, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Each variable's part of the `rows`, with the runs along its first axis."""
    parts = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1], axis=1)
    return {name: part.reshape(len(rows), *shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def plain_inputs(shapes: Shapes, row: np.ndarray) -> dict[str, float | list]:
    """One run's inputs as Python's own numbers and lists."""
    return {name: part[0].tolist() for name, part in by_name(shapes, row[None]).items()}


def described(error: BaseException | None) -> str:
    """The error's type, text and notes. None stands for a run that gave NaN."""
    if error is None:
        return "the model gave NaN"
    return "".join(traceback.format_exception_only(error)).strip()[:_LONGEST_ERROR]


@dataclass(frozen=True)
class FailedRun:
    """A run that raised an exception, timed out or gave NaN.

    Attributes:
        inputs: The values of the variables, by name.
        error: The exception's type and text.
    """

    inputs: dict[str, float | list]
    error: str


class MachineFault(ReliabilityError):
    """A run could not be made, for a cause that says nothing of the structure. It ends the analysis."""


def is_fault_of_the_machine(error: BaseException) -> bool:
    """Whether a model's exception tells of a lost worker, a full disk or the like."""
    is_shortage = isinstance(error, OSError) and error.errno in _SHORTAGES
    return is_shortage or isinstance(error, MachineFault | BrokenExecutor)


class RunsNeeded(Exception):
    """A solver that is run by hand has points waiting: `ask` for them, `tell` the results, and call again."""


@dataclass
class Tally:
    """What one analysis has had of one solver. `max_failed` is the share of its runs that may fail."""

    max_failed: float
    runs: int = 0
    failed: int = 0
    first_error: str = ""  # of a run that raised, now or in the journal
    repeated: int = 0  # in the halves of batches that raised
    batch_error: str = ""
    raised: dict[int, tuple[np.ndarray, BaseException]] = field(default_factory=dict)  # by the run's number
    fatal: BaseException | None = None  # ends the analysis
    stop: threading.Event = field(default_factory=threading.Event)

    def is_too_many(self, failed: int) -> bool:
        return failed > self.max_failed * max(self.runs, _LEAST_RUNS)

    @property
    def is_hopeless(self) -> bool:
        """Whether the first runs all raised, or too many did."""
        from_the_start = self.max_failed < 1 and all(number in self.raised for number in range(_FIRST_RUNS))
        return from_the_start or self.is_too_many(len(self.raised))
