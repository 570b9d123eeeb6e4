"""`jaxrel plan` from start to end with an empty cache: its time, its memory, and the plan beside the
baselines.

Arguments: a pattern for the rows to run; by default all. See `whole_process` for J.
"""

import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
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
        seconds, memory = measured(command, folder / "cache")
        found = json.loads((folder / "plan.json").read_text())
    baselines = (cell(found["baselines"][rule], found["baselines"][rule]) for rule in RULES)
    saving = "{mean:.1%} ({lower:.1%} to {upper:.1%})".format(**found["saving"])
    time = f"{seconds:.0f} s, {seconds / unit:.0f} J"
    return [name, cell(found, found["cost"]), *baselines, saving, time, f"{memory:.1f}"]


if __name__ == "__main__":
    chosen = [name for name in ROWS if re.search(sys.argv[1] if sys.argv[1:] else "", name)]
    print_table(["case", "plan", *RULES, "saving", "first call", "GB"], map(row, chosen))
