"""`plan`: the best fixed schedule, beside the baselines."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.display import Shown
from jaxrel.core.errors import ReliabilityError, require
from jaxrel.core.noise import fast_key
from jaxrel.core.ratio import ratio
from jaxrel.core.storage import FilePath, saved_json, write_json
from jaxrel.core.trees import in_default_precision
from jaxrel.lifetime import System
from jaxrel.lifetime.result import index_of, probability_of
from jaxrel.planning.baselines import baselines, ranking
from jaxrel.planning.costs import Cost, Costs
from jaxrel.planning.futures import Futures, futures
from jaxrel.planning.optimiser import optimise
from jaxrel.planning.rules import Schedule
from jaxrel.planning.simulator import check_costs, check_outcomes
from jaxrel.planning.trials import CandidateSchedule, Limits, Trials

FORMAT = 1


class Inspection(NamedTuple):
    year: int
    component: str
    method: str


class Plan(Shown):
    """An inspection plan, with its cost on futures that the search never saw.

    Attributes:
        schedule: What to inspect, and when.
        cost: Its expected cost.
        baselines: The costs of `none`, `periodic` and `threshold`, on the same futures.
        baseline_schedules: Their schedules.
        saving: The share saved on the best baseline, then its 95 % interval.
        complaint: Which limit could not be kept, if any.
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
            "cost": self.cost.to_dict(),
            "baselines": {
                name: cost.to_dict()
                | {"plan": rows(own := self.baseline_schedules[name]), "thresholds": thresholds(own)}
                for name, cost in self.baselines.items()
            },
            "saving": dict(zip(("mean", "lower", "upper"), self.saving.tolist(), strict=True)),
            "complaint": self.complaint,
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
        with saved_json(path, "plan", FORMAT) as content:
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
            )

    def __repr__(self) -> str:
        if not isinstance(self.saving, Array):
            return eqx.tree_pformat(self)
        years = ", ".join(map(str, np.asarray(self.schedule.years)))
        lines = [
            f"Plan: {len(self.inspections)} inspections in years {years}" if years else "Plan: no inspection",
            f"  cost {self.cost}",
            *(f"  baseline {name}: {cost.mean:.4g}" for name, cost in self.baselines.items()),
            "  it saves {:.1%} on the best baseline (95 %: {:.1%} to {:.1%})".format(*self.saving),
        ]
        return "\n".join([*lines, *([f"  {self.complaint}"] if self.complaint else [])])


def plan(
    system: System,
    costs: Costs,
    observations: Iterable[Any] = (),
    *,
    key: Array,
    now: int | None = None,
    budget: float | None = None,
    min_beta: float | None = None,
    effort: float = 1.0,
    progress: Callable[[float], None] | None = None,
    throw: bool = True,
) -> Plan:
    """The fixed schedule of least expected cost that the search finds, from the year after `now`.

    Args:
        system: The structure, with its components, load and methods.
        costs: What campaigns, inspections, repairs and a failure cost.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        now: The present year of the life; by default the last of the record.
        budget: The most money to spend on campaigns, inspections and repairs, expected and discounted.
        min_beta: The least annual reliability index that every year must keep.
        effort: The length of the search, as a multiple of the standard.
        progress: It is called with the share of the work that is done, from 0 to 1.
        throw: Whether to raise when a limit cannot be kept, or only to say so in the plan's `complaint`.

    Returns:
        The plan, with its cost and those of the baselines.

    Raises:
        InputError: If an argument is wrong.
        ReliabilityError: If a limit cannot be kept, and `throw` is set.
    """
    require(isinstance(system, System), f"plan needs a System, not {type(system).__name__}")
    check_costs(system, costs)
    require(budget is None or 0 <= budget < np.inf, f"budget must be a number from zero up, not {budget}")
    require(min_beta is None or -10 < min_beta < 10, f"min_beta must be a reliability index, not {min_beta}")
    require(0 < effort <= 100, f"effort must be above 0 and at most 100, not {effort}")
    limits = Limits(budget, None if min_beta is None else probability_of(min_beta))
    rows = list(observations)
    keys = jax.random.split(fast_key(key), 4)
    done = [0.0]

    def report(share: float | None = None) -> None:
        done[0] = done[0] if share is None else share
        if progress:
            progress(done[0])

    searched = futures(system, rows, key=keys[0], now=now)
    check_outcomes(searched, costs)
    report(0.1)
    order, thresholds = ranking(searched, costs)
    with jax.enable_x64(not _single_will_do(searched, costs, keys[1], thresholds)):
        trials = Trials(in_default_precision(searched), in_default_precision(costs), limits, keys[1], report)
        if hopeless := _out_of_reach(trials):
            trials.limits = limits = limits._replace(max_probability=None)
        candidates = baselines(trials, order)
        report(0.3)
        start = trials.best(list(candidates.values()))
        candidates["plan"] = optimise(
            trials, start, thresholds, effort, lambda share: report(0.3 + 0.6 * share)
        )
    del trials, searched
    result = _costed(
        candidates, Trials(futures(system, rows, key=keys[2], now=now), costs, limits, keys[3], report)
    )
    result = replace(result, complaint=hopeless or result.complaint)
    report(1)
    if result.complaint and throw:
        raise ReliabilityError(result.complaint, result)
    return result


def _single_will_do(searched: Futures, costs: Costs, key: Array, thresholds: np.ndarray) -> bool:
    """The search is twice as fast in float32, if the user's model gives the same cost in it."""
    if jnp.result_type(float) == jnp.float32:
        return True
    count = len(searched.model.system.components.names)
    years = np.asarray(searched.years)
    candidate = CandidateSchedule(
        years[[len(years) // 2]], np.full((1, count, len(thresholds)), 1 / len(thresholds)), thresholds
    )

    def mean() -> float:
        trials = Trials(
            in_default_precision(searched), in_default_precision(costs), Limits(None, None), key, lambda: None
        )
        return float(trials.measure([candidate], 1)[0].mean)

    double = mean()
    try:
        with jax.enable_x64(False):
            return abs(mean() - double) <= 0.01 * double
    except (ReliabilityError, TypeError):
        return False


def _out_of_reach(trials: Trials) -> str | None:
    """Why no plan can be shown to keep the floor, if so."""
    max_probability = trials.limits.max_probability
    years = trials.years
    methods = len(trials.costs.methods)
    if max_probability is None:
        return None
    everything = np.ones((len(years), trials.count, 1))
    candidates = [
        CandidateSchedule(years, everything * method, np.zeros(methods)) for method in np.eye(methods)
    ]
    annual = min((np.exp(c.annual.log_lower) for c in trials.measure(candidates, 2)), key=np.max)
    start = f"No plan keeps the annual reliability index at {index_of(max_probability):g}"
    end = "The plan ignores that floor."
    if annual.max() > max_probability:
        index = index_of(annual.max())
        year = years[annual.argmax()]
        return f"{start}: with every component inspected every year, it is {index:.2f} in year {year}. {end}"
    if max_probability < (unseen := float(trials.parts[0].unseen)):
        return f"{start} for sure: the futures resolve an index of only {index_of(unseen):.1f}. {end}"
    return None


def _costed(candidates: dict[str, CandidateSchedule], trials: Trials) -> Plan:
    parts = max(len(trials.parts), 64)
    limits = trials.limits
    system = trials.parts[0].model.system
    found = dict(zip(candidates, trials.measure(list(candidates.values()), parts), strict=True))
    found, schedules = jax.tree.map(
        jnp.asarray, (found, {name: d.schedule() for name, d in candidates.items()})
    )
    cost = found.pop("plan")
    schedule = schedules.pop("plan")
    rival = min(found, key=lambda name: trials.merit(found[name]))
    ours, theirs = (trials.sums(candidates[name], parts)[0].parts.sum(1) for name in ("plan", rival))
    share, _, half = ratio(ours, theirs) if theirs.sum() > 0 else (1.0, 0.0, 0.0)
    complaint = None
    now = trials.parts[0].now
    if limits.max_probability is not None and cost.annual.probability.max() > limits.max_probability:
        worst = int(cost.annual.probability.argmax())
        complaint = (
            "No plan was found that keeps the annual reliability index at "
            f"{index_of(limits.max_probability):g}{'' if limits.budget is None else ' within the budget'}: "
            f"under the best, it falls to {cost.annual.beta[worst]:.2f} in year {now + 1 + worst}. Lower "
            "the floor, or allow more."
        )
    elif limits.budget is not None and cost.spending > limits.budget:
        complaint = f"The best plan found spends {cost.spending:.4g}, over the budget of {limits.budget:g}."
    methods = trials.costs.methods
    measuring = tuple(name for name in methods if hasattr(system.methods[name], "true_value"))
    saving = 1 - share + jnp.array([0, -half, half])
    return Plan(
        schedule, cost, found, schedules, saving, system.components.names, methods, measuring, now, complaint
    )
