import jax
import numpy as np
import pytest

import jaxrel as rel
from tests.problems import PAIRS, PROBLEMS, WIDE, pair, wide

UNANSWERABLE = ("impossible", "bounded", "leaves the domain")


def check(result, probability, error=5e-4, target=0.05):
    assert result.cov <= target
    assert result.probability == pytest.approx(probability, rel=4 * float(result.cov) + error)


@pytest.mark.parametrize("name", [name for name in PAIRS if name not in UNANSWERABLE])
@pytest.mark.parametrize(
    ("double", "unit"), [(True, 1e20), pytest.param(False, 1e-20, marks=pytest.mark.long)]
)
def test_two_variables_in_any_units(name, double, unit, key):
    with jax.enable_x64(double):
        g, x, probability = pair(name, unit)
        check(rel.failure_probability(g, x, key=key), probability)


@pytest.mark.long
def test_intervals_cover_and_match_the_spread(key):
    hits, errors = [], []
    for name in ("RP28", "RP31", "RP110", "four branches", "far plateaus"):
        g, x, probability = pair(name)
        for each in jax.random.split(key, 40):
            result = rel.failure_probability(g, x, key=each)
            low, high = np.asarray(result.interval)
            hits.append(low <= probability <= high)
            errors.append((float(result.probability) / probability - 1) / float(result.cov))
    assert np.mean(hits) >= 0.9  # 95 % less 3.2 standard deviations
    assert np.std(errors) == pytest.approx(1, abs=0.2)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in WIDE if "plateau" not in name])
def test_a_hundred_variables(name, key):
    g, x, probability = wide(name)
    target = 0.2 if "modes" in name else 0.05  # it takes a million evaluations
    result = rel.failure_probability(g, x, key=key, target_cov=target, max_evaluations=5e6)
    check(result, probability, target=target)


@pytest.mark.long
@pytest.mark.parametrize("name", ["wide plateau", "hidden plateau"])
def test_a_plateau_in_a_hundred_variables_lies_in_the_interval_even_if_the_budget_is_spent(name, key):
    g, x, probability = wide(name)
    result = rel.failure_probability(g, x, key=key, target_cov=0.2, max_evaluations=1e6, throw=False)
    assert result.status in (rel.Status.OK, rel.Status.BUDGET_SPENT) and result.evaluations <= 1e6
    lower, upper = np.log(result.interval)
    assert upper - lower < np.log(10)
    assert abs((lower + upper) / 2 - np.log(probability)) < upper - lower  # four standard errors


@pytest.mark.long
@pytest.mark.parametrize("name", ["RP8", "RP14", "RP54", "RP107", "S-N"])
def test_the_other_small_problems(name, key):
    g, x, probability = wide(name)
    check(rel.failure_probability(g, x, key=key), probability, PROBLEMS[name].error)


@pytest.mark.parametrize("name", ["impossible", "bounded"])
def test_impossible_failure_ends_soon(name, key):
    with pytest.raises(rel.ReliabilityError, match="No failure was found") as caught:
        rel.failure_probability(*pair(name)[:2], key=key)
    assert np.isnan(caught.value.result.beta)
    assert caught.value.result.evaluations < 40_000


def test_nan_is_refused_where_it_matters_and_reported_where_not(key):
    with pytest.raises(rel.ReliabilityError, match="returned NaN"):
        rel.failure_probability(*pair("leaves the domain")[:2], key=key)
    assert "gave NaN" in repr(rel.failure_probability(*pair("harmless NaN")[:2], key=key))


def test_the_result_says_what_was_done(key):
    for name, method in [
        ("mean fails", "Monte Carlo"),
        ("RP22", "Importance sampling"),
        ("thin band", "Importance sampling and subset simulation"),
    ]:
        result = rel.failure_probability(*pair(name)[:2], key=key)
        assert repr(result).startswith(f"{method}: probability")
        assert 0 < result.exploration < result.evaluations


@pytest.mark.long
def test_a_tight_target_and_a_small_budget(key):
    g, x, probability = pair("saddle")
    result = rel.failure_probability(g, x, key=key, target_cov=0.004)
    assert result.cov <= 0.004
    check(result, probability, 0)
    short = rel.failure_probability(g, x, key=key, target_cov=0.004, max_evaluations=20_000, throw=False)
    assert short.status == rel.Status.BUDGET_SPENT
    assert np.isnan(short.probability)
    assert short.cov > 0.004
    with pytest.raises(rel.InputError, match="target_cov"):
        rel.failure_probability(g, x, key=key, target_cov=0)
