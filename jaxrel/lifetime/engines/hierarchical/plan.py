"""Sorts the lives of all windows into histograms, and says which row of which each life reads.

A *pooled* histogram serves all components of a kind, with a *column* for each distinct record. A life that
was measured, and a chain of lives, has a histogram of its own for each state of its measurements. A *reader*
is one column at one location. Histograms of one shape are evaluated together, as a *batch*.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.lifetime.engines.hierarchical.nesting import Nesting, campaigns_of
from jaxrel.lifetime.engines.stages.cells import REACH
from jaxrel.lifetime.engines.stages.source import NO_ROW, Assignment
from jaxrel.lifetime.model.grouping import Finding, chains
from jaxrel.lifetime.model.lives import LifeKernel
from jaxrel.lifetime.model.record import Life, Window
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation, Outcome
from jaxrel.observations.measurement import is_gauge
from jaxrel.observations.observation import NOT_FOUND

# In residual standard deviations: the widest bin, which adds 0.1 % to a chance of 3e-7; the longest cell on
# a line; and how far a line runs beyond the outermost centres, which with a grid lie far out themselves.
_WIDEST_BIN = 0.25
_WIDEST_BIN_OF_ONE_CELL = 0.08  # no other cell averages out the error of its bins
_LONGEST_CELL = 1.2
_REACH_WITHOUT_GRID = 8.5
_REACH_WITH_GRID = 6.0
_CELLS_BESIDE_A_PEAK = 16  # on a line with a measurement,
_MORE_LINES_IF_MEASURED = 4  # which leaves room for more lines
_NODES_REACH = 4.0  # standard deviations, each way
_LINES = 2048  # times the nodes that share them
_SHARED_LINES = 256, 1024  # the least and the most
_OWN_LINES = 16, 32  # of a node that shares none: the least, for a histogram with one reader and with more
_NODES_THAT_SHARE = 16
_FEW_OBSERVED = 100  # the error of a histogram recurs in each observed life, so more of them need more lines
_FEW_HISTOGRAMS = 8  # the errors of more than so many average out, so each gets fewer lines


class LifeFindings(NamedTuple):
    """Those of one life, in each histogram of a batch."""

    method: Int[Any, " findings"]
    age: Float[Any, "findings histograms"]
    outcome: Outcome
    campaign: Int[Any, "findings histograms normals"]  # where among a node's normals the method's own are
    times: Float[Any, "histograms columns findings"]  # how often each column's record has each

    def chosen(self, findings: slice, histograms: slice) -> "LifeFindings":
        """These of them."""
        age, *outcome, campaign = (
            part[findings, histograms] for part in (self.age, *self.outcome, self.campaign)
        )
        return LifeFindings(
            self.method[findings], age, Outcome(*outcome), campaign, self.times[histograms, :, findings]
        )


class Shape(NamedTuple):
    """What the histograms of a batch have in common."""

    slots: tuple[tuple[int, ...], ...]  # the residual that each variable of each life has
    measured: tuple[int, ...]  # the number of measurements in each life
    sized: bool  # whether the damage itself was measured, and not only a variable such as the stress
    lengths: tuple[int, ...]  # of the lives of a chain, in years
    # For each life that begins in the wall of the one before: whether that was ground. Otherwise None.
    walls: tuple[bool | None, ...]
    readers: tuple[int, ...]  # of each column
    pooled: bool  # if so, the first column has no findings
    shares_lines: bool
    lines: int  # of each set of nodes
    cells: int  # of even length, on a line
    bins: int
    reach: float


class Batch(NamedTuple):
    """The law is evaluated for `component`. Readers are sorted by column."""

    component: Int[Any, " histograms"]
    start: Int[Any, "histograms lives"]
    end: Int[Any, "histograms lives"]
    offset: Float[Any, "histograms readers"]  # of the reader's location from the component's
    findings: tuple[LifeFindings, ...]  # by life
    shape: Shape

    def chosen(self, some: slice) -> "Batch":
        """`some` of its histograms."""
        findings = tuple(of_life.chosen(slice(None), some) for of_life in self.findings)
        return Batch(
            self.component[some], self.start[some], self.end[some], self.offset[some], findings, self.shape
        )

    def nodes_in_a_set(self, nodes: int) -> int:
        """Of so many `nodes`, how many share their lines."""
        return min(nodes, _NODES_THAT_SHARE) if self.shape.shares_lines else 1


@dataclass
class _Histogram:
    """One while lives are being assigned to it."""

    component: int
    lives: tuple[Life, ...]
    slots: tuple[tuple[int, ...], ...]
    pooled: bool
    # By record, then by location: the windows and the lives that read it.
    readers: dict[tuple[Finding, ...], dict[float, list[tuple[int, tuple[int, ...]]]]] = field(
        default_factory=dict
    )

    @property
    def walls(self) -> tuple[bool | None, ...]:
        return tuple(None if life.wall_from is None else life.ground for life in self.lives)

    def findings(self) -> list[list[Finding]]:
        """The distinct ones of each life, with the measurements first."""
        distinct = sorted(
            {finding for record in self.readers for finding in record},
            key=lambda f: (f.result != "measured", f.method, f),
        )
        return [[finding for finding in distinct if finding.life == life] for life in range(len(self.lives))]


def _sorted_into_histograms(
    system: System, observations: Sequence[Observation], windows: Sequence[Window], nesting: Nesting
) -> tuple[int, list[_Histogram]]:
    """The number of lives, and the histograms."""
    lives, linked = chains(system, observations)
    kind, location = nesting.kind.tolist(), nesting.location.tolist()
    found: dict[Any, _Histogram] = {}
    for number, window in enumerate(windows):
        horizon = max(window.last, window.until)
        for chain in linked:
            record = chain.known(window.until)
            seen = chain.lives[: 1 + max((finding.life for finding in record), default=-1)]
            begun = tuple(life for life in chain.lives if life in seen or lives[life].start < horizon)
            if not begun:
                continue
            readings = tuple(finding for finding in record if finding.result == "measured")
            pooled = len(begun) == 1 and not readings
            key = (kind[chain.component], lives[begun[0]].start) if pooled else (begun, readings)
            if key not in found:
                numbers: dict[tuple[int, int], int] = {}
                slots = [
                    [numbers.setdefault(k, len(numbers)) for k in enumerate(lives[n].origin)] for n in begun
                ]
                own = tuple(lives[n] for n in begun)
                found[key] = _Histogram(
                    chain.component, own, tuple(map(tuple, slots)), pooled, {(): {}} if pooled else {}
                )
            by_location = found[key].readers.setdefault(record, {})
            by_location.setdefault(location[chain.component], []).append((number, begun))
    return len(lives), list(found.values())


def make_plan(
    system: System,
    observations: Sequence[Observation],
    windows: Sequence[Window],
    nesting: Nesting,
    kernel: LifeKernel,
) -> tuple[list[Batch], Assignment]:
    """The batches for these `windows`. Rows and chains are numbered in their order."""
    lives, histograms = _sorted_into_histograms(system, observations, windows, nesting)
    campaigns = campaigns_of(system, observations)
    alike: dict[Any, list[_Histogram]] = {}
    for histogram in histograms:
        findings = histogram.findings()
        key = (
            histogram.slots,
            histogram.walls,
            histogram.pooled,
            tuple(map(len, histogram.readers.values())),
            *(
                tuple((finding.method, finding.result == "measured") for finding in of_life)
                for of_life in findings
            ),
            *(life[1:3] for life in histogram.lives if len(findings) > 1),
        )
        alike.setdefault(key, []).append(histogram)

    row, chain = np.full((2, len(windows), lives), NO_ROW, "int32")
    rows = 0
    linked: list[tuple[int, ...]] = []
    for histogram in (histogram for some in alike.values() for histogram in some):
        for reading in (reading for column in histogram.readers.values() for reading in column.values()):
            is_chain = len(histogram.lives) > 1
            for window, begun in reading:
                (chain if is_chain else row)[window, begun[0]] = len(linked) if is_chain else rows
            linked += [reading[0][1]] * is_chain
            rows += not is_chain
    batches = [_batch(system, some, nesting, kernel, campaigns, len(histograms)) for some in alike.values()]
    return batches, Assignment(row, chain, linked, nesting.group)


def _observed(histogram: _Histogram) -> int:
    """The number of lives with findings that read it."""
    readings = (
        reading for record, column in histogram.readers.items() if record for reading in column.values()
    )
    return len({lives for reading in readings for _, lives in reading})


def _batch(
    system: System,
    histograms: Sequence[_Histogram],
    nesting: Nesting,
    kernel: LifeKernel,
    campaigns: dict[tuple[str, int], slice],
    in_all: int,
) -> Batch:
    """`histograms` of one shape as arrays. There are so many `in_all`."""
    first = histograms[0]
    component = np.array([histogram.component for histogram in histograms])
    location = np.array(
        [[at for column in histogram.readers.values() for at in column] for histogram in histograms]
    )
    offset = location - nesting.location[component, None]
    by_life = list(zip(*(histogram.findings() for histogram in histograms), strict=True))
    own_normals = nesting.dimension - max((place.stop for place in campaigns.values()), default=0)

    def stacked(findings: Sequence[list[Finding]]) -> LifeFindings:
        def array(value: Any, kind: Any, *shape: int) -> Any:
            values = np.array([list(map(value, some)) for some in findings], kind)
            return values.reshape(len(findings), len(findings[0]), *shape).swapaxes(0, 1)

        def campaign(finding: Finding) -> np.ndarray:
            place = campaigns.get((finding.method, finding.year), slice(-own_normals, 0))
            return (own_normals + place.start + np.arange(kernel.campaign_dimension)).clip(
                max=nesting.dimension - 1
            )

        times = [
            [[counts[finding] for finding in some] for counts in map(Counter, histogram.readers)]
            for histogram, some in zip(histograms, findings, strict=True)
        ]
        return LifeFindings(
            method=np.array([kernel.methods.index(finding.method) for finding in findings[0]], "int32"),
            age=array(lambda finding: finding.age, float),
            outcome=Outcome(
                array(lambda finding: finding.result not in NOT_FOUND, bool),
                array(lambda finding: finding.result == "measured", bool),
                array(lambda finding: finding.value, float),
            ),
            campaign=array(campaign, int, kernel.campaign_dimension),
            times=np.array(times, float),
        )

    measured = tuple(sum(finding.result == "measured" for finding in of_life[0]) for of_life in by_life)
    readings = (f for of_life in by_life for f in of_life[0] if f.result == "measured")
    sized = any(not is_gauge(system.methods[f.method]) for f in readings)
    by_campaign = any((f.method, f.year) in campaigns for of_life in by_life for f in of_life[0])
    shares = nesting.shares_lines and not by_campaign
    most_readers = max(
        len(reading) for h in histograms for column in h.readers.values() for reading in column.values()
    )
    alone = not first.pooled or most_readers * location.shape[1] <= 2
    lines = np.clip(_LINES // nesting.nodes, *_SHARED_LINES) if shares else _LINES // (4 * nesting.nodes)
    lines *= math.sqrt(max(max(map(_observed, histograms)) / _FEW_OBSERVED, 1))
    lines = max(
        lines / math.sqrt(max(in_all / _FEW_HISTOGRAMS, 1)), _OWN_LINES[not alone] * (2 if shares else 1)
    )

    # A variable that each life has afresh moves the chain's centre further.
    stretch = math.sqrt(
        len(first.lives) if nesting.axis is None else len({slots[nesting.axis] for slots in first.slots})
    )
    reach = _REACH_WITH_GRID if nesting.speed else _REACH_WITHOUT_GRID
    span = (
        2 * (REACH * nesting.speed * stretch + reach) + np.ptp(offset, axis=1).max() * nesting.location_speed
    )
    of_nodes = 2 * _NODES_REACH * nesting.outer_speed * stretch if shares else 0
    return Batch(
        component,
        start=np.array([[life.start for life in histogram.lives] for histogram in histograms]),
        end=np.array(
            [[life.end if len(first.lives) > 1 else system.years for life in h.lives] for h in histograms]
        ).clip(max=system.years),
        offset=offset,
        findings=tuple(map(stacked, by_life)),
        shape=Shape(
            slots=first.slots,
            measured=measured,
            sized=sized,
            lengths=tuple(min(life.end, system.years) - life.start for life in first.lives),
            walls=first.walls,
            readers=tuple(map(len, first.readers.values())),
            pooled=first.pooled,
            shares_lines=shares,
            lines=(1 << round(math.log2(lines))) * (_MORE_LINES_IF_MEASURED if any(measured) else 1),
            cells=_CELLS_BESIDE_A_PEAK if any(measured) else math.ceil((span + of_nodes) / _LONGEST_CELL),
            bins=16
            * math.ceil(
                span / (_WIDEST_BIN if nesting.nodes > 1 or nesting.speed else _WIDEST_BIN_OF_ONE_CELL) / 16
            ),
            reach=reach,
        ),
    )
