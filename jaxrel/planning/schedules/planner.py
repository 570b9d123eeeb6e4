"""`plan`: the best fixed schedule, beside the baselines."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import AssumptionWarning, ReliabilityError, require, unknown
from jaxrel.core.noise import fast_key
from jaxrel.core.ratio import ratio
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.lifetime import System
from jaxrel.lifetime.doubts import structure_doubts
from jaxrel.lifetime.model.checks import all_checked
from jaxrel.lifetime.model.pooling import pooled
from jaxrel.lifetime.result import INDEX_NAMES, MEASURES, checked_target_beta, index_of, probability_of
from jaxrel.planning.costs import Cost, Costs
from jaxrel.planning.schedules.approximation import Approximation, merit
from jaxrel.planning.schedules.baselines import RuleSearch
from jaxrel.planning.schedules.candidates import Draft, Limits, Unreachable, freedom_of
from jaxrel.planning.schedules.effort import number_of_futures
from jaxrel.planning.schedules.plans import Plan
from jaxrel.planning.schedules.search import ScheduleSearch
from jaxrel.planning.schedules.trials import Trials
from jaxrel.planning.simulation.futures import present_year
from jaxrel.planning.simulation.rules import Schedule
from jaxrel.planning.simulation.simulator import check_costs, check_outcomes
from jaxrel.planning.simulation.strata import resolved_futures

Search = Callable[[list[Draft]], Draft]  # from its results so far, to the next
RULES = "periodic", "threshold", "due"
_CALIBRATIONS = 7  # the most of each search, or twice that while it has found nothing within the limits
_WORTH_A_TRIAL = 0.003  # a share of the cost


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
        closed_years: Years of the life in which there can be no campaign.
        unreachable: Components that cannot be inspected; or by method, those that it cannot.
        effort: The length of the search, as a multiple of the standard. Above 1 it also draws more futures.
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
    min_beta = checked_target_beta(min_beta, "min_beta")
    require(min_beta is None or min_beta < 10, f"min_beta must be a reliability index, not {min_beta}")
    require(target_on in MEASURES, f"target_on: {unknown('measure', target_on, MEASURES)}")
    require(0 < effort <= 100, f"effort must be above 0 and at most 100, not {effort}")
    rows = all_checked(system, observations)
    system = pooled(system, rows, costs.methods)
    now = present_year(system, rows, now)
    freedom = freedom_of(system, costs, now, max_inspections, closed_years, unreachable)
    for doubt in _assumptions(system, unreachable):
        warnings.warn(doubt, AssumptionWarning, stacklevel=2)
    most = np.full(system.years - now, np.inf if min_beta is None else probability_of(min_beta))
    limits = Limits(target_on, most, math.inf if budget is None else float(budget))
    done = [0.0]

    def report(share: float | None = None) -> None:
        done[0] = done[0] if share is None else share
        if progress:
            progress(done[0])

    keys = jax.random.split(fast_key(key), 5)
    searched, fresh = resolved_futures(system, rows, keys[3:], now, number_of_futures(system, effort))
    check_outcomes(searched.futures, costs)
    report(0.2)
    model = Approximation(Trials(searched, costs, keys[0], report), freedom, limits, keys[1])
    typical = _first_calibration(model)
    out_of_reach = None if min_beta is None else _give_up_what_is_out_of_reach(model, typical, now)
    fresh_trials = Trials(fresh, costs, keys[2], report)
    drafts = _search(model, fresh_trials, effort, lambda share: report(0.3 + 0.55 * share))
    result = _costed(drafts, model, fresh_trials, min_beta, out_of_reach)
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


def _first_calibration(model: Approximation) -> Draft:
    """On doing nothing, and on a typical schedule, which is returned."""
    typical = model.everything(model.typical_years, 0)
    model.learn_interactions(typical)
    model.calibrate(model.empty())
    model.calibrate(typical)
    return typical


def _give_up_what_is_out_of_reach(model: Approximation, typical: Draft, now: int) -> str | None:
    """Frees the limits of the years in which no plan can keep the target, and says so."""
    limits = model.limits
    start = f"No plan keeps the {INDEX_NAMES[limits.target_on]} at {index_of(limits.max_probability[0]):g}"
    if limits.max_probability[0] < (unseen := float(model.resolved.futures.unseen)):
        free = np.ones(model.years, bool)
        resolved = f"the futures resolve only {index_of(unseen):.1f}"
        complaint = f"{start} for sure: {resolved}. The plan ignores that target."
    else:
        options = [
            model.everything(model.freedom.open_years, method)._replace(repair=repair)
            for method in range(len(model.thresholds))
            for repair in model.repairs
        ]
        utmost = min(options, key=lambda draft: model.outcome(draft).probability.sum())
        if model.log_excess(utmost)[:-1].max() < -1:  # so far within the target that the tables can tell
            return None
        reached = np.exp(getattr(model.trials.cost(utmost), limits.target_on).log_probability)
        free = reached > limits.max_probability
        if not free.any():
            return None
        worst = f"it is {index_of(reached.max()):.2f} in year {now + 1 + reached.argmax()}"
        first_campaign = min(model.freedom.open_years, default=model.years)
        if limits.target_on != "cumulative" and not free[first_campaign + 1 :].any():
            complaint = (
                f"{start}: {worst}, before any campaign can act. Inspect now; the plan keeps it from then on."
            )
        else:
            free[:] = True
            complaint = (
                f"{start}: with every component inspected every year, {worst}. The plan ignores that target."
            )
    model.limits = limits._replace(max_probability=np.where(free, np.inf, limits.max_probability))
    model.calibrate(typical)
    return complaint


def _search(
    model: Approximation, fresh: Trials, effort: float, report: Callable[[float], None]
) -> dict[str, Draft]:
    """The baselines, and the plan."""
    drafts = {"none": model.empty()}
    searches: dict[str, Search] = {}
    for number, rule in enumerate(RULES):
        searches[rule] = RuleSearch(model, rule).after
        drafts[rule] = _calibrated(model, searches[rule], [])
        report((number + 1) / (len(RULES) + 3))
    best = min(drafts.values(), key=model.true_merit)
    if len(best.years):
        model.learn_interactions(best)  # what is left uninspected changes which pairs matter
    model.calibrate(best)
    searches["plan"] = ScheduleSearch(model, list(drafts.values()), effort).after
    drafts["plan"] = min([_calibrated(model, searches["plan"], []), best], key=model.true_merit)
    report(1 - 1 / (len(RULES) + 3))

    # By the noise of the two sets of futures, a schedule just within a limit may pass it on the fresh ones.
    model.fresh = fresh
    for name, search in searches.items():
        if model.true_excess(drafts[name]).max() <= 0 and not model.holds_afresh(drafts[name]):
            model.calibrate(drafts[name])
            drafts[name] = _calibrated(model, search, [drafts[name]])
    return drafts


def _calibrated(model: Approximation, search: Search, found: list[Draft]) -> Draft:
    """The best of a search's results by the simulator, with the approximation fitted to each in turn.

    It ends when the approximation sees nothing that is worth a simulation.
    """
    for turn in range(2 * _CALIBRATIONS):
        draft = search(found)
        within = [one for one in found if model.true_excess(one).max() <= 0]
        if any(draft.name == one.name for one in found) or (within and turn >= _CALIBRATIONS):
            break
        least_gain = _WORTH_A_TRIAL if model.count > 1 else 0  # one component's tables are exact
        if within and model.merit(draft) > min(map(model.merit, within)) - least_gain:
            break
        found.append(draft)
        if model.fresh is not None:
            model.holds_afresh(draft)
        model.calibrate(draft)
    return min(found, key=model.true_merit)


def _costed(
    drafts: dict[str, Draft],
    model: Approximation,
    fresh: Trials,
    min_beta: float | None,
    complaint: str | None,
) -> Plan:
    """The plan with its costs on the fresh futures."""
    futures = fresh.resolved.futures
    limits = model.limits
    found = {name: fresh.cost(draft) for name, draft in drafts.items()}

    def excess(name: str) -> np.ndarray:
        return limits.excess_of(found[name])

    rival = min(
        (name for name in found if name != "plan"),
        key=lambda name: merit(float(found[name].mean), excess(name)),
    )
    if excess("plan").max() > 0 and excess(rival).max() <= 0:
        drafts = drafts | {"plan": drafts[rival]}
        found["plan"] = found[rival]
    complaint = " ".join(
        filter(None, [complaint, _complaint(found["plan"], limits, excess("plan"), futures.now)])
    )
    ours, theirs = (fresh.simulated(drafts[name]).totals.parts.sum(1) for name in ("plan", rival))
    share, _, half = ratio(ours, theirs) if theirs.sum() > 0 else (1.0, 0.0, 0.0)
    schedules = {
        name: Schedule(
            futures.now + 1 + draft.years,
            draft.chances,
            threshold=np.array(draft.threshold),
            repair=draft.repair,
        )
        for name, draft in drafts.items()
    }
    found = jax.tree.map(jnp.asarray, found)
    methods = fresh.costs.methods
    return Plan(
        schedule=schedules.pop("plan"),
        cost=found.pop("plan"),
        baselines={name: found[name] for name in schedules},
        baseline_schedules=schedules,
        saving=jnp.asarray(1 - float(share) + float(half) * np.array([0, -1, 1])),
        components=futures.model.system.components.names,
        methods=methods,
        measuring=tuple(
            name for name, levels in zip(methods, model.thresholds, strict=True) if len(levels) > 1
        ),
        now=futures.now,
        complaint=complaint or None,
        rival=rival,
        min_beta=None if min_beta is None else float(min_beta),
        target_on=limits.target_on,
    )


def _complaint(cost: Cost, limits: Limits, log_excess: np.ndarray, now: int) -> str | None:
    worst = int(log_excess[:-1].argmax())
    if log_excess[worst] > 0:
        reached = index_of(np.exp(getattr(cost, limits.target_on).log_probability[worst]))
        target = f"{index_of(limits.max_probability[worst]):g}" + " within the budget" * (
            limits.budget < math.inf
        )
        return (
            f"No plan was found that keeps the {INDEX_NAMES[limits.target_on]} at {target}: under the best, "
            f"it falls to {reached:.2f} in year {now + 1 + worst}. Lower the target, or allow more."
        )
    if log_excess[-1] > 0:
        return f"The best plan found spends {cost.spending:.4g}, over the budget of {limits.budget:g}."
    return None
