"""Weighted points for one life on each line.

The line is cut wherever the life fails at the end of a step. One point falls at random in each piece, and has
the piece's probability as its weight. So a point's step of failure is known by its number. The cuts move
smoothly with the law and with the campaigns, and so carry the gradient of that step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import constant, library, on_host, scattered, special
from jaxrel.core.kernel import is_eager
from jaxrel.lifetime.model.response import LOG_NEVER
from jaxrel.planning.acting.lines import LifeLines
from jaxrel.planning.model.ageing import Ageing, PlannedLives, drawn_lives, is_through, log_miss
from jaxrel.planning.model.futures import Futures, FutureStates
from jaxrel.planning.model.survey import LONGEST, SHORTEST, log_life

PAST = 3  # pieces that fail by now
PROBES = 14  # of the age at failure, between which the cuts are first interpolated
_LOWEST, _SPACING = -6.0, 1.0  # of the probes, in standard deviations
_RAREST = 1e-12  # beyond the last probe
_COMMONEST = 1 - 1e-7
_LEAST_FALL = 1e-5  # of ln age from one probe to the next
# With no variable on its line, a life's age at failure gets this scatter in its logarithm. It keeps the
# cost smooth, and moves a probability by under 0.2 %.
_SCATTER = 0.01
_SURVIVORS = np.array([0.004, 0.03, 0.15, 0.4, 0.7, 1.0])  # the further cuts, as shares of those that last
_FAR = 5.0  # past so many standard deviations a model may be undefined


class LinePoints(NamedTuple):
    """First the `PAST`, then one point for each step, then the survivors."""

    lives: PlannedLives
    mass: Float[Any, "points lines"]


def probes(offset: Float[Any, " lines"]) -> Float[Any, "probes lines"]:
    return _LOWEST + _SPACING * (np.arange(PROBES)[:, None] + offset)


def cuts(
    log_age: Callable[[Any], Any], wanted: Float[Any, "cuts lines"], offset: Float[Any, " lines"]
) -> Float[Any, "cuts lines"]:
    """Where the falling `log_age` has the `wanted` values: by a chord between two probes, used twice."""
    xp = library()
    places = probes(offset)
    at_probes = log_age(places)
    passed = xp.where(at_probes[:, None] <= wanted, np.arange(PROBES)[:, None, None], PROBES).min(0)
    number = (passed - 1).clip(0, PROBES - 2)
    before, after = (xp.take_along_axis(at_probes, number + one, 0) for one in (0, 1))
    fall = xp.maximum(before - after, _LEAST_FALL) + 0 * at_probes.sum(0)  # NaN must show

    def within(fraction: Any) -> Any:
        return xp.where(fraction < 0, 0, xp.where(fraction > 1, 1, fraction))

    low = places[0] + _SPACING * number
    fraction = within((before - wanted) / fall)
    fraction = within(fraction + (log_age(low + _SPACING * fraction) - wanted) / fall)
    return low + _SPACING * fraction


def points_of(
    ageing: Ageing, lines: LifeLines, life: Any, start: Any, times: Float[Any, "cuts lines"]
) -> LinePoints:
    """For the life of this number, which begins at `start`, with cuts where it fails at these `times`."""
    xp = library()
    middle = lines.normals[life][:, None]
    step = xp.where(life == 0, *lines.step)[:, None]
    scatter = xp.where(step.any(0), 0, _SCATTER)

    def log_age(along: Any) -> Any:
        normals = middle + step * along
        found = log_life(ageing.model.system.components, lines.component, normals, start=start)
        return undefined_as(np.log(LONGEST), found, normals) - scatter * along

    ages = times - start
    places = cuts(log_age, xp.log(ages.clip(SHORTEST)), lines.offset[life, 0])
    beyond_all = special().ndtr(-probes(lines.offset[life, 0])[-1])
    failed = xp.where(ages > 0, (special().ndtr(-places) - beyond_all).clip(0), 0)
    edges = xp.concatenate([0 * failed[:1], failed, failed[-1] + (1 - failed[-1]) * _SURVIVORS[:, None]])
    mass = xp.diff(edges, axis=0)
    tail = (edges[:-1] + mass * lines.offset[life, 1]).clip(_RAREST, _COMMONEST)
    normals = middle - step * special().ndtri(tail)
    return LinePoints(ageing.begin(normals, lines.component, start), mass)


def undefined_as(harmless: float, values: Any, normals: Float[Any, "random *some"]) -> Any:
    """`values`, with a NaN replaced where the `normals` lie so far out that the model need not hold."""
    xp = library()
    if is_eager() and not np.isnan(values.sum()):
        return values
    return xp.where(xp.isnan(values) & (xp.abs(normals) > _FAR).any(0), harmless, values)


def times_of(futures: Futures, lines: LifeLines, ends: Float[Any, " steps"]) -> Float[Any, "cuts lines"]:
    """At which the lines are cut: in the past, and at the `ends` of the steps."""
    xp = library()
    past = on_host(futures.survey.past_cuts)[:, lines.component]
    return xp.concatenate([past, xp.broadcast_to(ends[:, None], (len(ends), len(lines.component)))])


def given_the_record(
    futures: Futures, ageing: Ageing, run: FutureStates, lines: LifeLines, points: LinePoints
) -> tuple[Float[Any, "points lines"], Float[Any, "now lines"]]:
    """The masses of the life in place, times the chance that the record's inspections missed it. And from
    those, its chance to have been lost in each year up to now.
    """
    xp = library()
    mass, normals = points.mass, points.lives.normals
    age = xp.exp(
        log_life(ageing.model.system.components, lines.component, normals[:, :PAST], start=lines.start)
    )
    age = xp.concatenate([constant(age), xp.full(mass[PAST:].shape, np.inf)])
    for name, misses in on_host(futures.survey.misses).items():
        row, line = np.nonzero(np.array(misses.component)[:, None] == lines.component)
        seen_at = misses.age[row]
        own = mass[:0, line]
        if name in run.sample.campaigns:
            own = run.sample.campaigns[name][lines.future[line], misses.campaign[row]].T
        lives = ageing.begin(normals[..., line], lines.component[line], lines.start[line])
        found = ageing.look(log_miss, name, lives, lines.start[line] + seen_at, age[:, line] <= seen_at, own)
        found = undefined_as(0, found, lives.normals).clip(LOG_NEVER)
        mass = mass * xp.exp(scattered(found.T, np.arange(len(line)), 1.0, line, mass.shape[1]).T)
    if ageing.record_sees_reserves:
        through = ageing.look(is_through, None, points.lives, futures.now, False, mass[:0]) > 0
        as_drawn = on_host(drawn_lives(ageing.model, run.sample, futures.now)).through
        mass = xp.where(through == as_drawn[lines.component, lines.future], mass, 0)
    if run.ended is not None:
        in_past = np.arange(len(mass))[:, None] < PAST
        mass = xp.where(in_past == run.ended[lines.future, lines.component], mass, 0)
    year = (lines.start + xp.ceil(xp.nan_to_num(age[:PAST])).clip(1)).clip(max=futures.now)
    return mass, xp.where(np.arange(1, futures.now + 1)[:, None, None] == year, mass[:PAST], 0).sum(1)
