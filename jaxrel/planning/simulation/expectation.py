"""The expected cost of a plan, as a pure function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.devices import chunk_for_device
from jaxrel.core.errors import is_traced, require
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.status import Result, Status
from jaxrel.core.trees import without_gradient
from jaxrel.lifetime import System
from jaxrel.planning.costs import Cost, Costs, Totals, summary, with_repair
from jaxrel.planning.simulation.futures import Futures
from jaxrel.planning.simulation.gradients import gradients
from jaxrel.planning.simulation.paths import play, totals
from jaxrel.planning.simulation.rules import Rule, Schedule
from jaxrel.planning.simulation.simulator import FutureBatch, Simulator, check_outcomes


def cost(
    futures: Futures, schedule: Schedule, costs: Costs, *, key: Array, system: System | None = None
) -> Cost:
    """What following a schedule is expected to cost, over the futures and what inspections find in them.

    It can be jitted, and differentiated in the schedule's chances and threshold and in the costs.

    Args:
        futures: From `futures`.
        schedule: What to inspect, and when.
        costs: What campaigns, inspections, repairs and a failure cost.
        key: From `jax.random.key(seed)`.
        system: The futures' system with other parameter values, to vary the methods, the structure or the
            deterioration too.

    Returns:
        The discounted cost with its 95 % interval, and its parts.

    Raises:
        InputError: If an argument is wrong.
        ReliabilityError: If the model gave NaN.
    """
    simulator = Simulator(futures, costs)
    require(isinstance(schedule, Schedule), f"expected a planning.Schedule, not {type(schedule).__name__}")
    shape = schedule.inspections.shape[1:]
    wanted = (simulator.count, len(costs.methods))
    require(shape == wanted, f"the schedule has {shape} components and methods, and the costs need {wanted}")
    require(schedule.threshold.shape in ((), wanted[1:]), "give one threshold, or one for each method")
    first, last = simulator.years[[0, -1]]
    require(
        (schedule.years >= first) & (schedule.years <= last),
        f"the schedule's years must be from {first} to {last}",
    )
    futures = futures if system is None else futures.of(system)
    check_outcomes(futures, costs)
    costs = with_repair(costs, schedule.repair)
    if len(schedule.years) == 0:
        schedule = Schedule(np.array([last]), np.zeros((1, *wanted)), threshold=schedule.threshold)
    return expected(futures, schedule, costs, key)


def expected(futures: Futures, rule: Rule, costs: Costs, key: Array) -> Cost:
    result = summary(*sums(futures, rule, costs, fast_key(key)), costs.failure, futures.unseen)
    if not is_traced(result):
        Result(jnp.where(jnp.isnan(result.mean), Status.UNDEFINED, Status.OK)).checked(True)
    return result


@Kernel
def sums(futures: Futures, rule: Rule, costs: Costs, key: Array) -> tuple[Totals, Array]:
    """The weighted totals of each run, and its weight."""
    simulator = Simulator(futures, costs)

    def some(batch: FutureBatch, key: Array) -> Totals:
        path_key, gradient_key = jax.random.split(key)
        paths = play(simulator, rule, batch, path_key)
        value, stands = totals(simulator, rule.years, paths, batch)
        if not isinstance(rule, Schedule):
            return without_gradient(value, eqx.filter((simulator, rule), eqx.is_inexact_array))
        return jax.tree.map(jnp.add, value, gradients(simulator, rule, batch, paths, stands, gradient_key))

    return weighted_sums(futures, simulator, some, key), futures.weight.sum(1)


def states_at_once(futures: Futures, paths: int) -> int:
    """So many of each run that their `paths` stay in the cache. It divides the states of a run."""
    runs, states = futures.weight.shape
    return max(n for n in range(1, max(chunk_for_device(2**14) // (runs * paths), 1) + 1) if states % n == 0)


def weighted_sums(
    futures: Futures, simulator: Simulator, function: Callable[[FutureBatch, Array], Any], key: Array
) -> Any:
    """Of `function(batch, key)` in each run, a few futures at a time so that they stay in the cache."""
    runs, states = futures.weight.shape
    size = states_at_once(futures, simulator.count)

    def chunk(number: Array) -> Any:
        part = futures.part(number, size)
        samples = jax.tree.map(lambda a: a.reshape(runs * size, *a.shape[2:]), part.sample)
        values = function(simulator.batch(samples), jax.random.fold_in(key, number))

        def by_run(value: Array) -> Array:
            return jnp.sum(value.reshape(*value.shape[:-1], runs, size) * part.weight, -1)

        return jax.tree.map(lambda value: jnp.moveaxis(by_run(value), -1, 0), values)

    return jax.tree.map(lambda a: a.sum(0), jax.lax.map(jax.checkpoint(chunk), jnp.arange(states // size)))
