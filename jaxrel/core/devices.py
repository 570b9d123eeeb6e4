"""What a device can hold, and work spread over devices and hosts by `shard_map` over a mesh with one axis."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel.core.errors import is_traced, require, require_count
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key

T = TypeVar("T")
AXIS = "devices"
Devices = str | int | Sequence[Any] | None
_MEMORY_OF_A_CHUNK = 2**28  # bytes of an accelerator's memory for each CPU-sized chunk that it is given
_MOST_CHUNKS = 256  # in one; by then any accelerator is busy
_BATCH_ON_A_CPU = 2**29  # bytes; a larger batch gains nothing there, and several threads may each hold one
_BATCHES_IN_MEMORY = 4  # of an accelerator; the samples, and an autotuner's copies, need the rest
_ASSUMED_MEMORY = 2**34  # bytes, where the system has no `sysconf` to tell
_PROBED = 8  # samples in the batch whose memory is measured


def mesh_of(devices: Devices) -> Mesh | None:
    """Of `"all"` devices on all hosts, of so many, or of those listed. None leaves it to the default one."""
    if devices is None:
        return None
    if isinstance(devices, str | int):
        require(
            isinstance(devices, int) or devices == "all",
            f"devices must be 'all', a count or a list, not {devices!r}",
        )
        count = (
            jax.device_count()
            if devices == "all"
            else require_count("devices", devices, 1, jax.device_count())
        )
        devices = jax.devices()[:count]
    listed = (
        isinstance(devices, Sequence) and len(devices) > 0 and all(isinstance(d, jax.Device) for d in devices)
    )
    require(listed, "devices must be 'all', a count, or a list from jax.devices()")
    require(
        len({d.process_index for d in np.array(devices)}) == jax.process_count(),
        "every process needs one of the devices",
    )
    return Mesh(np.array(devices), (AXIS,))


def share(mesh: Mesh | None) -> int:
    """The number of devices that share the work."""
    return 1 if mesh is None else mesh.size


def sharded(mesh: Mesh | None, function: Callable[..., T], split_in: Any, split_out: Any) -> Callable[..., T]:
    """`function` on each device. The splits give, as in `vmap`, the axis that is divided, or None."""
    if mesh is None:
        return function

    def spec(axis: int | None) -> PartitionSpec:
        return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, AXIS)

    inputs, outputs = jax.tree.map(spec, (split_in, split_out), is_leaf=lambda axis: axis is None)
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def key_for(mesh: Mesh | None, key: Array) -> Array:
    """Call this before the kernel that is to be spread."""
    return key if mesh is None else fast_key(key, spread=True)


def own_key(mesh: Mesh | None, key: Array) -> Array:
    """Within `sharded`: a key for this device alone."""
    return key if mesh is None else jax.random.fold_in(key, jax.lax.axis_index(AXIS))


def everywhere(mesh: Mesh | None, tree: T) -> T:
    """Whole on every device, so that every process can read it."""
    return (
        tree if mesh is None else jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
    )


def local(mesh: Mesh | None, tree: T) -> T:
    """A result that is `everywhere`, as ordinary arrays of this process."""
    if mesh is None or is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf.addressable_data(0))), tree)


@Kernel
def on_each(mesh: Mesh, kernel: Callable[..., T], arguments: tuple[Any, ...], first: Array) -> T:
    """`kernel(*arguments, first + i)` on device i, stacked."""

    def one(numbers: Array) -> T:
        return jax.tree.map(lambda a: a[None], kernel(*arguments, numbers[0]))

    return everywhere(mesh, sharded(mesh, one, (0,), 0)(first + jnp.arange(mesh.size, dtype=first.dtype)))


def device_in_use() -> Any:
    """That of an enclosing `jax.default_device`, or else JAX's first."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return jax.local_devices()[0] if chosen is None else chosen


def accelerator_memory() -> int:
    """In bytes; 0 on a CPU."""
    return (device_in_use().memory_stats() or {}).get("bytes_limit", 0)


def device_memory() -> int:
    """The accelerator's or else the host's, in bytes."""
    on_host = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else _ASSUMED_MEMORY
    )
    return accelerator_memory() or on_host


def batch_that_fits(bytes_each: float) -> int:
    """How many samples a model may work on at once, if it needs so much memory for each."""
    room = accelerator_memory() // _BATCHES_IN_MEMORY or _BATCH_ON_A_CPU
    return max(int(room / max(bytes_each, 1)), 1)


def compiled_bytes(function: Callable[[Array], Any], size: int) -> float:
    """The working memory for each sample of `function`, compiled for a batch of vectors of this `size`."""
    batch = jax.ShapeDtypeStruct((_PROBED, size), jnp.result_type(float))
    graph = jax.make_jaxpr(jax.vmap(function))(batch)
    constants = [jax.ShapeDtypeStruct(jnp.shape(value), value.dtype) for value in graph.consts]
    program = jax.jit(lambda constants, batch: jax.core.eval_jaxpr(graph.jaxpr, constants, batch))
    analysis: Any = program.lower(constants, batch).compile().memory_analysis()
    return analysis.temp_size_in_bytes / _PROBED


def widening(bytes_each: int, most: int) -> int:
    """A power of two up to `most`: how many pieces of work of this size the accelerator holds; 1 on a CPU."""
    return 1 << (int(np.clip(accelerator_memory() // bytes_each, 1, most)).bit_length() - 1)


def chunk_for_device(numbers: int) -> int:
    """A chunk that suits a CPU's cache, grown to suit an accelerator's memory."""
    return numbers * widening(_MEMORY_OF_A_CHUNK, _MOST_CHUNKS)
