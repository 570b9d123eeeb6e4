"""A deteriorating structure: its components, its capacity, its load and the ways to inspect it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import InputError, require, require_count, unknown
from jaxrel.core.special import as_float, log_add
from jaxrel.deterioration import Law
from jaxrel.lifetime.model.changes import Change, check_changes, load_factors, with_stress_changes
from jaxrel.lifetime.model.components import Components, declared
from jaxrel.lifetime.model.redistribution import Allowance, stress_factors
from jaxrel.lifetime.model.repair import Repair
from jaxrel.observations import Condition, Likelihood, LoadGauge, Method
from jaxrel.structures import Capacity, Fleet, Frame, Load, Structure
from jaxrel.structures.fleet import check_fleet
from jaxrel.variables import Marginal
from jaxrel.variables.vector import RandomVector, Values

MAX_YEARS = 500


class System(eqx.Module):
    """A structure over `years` of life. It fails in a year whose largest load reaches its capacity.

    Args:
        components: The parts that deteriorate.
        structure: The capacity, or a plain function of which components have failed; see `Capacity`.
        load: The largest load of a year, in the capacity's unit. With none, the structure fails when its
            capacity is zero.
        years: The length of the life.
        methods: The ways to inspect, by name. A plain log-likelihood will do; see `Likelihood`.
        repairs: The kinds of repair, by name. A `repaired` observation names one as its method.
        changes: Of the stress or the load, each from a given year on.
        redistribution: How load moves to the neighbours: by lost member, the factor on the fatigue stress of
            each other member, as `{"a": {"b": 1.6}}`. The rises from several losses add up. By default a
            frame of tubes gives them, if the law has a stress; `False` leaves them out.
    """

    components: Components
    structure: Structure
    load: Load
    methods: dict[str, Method | LoadGauge]
    repairs: dict[str, Repair]
    years: int = eqx.field(static=True)
    load_factors: Array | None  # on each year's load, if a change has one
    stress_factors: Float[Array, "lost members"] | None
    allowance: Allowance | None  # for a plan, in their place

    def __init__(
        self,
        components: Components,
        structure: Structure | Callable[[Array], Array],
        load: Load | Marginal | ArrayLike = 0.0,
        *,
        years: int,
        methods: Mapping[str, Method | LoadGauge | Callable[..., Array]] | None = None,
        repairs: Mapping[str, Repair] | None = None,
        changes: Sequence[Change] = (),
        redistribution: Mapping[Any, Mapping[Any, float]] | bool | None = None,
    ) -> None:
        require(isinstance(components, Components), "System: the first argument must be Components")
        self.years = require_count("years", years, 1, MAX_YEARS)
        check_changes(changes, self.years)
        self.components = with_stress_changes(components, changes, self.years)
        self.load_factors = load_factors(changes, self.years)
        self.structure = structure if isinstance(structure, Structure) else Capacity(structure)
        self.load = load if isinstance(load, Load) else Load(load)
        self.methods = {
            name: method if isinstance(method, Method | LoadGauge) else Likelihood(method)
            for name, method in (methods or {}).items()
        }
        self.repairs = dict(repairs or {})
        members = self.structure.members
        names = components.names if members is None else [name for name, _ in members]
        self.stress_factors = stress_factors(redistribution, self.structure, components.law, names)
        self.allowance = None

    def __check_init__(self) -> None:
        members = len(self.member_components)
        needed = self.structure.size
        require(needed in (None, members), f"the structure has {needed} members, but {members} are given")
        if isinstance(self.structure, Fleet):
            check_fleet(self.components.names, self.member_components, self.load)
        variables = declared(self.components)
        for name, repair in self.repairs.items():
            require(isinstance(repair, Repair), f"repair {name!r} must be a Repair, not {repair!r}")
            require(name not in self.methods, f"{name!r} names both a method and a repair: rename one")
            count = len(self.components.names)
            require(
                repair.max_damage is None or repair.max_damage.shape in ((), (count,)),
                f"repair {name!r}: give one max_damage, or one for each of the {count} components",
            )
            for variable in repair.listed:
                require(
                    variable in variables,
                    f"repair {name!r} renews an {unknown('variable', variable, variables)}",
                )

    @property
    def member_names(self) -> tuple[str, ...]:
        """The members' names; the components', where each is a member."""
        members = self.structure.members
        return self.components.names if members is None else tuple(name for name, _ in members)

    @property
    def member_components(self) -> list[list[int]]:
        """The indices of each member's components."""
        index = {name: i for i, name in enumerate(self.components.names)}
        if self.structure.members is None:
            return [[i] for i in index.values()]
        owner: dict[str, str] = {}
        for member, parts in self.structure.members:
            for part in parts:
                if part not in index:
                    raise InputError(f"member {member!r}: {unknown('component', part, index)}")
                require(
                    part not in owner, f"component {part!r} is in members {owner.get(part)!r} and {member!r}"
                )
                owner[part] = member
        return [[index[part] for part in parts] for _, parts in self.structure.members]


def with_structure(system: System, structure: Any) -> System:
    """The system with another structure of the same members."""
    return eqx.tree_at(lambda system: system.structure, system, structure)


def with_single_losses(system: System) -> System:
    """The system, with any frame as mechanisms. Those are exact for single losses, or for all states."""
    frame = system.structure
    return with_structure(system, frame.with_single_losses()) if isinstance(frame, Frame) else system


def dimension(variables: RandomVector | None) -> int:
    """The number of standard normals of variables that may be absent."""
    return 0 if variables is None else variables.dimension


def values_of(variables: RandomVector | None, u: Any) -> Values:
    """The values at the standard normals `u`, of variables that may be absent."""
    return {} if variables is None else variables.from_normal(u)


def time_invariant_count(system: System) -> int:
    """The number of standard normals of the structure and the load."""
    return dimension(system.structure.variables) + dimension(system.load.variables)


def time_invariant_values(system: System, u: Array) -> tuple[Values, Values]:
    """The variables of the structure, and those of the load, at their standard normals."""
    split = dimension(system.structure.variables)
    return values_of(system.structure.variables, u[:split]), values_of(system.load.variables, u[split:])


def condition_of(law: Law, values: Values, age: Array, failed: Array | None = None) -> Condition:
    """What an inspection sees of one life at this `age`. A caller may know whether it has `failed`."""
    age = as_float(age)
    failed = law.failed(values, age) if failed is None else failed
    return Condition(law.damage(values, age), failed, values | law.visible(values, age))


def log_exceedance(system: System, capacity: Array, load: Values, factor: Array | None) -> Array:
    """ln of the chance that a year's load, times the `factor` of its changes if any, reaches the capacity."""
    if factor is not None:
        permanent = load.get("permanent", 0)
        capacity = permanent + (capacity - permanent) / factor
    return system.load.log_exceedance(capacity, load)


def log_chance_to_fail(system: System, state: Array, u: Array, factor: Array | None = None) -> Array:
    """ln of the annual chance to fail with the members in this `state`, at the time-invariant normals `u`."""
    of_structure, of_load = time_invariant_values(system, u)

    def in_state(state: Array) -> Array:
        return log_exceedance(system, system.structure.capacity(state, of_structure), of_load, factor)

    if system.allowance is None:
        return in_state(state)
    chance, follows = system.allowance
    with_neighbours = state | (as_float(state) @ follows > 0)
    return log_add(jnp.log1p(-chance) + in_state(state), jnp.log(chance) + in_state(with_neighbours))


def members_are_components(system: System) -> bool:
    """Whether each component is one member, in the same order."""
    return system.member_components == [[i] for i in range(len(system.components.names))]


def depends_on_count(system: System) -> bool:
    """Whether only the number of lost members matters to the structure."""
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return jax.eval_shape(system.structure.by_count, number, number) is not None
