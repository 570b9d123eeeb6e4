"""When the structure, each member and each component is due for an inspection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.lifetime.importance import chances_with_one_lost, of_components
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

NOT_DUE = -1


class Chances(NamedTuple):
    """The probabilities that due dates follow from."""

    structure: Float[np.ndarray, " years"]  # by the measure that the target is on
    members: Float[np.ndarray, "members years"]  # to be lost by each year
    components: Float[np.ndarray, "components years"]


def due_years(
    system: System, observations: Sequence[Observation], chances: Chances, target: float, target_on: str
) -> Int[np.ndarray, " 1+members+components"]:
    """The year before the first after the record in which each misses its target, or `NOT_DUE`.

    A part's target is the structure's, over the chance that the structure fails in a year without the part.
    """
    now = last_year(observations)
    alone = np.asarray(chances_with_one_lost(system))
    consequence = np.concatenate([[1], alone[1:], of_components(system, alone)])
    lost = np.concatenate([chances.members, chances.components])
    measure = lost[:, now:]
    if target_on == "hazard" and now < system.years:
        before = np.column_stack([lost_after_repairs(system, observations, chances), measure[:, :-1]])
        with np.errstate(divide="ignore", invalid="ignore"):
            measure = np.where(before < 1 - 1e-6, (measure - before) / (1 - before), 1)
    missed = np.concatenate([chances.structure[None, now:], measure]) * consequence[:, None] > target
    first = np.argmax(np.column_stack([missed, np.ones(len(missed), bool)]), axis=1)
    return np.where(missed.any(1), now + first, NOT_DUE).astype("int32")


def lost_after_repairs(system: System, observations: Sequence[Observation], chances: Chances) -> np.ndarray:
    """For members, then components: the chance to be lost once the record's last repairs are done.

    For a member that is a lower bound, which errs towards an early inspection.
    """
    now = last_year(observations)
    if now == 0:
        return np.zeros(len(chances.members) + len(chances.components))
    repaired = {row.component for row in observations if row.result == "repaired" and row.year == now}
    lost = chances.components[:, now - 1]
    left = lost * [name not in repaired for name in system.components.names]
    members = [
        max(chance - (lost - left)[parts].sum(), left[parts].max()) if (lost > left)[parts].any() else chance
        for chance, parts in zip(chances.members[:, now - 1], system.member_components, strict=True)
    ]
    return np.concatenate([members, left])
