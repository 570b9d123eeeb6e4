"""Control over what JAX differentiates, skips and fuses."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxrel.core.errors import is_traced

T = TypeVar("T")


def frozen(tree: T) -> T:
    """`tree` with no gradient."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def in_default_precision(tree: T) -> T:
    """`tree` with its arrays as wide as JAX's present setting has them: floats exactly so, others at most."""

    def converted(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        wanted = jax.dtypes.canonicalize_dtype(
            float if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype
        )
        if leaf.dtype == wanted:
            return leaf
        return leaf.astype(wanted) if is_traced(leaf) else jax.device_put(np.asarray(leaf).astype(wanted))

    with np.errstate(over="ignore"):
        return jax.tree.map(converted, tree)


@custom_vmap
def _anywhere(needed: Array) -> Array:
    return needed.any()


_anywhere.def_vmap(lambda size, batched, needed: (_anywhere(needed), False))


def when(needed: Array, change: Callable[[T], T], value: T) -> T:
    """Like `cond`, but skipped under `vmap` too while no member of the batch needs it."""
    changed = lambda: jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(value), value)
    return jax.lax.cond(_anywhere(needed), changed, lambda: value)


def apart(compute: Callable[[], T]) -> T:
    """`compute()`, written to memory once.

    On a CPU, XLA would copy the computation into each loop that reads it, where it may not vectorise. It
    drops optimisation barriers before it fuses loops, but keeps a branch.
    """
    graph, shapes = jax.make_jaxpr(compute, return_shape=True)()
    run = lambda: jax.tree.unflatten(
        jax.tree.structure(shapes), jax.core.eval_jaxpr(graph.jaxpr, graph.consts)
    )
    nothing = lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.cond(jax.lax.optimization_barrier(jnp.asarray(True)), run, nothing)
