"""A plan with its baselines, and its file."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.display import Columns, Shown
from jaxrel.core.storage import FilePath, saved_json, write_json
from jaxrel.lifetime import Band
from jaxrel.planning.deciding.actions import Action, in_brief
from jaxrel.planning.deciding.extension import Service
from jaxrel.planning.model.costs import Cost
from jaxrel.planning.model.rulebook import Rulebook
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
        actions: What to do at once.
        rules: What to do after each result.
        reacts: Whether those are more than a fixed schedule that repairs whatever it finds.
        schedule: What to inspect, and when, if nothing is found.
        cost: The expected cost of following the rules.
        lower_bound: No plan that keeps the target can cost less. None where that cannot be proved.
        extension: With an income, each asset's best year to stop, by its name or under `structure`.
        baselines: The costs of `none`, `periodic`, `threshold`, `due` and `fixed`, on the same futures.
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
    rules: Rulebook | None = eqx.field(static=True)  # None only in a plan that was saved without them
    reacts: bool = eqx.field(static=True)
    actions: tuple[Action, ...] = eqx.field(static=True)
    lower_bound: float | None = eqx.field(static=True)
    asset_names: tuple[str, ...] = eqx.field(static=True)
    extension: dict[str, Service] | None = eqx.field(static=True)

    @property
    def assets(self) -> dict[str, Band]:
        """For a fleet, by name: each asset's hazard in the remaining years."""
        hazard = jax.device_get((self.cost.by_asset or {}).get("hazard"))
        return {
            name: jax.tree.map(jnp.asarray, hazard[number]) for number, name in enumerate(self.asset_names)
        }

    @property
    def inspections(self) -> list[Inspection]:
        return self._listed(self.schedule)

    @property
    def thresholds(self) -> dict[str, float]:
        """For each measuring method, the least value that is repaired. A plan that reacts has its `rules`."""
        return {} if self.reacts else self._thresholds(self.schedule)

    def _thresholds(self, schedule: Schedule) -> dict[str, float]:
        return {name: float(schedule.threshold[self.methods.index(name)]) for name in self.measuring}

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

        hazards = self.cost.by_asset["hazard"].to_dict()["probability"] if self.cost.by_asset else []
        extension = {name: service._asdict() for name, service in (self.extension or {}).items()}
        return {
            "kind": "plan",
            "format": FORMAT,
            "now": self.now,
            "actions": [action._asdict() for action in self.actions],
            "plan": rows(self.schedule),
            **({"rules": None, "alerts": None} if self.rules is None else self.rules.to_dict()),
            "reacts": self.reacts,
            "lower_bound": self.lower_bound,
            "assets": {name: {"hazard": own} for name, own in zip(self.asset_names, hazards, strict=True)}
            or None,
            "extension": extension or None,
            "thresholds": self.thresholds,
            "repair": self.schedule.repair,
            "cost": self.cost.to_dict(),
            "baselines": {
                name: cost.to_dict()
                | {
                    "plan": rows(own := self.baseline_schedules[name]),
                    "thresholds": self._thresholds(own),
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
                tuple(others["none"]["thresholds"]),
                int(content["now"]),
                content["complaint"],
                content["rival"],
                content["min_beta"],
                content["target_on"],
                rules=None if content["rules"] is None else Rulebook.from_dict(content),
                reacts=bool(content["reacts"]),
                actions=tuple(Action(**action) for action in content["actions"]),
                lower_bound=content["lower_bound"],
                asset_names=tuple(content["assets"] or ()),
                extension=content["extension"]
                and {
                    name: Service(own["best_year"], tuple(own["values"]))
                    for name, own in content["extension"].items()
                },
            )

    def __repr__(self) -> str:
        if not isinstance(self.saving, Array):
            return eqx.tree_pformat(self)
        years = ", ".join(map(str, np.asarray(self.schedule.years)))

        def verdict(cost: Cost) -> str:
            if self.min_beta is None:
                return ""
            return f"; {'keeps' if cost._keeps(self.min_beta, self.target_on) else 'breaks'} the target"

        what = f"{len(self.inspections)} inspections in years {years}" if years else "no inspection"
        lines = [
            f"Plan: {what}{', if nothing is found' * self.reacts}",
            *[f"  at once: {in_brief(self.actions)}"] * bool(self.actions),
            f"  cost {self.cost}{verdict(self.cost)}",
            *([] if self.lower_bound is None else [f"  no plan can cost less than {self.lower_bound:.4g}"]),
            *(f"  baseline {name}: {cost.mean:.4g}{verdict(cost)}" for name, cost in self.baselines.items()),
            "  it saves {1:.1%} on {0} (95 %: {2:.1%} to {3:.1%})".format(self.rival, *self.saving),
        ]
        return "\n".join([*lines, *([f"  {self.complaint}"] if self.complaint else [])])


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """A saved plan with all of today's entries. The first plans had no rules, no target, no named repair, and
    of the probabilities only `annual`; the others become NaN.
    """

    def whole(cost: dict[str, Any]) -> dict[str, Any]:
        unknown = {name: [None] * len(values) for name, values in cost["annual"].items()}
        return {"hazard": unknown, "cumulative": unknown, "repair": None} | cost

    baselines = {name: whole(cost) for name, cost in content["baselines"].items()}
    defaults: dict[str, Any] = {"target_on": "annual", "reacts": False, "actions": []}
    defaults |= dict.fromkeys(["repair", "min_beta", "rules", "lower_bound", "assets", "extension"])
    rival = content.get("rival") or min(baselines, key=lambda name: baselines[name]["mean"])
    return defaults | content | {"cost": whole(content["cost"]), "baselines": baselines, "rival": rival}
