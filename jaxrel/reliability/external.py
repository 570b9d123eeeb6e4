"""A model that JAX cannot trace, NumPy code or an outside solver, as a JAX function of one sample."""

import functools
import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxrel.core.errors import InputError, require, require_count
from jaxrel.core.special import as_float
from jaxrel.core.storage import FilePath
from jaxrel.reliability.costly.solvers.journal import Journal
from jaxrel.reliability.costly.solvers.program import Program
from jaxrel.reliability.costly.solvers.runner import Runner
from jaxrel.reliability.costly.solvers.runs import FailedRun, Shapes, by_name, described, plain_inputs
from jaxrel.reliability.costly.solvers.version import digest
from jaxrel.reliability.watch import meet, run_watched
from jaxrel.variables.vector import Values, flattened

# Of a difference, in standard deviations: about the cube root of the float type's precision, or a little
# more.
_STEP_IN_FLOAT64 = 1e-4
_STEP_IN_FLOAT32 = 2e-2
_WORKERS_OF_AN_EXECUTOR = 8  # an executor does not tell its size
_MOST_WORKERS = 1024  # each is a thread


class External:
    """What `external` returns: a function that every method takes in place of `g`.

    Args:
        runner: The model, and how it is run.
        step: Of a difference, in standard deviations.
    """

    def __init__(self, runner: Runner, step: float | None) -> None:
        self.runner = runner
        self.step = step

    def __call__(self, values: Values, scales: Values | None = None) -> Array:
        """`scales` are the lengths of which a step is a share; without them, the values' own sizes."""
        values = {name: as_float(value) for name, value in sorted(flattened(values).items())}
        shapes = {name: value.shape for name, value in values.items()}
        self.runner.check(shapes)
        meet(self.runner, shapes)
        is_double = jnp.result_type(float) == jnp.float64
        step = self.step or (_STEP_IN_FLOAT64 if is_double else _STEP_IN_FLOAT32)
        sizes = {name: jnp.abs(flattened(scales or values)[name]) for name in values}
        steps = {name: step * jnp.where(size > 0, size, 1) for name, size in sizes.items()}
        return _call(functools.partial(_on_host, self.runner, shapes), values, jax.lax.stop_gradient(steps))

    @property
    def failures(self) -> list[FailedRun]:
        """The runs that failed: all in the journal, or without one the first thousand."""
        if (journal := self.runner.journal) is None:
            return list(self.runner.failures)
        rows, values = journal.runs()
        shapes = journal.shapes or {}
        return [FailedRun(plain_inputs(shapes, row), journal.error_of(row)) for row in rows[np.isnan(values)]]

    def ask(self) -> dict[str, np.ndarray]:
        """The runs that are waiting to be made by hand, since a method raised `RunsNeeded`.

        Returns:
            Their inputs by name, with the runs along the first axis.

        Raises:
            InputError: If the solver is not one that is run by hand, or no method has been called with it.
        """
        journal, shapes = self._by_hand()
        return by_name(shapes, journal.waiting())

    def tell(self, results: ArrayLike) -> None:
        """Put the results of those runs into the journal.

        Args:
            results: g for each, in the order of `ask`; NaN for a run that failed.

        Raises:
            InputError: If they are not one number for each waiting run.
        """
        journal, shapes = self._by_hand()
        rows = journal.waiting()
        values = np.atleast_1d(results)
        require(values.dtype.kind in "fiu", f"tell takes numbers, not {results!r:.80}")
        require(
            values.shape == (len(rows),),
            f"tell takes one number for each of the {len(rows):,} waiting runs, not shape {values.shape}",
        )
        journal.record(shapes, rows, values.astype(float), described(None))

    def _by_hand(self) -> tuple[Journal, Shapes]:
        journal = self.runner.journal
        if journal is None or self.runner.function is not None:
            raise InputError("ask and tell are for a solver that is run by hand: external(None, journal=...)")
        journal.refresh()
        if journal.shapes is None:
            raise InputError("no runs are waiting: first call a method with this solver, for its RunsNeeded")
        return journal, journal.shapes


def external(
    function: Callable[..., Any] | None,
    *,
    batched: bool = True,
    step: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    journal: FilePath | None = None,
    name: str | None = None,
    version: str | None = None,
    timeout: float | None = None,
    max_failed: float = 0.5,
) -> External:
    """Wrap a limit state or log-likelihood that is written in NumPy, or that runs another program.

    A run that raises, times out or gives NaN is recorded, and never counts as safe. If the first three runs
    raise, or more than `max_failed` of them do, the method stops and raises the first exception. A broken
    executor, a full disk or a killed program is no failed run: the method stops at once.

    Args:
        function: It gets a dict of float64 NumPy arrays with the samples along their first axis, and returns
            a number for each sample. Or a `Program`; or None, for a solver that you run by hand.
        batched: If false, `function` gets one sample at a time, as a `Program` always does.
        step: Of a difference, in standard deviations. By default `form` fits it to the solver's noise.
        workers: How many calls may run at once, on threads; by default 1, or 8 with an executor.
        executor: Makes the calls in place of the threads: any `concurrent.futures` executor, a Dask client,
            or one of submitit's.
        journal: A folder in which each run is kept as it ends, up to a million. No run in it is made again.
        name: Of the model. A journal with another name, or other variables, is refused.
        version: Of the model; a journal serves only the runs of the same version. By default it is a digest
            of the template, the command and the Python code, so that an edit is noticed.
        timeout: The seconds after which a call counts as failed. Only a `Program` is also killed then.
        max_failed: The share of an analysis's runs that may fail.

    Returns:
        A function that every method takes in place of `g`.

    Examples:
        >>> x = rel.RandomVector({"r": rel.Normal(mean=7, std=0.8), "s": rel.Normal(mean=3, std=0.6)})
        >>> solver = rel.external(lambda v: np.subtract(v["r"], v["s"]))
        >>> print(f"{rel.form(solver, x).beta:.2f}")
        4.00
    """
    require(
        function is None or callable(function), f"external takes a function, not {type(function).__name__}"
    )
    require(function is not None or journal is not None, "external takes a function, or None with a journal")
    require(step is None or step > 0, f"step must be positive, not {step}")
    require(name is None or isinstance(name, str), f"name must be text, not {name!r}")
    require(
        version is None or (isinstance(version, str) and version != ""),
        f"version must be text, not {version!r}",
    )
    is_time = isinstance(timeout, numbers.Real) and 0 < timeout < np.inf
    require(timeout is None or is_time, f"timeout must be a positive number of seconds, not {timeout!r}")
    is_share = isinstance(max_failed, numbers.Real) and 0 <= max_failed <= 1
    require(is_share, f"max_failed must be a share from 0 to 1, not {max_failed!r}")
    require(not hasattr(workers, "submit"), "workers is a number: pass an executor as executor=")
    require(executor is None or hasattr(executor, "submit"), f"executor has no submit method: {executor!r}")
    if workers is None:
        workers = 1 if executor is None else _WORKERS_OF_AN_EXECUTOR
    if version is None and function is not None and journal is not None:
        version = digest(function)
    runner = Runner(
        function=function,
        batched=batched and not isinstance(function, Program),
        workers=require_count("workers", workers, 1, _MOST_WORKERS),
        executor=executor,
        timeout=timeout,
        max_failed=max_failed,
        journal=None if journal is None else Journal(journal, name, version, timeout),
    )
    return External(runner, step)


def _on_host(runner: Runner, shapes: Shapes, flat: Any) -> np.ndarray:
    """The model at rows of numbers, which hold the variables of these `shapes` end to end."""
    flat = np.asarray(flat)
    rows = flat.reshape(-1, flat.shape[-1]).astype(float)
    return run_watched(runner, shapes, rows).astype(flat.dtype).reshape(flat.shape[:-1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(host: Callable[[Any], np.ndarray], values: Values, steps: Values) -> Array:
    """`host` at one sample. Under `vmap` all samples go to the host in one call."""
    flat = ravel_pytree(values)[0]
    return jax.pure_callback(host, jax.ShapeDtypeStruct((), flat.dtype), flat, vmap_method="broadcast_all")


def _differences(host: Callable[[Any], np.ndarray], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The value, and its derivative by central differences in those variables that have a tangent."""
    values, steps = primals
    moving = [name for name in values if not isinstance(tangents[0][name], SymbolicZero)]
    flat, unravel = ravel_pytree({name: values[name] for name in moving})
    size = len(flat)
    shifts = jnp.diag(ravel_pytree({name: steps[name] for name in moving})[0])
    points = flat + jnp.concatenate([shifts, -shifts, jnp.zeros((1, size))])
    found = jax.vmap(lambda point: _call(host, values | unravel(point), steps))(points)
    spans = jax.lax.stop_gradient(jnp.diag(points[:size] - points[size:-1]))  # the steps as they were rounded
    tangent = ravel_pytree({name: tangents[0][name] for name in moving})[0]
    return found[-1], jnp.sum((found[:size] - found[size:-1]) / spans * tangent)


_call.defjvp(_differences, symbolic_zeros=True)
