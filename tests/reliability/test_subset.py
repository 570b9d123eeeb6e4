import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.core.ratio import binomial_interval
from tests.problems import pair, standard


def many(name, key, runs, **options):
    g, x, probability = pair(name)
    results = [
        rel.subset_simulation(g, x, key=k, throw=False, **options) for k in jax.random.split(key, runs)
    ]
    read = lambda field: np.array([getattr(result, field) for result in results if result.status == 0])
    return read("probability") / probability, *(read("interval").T / probability)


@pytest.mark.parametrize("name", ["RP28", "RP53", "four branches"])
def test_it_is_unbiased_and_its_intervals_cover(name, key):
    ratios, low, high = many(name, key, 100)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10
    assert np.mean((low <= 1) & (high >= 1)) >= 0.87  # 95 % less 3.5 standard deviations


@pytest.mark.long
def test_very_few_chains_give_a_wide_interval(key):
    _, low, high = many("RP22", key, 100, samples=20)
    assert len(low) > 50
    assert np.median(high / low) > 10
    assert np.mean((low <= 1) & (high >= 1)) > 0.75


def test_the_levels_trace_the_distribution_of_g(key):
    result = rel.subset_simulation(*pair("far")[:2], key=key)
    levels = int(result.levels)
    exact = stats.norm.logsf(9 - result.thresholds[:levels])
    spread = np.log1p(float(result.cov) ** 2) ** 0.5
    np.testing.assert_allclose(np.log(result.level_probabilities[:levels]), exact, atol=4 * spread)
    assert result.evaluations == 1000 + (levels - 1) * (900 + 1)  # with one gradient


def test_monte_carlo_counts_every_sample_once_across_chunks(key):
    x, samples = standard("u")(), 1_000_003
    result = rel.monte_carlo(lambda v: 1 - v["u"], x, key=key, samples=samples)
    failures = float(result.probability) * samples
    assert failures == pytest.approx(round(failures), abs=1e-6)
    assert result.probability == pytest.approx(stats.norm.sf(1), rel=4 * float(result.cov))
    assert result.evaluations == samples
    assert "Monte Carlo: probability 1.5" in repr(result)


@pytest.mark.parametrize("expected", [0.5, 2, 10, 300])
def test_the_binomial_interval_covers(expected):
    hits = np.arange(1001.0)
    low, high = jax.vmap(binomial_interval)(hits, 1000 - hits).T
    p = expected / 1000
    assert stats.binom.pmf(hits, 1000, p) @ ((low <= p) & (p <= high)) > 0.93
