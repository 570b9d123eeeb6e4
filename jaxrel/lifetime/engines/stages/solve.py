"""The stages in turn: a survey, a pilot, and replicates until the accuracy is reached."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from jaxrel.core import devices
from jaxrel.core.arrays import Uniforms, compiled, constant, run
from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import is_eager
from jaxrel.core.status import Status
from jaxrel.lifetime.engines.diagnosis import suspect
from jaxrel.lifetime.engines.driver import FOR_AN_INTERVAL
from jaxrel.lifetime.engines.job import Answer, Job, joined
from jaxrel.lifetime.engines.pool import Bands
from jaxrel.lifetime.engines.stages.cells import Span, grid_step
from jaxrel.lifetime.engines.stages.effort import (
    finer,
    first_effort,
    first_paths,
    grid_points,
    with_paths,
)
from jaxrel.lifetime.engines.stages.estimate import LOG_NO_EVIDENCE, estimate, no_bands, status_of
from jaxrel.lifetime.engines.stages.problem import StagedModel, problem_of
from jaxrel.lifetime.engines.stages.replicate import Effort, Tuning, replicate
from jaxrel.lifetime.engines.stages.rounds import until_accurate
from jaxrel.lifetime.engines.stages.scores import Scores, score_members
from jaxrel.lifetime.engines.stages.source import NO_ROW, Assignment, TableSource
from jaxrel.lifetime.engines.stages.tuning import FirstLook, survey, with_samplers
from jaxrel.lifetime.engines.stages.witness import single_losses
from jaxrel.lifetime.model.record import Window
from jaxrel.lifetime.model.response import Response

TARGET_COV = 0.01
_MOST_SURVEYS = 10
_SURVEYS_IN_A_TRACE = 2
_REPLICATES_IN_A_TRACE = 6
_LEAST_EFFECTIVE = 0.3  # of the nodes, with one outer factor, for a survey to be trusted
_FAR_BEYOND = 3.5  # standard deviations: a grid that must grow by so much has cut off a part of the posterior
# A window gets cells of its own if its posterior is so much sharper than the first's, or shares less with it.
_UNEVEN = 3
_LEAST_OVERLAP = 0.1
_MOST_SURVIVALS = 2  # each reaches a chance to stand that is a thousand times smaller
_SHARE_FOR_LATE_HAZARDS = 0.02  # of the budget: they concern a structure that has all but surely failed

Tabulate = Callable[[Sequence[Window]], tuple[TableSource, Assignment]]


def solve(job: Job, tabulate: Tabulate) -> Answer:
    """The job's curves. `tabulate` gives the source of the tables for some windows."""
    if is_eager():
        with threadpool_limits(1):  # the replicates are threads already, and idle ones of BLAS would spin
            return run(_solve_on_host, job, tabulate)
    cov = TARGET_COV if is_traced(job.accuracy.target_cov) else float(job.accuracy.target_cov)
    replicates = max(round(_REPLICATES_IN_A_TRACE * job.budget), FOR_AN_INTERVAL)
    return compiled(
        _solve_traced, problem_of(job, *tabulate(job.windows)), job.key, cov, replicates, job.mesh
    )


def _for_survey(problem: StagedModel, effort: Effort) -> Effort:
    """A covariance takes more nodes than an integral."""
    return effort._replace(nodes=effort.nodes * (2 if problem.source.dimension > 1 else 1))


def _trials(problem: StagedModel) -> tuple[Response, Scores | None]:
    """What the structure shows before any table: its response to single losses, and the scores."""
    scores = None if problem.series is not None else score_members(problem.respond)
    return single_losses(problem.respond, len(problem.wanted)), scores


def _first_tuning(source: TableSource) -> Tuning:
    return Tuning(Span.prior(source.dimension), source.first_tuning())


def _solve_traced(problem: StagedModel, key: Array, cov: float, replicates: int, mesh: Any) -> Answer:
    """With fixed counts, so that it can be differentiated. The tuning has no gradient."""
    alone, scores = _trials(problem)
    fixed, fixed_alone = constant((problem._replace(differentiable=False), alone))
    effort = first_effort(problem.source.nodes, problem.source.speed)
    uniforms = Uniforms(key, 0)
    stream = uniforms.in_loop()

    def one_survey(tuning: Tuning, number: Array) -> tuple[Tuning, FirstLook]:
        found = survey(fixed, fixed_alone, scores, tuning, _for_survey(problem, effort), stream(number))
        return found.tuning, found

    surveys = jax.lax.scan(one_survey, _first_tuning(fixed.source), jnp.arange(_SURVEYS_IN_A_TRACE))[1]
    tuning = with_samplers(fixed, scores, jax.tree.map(lambda leaf: leaf[-1], surveys), uniforms)
    effort = finer(problem, effort, 2)  # since none can be refined later
    effort = with_paths(problem, tuning, effort, first_paths(problem, cov), on_host=False)
    one = partial(replicate, problem, alone, tuning, effort, key)
    rounds = -(-replicates // devices.share(mesh))
    numbers = 1 + jnp.arange(rounds * devices.share(mesh))
    runs = devices.sharded(mesh, partial(jax.lax.map, one), (0,), 0)(numbers)
    bands = estimate(problem, runs)[0]
    return Answer(bands, status_of(bands, runs))


class _Surveyor:
    """Surveys, until the cells resolve the posteriors."""

    def __init__(self, job: Job, problem: StagedModel, alone: Any, scores: Scores | None) -> None:
        self.uniforms = Uniforms(job.key, job.first)
        self._survey = partial(survey, problem, alone, scores)
        self._problem = problem
        self._cov = float(job.accuracy.target_cov)

    def first(self, span: Span | None = None) -> tuple[FirstLook, Effort, int]:
        """From the prior or this `span`: the last survey, and the effort for a replicate.

        If the windows' posteriors cannot share cells, the third result counts the first that can.
        """
        source = self._problem.source
        effort = first_effort(source.nodes, source.speed, self._cov)
        tuning = _first_tuning(source)
        if span is not None:
            tuning = tuning._replace(span=span)
            effort = effort._replace(
                points=grid_points(span.high - span.low, grid_step(source.speed)) if source.speed else 1
            )
        for found, effort, covered in self._surveys(tuning, effort):  # noqa: B020
            width = found.effective * found.step
            overlap = np.minimum(found.single.node, found.single.node[0]).sum(1)
            unlike = (np.maximum(width / width[0], width[0] / width) > _UNEVEN) | (overlap < _LEAST_OVERLAP)
            if covered and unlike.any():
                return found, effort, int(np.argmax(unlike))
        return found, effort, 0

    def again(self, tuning: Tuning, effort: Effort) -> tuple[Tuning, Effort]:
        """For a greater `effort`, which also shows better where to look."""
        ((found, effort, _),) = deque(self._surveys(tuning, effort), maxlen=1)
        return tuning._replace(span=found.tuning.span, source=found.tuning.source), effort

    def _surveys(self, tuning: Tuning, effort: Effort) -> Iterator[tuple[FirstLook, Effort, bool]]:
        """Each survey, the effort that it calls for, and whether its grid did justice to the posteriors."""
        source = self._problem.source
        for _ in range(_MOST_SURVEYS):
            found = self._survey(tuning, _for_survey(self._problem, effort), self.uniforms)
            if not found.single.log_evidence[-1] > LOG_NO_EVIDENCE:
                yield found, effort, False
                return
            old, new = tuning.span, found.tuning.span
            covered = True
            if effort.points > 1:
                growth = max(old.low - new.low, new.high - old.high)
                covered = growth < _FAR_BEYOND and (old.high - old.low) / effort.points < 2 * found.step.min()
                effort = effort._replace(points=grid_points(new.high - new.low, found.step.min()))
            # Nodes that were weighted by a grid that missed the posterior say nothing.
            tuning = found.tuning if covered else found.tuning._replace(span=new._replace(nodes=old.nodes))
            yield found, effort, covered
            spread_out = found.effective.max() * max(source.dimension, 1) ** 0.5 > _LEAST_EFFECTIVE
            if covered and spread_out and source.is_settled(tuning.source):
                return


def fit_cells(job: Job, source: TableSource, assignment: Assignment) -> tuple[Tuning, Effort, np.ndarray]:
    """For the record of the components alone, in a job of one window; and the status."""
    local = job._replace(observations=[row for row in job.observations if row.component is not None])
    problem = problem_of(local, source, assignment)._replace(merged=None, series=None, questions=None)
    found, effort, _ = _Surveyor(job, problem, None, None).first()
    return found.tuning, effort, _checked_record(job, assignment, found)


def _solve_on_host(
    job: Job, tabulate: Tabulate, span: Span | None = None, survivals: Sequence[int] = ()
) -> Answer:
    """With as many surveys and replicates as it takes; given survival until the last of `survivals`."""
    job.report(0)
    source, assignment = tabulate(job.windows)
    problem = problem_of(job, source, assignment, max(survivals, default=0))
    alone, scores = _trials(problem)
    surveyor = _Surveyor(job, problem, alone, scores)
    found, effort, alike = surveyor.first(span)
    span = found.tuning.span
    if alike:
        del found
        return _in_two(job, tabulate, span, alike)
    code = _checked_record(job, assignment, found)
    if code != Status.OK:
        return Answer(no_bands(problem), code)
    tuning = with_samplers(problem, scores, found, surveyor.uniforms)
    del found
    (bands, _, doomed), code = until_accurate(job, problem, alone, tuning, effort, surveyor.again)
    if code == Status.IMPOSSIBLE_EVIDENCE:
        code = job.refuse(job.explain(job), code)
    if code == Status.OK and effort.nodes * effort.points > 1:
        bands = _with_late_hazards(job, tabulate, span, bands, doomed, survivals)
    return Answer(bands, code)


def _in_two(job: Job, tabulate: Tabulate, span: Span, count: int) -> Answer:
    """The first `count` windows, and the rest, each with cells of their own."""
    parts = job.windows[:count], job.windows[count:]
    later = job._replace(windows=parts[1], report=lambda share: job.report(share / 2))
    earlier = job._replace(windows=parts[0], report=lambda share: job.report((1 + share) / 2))
    return joined([_solve_on_host(part, tabulate, span) for part in (later, earlier)][::-1], parts)


def _with_late_hazards(
    job: Job, tabulate: Tabulate, span: Span, bands: Bands, doomed: np.ndarray, survivals: Sequence[int]
) -> Bands:
    """In the `doomed` years the hazard rests on the few states that stand, which the cells may have missed.

    It is the same given survival until any earlier year, so those states are sought as that posterior.
    """
    if len(survivals) == _MOST_SURVIVALS:
        anywhere: dict[str, Any] = {"log_lower": -np.inf, "log_upper": 0.0, "cov": 1.0}
        unknown = replace(bands.hazard, **anywhere)
        return bands._replace(hazard=jax.tree.map(partial(np.where, doomed), unknown, bands.hazard))
    years = np.arange(1, job.system.years + 1)
    for window in job.windows:
        late = years[doomed & (years >= window.first) & (years <= window.last)]
        if len(late) and not job.stopped():
            windows = [window._replace(first=int(late[0]))]
            again = job._replace(windows=windows, explain=lambda _: None, report=lambda _: None)
            again = again._replace(budget=job.budget * (1 if survivals else _SHARE_FOR_LATE_HAZARDS))
            given = _solve_on_host(again, tabulate, span, [*survivals, int(late[0]) - 1])
            better = np.isin(years, late) & (given.code == Status.OK)
            bands = bands._replace(
                hazard=jax.tree.map(partial(np.where, better), given.bands.hazard, bands.hazard)
            )
    return bands


def _checked_record(job: Job, assignment: Assignment, found: FirstLook) -> Any:
    """The status code. A record that fits poorly is looked at closely, and refused if it cannot be."""
    best_fits, log_evidence = found.best_fits, found.single.log_evidence[-1]
    if np.isnan(log_evidence) or np.isnan(best_fits).any():
        return np.asarray(Status.UNDEFINED, "int32")
    impossible = log_evidence < LOG_NO_EVIDENCE
    row, chain = assignment.row[-1], assignment.chain[-1]
    place = np.where(chain == NO_ROW, row, len(best_fits) - len(assignment.chains) + chain)
    first_life = np.arange(len(row))
    for number in chain[chain != NO_ROW]:
        first_life[list(assignment.chains[number])] = assignment.chains[number][0]
    fit = np.where(place == NO_ROW, 0, best_fits[place])
    code = np.asarray(Status.IMPOSSIBLE_EVIDENCE if impossible else Status.OK, "int32")
    return job.refuse(job.explain(job), code) if impossible or suspect(job, fit, first_life) else code
