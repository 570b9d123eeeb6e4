"""`jaxrel plan` from start to end with an empty cache: its time, its memory, and the plan beside the
baselines.

And the time of a compiled `value_and_grad` of `planning.cost`, in the times and the chances, in float32.

And plans for the weld of Morato et al. (2022) beside their lower bounds.

Arguments: `gradients`, `bounds`, or a pattern for the rows of plans to run; by default all. See
`whole_process` for J.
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
from tests.planning.followed import Welds

RULES = "none", "periodic", "threshold", "due", "fixed"
NO_RECORD = ", no record"
FIXED = ", `--fixed`"
ROWS = (
    "weld",
    "zayas-low",
    "zayas-low" + NO_RECORD,
    "jacket",
    "jacket" + FIXED,
    "wind-farm",
    "road-bridge",
    "oc4-jacket",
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
        command += ["--fixed"] * (FIXED in name)
        unit = np.median([measured(["-c", TRIVIAL], folder / "unused")[0] for _ in range(3)])
        elapsed, memory = measured(command, folder / "cache")
        found = json.loads((folder / "plan.json").read_text())
    baselines = (cell(one, one) if (one := found["baselines"].get(rule)) else "" for rule in RULES)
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


def bound_row(count, campaign, renewal):
    prices = {"campaign": campaign, "inspection": {"ndt": 1}, "repair": {"renewal": renewal}, "failure": 1000}
    assets = {f"T{number}": [f"W{number}"] for number in range(count)}
    welds = Welds(assets, prices | {"discount_rate": 0.05}, is_fleet=count > 1)
    elapsed, plan = seconds(lambda: rel.planning.plan(welds.system, welds.costs, key=jax.random.key(0)))
    cost = plan.cost
    figures = f"{plan.baselines['fixed'].mean:.4g}", f"{cost.mean:.4g} ± {cost.upper - cost.mean:.2g}"
    gap = f"{plan.lower_bound:.4g}", f"{1 - plan.lower_bound / cost.mean:.0%}"
    return [count, campaign, renewal, *figures, len(plan.rules.steps), *gap, f"{elapsed:.0f} s"]


if __name__ == "__main__" and sys.argv[1:] == ["bounds"]:
    jax.config.update("jax_enable_x64", True)
    header = ["welds", "campaign", "renewal", "best schedule", "plan", "steps", "bound", "gap", "time"]
    print_table(header, (bound_row(*row) for row in ((1, 0, 50), (1, 0, 10), (50, 5, 10), (50, 20, 50))))
elif __name__ == "__main__" and sys.argv[1:] == ["gradients"]:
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
