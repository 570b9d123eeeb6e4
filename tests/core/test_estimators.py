"""The estimators and the XLA workarounds that every package shares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrel.core.ratio import RatioSums, ratio
from jaxrel.core.resampling import resample
from jaxrel.core.sobol import direction_words, sobol_words
from jaxrel.core.xla import apart, when


def test_the_interval_of_a_ratio_covers_it():
    random = np.random.default_rng(0)
    bottom = random.gamma(9, size=(4000, 16))
    top = bottom * random.normal(0.3, 0.1, bottom.shape)
    found = jax.vmap(ratio)(top, bottom)
    covered = int(np.sum(np.abs(found.value - 0.3) < found.half_width))
    assert stats.binomtest(covered, 4000, 0.95).pvalue > 1e-4


def test_sums_of_logarithms_give_the_same_ratio_far_beyond_the_range_of_a_float():
    top = np.random.default_rng(1).uniform(1, 2, 12)
    sums = RatioSums(*jnp.full(5, -jnp.inf))
    for value in top:
        sums = sums.add(np.log(value) - 5000, jnp.asarray(-5000.0))
    variance, degrees = sums.relative_variance()
    assert np.exp(sums.top - sums.bottom) == pytest.approx(top.mean())
    assert np.sqrt(variance) == pytest.approx(stats.sem(top) / top.mean())
    assert 10 < degrees <= 11


@pytest.mark.parametrize("seed", range(5))
def test_resampling_takes_each_sample_as_often_as_its_weight_says(seed):
    random = np.random.default_rng(seed)
    weight = random.exponential(size=50) * (random.random(50) < 0.6)
    times = np.bincount(resample(jax.random.key(seed), jnp.asarray(weight), 200), minlength=50)
    expected = 200 * weight / weight.sum()
    assert np.all((times >= np.floor(expected)) & (times <= np.ceil(expected)))


def test_the_direction_words_span_the_sobol_points():
    points = sobol_words(5, 64)
    spanned = points[:, :1]
    for direction in direction_words(5, 6):
        spanned = np.hstack([spanned, spanned ^ direction[:, None]])
    assert set(map(tuple, spanned.T)) == set(map(tuple, points.T))


def test_apart_changes_no_value_and_no_gradient():
    def parts(x):
        return {"sine": jnp.sin(x), "above": x > 0}

    def total(x, compute):
        found = compute(lambda: parts(x))
        return jnp.sum(found["sine"] * found["above"])

    x = jnp.linspace(-2, 2, 12).reshape(3, 4)
    plain, separate = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda row, compute=compute: total(row, compute))))(x)
        for compute in (lambda function: function(), apart)
    )
    jax.tree.map(np.testing.assert_allclose, separate, plain)


def test_apart_keeps_xla_from_copying_a_computation_into_its_readers():
    def copies(compute):
        def two_readers(x):
            cheap = compute(lambda: x ^ 12345)
            return cheap * 3, cheap[::2] + 1

        return jax.jit(two_readers).lower(jnp.arange(1024)).compile().as_text().count(" xor(")

    assert (copies(lambda function: function()), copies(apart)) == (2, 1)


def test_when_is_skipped_under_vmap_unless_a_member_needs_it():
    calls = []

    def double(x):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * x

    run = jax.vmap(lambda needed, x: when(needed, double, x))
    assert run(jnp.array([False, False]), jnp.ones(2)).tolist() == [1, 1]
    jax.effects_barrier()
    assert not calls
    assert run(jnp.array([False, True]), jnp.ones(2)).tolist() == [1, 2]
    jax.effects_barrier()
    assert calls
