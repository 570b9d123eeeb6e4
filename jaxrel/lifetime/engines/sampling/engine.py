"""Replicates of the sampler, until their spread meets the target."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import Kernel
from jaxrel.core.ratio import UNSEEN
from jaxrel.core.special import as_float, log_add, safe_log
from jaxrel.core.status import Result, Status
from jaxrel.core.trees import without_gradient
from jaxrel.lifetime.engines.diagnosis import misfit
from jaxrel.lifetime.engines.driver import Estimator, Replicate, Run, begin, until_accurate
from jaxrel.lifetime.engines.job import RUNS, Answer, Draws, Job
from jaxrel.lifetime.engines.pool import Bands, Integrals, Pool
from jaxrel.lifetime.engines.sampling.chains import CHAIN_LENGTH, SWEEPS_IF_MEASURED
from jaxrel.lifetime.engines.sampling.importance import YearRange, auxiliary_count
from jaxrel.lifetime.engines.sampling.intervals import skewed_bands
from jaxrel.lifetime.engines.sampling.replicate import SequentialRun, replicate
from jaxrel.lifetime.model import record
from jaxrel.lifetime.model.grouping import peers
from jaxrel.lifetime.model.history import LifetimeModel
from jaxrel.lifetime.model.record import evidence_years
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

TARGET_COV = 0.03
BUDGET = 2e7  # samples for one posterior
_DAMAGES_IN_BUDGET = 1e10  # of one life in one year; about a minute's work for two cores
_LEAST_BUDGET = 2.8e5  # samples: the least replicates of a large model
_LEAST_REPLICATES = 12  # their estimates are skewed, so fewer would understate the spread
_SHARE_OF_BUDGET = 0.25  # that a posterior typically takes
_NUMBERS_IN_SEEDS = 2**20  # keeps all states of all chains within about 100 MB
_FEWEST_CHAINS = 64
_MOST_CHAINS = 512
_INDEPENDENT_IN_A_CHAIN = 4  # about what its states are worth, where they must follow a likelihood


class _Setting(NamedTuple):
    """What all replicates of a job have in common."""

    model: LifetimeModel
    key: Array
    years: YearRange
    power: Array  # of the likelihood at the start: 1 if there is no evidence to temper in
    sweeps: Array
    chains: int

    def run(self, log_means: Array, number: Any) -> SequentialRun:
        """Replicate `number`, whose importance function divides by these means."""
        key = jax.random.fold_in(self.key, number)
        return replicate(self.model, key, self.years, log_means, self.power, self.sweeps, self.chains)

    def first_run(self, number: int = 0) -> SequentialRun:
        """A replicate that knows nothing of the answers yet."""
        times = self.model.system.years + auxiliary_count(self.model)
        return self.run(jnp.full(times, jnp.nan, float), number)


def _setting(job: Job, model: LifetimeModel) -> _Setting:
    numbers = (len(model.system.components.random) + 2) * len(model.record.lives.start)
    chains = 2 ** math.floor(math.log2(_NUMBERS_IN_SEEDS / numbers))
    measured = any(row.result == "measured" and row.component is not None for row in job.known)
    return _Setting(
        model=model,
        key=job.key,
        years=YearRange(jnp.asarray(job.first), jnp.asarray(job.last)),
        power=as_float(not evidence_years(job.known)),
        sweeps=jnp.asarray(SWEEPS_IF_MEASURED if measured else 1, "int32"),
        chains=int(np.clip(chains, _FEWEST_CHAINS, _MOST_CHAINS)),
    )


def cost(system: System, observations: Sequence[Observation], windows: Sequence[record.Window]) -> float:
    """About how many evaluations of the law an answer is worth. Each window begins anew."""
    return len(windows) * BUDGET * _SHARE_OF_BUDGET * len(system.components.names)


def _posterior_only(job: Job) -> Job:
    """With no year to answer for, a replicate ends at the posterior."""
    return job._replace(windows=[job.windows[-1]._replace(first=job.last + 1)])


def explain(job: Job) -> str | None:
    """What, if anything, makes the job's record impossible."""
    model = job.model()
    return misfit(model, job.observations, _setting(_posterior_only(job), model).first_run().posterior)


def _checked_first_run(job: Job, setting: _Setting) -> SequentialRun:
    """The first replicate. If its posterior cannot explain the record, the row at fault is named."""
    first = setting.first_run()
    measured = any(row.result == "measured" for row in job.known)
    if is_traced(first) or first.code == Status.UNDEFINED or (first.code == Status.OK and not measured):
        return first
    complaint = misfit(setting.model, job.observations, first.posterior)
    return first._replace(code=job.refuse(complaint, first.code))


def solve(job: Job) -> Answer:
    """The job's curves. The first replicate only sets the importance function, and does not count."""
    model = job.model()
    setting = _setting(job, model)
    first = _checked_first_run(job, setting)
    # Like components share their estimate, unless evidence of the whole structure tells them apart.
    count = len(job.system.components.names)
    alike = jnp.asarray(np.arange(count) if model.has_global_evidence else peers(job.system, job.known))

    run = begin(first.integrals, first.log_means, first.code)
    run = until_accurate(job, _ESTIMATOR, (setting, alike), run, budget=_budget(job, model), skipped=1)
    per_chain = jnp.where(setting.power == 1, CHAIN_LENGTH, _INDEPENDENT_IN_A_CHAIN)
    bands = _bands(run.pool, run.pool.size * setting.chains * per_chain, model)
    probe = [leaf for leaf in jax.tree.leaves(job.system) if eqx.is_inexact_array(leaf)], first.log_means
    return Answer(without_gradient(bands, probe), run.code)


def _budget(job: Job, model: LifetimeModel) -> float:
    """The samples for one posterior.

    A capacity that reads the damage needs that of every life in every year. With hundreds of lives `BUDGET`
    would take hours, which only a user who has asked for an accuracy should have to wait.
    """
    if not (job.default_target and job.system.structure.continuous):
        return BUDGET
    damages = len(model.record.lives.start) * job.system.years
    return float(np.clip(_DAMAGES_IN_BUDGET / damages, _LEAST_BUDGET, BUDGET))


def _replicate(setting: _Setting, alike: Array, log_means: Array, number: Any) -> Replicate:
    """One run, in the form that the driver pools."""
    run = setting.run(log_means, number)
    samples = as_float(run.stages * setting.chains * CHAIN_LENGTH)
    return Replicate(_shared_among(alike, run.integrals), run.code, samples, run.log_means)


@Kernel
def _shared_among(alike: Array, integrals: Integrals) -> Integrals:
    """With the mean of components that are alike in place of each one's own estimate."""
    count = len(alike)
    chance = jnp.exp(integrals.components - integrals.evidence)
    mean = jax.ops.segment_sum(chance, alike, count)[alike] / jnp.bincount(alike, length=count)[alike, None]
    return integrals._replace(components=integrals.evidence + safe_log(mean))


def _average_means(run: Run, new: Replicate) -> Array:
    """The importance function's means, averaged over the replicates so far."""
    return log_add(run.tuning + jnp.log(run.pool.size), new.statistics) - jnp.log(run.pool.size + 1)


_ESTIMATOR = Estimator(_replicate, _average_means, _LEAST_REPLICATES)


@Kernel
def _bands(pool: Pool, independent: Array, model: LifetimeModel) -> Bands:
    """The pooled estimates, with room for what so many `independent` samples may have missed."""
    return skewed_bands(pool).with_room(
        UNSEEN / independent, model.record.survived_years(model.system.years), parts=1
    )


def draw(job: Job, model: LifetimeModel, samples: int) -> Draws:
    """At least so many posterior `samples`, in independent runs weighted by their evidence."""
    if not evidence_years(job.known):
        size = -(-samples // RUNS)
        yield from ((model.prior(key, size), jnp.zeros(size)) for key in jax.random.split(job.key, RUNS))
        return
    job = _posterior_only(job)
    setting = _setting(job, model)
    for number in range(max(-(-samples // setting.chains), RUNS)):
        run = setting.first_run(number) if number else _checked_first_run(job, setting)
        Result(run.code).checked(True)
        yield run.posterior, jnp.full(setting.chains, run.integrals.evidence)
