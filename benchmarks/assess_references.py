"""Every reference value beside an engine's answer, with default settings.

Arguments: the engine, then optionally a pattern for the cases and records to run, such as `zayas.*major`.
"""

import re
import resource
import sys

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import print_table, seconds
from tests.references import RECORDS, REFERENCES


def row(entry, engine):
    system = rel.examples.load(entry.case).system
    run = lambda: rel.assess(
        system, RECORDS[entry.record], key=jax.random.key(0), smooth=entry.smooth, engine=engine
    )
    time, result = seconds(run)
    name, gap = max(
        ((name, float(band.probability / value - 1)) for name, band, value in entry.compare(result)),
        key=lambda pair: abs(pair[1]),
    )
    bands = result.annual, result.cumulative, result.evidence
    widest = max(np.max(band.upper / band.probability - 1) for band in bands)
    return [entry.case, entry.record, f"{gap:+.1%} ({name})", f"{widest:.1%}", f"{time:.0f}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    engine, pattern = [*sys.argv[1:], ""][:2]
    chosen = [entry for entry in REFERENCES if re.search(pattern, f"{entry.case} {entry.record}")]
    header = ["case", "record", "furthest from its reference", "widest interval, each way", "seconds"]
    print_table(header, (row(entry, engine) for entry in chosen))
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")
