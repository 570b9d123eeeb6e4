"""How the hierarchical engine's time and memory grow. Each row runs in a process of its own."""

import multiprocessing
import resource

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import print_table, seconds
from tests.references import RECORDS, clear


def bars(count):
    """`daniels-low` with so many bars, and the same total strength."""
    small = rel.examples.load("daniels-low").system
    variables = small.components.variables
    given = jax.tree.map(lambda leaf: leaf[0], variables.marginals | variables.constants)
    physical = {name: 0.2 for name in variables.marginals if name != "stress_scale"}
    components = rel.Components(count, rel.Paris(), given, physical, normal_correlation={"stress_scale": 0.2})
    structure = rel.Daniels(count, strength=rel.Normal(mean=3.09 / count, cov=0.15))
    return rel.System(components, structure, small.load, years=50, methods=small.methods)


def zayas():
    return rel.examples.load("zayas-low").system


def repeated(components, years):
    return [row for year in years for row in clear(year, components)]


FIRST_FOUND = {3: 24, 9: 32, 14: 16, 21: 32}
FULL = [
    (year, hotspot, "mpi", "found" if year >= FIRST_FOUND.get(hotspot, 99) else "none")
    for year in range(8, 41, 8)
    for hotspot in range(1, 23)
]
JOBS = {
    "Zayas, 6 inspections": (zayas, RECORDS["major"], True),
    "Zayas, 60 on the same hotspots": (zayas, repeated(range(15, 21), range(4, 41, 4)), True),
    "Zayas, 110 with cracks found": (zayas, FULL, True),
    "Zayas, campaign": (zayas, RECORDS["campaign"], True),
    "Zayas, campaign, filtered (4 years with observations)": (zayas, RECORDS["campaign"], False),
    "100 bars, 10 inspections": (lambda: bars(100), RECORDS["ten bars"], True),
    "100 bars, 100 on the same bars": (lambda: bars(100), repeated(range(1, 11), range(4, 41, 4)), True),
    "1,000 bars, 10 inspections": (lambda: bars(1000), RECORDS["ten bars"], True),
}


def measure(name):
    jax.config.update("jax_enable_x64", True)
    build, record, smooth = JOBS[name]
    system = build()
    run = lambda seed: rel.assess(
        system, record, key=jax.random.key(seed), smooth=smooth, engine="hierarchical"
    )
    (cold, _), (warm, result) = seconds(lambda: run(0)), seconds(lambda: run(1))
    widest = max(np.max(band.upper / band.probability - 1) for band in (result.annual, result.cumulative))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [
        name,
        f"{result.evidence.probability:.1e}",
        f"{widest:.1%}",
        f"{cold:.0f}",
        f"{warm:.1f}",
        f"{memory:.1f}",
    ]


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        header = ["job", "evidence", "widest interval, each way", "cold, s", "compiled, s", "memory, GB"]
        print_table(header, pool.imap(measure, JOBS))
