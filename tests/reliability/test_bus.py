import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrel as rel


def prior(measured=2.0, error=0.5, shift=0.0):
    return rel.RandomVector({"u": rel.Normal(mean=0, std=1), "y": measured, "error": error, "shift": shift})


def measurement(v):
    return norm.logpdf(v["y"], v["u"], v["error"]) + v["shift"]


@pytest.mark.parametrize(("y", "error", "shift"), [(2, 0.5, 0), (2, 0.5, -700), (2, 0.5, 700), (6, 0.05, 0)])
def test_a_measured_normal_at_any_scale(y, error, shift, key):
    result = rel.bus(measurement, prior(y, error, shift), key=key)
    variance = 1 + error**2
    assert result.log_evidence == pytest.approx(
        stats.norm.logpdf(y, 0, variance**0.5) + shift, abs=4 * float(result.cov)
    )
    std = error / variance**0.5
    # No fewer than 500 of the 10,000 correlated samples count.
    assert result.samples["u"].mean() == pytest.approx(y / variance, abs=4 * std / 500**0.5)
    assert result.samples["u"].std() == pytest.approx(std, rel=4 / 1000**0.5)


@pytest.mark.long
def test_the_interval_of_the_evidence_covers(key):
    run = lambda key: rel.bus(measurement, prior(), key=key).interval
    low, high = np.transpose([run(one) for one in jax.random.split(key, 200)])
    assert 0.9 <= np.mean((low <= 0.07204) & (high >= 0.07204)) <= 0.995


def bound(v):
    return jnp.where(v["u"] > v["y"], jnp.log(v["error"]), -jnp.inf)


@pytest.mark.long
def test_an_inequality(key):
    result = rel.bus(bound, prior(2.0, 1.0), key=key)
    assert result.evidence == pytest.approx(stats.norm.sf(2), rel=4 * float(result.cov))
    assert result.samples["u"].min() > 2


@pytest.mark.long
def test_impossible_and_undefined_evidence(key):
    with pytest.raises(rel.ReliabilityError, match="evidence has probability zero"):
        rel.bus(bound, prior(2.0, 0.0), key=key)
    assert rel.bus(bound, prior(2.0, -1.0), key=key, throw=False).status == rel.Status.UNDEFINED


def test_the_samples_go_to_arviz_with_their_correlation_in_view(key):
    import arviz

    result = rel.bus(measurement, prior(), key=key)
    data = result.to_arviz()
    np.testing.assert_array_equal(data.posterior["u"], result.samples["u"][None])
    assert list(data.posterior.data_vars) == ["u"] and 500 < float(arviz.ess(data)["u"]) < 5000
