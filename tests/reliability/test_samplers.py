"""Every fixed-size sampler against the inputs that trip reliability software."""

import functools

import jax
import numpy as np
import pytest

import jaxrel as rel
from tests.problems import pair

SAMPLERS = {
    "monte_carlo": rel.monte_carlo,
    "quasi_monte_carlo": rel.quasi_monte_carlo,
    "subset_simulation": functools.partial(rel.subset_simulation, samples=10_000),
    "importance_sampling": rel.importance_sampling,
    "line_sampling": rel.line_sampling,
    "cross_entropy": rel.cross_entropy,
}
NEED_A_SLOPE = ("importance_sampling", "line_sampling")
QUICK = "monte_carlo", "importance_sampling"  # `test_subset` has the quick tests of subset simulation
each = pytest.mark.parametrize(
    "method", [pytest.param(name, marks=[pytest.mark.long] * (name not in QUICK)) for name in SAMPLERS]
)


def check(method, name, key, unit=1.0):
    g, x, probability = pair(name, unit)
    result = SAMPLERS[method](g, x, key=key)
    assert result.cov < 0.2
    assert result.probability == pytest.approx(probability, rel=4 * float(result.cov) + 5e-4)
    assert result.interval[0] <= result.probability <= result.interval[1]


@each
def test_right_answers(method, key):
    for name in ("mean fails", "certain", "saddle", "band", "RP31", "RP75", "harmless NaN"):
        if (method, name) != ("line_sampling", "saddle"):  # its second region lies sideways from the lines
            check(method, name, key)
    for unit in (1e-9, 1e9):
        check(method, "curved", key, unit)


@each
def test_no_answer_is_made_up(method, key):
    for name, message in [
        ("impossible", "o failure"),
        ("bounded", "o failure"),
        ("leaves the domain", "NaN"),
    ]:
        with pytest.raises(rel.ReliabilityError, match=message) as caught:
            SAMPLERS[method](*pair(name)[:2], key=key)
        assert np.isnan(caught.value.result.beta)


@each
def test_a_plateau_is_crossed_or_called_stalled(method, key):
    if method in NEED_A_SLOPE:
        with pytest.raises(rel.ReliabilityError, match="stalled"):
            check(method, "plateau", key)
    elif method == "subset_simulation":  # with no slope, its first level is all it has
        g, x, probability = pair("plateau")
        result, error = SAMPLERS[method](g, x, key=key), (probability / 10_000) ** 0.5
        assert result.evaluations == 10_000
        assert result.probability == pytest.approx(probability, abs=4 * error)
    else:
        check(method, "plateau", key)


@pytest.mark.parametrize(
    "method", ["importance_sampling", pytest.param("cross_entropy", marks=pytest.mark.long)]
)
def test_several_regions_and_far_tails(method, key):
    for name in ("RP28", "four branches", "far"):
        check(method, name, key)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", ["quasi_monte_carlo", "importance_sampling", "line_sampling", "cross_entropy"]
)
def test_intervals_cover(method, key):
    g, x, probability = pair("curved")
    low, high = np.array([SAMPLERS[method](g, x, key=k).interval for k in jax.random.split(key, 60)]).T
    assert np.mean((low <= probability) & (probability <= high)) >= 0.85  # 95 % less 3.5 standard deviations


@pytest.mark.long
def test_sobol_points_beat_independent_ones(key):
    g, x, _ = pair("RP53")
    assert rel.quasi_monte_carlo(g, x, key=key).cov < rel.monte_carlo(g, x, key=key).cov / 3
