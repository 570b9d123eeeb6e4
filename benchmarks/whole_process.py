"""`jaxrel run` from start to end, with defaults: its time with an empty cache and a full one, and its memory.

Times are also given in J, the time that a new Python takes to import JAX and run one trivial kernel. Where a
case has references, the last column is the one furthest off, less twice its own standard error.
Arguments: the names of the cases to run; by default all.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxrel as rel
from benchmarks.common import print_table
from jaxrel.lifetime.model.record import last_year
from tests.owner_references import REFERENCES, comparisons

TRIVIAL = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
YEARLY = "zayas-low, yearly"  # the six hotspots of the lower braces, in each of 40 years
CASES = "weld", "zayas-low", YEARLY, "jacket", "wind-farm", "large-jacket"


def measured(arguments, cache):
    """The seconds and the gigabytes of a new Python."""
    start = time.perf_counter()
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    process = subprocess.Popen([sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def furthest(name, path):
    if name not in REFERENCES:
        return ""
    now = last_year(rel.examples.load(name).observations)
    gaps = (
        (abs(float(band.probability) / value - 1) - 2 * error, label)
        for label, band, value, error in comparisons(name, rel.Assessment.load(path), now)
    )
    return "{:.1%} ({})".format(*max(gaps))


def row(name):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command = ["-m", "jaxrel", "run", name.partition(",")[0], "--out", str(folder / "result.json")]
        if name == YEARLY:
            rows = (f"{year},{hotspot},mpi,none\n" for year in range(1, 41) for hotspot in range(15, 21))
            (folder / "record.csv").write_text("year,component,method,result\n" + "".join(rows))
            command += ["--observations", str(folder / "record.csv")]
        unit = np.median([measured(["-c", TRIVIAL], folder / "unused")[0] for _ in range(3)])
        (first, most), (second, again) = (measured(command, folder / "cache") for _ in range(2))
        cov = json.loads((folder / "result.json").read_text())["worst_cov"]
        times = (f"{seconds:.0f} s, {seconds / unit:.1f} J" for seconds in (first, second))
        return [
            name,
            f"{unit:.1f}",
            *times,
            f"{max(most, again):.1f}",
            f"{cov:.1%}",
            furthest(name, folder / "result.json"),
        ]


if __name__ == "__main__":
    header = ["case", "J, s", "first call", "second call", "memory, GB", "worst cov", "beyond its references"]
    print_table(header, map(row, sys.argv[1:] or CASES))
