import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel

timed = rel.time_variant
x = lambda wear=0.0: rel.RandomVector(
    {"r": rel.Normal(mean=5, std=0.6), "s": rel.Normal(mean=0, std=0.8), "wear": wear}
)
worn = lambda v, t: v["r"] - v["wear"] * t - v["s"]
TIMES = np.arange(0.0, 11, 2)


def test_a_monotone_limit_state():
    curve = timed.monotone(worn, x(0.2), TIMES)
    np.testing.assert_allclose(curve.cumulative, stats.norm.cdf(0.2 * TIMES - 5), rtol=1e-6)
    with pytest.raises(rel.ReliabilityError, match="rises with time"):
        timed.monotone(worn, x(-0.2), TIMES)


def test_nothing_has_failed_before_any_damage(key):
    sampled = lambda g, x: rel.monte_carlo(g, x, key=key, samples=100_000)
    curve = timed.monotone(lambda v, t: 50 - t * v["r"], x(), [0, 10], method=sampled)
    np.testing.assert_allclose(curve.cumulative, [0, 0.5], atol=4 * 0.5 / 100_000**0.5)


def test_what_follows_from_the_curve():
    curve = timed.FailureCurve([1, 3], [0.1, 0.28])
    np.testing.assert_allclose(curve.reliability, [0.9, 0.72])
    np.testing.assert_allclose([curve.density, curve.hazard], [[0.09], [0.1]])
    assert curve.risk(100, discount_rate=0.02) == pytest.approx(10 / 1.02 + 18 / 1.02**3)
    with pytest.raises(rel.InputError, match="cannot fall"):
        timed.FailureCurve([1, 3], [0.2, 0.1])
    with pytest.raises(rel.InputError, match="rise"):
        timed.FailureCurve([3, 1], [0.1, 0.2])


def test_interval_bounds_hold_the_exact_curve():
    intervals = timed.point_in_time(worn, x(0.2), TIMES).probability
    lower, upper = timed.interval_bounds(TIMES, intervals)
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    stood = stats.norm.cdf((5 + 0.6 * z[:, None] - 0.2 * TIMES) / 0.8).cumprod(1)
    exact = np.average(1 - stood, axis=0, weights=weights)
    assert (lower.cumulative[1:] < exact[1:]).all()
    assert (exact[1:] < upper.cumulative[1:]).all()
    np.testing.assert_allclose(upper.cumulative, 1 - np.cumprod(1 - intervals), rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("wear", [0, 0.2])
def test_the_outcrossing_rate_is_rices(wear):
    result = timed.first_passage(
        worn, x(wear), TIMES, processes={"s": lambda lag: jnp.exp(-((lag / 0.5) ** 2))}
    )
    # The mean of the positive part of the speed at which load gains on capacity, times the density there.
    speed = stats.norm(wear, 0.8 * 2**0.5 / 0.5).expect(lambda v: v, lb=0)
    rate = lambda t: speed * stats.norm.pdf(5 - wear * t)
    np.testing.assert_allclose(result.rate, rate(TIMES), rtol=1e-5)
    assert result.cumulative[-1] == pytest.approx(stats.norm.sf(5) + integrate.quad(rate, 0, 10)[0], rel=1e-4)
    assert result.lower[-1] == pytest.approx(stats.norm.sf(5 - 10 * wear))


def test_a_process_without_a_derivative_is_refused():
    with pytest.raises(rel.InputError, match="smooth maximum"):
        timed.first_passage(worn, x(), TIMES, processes={"s": lambda lag: jnp.exp(-jnp.abs(lag))})
