"""What every sampler owes to JAX: jit, vmap, and one trace."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

SAMPLERS = {
    "monte_carlo": functools.partial(rel.monte_carlo, samples=20_000),
    "subset_simulation": rel.subset_simulation,
}
shifted = lambda mean: rel.RandomVector({"u": rel.Normal(mean=mean, std=1)})


@pytest.mark.long
@pytest.mark.parametrize("run", [*SAMPLERS.values(), rel.failure_probability], ids=[*SAMPLERS, "automatic"])
def test_jit_and_vmap_over_keys_and_designs_in_float32(run, key):
    solve = lambda key, design: run(lambda v: design - v["u"], shifted(0), key=key)
    designs = np.array([1, 1, 2.5, 2.5])
    chex.clear_trace_counter()
    batch = jax.jit(jax.vmap(chex.assert_max_traces(solve, n=1)))
    with jax.enable_x64(False):
        batch(jax.random.split(jax.random.key(1), 4), designs + 1)
        result = batch(jax.random.split(key, 4), designs)
    chex.assert_shape(result.probability, (4,))
    assert (result.status == rel.Status.OK).all()
    assert (np.abs(np.log(result.probability / stats.norm.sf(designs))) <= 4 * result.cov + 1e-9).all()
    assert "Estimate" in repr(result)


def test_new_keys_and_parameters_need_no_new_trace():
    run = SAMPLERS["monte_carlo"]
    traces = []

    def g(v):
        traces.append(1)
        return 2 - v["u"] ** 2

    run(g, shifted(0), key=jax.random.key(0))
    first = len(traces)
    run(g, shifted(np.float64(0.5)), key=jax.random.key(1))
    assert len(traces) == first + 1  # for its fingerprint


def test_a_changed_constant_gives_a_new_answer(key):
    g = lambda v: level - v["u"]
    for level in (0.0, 1.0):
        result = rel.monte_carlo(g, shifted(0), key=key, samples=20_000)
        assert result.probability == pytest.approx(stats.norm.sf(level), rel=4 * float(result.cov))


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda v: np.sin(v["u"]), r"cannot trace the limit state.*jaxrel\.external"),
        (lambda v: 1 if v["u"] < 3 else -1, "cannot trace"),
        (lambda v: v["w"], "unknown variable 'w'"),
        (lambda v: jnp.ones(2) * v["u"], "one number"),
        (lambda v: v["u"] > 3, "true or false"),
    ],
)
def test_a_bad_limit_state_is_named(g, message, key):
    with pytest.raises(rel.InputError, match=message):
        rel.monte_carlo(g, shifted(0), key=key)


def test_sizes_are_refused_before_allocation(key):
    wide = shifted(np.zeros(10_000))
    with pytest.raises(rel.InputError, match="held at once"):
        rel.subset_simulation(lambda v: v["u"][0], wide, key=key, samples=10**8)
    with pytest.raises(rel.InputError, match="whole number"):
        rel.monte_carlo(lambda v: v["u"][0], wide, key=key, samples=10.5)
