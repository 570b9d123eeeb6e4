import jax
import numpy as np
import pytest

from jaxrel import InputError
from jaxrel.networks import Model, load, save

OIL = np.array([0.5, 0.3, 0.2])
SOUNDING = np.array([[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.1, 0.4, 0.5]])
PAYOFF = np.array([[-70, 50, 200], [0, 0, 0]])


def wildcatter(*, sequential):
    """Raiffa (1968). Drilling blind is worth 20; a sounding, which costs 10, raises that to 32.5."""
    model = Model()
    model.discrete("oil", ["dry", "wet", "soaking"], OIL)
    if sequential:
        model.decision("test", ["yes", "no"])
        model.utility("fee", [-10, 0], "test")
        model.discrete("sounding", list("noc"), [SOUNDING, np.full((3, 3), 1 / 3)], ["test", "oil"])
    else:
        model.discrete("sounding", list("noc"), SOUNDING, "oil")
    model.decision("drill", ["yes", "no"], knowing=["sounding"] * sequential)
    model.utility("payoff", PAYOFF, ["drill", "oil"])
    return model.compile()


def test_expected_utilities_and_the_best_action():
    network = wildcatter(sequential=False)
    assert network.expected_utilities() == pytest.approx({"yes": 20, "no": 0})
    assert network.expected_utilities({"sounding": "n"})["yes"] == pytest.approx(-12.5 / 0.41)
    assert [network.best_action({"sounding": state}) for state in "noc"] == ["no", "yes", "yes"]
    batch = jax.vmap(lambda state: network.expected_utilities({"sounding": state})["yes"])(np.arange(3))
    np.testing.assert_allclose(batch, (OIL * PAYOFF[0]) @ SOUNDING / (OIL @ SOUNDING))


def test_value_of_perfect_and_noisy_information():
    network = wildcatter(sequential=False)
    assert network.value_of_information("oil") == pytest.approx(35)
    assert network.value_of_information("sounding") == pytest.approx(12.5)
    assert network.value_of_information("oil", noise={"oil": SOUNDING}) == pytest.approx(12.5)
    assert network.value_of_information("sounding", {"oil": "wet"}) == pytest.approx(0, abs=1e-12)
    twice = np.einsum("o,o,oa,ob->ab", OIL, PAYOFF[0], SOUNDING, SOUNDING).clip(0).sum() - 20
    assert network.value_of_information(["sounding", "oil"], noise={"oil": SOUNDING}) == pytest.approx(twice)


@pytest.mark.parametrize("ending", ["xdsl", "npz"])
def test_decisions_in_sequence_survive_a_file(ending, tmp_path):
    save(wildcatter(sequential=True), tmp_path / f"oil.{ending}")
    network = load(tmp_path / f"oil.{ending}")
    assert network.expected_utilities() == pytest.approx({"yes": 22.5, "no": 20})
    assert network.best_action({"test": "yes", "sounding": "n"}) == "no"
    assert network.value_of_information("oil") == pytest.approx(55 - 22.5)


def test_decisions_keep_their_declared_order():
    model = Model()
    model.utility("prize", [[1, 0], [0, 3]], ["second", "first"])
    model.decision("first", ["a", "b"])
    model.decision("second", ["c", "d"])
    assert model.compile().expected_utilities() == pytest.approx({"a": 1, "b": 3})


def test_what_an_earlier_decision_knew_is_not_forgotten():
    model = Model()
    model.discrete("coin", ["heads", "tails"], [0.5, 0.5])
    model.decision("wait", ["yes", "no"], knowing="coin")
    model.decision("call", ["heads", "tails"])
    model.utility("prize", np.eye(2), ["call", "coin"])
    network = model.compile()
    assert network.expected_utilities() == pytest.approx({"yes": 1, "no": 1})
    assert network.value_of_information("coin", {"wait": "yes"}) == pytest.approx(0)


def test_a_rare_loss_is_not_drowned():
    model = Model()
    model.decision("act", ["a", "b"])
    model.discrete("state", ["safe", "failed"], [[1, 1e-20], [1, 3e-20]], "act")
    model.utility("loss", [0, -1e9], "state")
    assert model.compile().expected_utilities() == pytest.approx({"a": -1e-11, "b": -3e-11}, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda net: net.posterior("sounding"), "depends on the decision 'test'"),
        (lambda net: net.expected_utilities({"sounding": "n"}), "depends on the decision 'test'"),
        (lambda net: net.value_of_information("sounding"), "cannot be seen before it"),
        (lambda net: net.posterior("payoff"), "is a utility"),
        (lambda net: net.expected_utilities({"test": "no", "drill": "no"}), "no decision that is still open"),
        (lambda net: net.value_of_information("oil", noise={"oil": SOUNDING.T}), "does not sum to one"),
        (lambda net: net.value_of_information("oil", noise={"oil": [[1], [1, 0]]}), "array of numbers"),
    ],
)
def test_questions_without_an_answer_are_refused(question, message):
    with pytest.raises(InputError, match=message):
        question(wildcatter(sequential=True))
