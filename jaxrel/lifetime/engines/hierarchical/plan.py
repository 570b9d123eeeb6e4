"""Sorts the lives of all windows into histograms, and says which row of which each life reads.

A *pooled* histogram serves all components of a kind, with a column for each distinct record. A chain of lives
that was measured, that passes variables on, or that meets a change of stress at an age of its own, has an
*individual* histogram for each state of its record. A *reader* is one column at one centre.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.deterioration.changing import follows_calendar
from jaxrel.lifetime.engines.factors.source import Assignment
from jaxrel.lifetime.engines.hierarchical.nesting import Nesting
from jaxrel.lifetime.engines.hierarchical.points import ON_LINE, even_cells, residual_reach
from jaxrel.lifetime.model.grouping import Finding, Findings, LifeChain, chains, is_measured, stack_findings
from jaxrel.lifetime.model.record import Life, Window, padded_size
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

_WIDEST_BIN = 0.35  # residual standard deviations: the bins then add 0.6 % at a chance of 3e-7
_FACTORS_REACH = 8.5  # standard deviations that the inner and outer factors span together, each way
_BLOCK = 2  # findings share the law's work on a component's variables, but a part-filled block wastes some
_POOLED_LINES = 2**10  # in all pooled histograms of a replicate, unless each needs more
# One histogram's error recurs in every life that reads it, and biases their product by its square.
_LEAST_IF_REUSED = 64, 128  # with up to three random variables, and with more
_PER_OBSERVED_LIFE = 0.75  # lines: the evidence is a product over those lives, and their errors add up
_MOST_FOR_OBSERVED = 2**9
_FEW_RANDOM = 3
_INDIVIDUAL_LINES = 2**13  # in all individual histograms of a replicate, unless each chain needs more
_LEAST_OF_CHAIN = 2**11  # over all its nodes
_LEAST_LINES = 16  # in any one histogram
_ROWS_OF_A_LIFE = 3  # in a chain: as such, if no earlier life failed, and if one did
_ROOM = 16  # findings, and half as many columns and rows, that a lone pooled histogram has room for


class Histograms(NamedTuple):
    """Several of one shape. The law is evaluated for `component`, in as many lives as `slot` has rows."""

    component: Int[Any, "*histograms"]
    slot: Int[Any, "*histograms lives random"]  # the residual that each variable of each life has
    start: Float[Any, "*histograms lives"]  # the year at whose end each life began
    length: Float[Any, "*histograms lives"]  # years until the repair
    sharpest: Int[Any, "*histograms"]  # the life of the last measurement, or else the last life
    last: Int[Any, "*histograms"]
    measured: Bool[Any, "*histograms"]
    findings: dict[str, Findings]
    times: dict[str, Float[Any, "*histograms columns findings"]]  # how often each column has each
    reader_column: Int[Any, "*histograms readers"]
    reader: Int[Any, "*histograms readers"]  # the component whose centre it reads at


class HistogramSizes(NamedTuple):
    """The sizes that some histograms have in common. They are fixed when a kernel is compiled."""

    normals: int
    columns: int
    lines: int
    on_line: int
    bins: int
    rows_per_reader: int
    on_grid: int  # points of the inner factor
    block: int  # findings that are evaluated together
    methods: tuple[str, ...]
    measuring: tuple[str, ...]  # those of them that measured something


class HistogramPlan(NamedTuple):
    """The histograms of a job. They and their rows are numbered through the pooled ones, then the others."""

    pooled: tuple[Histograms, HistogramSizes] | None
    individual: tuple[Histograms, HistogramSizes] | None
    assignment: Assignment
    reading: Int[np.ndarray, "3 lives"]  # in the last window: the histogram, reader and place in its chain

    def law_evaluations(self, nodes: int) -> int:
        """In one replicate, if so many `nodes` need histograms of their own."""
        parts = filter(None, (self.pooled, self.individual))
        return nodes * sum(some.slot[..., 0].size * sizes.lines * sizes.on_line for some, sizes in parts)

    @property
    def rows(self) -> int:
        """The rows of all the tables."""
        parts = filter(None, (self.pooled, self.individual))
        return sum(some.reader.size * sizes.rows_per_reader for some, sizes in parts)


@dataclass
class _HistogramReaders:
    """One histogram while lives are being assigned to it."""

    number: int
    component: int
    lives: tuple[int, ...]
    columns: dict[tuple[Finding, ...], int]
    readers: dict[tuple[int, int], tuple[int, int]] = field(default_factory=dict)  # number, and a component

    def reader(self, record: tuple[Finding, ...], position: int, component: int) -> int:
        """The number of the reader with this record and centre. It is added if it is new."""
        column = self.columns.setdefault(record, len(self.columns))
        return self.readers.setdefault((column, position), (len(self.readers), component))[0]


class _Sorter:
    """Gives each life its histogram, and makes that when it is first needed."""

    def __init__(self, lives: Sequence[Life], nesting: Nesting, by_calendar: bool) -> None:
        self.by_calendar = by_calendar  # whether a life's damage depends on when it began
        self.lives = lives
        self.nesting = nesting
        self.pooled: dict[int, _HistogramReaders] = {}
        self.individual: dict[tuple[Any, ...], _HistogramReaders] = {}

    def readings(self, chain: LifeChain, window: Window) -> list[tuple[int, int, int, int]]:
        """For each life of the chain: whether its histogram is individual, its number, reader and place."""
        record = chain.known(window.until)
        seen = chain.lives[: 1 + max((finding.life for finding in record), default=0)]
        horizon = max(window.last, window.until)
        begun = tuple(life for life in chain.lives if life in seen or self.lives[life].start < horizon)
        begins_late = self.by_calendar and self.lives[begun[0]].start > 0
        if len(begun) > 1 or is_measured(record) or begins_late:
            number = self._individual(chain, begun, record)
            found = [(1, number, 0, place) for place in range(len(begun))]
        else:
            found = [self._pooled(chain, record)]
        # A life that has not begun cannot matter yet, and reads the prior.
        return found + [self._pooled(chain, ()) for _ in chain.lives[len(begun) :]]

    def _pooled(self, chain: LifeChain, record: tuple[Finding, ...]) -> tuple[int, int, int, int]:
        kind = self.nesting.kind[chain.component]
        if kind not in self.pooled:
            first_life = (chain.component,)
            self.pooled[kind] = _HistogramReaders(len(self.pooled), chain.component, first_life, {(): 0})
        histogram = self.pooled[kind]
        reader = histogram.reader(record, self.nesting.position[chain.component], chain.component)
        return 0, histogram.number, reader, 0

    def _individual(self, chain: LifeChain, begun: tuple[int, ...], record: tuple[Finding, ...]) -> int:
        if (begun, record) not in self.individual:
            histogram = _HistogramReaders(len(self.individual), chain.component, begun, {})
            histogram.reader(record, 0, chain.component)
            self.individual[begun, record] = histogram
        return self.individual[begun, record].number


def make_plan(
    system: System,
    observations: Sequence[Observation],
    windows: Sequence[Window],
    nesting: Nesting,
    *,
    reused: bool = True,
) -> HistogramPlan:
    """The histograms for these `windows`.

    Those whose chances are not `reused` in products need fewer points.
    """
    lives, linked = chains(system, observations)
    sorter = _Sorter(lives, nesting, follows_calendar(system.components.law))
    reading = np.zeros((len(windows), len(lives), 4), "int32")
    for window, by_life in zip(windows, reading, strict=True):
        for chain in linked:
            by_life[list(chain.lives)] = sorter.readings(chain, window)
    is_individual, number, reader, place = reading.transpose(2, 0, 1)

    stack = partial(_stack, system, observations, lives, nesting)
    pooled = individual = None
    rows = np.zeros((_ROWS_OF_A_LIFE, *number.shape), "int32")
    if kinds := len(sorter.pooled):
        readers = Counter(number[-1][is_individual[-1] == 0])
        observed = sum(bool(chain.findings) and not is_individual[-1, chain.lives[0]] for chain in linked)
        most_readers = max(readers.values(), default=1) if reused else 1
        random = len(system.components.random)
        lines = _pooled_lines(nesting.histograms * kinds, most_readers, observed // kinds, random)
        pooled = stack(list(sorter.pooled.values()), lines, pooled=True)
        rows += number * pooled[0].reader.shape[1] + reader
    if count := len(sorter.individual):
        lines = max(max(_INDIVIDUAL_LINES // count, _LEAST_OF_CHAIN) // nesting.histograms, _LEAST_LINES)
        individual = stack(list(sorter.individual.values()), 1 << (lines.bit_length() - 1), pooled=False)
        first = (pooled[0].reader.size if pooled else 0) + number * individual[1].rows_per_reader
        given_earlier_lives = np.arange(_ROWS_OF_A_LIFE)[:, None, None] * (place > 0)
        rows = np.where(is_individual, first + _ROWS_OF_A_LIFE * place + given_earlier_lives, rows)
    group = nesting.group[[life.component for life in lives]]
    last = np.stack([number[-1] + is_individual[-1] * kinds, reader[-1], place[-1]])
    return HistogramPlan(pooled, individual, Assignment(rows[0], rows[1], rows[2], group), last)


def _pooled_lines(histograms: int, lives: int, observed: int, random: int) -> int:
    """The lines of one of so many `histograms`, which so many `lives` read, some of them `observed`."""
    least = _LEAST_LINES if lives == 1 else _LEAST_IF_REUSED[random > _FEW_RANDOM]
    wanted = max(
        _POOLED_LINES // histograms, least, min(int(_PER_OBSERVED_LIFE * observed), _MOST_FOR_OBSERVED)
    )
    return 1 << (wanted.bit_length() - 1)


def _slots(lives: Sequence[Life], chain: Sequence[int], most: int) -> list[list[int]]:
    """Numbers the residuals of a chain. Lives beyond it, up to `most`, repeat its last."""
    numbers: dict[tuple[int, int], int] = {}
    slots = [
        [numbers.setdefault(key, len(numbers)) for key in enumerate(lives[life].origin)] for life in chain
    ]
    return _filled(slots, most)


def _filled(row: list[Any], length: int) -> list[Any]:
    """`row`, with its last entry repeated up to this `length`."""
    return row + row[-1:] * (length - len(row))


def _times(
    parts: Sequence[_HistogramReaders],
    distinct: Sequence[Sequence[Finding]],
    findings: dict[str, Findings],
    columns: int,
) -> dict[str, Float[np.ndarray, "histograms columns findings"]]:
    """By method, how often each column's record has each of its histogram's `distinct` findings."""
    times = {name: np.zeros((len(parts), columns, some.year.shape[1])) for name, some in findings.items()}
    for number, (part, listed) in enumerate(zip(parts, distinct, strict=True)):
        places = {f: i for name in findings for i, f in enumerate(f for f in listed if f.method == name)}
        for record, column in part.columns.items():
            for finding in record:
                times[finding.method][number, column, places[finding]] += 1
    return times


def _bins(nesting: Nesting, reader: Int[np.ndarray, "histograms readers"], lives: int) -> int:
    """As many bins as cover every reader's centre on the whole grid, and the residual's reach beyond."""
    shift = np.ptp(nesting.location[reader], axis=1).max() * math.hypot(1, nesting.speed)
    span = 2 * (_FACTORS_REACH * nesting.speed * math.sqrt(lives) + residual_reach(nesting.points)) + shift
    return 2 ** math.ceil(math.log2(span / _WIDEST_BIN))


def _stack(
    system: System,
    observations: Sequence[Observation],
    lives: Sequence[Life],
    nesting: Nesting,
    parts: Sequence[_HistogramReaders],
    lines: int,
    *,
    pooled: bool,
) -> tuple[Histograms, HistogramSizes]:
    """Histograms as arrays of one shape, so that one loop evaluates them all."""
    # A lone pooled histogram has spare room, so that a longer record rarely compiles anew.
    has_room = pooled and len(parts) == 1
    least = _ROOM // 2 if has_room and observations else 1
    most_lives = max(len(part.lives) for part in parts)
    columns = padded_size(max(len(part.columns) for part in parts), least)
    readers = padded_size(max(len(part.readers) for part in parts), least)
    distinct = [sorted({finding for record in part.columns for finding in record}) for part in parts]
    findings = stack_findings(system, observations, distinct, _ROOM if has_room else _ROOM // 2)

    pairs = [[(column, component) for (column, _), (_, component) in part.readers.items()] for part in parts]
    pairs = [row + row[:1] * (readers - len(row)) for row in pairs]
    reader_column, reader = np.array(pairs, "int32").transpose(2, 0, 1)
    lengths = [[lives[life].end - lives[life].start for life in part.lives] for part in parts]
    measured = [[finding.life for finding in listed if finding.result == "measured"] for listed in distinct]
    last = [len(part.lives) - 1 for part in parts]
    sharpest = [(found or [default])[-1] for found, default in zip(measured, last, strict=True)]
    slot = np.array([_slots(lives, part.lives, most_lives) for part in parts], "int32")
    histograms = Histograms(
        component=np.array([part.component for part in parts], "int32"),
        slot=slot,
        start=np.array(
            [_filled([lives[life].start for life in part.lives], most_lives) for part in parts], float
        ),
        length=np.array([_filled(row, most_lives) for row in lengths], float),
        sharpest=np.array(sharpest, "int32"),
        last=np.array(last, "int32"),
        measured=np.array(list(map(bool, measured))),
        findings=findings,
        times=_times(parts, distinct, findings, columns),
        reader_column=reader_column,
        reader=reader,
    )
    bins = _bins(nesting, reader, most_lives)
    in_blocks = most_lives == 1 and all(some.year.shape[1] % _BLOCK == 0 for some in findings.values())
    sizes = HistogramSizes(
        normals=int(slot.max()) + 1,
        columns=columns,
        lines=lines,
        on_line=even_cells(bins) + system.years if pooled else ON_LINE,
        bins=bins,
        rows_per_reader=_ROWS_OF_A_LIFE * most_lives if most_lives > 1 else 1,
        on_grid=nesting.points,
        block=_BLOCK if in_blocks else 1,
        methods=tuple(findings),
        measuring=tuple(name for name, some in findings.items() if some.outcome.measured.any()),
    )
    return histograms, sizes
