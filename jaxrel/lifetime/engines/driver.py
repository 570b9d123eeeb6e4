"""Runs an engine's independent replicates until their spread meets the target, or the budget is spent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.devices import local, on_each, widening
from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import BriefKernel, Kernel
from jaxrel.core.special import Z_95, as_float, student_95
from jaxrel.core.status import Status
from jaxrel.core.threads import in_threads
from jaxrel.lifetime.engines.job import Job
from jaxrel.lifetime.engines.pool import Accuracy, Bands, Integrals, Pool

FOR_AN_INTERVAL = 4  # replicates; no budget and no interruption ends a run with fewer
THREADS = 2  # fixed, so that a seed gives the same result on any CPU
_MEMORY_OF_A_REPLICATE = 2**32  # bytes: a little more than the largest that an engine accepts
_MOST_AT_ONCE = 16  # replicates on an accelerator; a few more than most answers need at the least


class Replicate(NamedTuple):
    """One unbiased estimate of all the integrals."""

    integrals: Integrals
    code: Array
    effort: Array  # in the unit of the engine's budget
    statistics: Any  # what it shows of how to draw the next


class Run(NamedTuple):
    """An engine's state between two replicates."""

    pool: Pool
    tuning: Any  # how to draw the next replicate; fitted to those before it, so that each stays unbiased
    code: Array
    effort: Array


def _pooled_bands(run: Run) -> Bands:
    return run.pool.bands()


def _always_ready(run: Run) -> Array:
    return as_float(1)


class Estimator(NamedTuple):
    """An engine, as the driver sees it."""

    replicate: Callable[..., Replicate]  # of the engine's arguments, the tuning and the replicate's number
    retune: Callable[[Run, Replicate], Any]  # the tuning after one more replicate, which `run` has pooled
    least: int  # replicates, before their spread is trusted
    bands: Callable[[Run], Bands] = _pooled_bands
    readiness: Callable[[Run], Array] = _always_ready  # reaches 1 when a condition of the engine's holds


def side_by_side(
    job: Job, kernel: Callable[..., Replicate], arguments: Any, first: Any, *, alone: bool = False
) -> list[Replicate]:
    """`kernel(*arguments, number)` for the numbers from `first`: one on each device, or two in threads.

    Under a trace, or if it is to run `alone` and there are no devices to spread over, it is one.
    """
    if job.mesh is not None:
        stacked = local(job.mesh, on_each(job.mesh, kernel, arguments, jnp.asarray(first, "int32")))
        return [jax.tree.map(lambda a, i=i: a[i], stacked) for i in range(job.mesh.size)]
    if alone or is_traced(arguments, first):
        return [kernel(*arguments, (jnp if is_traced(first) else np).asarray(first, "int32"))]
    numbers = [np.asarray(int(first) + i, "int32") for i in range(THREADS)]
    return in_threads(lambda number: kernel(*arguments, number), numbers)


@Kernel
def _as_one_batch(kernel: Callable[..., Replicate], arguments: Any, numbers: Any) -> list[Replicate]:
    """The replicates with these `numbers` under one `vmap`, which fills an accelerator."""
    stacked = jax.vmap(lambda number: kernel(*arguments, number))(numbers)
    return [jax.tree.map(lambda a, i=i: a[i], stacked) for i in range(len(numbers))]


@BriefKernel
def begin(like: Integrals, tuning: Any, code: Array) -> Run:
    """A run without replicates, whose integrals will be about as large as those `like` it."""
    return Run(Pool.empty(like), tuning, code.astype("int32"), as_float(0))


@BriefKernel
def add(estimator: Estimator, run: Run, new: Replicate) -> Run:
    """`run` with one more replicate pooled, and its tuning refitted."""
    code = jnp.maximum(run.code, new.code).astype("int32")
    run = Run(run.pool.add(new.integrals), run.tuning, code, run.effort + new.effort)
    return run._replace(tuning=estimator.retune(run, new))


def advance(job: Job, estimator: Estimator, arguments: tuple[Any, ...], run: Run, number: Any) -> Run:
    """`run` with the replicates from `number` on that can be drawn at once."""
    arguments = (*arguments, run.tuning)
    width = widening(_MEMORY_OF_A_REPLICATE, _MOST_AT_ONCE)
    if width > 1 and job.mesh is None and not is_traced(arguments, number):
        drawn = _as_one_batch(
            estimator.replicate, arguments, np.arange(number, number + width, dtype="int32")
        )
    else:
        drawn = side_by_side(job, estimator.replicate, arguments, number)
    for new in drawn:
        run = add(estimator, run, new)
    return run


def until_accurate(
    job: Job, estimator: Estimator, arguments: tuple[Any, ...], run: Run, *, budget: float, skipped: int
) -> Run:
    """`run` with as many replicates as the job needs. Their numbers follow the `skipped` ones."""
    most = np.asarray(budget * job.budget, float)

    def progress(run: Run) -> Array:
        return _progress(estimator, run, job.wanted, job.accuracy, most)

    if is_traced(arguments, run, job.accuracy):
        return jax.lax.while_loop(
            lambda run: progress(run) < 1,
            lambda run: advance(job, estimator, arguments, run, skipped + run.pool.size),
            run,
        )
    while (done := float(progress(run))) < 1:
        size = int(run.pool.size)
        if job.stopped() and size >= FOR_AN_INTERVAL:
            break
        job.report(done)
        run = advance(job, estimator, arguments, run, skipped + size)
    return run


@BriefKernel
def _progress(estimator: Estimator, run: Run, years: Any, accuracy: Accuracy, most: Any) -> Array:
    """The share of the work that is done."""
    size = run.pool.size
    # Few replicates stretch the interval; it should reach no further than twice the target.
    reach = estimator.bands(run).worst_cov(years, accuracy) * student_95(size - 1) / Z_95
    accurate = jnp.where(size < 2, 1, (accuracy.target_cov / reach) ** 2)
    enough = jnp.array([size / estimator.least, estimator.readiness(run), accurate]).min()
    spent = jnp.minimum(size / FOR_AN_INTERVAL, run.effort / most)
    return jnp.where(run.code == Status.OK, jnp.fmax(enough, spent), 1)
