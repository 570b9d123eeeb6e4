"""Replicates, pooled into estimates with intervals.

Each quantity is a ratio of two sums over the replicates, whose spread gives its variance (Cochran 1977).
For a curve from histories that spread would be known only roughly, so its two causes are taken apart. The
histories' share comes from their own large number. The tables' share is the spread of the exact mean of h.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrel.core.arrays import constant, library, log, share
from jaxrel.core.ratio import UNSEEN
from jaxrel.core.special import student_95
from jaxrel.core.status import Status
from jaxrel.lifetime.engines.pool import RESOLUTION, Bands
from jaxrel.lifetime.engines.stages.problem import StagedModel
from jaxrel.lifetime.engines.stages.replicate import ReplicateSums
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.lifetime.result import Band

LOG_NO_EVIDENCE = IMPOSSIBLE / 8  # an evidence below this comes from impossible states alone
# The replicates' own spread is a rough check on the two shares. By chance it seldom passes this multiple.
_DISBELIEF = 3.0
_LEAST_EFFECTIVE = 2.0  # replicates; one alone shows no spread
_DOOMED = 1e-3  # a chance to stand


class Pooled(NamedTuple):
    """The bands, and what is needed to improve them."""

    bands: Bands
    of_tables: Float[Any, "4 years"]  # their share of the relative variance of the first four bands
    doomed: Bool[Any, " years"]  # where a series system has all but surely failed before


def _ratio(top: Any, bottom: Any) -> tuple[Any, Any, Any]:
    """The ratio of the sums over the first axis, its relative variance, and the degrees of freedom."""
    of_top, of_bottom = constant((share(top, top.sum(0)), share(bottom, bottom.sum(0))))
    effective = (1 / (of_bottom**2).sum(0).clip(1e-30)).clip(_LEAST_EFFECTIVE, len(bottom))
    variance = ((of_top - of_bottom) ** 2).sum(0) * effective / (effective - 1)
    return share(top.sum(0), bottom.sum(0)), variance, effective - 1


def _band(log_value: Any, variance: Any, degrees: Any, room: Any = 0, log_most: float = 0) -> Band:
    """With Student's interval for the logarithm, and `room` above for what all histories may have missed."""
    xp = library()
    log_value = log_value.clip(max=log_most)
    cov = xp.where(log_value == -np.inf, 0, xp.sqrt(variance.clip(RESOLUTION**2)))
    half = student_95(degrees) * cov
    value = constant(xp.exp(log_value.clip(max=0)))
    log_upper = xp.where(room > 0, log(value + xp.hypot(value * xp.expm1(half), room)), log_value + half)
    return Band(log_value, log_value - half, log_upper.clip(max=log_most), cov)


def estimate(problem: StagedModel, runs: ReplicateSums) -> Pooled:
    """From stacked replicates."""
    xp = library()
    window = problem.calendar.window
    log_scale = constant(runs.log_scale.max(0))
    scale = xp.exp(runs.log_scale - log_scale)
    evidence = scale * runs.evidence
    annual, cumulative, first, standing, unlisted = (scale * curve for curve in runs.curves)

    of_whole = room_of_parts = 0
    if runs.whole is not None:
        of_whole = (
            (runs.whole.spread / runs.whole.paths)[:, window] * share(evidence, evidence.sum(0)) ** 2
        ).sum(0)
        room_of_parts = UNSEEN * xp.sqrt(runs.whole.spread.mean(0))[window] / runs.whole.paths.sum(0)[window]
    mean, variance, degrees = _ratio(evidence, runs.typical[:, None])
    bands = [_band(log_scale + log(mean), variance, degrees, log_most=np.inf)]
    of_tables = [variance - of_whole]

    for number, (top, bottom) in enumerate([(annual, evidence), (cumulative, evidence), (first, standing)]):
        value, variance, degrees = _ratio(top, bottom)
        tables = variance
        room = 0
        if runs.noise is not None:
            of_paths = (constant(share(top, top.sum(0))) ** 2 * runs.noise.variance[:, number]).sum(0)
            # A state that no path reached may weigh as much as one path. All replicates count alike.
            unseen = ((1 / runs.noise.paths).mean(0) / len(top)) ** 2
            of_paths = of_paths + unseen + of_whole * (top is not first)
            tables = _ratio(scale * runs.noise.smooth[:, number], scale)[1]
            tables = xp.maximum(tables, variance / _DISBELIEF - of_paths)
            variance = tables + of_paths
            # Satterthwaite's rule. Few histories that count leave their variance uncertain, too.
            degrees = share(variance**2, tables**2 / degrees + of_paths**3).clip(1)
            room = (value == 0) * problem.wanted * UNSEEN / runs.noise.paths.sum(0)
        # With nothing left standing the hazard is 0 / 0: failure is certain.
        bands.append(_band(xp.where(bottom.sum(0) <= 0, 0, log(value)), variance, degrees, room))
        of_tables.append(tables)

    value, variance, degrees = _ratio(runs.parts * evidence[:, None], evidence[:, None])
    parts = _band(log(value), variance, degrees, room_of_parts)
    components = len(problem.single.in_place)
    value, variance, degrees = _ratio(unlisted, annual)
    unlisted_share = _band(log(value), variance, degrees)
    bands += [parts[:components], parts[components:], unlisted_share]
    doomed = problem.wanted & (problem.series is not None) & (standing.sum(0) < _DOOMED * evidence.sum(0))
    return Pooled(Bands(*bands), xp.stack(of_tables), doomed)


def status_of(bands: Bands, runs: ReplicateSums) -> Any:
    """The status code."""
    xp = library()
    undefined = xp.stack(
        [xp.isnan(part).any() for part in (runs.log_scale, runs.evidence, *runs.curves)]
    ).any()
    impossible = ~(bands.evidence.log_probability[-1] > LOG_NO_EVIDENCE)
    return xp.where(
        undefined, Status.UNDEFINED, xp.where(impossible, Status.IMPOSSIBLE_EVIDENCE, Status.OK)
    ).astype("int32")


def no_bands(problem: StagedModel) -> Bands:
    """For a job without an answer."""
    members = 0 if problem.members is None else problem.respond.members
    shapes = *[()] * 4, (len(problem.single.in_place),), (members,), ()
    unknown: list[Any] = [np.full((*shape, len(problem.wanted)), np.nan) for shape in shapes]
    return Bands(*(Band(*[values] * 4) for values in unknown))
