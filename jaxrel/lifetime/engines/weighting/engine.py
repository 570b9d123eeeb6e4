"""Likelihood weighting (Fung and Chang 1990), as in Schneider (2019): prior samples, each with a weight."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import standard_normal
from jaxrel.core.ratio import UNSEEN
from jaxrel.core.special import as_float, log_add
from jaxrel.core.status import Status
from jaxrel.core.trees import without_gradient
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.engines.driver import Estimator, Replicate, Run, begin, until_accurate
from jaxrel.lifetime.engines.job import Answer, Job
from jaxrel.lifetime.engines.pool import Bands
from jaxrel.lifetime.engines.weighted import integrate
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel

TARGET_COV = 0.03
BUDGET = 2e6  # samples for one posterior
COLLAPSED = 1000  # with fewer effective samples than this, their spread says little about the error
_LEAST_BATCHES = 30  # their estimates are very skewed
_NUMBERS_IN_BATCH = 6e6  # about 50 MB of histories
_BATCH_LIMITS = 16, 4096  # samples


class _Weights(NamedTuple):
    log_squares: Array  # ln of the sum of the squared weights, without the pool's offset
    survived_years: Array  # marks the years that the structure is known to have survived


def batch_size(model: LifetimeModel) -> int:
    """As many samples as keep a batch's histories small."""
    numbers = model.dimension + len(model.record.lives.start) * model.system.years
    return int(np.clip(2 ** math.floor(math.log2(_NUMBERS_IN_BATCH / numbers)), *_BATCH_LIMITS))


def solve(job: Job) -> Answer:
    """The job's curves. A first batch only gives the scale of the evidence."""
    model = job.model()
    arguments = model, job.key, batch_size(model)
    weights = _Weights(as_float(-jnp.inf), model.record.survived_years(job.system.years))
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


@Kernel
def _batch(model: LifetimeModel, key: Array, size: int, tuning: _Weights, number: Any) -> Replicate:
    """One replicate of `size` prior samples. Its statistic is ln of the sum of its squared weights."""
    u = standard_normal(jax.random.fold_in(key, number), (size, model.dimension))
    samples = model.samples(u)
    history = jax.vmap(model.follow)(samples)
    log_weight = jax.vmap(lambda h, s: h.log_likelihood + model.local_log_likelihood(s).sum())(
        history, samples
    )
    undefined = jnp.isnan(log_weight + history.log_failure.sum(1) - history.failure_age.sum(1)).any()
    log_weight -= math.log(size)
    integrals, _ = integrate(model, log_weight, history.log_failure, history.failure_age)

    def exact(log: Array) -> Array:
        return jnp.where(log < IMPOSSIBLE / 2, -jnp.inf, log)

    code = jnp.where(undefined, Status.UNDEFINED, Status.OK)
    return Replicate(jax.tree.map(exact, integrals), code, as_float(size), exact(logsumexp(2 * log_weight)))


def _add_squares(run: Run, new: Replicate) -> _Weights:
    """The sum of the squared weights, with those of a new batch."""
    log_squares = log_add(run.tuning.log_squares, new.statistics - 2 * run.pool.offset)
    return run.tuning._replace(log_squares=log_squares)


def _effective(run: Run) -> Array:
    """The effective sample size so far, (sum w)^2 / sum(w^2)."""
    return jnp.exp(2 * run.pool.sums[0].top[-1] - run.tuning.log_squares)


def _not_collapsed(run: Run) -> Array:
    """It reaches 1 once the effective samples are enough to trust their spread."""
    return _effective(run) / COLLAPSED


@Kernel
def _bands(run: Run) -> Bands:
    """The pooled bands, widened for what the spread of the batches cannot show."""
    bands = run.pool.bands()
    effective = _effective(run)

    def widened(band: Band, known: Array | bool, most: float) -> Band:
        # A few heavy samples agree with themselves, and no failure at all has no spread either.
        least_cov = jnp.where(effective < COLLAPSED, effective**-0.5, 0)
        cov = jnp.maximum(band.cov, jnp.where(band.log_probability == -jnp.inf, 1, least_cov))
        lower = jnp.minimum(band.log_lower, band.log_probability - 2 * least_cov)
        upper = jnp.maximum(band.log_upper, band.log_probability + 2 * least_cov)
        if most == 0:  # nothing leads these samples to rare states, so leave room for one that they missed
            upper = jnp.log(
                band.probability + jnp.hypot(jnp.exp(upper) - band.probability, UNSEEN / effective)
            )
        wide = Band(band.log_probability, lower, upper.clip(max=most), cov)
        return jax.tree.map(lambda old, new: jnp.where(known, old, new), band, wide)

    curves = (
        widened(band, run.tuning.survived_years, 0) for band in (bands.annual, bands.cumulative, bands.hazard)
    )
    parts = (widened(band, False, 0) for band in (bands.components, bands.members))
    return Bands(widened(bands.evidence, False, jnp.inf), *curves, *parts, bands.unlisted_share)  # type: ignore[call-arg]


_ESTIMATOR = Estimator(_batch, _add_squares, _LEAST_BATCHES, _bands, _not_collapsed)
