"""Fits crack growth to half of the specimens of a data set, and predicts the lives of the others.

Arguments: the paths of CSV files with a header, whose last three columns are the specimen, the cycles and the
size. Virkler's tests are `VirklerData.csv` of WarrRich/Virkler-Data, and those of Alloy-A are
`csv/nlme/Fatigue.csv` of vincentarelbundock/Rdatasets.

A specimen's life is the count at its last reading, and the critical size is that reading. The prediction has
the first reading and so many more as `EARLY`, but no more than a third of them. The halves are drawn afresh
for each of several splits.
"""

import csv
import sys
from pathlib import Path

import numpy as np

import jaxrel as rel
from benchmarks.common import print_table

EARLY = 4
SPLITS = 10


def histories(path):
    by_specimen = {}
    with open(path, newline="") as file:
        for *_, specimen, cycles, size in list(csv.reader(file))[1:]:
            by_specimen.setdefault(specimen, []).append((float(cycles), float(size)))
    return [np.array(sorted(rows)).T for rows in by_specimen.values()]


def split(specimens, seed):
    """The shares of the lives that the intervals hold, and their widths: without readings, and with them."""
    order = np.random.default_rng(seed).permutation(len(specimens))
    fitted, others = ([specimens[i] for i in half] for half in np.array_split(order, 2))
    fit = rel.fit_crack_growth(*zip(*fitted, strict=True))
    rows = []
    for cycles, sizes in others:
        counts = 1, 1 + min(EARLY, max(len(cycles) // 3, 1))
        low, _, high = np.transpose(
            [fit.life(cycles[:n], sizes[:n], critical_size=sizes[-1]) for n in counts]
        )
        rows.append([*((low <= cycles[-1]) & (cycles[-1] <= high)), *(high - low) / cycles[-1]])
    return np.mean(rows, axis=0)


def row(path):
    specimens = histories(path)
    splits = np.array([split(specimens, seed) for seed in range(SPLITS)])
    before, after, wide, narrow = splits.mean(0)
    covered = f"{after:.0%} ({splits[:, 1].min():.0%} to {splits[:, 1].max():.0%})"
    return Path(path).name, len(specimens), covered, f"{narrow:.0%}", f"{before:.0%}", f"{wide:.0%}"


if __name__ == "__main__":
    header = (
        "data",
        "specimens",
        "90 % intervals hold",
        "width, of the life",
        "without readings: hold",
        "width",
    )
    print_table(header, map(row, sys.argv[1:]))
