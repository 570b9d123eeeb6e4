"""Calls the user's code at many points: under a trace all at once, and on the host in calls of one shape."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.kernel import is_eager

POINTS_IN_A_CALL = 2**15


def over_axes(function: Callable[..., Any], axes: int, *arguments: Any) -> Any:
    """`function` over the first `axes` of all leaves. What has length 1 there is worked on only once."""
    if axes == 0:
        return function(*arguments)
    varies = jax.tree.map(lambda leaf: 0 if len(leaf) > 1 else None, arguments)
    squeezed = jax.tree.map(lambda leaf: leaf if len(leaf) > 1 else leaf[0], arguments)
    size = max(map(len, jax.tree.leaves(arguments)))
    return jax.vmap(partial(over_axes, function, axes - 1), varies, axis_size=size)(*squeezed)


def with_axes(value: Any, axes: int) -> jax.Array:
    return jnp.array(value, ndmin=axes)


def at_points(
    kernel: Callable[..., Any], vectors: Sequence[Any], numbers: Sequence[Any], size: int = POINTS_IN_A_CALL
) -> Any:
    """`kernel(*vectors, *numbers)`, which gives an array whose last axes are the points'.

    The `vectors` have a first axis of their own. After it, they broadcast with the `numbers` over the points.
    """
    if not is_eager():
        return kernel(*vectors, *numbers)
    shape = np.broadcast_shapes(*(np.shape(part)[1:] for part in vectors), *map(np.shape, numbers))
    count = math.prod(shape)

    def flat(values: Any, own_axes: int) -> np.ndarray:
        """Filled up to whole calls with its first point."""
        values = np.asarray(values)
        own = values.shape[:own_axes]
        kind = jax.dtypes.canonicalize_dtype(float if values.dtype.kind == "f" else values.dtype)
        filled = np.empty((*own, -(-count // size) * size), "int32" if values.dtype.kind == "i" else kind)
        spread = np.expand_dims(
            values, tuple(range(own_axes, len(own) + len(shape) - values.ndim + own_axes))
        )
        filled[..., :count].reshape(*own, *shape)[...] = spread
        filled[..., count:] = filled[..., :1]
        return filled

    arguments = [*(flat(part, 1) for part in vectors), *(flat(part, 0) for part in numbers)]
    calls = [
        kernel(*(part[..., first : first + size] for part in arguments)) for first in range(0, count, size)
    ]
    return np.concatenate(calls, -1)[..., :count].reshape(*calls[0].shape[:-1], *shape)
