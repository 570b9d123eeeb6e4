"""Compiled kernels on disk, found by their arguments, so that a later process need not trace them.

JAX's own cache finds a kernel by its lowered program, and tracing and lowering take most of a short run. Here
an *entry* is found by all that decides a trace: jaxrel's source, the libraries, JAX's settings, the arrays'
shapes, and a pickle of every other argument. A pickle names a function and does not hold its code, so a
kernel that is handed a user's code is never kept.

An entry names a file of *machine code*, which is found by the lowered program. So a case with other names for
its components is traced anew, but not compiled.
"""

import contextlib
import functools
import hashlib
import io
import math
import os
import pickle
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs  # JAX has no public form for one thread
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jaxlib import xla_client

from jaxrel.core import programs
from jaxrel.core.errors import InputError
from jaxrel.core.storage import write_whole

SUFFIX = "-kernel"
_DIGEST_BYTES = 20
# The packages whose code an entry's key accounts for, by its text or by a version.
_KNOWN_CODE = {"jaxrel", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg", "functools", "operator"}
_CANNOT_PICKLE = pickle.PicklingError, AttributeError, TypeError, ValueError, NotImplementedError

Options = dict[str, Any] | None  # XLA's


class _Skeleton(NamedTuple):
    """A pytree without its arrays."""

    structure: Any
    others: tuple[Any, ...]  # its leaves, with `...` for each array

    def around(self, arrays: list[Any]) -> Any:
        """The pytree with these `arrays`."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is ... else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def _split(tree: Any) -> tuple[list[Any], _Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(... if eqx.is_array(leaf) else leaf for leaf in leaves)
    return list(filter(eqx.is_array, leaves)), _Skeleton(structure, others)


class _Entry(NamedTuple):
    """What is needed to run a kernel without tracing it again."""

    machine_code: str  # the name of its file
    result: Any  # with `...` for each array: Equinox's modules survive a pickle, and their structures do not
    takes_turns: bool  # whether it must not run beside another such kernel; `core.kernel` says why
    calls_lapack: bool


class Executable:
    """A kernel, compiled for arguments of one kind."""

    def __init__(self, compiled: Compiled, entry: _Entry) -> None:
        self._compiled = compiled
        self._result = _split(entry.result)[1]
        self.takes_turns = entry.takes_turns

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        arrays = self._compiled(*_split((arguments, named))[0])
        return self._result.around(jax.block_until_ready(arrays))


class Store:
    """The kernels in a `folder`. Loading one runs its code, as loading from JAX's cache does."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Any, Executable | None] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def executable(self, kernel: Any, options: Options, call: tuple[Any, Any]) -> Executable | None:
        """The `kernel` for the arguments and the named ones of this `call`; None if it cannot be kept."""
        if jax.device_count() > 1:  # where the arrays lie would belong in the key
            return None
        arrays, skeleton = _split(call)
        leaf_types = tuple(type(leaf).__name__ for leaf in skeleton.others)  # 1, 1.0 and True are equal
        key = (
            kernel,
            repr(options),
            skeleton,
            _array_types(map(jax.typeof, arrays)),
            leaf_types,
            jnp.result_type(float).name,
        )
        with self._locks.setdefault(key, threading.Lock()):  # two threads would each compile it
            if key not in self._loaded:
                try:
                    name = _name(_source() + _machine() + _pickled(key))
                except _CANNOT_PICKLE:
                    self._loaded[key] = None
                else:
                    self._loaded[key] = self._load(name) or self._trace(name, kernel.nested, options, call)
        return self._loaded[key]

    def _load(self, name: str) -> Executable | None:
        """None if the entry or its machine code is missing."""
        entry = self._read(name)
        code = entry and self._read(entry.machine_code)
        if code is None:
            return None
        if entry.calls_lapack:
            _link_lapack()
        return Executable(serialize_executable.deserialize_and_load(*code), entry)

    def _trace(
        self, name: str, function: Callable[..., Any], options: Options, call: tuple[Any, Any]
    ) -> Executable | None:
        """Make the entry of this `name`. None if the function calls back into Python: no file holds that."""
        arrays, skeleton = _split(call)
        results = []

        def of_arrays(*arrays: Any) -> list[Any]:
            arguments, named = skeleton.around(list(arrays))
            result, result_skeleton = _split(function(*arguments, **named))
            results.append(result_skeleton.around([...] * len(result)))
            return result

        of_arrays.__name__ = f"stored_{function.__name__}"
        traced = jax.jit(of_arrays, keep_unused=True).trace(*arrays)
        graph = traced.jaxpr
        if programs.calls_python(graph.jaxpr):
            return None
        lowered = traced.lower()
        program = lowered.as_text(), _array_types(graph.in_avals), _array_types(graph.out_avals), options
        entry = _Entry(
            machine_code=_name(_machine() + repr(program).encode()),
            result=results[0],
            takes_turns=programs.waits_on_the_pool(graph.jaxpr),
            calls_lapack=programs.calls_lapack(graph.jaxpr),
        )
        compiled = self._compiled(entry.machine_code, lowered, options)
        with contextlib.suppress(*_CANNOT_PICKLE):
            if _split(pickle.loads(_pickled(entry.result)))[1] == _split(entry.result)[1]:
                self._write(name, entry)
        return Executable(compiled, entry)

    def _compiled(self, name: str, lowered: jax.stages.Lowered, options: Options) -> Compiled:
        """The machine code of this `name`, from its file if there is one."""
        if (code := self._read(name)) is not None:
            return serialize_executable.deserialize_and_load(*code)
        # XLA cannot write again what it has read, so this must never come from JAX's own cache.
        with persistent_cache_min_compile_time_secs(math.inf):
            compiled = lowered.compile(options)
        with contextlib.suppress(*_CANNOT_PICKLE):
            self._write(name, serialize_executable.serialize(compiled))
        return compiled

    def _write(self, name: str, value: Any) -> None:
        """Pickle the `value` behind its checksum. A folder that is full or read-only costs only time."""
        content = _pickled(value)
        with contextlib.suppress(InputError):
            write_whole(self._folder / name, _digest(content) + content, overwrite=True)

    def _read(self, name: str) -> Any:
        """None if the file is missing or damaged."""
        try:
            whole = (self._folder / name).read_bytes()
        except OSError:
            return None
        digest, content = whole[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
        return pickle.loads(content) if digest == _digest(content) else None


def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call of it, and a kernel from a file is never lowered."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def _array_types(arrays: Any) -> tuple[tuple[Any, ...], ...]:
    return tuple((array.shape, str(array.dtype), array.weak_type) for array in arrays)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:_DIGEST_BYTES]


def _name(key: bytes) -> str:
    return _digest(key).hex() + SUFFIX


class _KnownCodePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        module = getattr(value, "__module__", None) or type(value).__module__
        if module.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{value!r} may change unseen")
        return NotImplemented


def _pickled(value: Any) -> bytes:
    with io.BytesIO() as file:
        pickler = _KnownCodePickler(file)
        pickler.fast = True  # equal values give equal bytes, whether or not they are one object
        pickler.dump(value)
        return file.getvalue()


@functools.cache
def _source() -> bytes:
    """A digest of jaxrel's own files."""
    package = Path(__file__).parents[1]
    files = sorted(path for path in package.rglob("*") if path.suffix != ".pyc" and path.is_file())
    return _digest(b"".join(path.name.encode() + _digest(path.read_bytes()) for path in files))


@functools.cache
def _machine() -> bytes:
    """A digest of the libraries, their settings and the processor."""
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    facts = (
        [sys.version, jax.__version__, jaxlib.__version__, eqx.__version__, np.__version__],
        sorted(settings.items()),
        os.environ.get("XLA_FLAGS"),
        os.cpu_count(),
        xla_client.get_topology_for_devices(jax.devices()).fingerprint(),  # it has the processor's features
    )
    return _digest(repr(facts).encode())
