import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.structures.layout import FrameLayout
from jaxrel.structures.limit_analysis import LimitAnalysis, collapse_load

SHIPPED = {
    "spans": [46, 58, 70, 70, 62, 46],
    "section_length": 2,
    "dead_load": 250,
    "sagging": [110e3, 125e3, 185e3, 185e3, 145e3, 110e3],
    "hogging": [185e3, 270e3, 270e3, 270e3, 210e3],
    "parts": {"deck": (0, 0.28), "left-web": (0.06, 0.06), "right-web": (0.06, 0.06), "flange": (0.28, 0)},
}
# No tendons, so hinges can form anywhere; and coarse sections, which are cut finer.
BARE = {
    "spans": [20, 35, 15, 25],
    "section_length": 5,
    "dead_load": 10,
    "sagging": 5000,
    "hogging": [6000, 4000, 7000],
    "parts": {"top": (0, 1), "bottom": (1, 0)},
}
capacities = eqx.filter_jit(lambda girder, states: jax.vmap(lambda state: girder.capacity(state, {}))(states))


def by_linear_programme(girder, spans, state, patterns):
    """The same girder as a frame of short bars, with its loads lumped at the nodes."""
    left = 1 - np.asarray(girder.shares, float).T @ state.reshape(len(girder.shares), -1)
    count, step = sum(girder.steps), girder.step
    sagging, hogging = np.repeat(left * [girder.sagging, girder.hogging], count // left.shape[1], axis=1)
    supports = np.round(np.cumsum([0, *spans]) / step).astype(int)
    on = lambda loaded, size: {
        node: (0, -size * step) for span in loaded for node in range(supports[span], supports[span + 1])
    }
    layout = FrameLayout(
        {node: (node * step, 0) for node in range(count + 1)},
        {i: rel.Bar(i, i + 1, moment=sagging[i], hogging=hogging[i]) for i in range(count)},
        dict.fromkeys(supports, "pinned"),
    )
    cases = [layout.forces("load", on(pattern, 1)) for pattern in patterns]
    dead_load = layout.forces("permanent", on(range(len(spans)), float(girder.dead_load)))
    return collapse_load(LimitAnalysis(layout, cases, dead_load).mechanisms(np.zeros(count, bool)))


def random_states(count, members):
    rng = np.random.default_rng(1)
    corroding = rng.random((count, members)) < rng.random((count, 1))
    return corroding * (1.3 * rng.random((count, members))).clip(0, 1) * rng.uniform(0.5, 1, (count, 1))


def test_the_intact_example_collapses_in_its_first_span_at_the_calibrated_load():
    system = rel.examples.load("girder-low").system
    capacity = capacities(system.structure, jnp.zeros((1, 704)))[0]
    propped = 2 * (110e3**0.5 + (110e3 + 185e3) ** 0.5) ** 2 / 46**2
    assert capacity + 250 == pytest.approx(propped, rel=1e-3)
    assert np.exp(system.load.log_exceedance(capacity, {})) == pytest.approx(1.3e-6, rel=1e-3)


@pytest.mark.parametrize("precision", ["float64"], indirect=True)
def test_it_agrees_with_the_linear_programme_on_random_states(precision):
    girder, states = rel.Girder(**SHIPPED), random_states(12, 704)
    patterns = [(0, 2, 4), (1, 3, 5), (0, 1, 3, 5), (1, 2, 4), (0, 2, 3, 5), (1, 3, 4), (0, 2, 4, 5)]
    expected = [by_linear_programme(girder, SHIPPED["spans"], state, patterns) for state in states]
    found = capacities(girder, jnp.asarray(states))
    np.testing.assert_allclose(found, expected, rtol=1e-6 if precision == "float64" else 2e-4)


@pytest.mark.long
def test_it_covers_every_load_pattern_when_hinges_can_form_anywhere():
    girder, states = rel.Girder(**BARE), random_states(12, 38)
    states[0] = 0.99
    patterns = [spans for count in range(1, 5) for spans in itertools.combinations(range(4), count)]
    expected = np.array([by_linear_programme(girder, BARE["spans"], state, patterns) for state in states])
    assert expected[0] == 0 and np.mean(expected > 0) > 0.5
    np.testing.assert_allclose(capacities(girder, jnp.asarray(states)), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_many_states_in_nested_batches_all_settle_and_more_damage_never_helps(precision):
    girder, states = rel.Girder(**BARE), jnp.asarray(random_states(1500, 38).round(1))  # with many ties
    no_share = states.at[:, 7].set(1.5)
    less, more, refused = jax.vmap(capacities, (None, 0))(girder, jnp.stack([0.9 * states, states, no_share]))
    assert np.all(more <= less + 1e-2) and np.all(more >= 0) and np.isnan(refused).all()


def test_a_single_span_is_simply_supported():
    girder = rel.Girder([10], section_length=5, sagging=100, hogging=0, parts={"a": (0.5, 0)}, dead_load=1)
    found = capacities(girder, jnp.array([[0, 0], [0, 1.0], [0, 3.0]]))
    np.testing.assert_allclose(found, [7, 3, np.nan])


@pytest.mark.long
def test_the_gradient_is_that_of_the_governing_mechanism():
    girder = rel.Girder(**BARE)
    state, direction = 0.05 + 0.8 * random_states(3, 38)[2], np.linspace(-1, 1, 38)
    state += 0.01 * np.random.default_rng(0).random(38)
    ahead, behind = capacities(girder, state + 1e-6 * np.array([direction, -direction]))
    gradient = jax.jit(jax.grad(lambda state: girder.capacity(state, {})))(state)
    assert (
        gradient @ direction == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5) and gradient.min() < 0
    )


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"spans": [20, 33]}, "33 is no whole number of sections"),
        ({"sagging": [1, 2]}, r"one for each span \(4\)"),
        ({"hogging": -1}, "must not be negative"),
        ({"parts": {"a": (0.6, 0), "b": (0.6, 0)}}, "add up to more than 1"),
        ({"members": {"tops-1": ["x"]}}, "did you mean 'top-1'"),
        ({"section_length": 0.001}, "number of sections must be from 1 to 2,000"),
    ],
)
def test_bad_input_is_refused(change, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        rel.Girder(**BARE | change)


def test_the_estimate_that_guides_a_sampler_is_an_upper_bound_and_is_not_used_for_an_answer():
    girder = rel.examples.load("girder-low").system.structure
    states = np.random.default_rng(0).random((64, 704)) ** 3
    both = eqx.filter_jit(lambda exact: jax.vmap(lambda s: girder.capacity_or_estimate(s, {}, exact))(states))
    exact, rough = both(np.asarray(True)), both(np.asarray(False))
    np.testing.assert_allclose(exact, capacities(girder, states), rtol=1e-12)
    assert (rough >= exact - 1e-9).all() and (rough > exact + 1).any()
