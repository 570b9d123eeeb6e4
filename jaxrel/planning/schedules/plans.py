"""A plan with its baselines, and its file."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.display import Columns, Shown
from jaxrel.core.storage import FilePath, saved_json, write_json
from jaxrel.planning.model.costs import Cost
from jaxrel.planning.model.rules import Schedule
from jaxrel.planning.plots import plot_plan

FORMAT = 1


class Inspection(NamedTuple):
    year: int
    component: str
    method: str


class Plan(Shown):
    """An inspection plan, with its cost.

    Attributes:
        schedule: What to inspect, and when.
        cost: Its expected cost.
        baselines: The costs of `none`, `periodic`, `threshold` and `due`, on the same futures.
        baseline_schedules: Their schedules.
        saving: The share saved on the `rival`, then its 95 % interval.
        complaint: Which limit could not be kept, if any.
        rival: The cheapest baseline that keeps the limits; if none does, the one that comes closest.
        min_beta: The target that it was made for, if any.
        target_on: What that applies to.
    """

    schedule: Schedule
    cost: Cost
    baselines: dict[str, Cost]
    baseline_schedules: dict[str, Schedule]
    saving: Array
    components: tuple[str, ...] = eqx.field(static=True)
    methods: tuple[str, ...] = eqx.field(static=True)
    measuring: tuple[str, ...] = eqx.field(static=True)  # the methods for which the threshold counts
    now: int = eqx.field(static=True)
    complaint: str | None = eqx.field(static=True)
    rival: str = eqx.field(static=True)
    min_beta: float | None = eqx.field(static=True)
    target_on: str = eqx.field(static=True)

    @property
    def inspections(self) -> list[Inspection]:
        return self._listed(self.schedule)

    @property
    def thresholds(self) -> dict[str, float]:
        """For each measuring method, the least value that is repaired."""
        return {name: float(self.schedule.threshold[self.methods.index(name)]) for name in self.measuring}

    @property
    def years(self) -> np.ndarray:
        """Those that remain."""
        return self.now + 1 + np.arange(len(self.cost.annual.cov))

    def _listed(self, schedule: Schedule) -> list[Inspection]:
        years = np.asarray(schedule.years)
        places = np.argwhere(np.asarray(schedule.inspections))
        return [Inspection(int(years[k]), self.components[i], self.methods[m]) for k, i, m in places]

    def _columns(self) -> Columns:
        return {name: [getattr(row, name) for row in self.inspections] for name in Inspection._fields}

    def _draw(self, *, target_beta: float | None = None, commissioned: Any = None) -> Any:
        return plot_plan(self, target_beta, commissioned)

    def to_dict(self) -> dict[str, Any]:
        """The plan as `jaxrel plan --json` prints it.

        Returns:
            Plain numbers, text and lists.
        """

        def rows(schedule: Schedule) -> list[dict[str, Any]]:
            return [row._asdict() for row in self._listed(schedule)]

        def thresholds(schedule: Schedule) -> dict[str, float]:
            return {name: float(schedule.threshold[self.methods.index(name)]) for name in self.measuring}

        return {
            "kind": "plan",
            "format": FORMAT,
            "now": self.now,
            "plan": rows(self.schedule),
            "thresholds": self.thresholds,
            "repair": self.schedule.repair,
            "cost": self.cost.to_dict(),
            "baselines": {
                name: cost.to_dict()
                | {
                    "plan": rows(own := self.baseline_schedules[name]),
                    "thresholds": thresholds(own),
                    "repair": own.repair,
                }
                for name, cost in self.baselines.items()
            },
            "saving": dict(zip(("mean", "lower", "upper"), self.saving.tolist(), strict=True)),
            "complaint": self.complaint,
            "rival": self.rival,
            "min_beta": self.min_beta,
            "target_on": self.target_on,
            "components": list(self.components),
            "methods": list(self.methods),
        }

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the plan as JSON, whole or not at all.

        Args:
            path: The file.
            overwrite: Whether to replace a file that exists.

        Raises:
            InputError: If the file exists or cannot be written.
        """
        write_json(path, self.to_dict(), overwrite=overwrite)

    @staticmethod
    def load(path: FilePath) -> "Plan":
        """Read what `save` or `jaxrel plan --json` wrote.

        Args:
            path: The file.

        Returns:
            The plan.

        Raises:
            InputError: If the file is no whole plan.
        """
        with saved_json(path, "plan", FORMAT) as saved:
            content = _migrated(saved)
            components = tuple(content["components"])
            methods = tuple(content["methods"])

            def schedule(part: dict[str, Any]) -> Schedule:
                years = sorted({row["year"] for row in part["plan"]})
                chances = np.zeros((len(years), len(components), len(methods)))
                for row in part["plan"]:
                    chances[
                        years.index(row["year"]),
                        components.index(row["component"]),
                        methods.index(row["method"]),
                    ] = 1
                return Schedule(
                    np.array(years),
                    chances,
                    threshold=np.array([part["thresholds"].get(m, 0) for m in methods]),
                    repair=part["repair"],
                )

            others = content["baselines"]
            return Plan(
                schedule(content),
                Cost.from_dict(content["cost"]),
                {name: Cost.from_dict(part) for name, part in others.items()},
                {name: schedule(part) for name, part in others.items()},
                jnp.array([content["saving"][name] for name in ("mean", "lower", "upper")], float),
                components,
                methods,
                tuple(content["thresholds"]),
                int(content["now"]),
                content["complaint"],
                content["rival"],
                content["min_beta"],
                content["target_on"],
            )

    def __repr__(self) -> str:
        if not isinstance(self.saving, Array):
            return eqx.tree_pformat(self)
        years = ", ".join(map(str, np.asarray(self.schedule.years)))

        def verdict(cost: Cost) -> str:
            if self.min_beta is None:
                return ""
            return f"; {'keeps' if cost._keeps(self.min_beta, self.target_on) else 'breaks'} the target"

        lines = [
            f"Plan: {len(self.inspections)} inspections in years {years}" if years else "Plan: no inspection",
            f"  cost {self.cost}{verdict(self.cost)}",
            *(f"  baseline {name}: {cost.mean:.4g}{verdict(cost)}" for name, cost in self.baselines.items()),
            "  it saves {1:.1%} on {0} (95 %: {2:.1%} to {3:.1%})".format(self.rival, *self.saving),
        ]
        return "\n".join([*lines, *([f"  {self.complaint}"] if self.complaint else [])])


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """A saved plan with all of today's entries. The first plans had no target, no named repair, and of the
    probabilities only `annual`; the others become NaN.
    """

    def whole(cost: dict[str, Any]) -> dict[str, Any]:
        unknown = {name: [None] * len(values) for name, values in cost["annual"].items()}
        return {"hazard": unknown, "cumulative": unknown, "repair": None} | cost

    baselines = {name: whole(cost) for name, cost in content["baselines"].items()}
    defaults = {"repair": None, "min_beta": None, "target_on": "annual"}
    rival = content.get("rival") or min(baselines, key=lambda name: baselines[name]["mean"])
    return defaults | content | {"cost": whole(content["cost"]), "baselines": baselines, "rival": rival}
