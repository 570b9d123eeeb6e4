"""All marginals of a network for new evidence, beside pyAgrum's fastest engine.

`python -m benchmarks.headline.marginals FILE.bif ...` does the same for networks of your own.
"""

import sys
from pathlib import Path

import numpy as np

import jaxrel as rel
from benchmarks.common import print_table, processor_seconds
from benchmarks.headline.row import Row
from tests.discrete_networks import random_network, to_pyagrum

QUERIES = 20
OBSERVED_SHARE = 0.1  # of the nodes, drawn anew for each query


def queries(network):
    """Evidence from samples of the network itself, so that it is possible."""
    random, nodes = np.random.default_rng(0), network.nodes
    for _ in range(QUERIES + 1):
        drawn = {}
        for name, node in nodes.items():
            row = network.tables[name][tuple(drawn[parent] for parent in node.parents)]
            drawn[name] = random.choice(len(row), p=row)
        seen = random.choice(list(nodes), round(OBSERVED_SHARE * len(nodes)), replace=False).tolist()
        yield {name: nodes[name].states[drawn[name]] for name in seen}


def pyagrum_at_its_best(network, first, later):
    """It keeps its engine, uses one thread, and is not charged for turning its answers into arrays."""
    import pyagrum

    bayes, numbered = to_pyagrum(network), network.nodes

    def timed(kind):
        engine = kind(bayes)
        engine.setNumberOfThreads(1)

        def answer(evidence):
            engine.setEvidence({name: numbered[name].states.index(state) for name, state in evidence.items()})
            engine.makeInference()
            return [engine.posterior(name) for name in numbered]

        answer(first)
        time = processor_seconds(lambda: [len(answer(evidence)) for evidence in later])[0]
        return time / len(later), [table.toarray() for table in answer(later[-1])]

    return min(map(timed, (pyagrum.LazyPropagation, pyagrum.ShaferShenoyInference)), key=lambda run: run[0])


def compare(name, network):
    first, *later = queries(network)
    building = processor_seconds(lambda: len(network.marginals(first)))[0]
    time = processor_seconds(lambda: [len(network.marginals(evidence)) for evidence in later])[0] / QUERIES
    peer_time, expected = pyagrum_at_its_best(network, first, later)
    found = network.marginals(later[-1]).values()
    gap = max(
        np.abs(list(ours.values()) - theirs).max() for ours, theirs in zip(found, expected, strict=True)
    )
    work = f"all marginals, {name}, {len(network.nodes)} nodes"
    return Row.of_times(work, "pyAgrum", time, peer_time, f"they differ by {gap:.0e}", building)


def all_marginals():
    for size in 37, 120:
        yield compare("a random network", random_network(size, size=size, most_states=4, most_parents=2))


if __name__ == "__main__":
    rows = (compare(Path(path).stem, rel.networks.load(path)) for path in sys.argv[1:])
    print_table(Row.HEADER, (row.cells() for row in rows))
