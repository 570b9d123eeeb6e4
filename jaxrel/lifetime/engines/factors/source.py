"""What an engine must give to have its components combined: their tables, given the common factors."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.lifetime.model.system import System, depends_on_count, dimension
from jaxrel.observations import Method, Observation

MAX_DIMENSION = 32  # of the nodes, and of the time-invariant variables: beyond it their proposals do not fit


class ComponentTables(NamedTuple):
    """A row stands for one life's model and record. A chain's likelihood is in the row of its first life."""

    log_likelihood: Float[Array, "nodes rows grid"]
    failed: Float[Array, "nodes rows grid ages"]  # by the ages 1, 2, ..., given the record
    statistics: Any  # for `TableSource.retune`


class Assignment(NamedTuple):
    """The rows that each life reads in each window, and the group whose inner factor it has.

    A life that took variables over from earlier ones depends on whether any of those failed.
    """

    row: Int[np.ndarray, "windows lives"]
    row_if_none_failed: Int[np.ndarray, "windows lives"]
    row_if_any_failed: Int[np.ndarray, "windows lives"]
    group: Int[np.ndarray, " lives"]


class TableSource(eqx.Module):
    """A replicate has so many `nodes` of `dimension` normals, and grids of so many `points`."""

    nodes: int = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    points: int = eqx.field(static=True)

    @abc.abstractmethod
    def tabulate(
        self,
        key: Array,
        nodes: Float[Array, "nodes dimension"],
        grid: Float[Array, "nodes groups points"],
        tuning: Any,
    ) -> ComponentTables:
        """The tables. Their errors, if any, are random and fresh for each `key`."""

    def first_tuning(self) -> Any:
        """How the first replicate should make its tables, if the source adapts."""
        return None

    def retune(self, tuning: Any, statistics: Any) -> Any:
        """The tuning after a replicate whose tables came with these `statistics`."""
        return tuning


def structure_dimension(system: System) -> int:
    """The structure's time-invariant normals. One stands for all where only the count of losses matters."""
    count = dimension(system.structure.variables)
    return min(count, 1) if count and depends_on_count(system) else count


def time_invariant_dimension(system: System) -> int:
    """The normals of the structure and of the load that a path must draw."""
    return structure_dimension(system) + dimension(system.load.variables)


def obstacle(system: System, observations: Sequence[Observation]) -> str | None:
    """Why the components cannot be combined this way, if so."""
    if system.structure.continuous:
        return "the capacity depends on how much damage there is, not only on which members are lost"
    used = {row.method for row in observations}
    for name, method in system.methods.items():
        if (
            name in used
            and isinstance(method, Method)
            and method.whole_structure
            and not method.counts_failures
        ):
            return f"method {name!r} looks at the damage of all components together"
    if (count := time_invariant_dimension(system)) > MAX_DIMENSION:
        return f"the structure and the load have {count} random variables, and it takes {MAX_DIMENSION}"
    return None
