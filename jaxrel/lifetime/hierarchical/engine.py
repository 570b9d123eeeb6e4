"""The hierarchical engine's entry points."""

from collections.abc import Sequence

from jaxrel.lifetime import conditional
from jaxrel.lifetime.hierarchical.integral import Integral
from jaxrel.lifetime.hierarchical.tasks import plan, sort_lives
from jaxrel.lifetime.history import Model
from jaxrel.lifetime.job import Answer, Job
from jaxrel.lifetime.sampling.engine import explain
from jaxrel.lifetime.system import System
from jaxrel.observations import Observation

MAX_TASKS = 200
MAX_RANDOM = 16


def obstacle(system: System, observations: Sequence[Observation]) -> str | None:
    if reason := conditional.obstacle(system, observations):
        return reason
    if len(system.components.random) > MAX_RANDOM:
        return f"a component has {len(system.components.random)} random variables, and it takes {MAX_RANDOM}"
    if (tasks := sum(map(len, sort_lives(system, observations)))) > MAX_TASKS:
        return f"{tasks} components differ in their model or were measured, and it takes {MAX_TASKS}"
    return None


def integral(job: Job, model: Model) -> Integral:
    smooth, sharp, class_of_life = plan(job.system, job.observations, job.until)
    # An error in one class's likelihood is raised to the number of lives that share it.
    observed = len({row.component for row in job.observations})
    size = 1024 if observed <= 64 else 4096
    return Integral(class_of_life, model, smooth, sharp, size)


def solve(job: Job) -> Answer:
    model = job.model()
    return conditional.solve(job, model, integral(job, model), lambda: explain(job))
