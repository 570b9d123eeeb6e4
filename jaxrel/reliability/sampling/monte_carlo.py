"""Plain Monte Carlo, in chunks. A chunk's numbers follow from its place, whatever device draws them."""

import dataclasses
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int

from jaxrel.core.devices import Devices, chunk_for_device, everywhere, key_for, local, mesh_of, sharded, share
from jaxrel.core.errors import AccuracyWarning, require_count
from jaxrel.core.interruption import interruptible
from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.special import as_float
from jaxrel.core.status import Status
from jaxrel.core.threads import in_threads
from jaxrel.core.trees import frozen
from jaxrel.reliability.estimate import Estimate, between_counts
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.sampling.derivatives import Failures, chains_for, slopes, with_gradient
from jaxrel.reliability.watch import raise_if_ended, watching_solvers
from jaxrel.variables import RandomVector

_CHUNK = 2**15  # random numbers drawn at once
_WORD = 2**24  # counts are kept in two words of this base, so they stay exact without 64-bit integers
_PATIENCE = 0.25  # seconds between looks at the progress
_LEAST_CHUNK = 512  # samples, however many variables each has
_FIRST_STRIDE = 8  # chunks for each device between two looks at the progress
_STRIDE_GROWTH = 4  # while a stride takes less than `_PATIENCE`
_STRIDE_ON_HOSTS = 2**12  # the same limit in chunks: hosts must take equal steps, whatever their clocks say
_SAMPLES_PER_CHAIN = 256  # of those for the gradient, which then costs a tenth of the evaluations
_THREAD_PARTS = 4  # of a stride, so that a thread that ends early finds more work


class _Chunks(NamedTuple):
    """Chunks from `first` up to `stop`. That numbered `last` has only `rest` samples."""

    first: Int[Array, " devices"]
    stop: Int[Array, " devices"]
    last: Array
    rest: Array


class _Counter(NamedTuple):
    """Counts the failed, the undefined and the safe among `samples`, in chunks of one `size`."""

    problem: Problem
    key: Array
    samples: int
    size: int
    mesh: Mesh | None

    @property
    def chunks(self) -> int:
        return -(-self.samples // self.size)

    def span(self, first: int, stop: int) -> _Chunks:
        edges: Any = np.linspace(first, stop, share(self.mesh) + 1).round().astype("int32")
        last = self.chunks - 1
        return _Chunks(edges[:-1], edges[1:], *np.array([last, self.samples - last * self.size], "int32"))

    def words(self, first: int, stop: int) -> Int[Array, "devices 2 3"]:
        """The counts in the chunks from `first` up to `stop`, as each device's high and low word."""
        return local(
            self.mesh, _count(self.problem, self.key, self.span(first, stop), self.size, self.mesh)[0]
        )

    def totals(self, first: int, stop: int) -> Int[np.ndarray, " 3"]:
        """The same as whole numbers. On one device, threads keep all cores busy."""
        if self.mesh is not None or self.problem.is_external:
            return _added(self.words(first, stop))
        parts = itertools.pairwise(np.linspace(first, stop, _THREAD_PARTS + 1).round())
        return np.sum([_added(words) for words in in_threads(lambda part: self.words(*part), parts)], axis=0)


def _added(words: Int[Array, "devices 2 3"]) -> Int[np.ndarray, " 3"]:
    return np.asarray(words, "int64").sum(0).T @ [_WORD, 1]


@watching_solvers
def monte_carlo(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 10**6,
    devices: Devices = None,
    progress: Callable[[float], None] | None = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) from independent samples, in memory that does not grow with them.

    Ctrl-C returns the estimate so far, with a warning.

    `jax.grad` gives the derivatives of its probability, in any parameter of g or of the variables.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        samples: How many to draw, up to 1e12.
        devices: The devices to spread the work over: `"all"`, a count or a list.
        progress: It is called with the share of the work that is done, from 0 to 1.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval.

    Examples:
        >>> x = rel.RandomVector({"u": rel.Normal(mean=0, std=1)})
        >>> result = rel.monte_carlo(lambda v: 2 - v["u"], x, key=jax.random.key(0))
        >>> print(f"{result.probability:.3f}")
        0.023
    """
    samples = require_count("samples", samples, 1, 1e12)
    problem = Problem(g, x, batch_size=batch_size)
    mesh = mesh_of(devices)
    size = problem.at_once(
        min(batch_size or max(chunk_for_device(_CHUNK) // problem.dimension, _LEAST_CHUNK), samples)
    )
    chunks = -(-samples // size)
    if problem.is_external:  # every sample of a chunk is run, so none is left part full
        size = -(-samples // chunks)
        samples = chunks * size
    if not is_eager():  # the host cannot look in between
        problem = problem.opened()
        return _with_gradient(
            problem, _Counter(frozen(problem), key_for(mesh, key), samples, size, mesh), throw
        )

    counter = _Counter(problem, key_for(mesh, key), samples, size, mesh)
    done = min(share(mesh), chunks)
    totals = _added(counter.words(0, done)) + _count_the_rest(counter, done, progress)
    if totals.sum() < samples:
        warnings.warn(
            f"interrupted after {totals.sum():,} of {samples:,} samples", AccuracyWarning, stacklevel=2
        )
    result = _estimate(totals.astype(jnp.result_type(float)), problem.has_solver)
    return dataclasses.replace(result, batch_size=int(totals.sum())).checked(throw)


def _with_gradient(problem: Problem, counter: _Counter, throw: bool) -> Estimate:
    """The estimate from all the chunks in one kernel, with the derivatives of its probability."""
    chains = chains_for(counter.samples / _SAMPLES_PER_CHAIN)
    words, failures = _count(
        counter.problem, counter.key, counter.span(0, counter.chunks), counter.size, counter.mesh, chains
    )
    result = _estimate(as_float(words[:, 0]).sum(0) * _WORD + words[:, 1].sum(0))
    result = dataclasses.replace(result, batch_size=counter.samples).checked(throw)
    return with_gradient(
        result, slopes(problem, failures, result.log_probability, counter.key, chains=chains, throw=throw)
    )


def _count_the_rest(
    counter: _Counter, done: int, progress: Callable[[float], None] | None
) -> Int[np.ndarray, " 3"]:
    """The counts in the chunks from `done` on, in growing strides, until the end or Ctrl-C."""
    totals = np.zeros(3, "int64")
    devices = share(counter.mesh)
    stride = _FIRST_STRIDE * devices
    with interruptible() as stopped:
        while done < counter.chunks and not stopped.is_set():
            raise_if_ended()
            start = time.monotonic()
            stop = min(done + stride, counter.chunks)
            totals += counter.totals(done, stop)
            done = stop
            alone = jax.process_count() == 1
            if time.monotonic() - start < _PATIENCE if alone else stride < _STRIDE_ON_HOSTS * devices:
                stride *= _STRIDE_GROWTH
            if progress:
                progress(done / counter.chunks)
    return totals


@Kernel
def _count(
    problem: Problem, key: Array, span: _Chunks, size: int, mesh: Mesh | None, places: int = 0
) -> tuple[Int[Array, "devices 2 3"], Failures]:
    """The high and the low word of the numbers of failed, undefined and safe samples.

    Also some failed samples, in at least so many `places`, which the chunks take in turn.
    """
    key = fast_key(key)
    pages = -(-places // size)

    def add_chunk(number: Array, state: tuple[Array, Failures]) -> tuple[Array, Failures]:
        words, kept = state
        u = standard_normal(jax.random.fold_in(key, number), (problem.dimension, size))
        value = problem.values(u)
        wanted = jnp.where(number == span.last, span.rest, size)
        counted = jnp.arange(size) < wanted
        # Bit 0 marks a failure, and bit 1 a NaN.
        kind = jnp.where(counted, (value <= 0) + 2 * jnp.isnan(value), 0).astype("int32")
        failed = (kind & 1).sum(dtype="int32")
        undefined = (kind >> 1).sum(dtype="int32")
        low = words[1] + jnp.stack([failed, undefined, wanted - failed - undefined])
        if pages:
            page = number % pages
            latest = jnp.where(kind == 1, u, kept.u[page])
            kept = Failures(kept.u.at[page].set(latest), kept.weight.at[page].max(as_float(kind == 1)))
        return jnp.stack([words[0] + low // _WORD, low % _WORD]), kept

    def run(first: Array, stop: Array) -> tuple[Array, Failures]:
        empty = Failures(jnp.zeros((pages, problem.dimension, size)), jnp.zeros((pages, size)))
        words, kept = jax.lax.fori_loop(first[0], stop[0], add_chunk, (jnp.zeros((2, 3), "int32"), empty))
        return words[None], kept

    words, kept = everywhere(mesh, sharded(mesh, run, (0, 0), 0)(span.first, span.stop))
    return words, kept.in_one_page()


@Kernel
def _estimate(counts: Array, has_solver: bool = False) -> Estimate:
    """The estimate from the numbers of failed, undefined and safe samples.

    A solver's undefined samples count as failed.
    """
    known, undefined, safe = counts
    failed = known + undefined
    refused = (undefined > 0) & (not has_solver)
    code = jnp.select([refused, failed == 0], [Status.UNDEFINED, Status.NO_FAILURE], Status.OK)
    log_probability = jnp.where(code == Status.OK, -jnp.log1p(safe / failed), jnp.nan)
    return Estimate(
        code=code,
        undefined=undefined,
        batches=jnp.asarray(1),
        batch_size=0,
        log_probability=log_probability,
        cov=jnp.sqrt(-jnp.expm1(log_probability) / failed),
        interval=jnp.where(refused, jnp.nan, between_counts(known, undefined, safe)),
        undefined_share=undefined / jnp.maximum(failed, 1),
        method="Monte Carlo",
    )
