"""Capacities from a pushover analysis of each combination of lost members."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import require, unknown
from jaxrel.core.special import as_float
from jaxrel.structures.structure import Members, Structure, member_list, state_index
from jaxrel.variables.vector import Values

MAX_MEMBERS = 22


class CapacityTable(Structure):
    """`capacities` maps tuples of lost members to the load that is then carried; `()` is the intact state.

    A state that is left out gets the largest capacity listed for a state with all its losses and more,
    and zero if there is none. That is conservative, because losing a member does not add capacity.
    """

    table: Float[Array, " states"]  # bit i of the index is set when member i is lost

    def __init__(self, capacities: Mapping[Any, float], *, members: Members) -> None:
        self.members, self.variables = member_list(members), None
        bits = {str(name): 1 << i for i, name in enumerate(members)}
        require(len(bits) <= MAX_MEMBERS, f"a capacity table may have {MAX_MEMBERS} members, not {len(bits)}")
        listed = np.full(2 ** len(bits), np.nan)
        for lost, capacity in capacities.items():
            names = {str(lost)} if isinstance(lost, str | int) else set(map(str, lost))
            for name in names - bits.keys():
                require(False, f"capacity table: {unknown('member', name, bits)}")
            index, where = sum(bits[name] for name in names), f"capacity table, state {lost!r}"
            require(0 <= capacity < np.inf, f"{where}: the capacity must be a number from zero up")
            require(np.isnan(listed[index]), f"{where}: it is listed twice")
            listed[index] = capacity
        require(~np.isnan(listed[0]), "capacity table: the intact state is missing")
        bound = np.nan_to_num(listed)
        for bit in bits.values():
            halves = bound.reshape(-1, 2, bit)
            halves[:, 0] = halves.max(axis=1)
        self.table = as_float(np.where(np.isnan(listed), bound, listed))

    def capacity(self, state: Array, v: Values) -> Array:
        return self.table[state_index(state)]
