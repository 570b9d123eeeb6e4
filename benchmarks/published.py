"""The Zayas frame beside the values of Schneider, Thöns and Straub (2017)."""

import functools

import jax

import jaxrel as rel
from benchmarks.common import print_table
from tests.references import RECORDS

PUBLISHED = {
    ("evidence", "major"): "0.671; 0.688; 0.704",
    ("evidence", "found"): "3.66 to 3.74e-3; 3.82 to 3.90e-3; 3.86 to 3.93e-3",
    ("evidence", "campaign"): "0.17; 0.26; 0.34",
    ("annual, year 10", "minor"): "7.08 to 8.49e-5; 0.864 to 1.01e-4; 2.94 to 3.79e-5",
    ("annual, year 10", "major"): "1.22 to 3.54e-6; 1.89 to 4.53e-6; 1.06 to 3.2e-6",
    ("annual, year 10", "found"): "2.64 to 3.79e-3; 6.14 to 7.79e-3; 2.96 to 4.13e-3",
}


@functools.cache
def assessed(dependence, record):
    system = rel.examples.load(f"zayas-{dependence}").system
    return rel.assess(system, RECORDS[record], key=jax.random.key(0), smooth=True)


def ours(quantity, record):
    results = [assessed(dependence, record) for dependence in ("low", "medium", "high")]
    bands = [result.evidence if quantity == "evidence" else result.annual[9] for result in results]
    return "; ".join(f"{band.probability:.3g}" for band in bands)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = ([*job, published, ours(*job)] for job, published in PUBLISHED.items())
    print_table(["quantity", "record", "published", "jaxrel"], rows)
