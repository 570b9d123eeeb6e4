"""What a structure offers: its capacity, given the state of its members."""

import abc
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxrel.core.errors import require
from jaxrel.core.functions import UserFunction
from jaxrel.core.scaling import with_scaled_derivatives
from jaxrel.core.special import as_float
from jaxrel.variables.vector import RandomVector, Values

Members = Mapping[str | int, Sequence[str | int]]
MemberList = tuple[tuple[str, tuple[str, ...]], ...]


class Structure(eqx.Module):
    """`members` names the components of each member; by default each component is a member.

    A member is lost with any of its components. `variables` are the structure's own and last for life.
    """

    members: MemberList | None = eqx.field(static=True)
    variables: RandomVector | None

    @abc.abstractmethod
    def capacity(self, state: Shaped[Array, " members"], v: Values) -> Float[Array, ""]:
        """The load it can carry. `state` is true for a lost member, or, if `continuous`, its worst damage."""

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

    def is_unlisted(self, state: Bool[Array, " members"]) -> Bool[Array, ""]:
        """Whether this state's capacity comes from that rule."""
        return jnp.asarray(False)

    def by_count(self, intact: Array, own: Array) -> Array | None:
        """The capacity with so many members `intact`, if it does not matter which; otherwise None.

        `own` is one standard normal that stands for all of `variables`, the same for life.
        """
        return None


def state_index(lost: Bool[Array, "*states members"]) -> Array:
    """The number whose bit i is set when member i is lost."""
    return sum(
        (lost[..., i].astype("int32") << i for i in range(1, lost.shape[-1])), lost[..., 0].astype("int32")
    )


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
    """A plain function of the members' state: `function(state)`, or `function(state, v)` with `variables`."""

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
        self.members, self.variables, self.reads_damage = member_list(members), variables, continuous

    def capacity(self, state: Array, v: Values) -> Array:
        arguments = (state,) if self.variables is None else (state, v)
        value = with_scaled_derivatives(lambda: as_float(self.function(*arguments)))
        require(value.shape == (), f"the capacity must be one number, not shape {value.shape}")
        return value

    @property
    def continuous(self) -> bool:
        return self.reads_damage
