"""The runs, the error and the own work of `active_learning` with its defaults; or those of Pystra 2.

Usage:
    python -m benchmarks.active_learning published|small|hard SEEDS [--workers N]
    python -m benchmarks.active_learning published|small SEEDS --peer PYTHON_WITH_PYSTRA_2
"""

import argparse
import itertools
import subprocess
import time
import warnings

import jax
import numpy as np

import jaxrel as rel
from benchmarks import costly
from benchmarks.common import covered, print_table
from benchmarks.solver_form import of_peer

SETS = {"published": costly.PUBLISHED, "small": costly.SMALL, "hard": costly.HARD}
CLOSE = 0.15


def ours(problem, seeds, workers):
    """For each seed: the runs, the error, whether it is covered, the seconds, the longest pause."""
    g, x = costly.for_jaxrel(problem, workers=workers)
    rows = []
    for seed in range(seeds):
        times = []
        start = time.process_time()
        result = rel.active_learning(
            g, x, key=jax.random.key(seed), progress=lambda _, times=times: times.append(time.process_time())
        )
        error = abs(float(result.probability) / problem.probability - 1)
        inside = covered(*np.asarray(result.interval), problem.probability, problem.error)
        seconds = time.process_time() - start
        rows.append([result.evaluations, error, inside, seconds, np.diff(times).max(), result.converged])
    return np.array(rows, float)


def summary(name, rows, middle=np.median):
    runs, errors, inside, seconds, longest, converged = rows.T
    return [
        name,
        f"{middle(runs):.0f} ({runs.max():.0f})",
        f"{np.median(errors):.1%} ({errors.max():.0%})",
        *(f"{share.mean():.0%}" for share in (errors <= CLOSE, inside, converged)),
        f"{np.median(seconds):.1f}",
        f"{longest.max():.2f}",
    ]


def our_rows(problems, seeds, workers):
    found = []
    for name, problem in problems.items():
        found.append(ours(problem, seeds, workers))
        yield summary(name, found[-1])
    yield summary("pooled", np.vstack(found), lambda runs: np.exp(np.log(runs).mean()))


def peer_cells(python, name, problem, setting, seeds):
    try:
        found = [of_peer(python, "learn", name, setting, seed) for seed in range(seeds)]
    except subprocess.CalledProcessError as error:
        return ["over 15 s" if error.returncode < 0 else "raised", "", ""]
    runs, probability, seconds = np.array([list(one.values()) for one in found]).T
    error = np.median(np.abs(probability / problem.probability - 1))
    return [f"{np.median(runs):.0f}", f"{error:.0%}", f"{np.median(seconds):.1f}"]


def peer_rows(python, problems, seeds):
    for name, problem in problems.items():
        cells = (peer_cells(python, name, problem, setting, seeds) for setting in ("default", "pc_kriging"))
        yield [name, *itertools.chain(*cells)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", choices=SETS)
    parser.add_argument("seeds", type=int)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--peer")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if given.peer:
        header = ["problem", "default: runs", "error", "s", "PC-Kriging: runs", "error", "s"]
        print_table(header, peer_rows(given.peer, SETS[given.problems], given.seeds))
    else:
        header = ["problem", "runs (most)", "error (most)", "within 15 %", "covered", "converged"]
        print_table(
            [*header, "s", "longest pause, s"], our_rows(SETS[given.problems], given.seeds, given.workers)
        )
