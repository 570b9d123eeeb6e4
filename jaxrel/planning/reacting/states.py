"""The hidden states of each component, on which its rules are chosen.

A state is a year of failure and a class of pace. The classes pool the component's lines over all futures, so
a chance of failure is kept as it is, and so is the chance of each result of one inspection.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import on_host, share, special
from jaxrel.lifetime.model.components import declared, law_of
from jaxrel.lifetime.model.mending import MENDABLE_SHARE, critical_damages, is_shallow
from jaxrel.observations import Indicator, Observation, Sizing
from jaxrel.planning.acting.following import reports_and_damage
from jaxrel.planning.acting.lines import LifeLines, lines_of, read
from jaxrel.planning.acting.obeying import shallowest
from jaxrel.planning.acting.points import PAST, given_the_record, points_of, times_of
from jaxrel.planning.acting.uniforms import seeds_of, uniforms
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.survey import signature
from jaxrel.planning.reacting.twins import twins
from jaxrel.planning.schedules.objective import Objective
from jaxrel.planning.schedules.tables import future_weights, pooled

IN_PLACE, NEW = range(2)
_CLASSES = 6
_CLASSES_OF_FEW = 8
_FEW = 4  # components
_POINTS_OF_A_COMPONENT = 2**15  # lines times years
_LEVELS = [2, 5, 8, 11]  # of the thresholds to try, at which a measurement's classes part
_DIGITS = 2  # of those, so that they can be read


class RepairOptions(NamedTuple):
    """The kinds of repair, from the one that keeps most."""

    names: list[str | None]
    price: Float[np.ndarray, "kinds components"]
    is_shallow: Bool[np.ndarray, "kinds components"]  # it is not for a crack that is known to be deep
    needs_finding: Bool[np.ndarray, "kinds components"]  # it is not made unseen, as it would mend anything
    has_limit: list[bool]


class HiddenStates(NamedTuple):
    """Point 0 has failed by now. Point j fails in year j, from now or of a new life. The last ones last."""

    mass: Float[np.ndarray, "2 components points classes"]  # a new life's adds up to 1 in each class
    # By method, and by the year from now or the age of a new life: the chance of each result.
    results: list[Float[np.ndarray, "2 times components results points classes"]]
    mendable: Float[np.ndarray, "kinds 2 times components points classes"]
    passes_on: Float[np.ndarray, "kinds 2 components classes classes"]  # from an old life's class to a new's
    edges: list[Float[np.ndarray, "components results-1"] | None]  # by method, if it measures
    shows_deep: list[Bool[np.ndarray, "components results"]]  # by method
    is_deep: Bool[np.ndarray, " components"]  # the record shows it
    survives: Float[np.ndarray, " components"]  # the structure's chance to stand a year without it
    repairs: RepairOptions

    def only(self, some: Int[np.ndarray, " some"]) -> "HiddenStates":
        names, price, shallow, needs_finding, has_limit = self.repairs
        return HiddenStates(
            mass=self.mass[:, some],
            results=[table[:, :, some] for table in self.results],
            mendable=self.mendable[:, :, :, some],
            passes_on=self.passes_on[:, :, some],
            edges=[None if edges is None else edges[some] for edges in self.edges],
            shows_deep=[marks[some] for marks in self.shows_deep],
            is_deep=self.is_deep[some],
            survives=self.survives[some],
            repairs=RepairOptions(names, price[:, some], shallow[:, some], needs_finding[:, some], has_limit),
        )


def repair_options(inspectors: list[Inspector]) -> RepairOptions:
    system = inspectors[0].model.system
    numbers = range(inspectors[0].count)

    def shallow(name: str | None) -> list[bool]:
        return [name is not None and is_shallow(system, name, number) for number in numbers]

    def has_defect(number: int) -> bool:
        return bool(
            declared(system.components, number).keys() & law_of(system.components, number).initial_defect
        )

    names = [inspector.repair for inspector in inspectors]
    return RepairOptions(
        names=names,
        price=np.array([inspector.repair_price for inspector in inspectors], float),
        is_shallow=np.array(list(map(shallow, names))),
        needs_finding=np.array([shallow(name) if name else list(map(has_defect, numbers)) for name in names]),
        has_limit=[bool(np.isfinite(inspector.repair_limits()[0]).any()) for inspector in inspectors],
    )


class _Classes:
    """Sorts lines into classes of equal `importance`, by their `pace`. Twins pool their lines."""

    def __init__(
        self, twin: np.ndarray, component: np.ndarray, pace: np.ndarray, importance: np.ndarray, count: int
    ) -> None:
        from scipy import sparse  # slow to import

        self.twin = twin
        component = twin[component]
        self.shape = twin.max() + 1, count
        self.order = np.lexsort([pace, component])
        self.sorted = component[self.order] + 1j * pace[self.order]  # complex numbers sort by both parts
        shares = share(importance, np.bincount(component, importance)[component])[self.order]
        below = np.cumsum(shares) - shares / 2 - component[self.order]
        self.of_line = np.empty(len(pace), int)
        self.of_line[self.order] = (count * below).astype(int).clip(0, count - 1)
        places = component * count + self.of_line, np.arange(len(pace))
        self.matrix = sparse.csr_array(
            (1 / np.bincount(twin)[component], places), (np.prod(self.shape), len(pace))
        )

    def of(self, component: np.ndarray, pace: np.ndarray) -> np.ndarray:
        """The classes of other lines."""
        component = self.twin[component]
        last = np.searchsorted(self.sorted, component + 0.5) - 1
        return self.of_line[self.order[np.minimum(np.searchsorted(self.sorted, component + 1j * pace), last)]]

    def summed(self, values: Float[np.ndarray, "*some points lines"]) -> np.ndarray:
        """Over components, points and classes. The points of the past become one."""
        sums = (self.matrix @ values.reshape(-1, values.shape[-1]).T).T.reshape(
            *values.shape[:-1], *self.shape
        )
        return np.add.reduceat(sums.swapaxes(-3, -2), [0, *range(PAST, values.shape[-2])], -2)[
            ..., self.twin, :, :
        ]


class StateMaker:
    """Makes the `states` of an objective's components."""

    def __init__(self, model: Objective, rows: Sequence[Observation]) -> None:
        futures, costs = model.costing.futures, model.costing.costs
        inspectors = [Inspector(futures, costs, name) for name in model.repairs]
        inspectors.sort(key=lambda one: (int(np.sum(one.layout.fresh)), float(np.mean(one.repair_price))))
        self.inspector = inspector = shallowest(inspectors)
        self.twin = twins(inspectors, rows)
        self.arrangement, self.run = model.tables.arranged(inspector, _POINTS_OF_A_COMPONENT)
        seed = seeds_of(model.tables.key, 1)[0]
        self.lines = lines = lines_of(futures, inspector, self.arrangement, self.run, 2, seed)
        self.random = np.random.default_rng(seed)
        self.own_share = np.asarray(futures.survey.own_share)[:, lines.component]
        cuts = times_of(futures, lines, inspector.years)
        points = points_of(inspector, lines, IN_PLACE, lines.start, cuts)
        mass, past = given_the_record(futures, inspector, self.run, lines, points)
        self.evidence = mass.sum(0)
        if not futures.past_is_drawn:
            stood = model.risk.survives[lines.component] ** np.arange(futures.now, 0, -1)[:, None]
            mass[:PAST] *= share((past * stood).sum(0), past.sum(0))
        self.line_mass = mass
        self.future_weights = future_weights(inspector, self.run)
        mass = np.nan_to_num(mass * pooled(lines, self.arrangement, self.evidence, self.future_weights))

        # A class is worth as much for its weight as for its failures.
        count = _CLASSES_OF_FEW if self.twin.max() < _FEW else _CLASSES
        parts = mass.sum(0), mass[: PAST + model.years].sum(0)
        shares = [share(part, np.bincount(lines.component, part)[lines.component]) for part in parts]
        importance = np.sum(shares, 0)
        self.classes = _Classes(
            self.twin, lines.component, self._pace(lines, lines.normals[0]), importance, count
        )

        # Each line gives one new line for each kind of repair.
        number = np.tile(np.arange(len(lines.component)), len(inspectors))
        middle = np.hstack(
            [lines.normals[1], *(self._renewed(one, lines.normals[0]) for one in inspectors[1:])]
        )
        new_lines = lines.only(number)._replace(normals=np.stack([middle, middle]))
        new_points = points_of(inspector, new_lines, NEW, futures.now, cuts[:, number])
        new_classes = _Classes(
            self.twin, new_lines.component, self._pace(new_lines, middle), importance[number], count
        )
        new_mass = np.nan_to_num(new_points.mass * importance[number])
        self.lives = (lines, points, mass, self.classes), (new_lines, new_points, new_mass, new_classes)
        self.of_methods = special().ndtri(uniforms(seed, 1, inspector.campaign_dimension, len(number)))

        def passes_on(kind: int) -> np.ndarray:
            again = [self._renewed(inspectors[kind], part) for part in np.split(middle, len(inspectors), 1)]
            of_new = new_classes.of(new_lines.component, self._pace(new_lines, np.hstack(again)))
            of_in_place = np.split(new_classes.of_line, len(inspectors))[kind]
            tables = np.zeros((2, inspector.count, count, count))
            np.add.at(
                tables[IN_PLACE], (self.twin[lines.component], self.classes.of_line, of_in_place), importance
            )
            np.add.at(
                tables[NEW], (self.twin[new_lines.component], new_classes.of_line, of_new), importance[number]
            )
            tables = tables[:, self.twin]
            matters = np.asarray(futures.survey.secants[0]) != 0
            keeps_nothing = ~np.any(matters & ~np.asarray(inspectors[kind].layout.fresh), 0)
            tables[:, keeps_nothing] = tables[IN_PLACE, keeps_nothing].sum(1, keepdims=True)
            return share(tables, tables.sum(3, keepdims=True))

        options = repair_options(inspectors)
        limits, beyond = zip(*(one.repair_limits() for one in inspectors), strict=True)
        half_critical = MENDABLE_SHARE * np.asarray(critical_damages(inspector.model.system.components))
        deepest = np.where(options.is_shallow.any(0), half_critical, np.inf)
        is_used = np.asarray(model.freedom.reachable.any(0))
        levels = [own if used else own[:1] for own, used in zip(model.thresholds, is_used, strict=True)]
        edges = [_edges(own, np.minimum(deepest, np.min(limits, 0))) for own in levels]
        by_edge = self._reports({0.0, *(edge for own in edges if own is not None for edge in own.flat)})
        pooled_mass = new_classes.summed(new_mass)
        self.states = HiddenStates(
            mass=np.stack([self.classes.summed(mass), share(pooled_mass, pooled_mass.sum(1, keepdims=True))]),
            results=[_results(by_edge, method, own) for method, own in enumerate(edges)],
            mendable=self._mendable(limits, beyond),
            passes_on=np.array([passes_on(kind) for kind in range(len(inspectors))]),
            edges=edges,
            shows_deep=[_shows_deep(*pair, deepest) for pair in zip(inspector.methods, edges, strict=True)],
            is_deep=np.any(options.is_shallow & beyond, 0),
            survives=model.risk.survives,
            repairs=options,
        )

    def _pace(self, lines: LifeLines, normals: np.ndarray) -> np.ndarray:
        """It rises as a life gets longer, and among equal lives as the first defect gets deeper."""
        return np.nan_to_num(
            signature(self.inspector.model.system.components, lines.component, normals).sum(0)
        )

    def _renewed(self, inspector: Inspector, normals: np.ndarray) -> np.ndarray:
        """The middle of a new line after the `inspector`'s repair."""
        lines = self.lines
        way = share(lines.step[1], self.own_share)
        noise = self.random.standard_normal(normals.shape)
        is_own = np.isin(lines.component, self.arrangement.own)
        centre = np.where(is_own, self.run.centre[lines.future, :, lines.component].T, 0)
        fresh = centre + self.own_share * (noise - way * (way * noise).sum(0))
        return np.where(on_host(inspector.layout.fresh)[:, lines.component], fresh, normals)

    def _seen(self, life: int, edge: float) -> Float[np.ndarray, "methods+1 times points lines"]:
        inspector = self.inspector
        lines, points, mass, _ = self.lives[life]
        times = np.arange(len(inspector.years) + 1)[:, None, None]
        failed = np.arange(len(mass))[:, None] < PAST + times
        threshold = np.full(len(inspector.methods), edge)
        own = self.of_methods[:, : len(lines.component)]
        return np.nan_to_num(
            inspector.look(reports_and_damage, threshold, points.lives, inspector.now + times, failed, own)
        )

    def _mean(self, life: int, values: Float[np.ndarray, "*some points lines"]) -> np.ndarray:
        _, _, mass, classes = self.lives[life]
        return share(classes.summed(values * mass), classes.summed(mass)).astype("float32")

    def _reports(self, edges: set[float]) -> dict[float, Float[np.ndarray, "methods 2 times *states"]]:
        return {
            edge: np.stack([self._mean(life, self._seen(life, edge)[:-1]) for life in (IN_PLACE, NEW)], 1)
            for edge in edges
            if np.isfinite(edge)
        }

    def _mendable(self, limits: Any, beyond: Any) -> np.ndarray:
        times = len(self.inspector.years) + 1
        shape = self.classes.summed(self.line_mass).shape
        mendable = np.ones((len(limits), 2, times, *shape), "float32")
        for life in (IN_PLACE, NEW) if np.isfinite(limits).any() else ():
            damage = self._seen(life, 0)[-1]
            for kind, limit in enumerate(limits):
                mendable[kind, life] = self._mean(life, damage <= limit[self.lives[life][0].component])
        mendable[:, IN_PLACE] *= ~np.array(beyond)[:, None, :, None, None]
        return mendable

    def finds(
        self, method: Int[np.ndarray, " components"], time: int
    ) -> Float[np.ndarray, "components futures"]:
        """The chance that each component's `method` reports damage at this `time`, if nothing was done."""
        lines = self.lines
        chance = self._seen(IN_PLACE, 0)[method[lines.component], time, :, np.arange(len(lines.component))].T
        return read(lines, self.arrangement, self.evidence, (self.line_mass * chance).sum(0)[None])[0]

    def jointly(self, chance: Float[np.ndarray, "components futures"], concerned: np.ndarray) -> np.ndarray:
        """The `mass` of the `concerned` lives in place, jointly with an event of this `chance` by future."""

        def mass(chance: np.ndarray) -> np.ndarray:
            weight = pooled(self.lines, self.arrangement, self.evidence, self.future_weights * chance)
            return self.classes.summed(np.nan_to_num(self.line_mass * weight))

        given = share(mass(chance * concerned[:, None]), mass(concerned[:, None]))
        return self.states.mass[IN_PLACE] * given * concerned[:, None, None]


def _edges(levels: np.ndarray, deepest: Float[np.ndarray, " components"]) -> np.ndarray | None:
    """Of a measurement's classes. One is the `deepest` crack that the shallowest repair mends."""
    if len(levels) == 1:
        return None
    rounded = [float(f"{level:.{_DIGITS}g}") for level in levels[_LEVELS]]
    own = [float(f"{limit:.6g}") for limit in deepest]
    return np.sort(np.column_stack([np.tile(rounded, (len(deepest), 1)), own]), 1)


def _results(by_edge: dict[float, np.ndarray], method: int, edges: np.ndarray | None) -> np.ndarray:
    """See `HiddenStates.results`."""
    any_report = by_edge[0.0][method]
    edges = np.zeros((any_report.shape[2], 1)) if edges is None else edges
    at_least = np.zeros((*any_report.shape[:3], edges.shape[1] + 2, *any_report.shape[3:]), "float32")
    at_least[:, :, :, 0] = 1
    for edge, reports in by_edge.items():
        component, number = np.nonzero(edges == edge)
        at_least[:, :, component, number + 1] = reports[method][:, :, component]
    return (-np.diff(at_least, axis=3)).clip(0)


def _shows_deep(method: Any, edges: np.ndarray | None, deepest: np.ndarray) -> np.ndarray:
    """Marks the results that put a crack beyond a shallow repair."""
    if edges is None:
        return np.isfinite(deepest)[:, None] & [False, isinstance(method, Indicator)]
    lowest = np.column_stack([np.full(len(edges), -np.inf), edges])
    return (
        isinstance(method, Sizing) & np.isfinite(deepest)[:, None] & (lowest >= (1 - 1e-5) * deepest[:, None])
    )
