"""One line of the table."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from benchmarks.common import processor_seconds


@dataclass
class Row:
    HEADER: ClassVar = (
        "work",
        "against",
        "ratio",
        "ours; theirs",
        "accuracy",
        "first call",
        "breaks even after",
    )

    work: str
    against: str
    ratio: float
    times: str
    accuracy: str = ""
    first: float = 0  # the seconds of our first call
    saved: float = 0  # the seconds that each later problem saves, at equal accuracy
    is_cost: bool = False  # whether the ratio is a cost, and not a lead

    @classmethod
    def of_times(cls, work, against, ours, theirs, accuracy, first=0, variance_ratio=1):
        """From the seconds for one problem. `variance_ratio` is their squared error over ours."""
        times, matched = f"{duration(ours)}; {duration(theirs)}", theirs * variance_ratio
        return cls(work, against, matched / ours, times, accuracy, first, matched - ours)

    def cells(self):
        behind = self.ratio < 1 and not self.is_cost
        factor = 1 / self.ratio if behind else self.ratio
        kind = "as much" if self.is_cost else "behind" if behind else "ahead"
        ratio = f"{factor:,.{int(factor < 10)}f} times {kind}"
        even = (
            f"{max(float(f'{self.first / self.saved:.2g}'), 1):,.0f}" if self.saved > 0 else "never" * behind
        )
        first = [duration(self.first), even] if self.first else ["", ""]
        return [self.work, self.against, ratio, self.times, self.accuracy, *first]


def duration(seconds):
    units = ("s", 1), ("ms", 1e-3), ("\u00b5s", 1e-6), ("ns", 1e-9)
    name, size = next((unit for unit in units if seconds >= unit[1]), units[-1])
    return f"{seconds / size:.{int(seconds < 10 * size)}f} {name}"


def timed(call, repeats=5):
    """The processor's seconds for the first call and the median later one; and the last result.

    `call` takes a seed.
    """
    first, _ = processor_seconds(lambda: call(0))
    runs = [processor_seconds(lambda seed=seed: call(seed)) for seed in range(1, repeats + 1)]
    return first, float(np.median([run[0] for run in runs])), runs[-1][1]
