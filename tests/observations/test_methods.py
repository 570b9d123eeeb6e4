import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

DRAWS = 20_000
NONE, FOUND = rel.Outcome(False, False, 0.0), rel.Outcome(True, False, 0.0)


def measured(value):
    return rel.Outcome(True, True, jnp.asarray(value))


def seen(damage=2.0, failed=False, **variables):
    return rel.Condition(jnp.asarray(damage), jnp.asarray(failed), variables)


def likelihood(method, condition, outcome):
    return np.exp(float(method.log_likelihood(condition, outcome)))


@eqx.filter_jit
def draws(method, condition):
    return jax.vmap(lambda key: method.draw(key, condition))(jax.random.split(jax.random.key(0), DRAWS))


def assert_share(found, chance):
    assert abs(np.mean(found) - chance) <= 4 * np.sqrt(chance * (1 - chance) / DRAWS)


EXPONENTIAL = rel.ExponentialCurve(scale=4)
TABLE = rel.TabulatedCurve(depths=[1, 3], probabilities=[0.2, 0.8])
FIVE_FAILED = seen(np.zeros(9), np.arange(9) < 5)
YES_OR_NO = [
    (rel.Detection(EXPONENTIAL), seen(), 1 - np.exp(-0.5)),
    (rel.Detection(EXPONENTIAL), seen(failed=True), 1),
    (rel.Detection(EXPONENTIAL, false_calls=0.2), seen(), 1 - 0.8 * np.exp(-0.5)),
    (
        rel.Detection(EXPONENTIAL, quality=rel.Lognormal(mean=1, cov=0.3)),
        seen(detection_quality=0.5),
        1 - np.exp(-0.25),
    ),
    (rel.Detection(rel.LogLogisticCurve(median=1, slope=3)), seen(), 8 / 9),
    (rel.Detection(rel.LogLogisticCurve(median=1, slope=3)), seen(0.0), 0),
    (rel.Detection(TABLE), seen(0.5), 0.1),
    (rel.Detection(TABLE), seen(2.0), 0.5),
    (rel.Detection(TABLE), seen(9.0), 0.8),
    (rel.Detection(lambda depth: depth / 5), seen(), 0.4),
    (rel.Indicator(hits=0.9, false_calls=0.29), seen(), 0.29),
    (rel.Indicator(hits=0.9, false_calls=0.29), seen(failed=True), 0.9),
    (rel.Monitoring(midpoint=4, slope=2, false_calls=0.1), FIVE_FAILED, 0.1 + 0.9 / (1 + np.exp(-2))),
]


@pytest.mark.parametrize(("method", "condition", "chance"), YES_OR_NO)
def test_an_indication_has_the_chance_of_its_formula_and_is_drawn_so(method, condition, chance):
    assert likelihood(method, condition, FOUND) == pytest.approx(chance)
    assert likelihood(method, condition, NONE) == pytest.approx(1 - chance)
    outcomes = draws(method, condition)
    assert_share(outcomes.found, chance)
    assert not outcomes.measured.any()


def test_tiny_likelihoods_keep_their_digits(precision):
    method = rel.Detection(rel.ExponentialCurve(scale=0.01))
    assert method.log_likelihood(seen(9.0), NONE) == pytest.approx(-900)
    assert method.log_likelihood(seen(1e-14), FOUND) == pytest.approx(np.log(1e-12))


@pytest.mark.parametrize(
    ("method", "true"), [(rel.Sizing(std=0.3), 2), (rel.Measurement("cover", std=0.3), 40)]
)
def test_a_measurement_has_a_normal_error(method, true):
    condition = seen(cover=jnp.asarray(40.0))
    assert likelihood(method, condition, measured(true + 0.4)) == pytest.approx(stats.norm.pdf(0.4, 0, 0.3))
    assert stats.kstest(draws(method, condition).value, stats.norm(true, 0.3).cdf).pvalue > 1e-3


def test_sizing_with_a_curve_sizes_only_what_it_finds():
    method, chance = rel.Sizing(std=0.3, detection=rel.Detection(EXPONENTIAL)), 1 - np.exp(-0.5)
    found = [likelihood(method, seen(), outcome) for outcome in (NONE, FOUND, measured(2.4))]
    assert found == pytest.approx([1 - chance, chance, chance * stats.norm.pdf(0.4, 0, 0.3)])
    outcomes = jax.device_get(draws(method, seen()))
    assert_share(outcomes.measured, chance)
    assert stats.kstest(outcomes.value[outcomes.measured], stats.norm(2, 0.3).cdf).pvalue > 1e-3
    assert not outcomes.value[~outcomes.found].any()


def test_sensors_have_correlated_errors():
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    method = rel.Sensors(lambda c: jnp.array([1, 2]) * c.failed.sum(), covariance=covariance)
    density = stats.multivariate_normal([5, 10], covariance).pdf([5.2, 9.7])
    assert likelihood(method, FIVE_FAILED, measured([5.2, 9.7])) == pytest.approx(density)
    errors = np.asarray(draws(method, FIVE_FAILED).value) - [5, 10]
    distance = np.sum(errors @ np.linalg.inv(covariance) * errors, axis=1)
    assert stats.kstest(distance, stats.chi2(2).cdf).pvalue > 1e-3


def test_a_users_likelihood_draws_only_if_told_how(key):
    function = lambda condition, outcome: -jnp.abs(outcome.value - condition.damage)
    assert likelihood(rel.Likelihood(function), seen(), measured(3.0)) == pytest.approx(np.exp(-1))
    assert rel.Likelihood(function, draw=lambda key, c: measured(c.damage)).draw(key, seen()).value == 2
    with pytest.raises(rel.InputError, match="give it a draw function"):
        rel.Likelihood(function).draw(key, seen())


def test_a_curve_outside_zero_to_one_gives_no_likelihood():
    assert np.isnan(likelihood(rel.Detection(lambda depth: depth), seen(), NONE))


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: rel.Indicator(hits=90, false_calls=0.1), "hits must be from 0 to 1"),
        (lambda: rel.TabulatedCurve(depths=[2, 1], probabilities=[0, 1]), "depths must rise"),
        (lambda: rel.TabulatedCurve(depths=[1, 2], probabilities=[0.5]), "same length"),
        (lambda: rel.Sizing(std=0), "std must be positive"),
        (lambda: rel.Sensors(jnp.sum, covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: rel.Sensors(jnp.sum, covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: rel.Measurement("cove", std=1).true_value(seen(cover=1)), "did you mean 'cover'"),
    ],
)
def test_bad_input_is_refused(make, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        make()
