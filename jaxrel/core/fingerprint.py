"""What a function computes today, as a key for its compiled kernels.

JAX traces a function once, and keeps every number that it read from outside. So before a kernel is looked
up, the user's function is traced again, and a digest of that trace joins the kernel's key. The function
itself thus decides what it depends on, whether it reads a global, a module, an object or a table.
"""

import hashlib
import math
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import WrappedFun
from jax.interpreters.partial_eval import dce_jaxpr

from jaxrel.core.errors import is_traced

_ADDRESS = re.compile(r"0x[0-9a-f]+")  # in the text of an object that each trace makes anew
_BYTES = 8  # of a number, at most


class Fingerprint(eqx.Module):
    """A pytree without leaves, so that it counts for a kernel's key wherever it is held."""

    digest: bytes = eqx.field(static=True)
    reads_tracers: bool = eqx.field(static=True)  # from outside, as a closure under `grad` does
    host_inputs: int = eqx.field(static=True)  # the most numbers that it hands to code on the host
    work: float = eqx.field(static=True)  # the numbers that its operations read; infinite with a loop
    footprint: int = eqx.field(static=True)  # the bytes of all its operations' results: a bound on its memory
    has_own_adjoint: bool = eqx.field(
        static=True
    )  # a `custom_vjp`, which allows reverse mode alone, and once


class RecordedFunction(eqx.Module):
    """A closure's trace as a function, with the tracers that it read as leaves.

    Such a closure is a new object each time, so its kernel would be traced again at every call. Two replays
    with one digest share their kernels.
    """

    tracers: list[jax.Array]
    _recording: "_Recording" = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> jax.Array:
        graph = self._recording.graph
        tracers = iter(self.tracers)
        constants = [next(tracers) if value is None else value for value in self._recording.constants]
        leaves = zip(jax.tree.leaves(arguments), graph.invars, strict=True)
        inputs = [jnp.asarray(leaf, variable.aval.dtype) for leaf, variable in leaves]  # type: ignore[attr-defined]
        return jax.core.eval_jaxpr(graph, constants, *inputs)[0]


@dataclass(frozen=True)
class _Recording:
    digest: bytes
    graph: Jaxpr = field(compare=False)
    constants: list[Any] = field(compare=False)  # None for a tracer


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """Of `function(*arguments)`. Only the shapes of their arrays matter, and may stand in for them."""
    return _read(_trace(function, arguments)).fingerprint()


def fingerprint_and_recording(
    function: Callable[..., Any], *shapes: Any
) -> tuple[Fingerprint, RecordedFunction | None]:
    """For a function of arrays that gives one array. A replay comes only if it reads tracers."""
    trace = _trace(function, shapes)
    hasher = _read(trace)
    found = hasher.fingerprint()
    if not hasher.reads_tracers:
        return found, None
    if not hasher.hides_code:  # the tracers become arguments, so the kernels may be kept
        found = replace(found, digest=hasher.hash.digest())
    constants = [None if is_traced(value) else value for value in trace.consts]
    tracers = list(filter(is_traced, trace.consts))
    return found, RecordedFunction(tracers, _Recording(found.digest, trace.jaxpr, constants))


def _trace(function: Callable[..., Any], arguments: tuple[Any, ...]) -> ClosedJaxpr:
    arrays, others = eqx.partition(arguments, _is_array_or_shape)

    def traced(arrays: Any) -> Any:
        return eqx.filter(function(*eqx.combine(arrays, others)), eqx.is_array_like)

    return jax.make_jaxpr(traced)(arrays)


def host_runs(function: Callable[..., Any], *arrays: Any) -> int:
    """The samples that one call hands to code on the host, outside loops. What is not needed is not run."""
    graph = jax.make_jaxpr(function)(*arrays).jaxpr
    return _read(dce_jaxpr(graph, [True] * len(graph.outvars))[0]).host_runs


def holds_user_code(tree: Any) -> bool:
    """Whether any part is a function, or of a class, from outside jaxrel."""

    def is_foreign(node: Any) -> bool:
        if not isinstance(node, eqx.Module):
            return callable(node)
        return not type(node).__module__.startswith("jaxrel.") or getattr(node, "calls_user", False)

    return any(map(is_foreign, jax.tree.leaves(tree, is_leaf=is_foreign)))


def _is_array_or_shape(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_float(operand: Any) -> bool:
    """Only a callback that gets floats is a model. `equinox.error_if` gets the number of its message."""
    return jnp.issubdtype(operand.aval.dtype, jnp.inexact)


def _read(value: Any) -> "_Hasher":
    hasher = _Hasher()
    hasher.add(value)
    return hasher


class _Hasher:
    # JAX keeps the traces of jitted functions, so a whole kernel within a trace is read only once.
    _of_graphs: ClassVar["WeakKeyDictionary[Jaxpr, _Hasher]"] = WeakKeyDictionary()

    def __init__(self) -> None:
        self.hash = hashlib.blake2b(digest_size=16)
        self.reads_tracers = False
        self.hides_code = False  # a callback, or a rule for a derivative that reads from outside
        self.host_inputs = 0
        self.host_runs = 0
        self.work = 0.0
        self.footprint = 0
        self.has_own_adjoint = False

    def fingerprint(self) -> Fingerprint:
        # No kernel may keep a tracer for a later call.
        digest = uuid.uuid4().bytes if self.reads_tracers else self.hash.digest()
        return Fingerprint(
            digest, self.reads_tracers, self.host_inputs, self.work, self.footprint, self.has_own_adjoint
        )

    def add(self, value: Any) -> None:
        if isinstance(value, ClosedJaxpr):
            self._add_graph(value.jaxpr)
            self.add(list(value.consts))
        elif isinstance(value, Jaxpr):
            self._add_graph(value)
        elif isinstance(value, tuple | list):
            self._add_text(len(value))
            for item in value:
                self.add(item)
        elif isinstance(value, jax.core.Tracer):
            self.reads_tracers = True
            self._add_text(jax.typeof(value))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            self._add_array(value)
        elif callable(value) or isinstance(value, WrappedFun):
            self._add_text(type(value))  # a callback runs afresh, and a derivative follows its value
        else:
            self._add_text(_ADDRESS.sub("", repr(value)))

    def _add_text(self, value: Any) -> None:
        self.hash.update(f"{value};".encode())

    def _add_array(self, value: Any) -> None:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self._add_text((array.shape, array.dtype.char))
        self.hash.update(array.tobytes())

    def _add_graph(self, graph: Jaxpr) -> None:
        if (inner := self._of_graphs.get(graph)) is None:
            inner = _Hasher()
            inner._add_equations(graph)
            self._of_graphs[graph] = inner
        self.hash.update(inner.hash.digest())
        self.reads_tracers |= inner.reads_tracers
        self.hides_code |= inner.hides_code
        self.host_inputs = max(self.host_inputs, inner.host_inputs)
        self.host_runs += inner.host_runs
        self.work += inner.work
        self.footprint += inner.footprint
        self.has_own_adjoint |= inner.has_own_adjoint

    def _add_equations(self, graph: Jaxpr) -> None:
        self._add_text([variable.aval for variable in graph.invars])
        numbers = {variable: number for number, variable in enumerate((*graph.constvars, *graph.invars))}

        def add_operands(operands: Any) -> None:
            for operand in operands:
                if isinstance(operand, Literal):
                    self.add(operand.val)
                else:
                    self._add_text(numbers[operand])

        from_host: set[Any] = set()
        for equation in graph.eqns:
            name = equation.primitive.name
            self._add_text(name)
            self.hides_code |= "callback" in name or (
                name.startswith("custom_") and bool(equation.params.get("num_consts"))
            )
            size = sum(getattr(operand.aval, "size", 0) for operand in equation.invars)
            self.work += math.inf if name in ("while", "scan") else size
            add_operands(equation.invars)
            self.has_own_adjoint |= name == "custom_vjp_call"
            before = self.footprint
            self.add(list(equation.params.values()))
            if name == "scan":  # a gradient keeps what each turn made
                self.footprint += (self.footprint - before) * (equation.params["length"] - 1)
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
                self.footprint += getattr(variable.aval, "size", 0) * _BYTES
            if name.endswith("_callback") and equation.outvars:
                if any(
                    _is_float(one) and (isinstance(one, Literal) or one not in from_host)
                    for one in equation.invars
                ):
                    self.host_inputs = max(self.host_inputs, size)
                    self.host_runs += equation.outvars[0].aval.size  # type: ignore[attr-defined]
                from_host.update(equation.outvars)
        add_operands(graph.outvars)
