"""A batch of FORM problems beside OpenTURNS: RP8 and RP14, each with 100,000 different thresholds."""

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import print_table, seconds
from tests.peers import openturns_event, openturns_search
from tests.problems import PROBLEMS

BATCH, PEER_RUNS = 100_000, 100
THRESHOLDS = {"RP8": 100.0, "RP14": 15.0}  # the largest; g must exceed one of them


def openturns(name, thresholds):
    """Its fastest solver here, on a symbolic function with its exact gradient."""
    event = openturns_event(name)
    solve = openturns_search(event.getFunction(), event.getAntecedent().getDistribution())
    solve(0.0)  # its parser compiles on first use
    return seconds(lambda: np.array([solve(threshold) for threshold in thresholds]))


def ours(name):
    problem, x = PROBLEMS[name], PROBLEMS[name].variables()
    solve = lambda threshold: rel.form(lambda v: problem.g(v) - threshold, x).beta
    return jax.jit(lambda thresholds: jax.lax.map(solve, thresholds, batch_size=1000))


if __name__ == "__main__":
    rows = []
    for name, largest in THRESHOLDS.items():
        thresholds = np.random.default_rng(0).uniform(-largest, largest, BATCH)
        peer_time, peer_betas = openturns(name, thresholds[:PEER_RUNS])
        for precision in ("float32", "float64"):
            with jax.enable_x64(precision == "float64"):
                solve = ours(name)
                first, _ = seconds(lambda solve=solve, t=thresholds: solve(t))
                time, betas = seconds(lambda solve=solve, t=thresholds: solve(t))
            betas, each, peer_each = np.asarray(betas), time / BATCH, peer_time / PEER_RUNS
            assert np.isfinite(betas).all()
            gap = np.abs(betas[:PEER_RUNS] - peer_betas).max()
            timings = [f"{first - time:.1f}", f"{each * 1e6:.1f}", f"{peer_each * 1e6:,.0f}"]
            rows.append([name, precision, *timings, f"{peer_each / each:,.0f}", f"{gap:.0e}"])
    print_table(
        ["problem", "precision", "compile, s", "us", "OpenTURNS, us", "ahead", "beta differs by"], rows
    )
