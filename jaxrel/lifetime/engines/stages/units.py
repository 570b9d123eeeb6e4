"""Which tables add up to which, in each window. It is worked out once, in NumPy.

A *unit* is what a history draws a loss for: a life, a chain of lives, or all the lives within one member and
one group that are never repaired. Units that are alike, in one window or in several, share a *table*.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxrel.core.arrays import Sums
from jaxrel.lifetime.engines.stages.source import NO_ROW, Assignment
from jaxrel.lifetime.model.record import Life, Window

NO_MEMBER = -1
_UNWITNESSED = -1  # the window of a table that no evidence of the whole structure has changed


class Calendar(NamedTuple):
    """The windows, as arrays."""

    window: Int[Any, " years"]  # that answers for each year
    until: Int[Any, " windows"]  # the last year whose evidence counts
    survived: Int[Any, " windows"]  # the last year that the structure is known to have survived
    witnessed: Int[Any, " windows"]  # the last year with any evidence of the whole structure, or 0

    @staticmethod
    def of(years: int, windows: Sequence[Window], of_whole: Sequence[tuple[int, str]]) -> "Calendar":
        """From the year and the result of each row of the whole structure."""
        known = [[row for row in of_whole if row[0] <= window.until] for window in windows]
        return Calendar(
            (np.searchsorted([window.first for window in windows], np.arange(years) + 1, "right") - 1).clip(
                0
            ),
            np.array([window.until for window in windows]),
            np.array([max((y for y, result in rows if result == "survived"), default=0) for rows in known]),
            np.array([max((y for y, _ in rows), default=0) for rows in known]),
        )


class Pieces(NamedTuple):
    """Some parts of the structure, cut into *pieces*: the units of a part within one group."""

    sums: Sums  # of the units' tables, for the distinct pieces
    group: Int[Any, " distinct"]
    in_year: Int[Any, "pieces years"]  # which distinct one each piece is
    of_parts: Sums  # of the pieces


class Columns(NamedTuple):
    """Which years of loss in a history bear on each of some parts."""

    lasting: Int[Any, "parts widest"]  # those never repaired; short rows point one past the last column
    repaired: Int[Any, " repaired"]
    part_of_repaired: Int[Any, " repaired"]


class Units(NamedTuple):
    """The units, sorted by group, and their tables.

    The tables come in this order: those that no evidence of the whole structure changes, those that it does,
    and the chains'. A history has a *column* for each unit, and then one for each life of a chain.
    """

    group: Int[Any, " units"]
    member: Int[Any, " units"]
    table: Int[Any, "windows units"]
    rows: Sums  # of the source's rows, for the tables that are no chain's
    unwitnessed: int  # the number of tables in the first lot
    chains: tuple[
        tuple[int, int], ...
    ]  # for each table in the last: its unit, and the source's number for it
    table_group: Int[Any, " tables"]
    table_member: Int[Any, " tables"]
    table_window: Int[Any, " tables"]
    table_end: Int[Any, " tables"]  # the year of the repair, or else the last year
    by_group: Sums  # of the tables, over windows and then groups
    is_group: Bool[Any, " steps"]  # a pass visits each group, and then its units
    step: Int[Any, " steps"]  # among the groups, followed by the units
    step_of: Int[Any, " steps"]  # the inverse of that
    chain_lives: tuple[tuple[int, int], ...]  # each unit that is a chain, and the most lives that it has
    column_unit: Int[Any, " columns"]
    column_end: Int[Any, " columns"]
    any_repaired: bool
    members: Columns
    components: Columns  # of use only if no lives were merged; likewise the next
    in_place: Int[Any, "components years"]  # the table of the life that each has in each year


def sums_of(things: Sequence[Sequence[int]]) -> Sums:
    """A sum for each list of rows."""
    terms = [(into, *term) for into, rows in enumerate(things) for term in Counter(rows).items()]
    into, row, times = np.array(terms, "int32").reshape(-1, 3).T
    return Sums(into, row, times.astype("float32"), len(things))


def _gathered(keys: Sequence[Any]) -> dict[Any, list[int]]:
    """The places of each key, in the order of the keys. None is left out."""
    found: dict[Any, list[int]] = {}
    for place, key in enumerate(keys):
        if key is not None:
            found.setdefault(key, []).append(place)
    return dict(sorted(found.items()))


def lay_out(
    lives: Sequence[Life],
    member_of: Int[np.ndarray, " components"],
    assignment: Assignment,
    calendar: Calendar,
    *,
    merged: bool,
    members_alike: bool,
) -> Units:
    """The units. Only if `merged` may one hold several components."""
    years = len(calendar.window)
    groups = int(assignment.group.max()) + 1
    chain_of = {chain[0]: chain for chain in sorted(assignment.chains, key=len)}
    later = {life for chain in chain_of.values() for life in chain[1:]}

    def key(number: int, life: Life) -> tuple[int, int, int] | None:
        alone = not merged or life.end < years or number in chain_of
        place = int(assignment.group[life.component]), int(member_of[life.component])
        return None if number in later else (*place, number if alone else -1)

    found = _gathered([key(number, life) for number, life in enumerate(lives)])
    group, member, _ = np.array(list(found)).T
    end = [min(lives[held[0]].end, years) for held in found.values()]

    # A table's key: its lot, then what tells it from others.
    keys: list[tuple[Any, ...]] = []
    for window, (rows, chains) in enumerate(
        zip(assignment.row.tolist(), assignment.chain.tolist(), strict=True)
    ):
        witnessed = window if calendar.witnessed[window] else _UNWITNESSED
        for unit, ((z, m, _), held) in enumerate(found.items()):
            m = m if witnessed != _UNWITNESSED and not members_alike else min(m, 0)
            if chains[held[0]] != NO_ROW:
                keys.append((2, z, m, witnessed, years, unit, chains[held[0]]))
            else:
                read = sorted(rows[life] for life in held if rows[life] != NO_ROW)
                keys.append((int(witnessed != _UNWITNESSED), z, m, witnessed, end[unit], *read))
    distinct = sorted(set(keys))
    numbers = {key: number for number, key in enumerate(distinct)}
    table = np.array([numbers[key] for key in keys], "int32").reshape(-1, len(found))
    lot, table_group, table_member, table_window, table_end = np.array(
        [key[:5] for key in distinct], "int32"
    ).T

    unit_of = {life: unit for unit, held in enumerate(found.values()) for life in chain_of.get(held[0], held)}
    in_chains = [life for chain in chain_of.values() for life in chain]
    column_life = [held[0] for held in found.values()] + in_chains
    column_unit = np.array([unit_of[life] for life in column_life], "int32")
    column_end = np.array([min(lives[life].end, years) for life in column_life], "int32")
    component = np.array([lives[life].component for life in column_life])
    unit_in_place = np.zeros((len(member_of), years), "int32")
    for number, life in enumerate(lives):
        unit_in_place[life.component, life.start :] = unit_of[number]

    step = np.argsort(np.concatenate([2 * np.arange(groups), 2 * group + 1]), kind="stable")
    in_group = [np.flatnonzero(group == z) for z in range(groups)]
    return Units(
        group,
        member,
        table,
        sums_of([key[5:] for key in distinct if key[0] < 2]),
        int(np.sum(lot == 0)),
        tuple((key[5], key[6]) for key in distinct if key[0] == 2),
        table_group,
        table_member,
        table_window,
        table_end,
        by_group=sums_of([of_window[units].tolist() for of_window in table for units in in_group]),
        is_group=step < groups,
        step=step,
        step_of=np.argsort(step),
        chain_lives=tuple((unit_of[first], len(chain)) for first, chain in chain_of.items()),
        column_unit=column_unit,
        column_end=column_end,
        any_repaired=any(life.end < years and life.first_of_chain not in chain_of for life in lives),
        members=_columns(member[column_unit], int(member_of.max()) + 1, column_end < years),
        components=_columns(component, len(member_of), column_end < years),
        in_place=table[calendar.window, unit_in_place],
    )


def _columns(
    part: Int[np.ndarray, " columns"], parts: int, repaired: Bool[np.ndarray, " columns"]
) -> Columns:
    """From the `part` of each column, or -1."""
    lasting = _gathered(
        [p if p >= 0 and not ends else None for p, ends in zip(part.tolist(), repaired, strict=True)]
    )
    padded = np.full((parts, max(map(len, lasting.values()), default=1)), len(part), "int32")
    for p, columns in lasting.items():
        padded[p, : len(columns)] = columns
    ending = np.flatnonzero(repaired & (part >= 0))
    return Columns(padded, ending, part[ending])


def pieces_of(units: Units, part: Int[np.ndarray, " units"], calendar: Calendar) -> Pieces:
    """From the `part` of each unit, or -1."""
    found = _gathered(
        [(p, z) if p >= 0 else None for p, z in zip(part.tolist(), units.group.tolist(), strict=True)]
    )
    numbers: dict[Hashable, int] = {}
    distinct = np.array(
        [
            [
                numbers.setdefault((z, *sorted(tables[u] for u in held)), len(numbers))
                for (_, z), held in found.items()
            ]
            for tables in units.table.tolist()
        ],
        "int32",
    )
    keys: list[Any] = list(numbers)
    return Pieces(
        sums_of([key[1:] for key in keys]),
        np.array([key[0] for key in keys], "int32"),
        distinct[calendar.window].T,
        sums_of(list(_gathered([p for p, _ in found]).values())),
    )
