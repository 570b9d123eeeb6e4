"""The cost of following a rulebook.

Given a future, the components go through their steps independently. An alert would tie them together, so the
results that it watches are drawn in each future. Given those too, they are independent again.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import on_host, share
from jaxrel.core.errors import require, unknown
from jaxrel.planning.acting.bills import Bills
from jaxrel.planning.acting.following import LEAVE, Follower, LineTables, RepairKind, StepTable, member_method
from jaxrel.planning.acting.lines import Arrangement, arranged, lines_of, read
from jaxrel.planning.acting.points import PAST, given_the_record, points_of, times_of
from jaxrel.planning.acting.renewal import LossTables, over_runs
from jaxrel.planning.acting.survival import SingleLosses
from jaxrel.planning.acting.uniforms import seeds_of
from jaxrel.planning.model.costs import Costs
from jaxrel.planning.model.futures import Futures, FutureStates
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.rulebook import UNNAMED_REPAIR, Rulebook
from jaxrel.planning.model.steps import Steps

_STRATA = 8  # neighbouring futures are alike, so among so many the drawn results are spread evenly


class _Starts(NamedTuple):
    """How each component begins: as usual, and then if it is a watched one found or an alerted neighbour."""

    step: Int[np.ndarray, "2 components"]
    is_watched: Bool[np.ndarray, " components"]
    watches: Float[np.ndarray, "components components"] | None
    needed: Float[np.ndarray, " components"]


def repair_names(costs: Costs) -> list[str]:
    return list(costs.repairs or [UNNAMED_REPAIR])


def _as_arrays(rules: Rulebook, inspector: Inspector) -> tuple[StepTable, _Starts]:
    costs = inspector.costs
    names = {name: number for number, name in enumerate(inspector.model.system.components.names)}
    place = {None: LEAVE} | {number: row for row, number in enumerate(rules.steps)}
    results = max([2, *(len(step.then) for step in rules.steps.values())])
    table = StepTable(
        time=np.zeros(len(rules.steps), int),
        action=np.zeros(len(rules.steps), int),
        then=np.full((len(rules.steps), results), LEAVE),
        edges=np.full((len(rules.steps), results - 1), np.inf),
    )
    for row, (number, step) in enumerate(rules.steps.items()):
        known = repair_names(costs) if step.is_repair else costs.methods
        require(
            step.action in known, f"step {number}: the costs have an {unknown('action', step.action, known)}"
        )
        require(
            inspector.now <= step.year <= inspector.last,
            f"step {number}: its year must be from {inspector.now}, which is now, to {inspector.last}",
        )
        later = [then for then in step.then if then is not None]
        require(
            all(
                then in rules.steps and then > number and rules.steps[then].year >= step.year
                for then in later
            ),
            f"step {number}: it must lead to steps with higher numbers, in the same year or a later one",
        )
        table.time[row] = step.year - inspector.now
        table.action[row] = known.index(step.action) + len(costs.methods) * step.is_repair
        table.then[row, : len(step.then)] = [place[then] for then in step.then]
        table.edges[row, : max(len(step.edges), 1)] = step.edges or 0

    def numbers(components: Any) -> list[int]:
        for name in components:
            require(name in names, f"the rules name an {unknown('component', name, names)}")
        return [names[name] for name in components]

    count = len(names)
    watches = np.zeros((count, count), "float32") if rules.alerts else None
    starts = _Starts(np.full((2, count), LEAVE), np.zeros(count, bool), watches, np.full(count, np.inf))
    starts.step[:, numbers(rules.first)] = [place[number] for number in rules.first.values()]
    for alert in rules.alerts:
        assert watches is not None
        neighbours, watched = numbers(alert.first), numbers(alert.watched)
        starts.step[1, neighbours] = [place[number] for number in alert.first.values()]
        starts.is_watched[watched] = True
        starts.needed[neighbours] = alert.needed
        watches[np.ix_(neighbours, watched)] = 1
    return table, starts


def shallowest(inspectors: list[Inspector]) -> Inspector:
    """That whose repair keeps the most variables."""
    return min(inspectors, key=lambda inspector: int(np.sum(inspector.layout.fresh)))


def _for_the_lines(futures: Futures, inspectors: list[Inspector]) -> Inspector:
    """Futures that share a line agree only on what one kind of repair keeps."""
    base = shallowest(inspectors)
    layout = replace(base.layout, most_lines=max(one.layout.most_lines for one in inspectors))
    if len(inspectors) > 1 and futures.model.system.components.shared_count:
        layout = replace(layout, aligned=(False,) * base.count)
    return eqx.tree_at(lambda inspector: inspector.layout, base, layout)


def obeyed(
    futures: Futures, costs: Costs, rules: Rulebook, key: Array
) -> tuple[Futures, Inspector, LossTables, Bills, Steps, Any]:
    """The arguments of `expectation.totals_of`."""
    table, starts = _as_arrays(rules, Inspector(futures, costs))
    kinds = dict(enumerate(costs.repairs or [None], len(costs.methods)))
    used = {
        action: Inspector(futures, costs, name) for action, name in kinds.items() if action in table.action
    }
    inspector = _for_the_lines(futures, list(used.values()) or [Inspector(futures, costs)])
    seeds = seeds_of(key, len(futures.states.weight))
    futures, arrangement = arranged(replace(futures, states=on_host(futures.states)), inspector, seeds)
    singles = SingleLosses.of(inspector, futures.states.joined().time_invariant)
    survives = np.exp(singles.in_years(inspector.years - 1).alone).mean((0, 2))[inspector.member_of]

    def of_run(run: FutureStates, seed: Any) -> tuple[Any, LineTables]:
        return _of_run(futures, inspector, used, arrangement, table, starts, survives, run, seed)

    past, found = over_runs(futures, of_run, seeds, side_by_side=False)
    times = np.unique(table.time)
    steps = Steps.of(futures.now + times, futures.now, inspector.last)
    ends_a_year = (steps.length > 0)[:, None, None]
    first, again = (part[1 + steps.year] * ends_a_year for part in (found.first, found.again))
    nothing = 0 * found.work[times]
    losses = LossTables(past, first, again, found.lost_repairs[times], found.sound_repairs[times], nothing)

    lost = np.concatenate([past.sum(0)[None], found.first[1:]])
    years_lost = (times[:, None] + 1 - np.arange(len(lost))).clip(0)
    stands = 1 - np.einsum("tyc,ycf->tcf", 1 - survives ** years_lost[..., None], lost)
    by_member, work, inspections, repairs = (share(part[times], stands) for part in found[-4:])
    paid_already = 1 - inspector.not_yet_paid(by_member.swapaxes(0, 1).clip(max=1)).swapaxes(0, 1)
    inspections -= float(costs.inspection[member_method(inspector)]) * by_member * paid_already
    return futures, inspector, losses, Bills(work.clip(max=1), inspections, repairs), steps, seeds[0]


def _stratified(random: np.random.Generator, components: int, futures: int) -> np.ndarray:
    """Uniforms that are independent among the components."""
    strata = np.tile(np.arange(_STRATA), (components, -(-futures // _STRATA), 1))
    uniforms = (random.permuted(strata, axis=2) + random.random(strata.shape)) / _STRATA
    return uniforms.reshape(components, -1)[:, :futures]


def _of_run(
    futures: Futures,
    inspector: Inspector,
    used: dict[int, Inspector],
    arrangement: Arrangement,
    table: StepTable,
    starts: _Starts,
    survives: np.ndarray,
    run: FutureStates,
    seed: Any,
) -> tuple[Float[np.ndarray, "now components futures"], LineTables]:
    """The chance of a loss in each year up to now, and the tables by component and future."""
    lives = 2 + len(inspector.years)
    lines = lines_of(futures, inspector, arrangement, run, 1, seed)
    kinds = {
        action: RepairKind(own, lines_of(futures, own, arrangement, run, lives, seed))
        for action, own in used.items()
    }
    cuts = times_of(futures, lines, inspector.years)
    points = points_of(inspector, lines, 0, lines.start, cuts)
    mass, past = given_the_record(futures, inspector, run, lines, points)
    random = np.random.default_rng(seed)
    follower = Follower(inspector, table, kinds, lines, cuts, survives, random)
    is_watched = starts.is_watched[lines.component]

    def by_future(variant: int, likelihood: Any, concerned: Any) -> np.ndarray:
        given = mass * likelihood
        strands = follower.in_place(points, given * concerned, starts.step[variant, lines.component])
        tables = follower.follow(strands, np.where(is_watched, variant, -1))
        of_past = past * share(given[:PAST].sum(0), mass[:PAST].sum(0))
        return read(lines, arrangement, given.sum(0), np.concatenate([of_past, *tables]))

    if starts.watches is None:
        found = by_future(0, 1, True)
    else:
        watched = follower.in_place(points, mass, starts.step[0, lines.component]).only(is_watched)
        finds = np.zeros_like(mass)
        seen = follower.seen(watched, int(table.time[watched.step[0]]), 0)
        finds[:, is_watched] = seen[table.action[watched.step], :, np.arange(len(watched.step))].T
        chance = read(lines, arrangement, mass.sum(0), (mass * finds).sum(0)[None])[0]
        is_found = _stratified(random, *chance.shape) < chance
        differs = is_found | (starts.watches @ is_found >= starts.needed[:, None])
        concerned = (starts.is_watched | np.isfinite(starts.needed))[lines.component]
        found = np.where(
            differs, by_future(1, np.where(is_watched, finds, 1), concerned), by_future(0, 1 - finds, True)
        )
    return found[: futures.now], LineTables(*np.split(found[futures.now :], len(LineTables._fields)))
