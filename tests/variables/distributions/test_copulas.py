"""Copulas against OpenTURNS, and against their definitions in mpmath in the far tails."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import openturns as ot
import pandas as pd
import pytest
from scipy import special, stats

import jaxrel as rel

NORMAL = rel.Normal(mean=0, std=1)
COPULAS = {
    "clayton": (rel.ClaytonCopula, ot.ClaytonCopula, 3.0),
    "gumbel": (rel.GumbelCopula, ot.GumbelCopula, 2.5),
    "frank": (rel.FrankCopula, ot.FrankCopula, 7.0),
    "negative frank": (rel.FrankCopula, ot.FrankCopula, -7.0),
}
GRID = np.array(list(itertools.product([-9, -2, 0.3, 1.5, 9], repeat=2)))
sample = jax.jit(rel.RandomVector.sample, static_argnums=2)
mapped = jax.jit(lambda copula, u: jax.vmap(copula)(u))


def conditional(name, t, u, v):
    """P(V <= v given u)."""
    if name == "clayton":
        return u ** (-t - 1) * (u**-t + v**-t - 1) ** (-1 / t - 1)
    if name == "gumbel":
        total = ((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t)
        return mp.exp(-total) / u * (-mp.log(u) / total) ** (t - 1)
    return mp.exp(-t * u) * mp.expm1(-t * v) / (mp.expm1(-t) + mp.expm1(-t * u) * mp.expm1(-t * v))


@pytest.mark.parametrize("name", COPULAS)
def test_archimedean_copulas_hold_in_every_corner(name, precision):
    kind, peer, theta = COPULAS[name]
    normals = np.asarray(mapped(kind(theta=theta), GRID), float)
    tolerance = {"float32": 1e-4, "float64": 1e-9}[precision]
    with mp.workdps(120):
        for (first, second), (_, noise) in zip(normals, GRID, strict=True):
            p = conditional(name, mp.mpf(theta), mp.ncdf(first), mp.ncdf(second))
            back = special.ndtri(float(p)) if noise < 0 else -special.ndtri(float(1 - p))
            assert back == pytest.approx(noise, rel=tolerance, abs=tolerance)
    body = np.abs(GRID).max(1) < 3
    theirs = [peer(theta).computeConditionalCDF(v, [u]) for u, v in special.ndtr(normals[body])]
    np.testing.assert_allclose(theirs, special.ndtr(GRID[body, 1]), rtol=tolerance)


@pytest.mark.parametrize("name", COPULAS)
def test_tau_gives_the_same_parameter_as_in_openturns(name):
    kind, peer, theta = COPULAS[name]
    assert kind(tau=peer(theta).getKendallTau()[0, 1]).theta == pytest.approx(theta, rel=1e-7)


def test_students_copula_holds_in_every_corner(precision):
    matrix = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
    u = np.array(list(itertools.product([-7, 0.4, 6], repeat=3)))
    tail = lambda z, degrees: np.sign(z) * stats.t.isf(special.ndtr(-np.abs(z)), degrees)
    y = np.zeros_like(u)
    for k in range(3):
        y[:, k] = tail(u[:, k], 4 + k) * np.sqrt((4 + np.sum(y**2, axis=1)) / (4 + k))
    t = y @ np.linalg.cholesky(matrix).T
    exact = -np.sign(t) * special.ndtri(stats.t.sf(np.abs(t), 4))
    got = mapped(rel.StudentCopula(degrees=4, correlation=matrix), u)
    np.testing.assert_allclose(got, exact, rtol={"float32": 1e-4, "float64": 1e-8}[precision])
    peer = ot.Student(4.0, [0.0] * 3, [1.0] * 3, ot.CorrelationMatrix(matrix))
    middle = len(u) // 2
    np.testing.assert_allclose(peer.computeSequentialConditionalCDF(t[middle]), special.ndtr(u[middle]))


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        lambda p: rel.ClaytonCopula(tau=p, survival=True),
        lambda p: rel.GumbelCopula(tau=p),
        lambda p: rel.FrankCopula(tau=p),
        lambda p: rel.StudentCopula(tau=p, degrees=10 * p),
    ],
)
def test_gradients_agree_with_differences(build):
    second = lambda p: build(p[0])(p[1:])[1]
    both = jax.jit(jax.value_and_grad(second))
    for start in np.array([[0.5, -5, 1], [0.3, 6, -2], [0.7, 0.1, 5]]):
        differences = [(both(start + h)[0] - both(start - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(both(start)[1], differences, rtol=1e-5, atol=1e-7)


@pytest.mark.long
def test_joint_extremes_and_form_agree_with_openturns(key):
    variables = {"wave": rel.Weibull(shape=2, scale=3), "wind": rel.Gumbel(mode=20, scale=3)}
    x = rel.RandomVector(variables, copula={("wave", "wind"): rel.GumbelCopula(theta=2)})
    peer = ot.JointDistribution([ot.WeibullMin(3, 2), ot.Gumbel(3, 20)], ot.GumbelCopula(2))
    both = rel.monte_carlo(lambda v: jnp.maximum(7 - v["wave"], 35 - v["wind"]), x, key=key, samples=10**5)
    assert abs(both.probability / peer.computeSurvivalFunction([7, 35]) - 1) < 3.5 * both.cov
    margin = ot.CompositeRandomVector(ot.SymbolicFunction(["h", "w"], ["80-3*h-w"]), ot.RandomVector(peer))
    solver = ot.Cobyla()
    solver.setStartingPoint([9, 45])
    analysis = ot.FORM(solver, ot.ThresholdEvent(margin, ot.Less(), 0))
    analysis.run()
    beta = rel.form(lambda v: 80 - 3 * v["wave"] - v["wind"], x).beta
    assert beta == pytest.approx(analysis.getResult().getHasoferReliabilityIndex(), abs=1e-4)


def test_rank_correlation_in_every_form(key):
    ranks = lambda x: stats.spearmanr(np.column_stack([*sample(x, key, 10**5).values()]))[0]
    skewed = rel.Lognormal(mean=1, cov=3)
    pair = {"a": skewed, "b": NORMAL}
    table = pd.DataFrame([[1, -0.6], [-0.6, 1]], columns=["b", "a"], index=["b", "a"])
    # Spearman's estimate has a standard error below 0.003 here, and the normal correlation is 0.018 away.
    for given in ({("a", "b"): -0.6}, table):
        assert ranks(rel.RandomVector(pair, rank_correlation=given)) == pytest.approx(-0.6, abs=0.008)
    layers = {"a": [0.3, rel.Groups([1, 1, None], 0.4)]}
    grouped = rel.RandomVector({"a": rel.Lognormal(mean=np.ones(3), cov=3)}, rank_correlation=layers)
    np.testing.assert_allclose(ranks(grouped)[0], [1, 0.7, 0.3], atol=0.008)


def test_correlation_with_a_kink_is_solved_for(key):
    laws = {"a": rel.Triangular(low=0, mode=0, high=1), "b": rel.GEV(location=0, scale=1, shape=0.1)}
    values = sample(rel.RandomVector(laws, {("a", "b"): 0.7}), key, 4 * 10**5)
    assert np.corrcoef(values["a"], values["b"])[0, 1] == pytest.approx(0.7, abs=0.003)


@pytest.mark.parametrize(
    ("dependence", "message"),
    [
        (lambda: {"correlation": {("a", "flaw"): 0.1}}, "Bernoulli cannot be solved for"),
        (lambda: {"correlation": {("a", "heavy"): 0.1}}, "GEV cannot be solved for"),
        (lambda: {"rank_correlation": {("a", "flaw"): 0.1}}, "ranks of 'flaw' are tied"),
        (lambda: {"rank_correlation": {("a", "b"): 5}}, "from -1 to 1"),
        (lambda: {"copula": rel.ClaytonCopula(tau=0.5)}, "must be a dict"),
        (lambda: {"copula": {("a", "b"): 0.5}}, "give one such as"),
        (lambda: {"copula": {("a", "z"): rel.ClaytonCopula(tau=0.5)}}, "unknown random variable 'z'"),
        (lambda: {"copula": {("a", "b", "heavy"): rel.GumbelCopula(tau=0.5)}}, "joins two variables"),
        (lambda: {"copula": {("a", "b"): rel.GumbelCopula(theta=0.5)}}, "theta must be above 1"),
        (
            lambda: {"copula": {("a", "b", "heavy"): rel.StudentCopula(degrees=3, correlation=-0.7)}},
            "cannot exist together",
        ),
        (
            lambda: {
                "copula": {("a", "b"): rel.FrankCopula(theta=2)},
                "normal_correlation": {("b", "heavy"): 0.1},
            },
            "'b' is in a copula",
        ),
    ],
)
def test_dependence_that_cannot_be_held_is_refused(dependence, message):
    heavy = rel.GEV(location=0, scale=1, shape=0.6)
    with pytest.raises(rel.InputError, match=message):
        rel.RandomVector(
            {"a": NORMAL, "b": NORMAL, "flaw": rel.Bernoulli(chance=0.3), "heavy": heavy}, **dependence()
        )
