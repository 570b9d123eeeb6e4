import jax
import numpy as np
import pytest
from scipy import special

import jaxrel as rel

PLACES = np.random.default_rng(0).uniform(0, 10, (12, 2))
APART = np.linalg.norm((PLACES[:, None] - PLACES) / [4, 2], axis=-1)


def normal_correlation(marginal, dependence):
    x = rel.RandomVector({"x": marginal}, {"x": dependence})
    mixing = jax.jit(jax.vmap(lambda u: x.normals(u)["x"]))(np.eye(x.dimension))
    return np.asarray(mixing.T @ mixing), x.factors["x"].count


def matern(order):
    r = np.sqrt(2 * order) * APART + 1e-9
    return 2 ** (1 - order) / special.gamma(order) * r**order * special.kv(order, r)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        ("exponential", matern(0.5)),
        ("matern-3/2", matern(1.5)),
        ("matern-5/2", matern(2.5)),
        ("squared-exponential", np.exp(-(APART**2))),
        ("spherical", (1 - APART).clip(0) ** 2 * (1 + APART / 2)),
    ],
)
def test_each_correlation_function(function, expected):
    field = rel.Field(PLACES, length=[4, 2], function=function)
    found, _ = normal_correlation(rel.Normal(mean=np.zeros(12), std=1), field)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_layers_add_up_to_the_correlation_of_the_physical_variables(precision):
    cov, labels = np.linspace(0.3, 0.8, 12), np.arange(12) % 2
    layers = [0.1, rel.Groups(labels, 0.2), rel.Field(PLACES, length=[4, 2], correlation=0.5)]
    normal, _ = normal_correlation(rel.Lognormal(mean=1, cov=cov), layers)
    spread = np.sqrt(np.log1p(cov**2))
    found = np.expm1(normal * np.outer(spread, spread)) / np.outer(cov, cov)
    expected = 0.1 + 0.2 * (labels[:, None] == labels) + 0.5 * np.exp(-APART) + 0.2 * np.eye(12)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_smooth_field_needs_few_normals_and_points_may_coincide():
    x = np.repeat(np.linspace(0, 10, 6), 2)
    field = rel.Field(x, length=30, function="squared-exponential")
    found, count = normal_correlation(rel.Normal(mean=np.zeros(12), std=1), field)
    np.testing.assert_allclose(found, np.exp(-(((x[:, None] - x) / 30) ** 2)), atol=2e-4)
    assert count == 3


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: rel.Field(PLACES, length=0), "length must be positive"),
        (lambda: rel.Field(PLACES, length=[1, 2, 3]), "one for each axis"),
        (lambda: rel.Field(PLACES, length=1, function="exponentail"), "did you mean 'exponential'"),
        (lambda: rel.Field(PLACES[:5], length=1), "5 coordinates for 12 elements"),
        (lambda: [0.2, rel.Field(PLACES, length=1)], "add up to more than 1"),
        (lambda: rel.Field(np.zeros(2001), length=1), "2,000 elements"),
    ],
)
def test_bad_input_is_refused(make, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        normal_correlation(rel.Normal(mean=np.zeros(12), std=1), make())
