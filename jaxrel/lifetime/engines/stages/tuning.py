"""Where to look: a survey of the factors, and a pilot batch of histories. Their estimates are thrown away."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import Uniforms, each, library, share
from jaxrel.core.kernel import is_eager
from jaxrel.lifetime.engines.stages.cells import Span, draw_cells, grid_step, surveyed_grid
from jaxrel.lifetime.engines.stages.curves import series_curves
from jaxrel.lifetime.engines.stages.following import PathSampler, follow
from jaxrel.lifetime.engines.stages.histories import TargetYears, backward
from jaxrel.lifetime.engines.stages.posterior import CellPosterior, best_fits
from jaxrel.lifetime.engines.stages.problem import StagedModel
from jaxrel.lifetime.engines.stages.proposal import NormalProposal, aim_at, widened
from jaxrel.lifetime.engines.stages.replicate import Effort, Tuning, intact, posterior_of
from jaxrel.lifetime.engines.stages.scores import Scores, defended, evenly, fitted_h, mean_of
from jaxrel.lifetime.engines.stages.units import Units
from jaxrel.lifetime.model.response import Response

_PILOT_TARGETS = 6
_PILOT_PATHS = 1024
_PILOT_DEFENCE = 0.5  # the share of histories that is spread evenly over the scores: in the pilot,
_DEFENCE = 0.15  # and afterwards
_RECENT = 0.6  # losses of a history that are moved into its last year
_ROUNDS = 3  # of the pilot, if it must also find the time-invariant variables that lead to failure
_FIRST_WIDENING = 1.2  # of their proposal
_RAREST_FOR_WHOLE = 1e-4  # a score that the histories for the evidence of the whole structure seek out


class FirstLook(NamedTuple):
    """What one set of tables showed."""

    tuning: Tuning  # refitted
    single: CellPosterior
    merged: CellPosterior
    tail: Float[Any, "targets scores"] | None  # the chance of each total score or more
    effective: Float[Any, " windows"]  # the share of the nodes on which the posterior rests
    step: Float[Any, " windows"]  # that its grid needs
    best_fits: Float[Any, " rows+chains"]


def _tails(
    units: Units, scores: Scores, posterior: CellPosterior, targets: TargetYears
) -> Float[Any, "targets nodes scores"]:
    """The chance of each total or more. From a first score s, the cap is reached with the cap less s."""
    at_cap = np.arange(len(scores.worst))[None] == len(scores.worst) - 1

    def of_targets(numbers: Any) -> Any:
        h = at_cap.repeat(len(numbers), 0)
        return backward(
            units, scores.of_member[units.member], posterior, targets.chosen(numbers), library().asarray(h)
        )[0]

    numbers = np.arange(len(targets.year))
    by_first_score = each(of_targets, numbers[:, None] if is_eager() else numbers[None])
    return library().moveaxis(by_first_score[:, ::-1], 1, -1).reshape(len(numbers), -1, len(scores.worst))


def survey(
    problem: StagedModel,
    alone: Response,
    scores: Scores | None,
    tuning: Tuning,
    effort: Effort,
    uniforms: Uniforms,
) -> FirstLook:
    """Fit the cells to the posteriors, and to the failures of all years that matter."""
    xp = library()
    cells = draw_cells(tuning.span, effort.nodes, effort.points, uniforms)
    rarest = xp.exp(problem.accuracy.log_negligible).clip(1e-30)
    tables, of_source = problem.source.tabulate(
        cells, tuning.source, effort.fineness, uniforms, rarest=rarest
    )
    single = merged = posterior_of(problem, problem.single, tables, cells, alone)
    if problem.merged is not None:
        merged = posterior_of(problem, problem.merged, tables, cells, alone)

    tail = None
    failing = single.node
    if problem.series is not None:
        curves = series_curves(problem, single, intact(alone))
        failing = curves.cumulative
        if problem.for_hazard:
            failing = share(curves.first_failure, curves.standing.sum(1, keepdims=True))
    elif problem.questions is not None and scores is not None:
        targets = problem.questions.targets
        tail = merged.node[targets.window, :, None] * _tails(
            problem.merged or problem.single, scores, merged, targets
        )
        failing = mean_of(scores.worst, tail)
        tail = tail.sum(1)
    aim = aim_at(single.node, failing / failing.sum(1, keepdims=True).clip(rarest))
    span = tuning.span._replace(nodes=tuning.span.nodes.refitted(cells.nodes, aim))

    step = xp.ones(len(single.node))
    if effort.points > 1:
        low, high, curvature = surveyed_grid(cells, single.node, single.log_inner, single.lost.sum(-1))
        span = Span(span.nodes, low, high)
        step = grid_step(problem.source.speed, curvature)
    effective = 1 / (single.node**2).sum(1).clip(1e-30) / effort.nodes
    return FirstLook(Tuning(span, of_source), single, merged, tail, effective, step, best_fits(tables))


def with_samplers(
    problem: StagedModel, scores: Scores | None, found: FirstLook, uniforms: Uniforms
) -> Tuning:
    """The survey's tuning, and how to draw histories."""
    tuning = found.tuning
    if scores is not None and problem.questions is not None:
        tuning = tuning._replace(for_curves=_for_curves(problem, scores, found, uniforms))
    if scores is not None and problem.witnesses is not None:
        tuning = tuning._replace(for_whole=_for_whole(problem, scores, found.single, uniforms))
    return tuning


def _some(targets: TargetYears) -> np.ndarray:
    """The numbers of a few, evenly spaced, with the last."""
    return np.unique(
        np.linspace(len(targets.year) - 1, 0, _PILOT_TARGETS, endpoint=False).round().astype(int)
    )


def _for_curves(problem: StagedModel, scores: Scores, found: FirstLook, uniforms: Uniforms) -> PathSampler:
    """Fit h, and the proposal of any time-invariant variables, to a pilot."""
    xp = library()
    assert problem.questions is not None and found.tail is not None
    targets, _, _, looks_on = problem.questions
    units = problem.merged or problem.single
    score = scores.of_member[units.member]
    dimension = problem.respond.dimension
    some = _some(targets)
    h = scores.worst
    proposal = NormalProposal.prior(dimension, spread=widened(dimension, _FIRST_WIDENING))
    for _ in range(_ROUNDS if dimension else is_eager()):  # in a kernel, h alone is not worth compiling it
        sampler = PathSampler(score, defended(h, found.tail[some], _PILOT_DEFENCE), proposal)
        path = follow(
            problem,
            units,
            found.merged,
            sampler,
            targets.chosen(some),
            _PILOT_PATHS,
            uniforms,
            looks_on=looks_on,
        )
        h = fitted_h(scores, path.histories.score, path.weight * path.chance)
        failing = path.histories.weight * path.weight * path.chance * xp.exp(path.log_ratio)
        proposal = _refitted(proposal, path.normals, failing)
    return PathSampler(score, defended(h, found.tail, _DEFENCE), proposal, _RECENT)


def _for_whole(
    problem: StagedModel, scores: Scores, posterior: CellPosterior, uniforms: Uniforms
) -> PathSampler:
    """Half of these histories follow the posterior, and half seek the losses that the guess gets wrong."""
    xp = library()
    targets = problem.witnesses
    assert targets is not None
    units = problem.single
    tail = (posterior.node[targets.window, :, None] * _tails(units, scores, posterior, targets)).sum(1)
    dimension = problem.respond.dimension
    h = (1 + evenly(tail.clip(_RAREST_FOR_WHOLE), tail)) / 2
    sampler = PathSampler(scores.of_member[units.member], h, NormalProposal.prior(dimension))
    some = _some(targets)
    for _ in range(_ROUNDS if dimension else 0):
        pilot = sampler._replace(h=h[some])
        path = follow(
            problem, units, posterior, pilot, targets.chosen(some), _PILOT_PATHS, uniforms, looks_on=True
        )
        weight = (
            path.histories.weight
            * path.weight
            * xp.exp(path.log_ratio - path.log_ratio.max(1, keepdims=True))
        )
        sampler = sampler._replace(time_invariant=_refitted(sampler.time_invariant, path.normals, weight))
    return sampler


def _refitted(proposal: NormalProposal, normals: Any, weight: Float[Any, "targets paths"]) -> NormalProposal:
    """Each target counts alike."""
    aim = share(weight, weight.sum(1, keepdims=True)).ravel()
    return proposal.refitted(normals.reshape(len(aim), -1), aim)
