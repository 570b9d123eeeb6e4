"""An equivalent system whose cracks differ in one variable, so that an engine can share their tables.

Paris' law depends on C and on the stress S only through C S^m. So cracks that differ in the means of both, as
calibrated hotspots do, grow just the same with one mean of ln C and each stress corrected for the rest.
"""

from collections.abc import Iterable, Sequence

import equinox as eqx
import numpy as np

from jaxrel.core.errors import is_traced
from jaxrel.deterioration import Paris, SurfaceCrack
from jaxrel.deterioration.law import innermost
from jaxrel.lifetime.model.system import System
from jaxrel.observations import (
    Detection,
    Indicator,
    LoadGauge,
    Measurement,
    Monitoring,
    Observation,
    Sizing,
)
from jaxrel.variables import Lognormal, Normal

_MOVED = "log_c", "stress_scale", "stress_range"


def pooled(system: System, observations: Sequence[Observation], planned: Iterable[str] = ()) -> System:
    """A system in which the same standard normals give the same damage. It may be `system` itself.

    A component keeps its physical variables if a method may read them: one in its checked `observations`, or
    one of those `planned` for all components.
    """
    components = system.components
    law = innermost(components.law)
    marginals, constants = components.variables.marginals, components.variables.constants
    stress = "stress_scale" if "stress_scale" in marginals else "stress_range"
    log_c, level = marginals.get("log_c"), marginals.get(stress)
    if type(law) not in (Paris, SurfaceCrack) or "exponent" not in constants or is_traced(components):
        return system
    if not isinstance(log_c, Normal) or not isinstance(level, Lognormal):
        return system
    physical, log_mean = np.asarray(log_c.location), np.asarray(level.log_mean)
    if np.ptp(physical) == 0 or np.ptp(log_mean) == 0:
        return system
    reading = {name for name, method in system.methods.items() if _may_read(method)}
    read = {row.component for row in observations if row.method in reading}
    if None in read or reading.intersection(planned):
        return system

    shared = np.where([name in read for name in components.names], physical, np.median(physical))
    corrected = log_mean + (physical - shared) / np.asarray(constants["exponent"])
    moved = {
        "log_c": Normal(mean=shared, std=np.asarray(log_c.scale)),
        stress: Lognormal(log_mean=corrected, log_std=np.asarray(level.log_std)),
    }
    return eqx.tree_at(lambda old: old.components.variables.marginals, system, marginals | moved)


def _may_read(method: object) -> bool:
    """Whether it may see the stress or ln C, as any method of the user's own may."""
    if type(method) is Sizing:
        return method.detection is not None and _may_read(method.detection)
    if type(method) is Detection or type(method) is Measurement:
        return method.variable in _MOVED
    return type(method) not in (Indicator, Monitoring, LoadGauge)
