"""Which tables add up to which, in each window. It is worked out once, in NumPy.

A *profile* is a row of the source, placed in the calendar. Independent parts fail with the sum of their
cumulative hazards, so groups, members and the units of a path are all sums of profiles. Equal sums are
formed only once. All arrays are padded to a few sizes, so that a longer record rarely compiles anew.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.lifetime.engines.factors.source import Assignment
from jaxrel.lifetime.model.record import NEVER, Life, Window, padded_size
from jaxrel.lifetime.model.system import System, members_are_components

_LEAST_WINDOWS = 4  # that arrays have room for, so that the first few campaigns need no new compilation
_ROOM_PER_THING = 4  # likewise distinct sums for each thing that is summed,
_MOST_ROOM = 8  # up to so many


class ProfileSums(NamedTuple):
    """Distinct sums of profiles. Term k adds `times[k]` of `profile[k]` to the sum `into[k]`."""

    into: Int[Any, " terms"]
    profile: Int[Any, " terms"]
    times: Float[Any, " terms"]
    group: Int[Any, " sums"]
    sum_of: Int[Any, "windows things"]

    def __call__(self, by_profile: Float[Array, "profiles *rest"]) -> Float[Array, "sums *rest"]:
        """The sums of these values."""
        times = self.times.astype(by_profile.dtype).reshape(-1, *[1] * (by_profile.ndim - 1))
        terms = times * by_profile[self.profile]
        return jax.ops.segment_sum(terms, self.into, len(self.group), indices_are_sorted=True)


class Profiles(NamedTuple):
    """Each profile's row in the source's tables, the years that its life spans, and its group."""

    row: Int[Any, " profiles"]
    start: Int[Any, " profiles"]
    end: Int[Any, " profiles"]
    group: Int[Any, " profiles"]
    counts: Bool[Any, " profiles"]  # whether its failure matters to the structure or to a monitor
    if_none_failed: Int[Any, " profiles"]  # the same life's profile, given how the earlier lives ended
    if_any_failed: Int[Any, " profiles"]


class Units(NamedTuple):
    """What a path draws a year of loss for: a life, or all the lives in a member and a group that go on.

    They are sorted by group.
    """

    sums: ProfileSums
    group: Int[Any, " units"]
    end: Int[Any, " units"]
    final_units: Int[Any, "members widest"]  # those that never end; short rows point past the last
    ended: Int[Any, " ended"]  # the units that end with a repair
    member_of_ended: Int[Any, " ended"]
    unit_of_life: Int[Any, " lives"]
    dependent: Int[Any, " dependent"]  # the units that took variables over from earlier lives
    dependent_life: Int[Any, " dependent"]
    earlier: Int[Any, "dependent most"]  # those lives' units; short rows repeat their first entry


class Layout(eqx.Module):
    """Which profile each life has in each window, and how profiles add up to groups and members."""

    profiles: Profiles
    profile_of: Int[Any, "windows lives"]
    window_of_year: Int[Any, " years"]
    life_in_year: Int[Any, "components years"]
    groups: ProfileSums
    # A piece is the part of a member within one group. None where the members are the components.
    pieces: ProfileSums | None
    member_of_piece: Int[Any, " pieces"]


class _ProfileNumbering:
    """Numbers the profiles of all lives in all windows."""

    def __init__(self, assignment: Assignment, lives: Sequence[Life], counts: Sequence[bool]) -> None:
        numbers: dict[tuple[Any, ...], int] = {}

        def number(rows: tuple[int, int, int], life: int) -> int:
            place = lives[life].start, lives[life].end, assignment.group[life], counts[life]
            row, if_none, if_any = rows
            given = [numbers.setdefault((r, *place, -1, -1), len(numbers)) for r in (if_none, if_any)]
            return (
                given[0]
                if row == if_none == if_any
                else numbers.setdefault((row, *place, *given), len(numbers))
            )

        windows = np.stack(assignment[:3], axis=-1).tolist()
        self.profile_of = np.array(
            [[number(rows, life) for life, rows in enumerate(of_window)] for of_window in windows]
        )
        row, start, end, group, counted, if_none, if_any = padded(list(numbers)).T
        itself = np.arange(len(row))
        given = (np.where(other < 0, itself, other) for other in (if_none, if_any))
        self.profiles = Profiles(row, start, end, group, counted > 0, *given)

    def sums(self, things: Sequence[Sequence[int]], group: Sequence[int]) -> ProfileSums:
        """The sums over the lives of each of the `things`."""
        numbers: dict[Hashable, int] = {}
        sum_of = [
            [
                numbers.setdefault((z, *sorted(of_window[i] for i in lives)), len(numbers))
                for lives, z in zip(things, group, strict=True)
            ]
            for of_window in self.profile_of.tolist()
        ]
        keys: list[Any] = list(numbers)
        terms = [(into, *term) for into, key in enumerate(keys) for term in Counter(key[1:]).items()]
        terms += [(len(keys) - 1, 0, 0)] * (padded_size(len(terms)) - len(terms))
        into, profile, times = np.array(terms, "int32").T
        groups = padded(
            [key[0] for key in keys], least=min(padded_size(len(things), 1) * _ROOM_PER_THING, _MOST_ROOM)
        )
        return ProfileSums(into, profile, times.astype("float32"), groups, padded(sum_of, _LEAST_WINDOWS))


def padded(rows: Sequence[Any], least: int = 8) -> np.ndarray:
    """Whole numbers, with the last row repeated up to one of a few sizes."""
    return np.array([*rows, *[rows[-1]] * (padded_size(len(rows), least) - len(rows))], "int32")


def _ragged(rows: Sequence[Sequence[int]], filler: int | None = None) -> np.ndarray:
    """Rows of different lengths as one array. Short ones get the `filler`, or repeat their first entry."""
    widest = max(map(len, rows), default=1) or 1
    filled = [[*row, *[row[0] if filler is None else filler] * (widest - len(row))] for row in rows]
    return np.array(filled, "int32").reshape(len(rows), widest)


def _gather(keys: Sequence[Any]) -> dict[Any, list[int]]:
    """The lives with each key, in the order of the keys. A key of None leaves the life out."""
    found: dict[Any, list[int]] = {}
    for life, key in enumerate(keys):
        if key is not None:
            found.setdefault(key, []).append(life)
    return dict(sorted(found.items()))


def lay_out(
    system: System,
    lives: Sequence[Life],
    assignment: Assignment,
    windows: Sequence[Window],
    *,
    monitored: bool,
) -> tuple[Layout, Units, Units]:
    """The layout, the fewest units that a path can have, and units that are single lives."""
    member_of = {part: member for member, parts in enumerate(system.member_components) for part in parts}
    member = [member_of.get(life.component, -1) for life in lives]
    group = assignment.group.tolist()
    numbering = _ProfileNumbering(assignment, lives, [monitored or m >= 0 for m in member])

    by_group = _gather(group)
    pieces = _gather([(m, z) if m >= 0 else None for m, z in zip(member, group, strict=True)])
    life_in_year = np.zeros((len(system.components.names), system.years), "int32")
    for number, life in enumerate(lives):
        life_in_year[life.component, life.start :] = number
    firsts = [window.first for window in windows]
    layout = Layout(
        profiles=numbering.profiles,
        profile_of=padded(numbering.profile_of.tolist(), _LEAST_WINDOWS),
        window_of_year=(np.searchsorted(firsts, np.arange(system.years) + 1, "right") - 1)
        .clip(0)
        .astype("int32"),
        life_in_year=life_in_year,
        groups=numbering.sums(list(by_group.values()), list(by_group)),
        pieces=None
        if members_are_components(system)
        else numbering.sums(list(pieces.values()), [z for _, z in pieces]),
        member_of_piece=np.array([m for m, _ in pieces], "int32"),
    )

    alone = [(z, m, number) for number, (z, m) in enumerate(zip(group, member, strict=True))]
    merged = [
        None if m < 0 else (z, m, -1 if life.end == NEVER and life.first_of_chain == number else number)
        for (z, m, number), life in zip(alone, lives, strict=True)
    ]
    members = len(system.member_components)
    single = _units(numbering, lives, _gather(alone), members)
    fewest = single if monitored else _units(numbering, lives, _gather(merged), members)
    return jax.device_put((layout, fewest, single))


def _units(
    numbering: _ProfileNumbering, lives: Sequence[Life], found: dict[Any, list[int]], members: int
) -> Units:
    """From the lives under each key of group, member and a number."""
    unit_of_life = np.zeros(len(lives), "int32")
    final: list[list[int]] = [[] for _ in range(members)]
    ended = []
    dependent = []
    for unit, ((_, member, _), unit_lives) in enumerate(found.items()):
        unit_of_life[unit_lives] = unit
        life = lives[unit_lives[0]]
        if member >= 0 and life.end == NEVER:
            final[member].append(unit)
        elif member >= 0:
            ended.append((unit, member))
        if life.first_of_chain != unit_lives[0]:
            dependent.append((unit, unit_lives[0]))
    chains = _gather([life.first_of_chain for life in lives])
    earlier = [
        [unit_of_life[n] for n in chains[lives[life].first_of_chain] if n < life] for _, life in dependent
    ]
    group = [key[0] for key in found]
    arrays: Any = (
        np.array(group, "int32"),
        np.array([lives[unit_lives[0]].end for unit_lives in found.values()], "int32"),
        _ragged(final, len(found)),
        *np.array(ended, "int32").reshape(-1, 2).T,
        unit_of_life,
        *np.array(dependent, "int32").reshape(-1, 2).T,
        _ragged(earlier),
    )
    return Units(numbering.sums(list(found.values()), group), *arrays)
