"""The cycles of one channel in constant memory, and an account of what was left out of them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxrel.fitting.cycles import closed_cycles

# Each bin keeps its cycles' mean range, and is so narrow that their damage is right to 0.01 %.
_BINS_IN_A_DECADE = 200
_LEAST_DECADE, _DECADES = -12, 24
_BINS = _BINS_IN_A_DECADE * _DECADES
_NO_READINGS = 9999, 9999.9, 9999.99, 99999, 999999  # with either sign, as loggers write a missing value
_LARGEST_READING = 1e12
STUCK_FROM = 1000  # equal samples in a row
_LEAST_STUCK = 20  # the same, where a block has no others
SPIKE = 3  # times the span of the other samples of its block, by which one sample stands out
_LEAST_FOR_SPIKES = 100  # samples
DAMAGE_EXPONENT = 3


@dataclass
class Spectrum:
    """Counted cycles, in narrow bins of their range."""

    counts: Float[np.ndarray, " bins"] = field(default_factory=lambda: np.zeros(_BINS))
    sums: Float[np.ndarray, " bins"] = field(default_factory=lambda: np.zeros(_BINS))  # of the ranges
    seconds: float = 0.0  # in which they were counted; 0 if that is not known

    def add(self, ranges: np.ndarray, counts: np.ndarray | float = 1.0) -> None:
        decades = np.log10(ranges.clip(10.0**_LEAST_DECADE)) - _LEAST_DECADE
        bins = (_BINS_IN_A_DECADE * decades).astype(int).clip(0, _BINS - 1)
        self.counts += np.bincount(bins, np.broadcast_to(counts, len(bins)), _BINS)
        self.sums += np.bincount(bins, counts * ranges, _BINS)

    def __add__(self, other: "Spectrum") -> "Spectrum":
        return Spectrum(self.counts + other.counts, self.sums + other.sums, self.seconds + other.seconds)

    @property
    def filled(self) -> tuple[np.ndarray, np.ndarray]:
        """The rising ranges, and the cycles that each has."""
        filled = self.counts > 0
        return self.sums[filled] / self.counts[filled], self.counts[filled]

    def moment(self, exponent: float = DAMAGE_EXPONENT) -> float:
        """The sum of the ranges to this power."""
        ranges, counts = self.filled
        return float(counts @ ranges**exponent)


@dataclass
class Incidents:
    """Samples of one kind that were left out."""

    samples: int = 0
    first: str = ""  # where

    def add(self, marked: np.ndarray, where: Callable[[int], str]) -> None:
        if count := int(np.count_nonzero(marked)):
            self.samples += count
            self.first = self.first or where(int(marked.argmax()))


@dataclass
class Channel:
    """One column of a record. Its cycles are kept by the year of the record in which they close."""

    unit: str = ""
    years: dict[int, Spectrum] = field(default_factory=dict)
    missing: Incidents = field(default_factory=Incidents)
    spikes: Incidents = field(default_factory=Incidents)
    stuck: Incidents = field(default_factory=Incidents)
    slow_damage: float = 0.0  # the `moment` of the cycles that no one block holds
    levels: tuple[float, float] | None = None  # the mean of its first block, and that of its last
    _residue: np.ndarray = field(default_factory=lambda: np.zeros(0))
    _run: tuple[float, int, str] = (np.nan, 0, "")  # the last sample, how often it came, and from where

    def count(
        self,
        samples: np.ndarray,
        seconds: float,
        year: int,
        where: Callable[[int], str],
        *,
        keeps_spikes: bool = False,
        keeps_drift: bool = True,
    ) -> None:
        """Add a block of `samples`, which cover so many `seconds`. It is joined to those before."""
        spectrum = self.years.setdefault(year, Spectrum())
        each = seconds / len(samples)
        place = np.arange(len(samples))

        def without(marked: np.ndarray, incidents: Incidents) -> tuple[np.ndarray, np.ndarray]:
            incidents.add(marked, lambda number: where(place[number]))
            return (samples[~marked], place[~marked]) if marked.any() else (samples, place)

        if not -min(_NO_READINGS) < samples.min() <= samples.max() < min(_NO_READINGS):
            sizes = np.abs(samples)
            samples, place = without(~(sizes < _LARGEST_READING) | np.isin(sizes, _NO_READINGS), self.missing)
        if len(samples):
            stuck, earlier = self._stuck(samples, lambda number: where(place[number]))
            samples, place = without(stuck, self.stuck)
            self.stuck.samples += earlier
            spectrum.seconds += each * (len(samples) - earlier)
        if not keeps_spikes and len(samples) >= _LEAST_FOR_SPIKES:
            samples, place = without(_spikes(samples), self.spikes)
        if not len(samples):
            return
        level = float(samples.mean())
        self.levels = level if self.levels is None else self.levels[0], level
        if not keeps_drift and len(samples) > 1:
            samples = samples - np.polynomial.Polynomial.fit(place, samples, 1)(place)

        starts, ends, residue = closed_cycles(samples)
        slow_starts, slow_ends, self._residue = closed_cycles(np.append(self._residue, residue))
        slow = np.abs(slow_ends - slow_starts)
        self.slow_damage += float(np.sum(slow**DAMAGE_EXPONENT))
        spectrum.add(np.append(np.abs(ends - starts), slow))

    def _stuck(self, samples: np.ndarray, where: Callable[[int], str]) -> tuple[np.ndarray, int]:
        """Marks the samples that repeat a value for too long; and counts those of earlier blocks that did."""
        value, before, begun = self._run
        before *= samples[0] == value
        edges = np.concatenate([[0], np.flatnonzero(samples[1:] != samples[:-1]) + 1, [len(samples)]])
        lengths = np.diff(edges)
        is_stuck = lengths >= (STUCK_FROM if len(lengths) > 1 else _LEAST_STUCK)
        is_stuck[0] |= lengths[0] + before >= STUCK_FROM
        earlier = before if is_stuck[0] and before < STUCK_FROM else 0
        self.stuck.first = self.stuck.first or (begun if earlier else "")
        if len(lengths) > 1 or not before:
            before, begun = 0, where(edges[-2])
        self._run = samples[-1], STUCK_FROM if is_stuck[-1] else before + lengths[-1], begun
        if not is_stuck.any():
            return np.zeros(len(samples), bool), 0
        marked = is_stuck.repeat(lengths)
        return marked, int(earlier)

    def close(self) -> None:
        """The record ends, so its residue counts as half cycles."""
        halves = np.abs(np.diff(self._residue))
        self._residue = self._residue[:0]
        self.slow_damage += float(np.sum(halves**DAMAGE_EXPONENT)) / 2
        if self.years:
            self.years[max(self.years)].add(halves, 0.5)

    @property
    def whole(self) -> Spectrum:
        return sum(self.years.values(), Spectrum())


def _spikes(samples: np.ndarray) -> np.ndarray:
    """Marks single samples far from their neighbours. A real peak lasts longer, and so widens the span."""
    before, own, after = samples[:-2], samples[1:-1], samples[2:]
    median = np.maximum(np.minimum(before, own), np.minimum(np.maximum(before, own), after))
    low, high = median.min(), median.max()
    reach = SPIKE * (high - low) if high > low else np.inf
    return (samples < low - reach) | (samples > high + reach)
