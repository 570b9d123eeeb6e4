import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

PARIS = {
    "initial_depth": 1.5,
    "critical_depth": 50.0,
    "cycles_per_year": 5e6,
    "log_c": -27.0,
    "stress_scale": 1.6,
    "stress_shape": 0.8,
    "stress_factor": 1.1,
}
gamma_steps = jax.jit(lambda *given: rel.GammaProcess().drive(*given))


@pytest.mark.parametrize("exponent", [1.5, 2.0, 3.5])
def test_a_constant_stress_gives_paris_law(exponent):
    v = {name: jnp.asarray(value) for name, value in (PARIS | {"exponent": exponent}).items()}
    process, plain = rel.ParisProcess(), rel.Paris()
    wear, life = process.wear(v, v["stress_scale"]), plain.failure_age(v)
    assert process.reserve(v) / wear == pytest.approx(life)
    for age in life * np.array([0, 0.5, 0.99]):
        assert process.damage_at(v, process.reserve(v) - age * wear) == pytest.approx(plain.damage(v, age))


def test_the_annual_stress_has_the_stated_mean_and_cov():
    u, weights = np.polynomial.hermite_e.hermegauss(30)
    stress = rel.ParisProcess().drive({"stress_range": 20.0, "annual_stress_cov": 0.3}, u, 1.0)
    moments = [np.average(stress**k, weights=weights) for k in (1, 2)]
    assert moments == pytest.approx([20, 400 * 1.09])


@pytest.mark.parametrize("cov", [0.05, 1.0, 10.0])
def test_gamma_steps_have_the_shape_of_their_year(cov):
    v = {"mean_growth": jnp.asarray(0.2), "growth_cov": jnp.asarray(cov), "time_exponent": jnp.asarray(0.5)}
    u, ages = np.array([-2.0, 1, 3, 7]), np.array([[1.0], [9]])
    step = stats.gamma((ages**0.5 - (ages - 1) ** 0.5) / cov**2, scale=0.2 * cov**2)
    # In normal space, since a quantile magnifies an error in probability by one over the shape.
    error = stats.norm.isf(step.sf(gamma_steps(v, u, ages))) - u
    assert np.abs(error[step.isf(stats.norm.sf(u)) > 1e-300]).max() < 1e-4


def test_a_step_too_skewed_to_compute_is_undefined():
    v = {"mean_growth": jnp.asarray(0.2), "growth_cov": jnp.asarray(10.0), "time_exponent": jnp.asarray(0.5)}
    steps = gamma_steps(v, np.array([-2.0, 1, 3, 7]), np.array([[1.0], [100]]))
    assert np.isfinite(steps[0]).all()
    assert np.isnan(steps[1]).all()


def test_a_process_has_no_damage_at_an_age():
    with pytest.raises(rel.InputError, match="random process"):
        rel.GammaProcess().damage({}, 1.0)


@pytest.mark.parametrize(
    ("law", "variables", "message"),
    [
        (rel.ParisProcess(), PARIS | {"exponent": 3}, "'annual_stress_cov' is missing"),
        (rel.ParisProcess(), PARIS | {"exponent": 3, "annual_stress_cov": 0}, "annual_stress_cov must be"),
        (
            rel.ParisProcess(),
            PARIS | {"exponent": 3, "annual_stress_cov": 0.1, "annual_stress_correlation": 1.2},
            "annual_stress_correlation must be",
        ),
        (rel.GammaProcess(), {"mean_growth": 1, "growth_cv": 1, "critical_damage": 9}, "did you mean"),
        (
            rel.GammaProcess(),
            {"mean_growth": 1, "growth_cov": -1, "critical_damage": 9},
            "growth_cov must be",
        ),
    ],
)
def test_bad_variables_are_named(law, variables, message):
    with pytest.raises(rel.InputError, match=message):
        rel.Components(2, law, variables)
