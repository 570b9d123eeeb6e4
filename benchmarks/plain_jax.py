"""The methods as a researcher would write them in JAX, with no checks and no error estimate.

Each takes a limit state of standard normals, and gives a jitted function.
"""

import jax
import jax.numpy as jnp

FORM_STEPS = 12


def monte_carlo(g, dimension, samples, batch):
    batch = min(batch, samples)

    def share_failed(key):
        return jnp.mean(jax.vmap(g)(jax.random.normal(key, (batch, dimension))) <= 0)

    return jax.jit(lambda key: jax.lax.map(share_failed, jax.random.split(key, samples // batch)).mean())


def subset_simulation(g, dimension, samples):
    """With adaptive conditional sampling (Papaioannou et al. 2015), in chains of ten."""
    chains, of_all = samples // 10, jax.vmap(g)

    def level(state):
        u, value, probability, spread, key = state
        order = jnp.argsort(value)
        threshold = (value[order[chains - 1]] + value[order[chains]]) / 2
        seeds = u[order[:chains]], value[order[:chains]]

        def step(state, key):
            u, value, spread = state
            proposal = jnp.sqrt(1 - spread**2) * u + spread * jax.random.normal(key, u.shape)
            proposed = of_all(proposal)
            taken = proposed <= threshold
            u, value = jnp.where(taken[:, None], proposal, u), jnp.where(taken, proposed, value)
            return (u, value, jnp.minimum(spread * jnp.exp((taken.mean() - 0.44) / 2), 1)), (u, value)

        keys = jax.random.split(key, 10)
        (_, _, spread), (u, value) = jax.lax.scan(step, (*seeds, spread), keys[1:])
        u = jnp.concatenate([seeds[0], u.reshape(-1, dimension)])
        return u, jnp.concatenate([seeds[1], value.ravel()]), probability / 10, spread, keys[0]

    @jax.jit
    def estimate(key):
        key, first = jax.random.split(key)
        u = jax.random.normal(first, (samples, dimension))
        goes_on = lambda state: ((state[1] <= 0).sum() < chains) & (state[2] > 1e-20)
        _, value, probability, *_ = jax.lax.while_loop(goes_on, level, (u, of_all(u), 1.0, 0.6, key))
        return probability * (value <= 0).mean()

    return estimate


def form(g, dimension):
    """The index for each of many designs, by the iteration of Rackwitz and Fiessler on `g(u, design)`."""

    def beta(design):
        def step(_, u):
            value, gradient = jax.value_and_grad(g)(u, design)
            return gradient * (jnp.sum(gradient * u) - value) / jnp.sum(gradient**2)

        return jnp.linalg.norm(jax.lax.fori_loop(0, FORM_STEPS, step, jnp.zeros(dimension)))

    return jax.jit(jax.vmap(beta))
