import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.reliability.monte_carlo import binomial_interval
from tests.problems import PROBLEMS, standard


def many(problem, key, runs, **options):
    x = problem.variables()
    run = lambda key: rel.subset_simulation(problem.g, x, key=key, **options)
    return jax.lax.map(run, jax.random.split(key, runs))


@pytest.mark.parametrize("name", ["RP28", "RP54", "four branches"])
def test_it_is_unbiased_and_its_intervals_cover(name, key):
    problem = PROBLEMS[name]
    result = many(problem, key, 100)
    ratios = result.probability / problem.probability
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10
    low, high = result.interval.T
    assert np.mean((low <= problem.probability) & (problem.probability <= high)) >= 0.87  # 95 % less 3.5 sd


def test_very_few_chains_give_a_wide_interval(key):
    problem = PROBLEMS["RP22"]
    result = many(problem, key, 100, samples=20)
    low, high = result.interval[result.status == rel.Status.OK].T
    assert len(low) > 50
    assert np.median(high / low) > 10
    assert np.mean((low <= problem.probability) & (problem.probability <= high)) > 0.75


def test_the_levels_trace_the_distribution_of_g(precision, key):
    result = rel.subset_simulation(lambda v: 6 - v["u"], standard("u")(), key=key, samples=5000)
    levels = int(result.levels)
    exact = stats.norm.logsf(6 - result.thresholds[:levels])
    np.testing.assert_allclose(np.log(result.level_probabilities[:levels]), exact, atol=4 * float(result.cov))
    assert result.evaluations == 5000 + (levels - 1) * 4500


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
