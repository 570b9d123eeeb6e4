"""Small discrete networks, and their posteriors by brute force."""

import numpy as np

from jaxrel.networks import Model

YES_NO = ["yes", "no"]


def asia():
    """Lauritzen and Spiegelhalter (1988)."""
    model = Model()
    row = lambda p: np.stack([p, 1 - np.asarray(p)], axis=-1)
    model.discrete("asia", YES_NO, row(0.01))
    model.discrete("smoke", YES_NO, row(0.5))
    model.discrete("tub", YES_NO, row([0.05, 0.01]), "asia")
    model.discrete("lung", YES_NO, row([0.1, 0.01]), "smoke")
    model.discrete("bronc", YES_NO, row([0.6, 0.3]), "smoke")
    model.discrete("either", YES_NO, row([[1, 1], [1, 0]]), ["lung", "tub"])
    model.discrete("xray", YES_NO, row([0.98, 0.05]), "either")
    model.discrete("dysp", YES_NO, row([[0.9, 0.8], [0.7, 0.1]]), ["bronc", "either"])
    return model.compile()


def random_network(seed, size=12, most_states=6, most_parents=3):
    random, model, counts = np.random.default_rng(seed), Model(), []
    for n in range(size):
        parents = random.choice(n, min(n, random.integers(most_parents + 1)), replace=False)
        counts.append(int(random.integers(2, most_states + 1)))
        table = random.dirichlet(np.ones(counts[n]), [counts[p] for p in parents])
        model.discrete(f"n{n}", [f"s{k}" for k in range(counts[n])], table, [f"n{p}" for p in parents])
    return model.compile()


def full_joint(network):
    """With an axis for each node, in the order of `network.nodes`."""
    axis = {name: n for n, name in enumerate(network.nodes)}
    operands = [
        (network.tables[n.name], [axis[x] for x in (*n.parents, n.name)]) for n in network.nodes.values()
    ]
    return np.einsum(*(part for operand in operands for part in operand), list(axis.values()))


def to_pyagrum(network):
    import pyagrum

    peer = pyagrum.BayesNet()
    for node in network.nodes.values():
        peer.add(pyagrum.LabelizedVariable(node.name, node.name, list(node.states)))
        for parent in reversed(node.parents):
            peer.addArc(parent, node.name)
        peer.cpt(node.name).fillWith(network.tables[node.name].ravel().tolist())
    return peer
