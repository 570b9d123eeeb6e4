"""What next: the value of one more inspection, and of a monitoring system."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require, require_count, unknown
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.ratio import ratio
from jaxrel.core.special import as_float
from jaxrel.core.status import Result, Status
from jaxrel.lifetime import System
from jaxrel.lifetime.importance import criticality
from jaxrel.lifetime.model.members import any_in_members
from jaxrel.observations import Condition, Monitoring, StrainGauge
from jaxrel.planning.acting.expectation import run_totals, summarised
from jaxrel.planning.acting.renewal import idle_losses
from jaxrel.planning.acting.simulation import (
    PresentStates,
    over_present_states,
    renewed_lives,
    structure_state,
)
from jaxrel.planning.model.costs import Cost, Costs, Totals
from jaxrel.planning.model.futures import Futures
from jaxrel.planning.model.inspector import Inspector, check_outcomes
from jaxrel.planning.model.rules import Strategy
from jaxrel.planning.model.thresholds import first_thresholds

# A measurement is read in classes, between these multiples of a guess. A stress needs narrower ones.
_CLASSES = 2.0 ** np.arange(-1, 3)
_CLASSES_OF_STRESS = 1.15 ** np.arange(-3, 6)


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


def value_of_information(
    futures: Futures, costs: Costs, *, key: Array, year: int | None = None
) -> list[Candidate]:
    """The value of every single inspection that could be made in one year.

    The value is what the best decision after the result saves on the best one without it. A decision is to
    repair nothing, that component, or any number of the most important ones. Nothing is done later.
    The repair is the first that the costs name.

    For a `StrainGauge` among the costs' methods, the result is the reading of that year. A decision may then
    also be to inspect those components by the first other method, and any but the first needs a campaign.

    Args:
        futures: From `futures`.
        costs: What campaigns, inspections, repairs and a failure cost.
        key: From `jax.random.key(seed)`.
        year: Of the life; by default the next.

    Returns:
        The inspections, from the most valuable down, with values in the costs' currency.
    """
    inspector = Inspector(futures, costs)
    check_outcomes(inspector)
    first = futures.now + 1
    year = require_count("year", first if year is None else year, first, inspector.last)
    key = fast_key(key)
    failing = idle_losses(futures, key).sum(0) @ np.ravel(futures.states.weight)
    order = criticality(futures.model.system, failing)[1]
    sizes = np.unique(np.geomspace(1, inspector.count, 8).round())
    groups = jnp.asarray(np.argsort(order) < sizes[:, None])
    guesses = as_float(first_thresholds(inspector))
    weight, changes = jax.device_get(_changes(futures, inspector, jnp.asarray(year), groups, guesses, key))
    Result(jnp.asarray(Status.UNDEFINED if np.isnan(changes).any() else Status.OK)).checked(True)
    # By run, decision, result, method and component. The first decision is to repair nothing.
    changes = np.concatenate([0 * changes[:, :1], changes], axis=1)

    def best(table: np.ndarray) -> np.ndarray:
        return np.take_along_axis(table, table.sum(0, keepdims=True).argmin(1, keepdims=True), 1)[:, 0]

    price = np.asarray(costs.inspection * inspector.discount(np.asarray(year)))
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
def _changes(
    futures: Futures, inspector: Inspector, year: Array, groups: Array, guesses: Array, key: Array
) -> tuple[Array, Array]:
    """Each run's weight; and what each decision adds to its cost, jointly with each inspection's results."""
    years = inspector.years
    is_gauge = np.array([isinstance(method, StrainGauge) for method in inspector.methods])
    edges = _CLASSES_OF_STRESS if is_gauge.any() else _CLASSES
    classes = as_float(np.where(is_gauge, edges[:, None], np.sort(np.resize(_CLASSES, len(edges)))[:, None]))

    def of_run(states: PresentStates, key: Array) -> tuple[Array, Array]:
        life_key, method_key, outcome_key = jax.random.split(key, 3)
        renewed = renewed_lives(inspector, states, year, life_key)
        seen = inspector.condition(states.lives, year)
        mendable = inspector.within_reach(seen, states.lives.component)
        left, new = (
            jax.lax.map(partial(structure_state, inspector, lives), years)
            for lives in (states.lives, renewed)
        )

        def cost_of(chosen: Array, mendable: Array = mendable, fee: ArrayLike = 0.0) -> Array:
            """Of repairing those of the `chosen` that are `mendable`, for a `fee` beside the repairs' own."""
            repaired = chosen[:, None] & mendable

            def in_year(stands: Array, of_year: Any) -> tuple[Array, Array]:
                number, left, new = of_year
                members = inspector.members(jnp.where(repaired & (number > year), new, left))
                log_stands = inspector.log_stands(members, states.time_invariant, number[None])[0]
                bill = jnp.where(repaired & (number == year), inspector.repair_price[:, None], 0).sum(0)
                bill += jnp.where(number == year, fee, 0)
                spent = -jnp.expm1(log_stands) * inspector.costs.failure + jnp.exp(log_stands) * bill
                return stands * jnp.exp(log_stands), stands * spent * inspector.discount(number)

            return jax.lax.scan(in_year, states.weight, (years, left, new))[1].sum(0)

        nothing = cost_of(jnp.zeros(inspector.count, bool))
        nothing += jnp.where(jnp.isnan(states.lives.end + renewed.end).any(0), jnp.nan, 0)
        sets = jnp.vstack([jnp.eye(inspector.count, dtype=bool), groups])
        normals = standard_normal(method_key, (inspector.campaign_dimension, nothing.size))
        above = jax.vmap(lambda factors: inspector.reports(seen, factors * guesses, normals))(classes)
        results = -jnp.diff(above, axis=0, prepend=1.0, append=0.0)

        def by_result(cost_of_set: Callable[[Array], Array]) -> Array:
            single, group = jnp.split(jax.lax.map(cost_of_set, sets), [inspector.count])
            changes = jnp.concatenate([single[None], group[:, None] + 0 * single]) - nothing
            return jnp.einsum("dcs,rmcs->drmc", changes, results, precision="highest")

        changes = by_result(cost_of)
        if not is_gauge.any():
            return states.weight.sum(), changes
        # Whoever has only read a gauge is not on site yet.
        campaign = inspector.costs.campaign
        changes = jnp.where(is_gauge[:, None], by_result(partial(cost_of, fee=campaign)), changes)
        if is_gauge.all():
            return states.weight.sum(), changes
        method = int(np.argmin(is_gauge))
        chance = inspector.repairs(guesses, seen, states.lives.component, normals)[method]
        found = jax.random.uniform(outcome_key, chance.shape) < chance

        def cost_of_inspecting(chosen: Array) -> Array:
            paid = inspector.members(chosen) if inspector.by_member[method] else chosen
            return cost_of(chosen, found, campaign + inspector.costs.inspection[method] * paid.sum())

        inspecting = jnp.where(is_gauge[:, None], by_result(cost_of_inspecting), changes)
        return states.weight.sum(), jnp.concatenate([changes, inspecting])

    return over_present_states(futures, inspector, of_run, key)


class _Alarm(Strategy):
    monitor: Monitoring
    system: System

    def _inspect(self, memory: Any, number: Array, whole: Condition, key: Array) -> Array:
        failed = any_in_members(self.system, whole.failed) if self.monitor.counts_members else whole.failed
        log_none = jax.vmap(self.monitor.log_none, -1)(whole._replace(failed=failed))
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
    `costs`, which repairs what it finds. The best of the `midpoints` is costed again, with other random
    numbers.

    Args:
        futures: From `futures`.
        costs: What campaigns, inspections, repairs and a failure cost.
        method: The name of the system's `Monitoring` method.
        key: From `jax.random.key(seed)`.
        midpoints: The alarm thresholds to try, in failed components, or in lost members if it counts those.

    Returns:
        The value with its 95 % interval in the costs' currency, and the best midpoint.
    """
    inspector = Inspector(futures, costs)
    methods = futures.model.system.methods
    require(method in methods, unknown("method", method, methods))
    monitor = methods[method]
    require(isinstance(monitor, Monitoring), f"method {method!r} is no Monitoring")
    assert isinstance(monitor, Monitoring)
    check_outcomes(inspector)
    if midpoints is None:
        midpoints = sorted({float(monitor.midpoint), *np.geomspace(1, inspector.count, 7).round().tolist()})
    require(len(midpoints) > 0 and np.isfinite(midpoints).all(), "midpoints must be some finite numbers")
    guesses = as_float(first_thresholds(inspector))
    keys = jax.random.split(fast_key(key))

    def totals(midpoint: float, false_calls: ArrayLike, key: Array) -> Totals:
        settings = as_float(midpoint), as_float(false_calls)
        alarm = eqx.tree_at(lambda old: (old.midpoint, old.false_calls), monitor, settings)
        return run_totals(
            futures, inspector, _Alarm(futures.years, guesses, alarm, futures.model.system), key
        )

    as_cost = partial(summarised, futures, inspector)
    means = {float(one): float(as_cost(totals(one, monitor.false_calls, keys[0])).mean) for one in midpoints}
    best = min(means, key=means.__getitem__)
    with_it = totals(best, monitor.false_calls, keys[1])
    without = totals(np.inf, 0, keys[1])  # an alarm that never sounds, on the same lives
    value, _, half = map(float, ratio((without.parts - with_it.parts).sum(1), without.stands))
    return MonitoringValue(value, value - half, value + half, best, as_cost(with_it), as_cost(without), means)
