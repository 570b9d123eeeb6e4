"""A proposal for standard normals: independent logistic variables along some axes.

Its tails are heavier than the normal's, so every weight is bounded. For the same reason a weighted integrand
dies out at the edges of the unit cube, where a shifted lattice converges quickly.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import Uniforms, constant, library, share
from jaxrel.core.lattice import lattice_words
from jaxrel.core.special import LOG_SQRT_2PI

_LOGISTIC_SCALE = 0.58  # the one that serves a standard normal best
_EDGE = 2.0**-24  # of the unit cube; points keep so far from it
# A fit that rests on one point halves the proposal's volume, and keeps some spread on the way there.
_ZOOM = 0.5
_ALONG_THE_WAY = 0.5
_POSTERIOR_SHARE = 0.4  # of a proposal's aim; the rest goes to the failures
_LEAST_VARIANCE = 1e-8


class NormalProposal(NamedTuple):
    """A mean, and the principal axes, widest first, as columns that are one standard deviation long."""

    mean: Float[Any, "*proposals normals"]
    axes: Float[Any, "*proposals normals normals"]

    @staticmethod
    def prior(dimension: int, shape: tuple[int, ...] = (), spread: float = 1.0) -> "NormalProposal":
        """One, or an array of this `shape`, for independent normals with this standard deviation."""
        xp = library()
        return NormalProposal(
            xp.zeros((*shape, dimension)), xp.zeros((*shape, 1, 1)) + spread * xp.eye(dimension)
        )

    def place(
        self, uniforms: Float[Any, "*proposals points normals"], widening: float
    ) -> tuple[Float[Any, "*proposals points normals"], Float[Any, "*proposals points"]]:
        """The points at these `uniforms`, and ln of the normal density over the proposal's at each."""
        xp = library()
        uniforms = uniforms.astype(float).clip(_EDGE, 1 - _EDGE)
        dimension = uniforms.shape[-1]
        scale = _LOGISTIC_SCALE * widened(dimension, widening)
        log_below, log_above = xp.log(uniforms), xp.log(1 - uniforms)
        points = self.mean[..., None, :] + scale * (log_below - log_above) @ self.axes.swapaxes(-1, -2)
        log_volume = xp.log((self.axes**2).sum(-2)).sum(-1, keepdims=True) / 2
        log_ratio = -(points**2) / 2 - log_below - log_above + (math.log(scale) - LOG_SQRT_2PI)
        return points, log_ratio.sum(-1) + log_volume

    def refitted(
        self, points: Float[Any, "*proposals points normals"], weights: Float[Any, "*proposals points"]
    ) -> "NormalProposal":
        """With the mean and the covariance of the weighted points, as far as they are enough to tell."""
        xp = library()
        dimension = points.shape[-1]
        if dimension == 0:
            return self
        points, weights = constant((points, xp.nan_to_num(weights, posinf=0)))
        total = weights.sum(-1, keepdims=True)
        weights = xp.where(total > 0, weights, 1) / xp.where(total > 0, total, weights.shape[-1])
        step = (weights[..., None] * points).sum(-2) - self.mean
        offsets = points - (self.mean + step)[..., None, :]
        covariance = (weights[..., None] * offsets).swapaxes(-1, -2) @ offsets
        fallback = _ZOOM ** (2 / dimension) * self.axes @ self.axes.swapaxes(-1, -2)
        fallback = fallback + _ALONG_THE_WAY / dimension * step[..., None] * step[..., None, :]

        # A mean takes about as many effective points as there are normals, and a covariance their square.
        effective = 1 / (weights**2).sum(-1, keepdims=True)
        trust = ((effective - 1) / (effective - 1 + (dimension**2 + 1) / 4))[..., None]
        variances, axes = xp.linalg.eigh(trust * covariance + (1 - trust) * fallback)
        axes = axes * xp.sqrt(variances.clip(_LEAST_VARIANCE))[..., None, :]
        return NormalProposal(
            self.mean + step * effective / (effective + (dimension - 1) / 2), axes[..., ::-1]
        )


def aim_at(
    posteriors: Float[Any, "*some posteriors points"], failures: Float[Any, "*some years points"]
) -> Any:
    """The weights to fit a proposal to, from each point's share in some posteriors and some years' failures.

    A year counts for more, the fewer points it rests on. It counts for less if its shares sum to under 1.
    """
    xp = library()
    need = xp.sqrt((failures**2).sum(-1, keepdims=True))
    of_failures = share((need * failures).sum(-2), need.sum(-2))
    return _POSTERIOR_SHARE * posteriors.mean(-2) + (1 - _POSTERIOR_SHARE) * of_failures


def widened(dimension: int, widening: float) -> float:
    """A factor on each standard deviation that costs about as much in any `dimension`."""
    return 1 + widening / max(dimension, 1) ** 0.75


def shifted_lattices(
    uniforms: Uniforms, shape: tuple[int, ...], count: int, dimension: int
) -> Float[Any, "*shape count dimension"]:
    """Lattices of `count` points in the unit cube, a power of two, each with a random shift of its own."""
    lattice = lattice_words(dimension, count).T / np.float64(2**32)
    return (lattice + uniforms(*shape, 1, dimension)) % 1
