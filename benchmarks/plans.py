"""`jaxrel plan` from start to end with an empty cache: its time, its memory, and the plan beside the
baselines.

And the time of a compiled `value_and_grad` of `planning.cost`, in the times and the chances, in float32.

Arguments: `gradients`, or a pattern for the rows of plans to run; by default all. See `whole_process` for J.
"""

import json
import re
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import print_table, seconds
from benchmarks.whole_process import TRIVIAL, measured

RULES = "none", "periodic", "threshold", "due"
NO_RECORD = ", no record"
NO_TARGET = ", no target"
ROWS = (
    "weld",
    "zayas-low",
    "zayas-low" + NO_RECORD,
    "zayas-low" + NO_RECORD + NO_TARGET,
    "jacket",
    "jacket" + NO_RECORD,
    "large-jacket",
)


def cell(found, cost):
    return f"{cost['mean']:.4g}" + ("*" if found["keeps_target"] is False else "")


def row(name):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command = ["-m", "jaxrel", "plan", name.partition(",")[0], "--out", str(folder / "plan.json")]
        if NO_RECORD in name:
            (folder / "record.csv").write_text("year,component,method,result\n")
            command += ["--observations", str(folder / "record.csv")]
        command += ["--min-beta", "0"] * (NO_TARGET in name)
        unit = np.median([measured(["-c", TRIVIAL], folder / "unused")[0] for _ in range(3)])
        elapsed, memory = measured(command, folder / "cache")
        found = json.loads((folder / "plan.json").read_text())
    baselines = (cell(found["baselines"][rule], found["baselines"][rule]) for rule in RULES)
    saving = "{mean:.1%} ({lower:.1%} to {upper:.1%})".format(**found["saving"])
    time = f"{elapsed:.0f} s, {elapsed / unit:.0f} J"
    return [name, cell(found, found["cost"]), *baselines, saving, time, f"{memory:.1f}"]


def gradient_row(name, record, times):
    case = rel.examples.load(name)
    key = jax.random.key(0)
    drawing, futures = seconds(lambda: rel.planning.futures(case.system, case.observations * record, key=key))

    @jax.jit
    @jax.value_and_grad
    def cost(plan, futures):
        return rel.planning.cost(futures, rel.planning.Schedule(*plan), case.costs, key=key).mean

    plan = np.array(times), np.full((len(times), len(case.system.components.names)), 0.5)
    first, *later = (seconds(lambda: cost(plan, futures))[0] for _ in range(8))
    label = name + NO_RECORD * (not record)
    return [label, len(times), f"{drawing:.1f} s", f"{first:.0f} s", f"{1000 * np.median(later):.0f} ms"]


if __name__ == "__main__" and sys.argv[1:] == ["gradients"]:
    rows = (
        ("weld", False, [8.5, 16.5, 23.5]),
        ("weld", True, [19.5, 22.5, 26.5]),
        ("jacket", True, [22.5, 26.5]),
    )
    header = ["case", "campaigns", "futures", "first call", "later calls"]
    print_table(header, (gradient_row(*row) for row in rows))
elif __name__ == "__main__":
    chosen = [name for name in ROWS if re.search(sys.argv[1] if sys.argv[1:] else "", name)]
    print_table(["case", "plan", *RULES, "saving", "first call", "GB"], map(row, chosen))
