"""What an engine is asked for, and the loop that replicates until the answer is good enough."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import InputError, is_traced
from jaxrel.core.status import Status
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


def repeat(job: Job, step: Callable[[T], T], progress: Callable[[T], Any], state: T) -> T:
    """Apply `step` until `progress` reaches 1: on the host, where it can be shown, unless it is traced."""
    if is_traced(state):
        return jax.lax.while_loop(lambda state: progress(state) < 1, step, state)
    while (done := float(progress(state))) < 1:
        job.report(done)
        state = step(state)
    return state


def side_by_side(replicate: Callable[[int], T], state: Any) -> list[T]:
    """Replicates 0 and 1 in two threads, since one alone leaves a CPU core half idle; under a trace, one.

    The number is fixed, so that a seed gives the same result on any machine.
    """
    if is_traced(state):
        return [replicate(0)]
    double, device = jnp.zeros(()).dtype == jnp.float64, jnp.zeros(()).device

    def run(number: int) -> T:
        with jax.enable_x64(double), jax.default_device(device):  # settings are per thread
            return jax.block_until_ready(replicate(number))

    with ThreadPoolExecutor(1) as other:
        second = other.submit(run, 1)
        return [jax.block_until_ready(replicate(0)), second.result()]
