"""Compiling the example networks, answering new evidence, and batches of queries against pyAgrum."""

import sys
from time import process_time

import jax
import numpy as np
import pyagrum
from scipy.special import ndtri

import jaxrel as rel
from benchmarks.common import print_table, processor_seconds, seconds
from tests.discrete_networks import random_network, to_pyagrum

QUERIES = 1000


def compiled(example):
    """The processor's time is given too: on a busy machine it is the better guide."""
    start = process_time()
    elapsed, network = seconds(example)
    print(f"{network}: compiled in {elapsed:.1f} s, with {process_time() - start:.1f} s of processor time")
    return network


def frame():
    """In a fresh process, so the times include JAX's compilation."""
    single = compiled(rel.examples.portal_frame)
    life = compiled(lambda: rel.examples.portal_frame_life(replace_after=0))
    for measured in (), (50, 100), (150, 100), (150, 200):
        evidence = dict(zip(["M4", "M5"], measured, strict=False))
        print(f"beta {measured}: {-ndtri(single.posterior('E', evidence)['failed']):.3f}")
    for evidence in {}, {"M4": 120, "M5": 120}, {"M4": 180, "M5": 180}:
        print(f"cost of keeping {evidence}: {-life.expected_utilities(evidence)['keep']:.0f}")
    for nodes in "M4", "M5", ["M4", "M5"]:
        print(f"value of {nodes}: {life.value_of_information(nodes):.0f}")
    for year in 5, 10:
        later = rel.examples.portal_frame_life(replace_after=year)
        print(f"after {year} years: {later.expected_utilities({'M4': 100, f'E_{year}': 'safe'})}")


def railway():
    """Each step's evidence is new to the network, so the time includes finding the order of elimination."""
    network = compiled(rel.examples.railway)
    rows = []
    for step, evidence in rel.examples.railway_observations().items():
        time, system = seconds(lambda evidence=evidence: network.posterior("network_10", evidence)["failed"])
        bridge, mode = network.posterior("bridge1_10", evidence)["failed"], network.mean("U_H", evidence)
        rows.append([step, f"{bridge:.3e}", f"{system:.3e}", f"{mode:.2f}", f"{time:.3f}"])
    print_table(["step", "bridge 1, year 10", "network, year 10", "mean of U_H", "seconds"], rows)


def batch(network, target, observed):
    """pyAgrum gets one target, keeps its engine between queries, and uses the fastest of its engines."""
    random = np.random.default_rng(0)
    states = np.stack(
        [random.integers(len(network.nodes[name].states), size=QUERIES) for name in observed], 1
    )
    query = jax.jit(jax.vmap(lambda row: network.joint(target, dict(zip(observed, row, strict=True)))))
    compiling, ours = processor_seconds(lambda: query(states))
    time = np.median([processor_seconds(lambda: query(states))[0] for _ in range(5)])
    bayes, evidence = to_pyagrum(network), [dict(zip(observed, row, strict=True)) for row in states.tolist()]

    def peer(kind, count):
        engine = kind(bayes)
        engine.setNumberOfThreads(1)
        engine.addTarget(target)
        return np.array(
            [(engine.updateEvidence(e), engine.posterior(target).toarray())[1] for e in evidence[:count]]
        )

    kinds = pyagrum.LazyPropagation, pyagrum.ShaferShenoyInference, pyagrum.VariableElimination
    fastest = min(kinds, key=lambda kind: processor_seconds(lambda: peer(kind, 20))[0])
    best, theirs = processor_seconds(lambda: peer(fastest, QUERIES))
    error = np.abs(ours - theirs).max()
    return [
        f"{1e3 * time:.1f}",
        f"{1e3 * best:.0f}",
        f"{best / time:.0f}",
        f"{compiling:.1f}",
        f"{error:.0e}",
    ]


def batches():
    def row(size, most_states, count):
        network = random_network(size, size=size, most_states=most_states)
        label = f"{size} nodes of up to {most_states} states, {count} observed"
        return [label, *batch(network, "n0", list(network.nodes)[-count:])]

    rows = [row(12, 4, 4), row(30, 4, 8), row(30, 6, 8)]
    print_table(["network", "jaxrel, ms", "pyAgrum, ms", "ratio", "compile, s", "largest difference"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in (frame, railway, batches):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
