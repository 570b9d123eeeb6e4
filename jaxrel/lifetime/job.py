"""What an engine is asked for, and the loop that replicates until the answer is good enough."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.core.devices import local, on_each
from jaxrel.core.errors import InputError, is_traced
from jaxrel.core.status import Status
from jaxrel.core.threads import in_threads
from jaxrel.lifetime.history import Model, Sample
from jaxrel.lifetime.pool import Bands
from jaxrel.lifetime.record import lay_out
from jaxrel.lifetime.system import System
from jaxrel.observations import Observation

T = TypeVar("T")
# Independent runs of one size: posterior samples, and their log-weights on a common scale.
Draws = Iterator[tuple[Sample, Array]]
RUNS = 16  # or more, where a run has a size of its own


class Job(NamedTuple):
    """One posterior: that given the evidence up to year `until`, wanted for the years `first` to `last`."""

    system: System
    observations: Sequence[Observation]  # checked; all of them, so that every job has the same shapes
    first: int
    last: int
    until: int
    key: Array
    target_cov: Array
    budget: float  # times the engine's own
    report: Callable[[float], None]  # takes the share that is done
    throw: bool  # whether to refuse an impossible record by name, or only to return the status
    mesh: Mesh | None = None
    stopped: Callable[[], bool] = bool  # whether the user has asked for the estimate so far

    @property
    def known(self) -> list[Observation]:
        return [row for row in self.observations if row.year <= self.until or row.result == "repaired"]

    def model(self) -> Model:
        return Model(self.system, lay_out(self.system, self.observations).known_until(self.until))

    def refuse(self, complaint: str | None, code: Array) -> Array:
        """The status code, given what is wrong with the record, if anything."""
        if complaint and self.throw:
            raise InputError(complaint)
        return jnp.full_like(code, Status.IMPOSSIBLE_EVIDENCE) if complaint else code


class Answer(NamedTuple):
    """`bands` run over all years, and need only be right in the job's."""

    bands: Bands
    code: Array
    effective_samples: Array | None = None


def repeat(job: Job, step: Callable[[Any], T], progress: Callable[[Any], Any], run: Any) -> T:
    """Apply `step` until `progress` reaches 1: on the host, where it can be shown, unless it is traced."""
    if is_traced(run):
        return jax.lax.while_loop(lambda run: progress(run) < 1, step, run)
    while (done := float(progress(run))) < 1 and not (job.stopped() and int(run.pool.size) >= 4):
        job.report(done)
        run = step(run)
    return run


def side_by_side(job: Job, kernel: Callable[..., T], arguments: tuple[Any, ...], first: Array) -> list[T]:
    """`kernel(*arguments, number)` for the numbers from `first`: one on each device, or two in threads.

    That count is fixed, so that a seed gives the same result on any machine. Under a trace it is one.
    """
    if job.mesh is not None:
        stacked = local(job.mesh, on_each(job.mesh, kernel, arguments, first))
        return [jax.tree.map(lambda a, i=i: a[i], stacked) for i in range(job.mesh.size)]
    if is_traced(arguments, first):
        return [kernel(*arguments, first)]
    return in_threads(lambda number: kernel(*arguments, np.asarray(int(first) + number, "int32")), range(2))
