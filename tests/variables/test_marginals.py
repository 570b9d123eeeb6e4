import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import jaxrel as rel

LAWS = {
    "normal": (lambda: rel.Normal(mean=3, std=2), stats.norm(3, 2)),
    "lognormal": (lambda: rel.Lognormal(log_mean=1, log_std=0.5), stats.lognorm(0.5, scale=np.e)),
    "gumbel": (lambda: rel.Gumbel(mode=10, scale=2), stats.gumbel_r(10, 2)),
    "uniform": (lambda: rel.Uniform(low=0, high=4), stats.uniform(0, 4)),
    "exponential": (lambda: rel.Exponential(mean=3), stats.expon(scale=3)),
    "weibull": (lambda: rel.Weibull(shape=1.7, scale=2), stats.weibull_min(1.7, scale=2)),
    "gamma": (lambda: rel.Gamma(shape=25, scale=2), stats.gamma(25, scale=2)),
    "skewed gamma": (lambda: rel.Gamma(shape=0.6, scale=2), stats.gamma(0.6, scale=2)),
    "narrow gamma": (lambda: rel.Gamma(shape=2500, scale=2), stats.gamma(2500, scale=2)),
    "beta": (lambda: rel.Beta(alpha=3, beta=40, high=2), stats.beta(3, 40, scale=2)),
    "skewed beta": (lambda: rel.Beta(alpha=0.7, beta=12), stats.beta(0.7, 12)),
}
U = np.array([-9, -7, -5, -2, -0.3, 0, 0.4, 2, 5, 7, 9.0])
from_normal = jax.jit(lambda law, u: law.from_normal(u))
to_normal = jax.jit(lambda law, x: law.to_normal(x))


def quantiles(peer, u):
    return np.where(u < 0, peer.ppf(stats.norm.cdf(u)), peer.isf(stats.norm.sf(u)))


@pytest.mark.parametrize("name", LAWS)
def test_both_tails_agree_with_scipy(name, precision):
    build, peer = LAWS[name]
    law, exact = build(), quantiles(peer, U)
    tolerance = {"float32": 5e-5, "float64": 1e-9}[precision]
    np.testing.assert_allclose(from_normal(law, U), exact, rtol=tolerance)
    x = exact.astype(precision).astype(float)  # next to a bound, rounding moves the quantile
    back = np.where(U < 0, stats.norm.ppf(peer.cdf(x)), stats.norm.isf(peer.sf(x)))
    held = np.abs(back) < (5.1 if name == "uniform" else 10)  # SciPy's own limit
    np.testing.assert_allclose(to_normal(law, x)[held], back[held], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", LAWS)
def test_density_tails_and_moments(name):
    build, peer = LAWS[name]
    x = quantiles(peer, U[2:-2])
    read = jax.jit(lambda law: (law.log_pdf(x), law.log_cdf(x), law.log_sf(x), law.mean, law.std))
    exact = peer.logpdf(x), peer.logcdf(x), peer.logsf(x), peer.mean(), peer.std()
    for got, value in zip(read(build()), exact, strict=True):
        np.testing.assert_allclose(got, value, rtol=1e-7)


@pytest.mark.parametrize(
    "build",
    [
        *(
            lambda p, kind=kind: kind(mean=p[0], std=p[1])
            for kind in (rel.Normal, rel.Lognormal, rel.Gumbel, rel.Uniform, rel.Weibull, rel.Gamma)
        ),
        lambda p: rel.Exponential(mean=p[0] * p[1]),
        lambda p: rel.Beta(mean=p[0], std=p[1], high=4 * p[0]),
        lambda p: rel.Truncated(rel.Gumbel(mean=p[0], std=p[1]), low=p[1]),
        lambda p: rel.Truncated(rel.Lognormal(mean=p[0], std=p[1]), low=0, high=2 * p[0]),
    ],
)
def test_gradients_in_the_parameters(build):
    values = lambda p: build(p).from_normal(jnp.array([-6, 0, 1, 6.0]))
    both = jax.jit(lambda p: (values(p), jax.jacrev(values)(p)))
    p = np.array([3.0, 0.8])
    differences = [(both(p + step)[0] - both(p - step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(both(p)[1].T, differences, rtol=1e-5, atol=1e-8)


@given(st.floats(1e-3, 1e6), st.floats(0.01, 2))
def test_moments_are_those_asked_for(mean, cov):
    for kind in (rel.Normal, rel.Lognormal, rel.Gumbel, rel.Uniform, rel.Weibull, rel.Gamma):
        law = kind(mean=mean, cov=cov)
        np.testing.assert_allclose([law.mean, law.std], [mean, mean * cov], rtol=1e-8)


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (-1, 2), (8, 9), (-np.inf, -10), (20, np.inf)])
def test_truncated_normal_even_in_a_far_tail(low, high, precision):
    law, peer = rel.Truncated(rel.Normal(mean=0, std=1), low=low, high=high), stats.truncnorm(low, high)
    tolerance = {"float32": 2e-5, "float64": 1e-8}[precision]
    np.testing.assert_allclose(from_normal(law, U[2:-2]), quantiles(peer, U[2:-2]), tolerance, tolerance / 10)
    np.testing.assert_allclose(to_normal(law, quantiles(peer, U[3:-3])), U[3:-3], atol=100 * tolerance)


@pytest.mark.parametrize("name", ["uniform", "exponential", "gamma"])
def test_any_law_can_be_truncated(name):
    build, peer = LAWS[name]
    low, high = peer.ppf([0.2, 0.7])
    got = from_normal(rel.Truncated(build(), low=low, high=high), U)
    np.testing.assert_allclose(got, peer.ppf(0.2 + 0.5 * stats.norm.cdf(U)), rtol=1e-9)


def test_gumbel_far_out(precision):
    assert rel.Gumbel(mode=0, scale=1).from_normal(9.0) == pytest.approx(43.62815, rel=3e-7)


def test_a_negative_mean_has_a_positive_spread():
    assert rel.Gumbel(mean=-1, cov=0.1).std == pytest.approx(0.1)


def test_a_negative_spread_that_is_traced_gives_nan():
    assert jnp.isnan(jax.jit(lambda std: rel.Gumbel(mean=1, std=std).from_normal(1.0))(-1.0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.Gumbel(mean=-1, std=-0.1), "Gumbel: std must be positive"),
        (lambda: rel.Normal(mean=1), "one of std and cov"),
        (lambda: rel.Normal(mean=1, std=1, cov=1), "one of std and cov"),
        (lambda: rel.Normal(mean=0, cov=1), "mean is zero"),
        (lambda: rel.Normal(mean=np.nan, std=1), "finite"),
        (lambda: rel.Normal(mean="a", std=1), "must be a number"),
        (lambda: rel.Normal(mean=[1, 2], std=[1, 2, 3]), "shapes"),
        (lambda: rel.Lognormal(mean=-1, std=1), "mean must be positive"),
        (lambda: rel.Lognormal(mean=1, log_std=1), "either log_mean and log_std"),
        (lambda: rel.Uniform(low=1, high=1), "below high"),
        (lambda: rel.Beta(mean=0.5, std=0.6), "too large"),
        (lambda: rel.Truncated(rel.Exponential(mean=1), high=-1), "no probability"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(rel.InputError, match=message):
        build()
