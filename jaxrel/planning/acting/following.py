"""Lives on their way through a rulebook's steps. As for a schedule, the results are summed and not drawn.

A *strand* is the part of one life's points that waits for one step. An inspection splits it by its results. A
repair ends it, and begins a new life on the variables that it keeps. Where the ended points differ in those,
one of them is picked by its weight. The strands differ in number, so they run in NumPy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import scattered
from jaxrel.observations import Condition
from jaxrel.planning.acting.lines import LifeLines
from jaxrel.planning.acting.points import PAST, LinePoints, points_of, undefined_as
from jaxrel.planning.model.inspector import Inspector

LEAVE = -1
_NEGLIGIBLE = 1e-16  # of a line's weight, below which a strand is dropped


class StepTable(NamedTuple):
    """A rulebook's steps as arrays."""

    time: Int[np.ndarray, " steps"]  # in years from now
    action: Int[np.ndarray, " steps"]  # the methods of the costs, and then the kinds of repair
    then: Int[np.ndarray, "steps results"]
    edges: Float[np.ndarray, "steps results-1"]  # infinite where there is no further class


class RepairKind(NamedTuple):
    inspector: Inspector
    lines: LifeLines  # with a new life for each year from now


class Strands(NamedTuple):
    """Along their last axis."""

    line: Int[np.ndarray, " strands"]
    step: Int[np.ndarray, " strands"]
    life: Int[np.ndarray, " strands"]  # equal within a line for the strands of one life; 0 for that in place
    start: Float[np.ndarray, " strands"]
    lost_before: Bool[np.ndarray, " strands"]
    stood: Float[np.ndarray, " strands"]  # the chance that the structure has stood the earlier lives' losses
    normals: Float[np.ndarray, "random points strands"]
    mass: Float[np.ndarray, "points strands"]

    def only(self, chosen: np.ndarray) -> "Strands":
        return Strands(*(part[..., chosen] for part in self))

    @staticmethod
    def joined(parts: list["Strands"]) -> "Strands":
        return Strands(*(np.concatenate(fields, -1) for fields in zip(*parts, strict=True)))

    def merged(self) -> "Strands":
        """With one strand for each life and step."""
        keys = np.stack([self.line, self.step, self.life])
        _, first, into = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        mass = scattered(self.mass.T, np.arange(len(self.line)), 1.0, into.ravel(), len(first)).T
        return self.only(first)._replace(mass=mass)


class LineTables(NamedTuple):
    """By the year from now, in which 0 is now. The last four count only while the structure stands."""

    first: Float[np.ndarray, "times lines"]  # as `LossTables` has these four
    again: Float[np.ndarray, "times lines"]
    lost_repairs: Float[np.ndarray, "times lines"]
    sound_repairs: Float[np.ndarray, "times lines"]
    by_member: Float[np.ndarray, "times lines"]  # the chance of an inspection by `member_method`
    work: Float[np.ndarray, "times lines"]  # as `Bills` has these three
    inspections: Float[np.ndarray, "times lines"]
    repairs: Float[np.ndarray, "times lines"]


def reports_and_damage(
    inspector: Inspector, threshold: Array, condition: Condition, component: Array, normals: Array
) -> Array:
    """For `look`: each method's chance to report from this reading on, and last the damage."""
    return jnp.concatenate([inspector.reports(condition, threshold, normals), condition.damage[None]])


def member_method(inspector: Inspector) -> int:
    """The first method that is paid once for a member, or -1. Rules pay any further one by component."""
    return inspector.by_member.index(True) if any(inspector.by_member) else -1


class Follower:
    """Follows the lines of one run. `survives` is the chance to stand a year with each component lost."""

    def __init__(
        self,
        inspector: Inspector,
        steps: StepTable,
        kinds: dict[int, RepairKind],
        lines: LifeLines,
        cuts: Float[np.ndarray, "cuts lines"],
        survives: Float[np.ndarray, " components"],
        random: np.random.Generator,
    ) -> None:
        self.inspector, self.steps, self.kinds, self.lines = inspector, steps, kinds, lines
        self.cuts, self.survives, self.random = cuts, survives[lines.component], random
        self.times = len(inspector.years) + 1
        futures = lines.future.max(initial=0) + 1
        self.of_methods = random.standard_normal((self.times, inspector.campaign_dimension, futures))

    def in_place(self, points: LinePoints, mass: np.ndarray, first: Int[np.ndarray, " lines"]) -> Strands:
        """The lives in place, with this `mass`, as they wait for their `first` steps."""
        count = len(first)
        nothing = np.zeros(count, int)
        start, normals = self.lines.start, points.lives.normals
        return Strands(np.arange(count), first, nothing, start, nothing > 0, np.ones(count), normals, mass)

    def follow(self, strands: Strands, given: Int[np.ndarray, " lines"]) -> LineTables:
        """To the end of the life. Where a result is `given`, and not -1, a line's first step has that one."""
        self.tables = LineTables(*np.zeros((len(LineTables._fields), self.times, len(given))))
        self.waiting: dict[int, list[Strands]] = {}
        self.lives = 1
        self.given = given.copy()
        self._send(strands)
        for time in range(self.times):
            is_arrival = True
            while parts := self.waiting.pop(time, None):
                due = Strands.joined(parts).merged()
                if is_arrival:
                    self._add(self.tables.work[time], due, self._standing(due, time))
                is_arrival = False
                for action in np.unique(self.steps.action[due.step]).tolist():
                    some = due.only(self.steps.action[due.step] == action)
                    (self._repair if action in self.kinds else self._inspect)(some, action, time)
        return self.tables

    def _add(self, row: np.ndarray, strands: Strands, values: np.ndarray) -> None:
        row += np.bincount(strands.line, values, len(row))

    def _years_lost(self, strands: Strands, time: int) -> Int[np.ndarray, "points 1"]:
        """A loss before now counts as one of the last year."""
        return (time + 1 - (np.arange(len(strands.mass)) - PAST + 1).clip(0)).clip(0)[:, None]

    def _stood(self, strands: Strands, time: int) -> Float[np.ndarray, "points strands"]:
        return strands.stood * self.survives[strands.line] ** self._years_lost(strands, time)

    def _standing(self, strands: Strands, time: int) -> Float[np.ndarray, " strands"]:
        return (strands.mass * self._stood(strands, time)).sum(0)

    def _end(self, strands: Strands, time: int) -> None:
        """Count the losses of lives that end at this `time`."""
        for year in range(1, time + 1):
            lost = strands.mass[PAST + year - 1]
            self._add(self.tables.first[year], strands, lost * ~strands.lost_before)
            self._add(self.tables.again[year], strands, lost * strands.lost_before)

    def _send(self, strands: Strands) -> None:
        """To the years of their steps."""
        matters = ~(strands.mass.sum(0) < _NEGLIGIBLE)  # NaN must show
        time = np.where(strands.step == LEAVE, self.times, np.append(self.steps.time, 0)[strands.step])
        for due in np.unique(time[matters]).tolist():
            some = strands.only(matters & (time == due))
            if due < self.times:
                self.waiting.setdefault(due, []).append(some)
            else:
                self._end(some, self.times - 1)

    def seen(self, strands: Strands, time: int, edge: float) -> Float[np.ndarray, "methods+1 points strands"]:
        """See `reports_and_damage`."""
        inspector = self.inspector
        lives = inspector.begin(strands.normals, self.lines.component[strands.line], strands.start)
        failed = self._years_lost(strands, time) > 0
        own = self.of_methods[time][:, self.lines.future[strands.line]]
        threshold = np.full(len(inspector.methods), edge)
        seen = inspector.look(reports_and_damage, threshold, lives, inspector.now + time, failed, own)
        return undefined_as(0, seen, strands.normals)

    def _inspect(self, strands: Strands, method: int, time: int) -> None:
        price = float(self.inspector.costs.inspection[method])
        standing = self._standing(strands, time)
        self._add(self.tables.inspections[time], strands, price * standing)
        self._add(self.tables.by_member[time], strands, standing * (method == member_method(self.inspector)))
        edges = self.steps.edges[strands.step].T
        at_least = np.zeros((len(edges) + 2, *strands.mass.shape))
        at_least[0] = 1
        for edge in np.unique(edges[np.isfinite(edges)]).tolist():
            number, some = np.nonzero(edges == edge)
            at_least[number + 1, :, some] = self.seen(strands.only(some), time, edge)[method].T
        given = self.given[strands.line]
        self.given[strands.line] = -1
        for result, chance in enumerate(-np.diff(at_least, axis=0)):
            mass = strands.mass * np.where(given < 0, chance.clip(0), given == result)
            self._send(strands._replace(step=self.steps.then[strands.step, result], mass=mass))

    def _repair(self, strands: Strands, action: int, time: int) -> None:
        kind = self.kinds[action]
        component = self.lines.component[strands.line]
        limit, beyond = kind.inspector.repair_limits()
        too_deep = beyond[component] & (strands.life == 0)
        if np.isfinite(limit).any():
            too_deep = too_deep | (self.seen(strands, time, 0)[-1] > limit[component])
        self._send(strands._replace(step=self.steps.then[strands.step, 1], mass=strands.mass * too_deep))

        mended = strands._replace(mass=strands.mass * ~too_deep)
        self._end(mended, time)
        price = np.asarray(kind.inspector.repair_price)[component]
        self._add(self.tables.repairs[time], mended, price * self._standing(mended, time))
        is_lost = self._years_lost(mended, time) > 0
        sound = mended._replace(mass=mended.mass * ~is_lost)
        lost = mended._replace(mass=mended.mass * is_lost, lost_before=np.ones(len(component), bool))
        self._add(self.tables.lost_repairs[time], lost, lost.mass.sum(0))
        self._add(self.tables.sound_repairs[time], sound, sound.mass.sum(0) * ~sound.lost_before)
        ended = Strands.joined([sound, lost])
        if len(some := np.flatnonzero(ended.mass.sum(0) >= _NEGLIGIBLE)):
            self._send(self._new_lives(ended.only(some), kind, time))

    def _new_lives(self, ended: Strands, kind: RepairKind, time: int) -> Strands:
        """One for each line, next step and past."""
        ended = ended._replace(step=self.steps.then[ended.step, 0])
        keys = np.stack([ended.line, ended.step, ended.lost_before])
        into = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        rising = ended.mass.cumsum(0)
        weight = np.bincount(into, rising[-1])
        # The first to finish an exponential race is picked in proportion to its weight.
        order = np.lexsort([self.random.exponential(size=len(into)) / rising[-1], into])
        picked = order[np.diff(into[order], prepend=-1) > 0]
        point = (rising[:, picked] < self.random.random(len(picked)) * rising[-1, picked]).sum(0)
        parent = ended.only(picked)

        lines = kind.lines.only(parent.line)
        fresh = np.asarray(kind.inspector.layout.fresh)[:, lines.component]
        middle = np.where(fresh, lines.normals[1 + time], ended.normals[:, point, picked])
        lines = lines._replace(normals=np.stack([middle, middle]), offset=lines.offset[[0, 1 + time]])
        start = float(self.inspector.now + time)
        points: Any = jax.device_get(points_of(self.inspector, lines, 1, start, self.cuts[:, parent.line]))
        self.lives += len(picked)
        return parent._replace(
            life=self.lives - 1 - np.arange(len(picked)),
            start=np.full(len(picked), start),
            stood=np.bincount(into, self._standing(ended, time)) / weight,
            normals=points.lives.normals,
            mass=points.mass * weight,
        )
