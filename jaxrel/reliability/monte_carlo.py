"""Plain Monte Carlo, in chunks. A chunk's numbers follow from its place, whatever device draws them."""

import dataclasses
import itertools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int

from jaxrel.core.devices import Devices, everywhere, key_for, local, mesh_of, roomy, sharded, share
from jaxrel.core.errors import AccuracyWarning, is_traced, require_count
from jaxrel.core.interruption import interruptible
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.special import Z_95, as_float
from jaxrel.core.status import Status
from jaxrel.core.threads import in_threads
from jaxrel.core.trees import apart
from jaxrel.reliability.estimate import Estimate, without_gradient
from jaxrel.reliability.problem import Model, Problem
from jaxrel.variables import RandomVector

_CHUNK = 2**17  # random numbers drawn at once
_WORD = 2**24  # counts are kept in two words of this base, so they stay exact without 64-bit integers
_PATIENCE = 0.25  # seconds between looks at the progress


class _Span(NamedTuple):
    """Chunks from `first` up to `stop`. That numbered `last` has only `rest` samples."""

    first: Int[Array, " devices"]
    stop: Int[Array, " devices"]
    last: Array
    rest: Array


def monte_carlo(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 10**6,
    devices: Devices = None,
    progress: Callable[[float], None] | None = None,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) from `samples` independent samples, in memory that does not grow with them.

    `progress` is called with the share that is done. Ctrl-C returns the estimate so far, with a warning.
    """
    samples, problem, mesh = require_count("samples", samples, 1, 1e12), Problem(g, x), mesh_of(devices)
    size = min(max(roomy(_CHUNK) // problem.dimension, 512), samples)
    chunks, key = -(-samples // size), key_for(mesh, key)
    if problem.is_external:  # every sample of a chunk is run, so none is left part full
        size = -(-samples // chunks)
        samples = chunks * size

    def span(first: int, stop: int) -> _Span:
        edges = np.linspace(first, stop, share(mesh) + 1).round().astype("int32")
        return _Span(edges[:-1], edges[1:], *np.array([chunks - 1, samples - (chunks - 1) * size], "int32"))  # type: ignore[arg-type]

    count = lambda first, stop: local(mesh, _count(problem, key, span(first, stop), size, mesh))
    done = min(share(mesh), chunks)
    words = count(0, done)
    if is_traced(words):  # then the host cannot look in between, and that first call goes unused
        words = count(0, chunks)
        result = _estimate(as_float(words[:, 0]).sum(0) * _WORD + words[:, 1].sum(0))
        return without_gradient(dataclasses.replace(result, batch_size=samples), problem.probe())
    added = lambda words: np.asarray(words, "int64").sum(0).T @ [_WORD, 1]
    totals, stride = added(words), 8 * share(mesh)
    with interruptible() as stopped:
        while done < chunks and not stopped.is_set():
            start, stop = time.monotonic(), min(done + stride, chunks)
            if mesh is None and not problem.is_external:
                edges = np.linspace(done, stop, 5).round()
                totals += sum(map(added, in_threads(lambda pair: count(*pair), itertools.pairwise(edges))))
            else:
                totals += added(count(done, stop))
            # Hosts must take the same steps, so only a lone process goes by its clock.
            quick = (
                stride < 2**12 * share(mesh)
                if jax.process_count() > 1
                else time.monotonic() - start < _PATIENCE
            )
            done, stride = stop, stride * (4 if quick else 1)
            if progress:
                progress(done / chunks)
    if done < chunks:
        warnings.warn(
            f"interrupted after {done * size:,} of {samples:,} samples", AccuracyWarning, stacklevel=2
        )
    result = _estimate(totals.astype(jnp.result_type(float)))
    return dataclasses.replace(result, batch_size=int(totals.sum())).checked(throw)


def binomial_interval(hits: Array, misses: Array) -> Array:
    """A 95 % interval for a proportion: Wilson's, with the exact Poisson bounds for the fewest counts."""
    total, fewer = hits + misses, jnp.minimum(hits, misses)
    centre = fewer + Z_95**2 / 2
    half = Z_95 * jnp.sqrt(hits * (misses / total) + Z_95**2 / 4)
    exact = as_float([0, 0.0253, 0.2422, 0.6187])[jnp.minimum(fewer, 3).astype(int)]
    low = jnp.where(fewer <= 3, jnp.minimum(exact, centre - half), centre - half).clip(0)
    bounds = jnp.stack([low, centre + half]) / (total + Z_95**2)
    return jnp.where(hits <= misses, bounds, 1 - bounds[::-1]).clip(0, 1)


@eqx.filter_jit
def _count(
    problem: Problem, key: Array, span: _Span, size: int, mesh: Mesh | None
) -> Int[Array, "devices 2 3"]:
    """The high and the low word of the numbers of failed, undefined and safe samples."""
    key = fast_key(key)

    def add_chunk(number: Array, words: Array) -> Array:
        u = standard_normal(jax.random.fold_in(key, number), (problem.dimension, size))
        value, wanted = jax.vmap(problem, in_axes=1)(u), jnp.where(number == span.last, span.rest, size)
        kind = apart(
            lambda: jnp.where(jnp.arange(size) < wanted, (value <= 0) + 2 * jnp.isnan(value), 0).astype(
                "int32"
            )
        )
        failed, undefined = (kind & 1).sum(dtype="int32"), (kind >> 1).sum(dtype="int32")
        low = words[1] + jnp.stack([failed, undefined, wanted - failed - undefined])
        return jnp.stack([words[0] + low // _WORD, low % _WORD])

    run = lambda first, stop: jax.lax.fori_loop(first[0], stop[0], add_chunk, jnp.zeros((2, 3), "int32"))[
        None
    ]
    words = sharded(mesh, run, (0, 0), 0)(span.first, span.stop)
    return without_gradient(everywhere(mesh, words), problem.probe())


@jax.jit
def _estimate(counts: Array) -> Estimate:
    failed, undefined, safe = counts
    code = jnp.select([undefined > 0, failed == 0], [Status.UNDEFINED, Status.NO_FAILURE], Status.OK)
    log_probability = jnp.where(code == Status.OK, -jnp.log1p(safe / failed), jnp.nan)
    return Estimate(
        code=code,
        undefined=undefined,
        batches=jnp.asarray(1),
        batch_size=0,
        log_probability=log_probability,
        cov=jnp.sqrt(-jnp.expm1(log_probability) / failed),
        interval=jnp.where(undefined > 0, jnp.nan, binomial_interval(failed, safe)),
        method="Monte Carlo",
    )
