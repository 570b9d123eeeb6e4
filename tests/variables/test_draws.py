"""Draws as a variable, and NumPyro's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pandas as pd
import pytest
from scipy import stats

import jaxrel as rel

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(5, 0.5, 1001)
B = 0.3 * A + RANDOM.normal(0, 0.2, 1001)


@pytest.mark.parametrize("columns", [1, 2, 7])
def test_every_draw_has_the_same_chance(columns):
    """The chance of a draw is the product of the shares of its slabs."""
    table = np.random.default_rng(columns).standard_t(3, (103, columns))
    draws = rel.Draws(table)
    u = np.random.default_rng(0).standard_normal((400_000, *draws.shape))
    found = np.asarray(jax.jit(lambda u: draws.from_normal(u))(u))
    rows, counts = np.unique(found[:, 0], return_counts=True)
    np.testing.assert_array_equal(rows, np.sort(table[:, 0]))
    assert stats.chisquare(counts).pvalue > 1e-3
    assert {tuple(row) for row in found[:2000]} <= {tuple(row) for row in table}


def variables():
    return rel.RandomVector(
        {"fit": rel.Draws(pd.DataFrame({"a": A, "b": B})), "s": rel.Normal(mean=0, std=1)}
    )


margin = lambda v: v["fit"]["a"] - v["fit"]["b"] - v["s"]


@pytest.mark.parametrize(
    "run",
    [
        lambda key: rel.monte_carlo(rel.external(margin), variables(), key=key, samples=400_000),
        pytest.param(
            lambda key: rel.failure_probability(margin, variables(), key=key), marks=pytest.mark.long
        ),
    ],
    ids=["external", "automatic"],
)
def test_joint_draws_stay_together(run, key):
    result = run(key)
    assert result.probability == pytest.approx(stats.norm.sf(A - B).mean(), rel=4 * float(result.cov))


def test_what_draws_cannot_do_is_refused():
    with pytest.raises(rel.InputError, match="equally many"):
        rel.Draws({"a": A, "b": B[1:]})
    with pytest.raises(rel.InputError, match="finite"):
        rel.Draws([1.0, np.nan])
    with pytest.raises(rel.InputError, match="FORM cannot take the discrete 'fit'"):
        rel.form(margin, variables())
    with pytest.raises(rel.InputError, match="own dependence"):
        rel.RandomVector({"a": rel.Draws(A), "b": rel.Draws(B)}, normal_correlation={("a", "b"): 0.5})


def test_numpyros_distribution_keeps_its_upper_tail_in_float32():
    u = np.array([-7, -3.3, 0.1, 2, 5.5, 6.5])
    with jax.enable_x64(False):
        marginal = rel.RandomVector({"s": numpyro.Gumbel(50.0, 10.0)}).marginals["s"]
        found = jax.jit(lambda u: marginal.from_normal(u))(u)
    assert found.dtype == "float32"
    np.testing.assert_allclose(found, 50 - 10 * np.log(-stats.norm.logcdf(u)), rtol=1e-4)


def test_a_traced_one_has_derivatives_and_no_made_up_tail():
    def value(log_mean, u):
        return rel.RandomVector({"r": numpyro.LogNormal(log_mean, 0.3)}).from_normal(u[None])["r"]

    with jax.enable_x64(False):
        u = jnp.array([-6, 0.5, 5, 6.5])
        found, slopes = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1)), (None, 0)))(1.0, u)
    exact = np.exp(1 + 0.3 * np.asarray(u[:3]))
    np.testing.assert_allclose([found[:3], slopes[0][:3], slopes[1][:3] / 0.3], [exact] * 3, rtol=5e-3)
    assert np.isnan(found[3])


def test_any_object_with_icdf_and_cdf():
    class Logistic:
        icdf = staticmethod(lambda p: np.log(p) - np.log1p(-p))
        cdf = staticmethod(lambda x: 1 / (1 + np.exp(-x)))

    class Unfinished(Logistic):
        def icdf(self, p):
            raise NotImplementedError

    u = np.linspace(-6.5, 6.5, 27)
    found = jax.jit(lambda law: law.from_normal(u))(rel.RandomVector({"x": Logistic()}).marginals["x"])
    np.testing.assert_allclose(found, stats.norm.logcdf(u) - stats.norm.logsf(u), atol=1e-3)
    with pytest.raises(rel.InputError, match="'x': Unfinished cannot compute"):
        rel.RandomVector({"x": Unfinished()})
