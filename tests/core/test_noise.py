import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.core.noise import normal_from_bits, standard_normal


def test_bits_become_the_exact_quantile_out_to_nine():
    steps = np.array([0, 0, 0, 1, 7, 1000, 2**20, 2**28, 2**30, 2**31 - 2**20], np.uint32)
    extra = np.array([0, 2**12, 2**31, 5, 2**30, 0, 0, 0, 0, 0], np.uint32)
    exact = stats.norm.isf((steps + ((extra >> 1) + 0.5) / 2**31) / 2**32)
    assert exact[0] > 9
    np.testing.assert_allclose(normal_from_bits(2 * steps + 1, extra), exact, rtol=3e-6, atol=1e-6)
    np.testing.assert_allclose(normal_from_bits(2 * steps, extra), -exact, rtol=3e-6, atol=1e-6)


def test_samples_are_independent_normals_with_both_tails(precision, key):
    u = np.asarray(jax.jit(standard_normal, static_argnums=1)(key, (4_000_000,)))
    assert u.dtype == precision
    edges = np.array([-np.inf, -4, -3, -2, -1, -0.1, 0, 0.1, 1, 2, 3, 4, np.inf])
    assert stats.chisquare(np.histogram(u, edges)[0], np.diff(stats.norm.cdf(edges)) * u.size).pvalue > 1e-3
    for power in (1, 2):
        assert abs(np.corrcoef(u[1:] ** power, u[:-1] ** power)[0, 1]) < 4 / u.size**0.5


def test_old_style_keys_work_and_seeds_are_refused(key):
    np.testing.assert_array_equal(standard_normal(jax.random.PRNGKey(0), (3,)), standard_normal(key, (3,)))
    with pytest.raises(rel.InputError, match=r"jax\.random\.key"):
        standard_normal(0, (3,))
    with pytest.raises(rel.InputError, match="single key"):
        standard_normal(jax.random.split(key), (3,))
