"""Running an outside solver: side by side, on a cluster or by hand, with a journal of its runs."""

from jaxrel.reliability.costly.solvers.program import Program
from jaxrel.reliability.costly.solvers.runs import FailedRun, RunsNeeded

__all__ = ["FailedRun", "Program", "RunsNeeded"]
