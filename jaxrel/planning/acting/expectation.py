"""The expected cost of a plan, as a pure function."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.arrays import compiled, constant, library, on_host, run, share
from jaxrel.core.errors import is_traced, require
from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.core.noise import checked_key
from jaxrel.core.status import Result, Status
from jaxrel.lifetime import System
from jaxrel.planning.acting import survival
from jaxrel.planning.acting.bills import Bills, schedule_bills
from jaxrel.planning.acting.fleet import fleet_totals
from jaxrel.planning.acting.histories import Correction, correction
from jaxrel.planning.acting.lines import arranged
from jaxrel.planning.acting.members import member_tables
from jaxrel.planning.acting.obeying import obeyed
from jaxrel.planning.acting.renewal import LossTables, loss_tables
from jaxrel.planning.acting.simulation import over_present_states, simulated_sums
from jaxrel.planning.acting.uniforms import seeds_of
from jaxrel.planning.model.costs import Cost, Costs, StepSums, Totals, summary
from jaxrel.planning.model.futures import Futures, LossSets
from jaxrel.planning.model.inspector import Inspector, check_outcomes
from jaxrel.planning.model.rulebook import Rulebook
from jaxrel.planning.model.rules import Rule, Schedule, Strategy, are_chances, fingerprinted_rule
from jaxrel.planning.model.steps import Steps

_HISTORIES = 1 / 16  # for each set
_UNTOLD = 0.01  # histories that hold much less than this share of a chance leave it as it is


def cost(
    futures: Futures,
    schedule: Schedule | Rule | Rulebook,
    costs: Costs,
    *,
    key: Array,
    system: System | None = None,
) -> Cost:
    """What following a schedule is expected to cost, over the futures and what inspections find in them.

    It can be jitted and differentiated: in the schedule's times, chances and threshold, in the costs, and in
    any parameter of the `system`. A `Rule` has no gradient in its times or in the deterioration.

    Args:
        futures: From `futures`.
        schedule: What to inspect, and when; a `Rule`; or a plan's `rules`, which cannot be traced.
        costs: What campaigns, inspections, repairs and a failure cost.
        key: From `jax.random.key(seed)`. With one key, the cost of a schedule is a smooth function.
        system: The futures' system with other parameter values, to vary the methods, the structure or the
            deterioration too.

    Returns:
        The discounted cost with its 95 % interval, its parts, and the probabilities of each year.

    Raises:
        ReliabilityError: If the model gave NaN.
    """
    if isinstance(schedule, Rulebook):
        futures = futures if system is None else futures.of(system)
        check_outcomes(Inspector(futures, costs))
        return summarised(futures, Inspector(futures, costs), rulebook_totals(futures, costs, schedule, key))
    kind = type(schedule).__name__
    require(isinstance(schedule, Schedule | Rule), f"expected a planning.Schedule or Rule, not {kind}")
    inspector = Inspector(futures, costs, schedule.repair)
    require(
        schedule.repair is not None or len(costs.repairs) < 2,
        f"the schedule must name its repair: one of {', '.join(costs.repairs)}",
    )
    wanted = inspector.count, len(costs.methods)
    require(schedule.threshold.shape in ((), wanted[1:]), "give one threshold, or one for each method")
    first, last = futures.now, inspector.last
    xp = library()
    times, threshold = on_host((schedule.years, schedule.threshold))
    in_time = (times >= first) & (times <= last)
    require(in_time, f"the schedule's years must be from {first}, which is now, to {last}")
    makes_sense = in_time.all() & (xp.diff(times) > 0).all() & xp.isfinite(threshold).all()
    if isinstance(schedule, Rule):
        schedule = fingerprinted_rule(schedule, *wanted)
    else:
        shape = schedule.inspections.shape[1:]
        require(
            shape == wanted, f"the schedule has {shape} components and methods, and the costs need {wanted}"
        )
        makes_sense &= are_chances(on_host(schedule.inspections), 2)
    if system is not None:
        futures = futures.of(system)
        inspector = Inspector(futures, costs, schedule.repair)
    check_outcomes(inspector)
    return expected(futures, inspector, schedule, key, makes_sense)


def expected(
    futures: Futures, inspector: Inspector, strategy: Strategy, key: Array, makes_sense: Any = True
) -> Cost:
    """The cost of any strategy. It is NaN unless that `makes_sense`."""
    return summarised(futures, inspector, run_totals(futures, inspector, strategy, key), makes_sense)


def summarised(futures: Futures, inspector: Inspector, totals: Totals, makes_sense: Any = True) -> Cost:
    result = summary(
        totals, inspector.costs.failure, futures.unseen, library().asarray(makes_sense), inspector.is_fleet
    )
    if not is_traced(result):
        Result(jnp.asarray(Status.UNDEFINED if np.isnan(result.mean) else Status.OK)).checked(True)
    return result


def run_totals(futures: Futures, inspector: Inspector, strategy: Strategy, key: Array) -> Totals:
    """The weighted totals of each run."""
    if not isinstance(strategy, Schedule) or futures.states.sets is None or inspector.repairs_carry_over:
        return _simulated(futures, inspector, strategy, checked_key(key))
    # On a CPU the stages take less time in NumPy than they would to compile.
    return (run if jax.default_backend() == "cpu" else compiled)(
        _summed, futures, inspector, strategy, checked_key(key)
    )


def can_react(futures: Futures, costs: Costs) -> bool:
    """Whether a rulebook can be costed: each component must have lives that can be summed by themselves."""
    carries_over = any(Inspector(futures, costs, name).repairs_carry_over for name in costs.repairs or [None])
    return futures.states.sets is not None and not carries_over


def rulebook_totals(futures: Futures, costs: Costs, rules: Rulebook, key: Array) -> Totals:
    require(is_eager(), "a plan's rules cannot be costed under jit or grad: use a Schedule or a Rule")
    require(can_react(futures, costs), "this structure's lives are simulated: use a Schedule or a Rule")
    with np.errstate(all="ignore"):
        return totals_of(*obeyed(futures, costs, rules, checked_key(key)))


@Kernel
def _simulated(futures: Futures, inspector: Inspector, strategy: Strategy, key: Array) -> Totals:
    steps = Steps.of(strategy.years, futures.now, inspector.last)
    if not futures.model.system.structure.continuous:
        components = eqx.filter(futures.model.system.components, eqx.is_inexact_array)
        steps = steps._replace(end=_without_gradient((steps.end, components))[0])
    played = partial(simulated_sums, inspector, strategy, steps)
    return _by_year(inspector, steps, over_present_states(futures, inspector, played, key))


@jax.custom_jvp
def _without_gradient(values: Any) -> Any:
    return values


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "This cost is simulated life by life, so it has no gradient in the campaigns' times or in the "
        "deterioration: they move the years of failure in steps. Use jax.lax.stop_gradient on those."
    )


def _summed(futures: Futures, inspector: Inspector, schedule: Schedule, key: Array) -> Totals:
    schedule = on_host(schedule)
    steps = Steps.of(schedule.years, futures.now, inspector.last)
    seeds = seeds_of(key, len(futures.states.weight))
    futures, arrangement = arranged(replace(futures, states=on_host(futures.states)), inspector, seeds)
    losses = loss_tables(futures, inspector, arrangement, schedule, steps, seeds)
    return totals_of(futures, inspector, losses, schedule_bills(inspector, schedule), steps, seeds[0])


def totals_of(
    futures: Futures, inspector: Inspector, losses: LossTables, bills: Bills, steps: Steps, seed: Any
) -> Totals:
    """From what a plan does to each component."""
    xp = library()
    tables = member_tables(inspector, losses, steps)
    if inspector.is_fleet:
        return fleet_totals(futures, inspector, tables, bills, steps)

    states = futures.states.joined()
    time_invariant = states.time_invariant
    singles = survival.SingleLosses.of(inspector, time_invariant)
    transitions = survival.transitions_of(tables, futures.now)
    standing = survival.standing_of(futures, tables, transitions, singles, steps)
    stands, chances = survival.of_single_losses(standing, singles.in_years(futures.now + steps.year), steps)
    histories = None
    if inspector.has_joint_losses:
        assert states.sets is not None
        given = futures, inspector, time_invariant
        fallen, added = survival.of_joint_losses(*given, states.sets, standing, singles, steps)
        stands, chances = stands + fallen, chances + added
        every = states.sets.weight.shape[1]
        some = max(round(_HISTORIES * every), 1)
        sets = LossSets(states.sets.lost[:, :some], states.sets.weight[:, :some] * every / some)
        histories = correction(*given, sets, tables, transitions, singles, steps, seed)

    stood = (stands - xp.cumsum(chances[:, 0], 0))[steps.of_campaign]
    campaigns = on_host(inspector.costs.campaign) * (1 - xp.prod(1 - bills.work, 1))
    repairs = standing.bill[steps.of_campaign] if bills.repairs is None else bills.repairs.sum(1)
    spent = xp.stack([stood * bill for bill in (campaigns, bills.inspections.sum(1), repairs)], 1)
    sums = jax.tree.map(partial(_by_run, futures), StepSums(stands, chances, spent))
    if histories is not None:
        sums = _corrected(steps, sums, jax.tree.map(partial(_by_run, futures), histories))
    return _by_year(inspector, steps, sums)


def _by_run(futures: Futures, values: Float[Array, "*some futures"]) -> Float[Array, "runs *some"]:
    weight = futures.states.weight
    return library().moveaxis((values.reshape(*values.shape[:-1], *weight.shape) * weight).sum(-1), -1, 0)


def _corrected(steps: Steps, sums: StepSums, histories: Correction) -> StepSums:
    """By the `histories`. The bills follow the chance to stand."""
    xp = library()
    stands = sums.stands + histories.stands[:, 0] - histories.stands[:, 1]
    true, taken = histories.chances.swapaxes(0, 1)
    whole = sums.chances.sum(0)
    untold = _UNTOLD * whole
    ratio = 1 + share(true.sum(0) - taken.sum(0), taken.sum(0) + untold)
    # The last term adds nothing to the sum of the runs, and gives their spread the ratio's error.
    noise = (true - ratio * taken) * share(whole, taken.sum(0) + untold)
    chances = sums.chances * ratio + constant(noise - noise.mean(0))

    def stood(stands: Any, chances: Any) -> Any:
        return (stands[:, None] - xp.cumsum(chances[..., 0], 1))[:, steps.of_campaign, None]

    return StepSums(stands, chances, sums.spent * share(stood(stands, chances), stood(*sums[:2])))


def _by_year(inspector: Inspector, steps: Steps, sums: StepSums) -> Totals:
    """In a year that campaigns split, the annual probability is the mean over its parts. A part counts with
    the highest chance from it to the end of the year, so that a campaign which mends nothing changes nothing.
    """
    xp = library()
    in_year = steps.year[:, None] == np.arange(len(inspector.years))

    def yearly(values: Float[Array, "runs steps"]) -> Array:
        return xp.where(in_year, values[..., None], 0).sum(1)

    fails, chance = sums.chances[..., 0], sums.chances[..., 1]
    is_later = np.triu(np.ones((len(steps.year),) * 2, bool)) & (steps.year[:, None] == steps.year)
    highest = xp.where(is_later, chance.sum(0), -xp.inf).argmax(1)
    fails, annual = yearly(fails), yearly(steps.length * chance[:, highest])
    annual = xp.where(fails.sum(0) > annual.sum(0), fails, annual)
    risk = on_host(inspector.costs.failure) * (fails * inspector.discount(inspector.years)).sum(
        1, keepdims=True
    )
    spent = sums.spent * inspector.discount(steps.time)[:, None]
    by_year = spent.sum(2) @ steps.in_years(inspector.now, inspector.last)
    parts = xp.concatenate([spent.sum(1), risk], 1)
    return Totals(sums.stands, parts, annual[:, None], fails[:, None], by_year[:, None])
