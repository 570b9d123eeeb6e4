"""`jaxrel run` from start to end, with defaults: its time with an empty cache and a full one, and its memory.

Times are also given in J, the time that a new Python takes to import JAX and run one trivial kernel. For the
jackets, `jacket_script` stands beside it. Where a case has references, the last column is the one furthest
off, less twice its own standard error. Arguments: examples or case files; by default all of `CASES`.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import print_table
from jaxrel.lifetime.model.record import last_year
from tests.lifetime.sketches import OVERLAPPING_GROUPS, Sketch
from tests.owner_references import REFERENCES, comparisons

TRIVIAL = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
SCRIPTED = "jacket", "large-jacket"
WELDS_IN_A_ZONE = 25


def in_series(count):
    """So many welds, each with its own stress and two inspections."""
    return Sketch(
        stress=tuple(np.round(9 + 0.025 * (np.arange(count) % 97), 3)),
        record=tuple((year, weld, "ec", "none", None) for year in (5, 10) for weld in range(count)),
        stress_cov=0.2,
        of_material=0.3,
        in_zone=0.6,
        zone=tuple(np.arange(count) % (count // WELDS_IN_A_ZONE)),
        needed=count,
        years=30,
    )


MADE_UP = {
    "overlapping groups": OVERLAPPING_GROUPS,
    "500 welds": in_series(500),
    "5,000 welds": in_series(5000),
}
CASES = "weld", "wind-farm", "zayas-low", *SCRIPTED, "road-bridge", "oc4-jacket", *MADE_UP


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


def case_file(name, folder):
    """A copy of the case, which may be edited."""
    if name in MADE_UP:
        folder.mkdir()
        return MADE_UP[name].write(folder)
    if Path(name).is_file():
        return shutil.copytree(Path(name).parent, folder) / Path(name).name
    subprocess.run([sys.executable, "-m", "jaxrel", "init", name, folder], check=True, capture_output=True)
    return folder / "case.toml"


def beside_the_script(case):
    """The script's whole process, and the processor time of a second `assess` over the script's own."""
    script = ["-m", "benchmarks.jacket_script", str(case.parent)]
    start = time.perf_counter()
    theirs = json.loads(subprocess.check_output([sys.executable, *script]))
    seconds = time.perf_counter() - start
    loaded = rel.read_case(case)
    target = {"target_beta": loaded.target_beta, "target_on": loaded.target_on}
    for seed in range(2):
        start = time.process_time()
        result = rel.assess(loaded.system, loaded.observations, key=jax.random.key(seed), **target)
    ratio = (time.process_time() - start) / theirs["processor_seconds"]
    gap = float(result.hazard.probability[-1]) / theirs["hazard"][-1] - 1
    return f"{seconds:.1f} s", f"{ratio:.1f}; last hazard {gap:+.1%}"


def row(name):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        case, saved = case_file(name, folder / "case"), folder / "result.json"
        command = ["-m", "jaxrel", "run", str(case), "--out", str(saved)]
        unit = np.median([measured(["-c", TRIVIAL], folder / "unused")[0] for _ in range(3)])
        runs = [measured(command, folder / "cache") for _ in range(2)]
        accuracy = f"{json.loads(saved.read_text())['worst_cov']:.1%}", furthest(name, saved)
        script = beside_the_script(case) if name in SCRIPTED else ("", "")
        if name == "jacket":
            with (case.parent / "record.csv").open("a") as record:
                record.write("20,M30-a,depth-gauge,measured,0.7\n")
            runs.append(measured(command, folder / "cache"))
        times = [f"{seconds:.1f} s, {seconds / unit:.1f} J" for seconds, _ in runs]
        memory = f"{max(gigabytes for _, gigabytes in runs):.1f}"
        return [name, f"{unit:.1f}", *[*times, ""][:3], memory, *script, *accuracy]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.AssumptionWarning)
    header = ["case", "J, s", "no cache", "again", "after an edit", "GB", "the script", "`assess` / script"]
    print_table([*header, "worst cov", "beyond its references"], map(row, sys.argv[1:] or CASES))
