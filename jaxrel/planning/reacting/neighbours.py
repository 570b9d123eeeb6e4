"""Which findings of the first campaign a component should watch, since they tell of what it shares."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import share
from jaxrel.planning.drawing.pool import loadings
from jaxrel.planning.reacting.states import StateMaker
from jaxrel.planning.reacting.writing import Watch

_LEAST_CORRELATION = 0.1  # of ln of the lives
_ALIKE = 0.75  # of a component's highest correlation, from which another is its neighbour too
_MOST_OFTEN = 0.35  # the chance of an alert


def watches_of(
    maker: StateMaker,
    slopes: Float[np.ndarray, "random components"],
    method: Int[np.ndarray, " components"],
    time: int,
) -> tuple[dict[int, Watch], Float[np.ndarray, "components futures"]]:
    """And the chance of each component's alert.

    Those with a `method`, and not -1, are inspected at this `time`. `slopes` are those of ln of the life in
    each normal.
    """
    inspector = maker.inspector
    on_factors = np.einsum("rfc,rc->cf", loadings(inspector.model.system), slopes)
    on_factors = share(on_factors, np.linalg.norm(slopes, axis=0)[:, None])
    inspected = np.flatnonzero(method >= 0)
    # An asset's futures are its own, so it can watch only itself.
    correlation = (
        on_factors @ on_factors[inspected].T * (inspector.asset_of[:, None] == inspector.asset_of[inspected])
    )
    is_near = correlation >= np.maximum(
        _ALIKE * correlation.max(1, keepdims=True, initial=0), _LEAST_CORRELATION
    )
    is_near[inspected] = False
    finds = maker.finds(method.clip(0), time)
    watches: dict[int, Watch] = {}
    chance = np.zeros(finds.shape)
    for marks in np.unique(is_near[is_near.any(1)], axis=0):
        neighbours: Bool[np.ndarray, " components"] = (is_near == marks).all(1)
        at_least = _at_least(finds[inspected[marks]])
        is_rare = at_least @ maker.future_weights[neighbours][0] <= _MOST_OFTEN
        needed = int(is_rare.argmax() if is_rare.any() else len(at_least) - 1)
        chance[neighbours] = at_least[needed]
        watches |= dict.fromkeys(
            np.flatnonzero(neighbours).tolist(), (tuple(inspected[marks].tolist()), needed)
        )
    return watches, chance


def _at_least(chances: Float[np.ndarray, "events futures"]) -> Float[np.ndarray, "events+1 futures"]:
    """The chance of each number of independent events, or more."""
    tail = np.zeros((len(chances) + 1, chances.shape[1]))
    tail[0] = 1
    for chance in chances:
        tail[1:] += chance * (tail[:-1] - tail[1:])
    return tail
