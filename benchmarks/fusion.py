"""What `core.xla.apart` gains: a kernel's processor time with its uses undone, over its own.

The uses in one kernel are undone together, because each stands in for its neighbours. Arguments: patterns of
the workloads' names; by default all. The two versions run by turns, and the median of their ratios counts.
"""

import multiprocessing
import re
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np

from benchmarks.common import print_table
from jaxrel.core import xla

REPEATS = 9
PREPARED = []  # a worker's compiled workload


def subset(rel):
    x = rel.RandomVector({"r": rel.Normal(mean=np.zeros(100), std=1.0)})

    def g(v):
        return 45 - v["r"].sum()

    return lambda: rel.subset_simulation(g, x, key=jax.random.key(0), samples=10_000)


def last_call(module, name, run):
    """The last call of a kernel that `run` makes, to be repeated."""
    kernel, calls = getattr(module, name), []
    setattr(module, name, lambda *arguments: calls.append(arguments) or kernel(*arguments))
    run()
    return lambda: kernel(*calls[-1])


def sampling(rel):
    from jaxrel.lifetime.engines.sampling import engine

    case = rel.examples.load("zayas-low")
    options = {"engine": "sampling", "target_cov": 1, "budget": 1e-6}
    return last_call(engine, "replicate", lambda: rel.assess(case.system, key=jax.random.key(0), **options))


def policy(rel):
    from jaxrel.planning.policies import training

    case = rel.examples.load("daniels-ten")
    options = {"key": jax.random.key(0), "episodes": 1000, "samples": 256}
    return last_call(
        training, "_play", lambda: rel.planning.adaptive_plan(case.system, case.costs, **options)
    )


# The files whose uses each workload is to show.
WORKLOADS = {
    subset: "noise",
    sampling: "history",
    policy: "policy|beliefs",
}


def prepare(workload, undone):
    """In a worker: compile the workload, with or without the uses in its files."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    apart = xla.apart

    def switched(compute):
        caller = sys._getframe(1).f_code.co_filename
        return compute() if undone and re.search(WORKLOADS[workload], caller) else apart(compute)

    for module in [module for name, module in sys.modules.items() if name.startswith("jaxrel.")]:
        if vars(module).get("apart") is apart:
            module.apart = switched
    import jaxrel as rel

    PREPARED.append(workload(rel))
    processor_seconds()


def processor_seconds():
    start = time.process_time()
    jax.block_until_ready(PREPARED[0]())
    return time.process_time() - start


def row(workload):
    worker = partial(multiprocessing.get_context("spawn").Pool, 1)
    with worker() as as_it_is, worker() as without:
        as_it_is.apply(prepare, (workload, False))
        without.apply(prepare, (workload, True))
        times = [[pool.apply(processor_seconds) for pool in (as_it_is, without)] for _ in range(REPEATS)]
    ratio = np.median([undone / kept for kept, undone in times])
    return workload.__name__, f"{np.min(times, axis=0)[0]:.3f}", f"{ratio:.2f}"


if __name__ == "__main__":
    chosen = [w for w in WORKLOADS if any(re.search(pattern, w.__name__) for pattern in sys.argv[1:] or [""])]
    print_table(["workload", "seconds", "times as long without"], map(row, chosen))
