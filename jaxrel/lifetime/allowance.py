"""A system as a plan can take it: with a large frame as its mechanisms, and an allowance for load that moves.

A plan treats members as independent. So a loss is taken to bring the loss of its most stressed neighbours
with it, by a chance that makes the risk with no further inspection at least that of `assess`. Inspections
find a loss and so leave less time for others to follow, which the allowance does not count on.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from jaxrel.core.arrays import on_device, share
from jaxrel.core.errors import AssumptionWarning, is_traced
from jaxrel.lifetime.engines.job import RUNS
from jaxrel.lifetime.model.redistribution import Allowance
from jaxrel.lifetime.model.response import ResponseKernel
from jaxrel.lifetime.model.system import System, with_single_losses, with_structure
from jaxrel.lifetime.paths import mechanisms
from jaxrel.lifetime.paths.answer import needs_mechanisms
from jaxrel.lifetime.paths.drawing import PathDrawer, drawer_from
from jaxrel.observations import Observation
from jaxrel.structures import Frame
from jaxrel.structures.mechanisms import Mechanisms

_COV = 0.05  # to which the mechanisms' remainder is sought
_NEARLY_AS_STRESSED = 0.8  # of the largest rise that a loss causes
_STANDARD_ERRORS = 2  # that are added to the risk


def for_planning(system: System, observations: Sequence[Observation], key: Array, now: int) -> System:
    """For the years after `now`, given the checked `observations`. Most systems stay as they are."""
    if system.stress_factors is None and not needs_mechanisms(system):
        return with_single_losses(system)
    planned = with_single_losses(system)
    missed = np.zeros(system.years)
    with np.errstate(all="ignore"), threadpool_limits(1):
        respond, drawer = drawer_from(planned, observations, jax.random.fold_in(key, 1), now)
        if needs_mechanisms(system):
            assert isinstance(system.structure, Frame)
            found, remainder = mechanisms.learn(system.structure, [drawer], respond, _COV)
            planned = with_structure(system, system.structure.bounded_by(found, partners=True))
            respond = respond.with_structure(planned.structure)
            missed = (remainder.share + remainder.cov).clip(0)
        allowance = _fitted(drawer, respond, missed)
    if system.stress_factors is not None:
        warnings.warn(
            "a plan cannot follow the load that moves to the neighbours of a lost member. It allows "
            "for that by "
            f"a chance of {float(allowance.chance):.2g} that they are lost with it, which gives at least the "
            "assessed risk if nothing is inspected",
            AssumptionWarning,
            stacklevel=3,
        )
    return _with_allowance(planned, allowance if allowance.chance > 0 else None)


def like(planned: System, system: System) -> System:
    """A `system` with other parameter values, with the allowance that `for_planning` gave to `planned`.

    A large frame keeps the mechanisms that were found for it. One with other strengths is solved in each
    state.
    """
    frame, found = system.structure, planned.structure
    if not needs_mechanisms(system):
        system = with_single_losses(system)
    elif isinstance(frame, Frame) and isinstance(found, Mechanisms) and not is_traced(frame, found):
        same = found.holds(frame.bounded_by(frame.model.single_losses, partners=True))
        system = with_structure(system, replace(found, variables=frame.variables)) if same else system
    return _with_allowance(system, planned.allowance)


def _with_allowance(system: System, allowance: Allowance | None) -> System:
    if system.stress_factors is None and allowance is None:
        return system
    return eqx.tree_at(
        lambda old: (old.stress_factors, old.allowance),
        system,
        (None, allowance),
        is_leaf=lambda node: node is None,
    )


def _fitted(drawer: PathDrawer, respond: ResponseKernel, missed: np.ndarray) -> Allowance:
    """With the fewest neighbours that make up the risk. `missed` is the share that the mechanisms miss."""
    given = drawer.job.system.stress_factors
    rise = np.zeros((respond.members,) * 2) if given is None else np.asarray(given) - 1
    choices = [(rise > 0) & (rise >= _NEARLY_AS_STRESSED * rise.max(1, keepdims=True)), rise > 0, rise > -1]
    batches = [drawer.draw() for _ in range(RUNS)]

    def annual(model: str, follows: np.ndarray | None = None) -> np.ndarray:
        """Each run's part of the probability, summed from each year to the last."""
        log_weights, chances = [], []
        for paths in (getattr(batch, model) for batch in batches):
            log_weight, response = drawer.weighted(paths, respond)
            if follows is not None:
                response = respond(
                    paths.lost | (paths.lost @ follows.astype("float32") > 0), paths.normals, paths.year
                )
            log_weights.append(log_weight)
            chances.append(response.chance[paths.stretch] * drawer.wanted)
        weights = np.exp(log_weights - np.max(log_weights))
        by_year = np.einsum("rp,rpy->ry", weights / weights.sum(), chances) * (
            1 + missed * (model == "moved")
        )
        return by_year[:, ::-1].cumsum(1)

    nominal = annual("nominal")
    gap = annual("moved") - nominal
    needed = gap.sum(0) + _STANDARD_ERRORS * gap.std(0, ddof=1) * RUNS**0.5
    for follows in choices:
        reach = (annual("nominal", follows) - nominal).sum(0) if follows.any() else 0 * needed
        if (reach >= needed).all():
            break
    return Allowance(*on_device((share(needed, reach).max().clip(0, 1), follows * 1.0)))
