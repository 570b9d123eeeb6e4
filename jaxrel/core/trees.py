"""Operations on whole pytrees: their gradients, their precision, and a choice between two."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrel.core.errors import is_traced, require

T = TypeVar("T")


def frozen(tree: T) -> T:
    """`tree` with no gradient."""
    return jax.tree.map(
        lambda leaf: as_array(jax.lax.stop_gradient(leaf)) if eqx.is_array(leaf) else leaf, tree
    )


def has_values(tree: Any) -> bool:
    """Whether all its leaves have values. The tracers of `grad` do, and those of `jit` and `vmap` do not."""
    return all(leaf.to_concrete_value() is not None for leaf in jax.tree.leaves(tree) if is_traced(leaf))


def concrete(tree: T, subject: str) -> T:
    """`tree` with values in place of the tracers of `grad`."""
    if not is_traced(tree):
        return tree
    require(has_values(tree), f"{subject} needs the values of its numbers: use jax.grad outside jit and vmap")
    return jax.tree.map(lambda leaf: leaf.to_concrete_value() if is_traced(leaf) else leaf, tree)


def as_array(leaf: Any) -> Any:
    """Outside `jit`, a Python number under `grad` stays one. A kernel would compile it in."""
    return leaf if eqx.is_array(leaf) else np.asarray(leaf, jnp.result_type(leaf))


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


@eqx.filter_custom_jvp
def without_gradient(result: T, probe: Any) -> T:
    """`result`, which raises when it is differentiated with respect to anything that `probe` depends on."""
    return result


def _refuse(*_: Any, **__: Any) -> Any:
    raise TypeError(
        "This sampled result cannot be differentiated: it counts indicators, so its gradient would be a "
        "meaningless zero. The probability from failure_probability, subset_simulation or monte_carlo and "
        "the evidence from bus have first derivatives. Otherwise use jax.lax.stop_gradient on the inputs."
    )


without_gradient.def_jvp(_refuse)

# A derivative that is not known: NaN in forward mode, and an error if reverse mode needs it.
_unknown_slope = Primitive("unknown_slope")
_unknown_slope.def_impl(lambda tangent: tangent * jnp.nan)
_unknown_slope.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_unknown_slope, mlir.lower_fun(_unknown_slope.impl, multiple_results=False))
batching.defvectorized(_unknown_slope)
ad.deflinear2(_unknown_slope, _refuse)


@jax.custom_jvp
def _with_unknown_slope(value: Array, probe: Array) -> Array:
    return value


@_with_unknown_slope.defjvp
def _unknown_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = primals[0]
    return value, jnp.broadcast_to(_unknown_slope.bind(tangents[1]), value.shape).astype(value.dtype)


def gradient_refused(result: T, probe: Array) -> T:
    """Like `without_gradient` for one number as the `probe`, but it raises only for a leaf that is used."""
    return jax.tree.map(
        lambda leaf: _with_unknown_slope(leaf, probe) if eqx.is_inexact_array(leaf) else leaf, result
    )
