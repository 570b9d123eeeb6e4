"""Components and assets that are alike, and so get the same rules."""

from collections.abc import Hashable, Iterable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxrel.lifetime.model.unrepaired import named_components
from jaxrel.observations import Observation
from jaxrel.planning.model.inspector import Inspector


def numbered(marks: Iterable[Hashable]) -> Int[np.ndarray, " marks"]:
    """From 0, with the same number for equal marks."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(mark, len(numbers)) for mark in marks], int)


def twins(inspectors: list[Inspector], rows: Sequence[Observation]) -> Int[np.ndarray, " components"]:
    """A number that is equal for components with the same model and record, in groups that are alike."""
    model = inspectors[0].model
    components = model.system.components
    count = len(components.names)
    if model.whole_methods:  # what the whole structure has shown may tell alike components apart
        return np.arange(count)
    records: dict[str, list[str]] = {name: [] for name in components.names}
    for row in rows:
        for name in named_components(model.system, row):
            records[name].append(repr((row.year, row.method, row.result, row.value, row.member, row.date)))
    factors = components.variables.factors.values()
    ungrouped = eqx.tree_at(
        lambda one: [own.index for own in one.variables.factors.values()],
        components,
        replace_fn=np.zeros_like,
    )
    limits = [inspector.repair_limits()[0].tolist() for inspector in inspectors]
    own = numbered(zip(ungrouped.kinds().tolist(), map(tuple, records.values()), *limits, strict=True))

    marks = [own]
    for groups in (row for one in factors for row in np.broadcast_to(one.index, (len(one.loading), count))):
        of_group = numbered(np.sort(own[groups == group]).tobytes() for group in range(groups.max() + 1))
        marks.append(of_group[groups])
    return numbered(zip(*marks, strict=True))
