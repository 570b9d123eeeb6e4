"""Independent proposals for a level of subset simulation that is nearly a half-space.

The half-space alpha . u > edge is the level of g, linearised at the mean of the seeds. A chain within
it proposes a fresh sample of the standard normal, conditioned on the half-space. That proposal's density is
in proportion to the prior's, so by the rule of Metropolis and Hastings only the threshold decides. A chain
outside takes its usual step, but may not enter. Both moves keep the level's distribution, wherever the edge
lies. The usual steps in between let the chains cross it, so no part of the level is cut off.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.noise import upper_quantile
from jaxrel.core.special import log_normal_cdf, normal_cdf
from jaxrel.core.xla import apart
from jaxrel.reliability.form.search import Tangent
from jaxrel.reliability.problem import Points

Linearise = Callable[[Float[Array, " dimension"]], Tangent]
_LEAST_HELD = 0.2  # of the seeds by the half-space
_LEAST_FILLED = 0.25  # of the half-space by the level; with less, the usual steps mix faster
_FARTHEST_EDGE = 7.5  # standard deviations; the normals that fill the half-space reach to 9
_USUAL_EVERY = 4  # steps


class HalfSpace(NamedTuple):
    """The points with `alpha` . u > `edge`, and whether the level fills enough of them to be `useful`."""

    alpha: Float[Array, " dimension"]
    edge: Array
    useful: Array

    def is_used_in(self, step: Array) -> Array:
        return self.useful & (step % _USUAL_EVERY != 0)

    def _shift(self, noise: Points) -> Float[Array, " chains"]:
        """Along alpha, which takes the noise into the half-space, at the quantile that it has outside."""
        along = self.alpha.astype(noise.dtype) @ noise
        twice_chance = normal_cdf(-self.edge).astype(noise.dtype) * jax.lax.erfc(along * 0.5**0.5)
        return upper_quantile(twice_chance.clip(2.0**-64, 2 - 2.0**-22)) - along

    def proposal(self, u: Points, usual: Points, noise: Points, used: Array) -> tuple[Points, Array]:
        """The proposals of one step from `u` in place of the `usual` ones, and which may be accepted."""
        afresh = used & (self.alpha @ u > self.edge)
        allowed = afresh | ~used | (self.alpha @ usual <= self.edge)
        return jnp.where(
            afresh, noise + apart(lambda: self._shift(noise)) * self.alpha[:, None], usual
        ), allowed


def half_space(seeds: Points, linearise: Linearise, threshold: Array, log_level: Array) -> HalfSpace:
    """That of the level below `threshold`, whose probability has the logarithm `log_level`.

    An edge that was fitted to the seeds themselves would bias each level by about one part in 400.
    """
    at = linearise(seeds.mean(1))
    edge = at.beta - threshold / at.slope
    held = jnp.mean(at.alpha @ seeds > edge, dtype=float)  # zero without a finite gradient
    log_filled = jnp.log(held) + log_level - log_normal_cdf(-edge)
    useful = (held > _LEAST_HELD) & (log_filled > np.log(_LEAST_FILLED)) & (edge < _FARTHEST_EDGE)
    return HalfSpace(at.alpha, edge, useful)
