"""The correlation that hotspots from S-N lives get where none is stated."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.lifetime.model.components import Components

# Hotspots share the analysis of the loads, and much of their steel.
DEFAULT_CORRELATION = {"stress_scale": 0.6, "log_c": 0.5}
CORRELATED = "correlations of {stress_scale} for the stress and {log_c} for ln C".format(
    **DEFAULT_CORRELATION
)
INDEPENDENT = "independent hotspots"


def correlated(parts: Sequence[Components], order: Sequence[str]) -> list[Components]:
    """Independent sets of calibrated hotspots, with the default correlation. Names keep this `order`.

    Sets with the same law and the same kinds of variable become one, so that it holds between them too.
    """
    alike = defaultdict(list)
    for part in parts:
        alike[jax.tree.structure((part.law, _given(part)))].append(part)
    return [_as_one(some, order) for some in alike.values()]


def _given(part: Components) -> dict[str, Any]:
    return part.variables.marginals | part.variables.constants


def _as_one(parts: Sequence[Components], order: Sequence[str]) -> Components:
    place = {name: number for number, name in enumerate(name for part in parts for name in part.names)}
    names = [name for name in order if name in place]
    places = [place[name] for name in names]

    def column(*leaves: Any) -> np.ndarray:
        by_part = [np.broadcast_to(leaf, len(part.names)) for leaf, part in zip(leaves, parts, strict=True)]
        return one_if_alike(np.concatenate(by_part)[places])

    columns = jax.tree.map(column, *map(_given, parts))
    variables = {name: columns[name] for name in parts[0].variables.names}
    return Components(names, parts[0].law, variables, DEFAULT_CORRELATION if len(names) > 1 else None)


def one_if_alike(values: np.ndarray) -> np.ndarray:
    """What all components have alike is held once."""
    return values if np.ptp(values) > 0 else values[0]
