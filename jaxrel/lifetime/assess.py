"""The failure probability of a deteriorating system over its life, given its record."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.devices import Devices, key_for, mesh_of
from jaxrel.core.errors import AccuracyWarning, is_traced, require
from jaxrel.core.functions import refreshed
from jaxrel.core.interruption import interruptible
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float
from jaxrel.core.status import Status
from jaxrel.lifetime.engines import choose_engine
from jaxrel.lifetime.job import Answer, Job
from jaxrel.lifetime.record import checked_observations, evidence_years, windows
from jaxrel.lifetime.result import Assessment
from jaxrel.lifetime.system import System
from jaxrel.lifetime.weighting import COLLAPSED
from jaxrel.observations import Observation


def assess(
    system: System,
    observations: Iterable[Any] = (),
    *,
    key: Array,
    smooth: bool = False,
    engine: str = "auto",
    target_cov: float | None = None,
    budget: float = 1.0,
    devices: Devices = None,
    progress: Callable[[float], None] | None = None,
    throw: bool = True,
) -> Assessment:
    """Annual, cumulative and hazard curves, each component's failure probability, and the evidence.

    `observations` are `Observation`s, or tuples of their fields. Year t is conditioned on those up to
    year t, or with `smooth` on all. The engine works until the evidence and every year's `annual` and
    `cumulative` have a coefficient of variation of `target_cov`, or until it has spent `budget` times
    its standard effort; then it warns. Ctrl-C ends it as soon as every year has an interval. `progress`
    is called with the share that is done. Replicates are spread over the `devices`.
    """
    require(isinstance(system, System), f"assess needs a System, not {type(system).__name__}")
    system, mesh = refreshed(system), mesh_of(devices)
    key = fast_key(key_for(mesh, key))
    rows = checked_observations(system, observations)
    chosen, reason = choose_engine(engine, system, rows)
    target = as_float(chosen.target_cov if target_cov is None else target_cov)
    require((target > 0) & (target <= 1), f"target_cov must be above 0 and at most 1, not {target_cov}")
    require(0 < budget < np.inf, f"budget must be a positive number, not {budget}")

    spans = windows(system.years, rows, smooth, at_repairs=chosen.splits_at_repairs)
    answers = []
    with interruptible() as stopped:
        # The last span holds all the evidence, so a record that cannot be is refused before other work.
        for number, span in enumerate(reversed(spans)):
            report = lambda share, done=number: progress((done + share) / len(spans)) if progress else None
            job = Job(system, rows, *span, jax.random.fold_in(key, number), target, budget, report, throw)
            answers.append(chosen.solve(job._replace(mesh=mesh, stopped=stopped.is_set)))
    span_of_year = np.repeat(np.arange(len(spans)), [last - first + 1 for first, last, _ in spans])
    bands, code, effective = _join(answers[::-1], span_of_year)
    if not evidence_years(rows):  # certain, though an engine's weights only average to one
        bands = bands._replace(evidence=jax.tree.map(lambda a: 0 * a, bands.evidence))
    result = Assessment(
        code=code,
        annual=bands.annual,
        cumulative=bands.cumulative,
        hazard=bands.hazard,
        evidence=bands.evidence,
        all_components=bands.components,
        target_cov=target,
        events=jnp.asarray(_events(system, rows)),
        names=system.components.names,
        smoothed=smooth,
        engine=chosen.name,
        reason=reason,
        effective_samples=effective,
    ).checked(throw)
    if is_traced(result) or result.status != Status.OK:
        return result
    if effective is not None and effective < COLLAPSED:
        warnings.warn(
            f"likelihood weighting has collapsed to {effective:.3g} effective samples, so neither its answer "
            "nor its intervals can be trusted: use the sampling engine",
            AccuracyWarning,
            stacklevel=2,
        )
    elif result._worst_cov() > float(target):
        end, remedy = (
            ("was interrupted", "")
            if stopped.is_set()
            else ("spent its budget", ": raise the budget, or the target")
        )
        warnings.warn(
            f"the {chosen.name} engine {end} at a coefficient of variation of {result._worst_cov():.3g}, "
            f"short of the target of {target:.3g}{remedy}",
            AccuracyWarning,
            stacklevel=2,
        )
    return result


def _events(system: System, rows: list[Observation]) -> np.ndarray:
    place = {name: i for i, name in enumerate((*system.components.names, None))}
    kind = {"none": 0, "survived": 0, "found": 1, "measured": 1, "repaired": 2}
    events = np.zeros((3, len(place), system.years), bool)
    for row in rows:
        events[kind[row.result], place[row.component], row.year - 1] = True  # type: ignore[index]
    return events


@jax.jit
def _join(answers: list[Answer], span_of_year: Array) -> Answer:
    """Each year from its own span, and the evidence from the last."""
    code = jnp.stack([answer.code for answer in answers]).max()

    def by_year(*spans: Array) -> Array:
        joined = (
            spans[-1]
            if spans[-1].ndim == 0
            else jnp.select([span_of_year == i for i in range(len(spans))], spans)
        )
        return jnp.where(code == Status.OK, joined, jnp.nan)

    sizes = [answer.effective_samples for answer in answers if answer.effective_samples is not None]
    return Answer(
        jax.tree.map(by_year, *(a.bands for a in answers)), code, jnp.stack(sizes).min() if sizes else None
    )
