"""`jax.grad` through the samplers, against closed forms. The cases of one test share a compiled kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel
from benchmarks.gradients import STUDIES, oscillator, problem

NORMAL = rel.Normal(mean=0, std=1)
LONG = pytest.mark.long
RUNS = 24


def assert_unbiased(found, exact, most_error):
    """Within four standard errors of the runs' mean, and the 1 % that the method allows for its steps."""
    found = np.asarray(found)
    spread = found.std(0, ddof=1)
    assert np.all(spread <= most_error * np.abs(exact))
    assert np.all(np.abs(found.mean(0) - exact) <= 4 * spread / len(found) ** 0.5 + 0.01 * np.abs(exact))


# A limit state of a, b and the parameter t; and its probability for t and the mean m of a.
CASES = {
    "series in mixed units": (
        lambda a, b, t: jnp.minimum(1e-6 * (t - a), 1e6 * (t + 0.3 - b)),
        lambda t, m: 1 - norm.cdf(t - m) * norm.cdf(t + 0.3),
    ),
    "parallel in mixed units": (
        lambda a, b, t: jnp.maximum(1e-6 * (t - 1 - a), 1e6 * (t - 1.5 - b)),
        lambda t, m: norm.sf(t - 1 - m) * norm.sf(t - 1.5),
    ),
    "steep": (lambda a, b, t: 1 - jnp.exp(5 * (a - t)), lambda t, m: norm.sf(t - m)),
    "thin band": (
        lambda a, b, t: jnp.abs(a - 1) - t / 200,
        lambda t, m: norm.sf(1 - t / 200 - m) - norm.sf(1 + t / 200 - m),
    ),
    "a jump that only the mean moves": (
        lambda a, b, t: t + 1 - b - jnp.where(a > 1, 2, 0),
        lambda t, m: norm.sf(1 - m) * norm.sf(t - 1) + norm.cdf(1 - m) * norm.sf(t + 1),
    ),
    "a jump that t moves": (lambda a, b, t: t - b - jnp.where(a > t - 1, 2, 0), None),
    "many small jumps": (lambda a, b, t: 1.5 * t - b - jnp.round(a, 3), None),
}


@jax.jit
def gradient(t, mean, case, key):
    def probability(t, mean):
        functions = [g for g, _ in CASES.values()]
        x = rel.RandomVector({"a": rel.Normal(mean=mean, std=1), "b": NORMAL})
        g = lambda v: jax.lax.switch(case, functions, v["a"], v["b"], t)
        return rel.monte_carlo(g, x, key=key, samples=400_000).probability

    return jnp.stack(jax.grad(probability, (0, 1))(t, mean))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[1]])
def test_a_parameter_of_g_and_one_of_the_variables(name, key):
    exact = CASES[name][1]
    slopes = np.array([exact(2.501, 0) - exact(2.499, 0), exact(2.5, 1e-3) - exact(2.5, -1e-3)]) / 2e-3
    found = np.array(
        [gradient(2.5, 0.0, list(CASES).index(name), one) for one in jax.random.split(key, RUNS)]
    )
    asked = slice(1 if name == "thin band" else 2)  # a shift moves the band's two sides against each other
    assert_unbiased(found[:, asked], slopes[asked], 0.1)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case[1]])
def test_a_jump_is_refused_under_jit_too(name, key):
    with pytest.raises((RuntimeError, ValueError), match="jumps across zero"):
        gradient(2.5, 0.0, list(CASES).index(name), key).block_until_ready()


@pytest.mark.parametrize("method", [rel.monte_carlo, rel.quasi_monte_carlo])
def test_a_parameter_that_acts_only_through_a_comparison_is_refused(method, key):
    x = rel.RandomVector({"m": rel.Normal(mean=4, std=2**0.5), "a": NORMAL})
    run = lambda d: method(lambda v: v["m"] - jnp.where(v["a"] < d, 2.0, 0.0), x, key=key).probability
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(run), 0.5)


def test_what_has_no_derivative_is_refused(key):
    run = lambda t: rel.monte_carlo(lambda v: t - v["a"], rel.RandomVector({"a": NORMAL}), key=key)
    for function in jax.grad(lambda t: run(t).cov), jax.hessian(lambda t: run(t).probability):
        with pytest.raises(TypeError, match="cannot be differentiated"):
            jax.eval_shape(function, 2.0)


@LONG
def test_outside_jit_a_plain_number_is_differentiated_and_a_jump_raises_our_error(key):
    x = rel.RandomVector({"a": NORMAL, "b": NORMAL})

    def log_probability(t, size):
        g = lambda v: t - v["a"] - size * (v["b"] > t - 1)
        return rel.monte_carlo(g, x, key=key).log_probability

    slope = jax.grad(log_probability)(2.0, jnp.asarray(0.0))
    assert slope == pytest.approx(-norm.pdf(2) / norm.sf(2), rel=0.06)  # four errors of 3,900 chains
    with pytest.raises(rel.ReliabilityError, match="jumps"):
        jax.grad(log_probability)(2.0, jnp.asarray(1.0))


@LONG
def test_a_chance_a_bound_and_a_conditional_law_in_float32(key):
    def probability(chance, high, shift, key):
        load = rel.Conditional(lambda v: rel.Normal(mean=shift + 2 * v["flaw"], std=1))
        x = rel.RandomVector(
            {"flaw": rel.Bernoulli(chance=chance), "r": rel.Uniform(low=2, high=high), "s": load}
        )
        return rel.monte_carlo(lambda v: v["r"] - v["s"], x, key=key, samples=400_000).probability

    def exact(chance, high, shift):
        r = 2 + (high - 2) * (np.arange(1000) + 0.5) / 1000
        return jnp.mean(
            chance * jax.scipy.stats.norm.sf(r - shift - 2)
            + (1 - chance) * jax.scipy.stats.norm.sf(r - shift)
        )

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(probability, (0, 1, 2)))
        runs = [found(0.05, 4.0, 0.0, one) for one in jax.random.split(key, RUNS)]
    assert_unbiased(runs, np.array(jax.grad(exact, (0, 1, 2))(0.05, 4.0, 0.0)), 0.1)


@LONG
def test_subset_simulation_on_a_first_passage(key):
    study = oscillator(200, 1.0, RUNS)
    run = lambda limit, key: rel.subset_simulation(*problem(study, limit), key=key, samples=5000).probability
    found = jax.jit(jax.grad(run))
    assert_unbiased([found(1.0, one) for one in jax.random.split(key, RUNS)], study.derivative(), 0.25)


@LONG
def test_the_intervals_cover_on_a_plane_and_on_a_series_of_modes(key):
    plane = STUDIES["a plane, 100 variables"]

    def both(p):
        demand = lambda u: jnp.where(p["series"] > 0, u.max(), plane.demand(u))
        return problem(plane._replace(demand=demand), p["limit"])

    @jax.jit
    def run(series, key):
        return rel.probability_gradient(
            lambda limit: both({"limit": limit, "series": series}), 4.0, key=key, samples=1000
        )

    results = [run(0, one) for one in jax.random.split(key, 40)]
    exact = plane.derivative()
    assert_unbiased([one.gradient for one in results], exact, 0.07)
    assert np.mean([one.lower <= exact <= one.upper for one in results]) >= 0.83  # 95 % less 3.5 deviations
    assert np.median([one.standard_error for one in results]) < 0.07 * abs(exact)
    modes = run(1, key)
    assert (
        abs(modes.gradient + 100 * norm.pdf(4) * norm.cdf(4) ** 99)
        < 4 * modes.standard_error
        < 0.3 * abs(modes.gradient)
    )


@LONG
def test_the_evidence_of_bus(key):
    def log_evidence(reading, error, mean, key):
        seen = rel.Equality(lambda v: v["a"], value=reading, std=error)
        return rel.bus(seen, rel.RandomVector({"a": rel.Normal(mean=mean, std=1)}), key=key).log_evidence

    exact = lambda reading, error, mean: jax.scipy.stats.norm.logpdf(reading, mean, jnp.hypot(1, error))
    found = jax.jit(jax.grad(log_evidence, (0, 1, 2)))
    runs = [found(2.0, 0.5, 0.0, one) for one in jax.random.split(key, RUNS)]
    assert_unbiased(runs, np.array(jax.grad(exact, (0, 1, 2))(2.0, 0.5, 0.0)), 0.15)
