import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.integrate import quad
from scipy.special import gamma

import jaxrel as rel
from jaxrel.deterioration.law import UserLaw

LAW = rel.Paris()
damage, failure_age = jax.jit(LAW.damage), jax.jit(LAW.failure_age)
with_gradient = jax.jit(jax.value_and_grad(LAW.damage))


def hotspot(**changes):
    values = {
        "initial_depth": 0.5,
        "critical_depth": 20,
        "cycles_per_year": 5e6,
        "log_c": -29.0,
        "exponent": 3.1,
    }
    values |= {"stress_scale": 7.0, "stress_shape": 0.8, "stress_factor": 1.1} | changes
    return {name: jnp.asarray(value, float) for name, value in values.items()}


def years_to(depth, v):
    v = {name: float(value) for name, value in v.items()}
    m = v["exponent"]
    rate = np.exp(v["log_c"]) * 5e6 * (1.1 * v["stress_scale"]) ** m * gamma(1 + m / 0.8)
    return quad(lambda a: 1 / (rate * (np.pi * a) ** (m / 2)), v["initial_depth"], depth, epsabs=0)[0]


@given(
    st.sampled_from([2.0, 2 + 1e-9, 2 - 1e-4, 1.2]) | st.floats(1.5, 5),
    st.floats(0.01, 5),
    st.floats(0.01, 0.99),
)
def test_it_solves_the_growth_equation(m, start, share):
    v, depth = hotspot(exponent=m, initial_depth=start), start + share * (20 - start)
    assert failure_age(v) == pytest.approx(years_to(20, v), rel=1e-7)
    assert damage(v, years_to(depth, v)) == pytest.approx(depth, rel=1e-6)


@pytest.mark.parametrize(
    "changes", [{}, {"exponent": 2}, {"initial_depth": 25}, {"initial_depth": 0}, {"stress_scale": 900}]
)
def test_no_nan_in_values_or_gradients(changes, precision):
    for age in 0.0, 10.0, 1e9:
        depth, gradient = with_gradient(hotspot(**changes), age)
        assert 0 <= depth <= 20
        assert all(np.isfinite(value) for value in gradient.values())


def test_past_the_blow_up_it_has_failed():
    assert damage(hotspot(), 1e6) == 20
    assert LAW.failed(hotspot(), 1e6)


def test_the_gradient_is_right_where_m_is_two():
    depth = lambda m: damage(hotspot(log_c=-24) | {"exponent": m}, 10.0)
    np.testing.assert_allclose(jax.grad(depth)(2.0), (depth(2.000001) - depth(1.999999)) / 2e-6, rtol=1e-6)


def test_the_search_for_a_users_failure_age_and_its_gradient():
    user, v = UserLaw(LAW.damage), hotspot(critical_damage=12)
    search = jax.jit(jax.value_and_grad(user.failure_age))
    expected = jax.jit(jax.value_and_grad(LAW.failure_age))(v | {"critical_depth": 12.0})
    age, gradient = search(v)
    assert age == pytest.approx(float(expected[0]), rel=1e-6)
    assert gradient["log_c"] == pytest.approx(float(expected[1]["log_c"]), rel=1e-4)
    assert search(v | {"critical_damage": jnp.asarray(21.0, float)})[0] == np.inf


def test_variables_are_checked_by_name():
    with pytest.raises(rel.InputError, match="did you mean 'initial_depth'"):
        LAW.check([*hotspot(), "initial_dept"])
    with pytest.raises(rel.InputError, match="'stress_shape' is missing"):
        LAW.check(set(hotspot()) - {"stress_shape"})
