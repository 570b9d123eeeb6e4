"""Derivatives in float32 that do not depend on the units.

JAX differentiates a / b through b**-2, which is zero in float32 once b passes 1e19, as a stiffness in N and
mm does; the second derivative is lost from 5e12. Powers, roots and logarithms do the like. So in a model's
trace each of these operations first scales its operand by a power of two, which is exact and counts as a
constant. The derivatives of every order are then formed near 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

T = TypeVar("T")
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
_MODERATE_EXPONENT = 10  # operands within 2**-10 to 2**10 are left as they are
_LARGEST_EXPONENT = 125  # whose reciprocal is still a normal number
_LARGEST_POWER = 30  # a scaled operand is under 2, and this power of it is far from overflow


def with_scaled_derivatives(compute: Callable[[], T]) -> T:
    """`compute()`, which gives arrays. Its derivatives neither underflow nor overflow on the way."""
    if jnp.result_type(float) == jnp.float64:
        return compute()
    graph, shapes = jax.make_jaxpr(compute, return_shape=True)()
    leaves = jax.core.eval_jaxpr(_rewritten(graph.jaxpr), graph.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def quotient(numerator: Array, denominator: Array) -> Array:
    """`numerator / denominator`, with derivatives that hold for a denominator of any size."""
    scale = _scale(denominator)
    return (numerator * scale) / (denominator * scale)


def _scale(x: Array) -> Array:
    """The power of two that brings `x` near 1."""
    if x.dtype != jnp.float32:
        return jnp.ones((), x.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(jnp.abs(x)), np.int32)
    exponent = (bits >> _MANTISSA_BITS) - _EXPONENT_BIAS
    extreme = (jnp.abs(exponent) > _MODERATE_EXPONENT) & (jnp.abs(exponent) <= _LARGEST_EXPONENT)
    inverse = (_EXPONENT_BIAS - jnp.where(extreme, exponent, 0)) << _MANTISSA_BITS
    return jax.lax.bitcast_convert_type(inverse, np.float32)


def _homogeneous(operation: Callable[[Array], Array], x: Array) -> Array:
    """For an operation whose value at a product is the product of its values."""
    scale = _scale(x)
    return operation(x * scale) * operation(1 / scale)


def _power(x: Array, y: Array) -> Array:
    scale = jnp.where(jnp.abs(y) <= _LARGEST_POWER, _scale(x), 1)
    return jnp.power(x * scale, y) * jnp.power(1 / scale, y)


def _log(x: Array) -> Array:
    scale = _scale(x)
    return jnp.log(x * scale) - jnp.log(scale)


def _replacement(equation: JaxprEqn) -> Callable[..., Array] | None:
    """The operation with its operand scaled, if its derivatives could leave the range of float32."""
    name = equation.primitive.name
    if name not in ("div", "pow", "log", "sqrt", "rsqrt", "integer_pow"):
        return None
    operand = equation.invars[1 if name == "div" else 0]  # of a quotient, the denominator
    if isinstance(operand, Literal) or operand.aval.dtype != np.float32:  # type: ignore[attr-defined]
        return None
    if name == "integer_pow":
        power = equation.params["y"]
        # The derivatives of a positive power lie between 1 and the power itself.
        negative = -_LARGEST_POWER <= power < 0
        return partial(_homogeneous, partial(jax.lax.integer_pow, y=power)) if negative else None
    rules: dict[str, Callable[..., Array]] = {
        "div": quotient,
        "pow": _power,
        "log": _log,
        "sqrt": partial(_homogeneous, jnp.sqrt),
        "rsqrt": partial(_homogeneous, jax.lax.rsqrt),
    }
    return rules[name]


def _rewritten(value: Any) -> Any:
    """A trace, or a parameter of one of its operations, with the replacements made throughout."""
    if isinstance(value, Jaxpr):  # first, since in newer JAX a `ClosedJaxpr` is its own `jaxpr`
        return value.replace(eqns=list(map(_rewritten_equation, value.eqns)))
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr))
    if type(value) is tuple:  # the branches of a `cond`
        return tuple(map(_rewritten, value))
    return value


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    """One operation of a trace: as a call of its replacement, or with the traces inside it rewritten."""
    if equation.primitive.name.startswith("custom_"):  # its derivative is its author's
        return equation
    replacement = _replacement(equation)
    if replacement is None:
        return equation.replace(params={name: _rewritten(value) for name, value in equation.params.items()})
    operands = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    (call,) = jax.make_jaxpr(jax.jit(replacement))(*operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
