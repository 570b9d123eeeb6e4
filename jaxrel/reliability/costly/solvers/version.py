"""A digest of what a model consists of, by which a journal tells that it was edited."""

import abc
import dis
import functools
import hashlib
import inspect
import numbers
import os
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType
from typing import Any

import jax
import numpy as np

_DIGITS = 12


class Digested(abc.ABC):
    """A model that says itself what it consists of."""

    @abc.abstractmethod
    def _parts(self) -> tuple[Any, ...]: ...


def digest(*parts: Any) -> str:
    """Of bytes, text, numbers, arrays, and Python functions with those of them that they refer to.

    Lists, dicts and other objects are left out, as are variables that a function assigns to: they often hold
    a log or a counter, and a journal must outlast that.
    """
    total = hashlib.sha256()
    for piece in _pieces(parts, []):
        total.update(hashlib.sha256(piece).digest())
    return total.hexdigest()[:_DIGITS]


def _pieces(thing: Any, seen: list[FunctionType]) -> Iterator[bytes]:
    if isinstance(thing, bytes):
        yield thing
    elif isinstance(thing, str):
        yield b"" if os.path.isdir(thing) else ascii(thing).encode()  # a scratch folder may be new each time
    elif thing is None or isinstance(thing, numbers.Number):
        yield str(thing).encode()
    elif isinstance(thing, np.ndarray | jax.Array) and jax.dtypes.issubdtype(thing.dtype, np.number):
        yield b"" if isinstance(thing, jax.core.Tracer) else np.asarray(thing).tobytes()
    elif isinstance(thing, tuple):
        for part in thing:
            yield from _pieces(part, seen)
    elif isinstance(thing, frozenset):
        yield from sorted(_pieces(tuple(thing), seen))
    elif isinstance(thing, Digested):
        yield from _pieces(thing._parts(), seen)
    elif isinstance(thing, functools.partial):
        yield from _pieces((thing.func, thing.args, *sorted(thing.keywords.items())), seen)
    elif isinstance(thing, CodeType):
        yield from _pieces((thing.co_code, thing.co_names, thing.co_consts), seen)
    elif isinstance(thing, FunctionType):
        if thing not in seen:
            seen.append(thing)
            yield from _pieces((thing.__code__, *_referred_to(thing)), seen)
    elif inspect.ismethod(thing):
        yield from _pieces(thing.__func__, seen)
    elif callable(thing) and isinstance(
        getattr(thing, "__wrapped__", None), FunctionType
    ):  # jitted or cached
        yield from _pieces(inspect.unwrap(thing), seen)
    elif callable(thing) and isinstance(type(thing).__call__, FunctionType) and not inspect.isclass(thing):
        yield from _pieces(type(thing).__call__, seen)


def _referred_to(function: FunctionType) -> Iterator[Any]:
    """Its defaults, its closure and its globals, without the functions of other modules among the last."""
    steps = list(_instructions(function.__code__))
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    yield function.__defaults__, *sorted((function.__kwdefaults__ or {}).items())
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in assigned and cell != CellType():  # an empty one is not assigned yet
            yield cell.cell_contents
    for name in sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - assigned):
        value = function.__globals__.get(name)
        is_function = isinstance(value, FunctionType) or hasattr(value, "__wrapped__")
        if not is_function or value.__module__ == function.__module__:
            yield value


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
