import jax
import numpy as np
import pytest

import jaxrel as rel

SIZES = np.geomspace(5, 60, 400)
CRITICAL = 30.0


def specimens(count, seed):
    """Cracks whose rate wanders about a bent curve, read every 4,000 cycles; and their true lives."""
    random = np.random.default_rng(seed)
    wander = np.cumsum(0.012 * random.standard_normal((count, len(SIZES))), axis=1)
    log_rate = -9.3 + 1.6 * np.log(SIZES / 5) + 0.1 * np.sin(2 * np.log(SIZES)) + wander
    pace = np.exp(-log_rate - 0.15 * random.standard_normal((count, 1)))
    times = np.pad(np.cumsum((pace[:, 1:] + pace[:, :-1]) / 2 * np.diff(SIZES), axis=1), ((0, 0), (1, 0)))
    lives = np.array([np.interp(CRITICAL, SIZES, time) for time in times])
    cycles = [np.arange(0, 1.02 * life, 4000) for life in lives]
    sizes = [
        np.interp(count, time, SIZES) + 0.05 * random.standard_normal(len(count)) * (count > 0)
        for count, time in zip(cycles, times, strict=True)
    ]
    return cycles, sizes, lives


@pytest.fixture(scope="module")
def fit():
    return rel.fit_crack_growth(*specimens(30, 0)[:2], stress_range=50)


def test_intervals_from_early_readings_hold_the_life_and_are_narrower(fit):
    cycles, sizes, lives = specimens(100, 1)
    before = fit.life([0], [5], critical_size=CRITICAL)
    low, _, high = np.transpose(
        [fit.life(n[:5], a[:5], critical_size=CRITICAL) for n, a in zip(cycles, sizes, strict=True)]
    )
    assert 0.81 <= np.mean((low <= lives) & (lives <= high)) <= 0.99  # three standard errors
    assert np.mean(high - low) < 0.6 * (before[2] - before[0])
    assert fit.std == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize(("first", "critical"), [(5, CRITICAL), (25, 120), (2, CRITICAL)])
def test_the_law_gives_the_lives_that_the_fit_predicts(fit, first, critical):
    """Within the tested sizes, and beyond them."""
    given = {"initial_depth": first, "critical_depth": critical, "stress_range": 50, "cycles_per_year": 1}
    cracks = rel.Components(1, fit.law, fit.variables | given)
    normals = jax.random.normal(jax.random.key(0), (len(cracks.random), 20_000))
    lives = jax.jit(jax.vmap(cracks.law.failure_age))(cracks.values(normals, 0))
    expected = fit.life([0], [first], critical_size=critical)
    np.testing.assert_allclose(np.quantile(lives, [0.05, 0.5, 0.95]), expected, rtol=0.015)


@pytest.mark.parametrize(
    ("cycles", "sizes", "complaint"),
    [
        ([[0, 1, 2]] * 3, [[1, 2, 3]] * 3, "specimens must be from 4"),
        ([[0, 1]] * 4, [[1, 2]] * 4, "specimen 1: the number of readings"),
        ([[0, 2, 1]] * 4, [[1, 2, 3]] * 4, "the cycles must rise"),
        ([[0, 1, 2]] * 4, [[1, np.nan, 3]] * 4, "no cell empty"),
        ([[0, 1, 2]] * 4, [[1, 2, 3]] * 3 + [[2, 2, 2]], "specimen 4 has not grown"),
    ],
)
def test_poor_data_are_refused(cycles, sizes, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        rel.fit_crack_growth(cycles, sizes)
