"""An engine's answer for a large frame, or for a structure in which load moves."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxrel.core.arrays import constant, on_host
from jaxrel.core.errors import is_traced, require
from jaxrel.core.progress import stretch
from jaxrel.core.status import Status
from jaxrel.core.trees import concrete, has_values
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.engines.job import Answer, Job
from jaxrel.lifetime.model.record import Window
from jaxrel.lifetime.model.response import ResponseKernel
from jaxrel.lifetime.model.system import System, with_single_losses, with_structure
from jaxrel.lifetime.paths import mechanisms, moving
from jaxrel.lifetime.paths.drawing import drawers_of
from jaxrel.structures import Frame

# Of the coefficient of variation that is allowed. Their squares leave the rest to the load that moves.
_FOR_THE_ENGINE = 0.7
_FOR_THE_ENGINE_IF_LOAD_MOVES = 0.3
_FOR_MECHANISMS = 0.7


def needs_mechanisms(system: System) -> bool:
    return isinstance(system.structure, Frame) and system.structure.every_state is None


def corrected_answer(job: Job, windows: list[Window], solve: Callable[[Job], Answer]) -> Answer:
    """`solve` gives the engine's. Each of the `windows` has a posterior of its own."""
    system = job.system
    moves, is_large = system.stress_factors is not None, needs_mechanisms(system)
    plain = system, job.key, job.accuracy, [row.value for row in job.observations]
    require(
        not moves or (has_values(plain) and not is_traced(system.components, system.methods)),
        "where load moves to the neighbours, assess can be differentiated in the structure and the "
        "load alone, "
        "and not under jit or vmap. Otherwise give redistribution=False",
    )
    repairs = {row.method for row in job.observations if row.result == "repaired"}
    for name, repair in system.repairs.items():
        require(
            not (moves and repair.removes_wall and name in repairs),
            f"the wall that {name!r} removes cannot be followed where load moves to the neighbours: "
            "set redistribution or removes_wall to false",
        )
    if not moves and not (is_large and has_values(plain)):
        return solve(job._replace(system=system if is_large else with_single_losses(system)))

    cov = job.accuracy.target_cov
    with jax.core.eval_context(), np.errstate(all="ignore"), threadpool_limits(1):
        known, key, accuracy = concrete(plain[:3], "assess")
        report = stretch(job.report, 0.7, 1)
        for_paths = job._replace(system=with_single_losses(known), key=key, accuracy=accuracy, report=report)
        respond, drawers = drawers_of(for_paths._replace(key=jax.random.fold_in(key, 1), mesh=None), windows)
        if is_large:
            assert isinstance(known.structure, Frame)
            found, remainder = mechanisms.learn(
                known.structure, drawers, respond, float(cov) * _FOR_MECHANISMS
            )
            respond = respond.with_structure(known.structure.bounded_by(found, partners=True))
    if isinstance(frame := system.structure, Frame):
        system = with_structure(
            system, frame.bounded_by(found, partners=True) if is_large else frame.every_state
        )
    accuracy = job.accuracy._replace(
        target_cov=cov * (_FOR_THE_ENGINE_IF_LOAD_MOVES if moves else _FOR_THE_ENGINE)
    )
    answer = solve(
        job._replace(system=system, accuracy=accuracy, report=stretch(job.report, 0.4, 0.7 if moves else 1))
    )

    with jax.core.eval_context(), np.errstate(all="ignore"), threadpool_limits(1):
        bands, code = on_host(concrete(answer[:2], "assess"))
        if code != Status.OK:
            return answer
        if is_large and moves:  # so that the draws go on until the sum of the errors is small enough
            bands = mechanisms.with_remainder(bands, remainder._replace(share=0 * remainder.share))
            remainder = remainder._replace(cov=0 * remainder.cov)
        if moves:
            bands, kept = moving.with_moving_load(bands, drawers, respond)
        if is_large:
            bands = mechanisms.with_remainder(bands, remainder)
    if not is_traced(answer):
        return answer._replace(bands=bands)
    slopes: list[Any] = [np.zeros(())] * len(bands)
    if moves:
        slopes[:4] = moving.log_factors(
            drawers, kept, ResponseKernel.of(system, job.observations, by_count=False)
        )
    return answer._replace(bands=type(bands)(*map(_with_gradient, bands, answer.bands, slopes)))


def _with_gradient(band: Band, traced: Band, slope: Any) -> Band:
    """With the gradient of ln of the engine's value, and that of `slope`."""
    log_value = jax.numpy.where(jax.numpy.isfinite(traced.log_probability), traced.log_probability, 0)
    value = band.log_probability + (log_value - constant(log_value)) + slope
    return eqx.tree_at(lambda band: band.log_probability, band, value)
