"""Compiles a function with the XLA options that suit it, and changes no global setting.

On a CPU, vectors of 512 bits nearly double the rate of random numbers, where the processor has them. XLA's
older code generator for fused loops compiles in little over half the time, but some kernels then take twice
as long, so it serves only brief work. JAX takes options only for an outermost `jit`: within a user's own
`jit`, `vmap` or `grad`, the user's options hold.

A batch of LAPACK calls, or an FFT, hands its work to XLA's own pool of threads and waits. Two such kernels
side by side can occupy the whole pool, and then wait for ever. So they take turns.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from jaxrel.core.programs import waits_on_the_pool

T = TypeVar("T")
_OPTIMISED: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_UNOPTIMISED: dict[str, Any] = _OPTIMISED | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
}
_TURN = threading.Lock()

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no `jit`, `vmap`, `grad` or loop of JAX's encloses this call."""
    return get_opaque_trace_state() == _OUTERMOST


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Matrix products keep all their digits, unless the user has set JAX's precision for them.

    A GPU would otherwise round their float32 operands to three digits, and a TPU to two.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


class _TakeTurns(Exception):
    """Ends a call while it is being traced, so that it can be made again in its turn."""


class Kernel(Generic[T]):
    """A decorator like `equinox.filter_jit`: arrays are traced, and other arguments are part of the key."""

    def __init__(self, function: Callable[..., T]) -> None:
        functools.update_wrapper(self, function)

        @functools.wraps(function)
        def precise(*arguments: Any, **named: Any) -> T:
            with full_precision():
                return function(*arguments, **named)

        self.nested = eqx.filter_jit(precise)
        self.takes_turns = False  # once any of its traces has waited on the pool
        self._outermost: dict[bool, Callable[..., T]] = {}  # by whether the work is brief

    def __call__(self, *arguments: Any, **named: Any) -> T:
        return self.brief_if(False)(*arguments, **named)

    def brief_if(self, brief: bool) -> Callable[..., T]:
        """The kernel; without optimisation of its machine code if its work is `brief`.

        It then compiles about three times sooner, and runs several times slower.
        """
        if not is_eager() or jax.default_backend() != "cpu":
            return self.nested
        return functools.partial(self._run, bool(brief))

    def _with_options(self, options: dict[str, Any]) -> Callable[..., T]:
        """The kernel under one more `jit`, which looks at each new trace."""

        @functools.wraps(self.nested.__wrapped__)  # type: ignore[attr-defined]
        def inspected(*arguments: Any, **named: Any) -> T:
            graph = eqx.filter_make_jaxpr(self.nested)(*arguments, **named)[0]
            if not self.takes_turns and waits_on_the_pool(graph.jaxpr):
                self.takes_turns = True
                raise _TakeTurns
            return self.nested(*arguments, **named)  # JAX has kept its trace

        return eqx.filter_jit(inspected, compiler_options=options)  # type: ignore[call-overload]

    def _run(self, brief: bool, /, *arguments: Any, **named: Any) -> T:
        """Equinox returns when the kernel has ended, so the lock covers all of it."""
        if brief not in self._outermost:
            self._outermost.setdefault(brief, self._with_options(_options(brief)))
        compiled = self._outermost[brief]
        if not self.takes_turns:
            with contextlib.suppress(_TakeTurns):
                return compiled(*arguments, **named)
        with _TURN:
            return compiled(*arguments, **named)


class BriefKernel(Kernel[T]):
    """A kernel whose work is always brief, such as the bookkeeping between two replicates."""

    def __call__(self, *arguments: Any, **named: Any) -> T:
        return self.brief_if(True)(*arguments, **named)


def _options(brief: bool) -> dict[str, Any]:
    wanted = _UNOPTIMISED if brief else _OPTIMISED
    return {name: value for name, value in wanted.items() if _xla_takes(name, value)}


@functools.cache
def _xla_takes(name: str, value: Any) -> bool:
    """XLA does not promise to keep its options. Compiling an empty program takes a few milliseconds."""
    try:
        jax.jit(tuple).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
