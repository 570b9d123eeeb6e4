"""What the inspections of a plan report, and which of those cracks its repair can mend."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.arrays import library, on_host
from jaxrel.core.errors import require, unknown
from jaxrel.core.kernel import BriefKernel
from jaxrel.lifetime.model.checks import why_blind
from jaxrel.lifetime.model.mending import MENDABLE_SHARE, critical_damages, is_shallow
from jaxrel.lifetime.model.system import System, dimension, values_of
from jaxrel.lifetime.model.walls import why_not_ground
from jaxrel.observations import Condition, Indicator, Likelihood, Method, Sizing
from jaxrel.observations.method import indication
from jaxrel.planning.model.ageing import Ageing, in_campaign
from jaxrel.planning.model.chunks import over_axes, with_axes
from jaxrel.planning.model.costs import Costs
from jaxrel.planning.model.futures import Futures
from jaxrel.structures import Fleet


class Inspector(Ageing):
    """A system with the methods that the `costs` name, and one kind of `repair`."""

    costs: Costs
    beyond_repair: Bool[Array, " components"] | None
    repair: str | None = eqx.field(static=True)

    def __init__(self, futures: Futures, costs: Costs, repair: str | None = None) -> None:
        """By default the repair is the first that the costs name."""
        require(isinstance(futures, Futures), f"expected planning.futures(...), not {type(futures).__name__}")
        check_costs(futures.model.system, costs)
        require(
            repair is None or repair in costs.repairs,
            f"the costs have an {unknown('repair', repair, costs.repairs)}",
        )
        self.model = futures.model
        self.costs = costs
        self.now = futures.now
        self.repair = repair or next(iter(costs.repairs), None)
        self.beyond_repair = futures.beyond_repair.get(self.repair or "")
        self.layout = futures.survey.layouts[self.repair or ""]

    @property
    def keeps_wall(self) -> Bool[np.ndarray, " components"]:
        return np.array([wall.kept for wall in self.layout.walls])

    @property
    def repairs_carry_over(self) -> bool:
        """Whether a life depends on more of the earlier ones than the variables that it keeps."""
        return self.has_walls

    @property
    def by_member(self) -> tuple[bool, ...]:
        """For each method, whether its result and its price are for a whole member."""
        return tuple(
            isinstance(self.model.system.methods[name], Indicator) and not self.is_fleet
            for name in self.costs.methods
        )

    def not_yet_paid(self, chances: Float[Any, "components *some"]) -> Float[Any, "components *some"]:
        """The chance that none of the earlier components of each one's member is inspected."""
        xp = library()
        earlier = xp.cumprod(1 - chances[self.columns[:-1]], 0)
        by_column = xp.concatenate([xp.ones((1, *earlier.shape[1:])), earlier]).reshape(
            self.columns.size, *chances.shape[1:]
        )
        places = np.argsort(self.columns.ravel())[-self.count :]
        is_loose = self.member_of == len(self.model.system.member_names)
        return xp.where(is_loose, 1, by_column[places].T).T

    def inspection_bills(
        self, chances: Float[Any, "methods components *some"]
    ) -> Float[Any, "components *some"]:
        """What inspections with these `chances` are expected to cost."""
        parts = zip(chances, on_host(self.costs.inspection), self.by_member, strict=True)
        return sum(
            price * chance * (self.not_yet_paid(chance) if shared else 1) for chance, price, shared in parts
        )

    def shared_prices(self) -> Float[np.ndarray, "components methods"]:
        """Of an inspection, if a member's components share that of a method for whole members."""
        is_loose = self.member_of == len(self.model.system.member_names)
        sharing = np.where(is_loose, 1, np.bincount(self.member_of)[self.member_of])
        return np.asarray(self.costs.inspection) / np.where(self.by_member, sharing[:, None], 1)

    @property
    def methods(self) -> list[Method]:
        return [self.model.method(name) for name in self.costs.methods]

    @property
    def campaign_dimension(self) -> int:
        return sum(dimension(method.campaign_variables) for method in self.methods)

    @property
    def repair_price(self) -> Float[Array, " components"]:
        number = self.costs.repairs.index(self.repair) if self.repair else 0
        return library().broadcast_to(self.costs.prices[number], self.count)

    def discount(self, times: Array | np.ndarray) -> Array:
        return (1 + on_host(self.costs.discount_rate)) ** (1.0 * self.now - times)

    def reports(
        self, condition: Condition, threshold: Any, normals: Float[Array, "campaign futures"]
    ) -> Float[Array, "methods *some futures"]:
        """The chance that each method calls for a repair. `normals` are the methods' own, for a campaign.

        `threshold` is one number, or one entry for each method, which may differ among the lives.
        """
        chances = []
        axes = condition.damage.ndim
        for method, least in zip(self.methods, self._by_method(threshold), strict=True):
            own, normals = jnp.split(normals, [dimension(method.campaign_variables)])
            seen = in_campaign(method, condition, own)
            chances.append(over_axes(method.chance_to_report, axes, seen, with_axes(least, axes)))
        return jnp.stack(chances)

    def _by_method(self, threshold: Any) -> list[Array]:
        return (
            threshold if isinstance(threshold, list) else list(jnp.broadcast_to(threshold, len(self.methods)))
        )

    def repair_limits(self) -> tuple[Float[np.ndarray, " components"], Bool[np.ndarray, " components"]]:
        """The repair's `max_damage`, or infinity; and those that the record leaves too damaged for it."""
        limit = None if self.repair is None else self.model.system.repairs[self.repair].max_damage
        beyond = False if self.beyond_repair is None else self.beyond_repair
        return np.broadcast_to(np.inf if limit is None else limit, self.count), np.broadcast_to(
            beyond, self.count
        )

    def within_reach(self, condition: Condition, component: Any) -> Bool[Array, "*some futures"]:
        """Marks the lives that neither the record nor a `max_damage` puts beyond the repair.

        A component that the record puts beyond it is never repaired, so it has no later life.
        """
        if self.repair is None or self.beyond_repair is None:
            return jnp.ones(condition.damage.shape, bool)
        limit = self.model.system.repairs[self.repair].max_damage
        deepest = jnp.broadcast_to(jnp.inf if limit is None else limit, self.count)[component]
        return ~(self.beyond_repair[component] | (condition.damage > deepest))

    def repairs(
        self,
        threshold: Array,
        condition: Condition,
        component: Any,
        normals: Float[Array, "campaign futures"],
    ) -> Float[Array, "methods *some futures"]:
        """The chance that each method calls for the repair, and that this can mend what was seen."""
        system = self.model.system
        chances = self.reports(condition, threshold, normals)
        # These may show that a crack is too deep to grind: by its size, or since they see only failure.
        telling = np.array([isinstance(method, Sizing | Indicator) for method in self.methods])
        if self.repair is not None and telling.any():
            shallow = np.array([is_shallow(system, self.repair, i) for i in range(self.count)])
            if shallow.any():
                deepest = MENDABLE_SHARE * critical_damages(system.components)[component]
                from_deepest = [jnp.maximum(least, deepest) for least in self._by_method(threshold)]
                too_deep = self.reports(condition, from_deepest, normals)
                limited = telling.reshape(-1, *[1] * condition.damage.ndim) & jnp.asarray(shallow)[component]
                chances = jnp.where(limited, (chances - too_deep).clip(0), chances)
        return chances * self.within_reach(condition, component)


def check_costs(system: System, costs: Costs) -> None:
    methods = system.methods
    components = len(system.components.names)
    require(isinstance(costs, Costs), f"the costs must be planning.Costs, not {type(costs).__name__}")
    for price in costs.prices:
        require(
            price.shape in ((), (components,)),
            f"give one cost of repair, or one for each of the {components} components, not {price.size}",
        )
    is_fleet = isinstance(system.structure, Fleet)
    require(
        is_fleet | (on_host(costs.visit) == 0), "only a fleet has visits: add their cost to the campaign's"
    )
    assets = len(system.member_names) if is_fleet else 1
    for name in "visit", "income", "decommissioning":
        shape = np.shape(getattr(costs, name))
        require(shape in ((), (assets,)), f"give one {name}, or one for each of the {assets} assets")
    for name in costs.repairs:
        require(name in system.repairs, f"the costs name an {unknown('repair', name, system.repairs)}")
        for component in range(components) if system.repairs[name].removes_wall else ():
            require(not (fault := why_not_ground(system, name, component)), fault or "")
    for name in costs.methods:
        require(name in methods, f"the costs name an {unknown('method', name, methods)}")
        method = methods[name]
        local = isinstance(method, Method) and not method.whole_structure
        require(local, f"method {name!r} looks at the whole structure: see planning.monitoring_value")


def check_outcomes(inspector: Inspector) -> None:
    """Refuse a method that sees nothing, and a likelihood that is no choice between `none` and `found`."""
    for name, method in zip(inspector.costs.methods, inspector.methods, strict=True):
        why = why_blind(inspector.model.system, name)
        require(why is None, f"method {name!r} {why}")
        require(
            not isinstance(method, Likelihood) or _is_a_choice(inspector, method),
            f"method {name!r} cannot be planned: its chances of 'none' and 'found' do not add up to 1. "
            "For a measurement, subclass Method and give chance_to_report",
        )


@BriefKernel
def _is_a_choice(inspector: Inspector, method: Likelihood) -> Array:
    """Judged on the first component, at the medians."""
    median = inspector.begin(jnp.zeros(len(inspector.model.system.components.random)), 0, 0)
    seen = inspector.condition(median, inspector.now + 1)
    seen = seen._replace(
        variables=seen.variables | values_of(method.variables, jnp.zeros(dimension(method.variables)))
    )
    chances = (
        jnp.exp(method.log_likelihood(seen, indication(jnp.asarray(found)))) for found in (True, False)
    )
    return jnp.abs(sum(chances) - 1) < 1e-3
