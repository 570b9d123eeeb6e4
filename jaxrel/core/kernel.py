"""Compiles a function with the XLA options that suit it, and changes no global setting.

On a CPU, vectors of 512 bits nearly double the rate of random numbers, where the processor has them. XLA's
older code generator for fused loops compiles in little over half the time, but some kernels then take twice
as long, so it serves only brief work. JAX takes options only for an outermost `jit`: within a user's own
`jit`, `vmap` or `grad`, the user's options hold.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
_OPTIMISED: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_UNOPTIMISED: dict[str, Any] = _OPTIMISED | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
}

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no `jit`, `vmap`, `grad` or loop of JAX's encloses this call."""
    return get_opaque_trace_state() == _OUTERMOST


class Kernel(Generic[T]):
    """A decorator like `equinox.filter_jit`: arrays are traced, and other arguments are part of the key."""

    def __init__(self, function: Callable[..., T]) -> None:
        functools.update_wrapper(self, function)
        self.nested = eqx.filter_jit(function)
        jit: Any = eqx.filter_jit  # its signature does not list the options that it hands on
        self._optimised: Callable[..., T] = jit(function, compiler_options=_OPTIMISED)
        self._unoptimised: Callable[..., T] = jit(function, compiler_options=_UNOPTIMISED)

    def __call__(self, *arguments: Any, **named: Any) -> T:
        return self.brief_if(False)(*arguments, **named)

    def brief_if(self, brief: bool) -> Callable[..., T]:
        """The kernel; without optimisation of its machine code if its work is `brief`.

        It then compiles about three times sooner, and runs several times slower.
        """
        if not (is_eager() and _options_apply()):
            return self.nested
        return self._unoptimised if brief else self._optimised


@functools.cache
def _options_apply() -> bool:
    """They are for a CPU, and XLA does not promise to keep them."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(tuple).lower().compile(_UNOPTIMISED)
    except jax.errors.JaxRuntimeError:
        return False
    return True
