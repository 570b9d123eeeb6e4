"""The references of Luque and Straub's two cases beside the dbn engine's answers, with default settings.

An argument picks cases and records by a pattern, such as `zayas.*3 mm`.
"""

import re
import sys

import jax
from scipy.stats import norm

import jaxrel as rel
from benchmarks.common import covered, print_table, seconds
from tests.references import RECORDS, REFERENCES


def row(entry):
    system, record = rel.examples.load(entry.case).system, RECORDS[entry.record]
    time, result = seconds(
        lambda: rel.assess(system, record, key=jax.random.key(0), smooth=entry.smooth, engine="dbn")
    )
    pairs = [(band, value) for _, band, value in entry.compare(result)]
    gap = max(abs(float(band.beta) - norm.isf(value)) for band, value in pairs)
    inside = sum(covered(band.lower, band.upper, value, 0.02) for band, value in pairs)
    return [
        entry.case,
        entry.record,
        f"{gap:.3f}",
        f"{inside} of {len(pairs)}",
        f"{result.worst_cov:.3f}",
        f"{time:.0f}",
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    pattern = [*sys.argv[1:], ""][0]
    cases = [entry for entry in REFERENCES if entry.case in ("daniels-ten", "zayas-dbn")]
    header = ["case", "record", "largest error in beta", "within the interval", "worst cov", "seconds"]
    print_table(header, (row(entry) for entry in cases if re.search(pattern, f"{entry.case} {entry.record}")))
