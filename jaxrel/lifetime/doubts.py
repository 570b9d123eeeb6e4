"""What a user must be told about an assessment: where it falls short, and what it had to assume."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrel.core.errors import AccuracyWarning, AssumptionWarning, first_few
from jaxrel.lifetime.checks.campaigns import unlikely_counts
from jaxrel.lifetime.checks.components import conflicting_rows
from jaxrel.lifetime.checks.whole import unlikely_evidence, unlikely_loads
from jaxrel.lifetime.engines.weighting.engine import COLLAPSED
from jaxrel.lifetime.model.checks import AFTER_REPAIR, BETWEEN_REPAIRS, stages, without_rows_between_repairs
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.model.system import System
from jaxrel.lifetime.result import Assessment
from jaxrel.observations import Observation
from jaxrel.structures import CapacityTable
from jaxrel.structures.weakening import unweakened

_NOTABLE_SHARE = 0.05  # of an answer, from an assumption
_RULES = {
    "bound": "each was given the largest capacity listed for a state with its losses and more, or zero, "
    "which may overstate the probability by far",
    "product": "their capacities were estimated by the product rule, which may err on either side",
    "fitted": "their capacities were estimated from the listed ones, which may err on either side",
}


def doubts(
    system: System, given: Sequence[Observation], result: Assessment, *, interrupted: bool
) -> list[Warning]:
    """All the warnings about a result. `given` are all the checked rows, those that the model cannot hold
    too.
    """
    observations = without_rows_between_repairs(given)
    assumptions = [
        *record_doubts(system, given),
        *unlikely_evidence(observations, result),
        *_idle_components(system),
        *_unlisted_states(system, observations, result),
    ]
    return [
        *map(AccuracyWarning, _shortfall(result, interrupted)),
        *map(AssumptionWarning, assumptions),
    ]


def record_doubts(system: System, given: Sequence[Observation]) -> list[str]:
    """The doubts that need no assessment, as sentences."""
    observations = without_rows_between_repairs(given)
    return [
        *conflicting_rows(system, observations),
        *unlikely_counts(system, observations),
        *unlikely_loads(system, observations),
        *_dates(given),
    ]


def structure_doubts(system: System) -> list[str]:
    """The doubts about the structure, for a result that cannot say how much each of them matters."""
    found = list(_idle_components(system))
    table = unweakened(system.structure)
    if isinstance(table, CapacityTable) and table.has_unlisted_states:
        found.append(
            "the risk includes states that the capacity table does not list; "
            f"{_RULES[table.unlisted]}. An assessment gives their share"
        )
    return found


def _dates(given: Sequence[Observation]) -> Iterator[str]:
    """The model has whole years, so it can honour the order of dates but not the time between them."""
    stage = stages(given)
    if after := [row.source for row, when in zip(given, stage, strict=True) if when == AFTER_REPAIR]:
        yield (
            f"by its date, an inspection ({first_few(after, '; ')}) follows a repair in the same year of the "
            "life. It was taken to show the component just as it was repaired, with no growth in between"
        )
    if between := [row.source for row, when in zip(given, stage, strict=True) if when == BETWEEN_REPAIRS]:
        yield (
            f"an inspection ({first_few(between, '; ')}) was left out: it lies between two repairs in one "
            "year of the life, which count as one"
        )
    first_repair: dict[int, Any] = {}
    for row in given:
        if row.result == "repaired" and row.date is not None:
            first_repair[row.year] = min(row.date, first_repair.get(row.year, row.date))
    late = [
        row.source
        for row in given
        if row.component is None and row.date is not None and row.date > first_repair.get(row.year, row.date)
    ]
    if late:
        yield (
            f"a row of the whole structure ({first_few(late, '; ')}) is dated after a repair in the same "
            "year of the life, but was applied to the structure as it was before the repair"
        )


def _shortfall(result: Assessment, interrupted: bool) -> Iterator[str]:
    """A sentence if the result is less accurate than was asked for."""
    effective = result.effective_samples
    worst = float(result.worst_cov)
    target = float(result.target_cov)
    if effective is not None and effective < COLLAPSED:
        yield (
            f"likelihood weighting has collapsed to {effective:.3g} effective samples, so neither its answer "
            "nor its intervals can be trusted: use the sampling engine"
        )
    elif worst > target:
        end = "was interrupted" if interrupted else "spent its budget"
        remedy = "" if interrupted else ": raise the budget (--max-effort) or the target"
        yield (
            f"the {result.engine} engine {end} at a coefficient of variation of {worst:.3g}, "
            f"short of the target of {target:.3g}{remedy}"
        )


def _idle_components(system: System) -> Iterator[str]:
    """A sentence if any component belongs to no member."""
    used = {part for parts in system.member_components for part in parts}
    if idle := [name for i, name in enumerate(system.components.names) if i not in used]:
        yield (
            "these components are in no member, so their loss does not weaken the structure: "
            f"{first_few(idle)}"
        )


def _unlisted_states(
    system: System, observations: Sequence[Observation], result: Assessment
) -> Iterator[str]:
    """A sentence if, in a year still to come, a notable share rests on states that were never analysed."""
    table = unweakened(system.structure)
    if table is not system.structure and isinstance(table, CapacityTable) and table.has_unlisted_states:
        yield (
            "members weaken by degrees between states that the capacity table may not list; "
            f"{_RULES[table.unlisted]}"
        )
    if not isinstance(system.structure, CapacityTable):
        return
    ahead = np.arange(system.years) >= min(last_year(observations), system.years - 1)
    matters = np.asarray(result.annual.log_probability) >= np.asarray(result.log_negligible)
    share = np.asarray(result.unlisted_share) * (ahead & matters)
    # An estimate's share is its own guess, so a small one proves nothing.
    if share.max() > (_NOTABLE_SHARE if system.structure.unlisted == "bound" else 0):
        yield (
            f"up to {max(share.max(), 0.01):.0%} of the annual probability (in year {share.argmax() + 1}) "
            "comes from states that the capacity table does not list; "
            f"{_RULES[system.structure.unlisted]}. Analyse more combinations of losses: jaxrel states "
            "lists those that matter most"
        )
