import jax
import jax.numpy as jnp
import numpy as np
import pyagrum
import pytest

from jaxrel import InputError, ReliabilityError
from jaxrel.networks import Interval, Model
from tests.discrete_networks import asia, full_joint, random_network, to_pyagrum

BIT = ["0", "1"]


@pytest.mark.parametrize("seed", range(10))
def test_posteriors_and_evidence_agree_with_pyagrum(seed):
    network, random = random_network(seed, size=25), np.random.default_rng(seed)
    hard, soft, listed = random.permutation(list(network.nodes))[:9].reshape(3, 3).tolist()
    states = {name: node.states for name, node in network.nodes.items()}
    ours = {name: str(random.choice(states[name])) for name in hard}
    ours |= {name: random.random(len(states[name])).tolist() for name in soft}
    theirs = ours | {name: [float(n != 1) for n in range(len(states[name]))] for name in listed}
    ours |= {name: set(states[name]) - {"s1"} for name in listed}
    peer = pyagrum.LazyPropagation(bayes := to_pyagrum(network))
    peer.setEvidence(theirs)
    for name, posterior in network.marginals(ours).items():
        np.testing.assert_allclose(list(posterior.values()), peer.posterior(name).toarray(), atol=1e-9)
    peer = pyagrum.LazyPropagation(bayes)
    peer.setEvidence(evidence := {name: ours[name] for name in hard})
    assert np.exp(network.log_evidence(evidence)) == pytest.approx(peer.evidenceProbability(), rel=1e-9)


def test_joint_and_soft_evidence_agree_with_enumeration():
    network = random_network(3, size=7, most_states=4)
    likelihood = np.linspace(0.2, 3, len(network.nodes["n6"].states))
    evidence = {"n2": 1, "n6": dict(zip(network.nodes["n6"].states, likelihood, strict=True))}
    expected = (full_joint(network) * likelihood)[:, :, 1].sum((0, 2, 3, 5)).T
    np.testing.assert_allclose(network.joint(["n5", "n1"], evidence), expected / expected.sum(), rtol=1e-12)
    assert network.log_evidence(evidence) == pytest.approx(np.log(expected.sum()))
    assert network.log_evidence({}) == 0


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_queries_are_vmapped_over_evidence(precision):
    network = random_network(1)
    states, soft = (
        np.array([0, 1, 1, 99]),
        np.random.default_rng(0).random((4, len(network.nodes["n9"].states))),
    )
    query = lambda state, likelihood: network.joint("n0", {"n11": state, "n9": likelihood, "n7": "s0"})
    found = jax.jit(jax.vmap(query))(states, soft)
    expected = [query(*pair) for pair in zip(states[:3], soft, strict=False)]
    np.testing.assert_allclose(found[:3], expected, rtol=1e-5 if precision == "float32" else 1e-12)
    assert np.isnan(found[3]).all()


def test_gradient_in_the_tables():
    network = asia()

    def lung(p):
        changed = network.with_tables({"smoke": jnp.stack([p, 1 - p])})
        return changed.posterior("lung", {"xray": "yes", "dysp": "yes"})["yes"]

    assert jax.grad(lung)(0.3) == pytest.approx((lung(0.3 + 1e-6) - lung(0.3 - 1e-6)) / 2e-6, rel=1e-7)
    whole = jax.grad(lambda net: net.log_evidence({"smoke": "yes", "lung": "yes"}))(network)
    np.testing.assert_allclose(whole.tables["lung"], [[10, 0], [0, 0]])


def test_evidence_far_below_the_smallest_float(precision):
    model = Model()
    model.discrete("cause", BIT, [0.5, 0.5])
    for n in range(8):
        model.discrete(f"sign{n}", BIT, [[1, 1e-250], [1, 2e-250]], "cause")
    network = model.compile()
    query = lambda state: network.posterior("cause", {f"sign{n}": state for n in range(8)})["0"]
    assert query("1") == pytest.approx(1 / 257, rel=1e-10)
    assert jax.jit(query)(1) == pytest.approx(1 / 257, rel=5e-3 if precision == "float32" else 1e-10)


def test_impossible_evidence():
    model = Model()
    model.discrete("A", BIT, [0.5, 0.5])
    model.discrete("B", BIT, [0.5, 0.5])
    model.discrete("C", BIT, [[[1, 0], [0, 1]], [[0, 1], [0, 1]]], ["A", "B"])
    model.discrete("apart", BIT, [0.5, 0.5])
    network, evidence = model.compile(), {"A": "0", "B": "0", "C": "1"}
    for node in network.nodes:
        with pytest.raises(InputError, match="the evidence has probability zero"):
            network.posterior(node, evidence)
    with pytest.raises(ReliabilityError, match="The evidence has probability zero"):
        network.likelihood_weighting("apart", evidence, key=jax.random.key(0))
    assert network.log_evidence(evidence) == -np.inf


def test_a_dynamic_network_equals_its_unrolled_one():
    detection, growth = [[0.9, 0.1], [0.1, 0.9]], [[0.9, 0.1], [0, 1]]
    step = Model(inputs="before", outputs="D")
    step.discrete("D", BIT, growth, "before")
    step.discrete("Z", BIT, detection, "D")
    dynamic, by_hand = Model(), Model()
    for model in (dynamic, by_hand):
        model.discrete("D_0", BIT, [0.5, 0.5])
        model.discrete("Z_0", BIT, detection, "D_0")
    assert dynamic.unroll(step, range(1, 4), {"before": "D_0"}, carry={"before": "D"}) == {"D": "D_3"}
    by_hand.discrete("D_1", BIT, growth, "D_0")
    for model in (dynamic, by_hand):
        assert model.compile().posterior("D_1", {"Z_0": "1"})["1"] == pytest.approx(0.91)
    assert dynamic.compile().posterior("D_3", {"Z_0": "1"})["0"] == pytest.approx(0.1 * 0.9**3)


def test_marginals_come_at_once_and_a_huge_joint_is_refused():
    model = Model()
    names = [model.discrete(f"x{n}", list("abcde"), [0.1, 0.2, 0.3, 0.15, 0.25]) for n in range(20)]
    network = model.compile()
    assert [posterior["c"] for posterior in network.marginals().values()] == pytest.approx([0.3] * 20)
    with pytest.raises(InputError, match=r"a table of 10\^14.0 entries, past the limit"):
        network.joint(names)


@pytest.mark.parametrize(
    ("node", "evidence", "message"),
    [
        ("lungs", {}, "unknown node 'lungs': did you mean 'lung'"),
        ("lung", {"x-ray": "yes"}, "unknown node 'x-ray'"),
        ("lung", {"xray": "maybe"}, "'xray': unknown state 'maybe'"),
        ("lung", {"xray": ["yes", "maybe"]}, "'xray': unknown state 'maybe'"),
        ("lung", {"xray": {"yes": 0.3}}, "likelihood of state 'no' is missing"),
        ("lung", {"xray": [0.3, -1]}, "not negative"),
        ("lung", {"xray": [0.3, 0.1, 0.2]}, "each of its 2 states"),
        ("lung", {"xray": 2}, "no state of index 2"),
        ("lung", {"xray": 0.5}, "it is discrete"),
        ("lung", {"xray": True}, "cannot read True"),
        ("lung", {"xray": None}, "cannot read None"),
        ("lung", {"xray": Interval(low=1)}, "needs a continuous node"),
        ("lung", ["xray"], "evidence must be a dict"),
    ],
)
def test_bad_questions_are_refused_by_name(node, evidence, message):
    with pytest.raises(InputError, match=message):
        asia().posterior(node, evidence)


def test_a_number_that_could_be_a_name_or_an_index_is_refused():
    model = Model()
    model.discrete("rating", ["1", "2", "3"], [0.2, 0.3, 0.5])
    with pytest.raises(InputError, match="could be an index or the state '1'"):
        model.compile().posterior("rating", {"rating": 1})
