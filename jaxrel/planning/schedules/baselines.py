"""The rules of thumb that a plan must beat. Each may choose its method, its threshold and its kind of repair.

- `periodic` visits the most important components at a fixed interval, from a first year of its choice.
- `threshold` visits them in the year before the structure's probability would pass a level.
- `due` visits each component before its own part of the risk would pass a level. A campaign also takes those
  that would fall due within some more years.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxrel.planning.schedules.candidates import Draft
from jaxrel.planning.schedules.objective import Objective

_SWEEPS = 3
_LEVELLED = 0.5  # for the ranking, a year counts by the root of its probability
_IN_TURN = 16  # components that are ranked one by one; later ones go in growing groups
_RESTARTS = 2  # earlier results from which a search starts again
_COARSE = 9  # values of a setting that are tried before the best is refined
_LEVELS = 65
_LOWEST_LEVEL = 1e-4  # of the highest that a rule could be set to


class RuleSettings(NamedTuple):
    """Places in the lists of what each setting can be."""

    timing: int  # the interval, or the level
    extent: int  # how many components, or how many more years
    method: int
    threshold: int
    repair: int
    first: int  # the year of the first campaign; only `periodic` chooses it


def _ranking(model: Objective) -> Int[np.ndarray, " components"]:
    """The components by what inspecting them gains, given that those before them are inspected.

    Of two members that matter only together, one is then enough.
    """
    idle = model.course(model.empty()).look_ahead()
    inspected = model.course(model.everything(model.typical_years, 0)).look_ahead()
    order = np.zeros(0, int)
    while len(order) < model.count:
        gain = model.parts(np.where(np.isin(np.arange(model.count), order), inspected, idle))
        score = np.sum(gain / gain.sum(1, keepdims=True).clip(1e-300) ** _LEVELLED, axis=0)
        score[order] = -np.inf
        order = np.append(
            order,
            np.argsort(-score, kind="stable")[: min(1 + len(order) // _IN_TURN, model.count - len(order))],
        )
    return order


class RuleSearch:
    """Finds a rule's best settings, one at a time. It remembers them for the next calibration."""

    def __init__(self, objective: Objective, rule: str) -> None:
        self.model = model = objective
        self.make: Callable[[RuleSettings, Draft, Draft | None], Draft] = getattr(self, f"_{rule}")
        idle = model.parts(model.course(model.empty()).look_ahead())
        self.order = _ranking(model)
        counts = np.unique(np.geomspace(1, model.freedom.most, 100).round().astype(int))
        shares = np.union1d(np.geomspace(_LOWEST_LEVEL, 2, _LEVELS), [1.0])
        self.timings, self.extents = {
            "periodic": (np.arange(1, max(model.years, 2)), counts),
            "threshold": (shares, counts),
            "due": (
                idle.max() * np.geomspace(_LOWEST_LEVEL**1.5, 1, 2 * _LEVELS),
                np.arange(1, model.years + 1),
            ),
        }[rule]
        timing = len(self.timings) // 5 if rule == "periodic" else 3 * len(self.timings) // 4
        extent = len(self.extents) // 5 if rule == "due" else len(self.extents) - 1
        # How many years the first campaign may choose among.
        self.first_year_count = max(model.years - 1, 1) if rule == "periodic" else 1
        self._drafts: dict[RuleSettings, Draft] = {}
        self._tried: list[RuleSettings] = []
        self.settings = RuleSettings(timing, extent, 0, len(model.thresholds[0]) // 2, 0, 0)

    def after(self, found: Sequence[Draft]) -> Draft:
        """The best near the settings of those `found` before; at first, of all."""
        model = self.model
        if not found:
            starts = [
                self.settings._replace(method=method, threshold=len(levels) // 2, repair=repair)
                for method, levels in enumerate(model.thresholds)
                for repair in range(len(model.repairs))
            ]
            self.settings = self._best_of([self._descend(start, coarse=True) for start in starts])
        self.settings = self._best_of(
            [self._descend(start, coarse=False) for start in self._tried[-_RESTARTS:] or [self.settings]]
        )
        self._tried.append(self.settings)
        return self._draft(self.settings)

    def _descend(self, settings: RuleSettings, *, coarse: bool) -> RuleSettings:
        sizes = {
            "first": self.first_year_count,
            "threshold": len(self.model.thresholds[settings.method]),
            "extent": len(self.extents),
        }
        for sweep in range(_SWEEPS):
            before = settings
            settings = self._along(settings, "timing", len(self.timings), coarse and sweep == 0)
            for name, size in sizes.items():
                settings = self._along(settings, name, size, coarse and sweep == 0)
                settings = self._traded(settings, name, size, "timing", len(self.timings))
            settings = self._traded(settings, "timing", len(self.timings), "extent", len(self.extents))
            settings = self._traded(settings, "first", sizes["first"], "extent", sizes["extent"])
            if settings == before:
                break
        return settings

    def _traded(
        self, settings: RuleSettings, name: str, size: int, other: str, other_size: int
    ) -> RuleSettings:
        """Under a target, a step in one setting pays only if the `other` follows."""
        step = max(size // (3 * _COARSE), 1)
        places = [
            int(place) for place in getattr(settings, name) + step * np.array([-1, 1]) if 0 <= place < size
        ]
        moved = [
            self._along(settings._replace(**{name: place}), other, other_size, False) for place in places
        ]
        return self._best_of([settings, *moved])

    def _along(self, settings: RuleSettings, name: str, size: int, coarse: bool) -> RuleSettings:
        """The best value of one setting: on a coarse grid if asked, and then by ever shorter steps."""
        step = max(size // _COARSE, 1) if coarse else max(size // (2 * _COARSE), 1)

        def among(places: Any) -> RuleSettings:
            return self._best_of(
                [
                    settings,
                    *(settings._replace(**{name: int(place)}) for place in places if 0 <= place < size),
                ]
            )

        if coarse:
            settings = among(range(size - 1, -1, -step))
        while step:
            before = settings
            settings = among(getattr(settings, name) + np.array([step, -step]))
            step = step // 2 if settings == before else step
        return settings

    def _best_of(self, options: Sequence[RuleSettings]) -> RuleSettings:
        best = options[0]
        for settings in options[1:]:
            rival = self._draft(best)
            if self.model.best([rival, self._draft(settings, rival)]).name != rival.name:
                best = settings
        return best

    def _draft(self, settings: RuleSettings, rival: Draft | None = None) -> Draft:
        """A rule stops short, and is not remembered, once it costs more than the `rival`."""
        if settings not in self._drafts:
            model = self.model
            empty = model.empty()
            threshold = list(empty.threshold)
            threshold[settings.method] = float(model.thresholds[settings.method][settings.threshold])
            start = empty._replace(threshold=tuple(threshold), repair=model.repairs[settings.repair])
            draft = self.make(settings, start, rival)
            if rival is not None and model.too_dear(draft, rival):
                return draft
            self._drafts[settings] = model.completed(draft)
        return self._drafts[settings]

    def _campaign(self, order: np.ndarray, count: int, method: int) -> np.ndarray:
        """The chances of a campaign on the first of these components that can be reached."""
        freedom = self.model.freedom
        chances = np.zeros(freedom.reachable.shape)
        chances[order[freedom.reachable[order, method]][: min(count, freedom.most)], method] = 1
        return chances

    def _periodic(self, settings: RuleSettings, start: Draft, rival: Draft | None) -> Draft:
        model = self.model
        interval = self.timings[settings.timing]
        count = self.extents[settings.extent]
        wanted = [
            model.freedom.latest_open(year, -1) for year in range(settings.first, model.years - 1, interval)
        ]
        years = np.unique([year for year in wanted if year is not None]).astype(int)
        chances = np.tile(self._campaign(self.order, count, settings.method), (len(years), 1, 1))
        return start._replace(years=years, chances=chances).without_empty()

    def _threshold(self, settings: RuleSettings, start: Draft, rival: Draft | None) -> Draft:
        """The level is a share of the target, or with none of the most that the probability reaches."""
        model = self.model
        share = self.timings[settings.timing]
        chances = self._campaign(self.order, self.extents[settings.extent], settings.method)
        highest = model.outcome(model.empty()).probability.max()
        level = share * np.minimum(model.limits.max_probability, highest)
        level = np.where(
            np.isinf(model.limits.max_probability) & np.isfinite(model.limits.max_probability).any(),
            np.inf,
            level,
        )

        def campaign(exposures: np.ndarray, done: int) -> tuple[int, np.ndarray] | None:
            hazard, measure = model.probabilities(exposures)
            # A cumulative target would be used up before the first campaign, so it is shared among the years.
            judged = hazard * model.years if model.limits.target_on == "cumulative" else measure
            missed = np.any(judged > level, axis=0)
            missed[: done + 1] = False
            return (int(missed.argmax()) - 1, chances) if missed.any() else None

        return self._followed(start, campaign, rival)

    def _due(self, settings: RuleSettings, start: Draft, rival: Draft | None) -> Draft:
        model = self.model
        level = self.timings[settings.timing]
        window = self.extents[settings.extent]
        method = settings.method

        def campaign(exposures: np.ndarray, done: int) -> tuple[int, np.ndarray] | None:
            part = model.parts(exposures) * model.freedom.reachable[:, method]
            part[: done + 1] = 0
            missed = np.any(part > level, axis=1)
            if not missed.any():
                return None
            first = int(missed.argmax())
            soon = part[first : first + window].max(0)
            return first - 1, self._campaign(
                np.argsort(-soon, kind="stable"), int(np.sum(soon > level)), method
            )

        return self._followed(start, campaign, rival)

    def _followed(
        self,
        draft: Draft,
        campaign: Callable[[np.ndarray, int], tuple[int, np.ndarray] | None],
        rival: Draft | None,
    ) -> Draft:
        """`campaign(exposures, done)` gives the next one's year and chances, once `done` years are past."""
        model = self.model
        course = model.course(draft)
        while (due := campaign(course.look_ahead(), course.done)) and due[1].any():
            year = model.freedom.latest_open(due[0], course.done - 1)
            if year is None:
                break
            draft = draft._replace(
                years=np.append(draft.years, year), chances=np.concatenate([draft.chances, due[1][None]])
            )
            if rival is not None and model.too_dear(draft, rival):
                return draft
            course.inspect(year, due[1])
        model.outcome(draft, course)
        return draft
