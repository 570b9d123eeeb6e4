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

# Of a difference, in standard deviations: about the cube root of the float type's precision, or a little
# more.
_STEP_IN_FLOAT64 = 1e-4
_STEP_IN_FLOAT32 = 2e-2


class External:
    """A host function as a function of one sample, with central differences for its derivatives."""

    def __init__(self, function: Callable[..., Any], batched: bool, step: float | None) -> None:
        self.function = function
        self.batched = batched
        self.step = step

    def __call__(self, values: Values, scales: Values | None = None) -> Array:
        """`scales` are the lengths of which a step is a share; without them, the values' own sizes."""
        flat = ravel_pytree({name: as_float(value) for name, value in values.items()})[0]
        scale = jnp.abs(flat) if scales is None else ravel_pytree(scales)[0]
        step = self.step or (_STEP_IN_FLOAT64 if flat.dtype == jnp.float64 else _STEP_IN_FLOAT32)
        host = functools.partial(self._on_host, {name: jnp.shape(values[name]) for name in sorted(values)})
        return _call(host, flat, jax.lax.stop_gradient(step * jnp.where(scale > 0, scale, 1)))

    def _on_host(self, shapes: dict[str, tuple[int, ...]], flat: Any) -> np.ndarray:
        """The user's function at rows of numbers, which hold the variables of these `shapes` end to end."""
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

    Args:
        function: It gets a dict of float64 NumPy arrays with the samples along their first axis, and returns
            a number for each sample.
        batched: If false, `function` gets one sample at a time.
        step: Derivatives are central differences over so many standard deviations. Raise it for a solver
            whose answers are noisy.

    Returns:
        A function that every method takes in place of `g`.

    Raises:
        InputError: If an argument is wrong.

    Examples:
        >>> x = rel.RandomVector({"r": rel.Normal(mean=7, std=0.8), "s": rel.Normal(mean=3, std=0.6)})
        >>> solver = rel.external(lambda v: np.subtract(v["r"], v["s"]))
        >>> print(f"{rel.form(solver, x).beta:.2f}")
        4.00
    """
    require(callable(function), f"external takes a function, not {type(function).__name__}")
    require(step is None or step > 0, f"step must be positive, not {step}")
    return External(function, batched, step)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(host: Callable[[Any], np.ndarray], flat: Array, steps: Array) -> Array:
    """`host` at one sample. Under `vmap` all samples go to the host in one call."""
    return jax.pure_callback(host, jax.ShapeDtypeStruct((), flat.dtype), flat, vmap_method="broadcast_all")


@_call.defjvp
def _differences(host: Callable[[Any], np.ndarray], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The value, and its derivative by central differences over the `steps`."""
    flat, steps = primals
    size = len(flat)
    shifts = jnp.diag(steps)
    points = flat + jnp.concatenate([shifts, -shifts, jnp.zeros((1, size))])
    values = jax.vmap(lambda point: _call(host, point, steps))(points)
    spans = jax.lax.stop_gradient(jnp.diag(points[:size] - points[size:-1]))  # the steps as they were rounded
    return values[-1], jnp.sum((values[:size] - values[size:-1]) / spans * tangents[0])
