"""Replicates of the sampler, until their spread meets the target."""

import math
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import is_traced
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float, safe_log
from jaxrel.core.status import Result, Status
from jaxrel.lifetime.history import Model, Sample
from jaxrel.lifetime.job import RUNS, Answer, Draws, Job, repeat, side_by_side
from jaxrel.lifetime.misfit import misfit
from jaxrel.lifetime.pool import Bands, Pool, log_add
from jaxrel.lifetime.record import evidence_years, peers
from jaxrel.lifetime.sampling.guides import Window, guide_count
from jaxrel.lifetime.sampling.replicate import CHAIN_LENGTH, Replicate, replicate
from jaxrel.reliability.estimate import without_gradient

TARGET_COV = 0.03
BUDGET = 2e7  # samples for one posterior
_LEAST_REPLICATES = 12


class _Run(NamedTuple):
    pool: Pool
    log_means: Array
    stages: Array
    code: Array


def chain_count(model: Model) -> int:
    """As many as keep a population within about 100 MB."""
    numbers = (len(model.system.components.random) + 2) * len(model.record.lives.start)
    return int(np.clip(2 ** math.floor(math.log2(2**20 / numbers)), 64, 512))


def _window(job: Job) -> Window:
    return Window(jnp.asarray(job.first), jnp.asarray(job.last))


def _power(job: Job) -> Array:
    return as_float(not evidence_years(job.known))


def first_run(job: Job, model: Model, number: int = 0) -> Replicate:
    """A replicate that knows nothing of the answers yet."""
    unknown = jnp.full(job.system.years + guide_count(model), jnp.nan, float)
    key = jax.random.fold_in(job.key, number)
    return replicate(model, key, _window(job), unknown, _power(job), chain_count(model))


def explain(job: Job) -> str | None:
    """What, if anything, makes the job's record impossible."""
    model = job.model()
    return misfit(model, job.observations, first_run(job._replace(first=job.last + 1), model).posterior)


def checked_first_run(job: Job, model: Model) -> Replicate:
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

    def step(run: _Run) -> _Run:
        arguments = model, job.key, window, run.log_means, power, chains
        return reduce(
            lambda run, new: _add(run, new, alike),
            side_by_side(job, _numbered, arguments, run.stages + 1),
            run,
        )

    most = as_float(job.budget * BUDGET / (chains * CHAIN_LENGTH))
    progress = lambda run: _progress(run, window, job.target_cov, most)
    run = repeat(
        job, step, progress, _Run(Pool.empty(first.integrals), first.log_means, first.stages * 0, first.code)
    )
    bands = _bands(run.pool, run.pool.size * chains * jnp.where(power == 1, CHAIN_LENGTH, 4), model)
    probe = [leaf for leaf in jax.tree.leaves(job.system) if eqx.is_inexact_array(leaf)], first.log_means
    return Answer(without_gradient(bands, probe), run.code)


def _numbered(model: Model, key: Array, *rest: Any) -> Replicate:
    return replicate(model, jax.random.fold_in(key, rest[-1]), *rest[:-1])


@jax.jit
def _add(run: _Run, new: Replicate, alike: Array) -> _Run:
    evidence, count = new.integrals.evidence, len(alike)
    chance = jnp.exp(new.integrals.components - evidence)
    mean = jax.ops.segment_sum(chance, alike, count)[alike] / jnp.bincount(alike, length=count)[alike, None]
    pool = run.pool.add(new.integrals._replace(components=evidence + safe_log(mean)))
    log_means = log_add(run.log_means + jnp.log(pool.size), new.log_means) - jnp.log(pool.size + 1)
    return _Run(pool, log_means, run.stages + new.stages + 1, jnp.maximum(run.code, new.code))


@jax.jit
def _progress(run: _Run, window: Window, target_cov: Array, most_stages: Array) -> Array:
    bands = run.pool.bands()
    accuracy = (target_cov / bands.worst_cov(window.years(len(bands.annual.cov)))) ** 2
    enough = jnp.minimum(run.pool.size / _LEAST_REPLICATES, jnp.where(run.pool.size < 2, 1, accuracy))
    spent = jnp.minimum(run.pool.size / 4, run.stages / most_stages)
    return jnp.where(run.code == Status.OK, jnp.maximum(enough, spent), 1)


@eqx.filter_jit
def _bands(pool: Pool, independent: Array, model: Model) -> Bands:
    return pool.bands().with_room(3 / independent, model.record.stood(model.system.years), components=True)


def draw(job: Job, model: Model, samples: int) -> Draws:
    if not evidence_years(job.known):
        size = -(-samples // RUNS)
        yield from ((_prior(model, key, size), jnp.zeros(size)) for key in jax.random.split(job.key, RUNS))
        return
    job = job._replace(first=job.last + 1)  # with no year to answer for, a replicate ends at the posterior
    chains = chain_count(model)
    for number in range(max(-(-samples // chains), RUNS)):
        run = first_run(job, model, number) if number else checked_first_run(job, model)
        Result(run.code).checked(True)
        yield run.posterior, jnp.full(chains, run.integrals.evidence)


@eqx.filter_jit
def _prior(model: Model, key: Array, size: int) -> Sample:
    return model.samples(standard_normal(key, (size, model.dimension)))
