"""No answer depends on the units, in either precision, traced or not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.special import ndtr, ndtri

import jaxrel as rel
from jaxrel.core.scaling import with_scaled_derivatives

MEANS, COVS, SPAN, LIMIT = np.array([30, 34e3, 2e12]), np.array([0.1, 0.05, 0.03]), 5e4, 60.0
# With lognormal variables the surface is a plane in their normals.
SPREAD = np.log1p(COVS**2).sum() ** 0.5
BETA = (np.log(LIMIT * 384 / (5 * SPAN**4)) - (np.log(MEANS) - np.log1p(COVS**2) / 2) @ [1, -1, -1]) / SPREAD


def deflection(v):
    return v["limit"] - 5 * v["q"] * v["span"] ** 4 / (384 * v["E"] * v["I"])


def girder(limit=LIMIT, length=1.0, force=1.0):
    """In N and mm, or in units of which there are so many to a mm and to a N."""
    means = MEANS[0] * force / length, MEANS[1] * force / length**2, MEANS[2] * length**4
    laws = {name: rel.Lognormal(mean=m, cov=c) for name, m, c in zip("qEI", means, COVS, strict=True)}
    return deflection, rel.RandomVector(laws | {"span": SPAN * length, "limit": limit * length})


@jax.jit
def traced(length, force):
    second = rel.sorm(*girder(LIMIT, length, force))
    slope = jax.grad(lambda limit: rel.form(*girder(limit, length, force)).beta)(LIMIT)
    return second.form.beta, second.beta, slope


@pytest.mark.long
@given(length=st.integers(-6, 2), force=st.integers(-6, 3))
def test_the_units_of_a_girder_change_nothing_in_float32(length, force):
    with jax.enable_x64(False):
        units = 10.0**length, 10.0**force
        eager = rel.form(*girder(LIMIT, *units)).beta
        first, second, slope = traced(*units)
    assert eager.dtype == "float32"
    assert [eager, first, second] == pytest.approx([BETA] * 3, abs=2e-3)
    assert slope == pytest.approx(1 / (LIMIT * SPREAD), rel=2e-3)


@pytest.mark.long
def test_the_other_searches_in_float32():
    with jax.enable_x64(False):
        assert rel.design_points(*girder(), starts=4).beta == pytest.approx([BETA], abs=1e-4)
        assert rel.sorm(*girder()).probability == pytest.approx(ndtr(-BETA), rel=1e-3)
        design = lambda beta: rel.inverse_form(girder, beta=beta, start=80.0).design
        right = LIMIT * np.exp((3.8 - BETA) * SPREAD)
        assert [design(3.8), jax.jit(design)(3.8)] == pytest.approx([right] * 2, rel=1e-4)


def test_an_eager_call_holds_values_beyond_float32():
    """An S-N curve in Pa."""
    with jax.enable_x64(False):
        laws = {"K": rel.Lognormal(log_mean=104, log_std=0.5), "S": rel.Lognormal(log_mean=16.8, log_std=0.3)}
        x = rel.RandomVector(laws | {"n": np.exp(20 - 3.8 * np.hypot(0.5, 1.5))})
        assert rel.form(lambda v: v["K"] / v["S"] ** 5 - v["n"], x).beta == pytest.approx(3.8, abs=1e-3)


def looped(x):
    return jax.lax.scan(
        lambda total, _: (total + jax.lax.cond(x > 0, lambda: 1 / x, lambda: x), None), 0 * x, None, 1
    )[0]


@pytest.mark.parametrize(
    ("function", "power"),
    [
        (lambda x: 1 / x, -1),
        (lambda x: x**-1, -1),
        (lambda x: x**-0.9, -0.9),
        (jnp.sqrt, 0.5),
        (jax.lax.rsqrt, -0.5),
        (looped, -1),
    ],
)
def test_two_derivatives_of_each_power_at_any_size(function, power):
    with jax.enable_x64(False):
        relative = lambda t, size: with_scaled_derivatives(lambda: function(size * t) * size**-power)
        both = jax.jit(jax.vmap(lambda size: jax.jvp(lambda t: jax.grad(relative)(t, size), (1.0,), (1.0,))))
        first, second = both(jnp.array([1e-18, 1e-5, 1.0, 3e3, 1e13, 1e18]))
    np.testing.assert_allclose(first, power, rtol=1e-4)
    np.testing.assert_allclose(second, power * (power - 1), rtol=1e-4)


def test_a_loss_that_cannot_be_avoided_is_said():
    slope = jax.custom_jvp(lambda side, up: jnp.arctan2(side, up))  # its derivative overflows in the squares
    slope.defjvps(lambda change, _, side, up: change * up / (side**2 + up**2), None)

    def angle(v):
        return 0.5 - slope(v["side"], v["up"]) - v["tilt"]

    with jax.enable_x64(False):
        laws = {"side": rel.Normal(mean=2e20, std=4e19), "tilt": rel.Normal(mean=0.1, std=0.04)}
        result = jax.jit(lambda x: rel.form(angle, x))(rel.RandomVector(laws | {"up": 1e21}))
    assert result.status == rel.Status.PRECISION_LOST and np.isnan(result.beta)


def margin(v):
    return v["life"] - v["demand"]


@pytest.mark.parametrize("demand", [0.1, 0.02, 1e-4, 1e-6, 1e-12])
def test_form_is_quick_where_g_flattens_towards_zero(demand, precision):
    result = rel.form(margin, rel.RandomVector({"life": rel.Exponential(mean=1), "demand": demand}))
    assert result.beta == pytest.approx(-ndtri(-np.expm1(-demand)), abs=1e-3)
    assert result.evaluations < 8 - np.log(demand)
