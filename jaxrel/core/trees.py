"""Operations on whole pytrees: their gradients, their precision, and a choice between two."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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


def either(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` in each leaf."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


def zeros_like_shapes(shapes: T) -> T:
    """Zeros with the shapes and types that `jax.eval_shape` gave, as the start of a loop."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


@jax.custom_jvp
def without_gradient(result: T, probe: Any) -> T:
    """`result`, which raises when it is differentiated with respect to anything that `probe` depends on."""
    return result


@without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A sampled result cannot be differentiated: it counts indicators, so its gradient would be a "
        "meaningless zero. Use probability_gradient or form, or jax.lax.stop_gradient on the inputs."
    )
