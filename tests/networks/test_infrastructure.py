import itertools

import numpy as np
import pytest
from scipy import sparse, special

import jaxrel as rel
from jaxrel.networks import Model, connectivity, deterioration, fragility, site_hazard


def elements(model, failures):
    return [model.discrete(f"e{n}", ["failed", "fine"], [p, 1 - p]) for n, p in enumerate(failures)]


@pytest.mark.parametrize("seed", range(12))
def test_connectivity_agrees_with_enumeration(seed):
    random, model = np.random.default_rng(seed), Model()
    failures = random.uniform(0.05, 0.6, 7)
    names = elements(model, failures)
    pairs = [(0, 2), (2, 3), (3, 1), *random.integers(6, size=(7, 2)).tolist()]
    needs = [random.choice(7, random.choice(3, p=[0.1, 0.6, 0.3]), replace=False) for _ in pairs]
    edges = [(a, b, [names[n] for n in need] or None) for (a, b), need in zip(pairs, needs, strict=True)]
    connectivity(model, "system", edges, 0, 1)
    exact = 0
    for failed in map(np.array, itertools.product([False, True], repeat=7)):
        links = np.zeros((6, 6))
        for pair, need in zip(pairs, needs, strict=True):
            links[tuple(pair)] += not failed[need].any()
        group = sparse.csgraph.connected_components(links, directed=False)[1]
        exact += (group[0] != group[1]) * np.where(failed, failures, 1 - failures).prod()
    assert model.compile().posterior("system")["failed"] == pytest.approx(exact, abs=1e-14)


def test_a_network_of_many_elements_needs_no_large_table():
    model = Model()
    names = elements(model, [0.01] * 120)
    connectivity(model, "system", [(n // 3, n // 3 + 1, name) for n, name in enumerate(names)], 0, 40)
    assert model.compile().posterior("system")["failed"] == pytest.approx(1 - (1 - 1e-6) ** 40)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([("A", "B", "e9")], "unknown element 'e9'"),
        ([("A", "C", "e0")], "unknown place 'B'"),
        ([("A", "C", "e0"), ("D", "B", None)], "no path"),
        ([("A", "B")], "is not .place, place, elements."),
    ],
)
def test_faulty_edges_are_refused(edges, message):
    model = Model()
    elements(model, [0.1])
    with pytest.raises(rel.InputError, match=message):
        connectivity(model, "system", edges, "A", "B")


@pytest.mark.long
def test_hazard_fragility_and_deterioration_against_lognormal_algebra():
    model, lognormal = Model(), lambda mean, std: rel.Lognormal(log_mean=mean, log_std=std)
    model.continuous("H", lognormal(0, 0.4), observable=True)
    fragility(model, "pump", site_hazard(model, "local", "H", lognormal(-0.2, 0.1)), lognormal(2, 0.3))
    capacity = model.continuous("Q0", lognormal(1, 0.2), observable=True)
    for year in (1, 2):
        capacity = deterioration(model, f"Q{year}", capacity, lognormal(-0.1, 0.1))
    network = model.compile(samples=2**19)
    beta = lambda evidence: -special.ndtri(network.posterior("pump", evidence)["failed"])
    assert beta({}) == pytest.approx(2.2 / 0.26**0.5, abs=0.02)
    assert beta({"H": 3.0}) == pytest.approx((2.2 - np.log(3)) / 0.1**0.5, abs=0.02)
    assert network.mean("Q2", {"Q0": 2.0}) == pytest.approx(2 * np.exp(-0.19), rel=0.003)
