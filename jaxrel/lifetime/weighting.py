"""Likelihood weighting (Fung and Chang 1989), as in Schneider's thesis: prior samples, each with a weight."""

import math
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxrel.core.errors import is_traced
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float
from jaxrel.core.status import Status
from jaxrel.lifetime.history import IMPOSSIBLE, Model
from jaxrel.lifetime.job import Answer, Job, repeat, side_by_side
from jaxrel.lifetime.pool import Bands, Integrals, Pool, log_add
from jaxrel.lifetime.result import Band
from jaxrel.lifetime.sampling.engine import explain
from jaxrel.lifetime.weighted import integrate
from jaxrel.reliability.estimate import without_gradient

TARGET_COV = 0.03
BUDGET = 2e6  # samples for one posterior
COLLAPSED = 1000  # with fewer effective samples than this, their spread says little about the error
_LEAST_BATCHES = 30


class _Batch(NamedTuple):
    integrals: Integrals  # means
    log_squares: Array  # ln of the sum of the squared weights, each over the size of the batch
    undefined: Array


class _Run(NamedTuple):
    pool: Pool
    log_squares: Array  # without the pool's offset
    undefined: Array

    @property
    def effective(self) -> Array:
        return jnp.exp(2 * self.pool.sums[0].evidence - self.log_squares)


def batch_size(model: Model) -> int:
    """As many samples as keep a batch's histories within about 50 MB."""
    numbers = model.dimension + len(model.record.lives.start) * model.system.years
    return int(np.clip(2 ** math.floor(math.log2(6e6 / numbers)), 16, 4096))


def solve(job: Job) -> Answer:
    model = job.model()
    size, years = batch_size(model), np.arange(1, job.system.years + 1)
    wanted = jnp.asarray((years >= job.first) & (years <= job.last))
    stood, most = model.record.stood(len(years)), as_float(max(job.budget * BUDGET / size, 4))

    batches = lambda number: side_by_side(job, _batch, (model, job.key, size), number)
    first, *others = batches(jnp.asarray(0, "int32"))
    step = lambda run: reduce(_add, batches(run.pool.size.astype("int32")), run)
    progress = lambda run: _progress(run, stood, wanted, job.target_cov, most)
    run = repeat(job, step, progress, reduce(_add, others, _start(first)))
    bands = _bands(run, stood)
    code = jnp.where(bands.evidence.log_probability > -jnp.inf, Status.OK, Status.IMPOSSIBLE_EVIDENCE)
    code = jnp.where(run.undefined, Status.UNDEFINED, code).astype("int32")
    if job.throw and not is_traced(code) and code == Status.IMPOSSIBLE_EVIDENCE:
        code = job.refuse(explain(job), code)
    probe = [leaf for leaf in jax.tree.leaves(job.system) if eqx.is_inexact_array(leaf)], first.log_squares
    return Answer(without_gradient(bands, probe), code, run.effective)


@eqx.filter_jit
def _batch(model: Model, key: Array, size: int, number: Any) -> _Batch:
    u = standard_normal(jax.random.fold_in(key, number), (size, model.dimension))
    samples = model.samples(u)
    history = jax.vmap(model.follow)(samples)
    log_weight = jax.vmap(lambda h, s: h.log_likelihood + model.local_log_likelihood(s).sum())(
        history, samples
    )
    undefined = jnp.isnan(log_weight + history.log_failure.sum(1) - history.failure_age.sum(1)).any()
    log_weight -= math.log(size)
    integrals, _ = integrate(model, log_weight, history.log_failure, history.failure_age)
    exact = lambda log: jnp.where(log < IMPOSSIBLE / 2, -jnp.inf, log)
    return _Batch(jax.tree.map(exact, integrals), exact(logsumexp(2 * log_weight)), undefined)


@jax.jit
def _start(first: _Batch) -> _Run:
    return _add(_Run(Pool.empty(first.integrals), as_float(-jnp.inf), jnp.asarray(False)), first)


@jax.jit
def _add(run: _Run, new: _Batch) -> _Run:
    log_squares = log_add(run.log_squares, new.log_squares - 2 * run.pool.offset)
    return _Run(run.pool.add(new.integrals), log_squares, run.undefined | new.undefined)


@jax.jit
def _progress(run: _Run, stood: Array, wanted: Array, target_cov: Array, most: Array) -> Array:
    accuracy = (target_cov / _bands(run, stood).worst_cov(wanted)) ** 2
    enough = jnp.array([run.pool.size / _LEAST_BATCHES, run.effective / COLLAPSED, accuracy]).min()
    return jnp.where(run.undefined, 1, jnp.fmax(enough, run.pool.size / most))


@jax.jit
def _bands(run: _Run, stood: Array) -> Bands:
    """The pooled bands, widened for what the spread of the batches cannot show."""
    bands, effective = run.pool.bands(), run.effective

    def widened(band: Band, known: Array | bool, most: float) -> Band:
        # A few heavy samples agree with themselves, and no failure at all has no spread either.
        floor = jnp.where(effective < COLLAPSED, effective**-0.5, 0)
        cov = jnp.maximum(band.cov, jnp.where(band.log_probability == -jnp.inf, 1, floor))
        lower = jnp.minimum(band.log_lower, band.log_probability - 2 * floor)
        upper = jnp.maximum(band.log_upper, band.log_probability + 2 * floor)
        if most == 0:  # nothing leads these samples to rare states, so leave room for one that they missed
            upper = jnp.log(band.probability + jnp.hypot(jnp.exp(upper) - band.probability, 3 / effective))
        wide = Band(band.log_probability, lower, upper.clip(max=most), cov)
        return jax.tree.map(lambda old, new: jnp.where(known, old, new), band, wide)

    annual, cumulative, hazard = (widened(band, stood, 0) for band in bands[1:4])
    evidence, components = widened(bands.evidence, False, jnp.inf), widened(bands.components, False, 0)
    return Bands(evidence, annual, cumulative, hazard, components)
