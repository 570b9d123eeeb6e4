"""`plan`: the best fixed schedule, beside the baselines."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import AssumptionWarning, ReliabilityError, first_few, require, unknown
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.noise import fast_key
from jaxrel.core.ratio import ratio
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.lifetime import System
from jaxrel.lifetime.doubts import structure_doubts
from jaxrel.lifetime.model.checks import all_checked
from jaxrel.lifetime.result import INDEX_NAMES, MEASURES, checked_target_beta, index_of, probability_of
from jaxrel.planning.drawing.futures import STANDARD_SAMPLES, futures, present_year
from jaxrel.planning.model.costs import Cost, Costs
from jaxrel.planning.model.inspector import Inspector, check_costs, check_outcomes
from jaxrel.planning.schedules.baselines import RuleSearch
from jaxrel.planning.schedules.candidates import Draft, Limits, Unreachable, freedom_of
from jaxrel.planning.schedules.costing import Costing, schedule_of
from jaxrel.planning.schedules.objective import Objective, merit
from jaxrel.planning.schedules.plans import Plan
from jaxrel.planning.schedules.reach import give_up_what_is_out_of_reach
from jaxrel.planning.schedules.search import ScheduleSearch
from jaxrel.structures import Fleet

Search = Callable[[list[Draft]], Draft]  # from its results so far, to the next
RULES = "periodic", "threshold", "due"
_CALIBRATIONS = 4  # the most of each search, or twice that while it has found nothing within the limits
_WORTH_A_COSTING = 0.003  # a share of the cost
_MOST_FUTURES = 8  # times the standard


def plan(
    system: System,
    costs: Costs,
    observations: Iterable[Any] = (),
    *,
    key: Array,
    now: int | None = None,
    budget: float | None = None,
    min_beta: float | None = None,
    target_on: str = "annual",
    max_inspections: int | None = None,
    max_visits: int | None = None,
    max_interval: ArrayLike | None = None,
    closed_years: Sequence[int] = (),
    unreachable: Unreachable = (),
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
        min_beta: The least reliability index that every year must keep, on average over what may be found.
        target_on: What that applies to: `annual`, `hazard`, or `cumulative` from now on.
        max_inspections: The most in one campaign.
        max_visits: In a fleet, the most assets in one campaign.
        max_interval: The most years for which a component goes without an inspection, counted from its last
            row in the record, or from new. One number, or one for each component, with `inf` for no limit.
        closed_years: Years of the life in which there can be no campaign.
        unreachable: Components that cannot be inspected; or by method, those that it cannot.
        effort: The length of the search, as a multiple of the standard. Above 1 it also draws more futures.
        progress: It is called with the share of the work that is done, from 0 to 1.
        throw: Whether to raise when a limit cannot be kept, or only to say so in the plan's `complaint`.

    Returns:
        The plan, with its cost and those of the baselines.

    Raises:
        ReliabilityError: If a limit cannot be kept, and `throw` is set.
    """
    require(isinstance(system, System), f"plan needs a System, not {type(system).__name__}")
    check_costs(system, costs)
    require(budget is None or 0 <= budget < np.inf, f"budget must be a number from zero up, not {budget}")
    min_beta = checked_target_beta(min_beta, "min_beta")
    require(min_beta is None or min_beta < 10, f"min_beta must be a reliability index, not {min_beta}")
    require(target_on in MEASURES, f"target_on: {unknown('measure', target_on, MEASURES)}")
    require(0 < effort <= 100, f"effort must be above 0 and at most 100, not {effort}")
    rows = all_checked(system, observations)
    now = present_year(system, rows, now)
    freedom = freedom_of(
        system, costs, rows, now, max_inspections, max_visits, max_interval, closed_years, unreachable
    )
    for doubt in _assumptions(system, unreachable):
        warnings.warn(doubt, AssumptionWarning, stacklevel=2)
    is_fleet = isinstance(system.structure, Fleet)
    assets = len(system.member_names) if is_fleet else 1
    most = np.full((assets, system.years - now), np.inf if min_beta is None else probability_of(min_beta))
    # An asset that has failed stays so.
    measure = "cumulative" if is_fleet and target_on == "annual" else target_on
    limits = Limits(measure, most, math.inf if budget is None else float(budget))
    done = [0.0]

    def report(share: float | None = None) -> None:
        done[0] = done[0] if share is None else share
        if progress:
            progress(done[0])

    keys = jax.random.split(fast_key(key), 3)
    samples = round(STANDARD_SAMPLES * np.clip(effort, 1, _MOST_FUTURES))
    drawn = futures(system, rows, key=keys[0], now=now, samples=samples)
    check_outcomes(Inspector(drawn, costs))
    report(0.25)
    model = Objective(Costing(drawn, costs, keys[1], report), freedom, limits, keys[2])
    out_of_reach, starts = (None, []) if min_beta is None else give_up_what_is_out_of_reach(model)
    drafts = _search(model, starts, effort, lambda share: report(0.5 + 0.5 * share))
    result = _costed(drafts, model, min_beta, out_of_reach)
    report(1)
    if result.complaint and throw:
        raise ReliabilityError(result.complaint, result)
    return result


def _assumptions(system: System, unreachable: Unreachable) -> list[str]:
    """Those that can move the plan, as sentences. The futures warn of the record's."""
    found = structure_doubts(system)
    if isinstance(system.components.law, MixedLaws) and not isinstance(unreachable, Mapping):
        found.append(
            "a method that sees damage may be planned under every law; say by method what it cannot reach"
        )
    return found


def _search(
    model: Objective, starts: list[Draft], effort: float, report: Callable[[float], None]
) -> dict[str, Draft]:
    """The baselines, and the plan."""
    drafts = {"none": model.empty()}
    for number, rule in enumerate(RULES):
        drafts[rule] = _calibrated(model, RuleSearch(model, rule).after)
        report((number + 1) / (len(RULES) + 2))
    best = min((drafts[rule] for rule in RULES), key=model.true_merit)
    model.calibrate(best)
    starts = [model.completed(draft) for draft in (*drafts.values(), *starts)]
    found = _calibrated(model, ScheduleSearch(model, starts, effort).after)
    return drafts | {"plan": min([found, best], key=model.true_merit)}


def _calibrated(model: Objective, search: Search) -> Draft:
    """The best of a search's results by their true cost, to which the objective is corrected each time.

    It ends when the objective sees nothing that is worth costing.
    """
    found: list[Draft] = []
    for turn in range(2 * _CALIBRATIONS):
        draft = search(found)
        within = [one for one in found if model.true_excess(one).max() <= 0]
        if any(draft.name == one.name for one in found) or (within and turn >= _CALIBRATIONS):
            break
        least_gain = _WORTH_A_COSTING if model.count > 1 else 0  # one component's tables are all but exact
        if within and model.merit(draft) > min(map(model.merit, within)) - least_gain:
            break
        found.append(draft)
        model.calibrate(draft)
    return min(found, key=model.true_merit)


def _costed(
    drafts: dict[str, Draft], model: Objective, min_beta: float | None, out_of_reach: str | None
) -> Plan:
    costing = model.costing
    futures = costing.futures
    names = futures.model.system.components.names

    def rank(name: str) -> tuple[int, float]:
        """By the estimates alone, as a reader of the result would judge."""
        cost = costing.cost(drafts[name])
        return model.freedom.overdue(drafts[name]).sum(), merit(
            float(cost.mean), model.limits.excess_of(cost)
        )

    rival = min((name for name in drafts if name != "plan"), key=rank)
    drafts = drafts | {"plan": drafts[min(("plan", rival), key=rank)]}
    found = {name: costing.cost(draft) for name, draft in drafts.items()}
    late = [
        name for name, is_late in zip(names, model.freedom.overdue(drafts["plan"]), strict=True) if is_late
    ]
    complaints = [
        out_of_reach,
        _complaint(found["plan"], model.limits, futures.now),
        f"Closed years or full campaigns leave {first_few(late)} longer than max_interval." if late else None,
    ]
    ours, theirs = (costing.totals(drafts[name]).parts.sum(1) for name in ("plan", rival))
    share, _, half = BriefKernel(ratio)(ours, theirs) if theirs.sum() > 0 else (1.0, 0.0, 0.0)
    schedules = {name: schedule_of(draft, futures.now) for name, draft in drafts.items()}
    found = jax.device_put(found)
    methods = costing.costs.methods
    return Plan(
        schedule=schedules.pop("plan"),
        cost=found.pop("plan"),
        baselines={name: found[name] for name in schedules},
        baseline_schedules=schedules,
        saving=jnp.asarray(1 - float(share) + float(half) * np.array([0, -1, 1])),
        components=names,
        methods=methods,
        measuring=tuple(
            name for name, levels in zip(methods, model.thresholds, strict=True) if len(levels) > 1
        ),
        now=futures.now,
        complaint=" ".join(filter(None, complaints)) or None,
        rival=rival,
        min_beta=None if min_beta is None else float(min_beta),
        target_on=model.limits.target_on,
    )


def _complaint(cost: Cost, limits: Limits, now: int) -> str | None:
    log_excess = limits.excess_of(cost)
    worst = np.unravel_index(log_excess[:-1].argmax(), limits.max_probability.shape)
    if log_excess[:-1].max() > 0:
        reached = index_of(limits.probability(cost)[worst])
        target = f"{index_of(limits.max_probability[worst]):g}" + " within the budget" * (
            limits.budget < math.inf
        )
        return (
            f"No plan was found that keeps the {INDEX_NAMES[limits.target_on]} at {target}: under the best, "
            f"it falls to {reached:.2f} in year {now + 1 + worst[1]}. Lower the target, or allow more."
        )
    if log_excess[-1] > 0:
        return f"The best plan found spends {cost.spending:.4g}, over the budget of {limits.budget:g}."
    return None
