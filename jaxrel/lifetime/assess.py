"""The failure probability of a deteriorating system over its life, given its record."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.core.arrays import library, on_device
from jaxrel.core.devices import Devices, key_for, mesh_of
from jaxrel.core.errors import is_traced, require, unknown
from jaxrel.core.interruption import interruptible
from jaxrel.core.noise import checked_key, fast_key
from jaxrel.core.progress import Progress, stretch
from jaxrel.core.status import Status
from jaxrel.lifetime.doubts import doubts
from jaxrel.lifetime.due import Chances, due_years
from jaxrel.lifetime.engines.choice import Engine, choose_engine, explain
from jaxrel.lifetime.engines.job import Answer, Job, joined
from jaxrel.lifetime.engines.pool import Accuracy
from jaxrel.lifetime.model.checks import all_checked, without_rows_between_repairs
from jaxrel.lifetime.model.fingerprinted import fingerprinted
from jaxrel.lifetime.model.record import evidence_years, windows as record_windows
from jaxrel.lifetime.model.system import System, members_are_components
from jaxrel.lifetime.paths import moving
from jaxrel.lifetime.paths.answer import corrected_answer
from jaxrel.lifetime.result import EVENTS, MEASURES, Assessment, Band, checked_target_beta, probability_of
from jaxrel.observations import Observation
from jaxrel.observations.measurement import is_gauge

_NEGLIGIBLE_SHARE = 1e-3  # of the target's probability: a smaller one need not meet the accuracy target
_NEGLIGIBLE = 1e-9  # the same limit where there is no target


def assess(
    system: System,
    observations: Iterable[Any] = (),
    *,
    key: Array,
    smooth: bool = False,
    engine: str = "auto",
    target_beta: float | None = None,
    target_on: str = "annual",
    target_cov: float | None = None,
    budget: float = 1.0,
    devices: Devices = None,
    progress: Progress | None = None,
    throw: bool = True,
) -> Assessment:
    """How likely the structure, its members and its components are to fail in each year, given the record.

    Ctrl-C ends it as soon as every year has an interval. Every doubt is raised as an `AccuracyWarning` or
    an `AssumptionWarning`, and is also in the result's `warnings`.

    Args:
        system: The structure.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        smooth: Whether every year is conditioned on the whole record, and not only on that until then.
        engine: `"hierarchical"`, `"sampling"`, `"dbn"`, `"weighting"`, or `"auto"` for the cheapest.
        target_beta: The least acceptable reliability index, which gives the result its `due`.
        target_on: What that applies to: `"annual"`, `"hazard"` or `"cumulative"`.
        target_cov: The coefficient of variation to reach in the evidence, `annual`, `cumulative` and the
            target's measure; by default the engine's own, or 0.05 where load moves. It does not bind a
            probability under a thousandth of the target's, or under 1e-9 without a target.
        budget: The most effort, as a multiple of the engine's standard.
        devices: The devices to spread replicates over: `"all"`, a count or a list.
        progress: It is called with the share of the work that is done.
        throw: Whether to raise when no answer is reached, or only to return the status.

    Returns:
        The curves over the years, each with its 95 % interval.

    Raises:
        InputError: If an observation is wrong, or the record cannot be under the model. It names the row.
        ReliabilityError: If the engine reached no answer.

    Examples:
        >>> case = rel.examples.load("weld")
        >>> result = rel.assess(case.system, case.observations, key=jax.random.key(0))
        >>> print(f"{result.annual.beta[-1]:.1f}")
        2.1
    """
    require(isinstance(system, System), f"assess needs a System, not {type(system).__name__}")
    require(target_on in MEASURES, f"target_on: {unknown('measure', target_on, MEASURES)}")
    require(0 < budget < np.inf, f"budget must be a positive number, not {budget}")
    target_beta = checked_target_beta(target_beta)
    system = fingerprinted(system)
    mesh = mesh_of(devices)
    key = key_for(mesh, checked_key(key))
    given = all_checked(system, observations)
    rows = without_rows_between_repairs(given)
    chosen, reason = choose_engine(engine, system, rows, smooth=smooth)
    usual = chosen.target_cov if system.stress_factors is None else max(chosen.target_cov, moving.TARGET_COV)
    accuracy = _accuracy(usual if target_cov is None else target_cov, target_beta, target_on)

    with interruptible() as stopped:
        report = stretch(progress)
        windows = chosen.windows(system, rows, smooth)
        job = Job(system, rows, windows, key, accuracy, budget, report, throw, explain, mesh, stopped.is_set)
        job = job._replace(default_target=target_cov is None)
        posteriors = record_windows(system.years, rows, smooth, at_repairs=False)
        bands, code, effective = corrected_answer(job, posteriors, partial(_solve, chosen))
    evidence, campaigns = _evidence(bands.evidence, evidence_years(rows), smooth)
    unlisted_share = library().exp(bands.unlisted_share.log_probability)
    bands, evidence, campaigns, unlisted_share, effective = on_device(
        (bands, evidence, campaigns, unlisted_share, effective)
    )
    result = Assessment(
        code=on_device(code),
        annual=bands.annual,
        cumulative=bands.cumulative,
        hazard=bands.hazard,
        evidence=evidence,
        all_components=bands.components,
        target_cov=accuracy.target_cov,
        events=on_device(_events(system, rows)),
        names=system.components.names,
        smoothed=smooth,
        engine=chosen.name,
        reason=reason,
        effective_samples=effective,
        all_members=bands.components if members_are_components(system) else bands.members,
        member_names=system.member_names,
        unlisted_share=unlisted_share,
        log_negligible=accuracy.log_negligible,
        target_beta=target_beta,
        target_on=target_on,
        _campaigns=campaigns,
        _campaign_years=() if smooth else tuple(evidence_years(rows)),
    ).checked(throw)
    if is_traced(result) or result.status != Status.OK:
        return result
    found = doubts(system, given, result, interrupted=stopped.is_set())
    for doubt in found:
        warnings.warn(doubt, stacklevel=2)
    return replace(result, _due=_due(system, rows, result), _warnings=tuple(map(str, found)))


def _accuracy(target_cov: Any, target_beta: float | None, target_on: str) -> Accuracy:
    """The checked accuracy target, and the probability below which it does not bind."""
    require(
        (target_cov > 0) & (target_cov <= 1), f"target_cov must be above 0 and at most 1, not {target_cov}"
    )
    negligible = _NEGLIGIBLE
    if target_beta is not None:
        negligible = _NEGLIGIBLE_SHARE * probability_of(target_beta)
    given = target_cov if is_traced(target_cov) else np.asarray(target_cov, float)
    return Accuracy(*on_device((given, np.log(negligible), np.asarray(target_on == "hazard"))))


def _solve(engine: Engine, job: Job) -> Answer:
    """All windows: in one job if the engine can, and otherwise in one job each."""
    if engine.one_pass:
        return joined([engine.solve(job)], [job.windows])
    parts = [[window] for window in job.windows]
    key = fast_key(job.key)
    answers = []
    # The last window holds all the evidence, so a record that cannot be is refused before other work.
    for done, part in enumerate(reversed(parts)):
        report = stretch(job.report, done / len(parts), (done + 1) / len(parts))
        answers.append(
            engine.solve(job._replace(windows=part, key=jax.random.fold_in(key, done), report=report))
        )
    return joined(answers[::-1], parts)


def _evidence(so_far: Band, years: Sequence[int], smooth: bool) -> tuple[Band, Band]:
    """That of the whole record, and in a filter that of each of the `years` given those before."""
    xp = library()
    if not years:  # certain, though an engine's weights only average to one
        return jax.tree.map(lambda a: 0 * a, so_far[-1]), so_far[:0]
    if smooth:
        return so_far[-1], so_far[:0]
    now = so_far[np.maximum(years, 1) - 1]
    before = jax.tree.map(lambda a: xp.append(0, a[:-1]), now)
    log_ratio = now.log_probability - before.log_probability
    # Their errors are taken as independent. Where they are not, they partly cancel.
    half = xp.hypot(now.log_upper - now.log_probability, before.log_upper - before.log_probability)
    return so_far[-1], Band(log_ratio, log_ratio - half, log_ratio + half, xp.hypot(now.cov, before.cov))


def _due(system: System, observations: Sequence[Observation], result: Assessment) -> Array | None:
    """The due years of the structure, the members and the components; None without a target."""
    if result.target_beta is None:
        return None
    bands = getattr(result, result.target_on), result.all_members, result.all_components
    chances = Chances(*(np.exp(np.asarray(band.log_probability, float)) for band in bands))
    return jax.device_put(
        due_years(system, observations, chances, probability_of(result.target_beta), result.target_on)
    )


def _events(system: System, rows: list[Observation]) -> np.ndarray:
    """Marks where the record has a row, by kind, component and year. It is for the pictures."""
    place = {name: i for i, name in enumerate((*system.components.names, None))}
    kind = {"none": 0, "survived": 0, "found": 1, "measured": 1, "below": 1, "above": 1, "repaired": 2}
    events = np.zeros((len(EVENTS), len(place), system.years), bool)
    for row in rows:
        gauged = is_gauge(system.methods.get(row.method or "")) and row.result != "repaired"
        number = EVENTS.index("gauged") if gauged else kind[row.result]
        events[number, place[row.component], max(row.year, 1) - 1] = True  # type: ignore[index]
    return events
