"""Independent proposals for a level of subset simulation that is nearly a half-space.

The half-space is alpha . u > edge, with alpha from the gradient of g at the mean of the seeds. A chain within
it proposes a fresh sample of the standard normal, conditioned on the half-space. That proposal's density is
in proportion to the prior's, so by the rule of Metropolis and Hastings only the threshold decides. A chain
outside takes its usual step, but may not enter. Both moves keep the level's distribution, wherever the edge
lies. The usual steps in between let the chains cross it, so no part of the level is cut off.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.special import log_normal_cdf, normal_quantile

Direction = Callable[[Float[Array, " dimension"]], Float[Array, " dimension"]]
# Beyond a plane, the distances are nearly exponential, and begin one standard deviation below their mean.
_EDGE_BELOW_MEAN = 1.2
_LEAST_FILLED = 0.25  # of the half-space by the level; with less, the usual steps mix faster
_USUAL_EVERY = 4  # steps


class Draws(NamedTuple):
    """For each step of the chains, whether it draws from the half-space, and where along alpha."""

    used: Bool[Array, "*steps"]
    shift: Float[Array, "*steps chains"]  # along alpha, which takes that step's noise into the half-space


class HalfSpace(NamedTuple):
    """The points with `alpha` . u > `edge`, and whether the level fills enough of them to be `useful`."""

    alpha: Float[Array, " dimension"]
    edge: Array
    useful: Array

    def draws(self, noise: Float[Array, "steps chains dimension"]) -> Draws:
        """The noise's own quantile along alpha gives the place within the half-space."""
        along = _along(noise, self.alpha)
        within = -normal_quantile(log_normal_cdf(-self.edge) + log_normal_cdf(-along))
        is_usual = np.arange(1, len(noise) + 1) % _USUAL_EVERY == 0
        return Draws(self.useful & ~is_usual, within - along)

    def proposal(self, u: Array, usual: Array, noise: Array, draws: Draws) -> tuple[Array, Array]:
        """The proposals of one step from `u` in place of the `usual` ones, and which may be accepted."""
        afresh = draws.used & (_along(u, self.alpha) > self.edge)
        allowed = afresh | ~draws.used | (_along(usual, self.alpha) <= self.edge)
        return jnp.where(afresh[:, None], noise + draws.shift[:, None] * self.alpha, usual), allowed


def half_space(seeds: Float[Array, "chains dimension"], direction: Direction, log_level: Array) -> HalfSpace:
    """The half-space that holds most `seeds` of a level, whose probability has the logarithm `log_level`."""
    alpha = direction(seeds.mean(0))
    along = _along(seeds, alpha)
    edge = along.mean() - _EDGE_BELOW_MEAN * along.std()
    # Without a finite gradient this is NaN, and the half-space goes unused.
    log_filled = log_level - log_normal_cdf(-edge)
    return HalfSpace(alpha, edge, log_filled > np.log(_LEAST_FILLED))


def _along(u: Array, alpha: Array) -> Array:
    return jnp.matmul(u, alpha, precision="highest")
