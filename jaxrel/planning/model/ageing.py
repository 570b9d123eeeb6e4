"""The system as a plan meets it: a life begins, grows old, and weakens the structure.

Lines and futures run along the last axis: on a CPU that is several times faster.
"""

import itertools
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxrel.core.arrays import library
from jaxrel.core.kernel import BriefKernel, Kernel, is_eager
from jaxrel.core.special import as_float, log1mexp
from jaxrel.core.xla import apart
from jaxrel.deterioration.changing import LIFE_START, with_start
from jaxrel.deterioration.reserve import RESERVE, THROUGH
from jaxrel.deterioration.wall import LOST_BEFORE
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.record import OF_MEMBERS
from jaxrel.lifetime.model.response import LOG_NEVER
from jaxrel.lifetime.model.system import log_chance_to_fail
from jaxrel.observations import Condition, Method
from jaxrel.observations.method import indication
from jaxrel.planning.model.chunks import at_points, over_axes, with_axes
from jaxrel.planning.model.survey import Layout, values_of_life
from jaxrel.structures import Fleet
from jaxrel.structures.structure import state_index
from jaxrel.variables.vector import Values

T = TypeVar("T")
_ENTRIES_IN_A_CALL = 2**20  # states times members
_STATES_IN_A_CALL = 2**12


class PlannedLives(NamedTuple):
    """An axis of length 1 stands for all. The last two are worked out only under a trace.

    Where lives may begin in an older wall, what that has lost follows the normals as one more row.
    """

    normals: Float[Any, "random *some"]
    component: Int[Any, "*#some"]
    start: Float[Any, "*#some"]
    values: Values  # the random variables, and what the law has worked out from them
    end: Float[Any, "*some"]  # the time of failure


class Ageing(eqx.Module):
    """The system from now on, with the lines of one kind of repair."""

    model: LifetimeModel
    layout: Layout
    now: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return len(self.model.system.components.names)

    @property
    def last(self) -> int:
        return self.model.system.years

    @property
    def years(self) -> np.ndarray:
        return np.arange(self.now + 1, self.last + 1, dtype="int32")

    @property
    def columns(self) -> Int[np.ndarray, "widest members"]:
        """Each member's components, filled up with -1. Those in no member make one more, of no effect."""
        parts = self.model.system.member_components
        if loose := sorted(set(range(self.count)).difference(*parts)):
            parts.append(loose)
        return np.array(list(itertools.zip_longest(*parts, fillvalue=-1)))

    @property
    def member_of(self) -> Int[np.ndarray, " components"]:
        return np.argsort(self.columns.ravel())[-self.count :] % self.columns.shape[1]

    @property
    def is_fleet(self) -> bool:
        return isinstance(self.model.system.structure, Fleet)

    @property
    def asset_of(self) -> Int[np.ndarray, " components"]:
        """A structure that is no fleet is one asset."""
        return self.member_of * self.is_fleet

    @property
    def has_joint_losses(self) -> bool:
        """Whether losses can do more together than they do one by one."""
        system = self.model.system
        return len(system.member_names) > 1 and not system.structure.needs_every_member

    @property
    def keeps_wall(self) -> Bool[np.ndarray, " components"]:
        """Marks those whose later lives begin in the wall that the earlier ones have left."""
        return np.zeros(self.count, bool)

    @property
    def has_walls(self) -> bool:
        """Whether any life, of the record or to come, begins in an older wall."""
        return bool(self.model.record.walls or self.keeps_wall.any())

    @property
    def record_sees_reserves(self) -> bool:
        """Whether results of whole members depend on cracks that have not severed them yet."""
        of_members = any(name.endswith(OF_MEMBERS) for name in self.model.record.rows)
        return of_members and RESERVE in self.model.system.components.variables.names

    def begin(self, normals: Float[Any, "random *some"], component: Any, start: Any) -> PlannedLives:
        """The lives with these normals, which began at the time `start`."""
        if is_eager():
            return PlannedLives(normals, component, start, None, None)  # type: ignore[arg-type]
        components = self.model.system.components
        axes = normals.ndim - 1
        component, start = with_axes(component, axes), with_axes(as_float(start), axes)

        def one(normals: list[Array], component: Array, start: Array) -> tuple[Values, Array]:
            given, values = values_of_life(components, normals, component, start)
            own = {
                name: value
                for name, value in values.items()
                if name in components.random or (value is not given.get(name) and name != LIFE_START)
            }
            return own, components.law.failure_age(values)

        values, age = over_axes(one, axes, list(normals), component, start)
        return PlannedLives(normals, component, start, values, start + age)

    def at(self, function: Callable[..., T], lives: PlannedLives, time: Any, *more: Any) -> T:
        """`function(values, age, *more)` of each of the `lives` at a `time`. Only under a trace."""
        components = self.model.system.components

        def one(own: Values, component: Array, start: Array, time: Array, *more: Array) -> T:
            constants = components.values(jnp.zeros(len(components.random)), component)
            return function(with_start(components.law, constants, start) | own, (time - start).clip(0), *more)

        axes = lives.end.ndim
        others = (with_axes(part, axes) for part in (as_float(time), *more))
        return over_axes(one, axes, lives.values, lives.component, lives.start, *others)

    def condition(self, lives: PlannedLives, time: Any) -> Condition:
        """Only under a trace."""
        law = self.model.system.components.law
        damage, visible = self.at(lambda *life: (law.damage(*life), law.visible(*life)), lives, time)
        return Condition(damage, lives.end <= with_axes(as_float(time), lives.end.ndim), visible)

    def look(
        self,
        sees: Callable[..., Array],
        setting: Any,
        lives: PlannedLives,
        time: Any,
        failed: Any,
        campaign: Any,
    ) -> Any:
        """`sees(self, setting, condition, component, campaign)` of the `lives` at a `time`.

        `failed` marks those that count as failed, and `campaign` holds the methods' own normals.
        """
        if not is_eager():
            seen = self.condition(lives, time)
            seen = seen._replace(failed=jnp.broadcast_to(failed, seen.damage.shape))
            return sees(self, setting, seen, lives.component, campaign)
        numbers = lives.component, lives.start + 0.0, time + 0.0, failed
        return at_points(partial(_looked, self, sees, setting), [lives.normals, campaign], numbers)

    def members(self, states: Shaped[Any, "components *some"]) -> Shaped[Any, "members *some"]:
        """The worst of each member's components."""
        filled = np.where(self.columns < 0, self.columns[0], self.columns)
        return reduce(library().maximum, (states[column] for column in filled))

    def any_of_member(self, chances: Float[Any, "components *some"]) -> Float[Any, "members *some"]:
        """The chance of any of each member's components' independent events."""
        parts = ((chances[column].T * (column >= 0)).T for column in self.columns)
        return reduce(lambda one, other: one + (1 - one) * other, parts)

    def sum_of_member(self, values: Float[Any, "components *some"]) -> Float[Any, "members *some"]:
        return sum((values[column].T * (column >= 0)).T for column in self.columns)

    def log_stands(
        self,
        members: Shaped[Any, "members *some"],
        time_invariant: Float[Any, "normals #futures"],
        years: Any,
    ) -> Float[Any, "#years *some"]:
        """ln of the chance to stand the load of each of these `years`; of one, if it does not change."""
        xp = library()
        factors = self.model.system.load_factors
        factor = np.ones(1) if factors is None else xp.asarray(factors)[years - 1]
        members = members[: len(self.model.system.member_names)]
        axes = members.ndim - 1
        vectors = members[:, None], xp.expand_dims(time_invariant, tuple(range(1, 1 + axes)))
        size = min(_STATES_IN_A_CALL, _ENTRIES_IN_A_CALL >> len(members).bit_length())
        return at_points(partial(_log_stands, self.model), vectors, [factor.reshape(-1, *[1] * axes)], size)


class DrawnLives(NamedTuple):
    """What each future's own sample says of the lives in place."""

    lost_before: Float[Any, "components futures"]  # of the wall, when they began
    lost_by_now: Float[Any, "components futures"]
    through: Bool[Any, "components futures"]  # whether a crack with a reserve has gone through it by now


@BriefKernel
def drawn_lives(model: LifetimeModel, sample: Sample, now: int) -> DrawnLives:
    law = model.system.components.law
    lives = model.current_lives(jnp.asarray(now + 1))

    def one(values: Values, age: Array) -> DrawnLives:
        through = law.visible(values, age).get(THROUGH, jnp.asarray(False))
        return DrawnLives(as_float(values.get(LOST_BEFORE, 0)), law.lost_wall(values, age), through)

    ages = as_float(now - model.record.lives.start[lives])
    return jax.vmap(lambda state: jax.vmap(one)(model.life_values(state, lives), ages), out_axes=1)(sample)


def is_through(
    ageing: Ageing, setting: None, condition: Condition, component: Array, campaign: Array
) -> Array:
    """For `look`: 1 where the damage is critical."""
    return as_float(condition.through)


@Kernel
def _looked(
    ageing: Ageing, sees: Callable[..., Array], setting: Any, normals: Array, campaign: Array, *numbers: Array
) -> Array:
    component, start, time, failed = numbers
    lives = ageing.begin(normals, component, start)
    lives = lives._replace(values=apart(lambda: lives.values))
    return ageing.look(sees, setting, lives, time, failed, campaign)


@Kernel
def _log_stands(model: LifetimeModel, members: Array, time_invariant: Array, factor: Array) -> Array:
    def one(state: Array, normals: Array, factor: Array) -> Array:
        if model.failure_table is not None:
            return model.failure_table[state_index(state)]
        return log_chance_to_fail(
            model.system, state, normals, None if model.system.load_factors is None else factor
        )

    vectors = (jnp.moveaxis(part, 0, -1) for part in (members, time_invariant))
    return log1mexp(over_axes(one, factor.ndim, *vectors, factor)).clip(LOG_NEVER)


def log_miss(ageing: Ageing, name: str, condition: Condition, component: Array, campaign: Array) -> Array:
    """For `look`: ln of the chance that the method of this `name` reports `none`."""
    method = ageing.model.method(name)
    miss = partial(method.log_likelihood, outcome=indication(jnp.asarray(False)))
    return over_axes(miss, condition.damage.ndim, in_campaign(method, condition, campaign))


def in_campaign(method: Method, condition: Condition, normals: Float[Any, "campaign futures"]) -> Condition:
    """The condition with the method's own variables."""
    if method.campaign_variables is None:
        return condition
    own = jax.vmap(method.campaign_variables.from_normal, 1)(normals)
    own = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, range(condition.damage.ndim - 1)), own)
    return condition._replace(variables=condition.variables | own)
