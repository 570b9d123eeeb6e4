"""Structures that keep their whole capacity until certain members are lost, and then have none."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.arrays import on_host
from jaxrel.core.errors import require, require_count, unknown
from jaxrel.structures.structure import Members, Structure, member_list
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import Values

MAX_CUT_SETS = 10_000


def _full(owner: Structure, capacity: ArrayLike) -> Array:
    value = parameter(owner, "capacity", capacity, positive=True)
    require(value.shape == (), f"{type(owner).__name__}: capacity must be one number")
    return value


class KOutOfN(Structure):
    """A structure that has its capacity while enough of its members are intact, and otherwise none.

    Args:
        needed: How many it needs.
        count: How many it has.
        capacity: In the load's unit.
        members: The components of each member, by name. By default each component is a member.
    """

    full: Array
    needed: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def __init__(
        self, needed: int, count: int, *, capacity: ArrayLike = 1.0, members: Members | None = None
    ) -> None:
        self.count = require_count(f"{type(self).__name__}: the number of members", count, 1, 1e5)
        self.needed = require_count(f"{type(self).__name__}: needed", needed, 1, self.count)
        self.full = _full(self, capacity)
        self.members = member_list(members)
        self.variables = None

    def capacity(self, state: Array, v: Values) -> Array:
        return jnp.where(jnp.sum(state, dtype="int32") <= self.count - self.needed, self.full, 0)

    @property
    def size(self) -> int:
        return self.count

    @property
    def needs_every_member(self) -> bool:
        return self.needed == self.count

    def by_count(self, intact: Array, own: Array) -> Array:
        return jnp.where(intact >= self.needed, self.full, 0) + 0 * own


class Series(KOutOfN):
    """A structure that needs all of its members.

    Args:
        count: How many it has.
        capacity: In the load's unit.
        members: The components of each member, by name. By default each component is a member.
    """

    def __init__(self, count: int, *, capacity: ArrayLike = 1.0, members: Members | None = None) -> None:
        super().__init__(count, count, capacity=capacity, members=members)


class Parallel(KOutOfN):
    """A structure that needs any one of its members. For members that share a load, see `Daniels`.

    Args:
        count: How many it has.
        capacity: In the load's unit.
        members: The components of each member, by name. By default each component is a member.
    """

    def __init__(self, count: int, *, capacity: ArrayLike = 1.0, members: Members | None = None) -> None:
        super().__init__(1, count, capacity=capacity, members=members)


class CutSets(Structure):
    """A structure that has its capacity until all the members of one cut are lost.

    Args:
        cuts: Lists of the names of members; without `members`, of components.
        capacity: In the load's unit.
        members: The components of each member, by name. By default each component is a member.
    """

    full: Array
    incidence: Array  # 1 where a cut holds a member

    def __init__(
        self,
        cuts: Sequence[Sequence[str | int]],
        *,
        capacity: ArrayLike = 1.0,
        members: Members | None = None,
    ) -> None:
        require_count("CutSets: the number of cuts", len(cuts), 1, MAX_CUT_SETS)
        for number, cut in enumerate(cuts, 1):
            listed = not isinstance(cut, str | int) and len(cut) > 0
            require(listed, f"CutSets: cut {number} must be a list of at least one member, not {cut!r}")
        named: Members = {str(name): [name] for cut in cuts for name in cut}
        self.members = member_list(named if members is None else members)
        index = {name: i for i, (name, _) in enumerate(self.members or ())}
        for name in named:
            require(name in index, f"CutSets: {unknown('member', name, index)}")
        incidence = np.zeros((len(cuts), len(index)), "float32")
        for row, cut in zip(incidence, cuts, strict=True):
            row[[index[str(name)] for name in cut]] = 1
        self.full = _full(self, capacity)
        self.incidence = jnp.asarray(incidence)
        self.variables = None

    def capacity(self, state: Array, v: Values) -> Array:
        standing = jax.lax.stop_gradient(self.incidence) @ jnp.logical_not(state).astype("float32")
        return jnp.where(standing.min() > 0, self.full, 0)

    @property
    def combinations(self) -> Array:
        return on_host(self.incidence) > 0
