"""Independent proposals for a level of subset simulation that is nearly a half-space.

The half-space alpha . u > edge is the level of g, linearised at the mean of the seeds. A chain within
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
from jaxrel.reliability.form.search import Tangent

Linearise = Callable[[Float[Array, " dimension"]], Tangent]
_LEAST_HELD = 0.2  # of the seeds by the half-space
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


def half_space(
    seeds: Float[Array, "chains dimension"], linearise: Linearise, threshold: Array, log_level: Array
) -> HalfSpace:
    """That of the level below `threshold`, whose probability has the logarithm `log_level`.

    An edge that was fitted to the seeds themselves would bias each level by about one part in 400.
    """
    at = linearise(seeds.mean(0))
    edge = at.beta - threshold / at.slope
    held = jnp.mean(_along(seeds, at.alpha) > edge, dtype=float)  # zero without a finite gradient
    log_filled = jnp.log(held) + log_level - log_normal_cdf(-edge)
    return HalfSpace(at.alpha, edge, (held > _LEAST_HELD) & (log_filled > np.log(_LEAST_FILLED)))


def _along(u: Array, alpha: Array) -> Array:
    return jnp.matmul(u, alpha, precision="highest")
