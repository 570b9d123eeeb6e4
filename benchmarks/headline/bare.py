"""What no method can beat: drawing the random numbers and evaluating the model, and nothing else."""

import jax
import jax.numpy as jnp

from benchmarks.headline.row import timed
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.threads import in_threads


def bare_seconds(model, dimension, count):
    """Seconds for `count` evaluations of a function of standard normals, in chunks that suit the cache."""
    size = max(2**17 // dimension, 64)
    chunks = max(count // (2 * size), 1)

    @jax.jit
    def run(key):
        def add(number, total):
            u = standard_normal(jax.random.fold_in(key, number), (dimension, size))
            return total + jax.vmap(model, in_axes=1)(u)

        return jax.lax.fori_loop(0, chunks, add, jnp.zeros(size))

    halves = lambda seed: in_threads(run, list(jax.random.split(fast_key(jax.random.key(seed)))))
    return timed(halves, 3)[1] * count / (2 * chunks * size)
