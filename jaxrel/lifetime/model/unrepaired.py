"""The open findings of a record: damage that was seen, and has not been repaired since."""

from collections.abc import Sequence

import numpy as np

from jaxrel.lifetime.model.checks import seen_by_life
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation, Sizing

_CLEAR_OF_NOISE = 2.0  # standard deviations, from which a reading that no detection preceded shows a crack


def open_findings(system: System, rows: Sequence[Observation]) -> list[Observation]:
    """For each component or member, the last of the checked `rows` that shows damage in its present life.

    A later result closes it only if the same method then shows none. The latest findings come first.
    """
    found = []
    for (_, repaired), seen in seen_by_life(rows).items():
        latest = {row.method: number for number, row in enumerate(seen)}
        damaged = [seen[number] for number in sorted(latest.values()) if _shows_damage(system, seen[number])]
        if repaired is None and damaged:
            found.append(max(reversed(damaged), key=lambda row: (row.year, row.value is not None)))
    of_members = {(row.member, row.method): row for row in rows if row.member is not None}
    for row in of_members.values():
        repairs = (one for one in rows if one.result == "repaired" and one.year >= row.year)
        if row.result == "found" and not any(
            one.component in named_components(system, row) for one in repairs
        ):
            found.append(row)
    return sorted(found, key=lambda row: -row.year)


def _shows_damage(system: System, row: Observation) -> bool:
    method = system.methods.get(str(row.method))
    if row.value is None or not isinstance(method, Sizing):
        return row.result == "found"
    if method.detection is not None or row.result == "above":
        return True
    return row.result == "measured" and np.asarray(row.value).item() > _CLEAR_OF_NOISE * float(method.std)


def named_components(system: System, row: Observation) -> tuple[str, ...]:
    """The component that a checked row names, or those of its member; none for the whole structure."""
    if row.member is not None:
        return dict(system.structure.members or ())[row.member]
    return () if row.component is None else (str(row.component),)


def in_words(row: Observation) -> str:
    """What an open finding showed."""
    if row.value is None:
        return f"{row.method} found damage" + (f" in the member {row.member}" if row.member else "")
    limit = "" if row.result == "measured" else f"{row.result} "
    return f"{row.method} measured {limit}{np.asarray(row.value).item():g}"
