"""One line of the table."""

import resource
from typing import NamedTuple

import numpy as np

from benchmarks.common import seconds


class Row(NamedTuple):
    work: str
    against: str
    ratio: float
    is_cost: bool  # whether the ratio is a cost, and not a lead
    times: str
    accuracy: str
    compile_seconds: float
    bare: str = ""  # the time of the random numbers and the model alone


def timed(call, repeats=5):
    """The seconds of compilation, the median of later calls, and the last result. `call` takes a seed."""
    first, _ = seconds(lambda: call(0))
    runs = [seconds(lambda seed=seed: call(seed)) for seed in range(1, repeats + 1)]
    time = float(np.median([run[0] for run in runs]))
    return max(first - time, 0), time, runs[-1][1]


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
