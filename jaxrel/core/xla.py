"""Workarounds for two habits of XLA: it runs both sides of a batched branch, and it recomputes on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

T = TypeVar("T")


@custom_vmap
def _anywhere(needed: Array) -> Array:
    """Whether `needed` holds for any member of the batch. Under `vmap` it stays one number."""
    return needed.any()


_anywhere.def_vmap(lambda size, batched, needed: (_anywhere(needed), False))


def when(needed: Array, change: Callable[[T], T], value: T) -> T:
    """Like `cond`, but skipped under `vmap` too while no member of the batch needs it."""

    def changed() -> T:
        return jax.tree.map(partial(jnp.where, needed), change(value), value)

    return jax.lax.cond(_anywhere(needed), changed, lambda: value)


def apart(compute: Callable[[], T]) -> T:
    """`compute()`, written to memory once.

    On a CPU, XLA would copy the computation into each loop that reads it, where it may not vectorise. It
    drops optimisation barriers before it fuses loops, but keeps a branch. `benchmarks/fusion.py` measures
    what its uses gain.
    """
    graph, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def run() -> T:
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(graph.jaxpr, graph.consts))

    def never_run() -> T:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    return jax.lax.cond(jax.lax.optimization_barrier(jnp.asarray(True)), run, never_run)
