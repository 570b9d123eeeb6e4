"""An engine's answer, corrected for the load that moves to the neighbours of lost members.

The same weighted draws give each quantity with that load, C, and without it, N. The engine knows N far
better, so N serves as a control variate: the answer is C + b (the engine's N - N).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import constant, library, log, share
from jaxrel.core.special import student_95
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.engines.job import RUNS
from jaxrel.lifetime.engines.pool import Bands
from jaxrel.lifetime.model.record import NEVER
from jaxrel.lifetime.model.response import ResponseKernel
from jaxrel.lifetime.paths.drawing import PathDrawer, Paths

TARGET_COV = 0.05
_MOST_LIVES = 2**27  # that are drawn for all windows, at a budget of 1
_MOST_ROUNDS = 32
_FOR_A_GRADIENT = 2**14  # histories


class _PathSums(NamedTuple):
    """Of the weights, times each quantity. The last axis is the years."""

    evidence: Any
    annual: Any
    cumulative: Any
    first_failure: Any
    standing: Any
    unlisted: Any
    components: Any = 0
    members: Any = 0

    def ratios(self) -> list[tuple[Any, Any]]:
        """Those of `Bands`, after the evidence."""
        whole = self.evidence
        curves = (self.annual, whole), (self.cumulative, whole), (self.first_failure, self.standing)
        return [
            *curves,
            (self.components, whole[..., None, :]),
            (self.members, whole[..., None, :]),
            (self.unlisted, self.annual),
        ]


def _curves(
    drawer: PathDrawer, paths: Paths, respond: ResponseKernel, log_scale: float
) -> tuple[_PathSums, Any]:
    """The sums for the structure, and the weights."""
    xp = library()
    log_weight, response = drawer.weighted(paths, respond)
    weight = xp.exp(log_weight - log_scale)
    counted = drawer.years > drawer.survived
    chance, log_stands = (field[paths.stretch] * counted for field in (response.chance, response.log_stands))
    standing = xp.exp(log_stands.cumsum(1) - log_stands)
    first = weight @ (standing * chance)
    unlisted = weight @ (chance * response.unlisted[paths.stretch])
    return _PathSums(
        weight.sum()[None], weight @ chance, first.cumsum(), first, weight @ standing, unlisted
    ), weight


def _sums(drawer: PathDrawer, paths: Paths, respond: ResponseKernel, log_scale: float) -> _PathSums:
    sums, weight = _curves(drawer, paths, respond, log_scale)
    years = len(drawer.years)

    def by_year(part: Any, count: int, begin: Any, end: Any, weight: Any) -> np.ndarray:
        """The weight of the spells that last from the year after `begin` through `end`."""
        steps = [np.bincount(part * (years + 1) + at, weight, count * (years + 1)) for at in (begin, end)]
        return (steps[0] - steps[1]).reshape(count, -1).cumsum(1)[:, :-1].clip(0)

    path, life = np.nonzero(paths.loss != NEVER)
    ends = drawer.end[life].clip(max=years)
    components = by_year(
        drawer.owner[life], len(drawer.current), paths.loss[path, life] - 1, ends, weight[path]
    )
    length = np.bincount(paths.stretch.ravel())
    stretch, member = np.nonzero(paths.lost)
    begin = paths.year[stretch] - 1
    of_stretch = weight[np.cumsum(paths.year == 1) - 1][stretch]
    members = by_year(member, paths.lost.shape[1], begin, begin + length[stretch], of_stretch)
    return sums._replace(components=components, members=members)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That of the sums over the runs; and each run's part of its error, whose squares give the variance."""
    value = share(top.sum(0), bottom.sum(0))
    return value, share(top - value * bottom, bottom.sum(0)) * (RUNS / (RUNS - 1)) ** 0.5


def _corrected(band: Band, moved: Any, nominal: Any, *, is_curve: bool) -> Band:
    """From the tops and bottoms of a quantity in each run."""
    (c, of_c), (n, of_n) = _ratio(*moved), _ratio(*nominal)
    known = np.exp(band.log_probability)
    factor = np.where(n > 0, share(c, n), 1)
    slope = share((of_c * of_n).sum(0), (of_n**2).sum(0)).clip(np.minimum(factor, 1), np.maximum(factor, 1))
    slope = slope if is_curve else np.minimum(factor, 1)
    value = np.maximum(c + slope * (known - n), known * np.minimum(factor, 1)).clip(max=1)
    error = np.sqrt(((of_c - slope * of_n) ** 2).sum(0))
    if is_curve:  # what the draws missed of the engine's answer may be changed as much as the rest, or more
        missed = (known * np.exp(-3 * band.cov) - n - 3 * np.sqrt((of_n**2).sum(0))).clip(0)
        error = np.hypot(error, missed * np.where(n > 0, np.abs(factor - 1), 1))
    return _with_error(band, value, slope, error)


def _with_error(band: Band, value: np.ndarray, slope: Any, error: np.ndarray) -> Band:
    """A `value` that has `slope` times the band's error, and another."""
    known, lower, upper = np.exp([band.log_probability, band.log_lower, band.log_upper])
    half = float(student_95(np.asarray(RUNS - 1.0))) * error
    below, above = share(slope * (known - lower), value).clip(max=1), share(half, value)
    return Band(
        log(value),
        log(value) - np.hypot(np.log1p(-below), above),
        log(value + np.hypot(slope * (upper - known), value * np.expm1(above.clip(max=5)))).clip(max=0),
        share(np.hypot(slope * known * band.cov, error), value),
    )


def _bands(bands: Bands, moved: _PathSums, nominal: _PathSums) -> Bands:
    factor, errors = _ratio(moved.evidence, nominal.evidence)
    cov = np.sqrt((errors**2).sum(0)) / factor
    old, half = bands.evidence, float(student_95(np.asarray(RUNS - 1.0))) * cov
    middle = old.log_probability + np.log(factor)
    below, above = (np.hypot(end - old.log_probability, half) for end in (old.log_lower, old.log_upper))
    others = [
        _corrected(band, one, other, is_curve=number < 3) if band.cov.size else band
        for number, (band, one, other) in enumerate(
            zip(bands[1:], moved.ratios(), nominal.ratios(), strict=True)
        )
    ]
    return Bands(Band(middle, middle - below, middle + above, np.hypot(old.cov, cov)), *others)


def with_moving_load(
    bands: Bands, drawers: Sequence[PathDrawer], respond: ResponseKernel
) -> tuple[Bands, list[Any]]:
    """The corrected `bands`, and for each window some of its histories."""
    bands = jax.tree.map(lambda leaf: np.array(leaf, float), bands)
    kept = []
    for done, drawer in enumerate(drawers):
        job = drawer.job
        count = len(drawer.years)
        before = jax.tree.map(lambda leaf, count=count: leaf[..., :count], bands)
        rounds = job.budget * _MOST_LIVES / (len(drawers) * RUNS * drawer.size * len(drawer.owner))
        some: list[tuple[Paths, Paths]] = []
        totals = log_scale = None
        for _ in range(max(int(min(rounds, _MOST_ROUNDS * job.budget)), 1)):
            runs = []
            for _ in range(RUNS):
                _, nominal, moved = drawer.draw()
                if log_scale is None:
                    log_scale = drawer.weighted(nominal, respond)[0].max()
                runs.append([_sums(drawer, paths, respond, log_scale) for paths in (moved, nominal)])
                some += [(moved, nominal)] * (len(some) * drawer.size < _FOR_A_GRADIENT)
            new = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
            totals = new if totals is None else jax.tree.map(np.add, totals, new)
            after = _bands(before, *totals)
            accuracy = jax.tree.map(np.asarray, job.accuracy)
            if after.worst_cov(drawer.wanted, accuracy) <= accuracy.target_cov or job.stopped():
                break
        window = slice(job.first - 1, job.last)
        for whole, part in zip(jax.tree.leaves(bands), jax.tree.leaves(after), strict=True):
            whole[..., window] = np.broadcast_to(part, (*whole.shape[:-1], count))[..., window]
        kept.append((some, log_scale))
        job.report((done + 1) / len(drawers))
    return bands, kept


def log_factors(
    drawers: Sequence[PathDrawer], kept: Sequence[Any], respond: ResponseKernel
) -> Float[Any, "4 years"]:
    """Zeros, with the gradient of ln(C / N) for the evidence and the three curves. `respond` is traced."""
    xp = library()
    parts = []
    for drawer, (some, log_scale) in zip(drawers, kept, strict=True):
        logs = []
        for paths in zip(*some, strict=True):
            sums = _curves(drawer, _joined(paths), respond, log_scale)[0]
            ratios = [sums.evidence + 0 * sums.annual, *(share(*ratio) for ratio in sums.ratios()[:3])]
            logs.append(xp.log(xp.stack(ratios).clip(1e-30)))
        parts.append((logs[0] - logs[1])[:, drawer.job.first - 1 : drawer.job.last])
    by_year = xp.concatenate(parts, 1)
    return by_year - constant(by_year)


def _joined(some: Sequence[Paths]) -> Paths:
    before = np.cumsum([0, *(len(paths.year) for paths in some)])
    renumbered = [
        paths._replace(stretch=paths.stretch + first) for paths, first in zip(some, before, strict=False)
    ]
    return Paths(*map(np.concatenate, zip(*renumbered, strict=True)))
