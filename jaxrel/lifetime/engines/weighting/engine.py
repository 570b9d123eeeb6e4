"""Likelihood weighting (Fung and Chang 1989), as in Schneider's thesis: prior samples, each with a weight."""

import math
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
from jaxrel.lifetime.engines.driver import Estimator, Replicate, Run, begin, until_accurate
from jaxrel.lifetime.engines.job import Answer, Job
from jaxrel.lifetime.engines.pool import Bands, log_add
from jaxrel.lifetime.engines.weighted import integrate
from jaxrel.lifetime.model.history import IMPOSSIBLE, Model
from jaxrel.lifetime.result import Band
from jaxrel.reliability.estimate import without_gradient

TARGET_COV = 0.03
BUDGET = 2e6  # samples for one posterior
COLLAPSED = 1000  # with fewer effective samples than this, their spread says little about the error
_LEAST_BATCHES = 30


class _Weights(NamedTuple):
    log_squares: Array  # ln of the sum of the squared weights, without the pool's offset
    stood: Array  # marks the years that the structure is known to have survived


def batch_size(model: Model) -> int:
    """As many samples as keep a batch's histories within about 50 MB."""
    numbers = model.dimension + len(model.record.lives.start) * model.system.years
    return int(np.clip(2 ** math.floor(math.log2(6e6 / numbers)), 16, 4096))


def solve(job: Job) -> Answer:
    model = job.model()
    arguments = model, job.key, batch_size(model)
    weights = _Weights(as_float(-jnp.inf), model.record.stood(job.system.years))
    first = _batch(*arguments, weights, np.asarray(0, "int32"))
    run = begin(first.integrals, weights, first.code)
    run = until_accurate(job, _ESTIMATOR, arguments, run, budget=BUDGET, skipped=1)
    bands = _bands(run)
    code = jnp.where(bands.evidence.log_probability[-1] > -jnp.inf, Status.OK, Status.IMPOSSIBLE_EVIDENCE)
    code = jnp.where(run.code == Status.OK, code, run.code).astype("int32")
    if job.throw and not is_traced(code) and code == Status.IMPOSSIBLE_EVIDENCE:
        code = job.refuse(job.explain(job), code)
    probe = [leaf for leaf in jax.tree.leaves(job.system) if eqx.is_inexact_array(leaf)], first.statistics
    return Answer(without_gradient(bands, probe), code, _effective(run))


@eqx.filter_jit
def _batch(model: Model, key: Array, size: int, tuning: _Weights, number: Any) -> Replicate:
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
    code = jnp.where(undefined, Status.UNDEFINED, Status.OK)
    return Replicate(jax.tree.map(exact, integrals), code, as_float(size), exact(logsumexp(2 * log_weight)))


def _add_squares(run: Run, new: Replicate) -> _Weights:
    log_squares = log_add(run.tuning.log_squares, new.statistics - 2 * run.pool.offset)
    return run.tuning._replace(log_squares=log_squares)


def _effective(run: Run) -> Array:
    return jnp.exp(2 * run.pool.sums[0].evidence[-1] - run.tuning.log_squares)


def _not_collapsed(run: Run) -> Array:
    return _effective(run) / COLLAPSED


@jax.jit
def _bands(run: Run) -> Bands:
    """The pooled bands, widened for what the spread of the batches cannot show."""
    bands = run.pool.bands()
    effective = _effective(run)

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

    curves = (widened(band, run.tuning.stood, 0) for band in (bands.annual, bands.cumulative, bands.hazard))
    parts = (widened(band, False, 0) for band in (bands.components, bands.members))
    return Bands(widened(bands.evidence, False, jnp.inf), *curves, *parts, bands.unlisted_share)  # type: ignore[call-arg]


_ESTIMATOR = Estimator(_batch, _add_squares, _LEAST_BATCHES, _bands, _not_collapsed)
