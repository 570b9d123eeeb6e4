import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel


def assert_within(estimate, interval, exact, most):
    """Within 2.2 half-widths, which is 4.7 of Student's standard errors; and those at `most` so wide."""
    half = np.diff(interval)[..., 0] / 2
    assert np.all(np.abs(estimate - exact) <= 2.2 * half + 1e-6) and np.all(half < most)


@jax.enable_x64(False)
def test_ishigamis_function(key):
    x = rel.RandomVector({name: rel.Uniform(low=-np.pi, high=np.pi) for name in "abc"})
    f = lambda v: 1e25 * (jnp.sin(v["a"]) * (1 + 0.1 * v["c"] ** 4) + 7 * jnp.sin(v["b"]) ** 2)
    found = rel.sobol_indices(f, x, key=key)
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    for name, first, total in (("a", a, a + ac), ("b", b, b), ("c", 0, ac)):
        assert_within(found.first[name], found.first_interval[name], first / (a + b + ac), 0.005)
        assert_within(found.total[name], found.total_interval[name], total / (a + b + ac), 0.005)
    assert found.evaluations == 5 * 2**16
    np.testing.assert_allclose([found.mean, found.std], [3.5e25, 1e25 * np.sqrt(a + b + ac)], rtol=1e-3)


@pytest.mark.long
def test_sobols_function(key):
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    x = rel.RandomVector({"x": rel.Uniform(low=np.zeros(8), high=1)})
    found = rel.sobol_indices(lambda v: jnp.prod((jnp.abs(4 * v["x"] - 2) + a) / (1 + a)), x, key=key)
    parts = 1 / (3 * (1 + a) ** 2)
    whole = np.prod(1 + parts)
    assert_within(found.first["x"], found.first_interval["x"], parts / (whole - 1), 0.005)
    assert_within(
        found.total["x"], found.total_interval["x"], parts * whole / (1 + parts) / (whole - 1), 0.005
    )
    assert (
        list(found.to_pandas()["input"][:2]) == ["x[0]", "x[1]"] and len(found.plot().axes[0].patches) == 16
    )


@pytest.mark.long
def test_dependent_variables_count_as_one_input(key):
    variables = {name: rel.Normal(mean=0, std=1) for name in "abcde"} | {
        "bars": rel.Normal(mean=np.zeros(2), std=1)
    }
    x = rel.RandomVector(variables, normal_correlation={("a", "c"): 0.5, ("b", "d"): -0.5, "bars": 1.0})
    with pytest.warns(rel.AssumptionWarning, match="counts as one input: 'a \\+ c', 'b \\+ d', 'bars'"):
        found = rel.sobol_indices(lambda v: sum(map(jnp.sum, v.values())), x, key=key)
    assert found.total == pytest.approx(
        {"a + c": 3 / 9, "b + d": 1 / 9, "e": 1 / 9, "bars": 4 / 9}, abs=0.003
    )


@pytest.mark.long
def test_a_model_without_a_variance_is_refused(key):
    x = rel.RandomVector({"a": rel.Normal(mean=0, std=1)})
    with pytest.raises(rel.ReliabilityError, match="NaN"):
        rel.sobol_indices(lambda v: jnp.log(v["a"]), x, key=key, samples=64)
    with pytest.raises(rel.InputError, match="one value for all"):
        rel.sobol_indices(lambda v: 0 * v["a"] + 0.1, x, key=key, samples=64)


@pytest.mark.long
def test_importance_is_forms_where_that_is_exact_and_idle_variables_get_none(key):
    slopes = np.r_[0.8, -0.48, 0.36, np.zeros(17)]
    x = rel.RandomVector({"u": rel.Normal(mean=np.zeros(20), std=1)})
    found = rel.failure_importance(rel.failure_probability(lambda v: 4 - v["u"] @ slopes, x, key=key), x)
    assert_within(found.importance["u"], found.interval["u"], slopes**2, 0.05)
    np.testing.assert_allclose(
        found.shift["u"][:3], slopes[:3] * stats.truncnorm(4, np.inf).mean(), atol=0.15
    )
    assert found.to_pandas()["variable"][0] == "u[0]" and len(found.plot().axes[0].patches) == 20


@pytest.mark.long
def test_importance_sees_both_tails_and_discrete_variables(key):
    x = rel.RandomVector(
        {"sway": rel.Normal(mean=0, std=1), "flaw": rel.Bernoulli(chance=0.01), "idle": rel.Poisson(mean=2)}
    )
    result = rel.failure_probability(lambda v: 6 - 3 * v["flaw"] - jnp.abs(v["sway"]), x, key=key)
    assert abs(result.probability / (0.02 * special.ndtr(-3)) - 1) < 3.5 * result.cov
    found = rel.failure_importance(result, x)
    sway, flaw = (
        stats.truncnorm(3, np.inf).moment(2) - 1,
        stats.truncnorm(special.ndtri(0.99), np.inf).mean() ** 2,
    )
    for name, score in {"sway": sway, "flaw": flaw, "idle": 0}.items():
        assert_within(found.importance[name], found.interval[name], score / (sway + flaw), 0.05)
    with pytest.raises(rel.InputError, match="other variables"):
        rel.failure_importance(result, rel.RandomVector({"a": rel.Normal(mean=0, std=1)}))
    with pytest.raises(rel.InputError, match="result of failure_probability"):
        rel.failure_importance(found, x)


NORMAL = rel.Normal(mean=0, std=1)
RARE = {  # each has a variance of 9
    "flaw": (rel.Bernoulli(chance=1e-6), lambda b: 3000 * b),
    "category": (rel.Categorical(probabilities=[0.5, 1e-6, 0.5 - 1e-6]), lambda b: 3000 * (b == 1)),
    "threshold": (NORMAL, lambda b: 3000 * (b > -special.ndtri(1e-6))),
    "load": (rel.Occasional(rel.Exponential(mean=1), chance=0.5e-8), lambda b: 30000 * b),
    "heavy tail": (rel.Lognormal(log_mean=0, log_std=2.5), lambda b: 3 * b / stats.lognorm(2.5).std()),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "flaw")) for name in RARE]
)
def test_a_rare_input_gets_its_share(name, key):
    marginal, effect = RARE[name]
    found = rel.sobol_indices(
        lambda v: v["a"] + effect(v["b"]), rel.RandomVector({"a": NORMAL, "b": marginal}), key=key
    )
    assert_within(found.first["b"], found.first_interval["b"], 0.9, 0.03)
    assert_within(found.total["b"], found.total_interval["b"], 0.9, 0.03)


@pytest.mark.parametrize("offset", [0, pytest.param(-1, marks=pytest.mark.long)])
def test_rounding_is_no_variance(offset, key):
    with jax.enable_x64(False), pytest.raises(rel.InputError, match="rounding"):
        f = lambda v: jnp.sin(v["a"]) ** 2 + jnp.cos(v["a"]) ** 2 + offset
        rel.sobol_indices(f, rel.RandomVector({"a": rel.Normal(mean=0, std=1)}), key=key, samples=1024)


@pytest.mark.long
def test_a_pole_or_an_end_of_the_domain_far_in_a_tail_leaves_the_bulk(key):
    x = rel.RandomVector({"a": NORMAL, "b": NORMAL})
    bulk = stats.truncnorm(-4, 4)

    def share(f):
        variance = bulk.expect(lambda b: f(b) ** 2) - bulk.expect(f) ** 2
        return pytest.approx(variance / (1 + variance), abs=0.02)

    root = lambda b: 4 * (b + 5.5) ** 0.5
    assert rel.sobol_indices(lambda v: v["a"] + root(v["b"]), x, key=key).total["b"] == share(root)
    inverse = lambda b: 25 / (5 + b)
    with pytest.warns(rel.AssumptionWarning, match="does not settle"):
        assert rel.sobol_indices(lambda v: v["a"] + inverse(v["b"]), x, key=key).total["b"] == share(inverse)
