"""A user's own law, capacity and likelihood, on a system whose answers are one-dimensional integrals."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import jaxrel as rel
from jaxrel.lifetime.model.fingerprinted import fingerprinted

YEARS, COUNT, SHARE, SPREAD = 8, 3, 0.3, 0.4
TRACES = []


def wear(v, age):
    TRACES.append(None)
    return jnp.exp(v["log_rate"]) * age


def any_left(failed):
    return 1.0 - failed.all()


def system(log_rate=-2.7, scale=0.5):
    """In parallel and with no load, so it fails when all components have."""
    variables = {"log_rate": rel.Normal(mean=log_rate, std=SPREAD), "critical_damage": 1}
    methods = {"look": rel.Detection(rel.ExponentialCurve(scale=scale)), "faint": faint}
    return rel.System(
        rel.Components(COUNT, wear, variables, {"log_rate": SHARE}), any_left, years=YEARS, methods=methods
    )


def faint(condition, outcome):
    return -700.0


def exact(log_rate=-2.7, scale=0.5):
    """The evidence and the yearly probability, when component 1 showed nothing in year 2."""
    shared = jnp.linspace(-8, 12, 801)[:, None]
    density = jnp.exp(-(shared[:, 0] ** 2) / 2) * 0.025 / np.sqrt(2 * np.pi)
    mean, std = log_rate + SPREAD * SHARE**0.5 * shared, SPREAD * (1 - SHARE) ** 0.5
    edges = -jnp.log(jnp.arange(1, YEARS + 1))

    def unseen(low):  # the chance of a log-rate above `low` and of no indication
        rate = low + (edges[1] - low) * (np.arange(2000) + 0.5) / 2000
        terms = jnp.exp(-(((rate - mean) / std) ** 2) / 2 - 2 * jnp.exp(rate) / scale) / (
            std * np.sqrt(2 * np.pi)
        )
        return terms.mean(1) * (edges[1] - low).clip(0)

    evidence = density @ unseen(-9.0)
    return evidence, density @ (
        jax.vmap(unseen, out_axes=1)(edges) * ndtr((mean - edges) / std) ** 2
    ) / evidence


RECORD = [(2, 1, "look", "none"), (2, 2, "faint", "found")]


@pytest.mark.parametrize("engine", ["hierarchical", pytest.param("sampling", marks=pytest.mark.long)])
def test_tiny_probabilities_and_likelihoods_in_float32(engine, key):
    evidence, annual = map(np.asarray, exact())
    assert annual[2] < 1e-8
    with jax.enable_x64(False):
        result = rel.assess(system(), RECORD, key=key, engine=engine, smooth=True, target_cov=0.05)
        assert result.target_met
        # Three stated errors would do for one number; 4.5 cover them all, with 11 degrees of freedom.
        gap = np.asarray(result.evidence.log_probability, float) + 700 - np.log(evidence)
        assert abs(gap) < 4.5 * result.evidence.cov
        for band in result.annual, result.cumulative:
            assert np.all(np.abs(np.log(band.probability[2:] / annual[2:])) < 4.5 * band.cov[2:])
            assert np.all(band.probability[:2] == 0)
        assert np.all(result.components["1"].probability[:2] == 0)


def test_a_new_key_or_new_values_trace_no_kernel(key):
    rel.assess(system(), RECORD, key=key, smooth=True, target_cov=0.2)
    other = system(-2.5, 0.7)
    TRACES.clear()
    fingerprinted(other)
    for_fingerprint = len(TRACES)
    TRACES.clear()
    result = rel.assess(
        other, [(3, 2, "look", "found"), (4, 1, "faint", "none")], key=jax.random.key(1), target_cov=0.2
    )
    assert len(TRACES) == for_fingerprint
    assert result.engine == "hierarchical"
    chex.assert_tree_all_finite(result.annual.probability)
    more = [(year, 1 + year % 2, "look", "none") for year in range(1, 5) for _ in range(3)]
    rel.assess(other, [*RECORD, *more], key=key, smooth=True, target_cov=0.2)
    assert len(TRACES) == 2 * for_fingerprint


@pytest.mark.long
def test_gradients_in_the_model_and_the_method(key):
    def ours(parameters):
        result = rel.assess(system(*parameters), RECORD, key=key, smooth=True)
        return result.evidence.log_probability + result.annual.log_probability[-1] * 0.1

    def theirs(parameters):
        evidence, annual = exact(*parameters)
        return jnp.log(evidence) + jnp.log(annual[-1]) * 0.1

    at = jnp.array([-2.3, 0.5])
    # Sixteen replicates leave about 1 % of noise in a gradient.
    np.testing.assert_allclose(jax.grad(ours)(at), jax.grad(theirs)(at), rtol=0.04)


def test_the_sampling_engine_refuses_a_gradient(key):
    annual = lambda rate: rel.assess(
        system(rate), RECORD, key=key, smooth=True, engine="sampling"
    ).annual.probability[-1]
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(annual), -2.5)


def test_a_law_that_gives_nan_is_reported(key):
    broken = jax.tree.map(lambda a: a * jnp.nan if np.shape(a) == (1,) and a[0] == -2.7 else a, system())
    with pytest.raises(rel.ReliabilityError, match="NaN"):
        rel.assess(broken, RECORD, key=key, smooth=True)
