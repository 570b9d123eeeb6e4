import chex
import jax
import jax.numpy as jnp
import numpy as np
import openturns as ot
import pytest
from scipy import stats

import jaxrel as rel
from tests.peers import openturns_event
from tests.problems import PROBLEMS, pair, standard


@pytest.mark.parametrize(
    ("name", "beta"),
    [
        ("mean fails", -(2**0.5)),
        ("certain", -5000),
        ("leaves the domain", 3.75),
        ("saddle", 8**0.5),
        ("curved", 3),
        ("RP31", 2),
        ("RP75", 6**0.5),
        ("band", 2),
        ("ring", 5),
    ],
)
def test_the_search_survives_in_any_units(name, beta, precision):
    for unit in (1, 1e-25, 1e25):
        g, x, _ = pair(name, unit)
        assert rel.form(g, x).beta == pytest.approx(beta, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("impossible", "No failure was found"),
        ("bounded", "No failure was found"),
        ("plateau", "stalled"),
        ("corner", "failure_probability"),
    ],
)
def test_no_beta_is_made_up(name, message):
    g, x, _ = pair(name)
    assert np.isnan(rel.form(g, x, throw=False).beta)
    with pytest.raises(rel.ReliabilityError, match=message):
        rel.form(g, x)
    assert np.isnan(rel.sorm(g, x, throw=False).probability)


def test_constants_and_unused_variables():
    x = rel.RandomVector({"k": 3, "u": rel.Normal(mean=np.zeros(8), std=1)})
    result = rel.form(lambda v: v["k"] - v["u"][0], x)
    assert result.beta == pytest.approx(3)
    np.testing.assert_array_equal(result.importance["u"], np.eye(8)[0])
    assert result.design_point["k"] == 3
    assert "beta 3.0000" in repr(result)


def test_lognormal_parameters_and_a_model_with_a_loop():
    root = lambda x: jax.lax.while_loop(lambda r: jnp.abs(r * r - x) > 1e-12, lambda r: (r + x / r) / 2, x)
    x = rel.RandomVector({"x": rel.Lognormal(mean=10, std=2)})
    assert rel.form(lambda v: root(v["x"]) - 5**0.5, x).beta == pytest.approx(3.40098, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["RP14", "RP22", "RP53"])
def test_form_and_sorm_agree_with_openturns(name):
    g, x = pair(name)[:2] if name in ("RP22", "RP53") else (PROBLEMS[name].g, PROBLEMS[name].variables())
    event = openturns_event(name)
    solver = ot.SQP() if name == "RP53" else ot.AbdoRackwitz()  # which oscillates on that sine
    for measure in ("Absolute", "Relative", "Residual", "Constraint"):
        getattr(solver, f"setMaximum{measure}Error")(1e-7)
    solver.setStartingPoint(event.getAntecedent().getDistribution().getMean())
    algorithm = ot.SORM(solver, event)
    algorithm.run()
    peer, ours = algorithm.getResult(), rel.sorm(g, x)
    np.testing.assert_allclose(ours.form.u, peer.getStandardSpaceDesignPoint(), atol=1e-4)
    assert ours.form.beta == pytest.approx(peer.getHasoferReliabilityIndex(), rel=1e-5)
    for formula in ("Breitung", "Hohenbichler", "Tvedt"):
        expected = getattr(peer, f"getEventProbability{formula}")()
        assert getattr(ours, formula.lower()) == pytest.approx(expected, rel=5e-5)


def test_sorm_in_any_units_and_from_either_side():
    for unit in (1, 1e9, 1e-9):
        assert rel.sorm(*pair("curved", unit)[:2]).breitung == pytest.approx(1.0672e-3, rel=1e-4)
    assert 1 - rel.sorm(*pair("curved", -1)[:2]).breitung == pytest.approx(1.0672e-3, rel=1e-4)
    assert rel.sorm(*pair("mean fails")[:2]).tvedt == pytest.approx(0.92135, abs=1e-5)
    assert rel.sorm(*pair("certain")[:2]).probability == 1
    assert rel.sorm(*pair("ring")[:2], throw=False).status == rel.Status.TOO_CURVED


@pytest.mark.parametrize(
    ("name", "betas"),
    [("saddle", [8**0.5] * 2), ("four branches", [3, 3, 3.5, 3.5]), ("RP110", [4, 5]), ("curved", [3])],
)
def test_several_design_points(name, betas):
    np.testing.assert_allclose(rel.design_points(*pair(name)[:2]).beta, betas, rtol=1e-6)


def test_no_design_points():
    with pytest.raises(rel.ReliabilityError, match="No failure was found"):
        rel.design_points(*pair("impossible")[:2])


def bar(p):
    variables = {"r": rel.Lognormal(mean=p[0], cov=0.2), "s": rel.Normal(mean=50, std=p[1])}
    return lambda v: p[3] * v["r"] - v["s"], rel.RandomVector(
        variables, normal_correlation={("r", "s"): p[2]}
    )


@pytest.mark.long
def test_gradients_agree_with_finite_differences():
    def outputs(p):
        result = rel.sorm(*bar(p))
        return jnp.stack(
            [result.form.beta, result.form.design_point["s"], result.form.importance["r"], result.beta]
        )

    both = jax.jit(lambda p: (outputs(p), jax.jacrev(outputs)(p)))
    p = np.array([150, 20, 0.3, 1.1])
    differences = [(both(p + step)[0] - both(p - step)[0]) / (2 * step.sum()) for step in 1e-3 * np.diag(p)]
    np.testing.assert_allclose(both(p)[1].T, differences, rtol=1e-4)


@pytest.mark.long
def test_a_hundred_thousand_problems_at_once_with_one_trace():
    def solve(level, curvature):
        return rel.form(lambda v: level - v["b"] + curvature * v["a"] ** 2, standard("a", "b")()).beta

    chex.clear_trace_counter()
    batch = jax.jit(jax.vmap(chex.assert_max_traces(solve, n=1)))
    for seed in (0, 1):
        level, curvature = np.random.default_rng(seed).uniform([1, -0.5], [6, 2], (100_000, 2)).T
        k = np.maximum(-curvature, 1 / (2 * level))  # past this curvature the design point splits in two
        np.testing.assert_allclose(batch(level, curvature), np.sqrt(level / k - 1 / (4 * k * k)), rtol=1e-3)


def test_inverse_form_and_its_gradient():
    def problem(mean):
        x = rel.RandomVector({"r": rel.Lognormal(mean=mean, cov=0.2)})
        return lambda v: v["r"] - 5, x

    def design(beta):
        result = rel.inverse_form(problem, beta=beta, start=100.0)
        return result.design, result.status

    solve, sigma = jax.jit(jax.value_and_grad(design, has_aux=True)), np.log(1.04) ** 0.5
    (mean, _), slope = solve(3.8)
    assert mean == pytest.approx(5 * np.exp(3.8 * sigma + sigma**2 / 2), rel=1e-6)
    assert slope == pytest.approx(float(mean) * sigma, rel=1e-6)
    (mean, status), _ = solve(np.float64(1e6).item())
    assert np.isnan(mean)
    assert status == rel.Status.TARGET_NOT_REACHED


def test_a_numpy_model_by_finite_differences(key):
    runs = []

    def model(v):
        assert isinstance(v["a"], np.ndarray)
        runs.append(len(v["a"]))
        return 3 - (v["b"] - 1e4) / 0.01 + 0.1 * np.square(v["a"] * 1e9)

    x = rel.RandomVector({"a": rel.Normal(mean=0, std=1e-9), "b": rel.Normal(mean=1e4, std=0.01)})
    g = rel.external(model, step=0.01)
    first = rel.form(g, x)
    assert first.beta == pytest.approx(3)
    assert first.evaluations == sum(runs)
    assert rel.sorm(g, x, at=first).breitung == pytest.approx(1.0672e-3, rel=1e-4)

    single = rel.external(lambda v: 1.0 if v["a"] < 1e-9 else -1.0, batched=False)
    sampled = rel.monte_carlo(single, x, key=key, samples=5000)
    assert sampled.probability == pytest.approx(stats.norm.sf(1), rel=4 * float(sampled.cov))
