"""`futures`: from a system and its record to the states on which plans are costed."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp, softmax

from jaxrel.core.arrays import on_device, on_host
from jaxrel.core.errors import require, require_count
from jaxrel.core.kernel import Kernel
from jaxrel.core.ratio import UNSEEN
from jaxrel.core.status import Result, Status
from jaxrel.lifetime import System
from jaxrel.lifetime.allowance import for_planning
from jaxrel.lifetime.engines.job import RUNS as ENGINE_RUNS
from jaxrel.lifetime.model.checks import all_checked, beyond_repair
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.mending import is_shallow
from jaxrel.lifetime.model.record import evidence_years, last_year, life_table
from jaxrel.lifetime.model.system import dimension
from jaxrel.lifetime.model.unrepaired import named_components, open_findings
from jaxrel.lifetime.posterior import posterior_job
from jaxrel.observations import Method, Observation
from jaxrel.observations.detection import MemberIndicator
from jaxrel.planning.acting.renewal import idle_losses
from jaxrel.planning.drawing.assets import AssetPicks, picked_by_asset
from jaxrel.planning.drawing.pool import Severity, thinned
from jaxrel.planning.drawing.sets import SetSampler
from jaxrel.planning.drawing.surveying import survey
from jaxrel.planning.model.ageing import Ageing
from jaxrel.planning.model.futures import Futures, LossSets, states_of, whole_past
from jaxrel.planning.model.survey import Survey

RUNS = 8
STANDARD_SAMPLES = 2**15
_MOST_SAMPLES = 2**22
# In one run, at the standard effort:
_MOST_STATES = 256
_FEWEST_STATES = 16
_LIVES = 2**19  # states times components times years
_SETS = 2**14
_SET_ENTRIES = 2**18  # sets times members
_FEWEST_SETS = 8  # of a future
_SIMULATED_NUMBERS = 2**21  # states times their normals, where whole lives are simulated
_MOST_SIMULATED = 2**13
_POOL_NUMBERS = 2**22
_MOST_IN_POOL = 2**15
_RARE_EARLIER_LOSS = 1e-3  # below this chance, a loss that a repair has undone is taken to have acted alone
_FURTHER = 100  # about how much rarer a short life the engine's pool holds than plain samples would
_UNRESOLVED = 1e-12  # what lies beyond the ends of the lines


def present_year(system: System, observations: Sequence[Observation], now: int | None) -> int:
    """`now`, checked; by default the last year of the record."""
    latest = last_year(observations)
    require(latest < system.years, f"the record runs to the end of the life, year {latest}: nothing is left")
    return require_count("now", latest if now is None else now, latest, system.years - 1)


def futures(
    system: System,
    observations: Iterable[Any] = (),
    *,
    key: Array,
    now: int | None = None,
    samples: int | None = None,
) -> Futures:
    """Possible futures of a structure that has survived until now, given its record.

    Args:
        system: The structure, with its components, load and methods.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        now: The present year of the life; by default the last of the record.
        samples: The effort, as about the number of states of the structure that a cost looks at; by default
            32,768. Four times as many take four times as long, and at least halve the intervals.

    Returns:
        The futures, for `cost`, `value_of_information` and `monitoring_value`.

    Raises:
        ReliabilityError: If the model gave NaN.
    """
    require(isinstance(system, System), f"the first argument must be a System, not {type(system).__name__}")
    samples = require_count("samples", STANDARD_SAMPLES if samples is None else samples, RUNS, _MOST_SAMPLES)
    rows = given = all_checked(system, observations)
    now = present_year(system, rows, now)
    # That it has stood until now is taken anyway.
    rows = [row for row in rows if row.result != "survived" or row.value is not None]
    effort = 2.0 ** round(math.log2(samples / STANDARD_SAMPLES))
    system = for_planning(system, given, key, now)
    return _drawn(system, rows, key, now, effort, any(row.component is None for row in rows))


def _drawn(
    system: System, rows: list[Observation], key: Array, now: int, effort: float, past_is_drawn: bool
) -> Futures:
    job, model, engine = posterior_job(system, rows, key, "auto")
    of_whole = (model.method(name) for name in model.whole_methods)
    sees_failures = (method.counts_failures or isinstance(method, MemberIndicator) for method in of_whole)
    is_summed = not system.structure.continuous and all(sees_failures)
    past_is_drawn |= not is_summed
    # The losses of an ended life are otherwise worked out from its own normals, which do not tell its wall.
    past_is_drawn |= any(
        life.wall_from is not None and life.end <= now for life in life_table(model.system, rows)[0]
    )
    found = survey(model.system, job.observations, now, may_share=not past_is_drawn)
    ageing = Ageing(model, found.layouts[""], now)
    sampler = (
        SetSampler(ageing) if is_summed and ageing.columns.shape[1] > 1 and not ageing.is_fleet else None
    )
    severity = Severity(ageing, sampler, found, job.observations)
    beyond = jax.device_put(_beyond_repair(model.system, job.observations))
    random = np.random.default_rng(np.asarray(jax.random.key_data(job.key)))

    def futures_of(runs: Sequence[tuple[Sample, np.ndarray]], unseen: float = 0.0) -> Futures:
        """From each run's states, and ln of their weights."""
        log_total = logsumexp([log_weight for _, log_weight in runs])
        require(log_total > -np.inf, f"the model leaves no chance that the structure stands in year {now}")
        each = [
            states_of(model, *on_device((sample, np.exp(log_weight - log_total))), now, past_is_drawn)
            for sample, log_weight in runs
        ]
        states = on_device(jax.tree.map(lambda *parts: np.stack(parts), *each))
        return Futures(
            model, states, found, on_device(np.asarray(unseen)), beyond, now, past_is_drawn, effort
        )

    states = _states_in_a_run(ageing, found, is_summed, effort)
    pool = max(int(min(_POOL_NUMBERS * max(effort, 1) // model.dimension, _MOST_IN_POOL * effort)), states)
    # Markov chains are dear, so each of their states serves several times.
    is_cheap = engine.name != "sampling" or not evidence_years(job.observations)
    assert engine.draw is not None
    draws = engine.draw(
        job._replace(favours_failure=True), model, ENGINE_RUNS * (pool if states > 1 else 1) * is_cheap
    )
    runs: list[tuple[Sample, np.ndarray]] = []
    by_asset: list[AssetPicks] = []
    for sample, log_weight in map(on_host, itertools.islice(draws, RUNS)):
        if past_is_drawn:
            survived, risk = on_host(_past_and_risk(model, sample, now, is_summed))
            log_weight, others = log_weight + survived, [risk]
        else:
            sample, of_spreading = severity.spread(sample, random)
            log_weight = log_weight + of_spreading
            years_lost = severity.years_lost_before_repairs(sample)
            if ageing.has_joint_losses and softmax(log_weight) @ years_lost.any(1) > _RARE_EARLIER_LOSS:
                return _drawn(system, rows, key, now, effort, True)
            log_weight = log_weight + years_lost @ np.log((1 - severity.alone).clip(_UNRESOLVED**2))
            others = [severity.of_structure(sample)] if sample.time_invariant.size else []
        pick = partial(_picked, severity if is_summed else None, sample, log_weight, others, states, random)
        if not runs and is_summed and found.misses and system.components.shared_count:
            pilot = futures_of([pick()])
            severity.refit(np.asarray(pilot.states.sample.common)[0], idle_losses(pilot, job.key).sum(0))
        if ageing.is_fleet and states > 1 and not (past_is_drawn or sample.campaigns):
            _refuse_nan(log_weight)
            by_asset.append(picked_by_asset(severity, sample, log_weight, states, random))
            chosen, log_chosen = by_asset[-1].sample, logsumexp(by_asset[-1].log_weight, 1)
        else:
            chosen, log_chosen = pick()
        # A severe state is picked often, so what the record says nothing of is drawn afresh.
        if not past_is_drawn:
            fresh = random.standard_normal(chosen.residuals.shape)
            chosen = chosen._replace(
                residuals=np.where(severity.observed[severity.owner], chosen.residuals, fresh)
            )
        runs.append((chosen, log_chosen))

    unseen = UNSEEN / (RUNS * len(log_weight))
    if not past_is_drawn:
        unseen *= severity.alone.max(initial=0, where=~severity.free.all(0)) / _FURTHER
    result = futures_of(runs, unseen + _UNRESOLVED)
    if by_asset:
        log_own = np.array([picks.log_weight for picks in by_asset])
        centre, own = on_device((np.array([picks.centre for picks in by_asset]), softmax(log_own, (0, 1))))
        result = replace(result, states=result.states._replace(centre=centre, of_assets=own))
    if not is_summed:
        return result
    sets = _power_of_two(
        max(min(_SETS, _SET_ENTRIES / len(system.member_names)) * effort / states, _FEWEST_SETS)
    )
    return replace(
        result, states=result.states._replace(sets=_loss_sets(result, sampler, sets, job.key, random))
    )


def _beyond_repair(system: System, rows: Sequence[Observation]) -> dict[str, np.ndarray]:
    """A flooded member puts all its components beyond a shallow repair, as any may be the cracked one."""
    beyond = beyond_repair(system, rows)
    for row in open_findings(system, rows):
        for number in map(system.components.names.index, named_components(system, row) if row.member else ()):
            for name, marks in beyond.items():
                marks[number] |= is_shallow(system, name, number)
    return beyond


def _picked(
    severity: Severity | None,
    sample: Sample,
    log_weight: np.ndarray,
    others: list[np.ndarray],
    count: int,
    random: np.random.Generator,
) -> tuple[Any, np.ndarray]:
    """So many states of a pool, by the components' `severity` and some `others`; and ln of their weights."""
    severities = others if severity is None else [*others, severity.of_components(sample)]
    _refuse_nan(log_weight, *severities)
    kept, log_weight = thinned(log_weight, severities, count, random)
    return jax.tree.map(lambda leaf: leaf[kept], sample), log_weight


def _refuse_nan(*values: np.ndarray) -> None:
    undefined = any(np.isnan(part).any() for part in values)
    Result(jnp.asarray(Status.UNDEFINED if undefined else Status.OK)).checked(True)


def _power_of_two(number: float) -> int:
    return 2 ** max(round(math.log2(number)), 0)


def _states_in_a_run(ageing: Ageing, found: Survey, is_summed: bool, effort: float) -> int:
    """One, if the states differ in nothing that the lines do not sum."""
    system = ageing.model.system
    if not is_summed:
        return _power_of_two(min(_SIMULATED_NUMBERS / ageing.model.dimension, _MOST_SIMULATED) * effort)
    variables = [system.structure.variables, system.load.variables]
    variables += [
        method.campaign_variables for method in system.methods.values() if isinstance(method, Method)
    ]
    all_aligned = all(all(layout.aligned) for layout in found.layouts.values())
    all_aligned &= not any(wall.kept for layout in found.layouts.values() for wall in layout.walls)
    if all_aligned and not system.components.shared_count and not sum(map(dimension, variables)):
        return 1
    return _power_of_two(
        np.clip(_LIVES / (ageing.count * ageing.last), _FEWEST_STATES, _MOST_STATES) * effort
    )


@Kernel
def _past_and_risk(model: LifetimeModel, sample: Sample, now: int, is_summed: bool) -> tuple[Array, Array]:
    """ln of the chance to stand until now, and that to fail later: next year, if the rest `is_summed`."""

    def one(state: Sample) -> tuple[Array, Array]:
        _, survived, later = whole_past(model, state, now)
        return survived, -jnp.expm1(later[0] if is_summed else later.sum())

    return jax.lax.map(one, sample, batch_size=256)


def _loss_sets(
    futures: Futures, sampler: SetSampler | None, count: int, key: Array, random: np.random.Generator
) -> LossSets:
    shape = (*futures.states.weight.shape, count)
    if sampler is None:  # the one member is lost and not lost, in turn
        lost = np.broadcast_to(np.arange(count) % 2 == 0, shape)
        return LossSets(*on_device((lost[..., None], np.full(shape, 2 / count))))
    ever = sampler.ageing.any_of_member(idle_losses(futures, key).sum(0))
    _refuse_nan(ever)
    time_invariant = np.asarray(futures.states.sample.time_invariant).swapaxes(1, 2)
    runs = [
        sampler.draw(*of_run, count, random)
        for of_run in zip(np.split(ever, RUNS, 1), time_invariant, strict=True)
    ]
    return LossSets(*on_device(jax.tree.map(lambda *parts: np.stack(parts), *runs)))
