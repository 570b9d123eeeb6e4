"""What a structure offers: its capacity, given the state of its members."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxrel.core.errors import is_traced, require
from jaxrel.core.functions import UserFunction
from jaxrel.core.scaling import with_scaled_derivatives
from jaxrel.core.special import as_float
from jaxrel.variables import Lognormal
from jaxrel.variables.vector import RandomVector, Values

Members = Mapping[str | int, Sequence[str | int]]
MemberList = tuple[tuple[str, tuple[str, ...]], ...]
CAPACITY_FACTOR = "capacity_factor"  # the variable of a structure with scatter


class Structure(eqx.Module):
    """How much load a structure carries, given the state of its members. A subclass gives `capacity`.

    A member is lost with any of its components.

    Attributes:
        members: The components of each member; None if each component is a member.
        variables: The structure's own random variables, which are time-invariant.
    """

    members: MemberList | None = eqx.field(static=True)
    variables: RandomVector | None

    @abc.abstractmethod
    def capacity(self, state: Shaped[Array, " members"], v: Values) -> Float[Array, ""]:
        """The load that the structure can carry, in the load's unit.

        Args:
            state: For each member, whether it is lost; or, if the structure is `continuous`, its worst
                damage.
            v: The values of the structure's variables, by name.
        """

    def capacity_or_estimate(
        self, state: Shaped[Array, " members"], v: Values, exact: Array
    ) -> Float[Array, ""]:
        """The capacity; or a cheaper estimate of it, for a state that only guides a sampler.

        Args:
            state: As for `capacity`.
            v: Likewise.
            exact: Whether the value enters an answer. If not, an error in it can cost time, but no accuracy.

        Returns:
            The capacity or its estimate, in the load's unit. By default it is always the capacity.
        """
        return self.capacity(state, v)

    @property
    def continuous(self) -> bool:
        return False

    @property
    def size(self) -> int | None:
        """The number of members that it needs, if it is fixed."""
        return None

    @property
    def needs_every_member(self) -> bool:
        """Whether the loss of any member leaves no capacity."""
        return False

    @property
    def has_unlisted_states(self) -> bool:
        """Whether some states' capacities come from a rule, and not from the user's data."""
        return False

    @property
    def combinations(self) -> Bool[Array, "combinations members"] | None:
        """Sets of members whose joint loss is known to matter, if any. They guide a sampler to it."""
        return None

    @property
    def stress_factors(self) -> Float[Any, "lost members"] | None:
        """The factor on each member's fatigue stress while another is lost, if the structure can tell."""
        return None

    def is_unlisted(self, state: Bool[Array, " members"]) -> Bool[Array, ""]:
        """Whether a state's capacity comes from a rule, and not from an analysis.

        Args:
            state: For each member, whether it is lost.

        Returns:
            True for a state that a capacity table leaves out.
        """
        return jnp.asarray(False)

    def by_count(self, intact: Array, own: Array) -> Array | None:
        """The capacity, if it does not matter which members are lost; otherwise None.

        Args:
            intact: How many are not.
            own: One time-invariant standard normal that stands for all of `variables`.
        """
        return None


def state_index(lost: Bool[Array, "*states members"]) -> Array:
    """The number whose bit i is set when member i is lost."""
    return sum(
        (lost[..., i].astype("int32") << i for i in range(1, lost.shape[-1])), lost[..., 0].astype("int32")
    )


def names_of(lost: np.ndarray) -> np.ndarray:
    """One sortable value for each state. Its `tolist` gives bytes."""
    packed = np.ascontiguousarray(np.packbits(lost, axis=1))
    return packed.view(f"V{packed.shape[1]}")[:, 0]


def with_scatter(scatter: Any) -> RandomVector | None:
    """The variables of a structure whose capacities all have one factor of this coefficient of variation."""
    require(
        (scatter >= 0) & (scatter < 1), f"scatter is a coefficient of variation such as 0.15, not {scatter}"
    )
    certain = not is_traced(scatter) and scatter == 0
    return None if certain else RandomVector({CAPACITY_FACTOR: Lognormal(mean=1.0, std=scatter)})


def scattered(capacity: Any, v: Values) -> Array:
    """The capacity times that factor, where `v` has one."""
    return as_float(capacity) * v.get(CAPACITY_FACTOR, 1)


def member_list(members: Members | None) -> MemberList | None:
    if members is None:
        return None
    require(
        isinstance(members, Mapping), "members must be a dict from each member to a list of its components"
    )
    for name, parts in members.items():
        listed = not isinstance(parts, str | int) and len(parts) > 0
        require(listed, f"member {name!r} must list at least one component")
    return tuple((str(name), tuple(map(str, parts))) for name, parts in members.items())


class Capacity(Structure):
    """A structure whose capacity is a plain function of the members' state.

    Args:
        function: `function(state)`, or `function(state, v)` with `variables`. It gives the capacity in the
            load's unit.
        members: The components of each member, by name. By default each component is a member.
        variables: The structure's own random variables, which are time-invariant.
        continuous: Whether `state` is each member's worst damage, and not whether it is lost.
    """

    function: UserFunction
    reads_damage: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Array],
        *,
        members: Members | None = None,
        variables: RandomVector | None = None,
        continuous: bool = False,
    ) -> None:
        self.function = UserFunction(function, "capacity")
        self.members = member_list(members)
        self.variables = variables
        self.reads_damage = continuous

    def capacity(self, state: Array, v: Values) -> Array:
        arguments = (state,) if self.variables is None else (state, v)
        value = with_scaled_derivatives(lambda: as_float(self.function(*arguments)))
        require(value.shape == (), f"the capacity must be one number, not shape {value.shape}")
        return value

    @property
    def continuous(self) -> bool:
        return self.reads_damage
