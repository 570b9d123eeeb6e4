"""`plan`: the best plan that the searches find, beside the baselines."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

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
from jaxrel.observations import Observation
from jaxrel.planning.acting.expectation import can_react
from jaxrel.planning.deciding.actions import actions_now
from jaxrel.planning.deciding.extension import extension_of
from jaxrel.planning.deciding.plans import Plan
from jaxrel.planning.drawing.futures import STANDARD_SAMPLES, futures, present_year
from jaxrel.planning.model.costs import Cost, Costs, Totals
from jaxrel.planning.model.inspector import Inspector, check_costs, check_outcomes
from jaxrel.planning.model.rulebook import Rulebook
from jaxrel.planning.model.rules import Schedule
from jaxrel.planning.reacting.search import ReactiveSearch
from jaxrel.planning.reacting.writing import from_schedule, if_nothing_is_found
from jaxrel.planning.schedules.best import best_drafts
from jaxrel.planning.schedules.candidates import Draft, Limits, Unreachable, freedom_of
from jaxrel.planning.schedules.costing import Costing, schedule_of
from jaxrel.planning.schedules.objective import Objective, merit
from jaxrel.planning.schedules.reach import give_up_what_is_out_of_reach, out_of_reach
from jaxrel.structures import Fleet

_MOST_FUTURES = 8  # times the standard
_OF_THE_FIXED = 0.6  # its share of the work, where a plan that reacts follows


def plan(
    system: System,
    costs: Costs,
    observations: Iterable[Any] = (),
    *,
    key: Array,
    now: int | None = None,
    fixed: bool = False,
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
    """The plan of least expected cost that the search finds: what to do now, and after each result.

    Args:
        system: The structure, with its components, load and methods.
        costs: What campaigns, inspections, repairs and a failure cost.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        now: The present year of the life; by default the last of the record.
        fixed: Whether to find only a schedule, from the year after `now`, that repairs whatever it finds.
        budget: The most money to spend on campaigns, inspections and repairs, expected and discounted.
        min_beta: The least reliability index that every year must keep, on average over what may be found. In
            a fleet it holds for each asset.
        target_on: What that applies to: `annual`, `hazard`, or `cumulative` from now on.
        max_inspections: The most in one campaign, whatever is found.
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
    report(0.2)
    model = Objective(Costing(drawn, costs, keys[1], report), freedom, limits, keys[2])
    unreached, starts = (None, []) if min_beta is None else give_up_what_is_out_of_reach(model)
    last = 1 if fixed else _OF_THE_FIXED
    drafts = best_drafts(model, starts, effort, lambda share: report(last * (0.5 + 0.5 * share)))
    options = {name: _fixed_option(model, draft) for name, draft in drafts.items()}
    best = _ranked(dict(reversed(options.items())), model.limits)[0]
    baselines = {name: option for name, option in options.items() if name != "fixed"}
    outcome = _Searched(options[best], baselines, model.limits, unreached)
    if not fixed:
        outcome = _with_reaction(model, rows, limits, outcome, drafts[best], effort)
    result = _as_plan(model, rows, outcome, limits, min_beta, target_on)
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


class _Option(NamedTuple):
    """A plan or a baseline, with its true cost."""

    schedule: Schedule  # if nothing is found
    rules: Rulebook | None  # None for a fixed schedule
    totals: Totals
    cost: Cost
    overdue: list[str]  # the components that it leaves longer than their interval


def _fixed_option(model: Objective, draft: Draft) -> _Option:
    costing = model.costing
    late = np.array(costing.futures.model.system.components.names)[model.freedom.overdue(draft)].tolist()
    return _Option(
        schedule_of(draft, costing.futures.now), None, costing.totals(draft), costing.cost(draft), late
    )


def _ranked(options: Mapping[str, _Option], limits: Limits) -> list[str]:
    """By the estimates alone, as a reader of the result would judge."""

    def rank(name: str) -> tuple[int, float]:
        cost = options[name].cost
        return len(options[name].overdue), merit(float(cost.mean), limits.excess_of(cost))

    return sorted(options, key=rank)


class _Searched(NamedTuple):
    """Of the searches."""

    plan: _Option
    baselines: dict[str, _Option]
    limits: Limits  # less those that are out of reach
    out_of_reach: str | None
    lower_bound: float | None = None


def _with_reaction(
    model: Objective,
    rows: Sequence[Observation],
    asked: Limits,
    fixed: _Searched,
    draft: Draft,
    effort: float,
) -> _Searched:
    """The `fixed` outcome becomes a baseline. `draft` is its schedule."""
    baselines = fixed.baselines | {"fixed": fixed.plan}
    outcome = fixed._replace(baselines=baselines)
    if not can_react(model.costing.futures, model.costing.costs):
        return outcome
    search = ReactiveSearch(model, rows, draft, asked, effort)
    if not search.can_act:
        return outcome._replace(lower_bound=search.lower_bound(None))
    if fixed.out_of_reach and asked.max_probability.max() > model.costing.futures.unseen:
        # Work at once, or a repair that is made unseen, may reach what no schedule can.
        least = np.min(
            [search.least_probability(), *(asked.probability(one.cost) for one in baselines.values())], 0
        )
        is_early = np.arange(model.years) < search.open_times[0]
        is_free = ((least > asked.max_probability) | is_early) & np.isinf(fixed.limits.max_probability)
        limits = asked._replace(max_probability=np.where(is_free, np.inf, asked.max_probability))
        outcome = outcome._replace(limits=limits, out_of_reach=out_of_reach(model, asked, least, is_early))
    best = search.best(outcome.limits)
    schedule = if_nothing_is_found(best.rules, model.inspector)
    options = baselines | {"plan": _Option(schedule, best.rules, best.totals, best.cost, best.overdue)}
    chosen = options[_ranked(dict(reversed(options.items())), outcome.limits)[0]]
    bound = search.lower_bound(best)
    return outcome._replace(plan=chosen, lower_bound=bound and min(bound, float(chosen.cost.lower)))


def _as_plan(
    model: Objective,
    rows: Sequence[Observation],
    outcome: _Searched,
    asked: Limits,
    min_beta: float | None,
    target_on: str,
) -> Plan:
    chosen, baselines = outcome.plan, outcome.baselines
    futures, costs = model.costing.futures, model.costing.costs
    system = futures.model.system
    rival = _ranked(baselines, outcome.limits)[0]
    late = f"Closed years or full campaigns leave {first_few(chosen.overdue)} longer than max_interval."
    complaints = [
        outcome.out_of_reach,
        _complaint(chosen.cost, outcome.limits, futures.now),
        chosen.overdue and late,
    ]
    ours, theirs = (option.totals.parts.sum(1) for option in (chosen, baselines[rival]))
    ours, theirs = ours / chosen.totals.stands.sum(), theirs / baselines[rival].totals.stands.sum()
    share, _, half = BriefKernel(ratio)(ours, theirs) if theirs.sum() > 0 else (1.0, 0.0, 0.0)
    measuring = tuple(
        name
        for name, levels, reaches in zip(
            costs.methods, model.thresholds, model.freedom.reachable.T, strict=True
        )
        if len(levels) > 1 and reaches.any()
    )
    rules = chosen.rules or from_schedule(
        Inspector(futures, costs, chosen.schedule.repair), chosen.schedule, measuring
    )
    is_past = asked.probability(baselines["none"].cost)[:, 0] > asked.max_probability[:, 0]
    within = asked.probability(chosen.cost) <= asked.max_probability
    return Plan(
        schedule=chosen.schedule,
        cost=jax.device_put(chosen.cost),
        baselines=dict(
            zip(baselines, jax.device_put([option.cost for option in baselines.values()]), strict=True)
        ),
        baseline_schedules={name: option.schedule for name, option in baselines.items()},
        saving=jnp.asarray(1 - float(share) + float(half) * np.array([0, -1, 1])),
        components=system.components.names,
        methods=costs.methods,
        measuring=measuring,
        now=futures.now,
        complaint=" ".join(part for part in complaints if part) or None,
        rival=rival,
        min_beta=None if min_beta is None else float(min_beta),
        target_on=target_on,
        rules=rules,
        reacts=chosen.rules is not None,
        actions=actions_now(system, rows, rules, futures.now, is_past[model.risk.asset_of]),
        lower_bound=outcome.lower_bound,
        asset_names=system.member_names if model.inspector.is_fleet else (),
        extension=extension_of(model.inspector, chosen.totals, within),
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
