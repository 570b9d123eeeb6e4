import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

value = lambda v: v["u"]
g = lambda v: v["level"] - v["u"]
above = lambda v: v["floor"] - v["u"] * v["sign"]


def prior(level=0.0, floor=-50.0, sign=1.0):
    return rel.RandomVector({"u": rel.Normal(mean=0, std=1), "level": level, "floor": floor, "sign": sign})


@pytest.mark.long
@pytest.mark.parametrize(
    ("measured", "error", "floor", "level"),
    [(2, 0.5, -50, 4), (2, 0.5, -50, 1), (2, 0.5, 2, 3.5), (0, 100, 5, 6), (6, 2, -50, 5.5)],
)
def test_a_normal_that_is_measured_and_bounded(measured, error, floor, level, key):
    observations = [rel.Equality(value, value=measured, std=error), rel.Inequality(above)]
    result = rel.posterior_failure_probability(
        g, prior(level, floor), observations, key=key, max_evaluations=10**7
    )
    posterior = stats.norm(measured / (1 + error**2), error / (1 + error**2) ** 0.5)
    assert result.cov <= 0.05
    assert result.probability == pytest.approx(
        posterior.sf(level) / posterior.sf(floor), rel=4 * float(result.cov)
    )


@pytest.mark.long
def test_impossible_evidence_and_failure_that_it_rules_out(key):
    observations = [rel.Equality(value, value=0, std=1), rel.Inequality(above)]
    run = lambda x: rel.posterior_failure_probability(g, x, observations, key=key, throw=False).status
    assert run(prior(floor=1, sign=0)) == rel.Status.IMPOSSIBLE_EVIDENCE
    assert run(prior(level=3, floor=-2, sign=-1)) == rel.Status.NO_FAILURE


def test_rejection_gives_independent_posterior_samples(key):
    result = rel.bus_rejection(rel.Equality(value, value=2, std=0.5), prior(), key=key)
    assert result.evidence == pytest.approx(0.07204, rel=4 * float(result.cov))
    for part in (result.samples["u"], result.samples["u"][:500]):
        assert stats.kstest(part, stats.norm(1.6, 0.2**0.5).cdf).pvalue > 1e-3
    sharp = rel.Equality(value, value=2, std=1e-6)
    with pytest.raises(rel.ReliabilityError, match="ran out"):
        rel.bus_rejection(sharp, prior(), key=key, max_evaluations=10**8 // 100)


def test_a_test_in_place_of_a_margin_is_refused():
    with pytest.raises(rel.InputError, match="not a test"):
        rel.Inequality(lambda v: v["u"] > 0)({"u": jnp.ones(())})
    assert np.isnan(rel.Inequality(value)({"u": np.nan}))
