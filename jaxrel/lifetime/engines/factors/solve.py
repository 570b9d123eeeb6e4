"""Replicates until their spread meets the target, after a few that only fit the proposals."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.ratio import UNSEEN
from jaxrel.core.status import Status
from jaxrel.core.trees import frozen
from jaxrel.lifetime.engines import driver
from jaxrel.lifetime.engines.diagnosis import suspect
from jaxrel.lifetime.engines.driver import Estimator, Replicate, Run
from jaxrel.lifetime.engines.factors import series, stages
from jaxrel.lifetime.engines.factors.layout import lay_out
from jaxrel.lifetime.engines.factors.replicate import (
    LEAST_REPLICATES,
    FactorProblem,
    PathSampling,
    Tuning,
    first_tuning,
    replicate,
    retune,
)
from jaxrel.lifetime.engines.factors.source import Assignment, TableSource
from jaxrel.lifetime.engines.factors.structure import single_losses, steady_response
from jaxrel.lifetime.engines.job import Answer, Job
from jaxrel.lifetime.engines.pool import Bands, Pool
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel
from jaxrel.lifetime.model.record import life_table

TARGET_COV = 0.01
BUDGET = 300  # replicates
# Under a trace the loops have a fixed length, so that they can be differentiated backwards.
_TRACED_REPLICATES = 16
_LEAST_TRACED_REPLICATES = 4  # for an interval, whatever the budget
_TRACED_FITS = 5
_LEAST_FITS = 3  # replicates that only fit the proposals: the first alone, and one pair
_MOST_FITS = 17  # after eight pairs, a proposal that has not settled is used as it is
_ESTIMATOR = Estimator(replicate, retune, LEAST_REPLICATES)

Explain = Callable[[Job], str | None]  # what is wrong with a record that looks impossible; None for nothing
LOG_NO_EVIDENCE = IMPOSSIBLE / 8  # an evidence below this comes from impossible states alone


def solve(
    job: Job, model: LifetimeModel, source: TableSource, assignment: Assignment, explain: Explain
) -> Answer:
    """The job's curves, from the tables of the `source`. The `assignment` says which rows each life reads."""
    problem = _problem(job, model, source, assignment)
    if problem.differentiable:
        return _solve_traced(job, problem)
    run, last = _fit(job, problem)
    code = np.asarray(run.code)
    if code == Status.OK:
        impossible = bool(np.asarray(last.integrals.evidence)[-1] < LOG_NO_EVIDENCE)
        code = check_record(job, model, last.statistics.best_fit, impossible, explain)
    run = driver.begin(last.integrals, run.tuning._replace(fitting=np.asarray(False)), code)
    run = driver.until_accurate(job, _ESTIMATOR, (problem, job.key), run, budget=BUDGET, skipped=_MOST_FITS)
    return Answer(_bands(run.pool, problem, last.statistics.log_whole), run.code)


def check_record(
    job: Job, model: LifetimeModel, best_fit: Array, impossible: bool, explain: Explain
) -> np.ndarray:
    """The status code. A record that fits poorly is looked at closely, and refused if it cannot be."""
    code = np.asarray(Status.IMPOSSIBLE_EVIDENCE if impossible else Status.OK, "int32")
    doubted = suspect(model, job.observations, best_fit, impossible)
    return np.asarray(job.refuse(explain(job), code)) if doubted else code  # type: ignore[arg-type]


def _problem(job: Job, model: LifetimeModel, source: TableSource, assignment: Assignment) -> FactorProblem:
    """Lay the job out for the replicates: the sums of profiles, the units of paths, and their stages."""
    lives = life_table(job.system, job.observations)[0]
    layout, fewest, single = lay_out(
        job.system, lives, assignment, job.windows, monitored=bool(model.whole_methods)
    )
    of_whole = [row for row in job.observations if row.component is None]
    known = [[row for row in of_whole if row.year <= window.until] for window in job.windows]
    global_years = [max((row.year for row in rows), default=0) for rows in known]
    survived_years = [
        max((row.year for row in rows if row.result == "survived"), default=0) for rows in known
    ]

    for_curves = for_whole = None
    if not series.applies(model):
        for_curves = PathSampling(fewest, stages.stages_of_curves(job.windows, global_years, survived_years))
    if any(global_years):
        rows = [
            (number, 1, job.windows[number].until, 1, year, year)
            for number, year in enumerate(global_years)
            if year
        ]
        for_whole = PathSampling(single, stages.stacked(rows, least=2))
    model = model.without_local_rows()
    traced = is_traced(model, source, job.key, job.accuracy)
    return FactorProblem(
        model, source, layout, single_losses(job.system), for_curves, for_whole, job.accuracy, traced
    )


def _fit(job: Job, problem: FactorProblem) -> tuple[Run, Replicate]:
    """Replicates whose estimates are thrown away, until the proposals have settled."""
    run = None
    tuning = first_tuning(problem)
    number = 0
    while number < _MOST_FITS:
        # The first runs alone: two threads would each compile the kernel.
        drawn = driver.side_by_side(job, replicate, (problem, job.key, tuning), number, alone=number == 0)
        run = run or driver.begin(drawn[0].integrals, tuning, drawn[0].code)
        for new in drawn:
            run = driver.add(_ESTIMATOR, run, new)
        tuning = run.tuning
        number = number + len(drawn)
        job.report(0)
        settled = all(np.asarray(new.statistics.settled) for new in drawn)
        if np.asarray(run.code) != Status.OK or (number >= _LEAST_FITS and settled):
            break
    assert run is not None
    return run, drawn[-1]


def _solve_traced(job: Job, problem: FactorProblem) -> Answer:
    """`solve` with loops of fixed length. The proposals are fitted without a gradient."""
    fixed = frozen(problem)

    def fit(tuning: Tuning, number: Array) -> tuple[Tuning, Replicate]:
        new = replicate(fixed, job.key, tuning, number)
        return retune(driver.begin(new.integrals, tuning, new.code), new), new

    tuning, fits = jax.lax.scan(fit, first_tuning(fixed), jnp.arange(_TRACED_FITS, dtype="int32"))
    last = jax.tree.map(lambda a: a[-1], fits)
    impossible = last.integrals.evidence[-1] < LOG_NO_EVIDENCE
    run = driver.begin(last.integrals, tuning, jnp.where(impossible, Status.IMPOSSIBLE_EVIDENCE, last.code))

    @jax.checkpoint
    def step(_: Array, run: Run) -> Run:
        return driver.advance(job, _ESTIMATOR, (problem, job.key), run, _MOST_FITS + run.pool.size)

    run = jax.lax.fori_loop(
        0, max(_LEAST_TRACED_REPLICATES, round(_TRACED_REPLICATES * job.budget)), step, run
    )
    return Answer(_bands(run.pool, problem, last.statistics.log_whole), run.code)


@BriefKernel
def _bands(pool: Pool, problem: FactorProblem, log_whole: Array) -> Bands:
    """With room for what the paths may have missed."""
    model = problem.model
    window = problem.layout.window_of_year
    survived_years = model.record.survived_years(model.system.years)
    paths = stages.batch_size(len(model.record.lives.start))
    strength: Array | float = 0.0
    if problem.for_whole is not None:
        # The parts rest on paths as far as the evidence of the whole structure depends on the damage.
        planned = problem.for_whole.stages
        answers = (planned.window[:, None] == window) & (planned.last[:, None] > 0)
        until = jnp.where(answers, planned.until[:, None], 0).max(0)
        survived_years = jax.vmap(lambda year: model.record.known_until(year).survived_years(len(window)))(
            until
        ).diagonal()

        def log_intact(year: Array) -> Array:
            known = eqx.tree_at(lambda m: m.record, model, model.record.known_until(year))
            _, terms, monitored = steady_response(known, problem.alone.capacity[-1:])
            return terms.sum() + monitored

        strength = jax.lax.stop_gradient(-jnp.expm1(-jnp.abs(log_whole - jax.vmap(log_intact)(until))))
    return pool.bands().with_room(UNSEEN / (pool.size * paths), survived_years, parts=strength)
