import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel

lognormal = lambda shape=(): rel.Lognormal(mean=np.ones(shape), cov=1)


def log_correlation(x):
    """Exact for lognormals, whose logarithms are linear in the standard normals."""
    logs = lambda u: jnp.log(jnp.hstack(list(x.from_normal(u).values())))
    slopes = jax.jit(jax.jacfwd(logs))(jnp.zeros(x.dimension))
    slopes /= jnp.linalg.norm(slopes, axis=1, keepdims=True)
    return slopes @ slopes.T


@pytest.mark.parametrize("correlation", [-0.45, 0, 0.3, 0.9999, 1])
def test_two_lognormals_match_the_closed_form(correlation, precision):
    x = rel.RandomVector({"a": lognormal(), "b": lognormal()}, {("a", "b"): correlation})
    tolerance = {"float32": 2e-6, "float64": 1e-10}[precision]
    assert log_correlation(x)[0, 1] == pytest.approx(np.log2(1 + correlation), abs=tolerance)


@pytest.mark.parametrize("other", [rel.Uniform(low=0, high=1), rel.Exponential(mean=2)])
def test_the_physical_correlation_is_the_one_asked_for(other):
    first = rel.Gumbel(mean=50, std=20)
    x = rel.RandomVector({"a": first, "b": other}, {("a", "b"): 0.6})
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    v = jax.jit(jax.vmap(x.from_normal))(np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2))
    product = np.average(v["a"] * v["b"], weights=np.outer(weights, weights).ravel())
    assert (product - first.mean * other.mean) / (first.std * other.std) == pytest.approx(0.6, abs=1e-7)


def test_gradients_pass_through_the_solved_correlation():
    def normal(cov, correlation):
        law = rel.Lognormal(mean=1, cov=cov)
        return (
            rel.RandomVector({"a": law, "b": law}, {("a", "b"): correlation})
            .paired.sets[0]
            .copula.factor[1, 0]
        )

    exact = lambda cov, correlation: jnp.log1p(correlation * cov**2) / jnp.log1p(cov**2)
    got = jax.jit(jax.grad(normal, (0, 1)))(0.5, 0.4)
    np.testing.assert_allclose(got, jax.grad(exact, (0, 1))(0.5, 0.4), rtol=1e-8)


def test_layers_of_groups_add_up():
    labels = ["a", "a", "b", "b", None]
    x = rel.RandomVector({"r": lognormal(5)}, {"r": [0.2, rel.Groups(labels, 0.5)]})
    physical = 0.2 + 0.5 * np.array([[i == j and i is not None for i in labels] for j in labels])
    np.fill_diagonal(physical, 1)
    np.testing.assert_allclose(log_correlation(x), np.log2(1 + physical), atol=1e-10)
    assert x.dimension == 5 + 1 + 2


def test_a_matrix_and_normal_correlations():
    matrix = np.array([[1, 0.5, -0.2], [0.5, 1, 0], [-0.2, 0, 1]])
    physical = rel.RandomVector({"r": lognormal(3)}, {"r": matrix})
    np.testing.assert_allclose(log_correlation(physical), np.log2(1 + matrix), atol=1e-10)
    normal = rel.RandomVector({"r": lognormal(3)}, normal_correlation={"r": matrix})
    np.testing.assert_allclose(log_correlation(normal), matrix, atol=1e-12)


def test_equicorrelation_takes_room_linear_in_the_elements():
    x = rel.RandomVector({"r": lognormal(704)}, {"r": 0.8})
    assert x.dimension == 705
    assert max(leaf.size for leaf in jax.tree.leaves(x)) == 704


def test_a_traced_correlation_that_would_be_refused_gives_nan():
    value = lambda rho: rel.RandomVector({"r": lognormal(5)}, {"r": rho}).from_normal(jnp.ones(6))["r"]
    assert np.isnan(jax.jit(value)(-0.1)).all()


def test_constants_and_order_are_kept(key):
    v = rel.RandomVector({"z": lognormal(2), "k": 3, "a": lognormal()}).sample(key, 4)
    assert v["z"].shape == (4, 2)
    np.testing.assert_array_equal(v["k"], 3)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): -0.45, ("a", "c"): -0.45, ("b", "c"): -0.45}, "'a', 'b', 'c' cannot exist together"),
        ({("a", "b"): -0.6}, r"'a' and 'b': -0.6 cannot exist; these distributions allow -0.5 to 1"),
        ({("a", "b"): 1.2}, "from -1 to 1"),
        ({("a", "bb"): 0.1}, "unknown random variable 'bb'"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "twice"),
        ({"a": 0.5}, "one-dimensional"),
        ({"r": -0.1}, "from 0 to 1"),
        ({"r": rel.Groups([1, 2], 0.5)}, "2 labels for 5 elements"),
        ({"r": [0.6, rel.Groups([1, 1, 1, 2, 2], 0.6)]}, "more than 1"),
    ],
)
def test_impossible_correlations_are_refused(correlation, message):
    with pytest.raises(rel.InputError, match=message):
        rel.RandomVector({**dict.fromkeys("abc", lognormal()), "r": lognormal(5)}, correlation)


@pytest.mark.parametrize("kind", ["correlation", "normal_correlation"])
def test_a_whole_matrix_is_the_same_as_its_pairs(kind):
    laws = {
        "b": rel.Gumbel(mean=5, std=1),
        "k": 2.0,
        "free": rel.Normal(mean=0, std=1),
        "a": rel.Lognormal(mean=1, cov=0.5),
    }
    matrix, u = [[1, 0, 0.3], [0, 1, 0], [0.3, 0, 1]], np.array([0.5, -1, 2])
    right = rel.RandomVector(laws, **{kind: {("a", "b"): 0.3}}).from_normal(u)
    for whole in (matrix, np.array(matrix)):
        found = rel.RandomVector(laws, **{kind: whole}).from_normal(u)
        np.testing.assert_allclose(list(found.values()), list(right.values()))
    for wrong, complaint in (
        (np.eye(4), "matrix of 3 by 3"),
        (np.triu(matrix), "symmetric"),
        ("high", "dict"),
    ):
        with pytest.raises(rel.InputError, match=complaint):
            rel.RandomVector(laws, **{kind: wrong})
