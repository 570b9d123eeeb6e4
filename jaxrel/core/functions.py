"""A user's function as an argument of a compiled kernel."""

import dis
import functools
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
        self.function, self.role, self.constants = function, role, _constants(function, 3)

    def __call__(self, *args: Any) -> Any:
        try:
            return self.function(*args)
        except _UNTRACEABLE as error:
            raise InputError(
                f"JAX cannot trace the {self.role}: write it with jax.numpy in place of numpy or math, "
                "and jnp.where in place of if"
            ) from error


def refreshed(tree: Any) -> Any:
    """`tree` with its user functions' constants read again."""
    is_function = lambda node: isinstance(node, UserFunction)
    return jax.tree.map(lambda f: UserFunction(f, f.role) if is_function(f) else f, tree, is_leaf=is_function)


class _Same:
    """Equal only to a holder of the very same object, which it keeps alive."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held


@functools.lru_cache(maxsize=1024)
def _outer_names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The outer names that `code` reads, and those that it assigns."""
    read, assigned = set(), set()
    for op in dis.get_instructions(code):
        if op.opname == "LOAD_GLOBAL":
            read.add(op.argval)
        elif op.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            assigned.add(op.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= _outer_names(inner)[0]
    return frozenset(read | set(code.co_freevars)), frozenset(assigned)


def _constants(value: Any, depth: int) -> Hashable:
    if isinstance(value, int | float | str | np.number):
        return repr(value)
    if isinstance(value, np.ndarray):
        return hash(value.tobytes())
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return _Same(value)
    if not isinstance(value, types.FunctionType) or depth == 0:
        return None
    read, assigned = _outer_names(value.__code__)
    cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))

    def look_up(name: str) -> Any:
        try:
            return cells[name].cell_contents if name in cells else value.__globals__.get(name)
        except ValueError:  # a cell not yet filled
            return None

    return value.__code__, tuple(_constants(look_up(name), depth - 1) for name in sorted(read - assigned))
