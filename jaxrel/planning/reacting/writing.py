"""Writes rulebooks: from the search's graphs, and from a fixed schedule."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from jaxrel.lifetime.model.mending import MENDABLE_SHARE, critical_damages, is_shallow
from jaxrel.observations import Indicator, Sizing
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.rulebook import UNNAMED_REPAIR, Alert, Rulebook, Step
from jaxrel.planning.model.rules import Schedule
from jaxrel.planning.reacting.graphs import Graphs
from jaxrel.planning.reacting.states import HiddenStates

Watch = tuple[tuple[int, ...], int]  # the components that a neighbour watches, and the findings that it needs


class _Writer:
    """Collects steps from the last to the first, each once."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.steps: dict[Step, int] = {}

    def step(
        self, year: int, action: str, is_repair: bool, then: Sequence[int | None], edges: Sequence[float] = ()
    ) -> int:
        """Its number for the time being. Classes that lead to the same step are joined."""
        if len(edges):
            pairs = itertools.groupby(zip([-np.inf, *edges], then, strict=True), lambda pair: pair[1])
            lows, then = zip(*(next(same) for _, same in pairs), strict=True)
            # A reading that changes nothing still needs two classes.
            edges, then = (lows[1:], then) if len(then) > 1 else (edges[:1], then * 2)
        step = Step(int(year), action, is_repair, tuple(then), tuple(map(float, edges)))
        return self.steps.setdefault(step, len(self.steps))

    def rulebook(
        self, first: Sequence[int | None], alerted: Mapping[Watch, Mapping[int, int | None]]
    ) -> Rulebook:
        """With the steps numbered in the order of time."""
        order = sorted(self.steps, key=lambda step: (step.year, step.is_repair, -self.steps[step]))
        number: dict[int | None, int | None] = {
            self.steps[step]: place for place, step in enumerate(order, 1)
        }
        number[None] = None
        steps = {
            place: step._replace(then=tuple(map(number.get, step.then)))
            for place, step in enumerate(order, 1)
        }
        begin = {name: place for name, step in zip(self.names, first, strict=True) if (place := number[step])}
        alerts = [
            Alert(
                tuple(self.names[one] for one in watched),
                needed,
                {self.names[one]: number[step] for one, step in then.items()},
            )
            for (watched, needed), then in alerted.items()
        ]
        return Rulebook(steps, begin, tuple(alerts))


def from_graphs(
    inspector: Inspector,
    states: HiddenStates,
    components: np.ndarray,
    graphs: Graphs,
    time: np.ndarray,
    watches: Mapping[int, Watch],
) -> Rulebook:
    """The `states` and `graphs` are those of these `components`, and `time` that of each slot."""
    writer = _Writer(inspector.model.system.components.names)
    methods = inspector.costs.methods

    @cache
    def step(row: int, slot: int) -> int | None:
        if slot == len(time) - 1:
            return None
        action, year = graphs.action[row, slot], inspector.now + time[slot]
        then = [step(row, later) for later in graphs.then[row, slot].tolist()]
        if action >= len(methods):
            kind = action - len(methods)
            name = states.repairs.names[kind] or UNNAMED_REPAIR
            return writer.step(year, name, True, then[: 1 + states.repairs.has_limit[kind]])
        if (edges := states.edges[action]) is None:
            return writer.step(year, methods[action], False, then[:2])
        # A class between equal edges is empty, and so is one from infinity on.
        kept = np.flatnonzero(np.isfinite(edges[row]) & (np.diff(edges[row], append=np.inf) > 0))
        return writer.step(
            year,
            methods[action],
            False,
            [then[0], *(then[one + 1] for one in kept)],
            edges[row, kept].tolist(),
        )

    first: list[int | None] = [None] * inspector.count
    alerted: dict[Watch, dict[int, int | None]] = {}
    for row, component in enumerate(components.tolist()):
        first[component] = step(row, graphs.first[row, 0])
        if component in watches and (other := step(row, graphs.first[row, 1])) != first[component]:
            alerted.setdefault(watches[component], {})[component] = other
    return writer.rulebook(first, alerted)


def from_schedule(inspector: Inspector, schedule: Schedule, measuring: Sequence[str]) -> Rulebook:
    """Whatever is found is repaired, unless it shows itself to be beyond the `inspector`'s repair."""
    system = inspector.model.system
    writer = _Writer(system.components.names)
    limit, beyond = inspector.repair_limits()
    deepest = MENDABLE_SHARE * np.asarray(critical_damages(system.components), float)
    years, thresholds = np.asarray(schedule.years), np.asarray(schedule.threshold, float)
    first: list[int | None] = [None] * inspector.count
    for campaign, component, number in np.argwhere(np.asarray(schedule.inspections))[::-1].tolist():
        later, year = first[component], years[campaign]
        name, method = inspector.costs.methods[number], inspector.methods[number]
        is_limited = inspector.repair is not None and is_shallow(system, inspector.repair, component)
        edges = [thresholds[number]] * (name in measuring)
        sees_too_deep = is_limited and isinstance(method, Sizing)
        is_left = beyond[component] or (is_limited and isinstance(method, Indicator))
        then = [later, later]
        if not is_left and not (sees_too_deep and edges[0] >= deepest[component]):
            results = [later] * (1 + bool(np.isfinite(limit).any()))
            then[1] = writer.step(year, inspector.repair or UNNAMED_REPAIR, True, results)
            if sees_too_deep:
                edges, then = [*edges, deepest[component]], [*then, later]
        first[component] = writer.step(year, name, False, then, edges)
    return writer.rulebook(first, {})


def if_nothing_is_found(rules: Rulebook, inspector: Inspector) -> Schedule:
    """The inspections that the `rules` then come to."""
    methods = inspector.costs.methods
    chances = np.zeros((len(inspector.years) + 1, inspector.count, len(methods)))
    for component, name in enumerate(inspector.model.system.components.names):
        for step in rules.if_nothing_is_found(name):
            own = chances[step.year - inspector.now, component]
            if not step.is_repair and not own.any():
                own[methods.index(step.action)] = 1
    times = np.flatnonzero(chances.any((1, 2)))
    return Schedule(inspector.now + times, chances[times], threshold=np.zeros(len(methods)))
