"""Rounds of replicates, each with the effort that those before it call for, until the accuracy is reached."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel.core import devices
from jaxrel.core.arrays import compiled, run
from jaxrel.core.special import Z_95
from jaxrel.core.status import Status
from jaxrel.core.threads import in_threads
from jaxrel.lifetime.engines.driver import FOR_AN_INTERVAL, THREADS
from jaxrel.lifetime.engines.job import Job
from jaxrel.lifetime.engines.stages.effort import (
    finer,
    first_paths,
    needed_paths,
    with_paths,
    work_of,
    work_of_a_path,
)
from jaxrel.lifetime.engines.stages.estimate import Pooled, estimate, status_of
from jaxrel.lifetime.engines.stages.problem import StagedModel
from jaxrel.lifetime.engines.stages.replicate import Effort, ReplicateSums, Tuning, replicate
from jaxrel.lifetime.model.response import Response

BUDGET = 400  # in replicates of the first tables, without histories
_OUTGROWN = 4  # replicates with this much too little effort would spoil the pool, and are dropped
_MOST_REFINEMENT = 4  # at a time

Resurvey = Callable[[Tuning, Effort], tuple[Tuning, Effort]]


def until_accurate(
    job: Job, problem: StagedModel, alone: Response, tuning: Tuning, effort: Effort, resurvey: Resurvey
) -> tuple[Pooled, Any]:
    """The estimate and its status. A spent budget and Ctrl-C end it early, once there is an interval."""
    cov = float(problem.accuracy.target_cov)
    budget = BUDGET * job.budget
    on_host = job.mesh is None and not _has_accelerator()
    needed = first_paths(problem, cov)
    at_once = THREADS if job.mesh is None else job.mesh.size
    pool: list[ReplicateSums] = []
    had: list[np.ndarray] = []  # the paths of each
    spent = progress = 0.0
    number = 2**16 * job.first
    while True:
        # The histories of the least replicates may take half of the budget.
        affordable = budget / (2 * FOR_AN_INTERVAL * work_of_a_path(problem))
        paths = needed * min(1, affordable / needed.sum().clip(1))
        paths = _to_make_up(paths, had[: len(pool)]) if pool else paths
        had = [*had[: len(pool)], *[paths] * at_once]
        effort = with_paths(problem, tuning, effort, paths, on_host=on_host)
        drawn = _replicates(job, (problem, alone, tuning, effort, job.key), number)
        number += len(drawn)
        pool += drawn
        spent += len(drawn) * work_of(problem, effort)

        runs = jax.tree.map(lambda *leaves: np.stack(leaves), *pool)
        found = estimate(problem, runs)
        code = status_of(found.bands, runs)
        reach, cov_of_tables = _worst(job, problem, found)
        has_interval = len(pool) >= FOR_AN_INTERVAL
        if code != Status.OK or (has_interval and (reach <= cov or spent >= budget or job.stopped())):
            return found, code
        done = min(len(pool) / FOR_AN_INTERVAL, max((cov / reach) ** 2, spent / budget))
        job.report(progress := max(progress, done))

        needed = needed_paths(problem, runs, cov)
        shortfall = len(pool) * (cov_of_tables / cov) ** 2 / FOR_AN_INTERVAL
        if job.stopped():
            continue
        if has_interval and shortfall > _OUTGROWN:
            # The error of a lattice falls about in proportion to its points.
            refined = finer(problem, effort, min(2 ** round(math.log2(shortfall) / 2), _MOST_REFINEMENT))
            if spent + FOR_AN_INTERVAL * work_of(problem, refined) <= budget:
                tuning, effort = resurvey(tuning, refined)
                pool = []
        elif not has_interval and needed.sum() < affordable and (needed > _OUTGROWN * paths).any():
            pool = [] if spent < budget / 2 else pool


def _to_make_up(needed: np.ndarray, had: list[np.ndarray]) -> np.ndarray:
    """The paths in each of two more replicates that bring the pool to the variance that is allowed.

    The least replicates would reach that with the `needed` paths each. All replicates count alike.
    """
    size = max(len(had) + THREADS, FOR_AN_INTERVAL)
    room = size**2 / FOR_AN_INTERVAL - (needed / np.array(had)).sum(0)
    return needed * ((size - len(had)) / room.clip(1e-9)).clip(1 / _OUTGROWN, 2)


def _worst(job: Job, problem: StagedModel, found: Pooled) -> tuple[float, float]:
    """The largest cov, stretched as its interval is by having few replicates; and the tables' largest."""
    bands, of_tables, doomed = found
    binding = bands.binding(job.wanted, problem.accuracy)
    binding[0, : job.last - 1] = False  # the evidence is that of the whole record
    if problem.for_hazard:
        binding[:] = np.arange(4)[:, None] == 3
    binding[3] &= job.wanted & ~doomed
    reach = np.stack(
        [np.fmax(band.cov, (band.log_probability - band.log_lower) / Z_95) for band in bands[:4]]
    )
    return np.max(reach, where=binding, initial=1e-30), np.max(of_tables, where=binding, initial=0) ** 0.5


def _replicates(job: Job, arguments: tuple[Any, ...], first: int) -> list[ReplicateSums]:
    """Some from the number `first` on: one on each device, or two in threads."""
    if job.mesh is not None:
        stacked = devices.on_each(job.mesh, _as_a_kernel, arguments, np.asarray(first, "int32"))
        stacked = jax.device_get(devices.local(job.mesh, stacked))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(job.mesh.size)]
    one = compiled if _has_accelerator() else run
    numbers = np.arange(first, first + THREADS, dtype="int32")
    return in_threads(lambda number: jax.device_get(one(replicate, *arguments, np.asarray(number))), numbers)


def _as_a_kernel(*arguments: Any) -> ReplicateSums:
    return compiled(replicate, *arguments)


def _has_accelerator() -> bool:
    return devices.accelerator_memory() > 0
