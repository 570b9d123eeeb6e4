"""What the structure does along histories, and how likely they make the evidence of the whole of it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import Marked, Uniforms, branch, each, library
from jaxrel.core.kernel import is_eager
from jaxrel.lifetime.engines.stages.histories import Histories, TargetYears, draw
from jaxrel.lifetime.engines.stages.posterior import CellPosterior
from jaxrel.lifetime.engines.stages.problem import StagedModel
from jaxrel.lifetime.engines.stages.proposal import NormalProposal
from jaxrel.lifetime.engines.stages.units import Columns, Units
from jaxrel.lifetime.engines.stages.witness import Guess, first_of_stretch, year_terms
from jaxrel.lifetime.model.response import Response

_WIDENING = 0.3  # of the proposal for the time-invariant variables


class PathSampler(NamedTuple):
    """How to draw the histories of some targets."""

    score: Int[Any, " units"]
    h: Float[Any, "targets scores"]
    time_invariant: NormalProposal
    recent: float = 0.0  # the losses of a history that are moved into the target's own years


class Followed(NamedTuple):
    """Histories with the structure's response. Each array runs over targets, then paths."""

    histories: Histories
    normals: Float[Any, "targets paths normals"]  # of the time-invariant variables
    weight: Any  # of those normals
    log_ratio: Any  # of the whole structure's likelihood to the guess at it
    chance: Any  # to fail in the target's year
    log_stands: Any  # ln(1 - chance)
    unlisted: Any  # whether that year's state is
    log_before: Any  # ln of the chance to stand from the survived years until the target's first
    log_within: Any  # and from then through its year


def follow(
    problem: StagedModel,
    units: Units,
    posterior: CellPosterior,
    sampler: PathSampler,
    targets: TargetYears,
    paths: int,
    uniforms: Uniforms,
    *,
    looks_on: bool,
) -> Followed:
    """Draw so many `paths` for each target, and follow them as far as its year or any later evidence."""
    xp = library()
    calendar = problem.calendar
    count = len(targets.year)
    options: dict[str, Any] = {
        "recent": sampler.recent,
        "looks_on": looks_on,
        "differentiable": problem.differentiable,
    }
    histories = draw(units, sampler.score, posterior, targets, sampler.h, paths, uniforms, **options)
    normals, log_weight = sampler.time_invariant.place(
        uniforms(count * paths, problem.respond.dimension), _WIDENING
    )
    witnessed = calendar.witnessed[targets.window]
    last = xp.repeat(xp.maximum(targets.year, witnessed), paths)
    response, state = _responses(problem, units, histories.loss.reshape(-1, count * paths), normals, last)
    state = state.reshape(count, paths, -1)

    year = np.arange(1, state.shape[-1] + 1)
    before = (year > calendar.survived[targets.window, None]) & (year < targets.first[:, None])
    within = (year >= targets.first[:, None]) & (year <= targets.year[:, None])
    log_stands = response.log_stands[state]
    log_before, log_within = xp.moveaxis(
        log_stands @ xp.stack([before, within], -1).astype(log_stands.dtype), -1, 0
    )
    now = xp.take_along_axis(state, targets.year[:, None, None] - 1, -1)[..., 0]

    def log_ratio() -> Any:
        assert posterior.guess is not None
        of_loads = response.log_likelihood[state] if problem.respond.loads_were_seen else 0
        terms = year_terms(calendar, targets.window[:, None], log_stands, of_loads)
        log_likelihood = terms.sum(-1) + _of_alarms(problem, units, targets, histories.loss)
        log_likelihood = log_likelihood + _of_members(problem, units, targets, histories.loss)
        return log_likelihood - _log_guess(posterior.guess, units, targets, histories)

    def certain() -> Any:
        return xp.zeros_like(log_before)

    return Followed(
        histories,
        normals.reshape(count, paths, -1),
        xp.exp(log_weight).reshape(count, paths),
        branch(witnessed.any(), log_ratio, certain) if problem.witnessed else certain(),
        response.chance[now],
        response.log_stands[now],
        response.unlisted[now],
        log_before,
        log_within,
    )


class Parts:
    """The members or the components in some histories."""

    def __init__(self, columns: Columns, units: Units, loss: Int[Any, "columns paths"]) -> None:
        xp = library()
        padded = xp.concatenate([loss, xp.full_like(loss[:1], np.iinfo(loss.dtype).max)])
        self._for_good = padded[columns.lasting].min(1).T.copy()
        self._until_repair = loss[columns.repaired].T.copy()
        self._repair = units.column_end[columns.repaired].astype(loss.dtype)
        self._part = columns.part_of_repaired

    def lost(self, year: Int[Any, " #states"], path: Any = slice(None)) -> Bool[Any, "states parts"]:
        """Which are lost in this `year` of each `path`; by default of all."""
        year = year.astype(self._for_good.dtype)[:, None]
        lost = self._for_good[path] <= year
        until_repair = (self._until_repair[path] <= year) & (year <= self._repair)
        if not is_eager():
            return lost.at[:, self._part].max(until_repair)
        state, column = np.nonzero(until_repair)
        lost[state, self._part[column]] = True
        return lost


def _responses(
    problem: StagedModel,
    units: Units,
    loss: Int[Any, "columns paths"],
    normals: Any,
    last: Int[Any, " paths"],
) -> tuple[Response, Int[Any, "paths years"]]:
    """The responses in some states, and which of them each path has in each year until its `last`."""
    xp = library()
    years = len(problem.wanted)
    count = len(last)
    members = Parts(units.members, units, loss)
    if not is_eager():
        by_year = each(
            lambda year: problem.respond(members.lost(year[None]), normals, xp.full(count, year)),
            np.arange(1, years + 1),
        )
        return Response(*(field.T.ravel() for field in by_year)), xp.arange(count * years).reshape(
            count, years
        )

    return _distinct_responses(problem, units, members, loss, normals, last)


def _distinct_responses(
    problem: StagedModel,
    units: Units,
    members: Parts,
    loss: np.ndarray,
    normals: np.ndarray,
    last: np.ndarray,
) -> tuple[Response, Int[np.ndarray, "paths years"]]:
    """The host asks only where the state or the load changes, and only once for a state that recurs."""
    count = len(last)
    years = int(last.max())
    column, path = np.divmod(np.flatnonzero(loss <= last.astype(loss.dtype)), count)
    repaired = np.flatnonzero(units.column_end[column] < last[path])
    when = np.concatenate([loss[column, path] - 1, units.column_end[column[repaired]]])
    events = np.concatenate([path, path[repaired]]) * years + when
    stretch = first_of_stretch(problem.respond)[:years]
    changes = (stretch == np.arange(years)) & (np.arange(years) < last[:, None])
    changes.ravel()[events] = True
    state = changes.cumsum(dtype="int32") - 1
    path, year = np.divmod(np.flatnonzero(changes), years)

    if not problem.respond.dimension:
        # A state's name is the sum of a random word for each lost member and for its load.
        words = np.random.default_rng(0).integers(2**63, size=problem.respond.members + 1 + years)
        of_loss = words[units.member[units.column_unit] + 1][column]
        steps = np.zeros(len(path), "int64")
        np.add.at(steps, state[events], np.concatenate([of_loss, -of_loss[repaired]]))
        total = steps.cumsum()
        key = total - (total - steps)[state[::years]][path] + words[-1 - stretch][year]
        _, which = np.unique(key, return_inverse=True)
        example = np.empty(which.max() + 1, int)
        example[which] = np.arange(len(which))
        path, year, state = path[example], year[example], which[state]
    return problem.respond(members.lost(year + 1, path), normals[path], year + 1), state.reshape(count, years)


def _of_alarms(problem: StagedModel, units: Units, targets: TargetYears, loss: Any) -> Any:
    """The log-likelihood of the monitoring. Its units are single components."""
    xp = library()
    alarms = problem.alarms
    if alarms is None:
        return 0
    until = problem.calendar.until[targets.window]
    members = (
        Parts(units.members, units, loss.reshape(len(loss), -1)) if problem.alarms_count_members else None
    )

    def in_year(year: Any, by_count: Any) -> Any:
        def terms() -> Any:
            if members is not None:
                count = members.lost(year[None]).sum(-1, dtype="int16").reshape(loss.shape[1:])
            else:
                lost = (loss <= year.astype(loss.dtype)) & (year <= units.column_end)[:, None, None]
                count = lost.sum(0, dtype="int16")
            return by_count[count] * (year <= until)[:, None]

        counts = (by_count != 0).any() & (year <= until).any()
        return branch(counts, terms, lambda: xp.zeros(loss.shape[1:], alarms.dtype))

    return each(in_year, np.arange(1, len(alarms) + 1), alarms).sum(0)


def _of_members(problem: StagedModel, units: Units, targets: TargetYears, loss: Any) -> Any:
    """The log-likelihood of the results that name members."""
    xp = library()
    if problem.of_members is None:
        return 0
    until = problem.calendar.until[targets.window]
    members = Parts(units.members, units, loss.reshape(len(loss), -1))

    def in_year(year: Any, whole: Any, lost: Any) -> Any:
        def terms() -> Any:
            total = whole.sum() + members.lost(year[None]) @ (lost - whole)
            return total.reshape(loss.shape[1:]) * (year <= until)[:, None]

        counts = (lost != 0).any() | (whole != 0).any()
        return branch(counts & (year <= until).any(), terms, lambda: xp.zeros(loss.shape[1:], whole.dtype))

    return each(in_year, np.arange(1, problem.of_members.shape[1] + 1), *problem.of_members).sum(0)


def _log_guess(guess: Guess, units: Units, targets: TargetYears, histories: Histories) -> Any:
    """ln of the guess, in each history."""
    xp = library()
    windows, members, years = guess.onward_of_member.shape
    groups = len(histories.cell)

    marked = Marked(histories.loss < years)
    column, target, path = marked.indices
    window = targets.window[target]
    unit = units.column_unit[column]
    during = xp.stack([histories.loss[column, target, path] - 1, units.column_end[column]])
    onward = guess.onward_of_member[window, units.member[unit].clip(max=members - 2), during]
    if guess.onward_in_cell is not None:
        group = units.group[unit]
        in_cells = guess.onward_in_cell.reshape(windows, groups, -1, years)
        onward = onward + in_cells[window, group, histories.cell[group, target, path], during]
    log_guess = marked.summed(onward[0] - onward[1])
    if guess.log_cell is not None:
        in_cells = guess.log_cell.reshape(windows, groups, -1)
        log_guess = log_guess + in_cells[
            targets.window[:, None], np.arange(groups)[:, None, None], histories.cell
        ].sum(0)
    return log_guess + guess.log_intact[targets.window, None]
