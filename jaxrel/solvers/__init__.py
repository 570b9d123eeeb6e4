"""Running an outside solver: side by side, on a cluster or by hand, with a journal of its runs."""

from jaxrel.solvers.program import Program
from jaxrel.solvers.runs import FailedRun, RunsNeeded

__all__ = ["FailedRun", "Program", "RunsNeeded"]
