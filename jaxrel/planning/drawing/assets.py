"""Futures for a fleet. Its cost is a sum over the assets, so each picks the states that are severe for it.

One future then holds different states of the pool for different assets, and each has its own weights.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.planning.drawing.pool import Severity, thinned


class AssetPicks(NamedTuple):
    """Of one run."""

    sample: Any  # only its residuals are each asset's own
    centre: Float[np.ndarray, "states random components"]
    log_weight: Float[np.ndarray, "states assets"]


def picked_by_asset(
    severity: Severity, sample: Any, log_weight: np.ndarray, count: int, random: np.random.Generator
) -> AssetPicks:
    """So many states of a pool for each asset, in which all the others stand now."""
    ageing = severity.ageing
    asset_of = ageing.asset_of
    has_failed = ageing.members(severity.failed_by_now(sample).T)
    another_has_failed = has_failed.sum(0) > has_failed
    losses = ageing.sum_of_member(severity.hazards(sample).T)
    picks = [
        thinned(np.where(excluded, -np.inf, log_weight), [own], count, random)
        for excluded, own in zip(another_has_failed, losses, strict=True)
    ]
    kept, log_kept = (np.transpose(part) for part in zip(*picks, strict=True))
    centre = np.empty((count, *severity.own_share.shape))
    for asset, states in enumerate(kept.T):
        own = asset_of == asset
        centre[..., own] = (sample.common[states] @ severity.loading[..., own]).swapaxes(0, 1)
    lives = np.arange(len(severity.owner))
    residuals = sample.residuals[kept[:, asset_of[severity.owner]], :, lives].swapaxes(1, 2)
    rest = {"common": sample.common[kept[:, 0]], "time_invariant": sample.time_invariant[:count]}
    return AssetPicks(sample._replace(residuals=residuals, **rest), centre, log_kept)
