"""The components' rules as arrays, with the prices and the scope under which they are chosen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.planning.reacting.states import HiddenStates
from jaxrel.planning.schedules.course import LOST, LOST_AND_STOOD, LOST_BEFORE, Exposures


class Prices(NamedTuple):
    """At today's value. Times count the years from now."""

    exposures: Exposures
    money: Float[np.ndarray, " times"]  # of one unit that is spent
    fee: Float[np.ndarray, "times components"]  # for any work: the part of the campaign and the visit
    inspection: Float[np.ndarray, "components methods"]  # not discounted
    outlives: bool  # whether a structure that has failed still counts, as it does for `annual`

    def only(self, some: Int[np.ndarray, " some"]) -> "Prices":
        return self._replace(
            exposures=self.exposures[..., some], fee=self.fee[:, some], inspection=self.inspection[some]
        )


class Scope(NamedTuple):
    """What may be done."""

    times: Int[np.ndarray, " campaigns"]
    reachable: Bool[np.ndarray, "components methods"]
    interval: Float[np.ndarray, " components"]
    due: Float[np.ndarray, " components"]  # the latest time of the first step
    is_found: Bool[np.ndarray, " components"]  # it has an open finding
    watched: Int[np.ndarray, " components"]  # the method by which it must be inspected first; -1 for none


class Graphs(NamedTuple):
    """The components' rules, and what they come to. The last slot stands for leaving the component alone."""

    first: Int[np.ndarray, "components roots"]
    action: Int[np.ndarray, "components slots"]  # the methods, and then the repairs; -1 for an unused slot
    then: Int[np.ndarray, "components slots results"]
    exposures: Float[np.ndarray, "components 3 years"]
    spending: Float[np.ndarray, "components times"]  # on inspections and repairs, not discounted
    work: Float[np.ndarray, "components times"]  # its chance
    may_work: Bool[np.ndarray, "components times"]
    inspections: Int[np.ndarray, "components times"]  # the most that it may have
    is_overdue: Bool[np.ndarray, " components"]


class Slots(NamedTuple):
    """The places for steps, in the order of time. In a year, detection comes first and repairs come last."""

    campaign: Int[np.ndarray, " slots"]
    stage: Int[np.ndarray, " slots"]  # 0 for detection, 1 for measurement, and then the kinds of repair

    @staticmethod
    def of(states: HiddenStates, campaigns: int, width: int) -> "Slots":
        measures = {edges is not None for edges in states.edges}
        stages = [*np.repeat(sorted(map(int, measures)), width), *range(2, 2 + len(states.repairs.names))]
        return Slots(
            np.arange(campaigns + 1).repeat(len(stages))[: campaigns * len(stages) + 1],
            np.append(np.tile(stages, campaigns), -1),
        )


def loss_kernel(survives: np.ndarray, years: int) -> Float[np.ndarray, "components 3 failures years"]:
    """The exposures in each year from a loss that came by now, in each year, or never."""
    failure = np.arange(years + 2)[:, None]
    lasted = np.arange(1, years + 1) - failure.clip(1)
    kernel = np.empty((len(survives), 3, *lasted.shape))
    kernel[:, LOST] = lasted >= 0
    kernel[:, LOST_AND_STOOD] = (lasted >= 0) * survives[:, None, None] ** lasted.clip(0)
    kernel[:, LOST_BEFORE] = kernel[:, LOST_AND_STOOD] * ((lasted > 0) | (failure == 0))
    return kernel
