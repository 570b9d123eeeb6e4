"""Roots of increasing scalar functions, element by element."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.arrays import constant
from jaxrel.core.kernel import is_eager
from jaxrel.core.trees import either

# XLA's code for a fused search doubles with each step: with 17 of them, compiling took over 20 GB.
_MOST_FUSED_STEPS = 6
_SPARE_STEPS = 10  # beyond the float's digits, for a root a thousand times smaller than its bracket
T = TypeVar("T")


def with_implicit_gradient(f: Callable[[Array], Array], root: Array) -> Array:
    """`root` of the elementwise `f`, with the derivatives that follow from f(root) = 0."""

    def solve_tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        return y / linear(jnp.ones_like(y))

    root = jax.lax.stop_gradient(root)
    return jax.lax.custom_root(f, root, lambda _, found: found, solve_tangent)


def narrow(probe: Callable[[T, T], tuple[T, Array]], low: T, high: T, steps: int) -> tuple[T, T]:
    """A bracket after so many `steps` of bisection, element by element.

    `probe(low, high)` gives a point between them, and whether it lies on the side of `low`. A point may be a
    pytree, such as a place together with the value there.
    """

    def halve(_: Array, bracket: tuple[T, T]) -> tuple[T, T]:
        middle, is_low = probe(*bracket)
        return either(is_low, middle, bracket[0]), either(is_low, bracket[1], middle)

    return jax.lax.fori_loop(0, steps, halve, (low, high))


def bisect(f: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root of the increasing `f` in [low, high], or the nearer end when there is none.

    NumPy's arrays stay on the host, unless a trace encloses the call.
    """

    def probe(low: Array, high: Array) -> tuple[Array, Array]:
        middle = (low + high) / 2
        return middle, constant(f(middle)) < 0

    steps = jnp.finfo(low.dtype).nmant + _SPARE_STEPS
    if isinstance(low, np.ndarray) and is_eager():
        for _ in range(steps):
            middle, is_low = probe(low, high)
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return (low + high) / 2
    low, high = narrow(probe, jax.lax.stop_gradient(low), jax.lax.stop_gradient(high), steps)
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
