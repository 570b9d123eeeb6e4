"""The steps that every future is made of: a life begins, is inspected, and weakens the structure.

Futures run along the last axis, and not under `vmap`: on a CPU that is several times faster.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxrel.core.errors import require, unknown
from jaxrel.core.special import as_float
from jaxrel.deterioration.changing import with_start
from jaxrel.lifetime.model.checks import why_blind
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.mending import MENDABLE_SHARE, critical_damages, is_shallow
from jaxrel.lifetime.model.record import renewed_variables
from jaxrel.lifetime.model.system import System, dimension, log_exceedance, values_of
from jaxrel.observations import Condition, Indicator, Likelihood, Method, Sizing
from jaxrel.observations.method import indication
from jaxrel.planning.costs import Costs
from jaxrel.planning.simulation.futures import Futures
from jaxrel.structures.structure import state_index
from jaxrel.variables.vector import Values


class FutureBatch(NamedTuple):
    """Some futures as they are now."""

    centre: Float[Array, "random components futures"]  # of the normals, given the common factors
    residuals: Float[Array, "random components futures"]
    start: Float[Array, "components 1"]  # of the lives in place
    time_invariant: tuple[Values, Values]  # of the structure, and of the load


class SimulatedLives(NamedTuple):
    values: Values  # the random ones, at least
    start: Float[Array, "*some futures"]
    end: Float[Array, "*some futures"]  # the time of failure


def _each(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    return function if axes == 0 else jax.vmap(_each(function, axes - 1))


class Simulator(eqx.Module):
    model: LifetimeModel
    costs: Costs
    now: int = eqx.field(static=True)
    beyond_repair: dict[str, Array]

    def __init__(self, futures: Futures, costs: Costs) -> None:
        require(isinstance(futures, Futures), f"expected planning.futures(...), not {type(futures).__name__}")
        self.model = futures.model
        self.costs = costs
        self.now = futures.now
        self.beyond_repair = futures.beyond_repair
        check_costs(futures.model.system, costs)

    @property
    def count(self) -> int:
        return len(self.model.system.components.names)

    @property
    def years(self) -> np.ndarray:
        return np.arange(self.now + 1, self.model.system.years + 1, dtype="int32")

    @property
    def methods(self) -> list[Method]:
        return [self.model.method(name) for name in self.costs.methods]

    @property
    def campaign_dimension(self) -> int:
        return sum(dimension(method.campaign_variables) for method in self.methods)

    def discount(self, years: Array | np.ndarray) -> Array:
        return (1 + self.costs.discount_rate) ** -as_float(years - self.now)

    @property
    def index(self) -> Int[np.ndarray, "components 1"]:
        return np.arange(self.count)[:, None]

    def batch(self, samples: Sample) -> FutureBatch:
        model = self.model
        last = partial(jax.vmap, out_axes=-1)
        lives = model.current_lives(jnp.asarray(self.now + 1)) if model.repaired else slice(None)
        return FutureBatch(
            last(model.system.components.common)(samples.common),
            last(lambda own: model.residuals_in_use(own)[:, lives])(samples.residuals),
            as_float(model.record.lives.start[lives, None]),
            last(model.time_invariant_values)(samples),
        )

    def begin(
        self, centre: Array, residuals: Float[Array, "random *some futures"], index: Any, start: Any
    ) -> SimulatedLives:
        """Lives of the components at `index`."""
        components = self.model.system.components
        values = components.values(centre + components.own_share[:, index] * residuals, index)
        start = jnp.broadcast_to(as_float(start), residuals.shape[1:])
        end = start + _each(components.law.failure_age, start.ndim)(with_start(components.law, values, start))
        return SimulatedLives({name: values[name] for name in components.random}, start, end)

    @property
    def renews(self) -> Bool[Array, "random components"]:
        """Marks the residuals that the plan's repair draws afresh."""
        system = self.model.system
        marks = [
            [renewed_variables(system, name, component) for component in range(self.count)]
            for name in self.costs.repairs or [None]
        ]
        return jnp.tensordot(self.costs.in_use, np.array(marks, float), 1).T > 0

    def after_repair(
        self, before: Array, fresh: Float[Array, "random *some"], index: Any
    ) -> Float[Array, "random *some"]:
        """The residuals of new lives: `fresh` for what the plan's repair renews, and else as `before`."""
        return jnp.where(self.renews[:, index], fresh, before)

    def prepared(self, lives: SimulatedLives, index: Any) -> SimulatedLives:
        """With all their variables, and what their law can work out for all ages."""
        components = self.model.system.components
        constants = components.values(jnp.zeros((len(components.random), *lives.start.shape)), index)
        values = with_start(components.law, constants, lives.start) | lives.values
        return lives._replace(values=_each(components.law.prepared, lives.start.ndim)(values))

    def condition(self, lives: SimulatedLives, index: Any, time: Any) -> Condition:
        law = self.model.system.components.law
        age = (time - lives.start).clip(0)
        values = self.prepared(lives, index).values
        damage, visible = (_each(f, age.ndim)(values, age) for f in (law.damage, law.visible))
        return Condition(damage, lives.end <= time, visible)

    def reports(
        self, condition: Condition, threshold: Any, normals: Float[Array, "campaign futures"]
    ) -> Float[Array, "methods *some futures"]:
        """The chance that each method calls for a repair. `normals` are the methods' own, for a campaign.

        `threshold` is one number, or one entry for each method, which may differ among the lives.
        """
        chances = []
        shape = condition.damage.shape
        for method, least in zip(self.methods, self._by_method(threshold), strict=True):
            size = dimension(method.campaign_variables)
            seen = condition
            if method.campaign_variables is not None:
                own = jax.vmap(method.campaign_variables.from_normal, 1)(normals[:size])
                own = jax.tree.map(lambda a: jnp.broadcast_to(a, (*shape, *a.shape[1:])), own)
                seen = seen._replace(variables=seen.variables | own)
                normals = normals[size:]
            chances.append(_each(method.chance_to_report, len(shape))(seen, jnp.broadcast_to(least, shape)))
        return jnp.stack(chances)

    def _by_method(self, threshold: Any) -> list[Array]:
        return (
            threshold if isinstance(threshold, list) else list(jnp.broadcast_to(threshold, len(self.methods)))
        )

    def _of_repair(self, by_repair: list[Any], index: Any) -> Array:
        """Of the values or rows over the components, one for each of the costs' repairs, that in use."""
        rows = jnp.stack([jnp.broadcast_to(row, self.count) for row in by_repair])
        return rows[self.costs.in_use.argmax()][index]

    def within_reach(self, condition: Condition, index: Any) -> Bool[Array, "*some futures"]:
        """Marks the lives that neither the record nor a `max_damage` puts beyond the plan's repair.

        A component that the record puts beyond it is never repaired, so it has no later life.
        """
        if not self.costs.repairs:
            return jnp.ones(condition.damage.shape, bool)
        limits = [self.model.system.repairs[name].max_damage for name in self.costs.repairs]
        deepest = self._of_repair([jnp.inf if limit is None else limit for limit in limits], index)
        known = self._of_repair([self.beyond_repair.get(name, False) for name in self.costs.repairs], index)
        return ~(known | (condition.damage > deepest))

    def repairs(
        self, condition: Condition, index: Any, threshold: Array, normals: Float[Array, "campaign futures"]
    ) -> Float[Array, "methods *some futures"]:
        """The chance that each method calls for the plan's repair, and that this can mend what was seen."""
        system = self.model.system
        chances = self.reports(condition, threshold, normals)
        # These may show that a crack is too deep to grind: by its size, or since they see only failure.
        telling = np.array([isinstance(method, Sizing | Indicator) for method in self.methods])
        names = self.costs.repairs if telling.any() else ()
        shallow = [np.array([is_shallow(system, name, i) for i in range(self.count)]) for name in names]
        if np.any(shallow):
            deepest = MENDABLE_SHARE * critical_damages(system.components)[index]
            from_deepest = [jnp.maximum(least, deepest) for least in self._by_method(threshold)]
            too_deep = self.reports(condition, from_deepest, normals)
            limited = telling.reshape(-1, *[1] * condition.damage.ndim) & self._of_repair(shallow, index)
            chances = jnp.where(limited, (chances - too_deep).clip(0), chances)
        return chances * self.within_reach(condition, index)

    def state(self, lives: SimulatedLives, index: Any, year: Array) -> Shaped[Array, "*some futures"]:
        """What the structure takes of each life: whether it has failed, or its damage."""
        condition = self.condition(lives, index, year)
        return condition.damage if self.model.system.structure.continuous else condition.failed

    def members(self, states: Shaped[Array, "some components futures"], combine: Any = jnp.maximum) -> Array:
        """The worst of each member's components."""
        parts = self.model.system.member_components
        if parts == [[i] for i in range(self.count)]:
            return states
        places = np.array([np.resize(row, max(map(len, parts))) for row in parts])
        return reduce(combine, (states[:, column] for column in places.T))

    def chance(
        self,
        members: Shaped[Array, "years members futures"],
        time_invariant: tuple[Values, Values],
        years: Any = None,
    ) -> Float[Array, "years futures"]:
        """To fail in each of the `years`; by default in all that remain."""
        system = self.model.system
        table = self.model.failure_table
        if table is not None:
            return jnp.exp(table)[jax.vmap(state_index, -1, -1)(members)]

        def one(factor: Array | None, state: Array, of_structure: Values, load: Values) -> Array:
            return jnp.exp(
                log_exceedance(system, system.structure.capacity(state, of_structure), load, factor)
            )

        years = self.years if years is None else years
        factors = None if system.load_factors is None else system.load_factors[years - 1]
        return jax.vmap(lambda factor, states: jax.vmap(partial(one, factor), -1)(states, *time_invariant))(
            factors, members
        )


def check_costs(system: System, costs: Costs) -> None:
    methods = system.methods
    components = len(system.components.names)
    require(isinstance(costs, Costs), f"the costs must be planning.Costs, not {type(costs).__name__}")
    for price in costs.prices:
        require(
            price.shape in ((), (components,)),
            f"give one cost of repair, or one for each of the {components} components, not {price.size}",
        )
    for name in costs.repairs:
        require(name in system.repairs, f"the costs name an {unknown('repair', name, system.repairs)}")
    for name in costs.methods:
        require(name in methods, f"the costs name an {unknown('method', name, methods)}")
        method = methods[name]
        local = isinstance(method, Method) and not method.whole_structure
        require(local, f"method {name!r} looks at the whole structure: see planning.monitoring_value")


def check_outcomes(futures: Futures, costs: Costs) -> None:
    """Refuse a method that sees nothing, and a likelihood that is no choice between `none` and `found`."""
    simulator = Simulator(futures, costs)
    for name, method in zip(costs.methods, simulator.methods, strict=True):
        why = why_blind(futures.model.system, name)
        require(why is None, f"method {name!r} {why}")
        if isinstance(method, Likelihood):
            batch = simulator.batch(jax.tree.map(lambda a: a[0, :1], futures.sample))
            lives = simulator.begin(batch.centre, batch.residuals, simulator.index, batch.start)
            one = jax.tree.map(
                lambda a: a[0, 0], simulator.condition(lives, simulator.index, simulator.years[0])
            )
            variables = values_of(method.variables, jnp.zeros(dimension(method.variables)))
            one = one._replace(variables=one.variables | variables)
            outcomes = (indication(jnp.asarray(found)) for found in (True, False))
            require(
                jnp.abs(sum(jnp.exp(method.log_likelihood(one, outcome)) for outcome in outcomes) - 1) < 1e-3,
                f"method {name!r} cannot be planned: its chances of 'none' and 'found' do not add up to 1. "
                "For a measurement, subclass Method and give chance_to_report",
            )
