"""What next: the value of one more inspection, and of a monitoring system."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require, require_count, unknown
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.ratio import ratio
from jaxrel.core.special import as_float
from jaxrel.core.status import Result, Status
from jaxrel.observations import Condition, Monitoring
from jaxrel.planning.costs import Cost, Costs, summary
from jaxrel.planning.simulation.expectation import sums, weighted_sums
from jaxrel.planning.simulation.futures import Futures
from jaxrel.planning.simulation.outlook import first_thresholds, ranking
from jaxrel.planning.simulation.paths import play, totals
from jaxrel.planning.simulation.rules import Rule
from jaxrel.planning.simulation.simulator import FutureBatch, Simulator, check_outcomes

_CLASSES = 2.0 ** np.arange(-1, 3)  # a measurement is read in classes, between these multiples of a guess


class Candidate(NamedTuple):
    """One inspection. `value` is that of its information, with a 95 % interval, before its own `cost`.

    `saving` is what it saves on doing nothing, if only what it finds is repaired.
    """

    component: str
    method: str
    value: float
    lower: float
    upper: float
    cost: float
    saving: float


class _Renewal(Rule):
    chosen: Array

    def inspect(self, memory: Any, visit: Array, whole: Condition, key: Array) -> Array:
        return jnp.zeros((len(self.threshold), len(self.chosen), 1))

    def renew(self, memory: Any, visit: Array, found: Array) -> tuple[Any, Array]:
        return memory, jnp.broadcast_to(self.chosen[:, None], found.shape)


def value_of_information(
    futures: Futures, costs: Costs, *, key: Array, year: int | None = None
) -> list[Candidate]:
    """The value of every single inspection that could be made in one year.

    The value is what the best decision after the result saves on the best one without it. A decision is to
    repair nothing, that component, or any number of the most important ones. Nothing is done later.
    The repair is the first that the costs name.

    Args:
        futures: From `futures`.
        costs: What campaigns, inspections, repairs and a failure cost.
        key: From `jax.random.key(seed)`.
        year: Of the life; by default the next.

    Returns:
        The inspections, from the most valuable down, with values in the costs' currency.

    Raises:
        InputError: If an argument is wrong.
    """
    simulator = Simulator(futures, costs)
    check_outcomes(futures, costs)
    first, last = map(int, simulator.years[[0, -1]])
    year = require_count("year", first if year is None else year, first, last)
    order = ranking(futures, costs)
    guesses = first_thresholds(futures, costs)
    sizes = np.unique(np.geomspace(1, simulator.count, 8).round())
    groups = jnp.asarray(np.argsort(order) < sizes[:, None])
    changes = np.asarray(
        _changes(futures, costs, jnp.asarray(year), groups, as_float(guesses), fast_key(key))
    )
    Result(jnp.asarray(Status.UNDEFINED if np.isnan(changes).any() else Status.OK)).checked(True)
    changes = np.concatenate(
        [0 * changes[:, :1], changes], axis=1
    )  # by run, decision, result, method, component

    def best(table: np.ndarray) -> np.ndarray:
        return np.take_along_axis(table, table.sum(0, keepdims=True).argmin(1, keepdims=True), 1)[:, 0]

    weight = futures.weight.sum(1)
    price = np.asarray(costs.inspection * simulator.discount(np.asarray(year)))
    value, _, half = jax.device_get(ratio(best(changes.sum(2)) - best(changes).sum(1), weight))
    saving = -np.cumsum(changes[:, 1, :0:-1].sum(0), axis=0).min(0) / float(weight.sum())
    names = futures.model.system.components.names
    value = value.clip(0)
    numbers = np.stack([value, (value - half).clip(0), value + half, price[:, None] + 0 * value, saving], -1)
    found = [
        Candidate(names[i], costs.methods[m], *numbers[m, i].tolist()) for m, i in np.ndindex(value.shape)
    ]
    return sorted(found, key=lambda candidate: (-candidate.value, -candidate.saving))


@Kernel
def _changes(futures: Futures, costs: Costs, year: Array, groups: Array, guesses: Array, key: Array) -> Array:
    """What each decision adds to the cost, jointly with each result of each inspection."""
    simulator = Simulator(futures, costs)

    def some(batch: FutureBatch, key: Array) -> Array:
        def with_renewal(chosen: Array) -> Array:
            paths = play(simulator, _Renewal(year[None], guesses, chosen), batch, key)
            return totals(simulator, year[None], paths, batch)[0].parts[2:].sum(0)

        decisions = jnp.vstack(
            [jnp.zeros(simulator.count, bool), jnp.eye(simulator.count, dtype=bool), groups]
        )
        nothing, single, group = jnp.split(jax.lax.map(with_renewal, decisions), [1, 1 + simulator.count])
        seen = simulator.condition(
            simulator.begin(batch.centre, batch.residuals, simulator.index, batch.start),
            simulator.index,
            year,
        )
        normals = standard_normal(key, (simulator.campaign_dimension, nothing.size))
        above = jax.vmap(lambda factor: simulator.reports(seen, factor * guesses, normals))(
            as_float(_CLASSES)
        )
        results = -jnp.diff(above, axis=0, prepend=1.0, append=0.0)
        changes = jnp.concatenate([single[None], group[:, None] + 0 * single]) - nothing
        return changes[:, None, None] * results

    return weighted_sums(futures, simulator, some, key)


class _Alarm(Rule):
    monitor: Monitoring

    def inspect(self, memory: Any, visit: Array, whole: Condition, key: Array) -> Array:
        log_none = jax.vmap(self.monitor.log_none, -1)(whole)
        alarm = jax.random.uniform(key, log_none.shape, jnp.float32) >= jnp.exp(log_none)
        return jnp.zeros((len(self.threshold), *whole.damage.shape)).at[0].set(as_float(alarm))


class MonitoringValue(NamedTuple):
    """What the system saves at its best `midpoint`, with a 95 % interval, before its own price."""

    value: float
    lower: float
    upper: float
    midpoint: float
    cost: Cost
    cost_without: Cost
    by_midpoint: dict[float, float]  # the mean costs from which the midpoint was chosen


def monitoring_value(
    futures: Futures, costs: Costs, method: str, *, key: Array, midpoints: Sequence[float] | None = None
) -> MonitoringValue:
    """The worth of a `Monitoring` method against doing nothing, and its best alarm threshold.

    The method reports every year. An alarm brings a campaign on all components by the first method of the
    `costs`, which repairs what it finds. Half the futures choose among the `midpoints`; the rest cost that.

    Args:
        futures: From `futures`.
        costs: What campaigns, inspections, repairs and a failure cost.
        method: The name of the system's `Monitoring` method.
        key: From `jax.random.key(seed)`.
        midpoints: The alarm thresholds to try, in failed components.

    Returns:
        The value with its 95 % interval in the costs' currency, and the best midpoint.

    Raises:
        InputError: If an argument is wrong.
    """
    simulator = Simulator(futures, costs)
    methods = futures.model.system.methods
    require(method in methods, unknown("method", method, methods))
    monitor = methods[method]
    require(isinstance(monitor, Monitoring), f"method {method!r} is no Monitoring")
    assert isinstance(monitor, Monitoring)
    check_outcomes(futures, costs)
    if midpoints is None:
        midpoints = sorted({float(monitor.midpoint), *np.geomspace(1, simulator.count, 7).round().tolist()})
    require(len(midpoints) > 0 and np.isfinite(midpoints).all(), "midpoints must be some finite numbers")
    runs, states = futures.weight.shape
    require(states >= 2, f"it needs at least {2 * runs} futures")
    guesses = as_float(first_thresholds(futures, costs))
    keys = jax.random.split(fast_key(key))

    def measured(half: int, midpoint: float | None) -> Any:
        alarm = eqx.tree_at(lambda m: m.midpoint, monitor, as_float(midpoint or 0))
        years = futures.years + (futures.years[-1] if midpoint is None else 0)  # past the life: never
        return sums(futures.part(half, states // 2), _Alarm(years, guesses, alarm), costs, keys[half])

    def as_cost(found: Any) -> Cost:
        return summary(*found, costs.failure, futures.unseen)

    means = {float(midpoint): float(as_cost(measured(0, midpoint)).mean) for midpoint in midpoints}
    Result(jnp.asarray(Status.UNDEFINED if np.isnan(sum(means.values())) else Status.OK)).checked(True)
    best = min(means, key=means.__getitem__)
    with_it = measured(1, best)
    without = measured(1, None)
    value, _, half = map(float, ratio((without[0].parts - with_it[0].parts).sum(1), without[1]))
    return MonitoringValue(value, value - half, value + half, best, as_cost(with_it), as_cost(without), means)
