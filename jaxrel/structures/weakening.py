"""A structure whose members lose strength by degrees, as their walls corrode."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require
from jaxrel.structures.fleet import Fleet
from jaxrel.structures.structure import Structure
from jaxrel.variables.vector import Values


class Weakening(Structure):
    """A member keeps the share of its strength that is left of its worst wall, until a component fails.

    The capacity is linear between the states in which the weakest member, the two weakest, and so on are lost
    (Lovász 1983). That is exact for members in series and for ductile ones in parallel, and errs on the safe
    side of a limit analysis.

    Args:
        structure: It gives the capacities with whole members lost.
    """

    structure: Structure

    def __init__(self, structure: Structure) -> None:
        require(
            isinstance(structure, Structure) and not structure.continuous,
            "only a structure whose members are either whole or lost can be weakened by degrees",
        )
        require(not isinstance(structure, Fleet), "a fleet's assets cannot be weakened by degrees")
        self.structure = structure
        self.members = structure.members
        self.variables = structure.variables

    def capacity(self, state: Array, v: Values) -> Array:
        """`state` is the share of each member's strength that is lost."""
        shares = state.clip(0, 1)
        levels = jnp.concatenate([jnp.ones(1), -jnp.sort(-shares), jnp.zeros(1)])
        # Row k has the members that have lost more than all but the k weakest.
        lost = shares > levels[1:, None]
        capacities = jax.vmap(self.structure.capacity, (0, None))(lost, v)
        return jnp.sum((levels[:-1] - levels[1:]) * capacities)

    @property
    def continuous(self) -> bool:
        return True

    @property
    def size(self) -> int | None:
        return self.structure.size

    @property
    def stress_factors(self) -> Any:
        return self.structure.stress_factors


def unweakened(structure: Structure) -> Structure:
    """The structure within a `Weakening`; any other as it is."""
    return structure.structure if isinstance(structure, Weakening) else structure
