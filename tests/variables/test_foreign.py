"""Conditional variables, and SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel


def test_parameters_that_depend_on_earlier_variables():
    annual = rel.Conditional(lambda v: rel.Gumbel(mode=v["mode"] * jnp.ones(3), scale=v["scale"]))
    x = rel.RandomVector({"scale": 2, "mode": rel.Lognormal(log_mean=3, log_std=0.5), "annual": annual})
    u = np.array([1, -2, 0, 3.0])
    expected = stats.gumbel_r(np.exp(3.5), 2).ppf(stats.norm.cdf(u[1:]))
    np.testing.assert_allclose(jax.jit(lambda x: x.from_normal(u))(x)["annual"], expected, rtol=1e-10)


def test_a_kernel_sees_a_conditional_laws_changed_constant(key):
    child = rel.Conditional(lambda v: rel.Normal(mean=v["parent"], std=spread))
    spread, g = 1.0, lambda v: 2 - v["child"]
    x = rel.RandomVector({"parent": rel.Normal(mean=0, std=1), "child": child})
    for spread in (1.0, 3.0):
        result = rel.monte_carlo(g, x, key=key, samples=50_000)
        assert result.probability == pytest.approx(
            stats.norm.sf(2 / np.hypot(1, spread)), rel=4 * float(result.cov)
        )


def test_misuse_of_a_conditional_is_named():
    child, parent = rel.Conditional(lambda v: rel.Normal(mean=v["a"], std=1)), rel.Normal(mean=0, std=1)
    with pytest.raises(rel.InputError, match="'b' may depend only on variables listed before it"):
        rel.RandomVector({"b": child, "a": parent})
    with pytest.raises(rel.InputError, match="normal_correlation"):
        rel.RandomVector({"a": parent, "b": child}, {("a", "b"): 0.5})


read = jax.jit(lambda law, u: (law.from_normal(u), law.to_normal(law.from_normal(u))))


@pytest.mark.parametrize(
    "law",
    [
        stats.t(4),
        stats.genextreme(0.2, 10, 2),
        stats.genextreme(-0.2, 10, 2),
        stats.pareto(3),
        stats.rayleigh(),
        stats.triang(0.3),
        stats.beta(2, 30),
        stats.laplace(),
        stats.gamma([2, 30]),
        stats.Normal(mu=1, sigma=2),
    ],
    ids=lambda law: getattr(getattr(law, "dist", None), "name", "new style"),
)
def test_a_scipy_distribution_far_into_both_tails(law):
    u = np.array([-6.1, -4.03, -1.01, 0.003, 0.7, 3.3, 6.1])[:, None]
    ppf, isf = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    x, back = read(rel.RandomVector({"x": law}).marginals["x"], u)
    np.testing.assert_allclose(x, np.where(u < 0, ppf(stats.norm.cdf(u)), isf(stats.norm.sf(u))), 1e-6, 1e-6)
    np.testing.assert_allclose(back, np.broadcast_to(u, back.shape), atol=1e-6)


def test_it_can_be_correlated():
    law = stats.lognorm(np.log(2) ** 0.5)
    x = rel.RandomVector({"a": law, "b": law}, {("a", "b"): 0.5})
    assert x.paired.sets[0].copula.factor[1, 0] == pytest.approx(np.log2(1.5))


@pytest.mark.parametrize(
    ("law", "message"),
    [(stats.poisson(3), "continuous"), (stats.norm, "freeze"), (stats.norm(0, -1), "valid")],
)
def test_what_cannot_be_a_marginal_is_refused(law, message):
    with pytest.raises(rel.InputError, match=f"'x': .*{message}"):
        rel.RandomVector({"x": law})


ROUGH = {
    "rare weak part": lambda: stats.Mixture(
        [stats.Normal(mu=400, sigma=20), stats.Normal(mu=200, sigma=30)], weights=[1 - 1e-5, 1e-5]
    ),
    "rare strong part": lambda: stats.Mixture(
        [stats.Normal(mu=0, sigma=1), stats.Normal(mu=30, sigma=0.1)], weights=[1 - 1e-9, 1e-9]
    ),
    "gap": lambda: stats.Mixture([stats.Uniform(a=10, b=12), stats.Uniform(a=14, b=16)], weights=[0.5, 0.5]),
    "histogram with an empty bin": lambda: stats.rv_histogram(([5, 0, 1, 3], [0.0, 1, 2, 3, 4]))(),
    "no density at the median": lambda: stats.dweibull(2),
}


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_distribution_keeps_its_probabilities(name):
    law, u = ROUGH[name](), np.random.default_rng(0).uniform(-6.5, 6.5, 4000)
    x = np.asarray(rel.RandomVector({"r": law}).marginals["r"].from_normal(u))
    survival = law.sf if hasattr(law, "sf") else law.ccdf
    np.testing.assert_allclose(
        np.where(u < 0, special.ndtri(law.cdf(x)), -special.ndtri(survival(x))), u, atol=1e-3
    )


def test_a_tail_without_quantiles_is_refused():
    class Broken(stats.rv_continuous):
        def _cdf(self, x):
            return (1 - 1e-5) * special.ndtr(x) + 1e-5 * special.ndtr(x + 20)

        def _ppf(self, p):
            return special.ndtri(p)

    with pytest.raises(rel.InputError, match="'r': its quantiles fail near"):
        rel.RandomVector({"r": Broken()()})
