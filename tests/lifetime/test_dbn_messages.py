"""The forward and backward passes, against the unrolled network summed over every path."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.lifetime.engines.dbn.messages import MarkovChain, Transition, forward_backward

YEARS, DRIVERS, STATES, SHARED = 3, 2, 4, 2
passes = jax.jit(forward_backward)


def random_chain(rng, *, persistent, seen, steady):
    simplex = lambda *shape: rng.dirichlet(np.ones(shape[-1]), shape[:-1])
    times = 1 if steady else YEARS
    shares = simplex(times, DRIVERS, STATES, 3)
    shares[:, :, 0] = 1, 0, 0
    chance = simplex(times, DRIVERS if persistent else 1, DRIVERS)
    lower = rng.integers(1, STATES - 1, (times, DRIVERS, STATES))
    emission = rng.normal(-200, 2, (YEARS, DRIVERS if seen else 1, STATES))
    return MarkovChain(
        simplex(SHARED, STATES).T, chance, Transition(lower, *np.moveaxis(shares, -1, 0)), emission
    )


def unrolled(chain, until):
    """The evidence of the first years, times e^200 for each; and every year's states given it."""
    chance = np.broadcast_to(chain.chance, (YEARS, DRIVERS, DRIVERS))
    lower, *shares = (np.broadcast_to(part, (YEARS, DRIVERS, STATES)) for part in chain.move)
    emission = np.broadcast_to(np.exp(chain.log_emission + 200), lower.shape)
    marginals = np.zeros((YEARS, STATES, SHARED))
    for path in itertools.product(np.ndindex(DRIVERS, STATES), repeat=YEARS + 1):
        weight = chain.start[path[0][1]] / DRIVERS
        for t, ((before, source), (driver, state)) in enumerate(itertools.pairwise(path)):
            at = t, driver, source
            moves = sum(
                s[at] * (state == to) for s, to in zip(shares, (0, lower[at], lower[at] + 1), strict=True)
            )
            weight = (
                weight * chance[t, before, driver] * moves * (emission[t, driver, state] if t < until else 1)
            )
        marginals[np.arange(YEARS), [state for _, state in path[1:]]] += weight
    evidence = marginals[0].sum(0)
    return evidence, marginals / evidence


@pytest.mark.parametrize(
    ("persistent", "seen", "steady", "precision"),
    [
        (False, False, True, "float32"),
        (False, False, False, "float64"),
        (False, True, True, "float64"),
        (True, True, False, "float32"),
    ],
    indirect=["precision"],
)
def test_the_passes_agree_with_the_unrolled_network(persistent, seen, steady, precision):
    chain = random_chain(np.random.default_rng(0), persistent=persistent, seen=seen, steady=steady)
    beliefs, close = passes(chain), {"rel": 1e-10 if precision == "float64" else 1e-4}
    evidence, smoothed = unrolled(chain, YEARS)
    assert np.exp(np.asarray(beliefs.log_likelihood[-1], float) + 200 * YEARS) == pytest.approx(
        evidence, **close
    )
    assert np.asarray(beliefs.smoothed) == pytest.approx(smoothed, **close)
    assert np.asarray(beliefs.filtered[1]) == pytest.approx(unrolled(chain, 2)[1][1], **close)


def test_a_detection_carries_over_to_the_next_step():
    # Failed at first with 0.5, detected with 0.9 if so and 0.1 if not; then it fails with 0.1.
    failing = jnp.array([[[1, 0, 0]], [[1, 0.1, 0]]])
    move = Transition(jnp.ones((2, 1, 3), int), failing, 1 - failing, 0 * failing)
    emission = jnp.log(jnp.array([[[0.9, 0.1, 0.1]], [[1, 1, 1]]]))
    beliefs = passes(MarkovChain(jnp.array([[0.5], [0.5], [0]]), jnp.ones((1, 1, 1)), move, emission))
    assert beliefs.filtered[1, 0, 0] == pytest.approx(0.91)
