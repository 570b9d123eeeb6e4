import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special

from jaxrel.networks.discrete.contraction import Factor, contract, log_matmul, log_of


@given(st.integers(0, 10**6))
def test_contraction_equals_einsum(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 9, 8)
    axes = [
        random.choice(8, random.integers(5), replace=False).tolist() for _ in range(random.integers(1, 9))
    ]
    tables = [random.random(sizes[a]) * (random.random(sizes[a]) > 0.2) for a in axes]
    keep = random.permutation(sorted(set().union(*axes)))[: random.integers(3)].tolist()
    expected = np.einsum(*(x for pair in zip(tables, axes, strict=True) for x in pair), keep, optimize=True)
    found = contract([Factor(tuple(a), log_of(t)) for a, t in zip(axes, tables, strict=True)], tuple(keep))
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-12)


@pytest.mark.parametrize("terms", [3, 9])
def test_no_term_is_lost_however_the_scales_differ(terms, precision):
    random = np.random.default_rng(0)
    a, b = random.normal(0, 2000, (2, 4, terms)), random.normal(0, 2000, (2, terms, 5))
    a[0, 0], b[1, 1] = -np.inf, -np.inf
    expected = special.logsumexp(a[..., None] + b[:, None], axis=2)
    np.testing.assert_allclose(log_matmul(a, b), expected, atol=1e-9)
    batched = jax.jit(jax.vmap(log_matmul))(a[:, None], b[:, None])[:, 0]
    np.testing.assert_allclose(batched, expected, atol=2e-3 if precision == "float32" else 1e-9)


def test_gradient_is_each_terms_share():
    random = np.random.default_rng(1)
    a, b = random.normal(size=(1, 1, 7)) - 900, random.normal(size=(1, 7, 1))
    a[0, 0, 2] = -np.inf
    gradient = jax.grad(lambda a: log_matmul(a, jnp.asarray(b)).sum())(a)
    np.testing.assert_allclose(gradient.ravel(), special.softmax(a.ravel() + b.ravel()), atol=1e-12)


def test_a_lattice_is_contracted_in_an_order_that_fits():
    side, states = 9, 4
    links = [((i, j), (i + di, j + 1 - di)) for i in range(side) for j in range(side) for di in (0, 1)]
    factors = [Factor(link, np.zeros((states, states))) for link in links if max(link[1]) < side]
    assert contract(factors, ()) == pytest.approx(side**2 * np.log(states))
