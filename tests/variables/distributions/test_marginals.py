"""The further marginals against SciPy, and against mpmath where SciPy's tails give out."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, special, stats

import jaxrel as rel


class Power(stats.rv_continuous):
    """The largest of so many Weibull variables of shape 2."""

    def _logcdf(self, x, n):
        return n * np.where(x < 1, np.log(-np.expm1(-x * x)), np.log1p(-np.exp(-(x.clip(1) ** 2))))

    def _cdf(self, x, n):
        return np.exp(self._logcdf(x, n))

    def _sf(self, x, n):
        return -np.expm1(self._logcdf(x, n))

    def _ppf(self, p, n):
        return np.sqrt(-np.log1p(-(p ** (1 / n))))

    def _isf(self, q, n):
        return np.sqrt(-np.log(-np.expm1(np.log1p(-q) / n)))

    def _pdf(self, x, n):
        return n * np.exp(self._logcdf(x, n - 1)) * 2 * x * np.exp(-x * x)


class Storms(stats.rv_continuous):
    PARTS = (0.999, stats.lognorm(0.3, scale=1.0)), (0.001, stats.weibull_min(1.5, scale=8))

    def _cdf(self, x):
        return sum(w * part.cdf(x) for w, part in self.PARTS)

    def _sf(self, x):
        return sum(w * part.sf(x) for w, part in self.PARTS)

    def _pdf(self, x):
        return sum(w * part.pdf(x) for w, part in self.PARTS)

    def _solved(self, tail, p):
        root = lambda p: optimize.brentq(lambda y: tail(np.exp(y)) / p - 1, -60, 8, xtol=1e-14)
        return np.exp(np.vectorize(root)(p))

    def _ppf(self, p):
        return self._solved(self._cdf, p)

    def _isf(self, q):
        return self._solved(self._sf, q)

    def _munp(self, n):
        return sum(w * part.moment(int(np.ravel(n)[0])) for w, part in self.PARTS)


def storms(median=1.0, rare=0.001):
    parts = [rel.Lognormal(log_mean=jnp.log(median), log_std=0.3), rel.Weibull(shape=1.5, scale=8)]
    return rel.MixtureOf(parts, weights=[1 - rare, rare])


LAWS = {
    "frechet": (lambda: rel.GEV(location=25, scale=3, shape=0.3), stats.genextreme(-0.3, 25, 3)),
    "bounded gev": (lambda: rel.GEV(location=25, scale=3, shape=-0.1), stats.genextreme(0.1, 25, 3)),
    "gev of shape zero": (lambda: rel.GEV(location=25, scale=3, shape=0), stats.gumbel_r(25, 3)),
    "pareto": (lambda: rel.GeneralisedPareto(scale=2, shape=0.2), stats.genpareto(0.2, 0, 2)),
    "bounded pareto": (lambda: rel.GeneralisedPareto(scale=2, shape=-0.1), stats.genpareto(-0.1, 0, 2)),
    "student": (lambda: rel.Student(degrees=4.5, location=1, scale=2), stats.t(4.5, 1, 2)),
    "nearly normal": (lambda: rel.Student(degrees=300, location=1, scale=2), stats.t(300, 1, 2)),
    "triangular": (lambda: rel.Triangular(low=0, mode=1, high=4), stats.triang(0.25, 0, 4)),
    "shifted": (
        lambda: rel.Shifted(rel.Lognormal(log_mean=1, log_std=0.4), by=2),
        stats.lognorm(0.4, 2, np.e),
    ),
    "smallest": (lambda: rel.Mirrored(rel.Gumbel(mode=-10, scale=2)), stats.gumbel_l(10, 2)),
    "largest": (lambda: rel.Largest(rel.Weibull(shape=2, scale=1), count=50), Power(a=0)(50)),
    "parent": (lambda: rel.Largest(rel.Weibull(shape=2, scale=1), count=0.5), Power(a=0)(0.5)),
    "mixture": (storms, Storms(a=0)()),
}
U = np.array([-9, -7, -5, -2, -0.3, 0, 0.4, 2, 5, 7, 9.0])
from_normal = jax.jit(lambda law, u: law.from_normal(u))
to_normal = jax.jit(lambda law, x: law.to_normal(x))


def quantiles(peer, u):
    return np.append(peer.ppf(special.ndtr(u[u < 0])), peer.isf(special.ndtr(-u[u >= 0])))


@pytest.mark.parametrize("name", LAWS)
def test_both_tails_agree_with_scipy(name, precision):
    build, peer = LAWS[name]
    u = U.clip(max=5) if name == "triangular" else U  # SciPy takes its upper tail from 1 - p
    exact = quantiles(peer, u)
    tolerance = {"float32": 5e-5, "float64": 1e-9}[precision]
    np.testing.assert_allclose(from_normal(build(), u), exact, rtol=tolerance)
    x = exact.astype(precision).astype(float)  # next to a bound, rounding moves the quantile
    back = np.where(u < 0, special.ndtri(peer.cdf(x)), -special.ndtri(peer.sf(x)))
    np.testing.assert_allclose(to_normal(build(), x), back, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", LAWS)
def test_density_tails_and_moments(name):
    build, peer = LAWS[name]
    x = quantiles(peer, U[2:-2])
    read = jax.jit(lambda law: (jnp.exp(law.log_pdf(x)), law.log_cdf(x), law.log_sf(x), law.mean, law.std))
    exact = peer.pdf(x), peer.logcdf(x), peer.logsf(x), peer.mean(), peer.std()
    for got, value in zip(read(build()), exact, strict=True):
        np.testing.assert_allclose(got, value, rtol=1e-7)


@pytest.mark.long
def test_tails_of_1e_minus_300():
    far = -special.ndtri(1e-300)
    assert rel.GEV(location=0, scale=1, shape=0.1).from_normal(far) == pytest.approx(1e31, rel=1e-9)
    assert rel.GeneralisedPareto(scale=1, shape=0.1).log_sf(1e31) == pytest.approx(np.log(1e-300))
    t = float(rel.Student(degrees=20).from_normal(far))
    assert mpmath.betainc(10, 0.5, 0, 20 / (20 + t * t), regularized=True) / 2e-300 == pytest.approx(1)
    assert Storms(a=0).sf(storms().from_normal(far)) / 1e-300 == pytest.approx(1)
    assert rel.Triangular(low=-4, mode=-1, high=0).from_normal(far) / -2e-150 == pytest.approx(1)


SLOPED = {
    "gev": (lambda p: rel.GEV(location=p[0], scale=p[1], shape=p[2]), [25, 3, 0.0]),
    "pareto": (lambda p: rel.GeneralisedPareto(location=p[0], scale=p[1], shape=p[2]), [1, 3, 0.0]),
    "student": (lambda p: rel.Student(degrees=p[0], location=p[1], scale=p[2]), [5, 1, 2.0]),
    "triangular": (lambda p: rel.Triangular(low=p[0], mode=p[1], high=p[2]), [0, 1, 4.0]),
    "derived": (
        lambda p: rel.Shifted(rel.Mirrored(rel.Largest(rel.Normal(mean=0, std=p[0]), count=p[1])), by=p[2]),
        [2, 30, 1.0],
    ),
    "mixture": (lambda p: storms(p[0], p[1]), [1, 0.01]),
    "occasional": (lambda p: rel.Occasional(rel.Exponential(mean=p[0]), chance=p[1]), [2, 0.1]),
    "categorical": (lambda p: rel.Categorical(values=p, probabilities=[0.2, 0.8]), [2, 0.1]),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SLOPED)
def test_gradients_agree_with_differences(name):
    build, start = SLOPED[name]
    u = np.array([-6, -1, 0.3, 2.5, 6])
    values = lambda p: build(p[:-1]).from_normal(u + p[-1])
    both = jax.jit(lambda p: (values(p), jax.jacrev(values)(p)))
    start = np.append(start, 0.0)
    differences = [(both(start + h)[0] - both(start - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(start))]
    np.testing.assert_allclose(both(start)[1].T, differences, rtol=1e-5, atol=1e-7)


@given(st.floats(-6, 5.9), st.integers(0, 2**31))
def test_poisson_counts_are_scipys(log_mean, seed):
    u = np.random.default_rng(seed).uniform(-9, 9, 300)
    mean = 10.0**log_mean
    count = np.asarray(from_normal(rel.Poisson(mean=mean), u))
    peer = stats.poisson(mean)
    normal = lambda k: np.where(u < 0, special.ndtri(peer.cdf(k)), -special.ndtri(peer.sf(k)))
    assert np.all((normal(count - 1) < u) & (u <= normal(count)))


@pytest.mark.parametrize(
    ("build", "peer"),
    [
        (lambda: rel.Poisson(mean=2), stats.poisson(2)),
        (lambda: rel.Bernoulli(chance=1e-12), stats.bernoulli(1e-12)),
        (
            lambda: rel.Categorical(values=[3, 0, 1], probabilities=[0.1, 0.6, 0.3]),
            stats.rv_discrete(values=([0, 1, 3], [0.6, 0.3, 0.1])),
        ),
    ],
)
def test_discrete_variables_agree_with_scipy(build, peer, precision):
    x = np.array([-1, 0, 0.5, 1, 2, 3, 20])
    read = jax.jit(lambda law: (jnp.exp(law.log_pdf(x)), law.log_cdf(x), law.log_sf(x), law.mean, law.std))
    exact = peer.pmf(x), peer.logcdf(x), peer.logsf(x), peer.mean(), peer.std()
    for got, value in zip(read(build()), exact, strict=True):
        np.testing.assert_allclose(got, value, rtol=1e-4, atol=1e-15)
    u = U[:-1]
    np.testing.assert_array_equal(from_normal(build(), u), peer.ppf(special.ndtr(u)))


def test_a_chance_of_zero(precision):
    law = rel.Occasional(rel.Exponential(mean=2), chance=0.1)
    exact = -2 * np.minimum(special.log_ndtr(-U) - np.log(0.1), 0)
    np.testing.assert_allclose(from_normal(law, U), exact, rtol=5e-5)
    np.testing.assert_allclose(to_normal(law, exact)[-4:], U[-4:], rtol=5e-5)
    read = jax.jit(lambda law: (*jnp.exp(law.log_pdf(jnp.array([-1, 0, 2.0]))), law.mean, law.std))
    np.testing.assert_allclose(read(law), [0, 0.9, 0.05 / np.e, 0.2, np.sqrt(0.76)], rtol=5e-5)


@pytest.mark.parametrize(
    ("build", "masses"),
    [
        (lambda three: rel.Shifted(three, by=0.1), {1.1: 0.5, 2.1: 0.3, 4.1: 0.2}),
        (lambda three: rel.Mirrored(three), {-4: 0.2, -2: 0.3, -1: 0.5}),
        (lambda three: rel.Largest(three, count=2), {1: 0.25, 2: 0.39, 4: 0.36}),
        (lambda three: rel.Truncated(three, low=2, high=4), {2: 0.6, 4: 0.4}),
    ],
)
def test_what_is_made_from_a_discrete_variable_keeps_each_value(build, masses):
    law = build(rel.Categorical(values=[1, 2, 4], probabilities=[0.5, 0.3, 0.2]))
    x, mass = np.transpose(list(masses.items()))
    read = jax.jit(
        lambda: (law.log_pdf(x), law.log_cdf(x), law.quantile(mass.cumsum() - mass / 2), law.mean)
    )()
    np.testing.assert_allclose(np.exp(read[:2]), [mass, mass.cumsum()])
    np.testing.assert_allclose(read[2], x)
    assert read[3] == pytest.approx(mass @ x, abs=3e-3)  # a step of the quadrature


def test_a_load_that_equals_the_capacity_reaches_it():
    load = rel.Load(rel.Occasional(rel.Exponential(mean=2), chance=0.1))
    np.testing.assert_allclose(np.exp(load.log_exceedance(jnp.array([0.0, 2]), {})), [1, 0.1 / np.e])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.GEV(location=0, scale=0, shape=0), "scale must be positive"),
        (lambda: rel.GEV(location=np.zeros(2), scale=np.ones(3), shape=0), "shapes of its parameters"),
        (lambda: rel.Student(degrees=0), "degrees must be from"),
        (lambda: rel.Triangular(low=0, mode=2, high=1), "mode from the one to the other"),
        (lambda: rel.Largest(3.0, count=2), "takes a distribution"),
        (lambda: rel.Bernoulli(chance=1.2), "chance must be from 0 to 1"),
        (lambda: rel.Occasional(rel.Exponential(mean=1), chance=-1), "chance must be from 0 to 1"),
        (lambda: rel.Categorical(probabilities=[0.5, 0.4]), "add up to 1"),
        (lambda: rel.Categorical(probabilities=[0.5, 0.5], values=[1]), "one probability for each"),
        (lambda: rel.Categorical(probabilities=np.full(1000, 1e-3)), "1 to 256"),
        (lambda: rel.MixtureOf([rel.Poisson(mean=1)], weights=[1]), "must be continuous"),
        (lambda: jax.grad(lambda p: rel.Bernoulli(chance=p).from_normal(0.3))(0.5), "no derivative"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(rel.InputError, match=message):
        build()


def test_a_bad_traced_parameter_gives_nan():
    def values(bad):
        laws = (
            rel.Bernoulli(chance=bad),
            rel.Occasional(rel.Exponential(mean=1), chance=bad),
            rel.Categorical(probabilities=[0.5, bad / 2]),
            rel.Triangular(low=0, mode=bad, high=1),
            rel.Poisson(mean=-bad),
            storms(rare=bad),
        )
        return jnp.stack([law.from_normal(0.1) for law in laws])

    assert np.isnan(jax.jit(values)(1.5)).all()


def test_samplers_take_discrete_variables_and_form_says_that_it_cannot(key):
    x = rel.RandomVector({"r": rel.Normal(mean=9, std=1), "flaw": rel.Bernoulli(chance=0.01)})
    g = lambda v: v["r"] - 5 - 2 * v["flaw"]
    result = rel.monte_carlo(g, x, key=key)
    exact = 0.99 * special.ndtr(-4) + 0.01 * special.ndtr(-2)
    assert abs(result.probability / exact - 1) < 3.5 * result.cov
    hidden = rel.RandomVector({"r": x.marginals["r"], "flaw": rel.Conditional(lambda v: rel.Poisson(mean=1))})
    for call in (
        lambda: rel.form(g, x),
        lambda: rel.form(g, hidden),
        lambda: rel.sorm(g, x),
        lambda: rel.design_points(g, x),
        lambda: rel.inverse_form(lambda z: (lambda v: z + g(v), x), beta=3, start=0.0),
    ):
        with pytest.raises(rel.InputError, match="FORM cannot take the discrete 'flaw'"):
            call()


def test_a_quantile_on_a_step_is_that_steps_value(precision):
    quantile = jax.jit(lambda law, p: law.quantile(p))
    for mean in (0.3, 2.0, 30.0, 1000.0):
        peer = stats.poisson(mean)
        k = peer.ppf(np.linspace(0.001, 0.9999, 50))
        for p in (peer.cdf(k), peer.cdf(k) - 0.9 * peer.pmf(k)):
            np.testing.assert_array_equal(quantile(rel.Poisson(mean=mean), p), k)
    for chances in np.random.default_rng(0).dirichlet(np.ones(6), 20):
        found = quantile(rel.Categorical(probabilities=chances), chances.cumsum().clip(max=1))
        np.testing.assert_array_equal(found, np.arange(6))
    for chance in np.arange(1, 10) / 10:
        gap = rel.Occasional(rel.Uniform(low=5, high=6), chance=chance)
        np.testing.assert_allclose(quantile(gap, np.array([1 - chance, 1 - chance / 2])), [0, 5.5], rtol=1e-5)
