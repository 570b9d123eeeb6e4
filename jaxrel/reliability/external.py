"""A model that JAX cannot trace: NumPy code or an outside solver, called on batches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrel.core.errors import require
from jaxrel.core.special import as_float
from jaxrel.variables.vector import Values


class External:
    """A host function as a function of one sample, with central differences for its derivatives."""

    def __init__(self, function: Callable[..., Any], batched: bool, step: float | None) -> None:
        self.function, self.batched, self.step = function, batched, step

    def __call__(self, values: Values, scales: Values | None = None) -> Array:
        """`scales` are the lengths of which a step is a share; without them, the values' own sizes."""
        flat = ravel_pytree({name: as_float(value) for name, value in values.items()})[0]
        scale = jnp.abs(flat) if scales is None else ravel_pytree(scales)[0]
        step = self.step or (1e-4 if flat.dtype == jnp.float64 else 2e-2)
        host = functools.partial(self._on_host, {name: jnp.shape(values[name]) for name in sorted(values)})
        return _call(host, flat, jax.lax.stop_gradient(step * jnp.where(scale > 0, scale, 1)))

    def _on_host(self, shapes: dict[str, tuple[int, ...]], flat: Any) -> np.ndarray:
        flat = np.asarray(flat)
        rows = flat.reshape(-1, flat.shape[-1]).astype(float)
        parts = np.split(rows, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1], 1)
        batch = {name: part.reshape(-1, *shapes[name]) for name, part in zip(shapes, parts, strict=True)}
        if self.batched:
            answers = self.function(batch)
        else:
            answers = [self.function({name: x[i] for name, x in batch.items()}) for i in range(len(rows))]
        answers = np.asarray(answers)
        require(answers.dtype != bool, "the external model must give numbers, not true or false")
        require(
            answers.size == len(rows),
            f"the external model must give one number for each of {len(rows)} samples, not shape "
            f"{answers.shape}; if it takes one sample at a time, pass batched=False",
        )
        return answers.astype(flat.dtype).reshape(flat.shape[:-1])


def external(function: Callable[..., Any], *, batched: bool = True, step: float | None = None) -> External:
    """Wrap a limit state or log-likelihood that is written in NumPy, or that runs another program.

    `function` gets a dict of float64 NumPy arrays with the samples along their first axis (one sample at a
    time if not `batched`), and returns a number for each. Derivatives are central differences over `step`
    standard deviations: raise it for a solver whose answers are noisy.
    """
    require(callable(function), f"external takes a function, not {type(function).__name__}")
    require(step is None or step > 0, f"step must be positive, not {step}")
    return External(function, batched, step)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(host: Callable[[Any], np.ndarray], flat: Array, steps: Array) -> Array:
    return jax.pure_callback(host, jax.ShapeDtypeStruct((), flat.dtype), flat, vmap_method="broadcast_all")


@_call.defjvp
def _differences(host: Callable[[Any], np.ndarray], primals: Any, tangents: Any) -> tuple[Array, Array]:
    flat, steps = primals
    size, shifts = len(flat), jnp.diag(steps)
    points = flat + jnp.concatenate([shifts, -shifts, jnp.zeros((1, size))])
    values = jax.vmap(lambda point: _call(host, point, steps))(points)
    spans = jax.lax.stop_gradient(jnp.diag(points[:size] - points[size:-1]))  # the steps as they were rounded
    return values[-1], jnp.sum((values[:size] - values[size:-1]) / spans * tangents[0])
