"""Runs each study in a process of its own, in float64. Given patterns, it only prints those rows."""

import multiprocessing
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.common import markdown_table
from benchmarks.headline import lifetime, marginals, portal, processes, subset
from benchmarks.headline.row import Row

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks" / "speed.md"
STUDIES = [
    processes.first_answer,
    subset.subset_linear,
    subset.subset_large,
    subset.subset_small_problems,
    portal.monte_carlo,
    portal.form,
    marginals.all_marginals,
    lifetime.against_the_paper,
    lifetime.with_more_components,
    processes.memory,
]


def lines(study):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()  # its threads would add to its processor time
    jax.config.update("jax_enable_x64", True)
    found = []
    for row in study():
        found.append(row.cells())
        print(*found[-1], sep="; ", file=sys.stderr, flush=True)
    return found


def hardware():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = (
        "no accelerator"
        if jax.default_backend() == "cpu"
        else f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    )
    tools = ", ".join(f"{name} {version(name)}" for name in ("JAX", "OpenTURNS", "Pystra", "pyAgrum"))
    return f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, {device}; float64; {tools}."


if __name__ == "__main__":
    chosen = [s for s in STUDIES if any(re.search(pattern, s.__name__) for pattern in sys.argv[1:] or [""])]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = [row for found in pool.imap(lines, chosen) for row in found]
    table = f"{hardware()}\n\n{markdown_table(Row.HEADER, rows)}"
    print(table)
    if len(chosen) == len(STUDIES):
        text = PAGE.read_text("utf-8")
        PAGE.write_text(
            re.sub(r"(?s)(?<=<!-- table -->\n).*(?=<!-- end -->)", lambda _: f"{table}\n", text), "utf-8"
        )
