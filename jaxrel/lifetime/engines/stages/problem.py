"""A job as arrays: its units, and the targets for which histories are drawn."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import on_host
from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import is_eager
from jaxrel.lifetime.engines.job import Job
from jaxrel.lifetime.engines.pool import Accuracy
from jaxrel.lifetime.engines.stages.histories import TargetYears
from jaxrel.lifetime.engines.stages.source import Assignment, TableSource
from jaxrel.lifetime.engines.stages.units import NO_MEMBER, Calendar, Pieces, Units, lay_out, pieces_of
from jaxrel.lifetime.model.members import member_likelihoods, share_of_a_component
from jaxrel.lifetime.model.record import Window, life_table
from jaxrel.lifetime.model.response import ResponseKernel, alarm_likelihoods
from jaxrel.lifetime.model.system import System, members_are_components

_LOG_SURE = -1e-6  # a chance this near to one counts as one


class Questions(NamedTuple):
    """The targets of the curves, and how they add up.

    Each year is a target of its own. For `cumulative`, each window also has one for each stretch of its
    past between two repairs: within such a stretch a loss stays, so the score at its end shows it.
    """

    targets: TargetYears
    of_year: Int[Any, " years"]
    earlier: Float[Any, "years targets"]  # 1 for those that make up the first failures before each year
    looks_on: bool  # whether any has evidence after its year


class StagedModel(NamedTuple):
    """All that a replicate needs."""

    source: TableSource
    respond: ResponseKernel
    alarms: Float[Any, "years counts"] | None
    alarms_count_members: bool  # and not components
    of_members: Float[Any, "2 years members"] | None  # ln of the likelihood of their results, whole and lost
    component_share: Float[Any, " members"]  # of that, in the guess
    calendar: Calendar
    wanted: Bool[Any, " years"]  # those that the job asks for, and that are not known to have been survived
    single: Units  # of one component each
    merged: Units | None  # for the curves, where that makes them fewer
    members: Pieces | None  # unless the members are the components
    series: Pieces | None  # for a structure that fails with its first loss, and so needs no histories
    questions: Questions | None
    witnesses: TargetYears | None  # for the evidence of the whole structure: one for each window that has any
    witnessed: bool
    for_hazard: bool  # whether nothing but the hazard is asked for
    accuracy: Accuracy
    differentiable: bool


def problem_of(job: Job, source: TableSource, assignment: Assignment, survived: int = 0) -> StagedModel:
    """The job, for the tables of this `source`; and as if the structure had `survived` until that year."""
    system = job.system
    lives = life_table(system, job.observations)[0]
    known = [row for row in job.observations if row.year <= job.until]
    of_whole = [(row.year, row.result) for row in known if row.component is None]
    calendar = Calendar.of(system.years, job.windows, of_whole)
    calendar = calendar._replace(
        survived=calendar.survived.clip(survived), witnessed=calendar.witnessed.clip(survived)
    )
    of_members = member_likelihoods(system, known)
    respond = ResponseKernel.of(system, job.observations, by_count=of_members is None)
    alarms = alarm_likelihoods(system, known)
    member_of = np.full(len(system.components.names), NO_MEMBER)
    for member, components in enumerate(system.member_components):
        member_of[components] = member

    def units(merged: bool) -> Units:
        return lay_out(lives, member_of, assignment, calendar, merged=merged, members_alike=respond.by_count)

    single = units(merged=False)
    is_series = alarms is None and of_members is None and _fails_with_any_loss(system, respond)
    wanted = job.wanted & (np.arange(1, system.years + 1) > calendar.survived[calendar.window])
    repairs = {life.end for life in lives if member_of[life.component] != NO_MEMBER}
    questions = None if is_series or not wanted.any() else _questions(job.windows, calendar, repairs)
    merges = questions is not None and alarms is None and respond.members < len(member_of)
    seen = np.flatnonzero(calendar.witnessed)
    last = calendar.witnessed[seen]
    return StagedModel(
        source=source,
        respond=respond,
        alarms=alarms,
        alarms_count_members=any(
            getattr(system.methods.get(row.method or ""), "counts_members", False) for row in known
        ),
        of_members=of_members,
        component_share=share_of_a_component(system),
        calendar=calendar,
        wanted=wanted,
        single=single,
        merged=units(merged=True) if merges else None,
        members=None if members_are_components(system) else pieces_of(single, single.member, calendar),
        series=pieces_of(single, single.member.clip(max=0), calendar) if is_series else None,
        questions=questions,
        witnesses=TargetYears(seen, last, last, 0 * last + system.years)
        if len(seen) and not is_series
        else None,
        witnessed=bool(calendar.witnessed.any()),
        for_hazard=survived > 0,
        accuracy=on_host(job.accuracy),
        differentiable=not is_eager(),
    )


def _fails_with_any_loss(system: System, respond: ResponseKernel) -> bool:
    """Whether it does for certain, and nothing else of the structure or the load is uncertain."""
    if not system.structure.needs_every_member or respond.dimension:
        return False
    if is_eager():
        lost = np.ones((system.years, respond.members), bool)
        chance = respond(lost, np.zeros((system.years, 0)), np.arange(1, system.years + 1)).chance
        return bool(np.log(chance.min() + 1e-30) >= _LOG_SURE)
    if is_traced(system.load) or respond.loads_were_seen:
        return False
    with jax.ensure_compile_time_eval():
        return bool(system.load.log_exceedance(jax.numpy.zeros(()), {}) >= _LOG_SURE)


def _questions(windows: Sequence[Window], calendar: Calendar, repairs: set[int]) -> Questions:
    """`repairs` are the years at whose end a member's component was repaired."""
    rows = []
    for number, window in enumerate(windows):
        survived = calendar.survived[number]
        past = [
            year for year in range(survived + 1, window.first) if year in repairs or year == window.first - 1
        ]
        ends = [survived, *past, *range(max(window.first, survived + 1), window.last + 1)]
        rows += [
            (number, year, before + 1, max(year, calendar.witnessed[number]))
            for before, year in itertools.pairwise(ends)
        ]
    targets = TargetYears(*np.array(rows).T)
    years = np.arange(1, len(calendar.window) + 1)[:, None]
    in_window = targets.window == calendar.window[:, None]
    return Questions(
        targets,
        of_year=(in_window & (targets.year == years)).argmax(1),
        earlier=(in_window & (targets.year < years)).astype("float32"),
        looks_on=bool((targets.horizon > targets.year).any()),
    )
