"""Sorts the lives of all windows into histograms, and says which row of which each life reads.

A *shared* histogram serves all components of a kind, with a column for each distinct record. A chain that
was measured, or that passes variables on, has a histogram of its *own* for each state of its record.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.lifetime.engines.factors.source import Assignment
from jaxrel.lifetime.engines.hierarchical.nesting import Nesting
from jaxrel.lifetime.engines.hierarchical.points import ON_LINE, even_cells, own_reach
from jaxrel.lifetime.model.grouping import Chain, Finding, Findings, chains, is_measured, stack_findings
from jaxrel.lifetime.model.record import Life, Window, padded_size
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

_WIDEST_BIN = 0.35  # own standard deviations: the bins then add 0.6 % at a chance of 3e-7
_FACTORS_REACH = 8.5  # standard deviations that the inner and outer factors span together, each way
_BLOCK = 2  # findings share the law's work on a component's variables, but a part-filled block wastes some
_SHARED_LINES = 2**10  # in all shared histograms of a replicate, unless each needs more
# One histogram's error recurs in every life that reads it, and biases their product by its square.
_LEAST_IF_REUSED = 64, 128  # with up to three random variables, and with more
_PER_OBSERVED_LIFE, _MOST_FOR_OBSERVED = 0.75, 2**9
# The lines of all chains in a replicate; the least of one chain; and its least in one histogram.
_OWN_LINES, _LEAST_OF_CHAIN, _LEAST_LINES = 2**13, 2**11, 16
_ROOM = 16  # findings, and half as many columns and rows, that a lone shared histogram has room for


class Histograms(NamedTuple):
    """Several of one shape. The law is evaluated for `component`, in as many lives as `slot` has rows."""

    component: Int[Any, "*histograms"]
    slot: Int[Any, "*histograms lives random"]  # the own normal that each variable of each life has
    length: Float[Any, "*histograms lives"]  # years until the repair
    sharpest: Int[Any, "*histograms"]  # the life of the last measurement, or else the last life
    last: Int[Any, "*histograms"]
    measured: Bool[Any, "*histograms"]
    findings: dict[str, Findings]
    times: dict[str, Float[Any, "*histograms columns findings"]]  # how often each column has each
    reader_column: Int[Any, "*histograms readers"]
    reader: Int[Any, "*histograms readers"]  # the component whose centre it reads at


class Sizes(NamedTuple):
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


class Plan(NamedTuple):
    """Rows are numbered through the shared histograms, then through the others."""

    shared: tuple[Histograms, Sizes] | None
    own: tuple[Histograms, Sizes] | None
    assignment: Assignment
    # For the last window: each life's histogram, reader and place in its chain.
    # The own histograms are numbered after the shared.
    reading: Int[np.ndarray, "3 lives"]

    def law_evaluations(self, nodes: int) -> int:
        return nodes * sum(
            part[0].slot[..., 0].size * part[1].lines * part[1].on_line for part in self[:2] if part
        )

    @property
    def rows(self) -> int:
        return sum(part[0].reader.size * part[1].rows_per_reader for part in self[:2] if part)


@dataclass
class _Draft:
    number: int
    component: int
    lives: tuple[int, ...]
    columns: dict[tuple[Finding, ...], int]
    readers: dict[tuple[int, int], tuple[int, int]] = field(default_factory=dict)  # number, and a component

    def reader(self, record: tuple[Finding, ...], position: int, component: int) -> int:
        column = self.columns.setdefault(record, len(self.columns))
        return self.readers.setdefault((column, position), (len(self.readers), component))[0]


def make_plan(
    system: System,
    observations: Sequence[Observation],
    windows: Sequence[Window],
    nesting: Nesting,
    *,
    reused: bool = True,
) -> Plan:
    """Histograms whose chances to fail are not `reused` in products need fewer points."""
    lives, linked = chains(system, observations)
    shared: dict[int, _Draft] = {}
    own: dict[tuple[Any, ...], _Draft] = {}
    reading = np.zeros((len(windows), len(lives), 4), "int32")  # own or not, histogram, reader, place

    def in_shared(chain: Chain, record: tuple[Finding, ...]) -> tuple[int, int, int, int]:
        kind = nesting.kind[chain.component]
        if kind not in shared:
            shared[kind] = _Draft(len(shared), chain.component, chain.lives[:1], {(): 0})
        reader = shared[kind].reader(record, nesting.position[chain.component], chain.component)
        return 0, shared[kind].number, reader, 0

    def in_own(chain: Chain, begun: tuple[int, ...], record: tuple[Finding, ...]) -> int:
        if (begun, record) not in own:
            own[begun, record] = _Draft(len(own), chain.component, begun, {})
            own[begun, record].reader(record, 0, chain.component)
        return own[begun, record].number

    for window, by_life in zip(windows, reading, strict=True):
        for chain in linked:
            record = chain.known(window.until)
            seen = chain.lives[: 1 + max((finding.life for finding in record), default=0)]
            begun = tuple(n for n in chain.lives if n in seen or lives[n].start < max(window[1:]))
            if len(begun) > 1 or is_measured(record):
                histogram = in_own(chain, begun, record)
                by_life[list(begun)] = [(1, histogram, 0, place) for place in range(len(begun))]
            else:
                by_life[begun[0]] = in_shared(chain, record)
            for life in chain.lives[len(begun) :]:  # it cannot matter yet
                by_life[life] = in_shared(chain, ())

    is_own, number, reader, place = reading.transpose(2, 0, 1)
    shared_part = own_part = None
    rows = np.zeros((3, *number.shape), "int32")
    if shared:
        readers = Counter(number[-1][is_own[-1] == 0])
        observed = sum(bool(chain.findings) and not is_own[-1, chain.lives[0]] for chain in linked)
        lines = _shared_lines(
            nesting.histograms * len(shared),
            max(readers.values(), default=1) if reused else 1,
            observed // len(shared),
            len(system.components.random),
        )
        shared_part = _stack(
            system,
            observations,
            lives,
            list(shared.values()),
            nesting,
            lines,
            shared=True,
        )
        rows += number * shared_part[0].reader.shape[1] + reader
    if own:
        lines = max(max(_OWN_LINES // len(own), _LEAST_OF_CHAIN) // nesting.histograms, _LEAST_LINES)
        lines = 1 << (lines.bit_length() - 1)
        own_part = _stack(system, observations, lives, list(own.values()), nesting, lines, shared=False)
        first = (shared_part[0].reader.size if shared_part else 0) + number * own_part[1].rows_per_reader
        # A chain has three rows for each life: as such, if no earlier life failed, and if one did.
        rows = np.where(is_own, first + 3 * place + np.arange(3)[:, None, None] * (place > 0), rows)
    group = nesting.group[[life.component for life in lives]]
    last = np.stack([number[-1] + is_own[-1] * len(shared), reader[-1], place[-1]])
    return Plan(shared_part, own_part, Assignment(rows[0], rows[1], rows[2], group), last)


def _shared_lines(histograms: int, lives: int, observed: int, random: int) -> int:
    """For one of so many `histograms` in a replicate, which so many `lives` read, some of them `observed`."""
    least = _LEAST_LINES if lives == 1 else _LEAST_IF_REUSED[random > 3]
    wanted = max(
        _SHARED_LINES // histograms, least, min(int(_PER_OBSERVED_LIFE * observed), _MOST_FOR_OBSERVED)
    )
    return 1 << (wanted.bit_length() - 1)


def _slots(lives: Sequence[Life], chain: Sequence[int], most: int) -> list[list[int]]:
    """Numbers the own normals of a chain. Lives beyond it, up to `most`, repeat its last."""
    numbers: dict[tuple[int, int], int] = {}
    slots = [
        [numbers.setdefault(key, len(numbers)) for key in enumerate(lives[life].origin)] for life in chain
    ]
    return slots + slots[-1:] * (most - len(slots))


def _stack(
    system: System,
    observations: Sequence[Observation],
    lives: Sequence[Life],
    drafts: Sequence[_Draft],
    nesting: Nesting,
    lines: int,
    *,
    shared: bool,
) -> tuple[Histograms, Sizes]:
    # A lone shared histogram has spare room, so that a longer record rarely compiles anew.
    roomy = shared and len(drafts) == 1
    least = _ROOM // 2 if roomy and observations else 1
    most_lives = max(len(draft.lives) for draft in drafts)
    columns = padded_size(max(len(draft.columns) for draft in drafts), least)
    readers = padded_size(max(len(draft.readers) for draft in drafts), least)
    distinct = [sorted({finding for record in draft.columns for finding in record}) for draft in drafts]
    findings = stack_findings(system, observations, distinct, _ROOM if roomy else 1)
    times = {name: np.zeros((len(drafts), columns, own.year.shape[1])) for name, own in findings.items()}
    for number, (draft, own) in enumerate(zip(drafts, distinct, strict=True)):
        places = {f: i for name in findings for i, f in enumerate(f for f in own if f.method == name)}
        for record, column in draft.columns.items():
            for finding in record:
                times[finding.method][number, column, places[finding]] += 1

    def of_readers(draft: _Draft) -> list[tuple[int, int]]:
        pairs = [(column, component) for (column, _), (_, component) in draft.readers.items()]
        return pairs + pairs[:1] * (readers - len(pairs))

    def lengths(draft: _Draft) -> list[int]:
        spans = [lives[life].end - lives[life].start for life in draft.lives]
        return spans + spans[-1:] * (most_lives - len(spans))

    measured = [[finding.life for finding in own if finding.result == "measured"] for own in distinct]
    last = [len(draft.lives) - 1 for draft in drafts]
    slot = np.array([_slots(lives, draft.lives, most_lives) for draft in drafts], "int32")
    reader_column, reader = np.array(list(map(of_readers, drafts)), "int32").transpose(2, 0, 1)
    histograms = Histograms(
        component=np.array([draft.component for draft in drafts], "int32"),
        slot=slot,
        length=np.array(list(map(lengths, drafts)), float),
        sharpest=np.array(
            [(own or [default])[-1] for own, default in zip(measured, last, strict=True)], "int32"
        ),
        last=np.array(last, "int32"),
        measured=np.array(list(map(bool, measured))),
        findings=findings,
        times=times,
        reader_column=reader_column,
        reader=reader,
    )
    shift = np.ptp(nesting.location[reader], axis=1).max() * math.hypot(1, nesting.speed)
    span = 2 * (_FACTORS_REACH * nesting.speed * math.sqrt(most_lives) + own_reach(nesting.points)) + shift
    bins = 2 ** math.ceil(math.log2(span / _WIDEST_BIN))
    sizes = Sizes(
        normals=int(slot.max()) + 1,
        columns=columns,
        lines=lines,
        on_line=even_cells(bins) + system.years if shared else ON_LINE,
        bins=bins,
        rows_per_reader=3 * most_lives if most_lives > 1 else 1,
        on_grid=nesting.points,
        block=_BLOCK
        if all(own.year.shape[1] % _BLOCK == 0 for own in findings.values()) and most_lives == 1
        else 1,
        methods=tuple(findings),
        measuring=tuple(name for name, own in findings.items() if own.outcome.measured.any()),
    )
    return histograms, sizes
