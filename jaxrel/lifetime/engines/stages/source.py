"""What an engine must give to have its components combined: their tables in the cells of the factors."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.arrays import Uniforms
from jaxrel.lifetime.engines.stages.cells import Cells
from jaxrel.lifetime.model.response import time_invariant_dimension
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Method, Observation

MAX_DIMENSION = 32  # of the nodes, and of the time-invariant variables: beyond it their proposals do not fit
NO_ROW = -1


class ChainTable(NamedTuple):
    """Lives that a repair tied together. An *outcome* is a year of loss for each of them."""

    log_likelihood: Float[Any, "nodes points"]
    chance: Float[Any, "nodes points outcomes"]  # given the record
    loss: Int[Any, "outcomes lives"]  # one past the last year for a life that is not lost
    end: Int[Any, " lives"]  # the last year of each


class Tables(NamedTuple):
    """A row stands for one life's model and record."""

    log_likelihood: Float[Any, "rows nodes points"]
    failed: Float[Any, "rows nodes points years"]  # by each year, given the record, if it were never repaired
    chains: list[ChainTable]


class Assignment(NamedTuple):
    """What each life reads in each window."""

    row: Int[np.ndarray, "windows lives"]  # `NO_ROW` for a life in a chain, or one that has not begun
    chain: Int[np.ndarray, "windows lives"]  # the table of the chain that begins with it, or `NO_ROW`
    chains: list[tuple[int, ...]]  # the lives of each such table
    group: Int[np.ndarray, " components"]  # whose inner factor it has


class TableSource(eqx.Module):
    """An engine's way to make tables.

    Attributes:
        dimension: The number of outer factors.
        nodes: How many a replicate should have at first; a power of two.
        groups: The number of inner factors.
        speed: The most that a unit of an inner factor moves a component, in standard deviations of its
            residual; 0 if there is no inner factor.
    """

    dimension: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    speed: float = eqx.field(static=True)

    @abc.abstractmethod
    def tabulate(
        self, cells: Cells, tuning: Any, fineness: float, uniforms: Uniforms, *, rarest: Any = None
    ) -> tuple[Tables, Any]:
        """The tables, and the tuning. A survey gives the `rarest` chance that matters, and gets a better one.

        Their errors, if any, are random, and smaller for a greater `fineness`, which is a power of two.
        """

    def first_tuning(self) -> Any:
        """How to make the first tables, if the source adapts."""
        return None

    def is_settled(self, tuning: Any) -> bool:
        """Whether another survey would hardly improve the `tuning`."""
        return True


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
