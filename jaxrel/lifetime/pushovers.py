"""Which damaged states are worth a pushover analysis, and a loop that has them analysed."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.core.errors import require, require_count
from jaxrel.core.noise import checked_key
from jaxrel.core.progress import Progress, stretch
from jaxrel.lifetime.model.checks import all_checked, without_rows_between_repairs
from jaxrel.lifetime.model.fingerprinted import fingerprinted
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.model.response import ResponseKernel
from jaxrel.lifetime.model.system import System, with_structure
from jaxrel.lifetime.paths.drawing import drawer_from
from jaxrel.lifetime.paths.states import MetStates
from jaxrel.structures import CapacityTable

TOLERANCE = 0.1
_HISTORIES = 2**15


class WantedStates(NamedTuple):
    """What `states_to_analyse` gives.

    Attributes:
        states: The members that are lost in each, with the most valuable first.
        shares: For each, the share of the probability that rests on it, on average over the remaining years.
        doubt: By how much the states that are not listed may yet change the probability, as a share of it, in
            the year where that is most.
    """

    states: list[tuple[str, ...]]
    shares: list[float]
    doubt: float


class _Adviser:
    """It keeps its histories while the table grows."""

    def __init__(self, system: System, observations: Iterable[Any], key: Array) -> None:
        require(
            isinstance(system, System) and isinstance(system.structure, CapacityTable),
            'pushovers fill a capacity table: give the structure type = "table", with at least the '
            "intact capacity",
        )
        rows = without_rows_between_repairs(all_checked(system, observations))
        now = min(last_year(rows), system.years - 1)
        self.names = np.array(system.member_names)
        with np.errstate(all="ignore"):
            self.respond, self.drawer = drawer_from(fingerprinted(system), rows, checked_key(key), now)

    def wanted(self, table: CapacityTable, count: int) -> WantedStates:
        respond: ResponseKernel = self.respond.with_structure(table)
        with np.errstate(all="ignore"):
            met = MetStates([self.drawer], respond, _HISTORIES)
            self.drawer.refit(met.batches[0], respond)
        chances = met.chances(respond)
        annual = met.annual(chances)
        listed = set(map(frozenset, table.listed()))
        states = [tuple(self.names[lost].tolist()) for lost in met.lost]
        is_open = np.array([frozenset(state) not in listed for state in states], bool)
        shares = met.shares(chances, annual) * is_open / max(self.drawer.wanted.sum(), 1)
        worth = dict(zip(states, shares.tolist(), strict=True))
        # A single loss also tells of every state that holds it, and so comes before them.
        for name, of_member in zip(self.names.tolist(), (shares @ met.lost).tolist(), strict=True):
            if frozenset([name]) not in listed:
                worth[name,] = of_member * (1 + 1e-9)
        best = [
            state for state in sorted(worth, key=worth.__getitem__, reverse=True)[:count] if worth[state] > 0
        ]

        lacks_a_single = met.lost @ np.array(
            [frozenset([name]) not in listed for name in self.names.tolist()]
        )
        error = is_open * np.where(lacks_a_single, 1, table.error_of_rule)
        doubt = met.annual(chances * error[met.state]) / annual.clip(met.negligible)
        return WantedStates(best, [min(worth[state], 1) for state in best], float(doubt.max()))


def states_to_analyse(
    system: System, observations: Iterable[Any] = (), *, key: Array, count: int = 20
) -> WantedStates:
    """The damaged states, of those that a capacity table lacks, on which the remaining years' risk rests
    most.

    Args:
        system: Its structure is a `CapacityTable`, best with the rule `"fitted"`.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        count: The most states to list.
    """
    count = require_count("count", count, 1, 1e5)
    return _Adviser(system, observations, key).wanted(system.structure, count)  # type: ignore[arg-type]


def analyse_states(
    system: System,
    solver: Callable[[tuple[str, ...]], float],
    observations: Iterable[Any] = (),
    *,
    key: Array,
    tolerance: float = TOLERANCE,
    most: int = 200,
    at_once: int = 20,
    progress: Progress | None = None,
) -> tuple[System, WantedStates]:
    """Fill a capacity table from your own solver, until the states that it lacks no longer matter.

    If the solver raises an error, or Ctrl-C ends the loop, the exception's `capacities` holds what was found.

    Args:
        system: Its structure is a `CapacityTable`, best with the rule `"fitted"`.
        solver: From the names of the lost members to the capacity, in the load's unit.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        tolerance: The `doubt` at which it ends, as a share of the probability.
        most: The most calls of the solver.
        at_once: The calls between two looks at the probability.
        progress: It is called with the share of the calls that are made.

    Returns:
        The system with the fuller table, whose `listed()` gives all capacities; and the states that would be
        next.
    """
    most, at_once = require_count("most", most, 1, 1e6), require_count("at_once", at_once, 1, 1e5)
    adviser = _Adviser(system, observations, key)
    table: Any = system.structure
    found: dict[tuple[str, ...], float] = {}
    try:
        while True:
            fuller = table.with_capacities(found)
            wanted = adviser.wanted(fuller, at_once)
            if wanted.doubt <= tolerance or len(found) >= most or not wanted.states:
                return with_structure(system, fuller), wanted
            for state in wanted.states[: most - len(found)]:
                found[state] = float(solver(state))
                stretch(progress)(len(found) / most)
    except BaseException as error:
        error.capacities = found  # type: ignore[attr-defined]
        raise
