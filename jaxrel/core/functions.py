"""A user's function as an argument of a compiled kernel."""

import dis
import functools
import itertools
import types
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrel.core.errors import InputError, require

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class UserFunction(eqx.Module):
    """A callable, with the numbers that it reads from outside as part of its identity.

    JAX compiles a function once and keeps the globals it saw. In a notebook that would go on answering
    for an old constant; here a changed constant compiles anew.
    """

    function: Callable[..., Any]
    role: str = eqx.field(static=True)
    constants: Hashable = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], role: str) -> None:
        if isinstance(function, UserFunction):
            function = function.function
        require(callable(function), f"the {role} must be a function, not {type(function).__name__}")
        self.function, self.role, self.constants = function, role, _constants(function, 4)

    def __call__(self, *args: Any) -> Any:
        try:
            return self.function(*args)
        except _UNTRACEABLE as error:
            raise InputError(
                f"JAX cannot trace the {self.role}: write it with jax.numpy in place of numpy or math, "
                "and jnp.where in place of if; or wrap NumPy code or an outside solver in jaxrel.external"
            ) from error


def refreshed(tree: Any) -> Any:
    """`tree` with its user functions' constants read again."""
    is_function = lambda node: isinstance(node, UserFunction)
    again = lambda f: UserFunction(refreshed(f.function), f.role) if is_function(f) else f
    return jax.tree.map(again, tree, is_leaf=is_function)


class _Same:
    """Equal only to a holder of the very same object, which it keeps alive."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held


_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF")
_MUTATORS = ("append", "extend", "add", "update", "setdefault", "insert", "pop")
_MOST_ITEMS = 10_000  # of one container that are read


@functools.lru_cache(maxsize=1024)
def _outer_names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The outer names that `code` reads, and those that it changes, such as a counter of calls."""
    read, changed = set(), set()
    ops = list(dis.get_instructions(code))
    for at, op in enumerate(ops):
        if op.opname == "LOAD_GLOBAL":
            read.add(op.argval)
        elif op.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            changed.add(op.argval)
        if op.opname in _LOADS:
            use = next(
                later for later in ops[at + 1 :] if later.opname not in ("LOAD_CONST", "LOAD_SMALL_INT")
            )
            in_place = use.opname in ("STORE_SUBSCR", "STORE_ATTR") or (
                use.opname == "COPY" and any(o.opname in ("STORE_SUBSCR", "STORE_ATTR") for o in ops[at:])
            )
            if in_place or (use.opname in ("LOAD_METHOD", "LOAD_ATTR") and use.argval in _MUTATORS):
                changed.add(op.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_read, inner_changed = _outer_names(inner)
            read, changed = read | inner_read, changed | inner_changed
    return frozenset(read | set(code.co_freevars)), frozenset(changed)


def _attributes(owner: Any, code: types.CodeType, depth: int) -> Hashable:
    """The attributes of `owner` that `code` names and does not assign."""
    held = getattr(owner, "__dict__", {})
    named = [name for name in code.co_names if name in held]
    if not named:
        return None
    assigned = {op.argval for op in dis.get_instructions(code) if op.opname == "STORE_ATTR"}
    return tuple(_constants(held[name], depth) for name in named if name not in assigned)


def _constants(value: Any, depth: int, reader: types.CodeType | None = None) -> Hashable:
    """What may change in `value` behind JAX's back. `reader` is the code that refers to it."""
    if isinstance(value, int | float | str | np.number):
        return repr(value)
    if isinstance(value, np.ndarray):
        return hash(value.tobytes())
    if isinstance(value, jax.Array):
        return None if isinstance(value, jax.core.Tracer) else _Same(value)
    if depth == 0:
        return None
    if isinstance(value, dict | list | tuple):
        items = itertools.islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS)
        return tuple(_constants(item, depth - 1, reader) for item in items)
    if isinstance(value, types.FunctionType):
        return _function_constants(value, depth - 1)
    if isinstance(value, eqx.Module | jax.tree_util.Partial):
        # As an argument its arrays are traced; read from outside, they are compiled in.
        return None if reader is None else _Same(value)
    if isinstance(value, functools.partial):
        return _constants((value.func, value.args, value.keywords), depth)
    method = value if isinstance(value, types.MethodType) else getattr(value, "__call__", None)  # noqa: B004
    if isinstance(method, types.MethodType) and isinstance(method.__func__, types.FunctionType):
        own = _attributes(method.__self__, method.__func__.__code__, depth - 1)
        return own, _constants(method.__func__, depth - 1)
    if reader is None or isinstance(value, types.ModuleType):
        return None
    return _attributes(value, reader, depth - 1)


def _function_constants(function: types.FunctionType, depth: int) -> Hashable:
    code = function.__code__
    if (function.__module__ or "").partition(".")[0] in ("jax", "numpy", "scipy", "equinox", "chex"):
        return None
    read, changed = _outer_names(code)
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))

    def look_up(name: str) -> Any:
        try:
            return cells[name].cell_contents if name in cells else function.__globals__.get(name)
        except ValueError:  # a cell not yet filled
            return None

    return code, tuple(_constants(look_up(name), depth, code) for name in sorted(read - changed))
