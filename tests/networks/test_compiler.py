"""Enhanced networks against closed forms and quadrature.

A sampled table is held to 3 %, a few times its sampling error. A result that passes through bins is held to
0.02 in beta, the accuracy stated for the default bins.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrel as rel
from jaxrel.networks import Interval, Model, load, save

BETA = 0.02


def beta(network, evidence=None, node="E"):
    return -special.ndtri(network.posterior(node, evidence)["failed"])


def reading(r):
    return rel.Normal(mean=r, std=0.5)


@functools.cache
def measured(form, precision="float64"):
    """R ~ N(10, 1), S ~ N(4, 1), M = R + N(0, 0.5), declared in three ways."""
    model = Model()
    model.continuous("R", rel.Normal(mean=10, std=1), observable=form != "hidden")
    model.continuous("S", rel.Normal(mean=4, std=1))
    if form == "sum":
        model.continuous("error", rel.Normal(mean=0, std=0.5))
        model.continuous("M", operator.add, ["R", "error"], observable=True)
    else:
        model.continuous("M", reading, "R", observable=True)
    model.limit_state("E", operator.sub, ["R", "S"])
    return model.compile(samples=2**19)


def check_updating(network):
    assert beta(network) == pytest.approx(6 / 2**0.5, abs=BETA)
    for value in (5.3, 8.1, 10, 11.77, 14):
        assert beta(network, {"M": value}) == pytest.approx((6 + 0.8 * (value - 10)) / 1.2**0.5, abs=BETA)
    density = stats.norm.pdf(12, 10, 1.25**0.5)
    assert np.exp(network.log_evidence({"M": 12.0})) == pytest.approx(density, rel=0.03)


@pytest.mark.parametrize("form", ["kept", "hidden", "sum"])
def test_a_measurement_updates_a_small_probability(form):
    check_updating(measured(form))


def test_float32_compiles_as_well():
    with jax.enable_x64(False):
        check_updating(measured("hidden", "float32"))


def test_values_and_bounds_on_a_continuous_node():
    network = measured("kept")
    assert network.mean("R", {"M": 12.0}) == pytest.approx(11.6, abs=0.01)
    assert network.mean("R", {"R": 8.123}) == pytest.approx(8.123)
    assert beta(network, {"R": 7.05}) == pytest.approx(3.05, abs=BETA)
    for low, high in (11.03, np.inf), (-np.inf, 3.5), (9.99, 10.4):
        mass = stats.norm.cdf(high - 10) - stats.norm.cdf(low - 10)
        assert np.exp(network.log_evidence({"R": Interval(low, high)})) == pytest.approx(mass, rel=0.03)
    joint = integrate.quad(lambda r: stats.norm.pdf(r - 10) * stats.norm.sf(r - 4), 0, 8.3)[0]
    expected = -special.ndtri(joint / stats.norm.cdf(-1.7))
    assert beta(network, {"R": Interval(high=8.3)}) == pytest.approx(expected, abs=BETA)


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_values_and_bounds_are_vmapped(precision):
    network, values = measured("kept"), np.array([7.5, 12.25, 1e3])
    query = lambda x: network.posterior("E", {"M": x, "R": Interval(low=x - 1)})["failed"]
    found = jax.jit(jax.vmap(query))(values)
    np.testing.assert_allclose(found[:2], [query(x) for x in values[:2]], rtol=1e-4)
    assert np.isnan(found[2])


@pytest.mark.parametrize(
    ("given", "message"),
    [(1e3, "1000 is not within its bins"), (np.nan, "is NaN"), ("10", "give a number"), ((8, 9), "Interval")],
)
def test_bad_values_are_refused(given, message):
    with pytest.raises(rel.InputError, match=f"'M'.*{message}"):
        measured("kept").posterior("E", {"M": given})


def test_a_compiled_network_is_saved_and_loaded(tmp_path):
    network, evidence = measured("kept"), {"M": 8.1, "R": Interval(low=7)}
    for ending in ("npz", "bif"):
        save(network, tmp_path / f"a.{ending}")
    assert load(tmp_path / "a.npz").posterior("E", evidence) == network.posterior("E", evidence)
    assert load(tmp_path / "a.bif").posterior("E", {"M": "bin99"}) == network.posterior(
        "E", {"M": network.nodes["M"].states[99]}
    )


SYSTEMS = {
    "far": (lambda u: 7 - u.sum() / 2, special.ndtr(-7)),
    "the mean fails": (lambda u: u[0] - 2, special.ndtr(2)),
    "series": (lambda u: jnp.min((4.5 - u) * jnp.array([1, 30, 0.1, 5])), 4 * special.ndtr(-4.5)),
    "steep and far": (lambda u: jnp.minimum(6 - u[0], 1e4 * (5.8 + u[3])), special.ndtr([-6, -5.8]).sum()),
    "parallel": (lambda u: jnp.max(3 - u[:3]), special.ndtr(-3) ** 3),
    "curved": (lambda u: 3 - u[0] * u[1], 9.819e-3),
    "plateau": (lambda u: jnp.where(u[0] < 3, 1.0, -1.0), special.ndtr(-3)),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_limit_state_of_any_shape(name):
    model, (g, exact) = Model(), SYSTEMS[name]
    model.limit_state("E", g, model.continuous("U", rel.Normal(mean=jnp.zeros(4), std=1)))
    network = model.compile()
    error = network.sampling_errors["E"]
    assert error < 0.03
    assert network.posterior("E")["failed"] == pytest.approx(exact, rel=4 * error, abs=0)


def test_limit_states_that_share_hidden_variables():
    """A proof load and two failures, one of which is rare even after the other."""
    model, loads = Model(), {"proof": 8.0, "E": 4.0, "F": 3.0}
    pair = rel.RandomVector({"r": rel.Normal(mean=10, std=1), "spare": rel.Normal(mean=0, std=1)})
    model.continuous("X", pair)
    for name, load_mean in loads.items():
        model.continuous(f"S_{name}", rel.Normal(mean=load_mean, std=1))
        model.limit_state(name, lambda x, s: x["r"] - s, ["X", f"S_{name}"])
    r = np.linspace(0, 20, 2001)
    states = [np.stack([special.ndtr(r - mean), special.ndtr(mean - r)]) for mean in loads.values()]
    exact = np.einsum("r,ar,br,cr->abc", stats.norm.pdf(r - 10) * 0.01, *states)
    np.testing.assert_allclose(model.compile().joint(list(loads)), exact, rtol=0.05)


def test_a_computed_node_keeps_its_tails_in_many_variables():
    model = Model()
    model.continuous("parts", rel.Exponential(mean=jnp.ones(20)))
    model.continuous("total", jnp.sum, "parts", observable=True)
    network, law = model.compile(), stats.gamma(20)
    for bound in Interval(high=law.ppf(1e-6)), Interval(low=law.isf(1e-6)):
        log = network.log_evidence({"total": bound})
        assert special.ndtri(np.exp(log)) == pytest.approx(special.ndtri(1e-6), abs=BETA)


def test_discrete_and_continuous_nodes_mix():
    """A defect lowers the strength; a test is likelier to raise an alarm when that is low."""
    model = Model()
    model.discrete("defect", ["no", "yes"], [0.99, 0.01])
    model.continuous("R", lambda defect: rel.Normal(mean=jnp.array([5.0, 2.0])[defect], std=1), "defect")
    model.discrete(
        "test", ["alarm", "quiet"], lambda r: jax.scipy.special.ndtr((3 - r) * jnp.array([1, -1])), "R"
    )
    model.limit_state("E", lambda r: r - 1, "R")
    network = model.compile()
    alarm = np.array([0.99, 0.01]) * special.ndtr((3 - np.array([5, 2])) / 2**0.5)
    assert network.posterior("defect", {"test": "alarm"})["yes"] == pytest.approx(
        alarm[1] / alarm.sum(), rel=0.03
    )
    density = lambda r: (0.99 * stats.norm.pdf(r - 5) + 0.01 * stats.norm.pdf(r - 2)) * special.ndtr(r - 3)
    exact = integrate.quad(density, -9, 1)[0] / (1 - alarm.sum())
    assert network.posterior("E", {"test": "quiet"})["failed"] == pytest.approx(exact, rel=0.03)


def test_an_envelope_whose_output_leads_back_to_it():
    """A and E share the hidden U, and A reaches E through B as well."""
    model = Model()
    model.continuous("U", rel.Normal(mean=0, std=1))
    model.limit_state("A", lambda u: 1 - u, "U")
    model.discrete("B", ["0", "1"], [[0.9, 0.1], [0.2, 0.8]], "A")
    model.limit_state("E", lambda u, b: 3 - u - b, ["U", "B"])
    exact = 0.2 * special.ndtr(-3) + 0.8 * special.ndtr(-2)
    assert model.compile().posterior("E")["failed"] == pytest.approx(exact, rel=0.03)


def test_a_shared_parent_of_many_observations_is_discretised():
    model = Model()
    model.continuous("R", rel.Normal(mean=10, std=1))
    evidence = {model.continuous(f"M{n}", reading, "R", observable=True): 8 + n / 4 for n in range(6)}
    network = model.compile()
    assert network.nodes["M5"].parents == ("R",)
    assert network.mean("R", evidence) == pytest.approx((10 + 4 * sum(evidence.values())) / 25, abs=0.01)


def test_a_utility_of_a_continuous_node():
    model = Model()
    model.continuous("R", rel.Normal(mean=0, std=1))
    model.continuous("M", reading, "R", observable=True)
    model.decision("bet", ["no", "yes"])
    model.utility("gain", operator.mul, ["bet", "R"])
    network = model.compile()
    assert network.expected_utilities({"M": 2.0}) == pytest.approx({"no": 0, "yes": 1.6}, abs=0.01)
    assert network.value_of_information("R") == pytest.approx(stats.norm.pdf(0), rel=0.01)
    assert network.value_of_information("M") == pytest.approx(stats.norm.pdf(0) * 0.8**0.5, rel=0.01)


def test_an_envelope_too_large_is_refused_by_name():
    model = Model()
    model.continuous("X", rel.Normal(mean=jnp.zeros(3), std=1))
    for n in range(12):
        model.limit_state(f"E{n}", jnp.sum, "X")
    with pytest.raises(rel.InputError, match=r"envelope of 'E0', 'E1'.* 12 limit states"):
        model.compile()


@pytest.mark.parametrize(
    "declare",
    [
        lambda model: model.limit_state("E", lambda x: jnp.sqrt(x) - 0.5, "X"),
        lambda model: model.continuous("E", lambda x: rel.Normal(mean=0, std=x), "X", bins=[-1, 1]),
        lambda model: model.discrete("E", ["a", "b"], lambda x: jnp.array([0.5, x]), "X"),
    ],
)
def test_a_model_outside_its_domain_is_reported(declare):
    model = Model()
    model.continuous("X", rel.Normal(mean=4, std=1))
    declare(model)
    with pytest.raises(rel.ReliabilityError, match="'E' gives NaN"):
        model.compile(samples=2**18)


def test_a_failure_that_was_not_found_is_reported():
    model = Model()
    model.limit_state("E", lambda u: 1 + u * u, model.continuous("U", rel.Normal(mean=0, std=1)))
    with pytest.warns(rel.AccuracyWarning, match="'E': no failure was found"):
        assert model.compile(samples=2**14).posterior("E")["failed"] == 0
