"""Roots of increasing scalar functions, element by element."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# XLA's code for a fused search doubles with each step: with 17 of them, compiling took over 20 GB.
_MOST_FUSED_STEPS = 6


def with_implicit_gradient(f: Callable[[Array], Array], root: Array) -> Array:
    """`root` of the elementwise `f`, with the derivatives that follow from f(root) = 0."""

    def solve_tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        return y / linear(jnp.ones_like(y))

    root = jax.lax.stop_gradient(root)
    return jax.lax.custom_root(f, root, lambda _, found: found, solve_tangent)


def bisect(f: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root of the increasing `f` in [low, high], or the nearer end when there is none."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = jax.lax.stop_gradient(f(middle)) < 0
        return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

    bracket = jax.lax.stop_gradient((low, high))
    low, high = jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 10, halve, bracket)
    return with_implicit_gradient(f, (low + high) / 2)


def count_below(table: Array, start: Array, length: int, value: Array) -> Array:
    """How many of the `length` rising entries of the flat `table` from `start` on lie below `value`.

    A binary search for arrays of `start` and `value`, each in a row of its own.
    """
    count = jnp.zeros(jnp.broadcast_shapes(jnp.shape(start), value.shape), "int32")

    def try_step(count: Array, step: Any) -> tuple[Array, None]:
        tried = jnp.minimum(count + step, length)
        entry = table.at[start + tried - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(entry < value, tried, count), None

    steps = [1 << bit for bit in reversed(range(length.bit_length()))]
    if len(steps) > _MOST_FUSED_STEPS:
        return jax.lax.scan(try_step, count, np.array(steps, "int32"))[0]
    for step in steps:
        count = try_step(count, step)[0]
    return count
