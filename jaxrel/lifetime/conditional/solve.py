"""Replicates until their spread meets the target, after a few that only fit the proposal."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import is_traced
from jaxrel.core.special import as_float, student_95
from jaxrel.core.status import Status
from jaxrel.core.trees import frozen
from jaxrel.lifetime.conditional.nodes import node_dimension
from jaxrel.lifetime.conditional.paths import NODES, Replicate, Source, path_count, replicate
from jaxrel.lifetime.conditional.proposal import Proposal, first_proposal
from jaxrel.lifetime.history import IMPOSSIBLE, Model
from jaxrel.lifetime.job import Answer, Job, repeat, side_by_side
from jaxrel.lifetime.misfit import suspect
from jaxrel.lifetime.pool import Bands, Pool
from jaxrel.lifetime.record import evidence_years, padded_size

TARGET_COV = 0.01
BUDGET = 300  # replicates for one posterior
_LEAST_REPLICATES, _TRACED_REPLICATES = 10, 16
_LEAST_FITS, _MOST_FITS, _TRACED_FITS = 3, 12, 5
_YEARLY_SCENARIOS = 13


class _Run(NamedTuple):
    pool: Pool
    proposal: Proposal
    undefined: Array


def _scenario_years(job: Job) -> np.ndarray:
    """Evenly spaced in ratio, as chances to fail grow like a power of age. Years of repair get their own."""
    repairs = sorted({row.year for row in job.observations if row.result == "repaired"})
    stood = max((row.year for row in job.known if row.result == "survived"), default=0)
    first = min(max(1 if repairs else job.first, stood + 1), job.last)
    years = np.rint(np.geomspace(first + 4, job.last + 4, _YEARLY_SCENARIOS) - 4)
    at_repairs = np.resize(repairs, min(padded_size(len(repairs), 2), 12) if repairs else 0).clip(
        first, job.last
    )
    return np.array([max(evidence_years(job.known), default=job.last), *years, *at_repairs])


def _fit(job: Job, model: Model, source: Source) -> Replicate:
    proposal = first_proposal(_scenario_years(job), node_dimension(model), len(model.record.lives.start))
    if is_traced(model, source, job.key):
        fixed = frozen((model, source))
        step = lambda proposal, number: ((new := replicate(*fixed, proposal, job.key, number)).proposal, new)
        fits = jax.lax.scan(step, proposal, jnp.arange(_TRACED_FITS, dtype="int32"))[1]
        return jax.tree.map(lambda a: a[-1], fits)
    for number in range(_MOST_FITS):
        last = replicate(model, source, proposal, job.key, np.asarray(number, "int32"))
        proposal = last.proposal
        job.report(0)
        if last.undefined or (number + 1 >= _LEAST_FITS and last.settled):
            break
    return last


Explain = Callable[[], str | None]  # what is wrong with a record that looks impossible; None for nothing


def checked_fit(job: Job, model: Model, source: Source, explain: Explain | None) -> tuple[Replicate, Array]:
    """The last replicate that fitted the proposal, and the status so far."""
    last = _fit(job, model.without_local_rows(), source)
    impossible = last.integrals.evidence < IMPOSSIBLE / 2
    code = jnp.select([last.undefined, impossible], [Status.UNDEFINED, Status.IMPOSSIBLE_EVIDENCE], Status.OK)
    if is_traced(last, model, source) or last.undefined:
        return last, code
    doubt = suspect(model, job.observations, last.best_fit, bool(impossible))
    return last, job.refuse(explain() if doubt and explain else doubt, code)


def solve(job: Job, model: Model, source: Source, explain: Explain | None = None) -> Answer:
    (last, code), model = checked_fit(job, model, source, explain), model.without_local_rows()

    def step(run: _Run) -> _Run:
        number = _MOST_FITS + run.pool.size.astype("int32")
        return reduce(_add, side_by_side(job, replicate, (model, source, run.proposal, job.key), number), run)

    run, years = (
        _Run(Pool.empty(last.integrals), last.proposal, last.undefined),
        np.arange(1, job.system.years + 1),
    )
    if is_traced(last, model, source):  # a loop of fixed length, which can be differentiated backwards
        count = max(4, round(_TRACED_REPLICATES * job.budget))
        run = jax.lax.fori_loop(0, count, jax.checkpoint(lambda _, run: step(run)), run)
    else:
        wanted, most = (years >= job.first) & (years <= job.last), as_float(max(4, BUDGET * job.budget))
        run = repeat(
            job, step, lambda run: _progress(run, wanted, job.target_cov, most) + (code != Status.OK), run
        )
    bands = _bands(run.pool, NODES * path_count(model), model)
    return Answer(bands, jnp.where(run.undefined, Status.UNDEFINED, code))


@jax.jit
def _add(run: _Run, new: Replicate) -> _Run:
    return _Run(run.pool.add(new.integrals), new.proposal, run.undefined | new.undefined)


@jax.jit
def _progress(run: _Run, years: Array, target_cov: Array, most: Array) -> Array:
    size = run.pool.size
    # Few replicates stretch the interval; it should reach no further than twice the target.
    reach = run.pool.bands().worst_cov(years) * jnp.maximum(student_95(size - 1) / 1.97, 1)
    enough = jnp.minimum(size / _LEAST_REPLICATES, jnp.where(size < 2, 1, (target_cov / reach) ** 2))
    return jnp.where(run.undefined, 1, jnp.maximum(enough, size / most))


@eqx.filter_jit
def _bands(pool: Pool, paths: int, model: Model) -> Bands:
    return pool.bands().with_room(
        3 / (pool.size * paths), model.record.stood(model.system.years), components=False
    )
