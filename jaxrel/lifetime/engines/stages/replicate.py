"""One replicate: cells, the tables in them, the posterior, and the structure's curves in all windows."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.arrays import Uniforms, library, log
from jaxrel.lifetime.engines.stages.cells import Cells, Span, draw_cells
from jaxrel.lifetime.engines.stages.curves import (
    Batches,
    Curves,
    Noise,
    Whole,
    sample_curves,
    sample_whole,
    series_curves,
)
from jaxrel.lifetime.engines.stages.following import PathSampler
from jaxrel.lifetime.engines.stages.posterior import CellPosterior, infer, lost_components, lost_members
from jaxrel.lifetime.engines.stages.problem import StagedModel
from jaxrel.lifetime.engines.stages.source import Tables
from jaxrel.lifetime.engines.stages.units import Units
from jaxrel.lifetime.engines.stages.witness import guess_of_loads, with_members
from jaxrel.lifetime.model.response import Response


class Tuning(NamedTuple):
    """Where to look. It changes the variance of a replicate, and never its mean."""

    span: Span
    source: Any
    for_curves: PathSampler | None = None
    for_whole: PathSampler | None = None


class Effort(NamedTuple):
    """How closely to look."""

    nodes: int
    points: int
    fineness: float  # of the source's tables
    for_curves: Batches = []  # noqa: RUF012
    for_whole: Batches = []  # noqa: RUF012


class ReplicateSums(NamedTuple):
    """An independent estimate. Times `exp(log_scale)`, `evidence` and the `curves` are prior means."""

    log_scale: Float[Any, " years"]
    evidence: Float[Any, " years"]
    typical: Float[Any, ""]  # it averages 1, and shares most of the error of `evidence`
    curves: Curves
    parts: Float[Any, "parts years"]  # the posterior chances of the components, and then of the members
    noise: Noise | None
    whole: Whole | None


def posterior_of(
    problem: StagedModel, units: Units, tables: Tables, cells: Cells, alone: Response
) -> CellPosterior:
    """With the guess at the evidence of the whole structure, if there is any."""
    uncertain = problem.respond.dimension > 0
    guess = guess_of_loads(alone, problem.calendar, uncertain=uncertain) if problem.witnessed else None
    if guess is not None and problem.of_members is not None:
        guess = with_members(guess, problem.of_members, problem.component_share, problem.calendar)
    return infer(units, tables, cells, problem.calendar, guess, problem.alarms)


def intact(alone: Response) -> Response:
    """The last of the single losses, which has none."""
    return Response(*(field[-1] for field in alone))


def replicate(
    problem: StagedModel, alone: Response, tuning: Tuning, effort: Effort, key: Array, number: Any
) -> ReplicateSums:
    """The one with this `number`. `alone` is the response to single losses."""
    xp = library()
    uniforms = Uniforms(key, number)
    calendar = problem.calendar
    cells = draw_cells(tuning.span, effort.nodes, effort.points, uniforms)
    tables, _ = problem.source.tabulate(cells, tuning.source, effort.fineness, uniforms)
    posterior = posterior_of(problem, problem.single, tables, cells, alone)

    parts = lost_components(problem.single, posterior, calendar)
    if problem.members is not None:
        parts = xp.concatenate([parts, lost_members(problem.members, posterior, calendar)])
    log_evidence = posterior.log_evidence
    whole = noise = None
    if tuning.for_whole is not None:
        whole = sample_whole(problem, posterior, tuning.for_whole, effort.for_whole, uniforms)
        parts = parts + whole.parts
        log_evidence = log_evidence + log(whole.ratio)

    if problem.merged is not None:
        del posterior
        posterior = posterior_of(problem, problem.merged, tables, cells, alone)
    log_scale = posterior.log_evidence[calendar.window]
    ratio = xp.exp(log_evidence - posterior.log_evidence)
    evidence = ratio[calendar.window]
    if tuning.for_curves is not None:
        curves, noise = sample_curves(
            problem, posterior, tuning.for_curves, effort.for_curves, ratio, uniforms
        )
    elif problem.series is not None:
        curves = Curves(*(by_node.sum(1) for by_node in series_curves(problem, posterior, intact(alone))))
    else:  # every year is known to have been survived
        curves = Curves(*np.zeros((5, 1)) * evidence)._replace(standing=evidence)
    return ReplicateSums(
        log_scale, evidence, cells.typical.sum(), curves, parts, noise, whole and whole._replace(parts=None)
    )
