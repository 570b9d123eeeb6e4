"""One analysis for each of many inputs, in chunks and over devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxrel.core.devices import (
    Devices,
    batch_that_fits,
    chunk_for_device,
    everywhere,
    local,
    mesh_of,
    sharded,
    share,
)
from jaxrel.core.errors import require, require_count
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import Kernel
from jaxrel.reliability.watch import watching_solvers

_CHUNK = 1024  # inputs; FORM on so many stays within a CPU's cache


@watching_solvers
def sweep(
    function: Callable[[Any], Any], inputs: Any, *, devices: Devices = None, chunk: int | None = None
) -> Any:
    """`jax.vmap(function)(inputs)`, compiled and in chunks: such as FORM for many designs.

    Args:
        function: An analysis of one input.
        inputs: A pytree of arrays, with the inputs along their first axis.
        devices: The devices to spread the work over: `"all"`, a count or a list.
        chunk: How many inputs are analysed at a time; by default as many as the device's memory suits.

    Returns:
        The results, along their first axis.
    """
    inputs = jax.tree.map(jnp.asarray, inputs)
    mesh = mesh_of(devices)
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(inputs)}
    require(len(sizes) == 1 and sizes.isdisjoint({(), (0,)}), "the inputs must be arrays of one length")
    one_input = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
    analysis = UserFunction(function, "function").fingerprinted(UserFunction.__call__, one_input)
    assert analysis.fingerprint is not None
    fits = min(chunk_for_device(_CHUNK), batch_that_fits(analysis.fingerprint.footprint))
    size = fits if chunk is None else require_count("chunk", chunk, 1, 1e8)
    return local(mesh, _sweep(analysis, inputs, mesh, size))


@Kernel
def _sweep(function: UserFunction, inputs: Any, mesh: Mesh | None, most: int) -> Any:
    """The results, from chunks of at `most` so many inputs."""
    count = len(jax.tree.leaves(inputs)[0])
    chunks = -(-count // (most * share(mesh))) * share(mesh)
    # Equal chunks, filled up with repeats, so that the function is compiled once.
    places = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1) % count
    run = sharded(mesh, lambda some: jax.lax.map(jax.vmap(function), some), (0,), 0)
    results = run(jax.tree.map(lambda leaf: leaf[places], inputs))
    return everywhere(
        mesh, jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], results)
    )
