"""Replicates of the sampler, until their spread meets the target."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import is_traced
from jaxrel.core.special import as_float, safe_log
from jaxrel.core.status import Result, Status
from jaxrel.lifetime.engines.diagnosis import misfit
from jaxrel.lifetime.engines.driver import Estimator, Replicate, Run, begin, until_accurate
from jaxrel.lifetime.engines.job import RUNS, Answer, Draws, Job
from jaxrel.lifetime.engines.pool import Bands, Integrals, Pool, log_add
from jaxrel.lifetime.engines.sampling.guides import Window, guide_count
from jaxrel.lifetime.engines.sampling.replicate import CHAIN_LENGTH, Population, replicate
from jaxrel.lifetime.model import record
from jaxrel.lifetime.model.grouping import peers
from jaxrel.lifetime.model.history import Model
from jaxrel.lifetime.model.record import evidence_years
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation
from jaxrel.reliability.estimate import without_gradient

TARGET_COV = 0.03
BUDGET = 2e7  # samples for one posterior
_LEAST_REPLICATES = 12
_SHARE_OF_BUDGET = 0.25  # that a posterior typically takes


def chain_count(model: Model) -> int:
    """As many as keep a population within about 100 MB."""
    numbers = (len(model.system.components.random) + 2) * len(model.record.lives.start)
    return int(np.clip(2 ** math.floor(math.log2(2**20 / numbers)), 64, 512))


def cost(system: System, observations: Sequence[Observation], windows: Sequence[record.Window]) -> float:
    """About how many evaluations of the law an answer is worth. Each window begins anew."""
    return len(windows) * BUDGET * _SHARE_OF_BUDGET * len(system.components.names)


def _window(job: Job) -> Window:
    return Window(jnp.asarray(job.first), jnp.asarray(job.last))


def _power(job: Job) -> Array:
    return as_float(not evidence_years(job.known))


def first_run(job: Job, model: Model, number: int = 0) -> Population:
    """A replicate that knows nothing of the answers yet."""
    unknown = jnp.full(job.system.years + guide_count(model), jnp.nan, float)
    key = jax.random.fold_in(job.key, number)
    return replicate(model, key, _window(job), unknown, _power(job), chain_count(model))


def _posterior_only(job: Job) -> Job:
    """With no year to answer for, a replicate ends at the posterior."""
    return job._replace(windows=[job.windows[-1]._replace(first=job.last + 1)])


def explain(job: Job) -> str | None:
    """What, if anything, makes the job's record impossible."""
    model = job.model()
    return misfit(model, job.observations, first_run(_posterior_only(job), model).posterior)


def checked_first_run(job: Job, model: Model) -> Population:
    first, measured = first_run(job, model), any(row.result == "measured" for row in job.known)
    if is_traced(first) or first.code == Status.UNDEFINED or (first.code == Status.OK and not measured):
        return first
    return first._replace(code=job.refuse(misfit(model, job.observations, first.posterior), first.code))


def solve(job: Job) -> Answer:
    model, power, window = job.model(), _power(job), _window(job)
    first, chains = checked_first_run(job, model), chain_count(model)
    # Like components share their estimate, unless evidence of the whole structure tells them apart.
    count = len(job.system.components.names)
    alike = jnp.asarray(np.arange(count) if model.has_global_evidence else peers(job.system, job.known))

    run = begin(first.integrals, first.log_means, first.code)
    arguments = model, job.key, window, power, chains, alike
    run = until_accurate(job, _ESTIMATOR, arguments, run, budget=BUDGET, skipped=1)
    bands = _bands(run.pool, run.pool.size * chains * jnp.where(power == 1, CHAIN_LENGTH, 4), model)
    probe = [leaf for leaf in jax.tree.leaves(job.system) if eqx.is_inexact_array(leaf)], first.log_means
    return Answer(without_gradient(bands, probe), run.code)


def _replicate(
    model: Model,
    key: Array,
    window: Window,
    power: Array,
    chains: int,
    alike: Array,
    log_means: Array,
    number: Any,
) -> Replicate:
    population = replicate(model, jax.random.fold_in(key, number), window, log_means, power, chains)
    effort = as_float(population.stages * chains * CHAIN_LENGTH)
    return Replicate(
        _shared_among(alike, population.integrals), population.code, effort, population.log_means
    )


@jax.jit
def _shared_among(alike: Array, integrals: Integrals) -> Integrals:
    """With the mean of components that are alike in place of each one's own estimate."""
    count = len(alike)
    chance = jnp.exp(integrals.components - integrals.evidence)
    mean = jax.ops.segment_sum(chance, alike, count)[alike] / jnp.bincount(alike, length=count)[alike, None]
    return integrals._replace(components=integrals.evidence + safe_log(mean))


def _average_means(run: Run, new: Replicate) -> Array:
    return log_add(run.tuning + jnp.log(run.pool.size), new.statistics) - jnp.log(run.pool.size + 1)


_ESTIMATOR = Estimator(_replicate, _average_means, _LEAST_REPLICATES)


@eqx.filter_jit
def _bands(pool: Pool, independent: Array, model: Model) -> Bands:
    return pool.bands().with_room(3 / independent, model.record.stood(model.system.years), parts=1)


def draw(job: Job, model: Model, samples: int) -> Draws:
    if not evidence_years(job.known):
        size = -(-samples // RUNS)
        yield from ((model.prior(key, size), jnp.zeros(size)) for key in jax.random.split(job.key, RUNS))
        return
    job = _posterior_only(job)
    chains = chain_count(model)
    for number in range(max(-(-samples // chains), RUNS)):
        run = first_run(job, model, number) if number else checked_first_run(job, model)
        Result(run.code).checked(True)
        yield run.posterior, jnp.full(chains, run.integrals.evidence)
