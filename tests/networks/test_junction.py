"""All marginals at once, against the full joint table and against one elimination for each node."""

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.networks import Interval, Model
from jaxrel.networks.discrete import junction
from jaxrel.networks.discrete.cliques import cliques_of
from tests.discrete_networks import asia, full_joint, random_network


def one_by_one(network, evidence):
    return {n.name: network.posterior(n.name, evidence) for n in network.nodes.values() if n.kind == "chance"}


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name, posterior in expected.items():
        assert found[name] == pytest.approx(posterior, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(12))
def test_against_the_full_joint_table(seed):
    network, random = random_network(seed, size=9, most_states=4), np.random.default_rng(seed)
    for _ in range(3):  # later evidence reuses the tree
        joint, evidence = full_joint(network), {}
        for axis in random.choice(9, 3, replace=False):
            node = list(network.nodes.values())[axis]
            likelihood = random.random(len(node.states))
            if random.random() < 0.5:
                evidence[node.name], likelihood = node.states[1], np.eye(len(node.states))[1]
            else:
                evidence[node.name] = likelihood
            joint = joint * likelihood.reshape(-1, *[1] * (8 - axis))
        for axis, posterior in enumerate(network.marginals(evidence).values()):
            expected = joint.sum(tuple(set(range(9)) - {axis})) / joint.sum()
            np.testing.assert_allclose(list(posterior.values()), expected, rtol=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_the_cliques_hold_every_scope_and_meet_only_through_their_parents(seed):
    random = np.random.default_rng(seed)
    scopes = [[n, *random.choice(n, min(n, random.integers(4)), replace=False).tolist()] for n in range(40)]
    cliques, earlier = cliques_of(scopes, random.integers(1, 4, 40).tolist(), 2**40), set()
    assert all(any(set(scope) <= set(clique.variables) for clique in cliques) for scope in scopes)
    for number, (variables, parent, separator) in enumerate(cliques):
        assert parent < number and set(variables) & earlier == set(separator)
        assert set(separator) <= set(cliques[parent].variables)
        earlier |= set(variables)


def test_evidence_beyond_the_range_of_a_float_that_is_later_reversed():
    model = Model()
    model.discrete("cause", ["a", "b"], [0.5, 0.5])
    for n in range(7):
        model.discrete(f"sign{n}", ["a", "b"], [[1, 1e-120], [1e-120, 1]], ["cause"])
    found = model.compile().marginals({f"sign{n}": "a" if n < 4 else "b" for n in range(7)})
    assert found["cause"]["b"] == pytest.approx(1e-120, rel=1e-9, abs=0)


def test_impossible_evidence_is_refused():
    model = Model()
    model.discrete("cause", ["a", "b"], [1, 0])
    model.discrete("copy", ["a", "b"], np.eye(2), ["cause"])
    model.discrete("again", ["a", "b"], np.eye(2), ["copy"])
    for evidence in {"again": "b"}, {"cause": "b"}, {"copy": [0, 0]}:
        with pytest.raises(rel.InputError, match="probability zero"):
            model.compile().marginals(evidence)


def test_new_tables_are_not_answered_from_the_old_ones():
    network = random_network(0, size=6)
    network.marginals()
    changed = network.with_tables({"n0": network.tables["n0"][::-1]})
    assert_same(changed.marginals({"n5": "s0"}), one_by_one(changed, {"n5": "s0"}))


@pytest.mark.long
def test_values_and_intervals_of_continuous_nodes():
    network = rel.examples.portal_frame()
    for evidence in {"M4": 120.0}, {"M4": 150.0, "M5": Interval(high=140)}, {"M4": 90.0, "M5": 200.0}:
        assert_same(network.marginals(evidence), one_by_one(network, evidence))


def test_a_tree_that_is_too_large_and_a_traced_question_go_node_by_node(monkeypatch):
    network = asia()
    name = list(network.nodes)[-1]
    expected = network.marginals({name: 0})
    traced = jax.jit(lambda state: network.marginals({name: state}))(0)
    assert_same({node: jax.tree.map(float, traced[node]) for node in expected}, expected)
    monkeypatch.setattr(junction, "_MOST_INDICES", 4)
    junction.junction_tree.cache_clear()
    assert_same(network.marginals({name: 0}), expected)
    junction.junction_tree.cache_clear()
