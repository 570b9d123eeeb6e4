"""Importance sampling of the points at which a surrogate fails, or might.

The mixtures are those of `failure_probability`. No kernel here holds the surrogate, so each compiles once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import log_ndtr

from jaxrel.core.kernel import BriefKernel
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float
from jaxrel.reliability.costly.surrogates.covariance import Inputs
from jaxrel.reliability.sampling.mixture import (
    FARTHEST_SQUARED,
    Mixture,
    around,
    pick_apart,
    refit,
    spread_for,
)
from jaxrel.variables.distributions.categories import CommonCategories, with_common_categories
from jaxrel.variables.vector import RandomVector

DRAW = 4096  # samples at a time
_CENTRES = 15
_WIDEST = 4.0  # the standard deviation of the samples that look for new regions; they reach an index of 10
_PLAUSIBLE = 2.0  # a point may fail if its mean is within so many standard deviations of zero
_LEAST_PLAUSIBLE = 0.005  # the share of the samples that is taken for such if fewer are

Margin = Callable[[Inputs], np.ndarray]  # the surrogate's mean over its standard deviation


class WeightedPoints(NamedTuple):
    """Points in standard normals and in the variables' values, with ln of their importance weights."""

    u: Float[np.ndarray, "points dimension"]
    values: Inputs
    log_weight: np.ndarray


def joined(samples: list[WeightedPoints]) -> WeightedPoints:
    return WeightedPoints(*map(np.concatenate, zip(*samples, strict=True)))


def random_values(x: RandomVector, u: Array) -> Array:
    """The values of the random variables end to end, without the constants."""
    values = x.from_normal(u)
    return jnp.concatenate([values[name].ravel() for name in x.layout])


@BriefKernel
def _values(x: RandomVector, u: Array) -> Array:
    return jax.vmap(random_values, (None, 0))(x, u)


@BriefKernel
def _draw(mixture: Mixture, categories: CommonCategories, key: Array, number: Array) -> tuple[Array, Array]:
    u = mixture.draw(jax.random.fold_in(fast_key(key), number), DRAW)
    return u.T, mixture.log_weight(u) + jax.vmap(categories.log_weight_at, 1)(u)


@BriefKernel
def _placed(u: Array, plausible: Array) -> Mixture:
    centres, used = pick_apart(u.T, plausible, _CENTRES)
    nearest = jnp.minimum(jnp.sum(centres[0] ** 2), FARTHEST_SQUARED)
    return around(centres, as_float(used), spread_for(nearest, u.shape[1]))


_refitted = BriefKernel(refit)


class Sampler:
    """Follows the failure regions of a surrogate as it changes, and keeps looking for new ones."""

    def __init__(self, x: RandomVector, key: Array) -> None:
        self.categories = with_common_categories(x)
        self.x = self.categories.drawn
        self.key = key
        self.draws = 0
        self.float = jnp.result_type(float)
        self.mixture = self.about_the_origin(_WIDEST)
        self.typical = self.draw(self.about_the_origin(1))
        self.wide = self.draw(self.mixture)

    def about_the_origin(self, widest: float) -> Mixture:
        count = _CENTRES + 1
        variance = np.geomspace(1, widest, count) ** 2
        axis = np.eye(self.x.dimension)[[0] * count]
        parts = np.full(count, 1 / count), axis, np.zeros(count), variance, variance
        return Mixture(*(jax.device_put(part.astype(self.float)) for part in parts))

    def values_at(self, u: np.ndarray) -> Inputs:
        """At most `DRAW` points; they are padded to that."""
        padded = np.zeros((DRAW, u.shape[1]), self.float)
        padded[: len(u)] = u
        return np.asarray(_values(self.x, padded), float)[: len(u)]

    def draw(self, mixture: Mixture | None = None) -> WeightedPoints:
        self.draws += 1
        drawn = _draw(mixture or self.mixture, self.categories, self.key, np.asarray(self.draws, "int32"))
        u, log_weight = (np.asarray(part, float) for part in drawn)
        return WeightedPoints(u, self.values_at(u), log_weight)

    def follow(self, margin: Margin) -> None:
        """Place the mixture where failure is plausible, and fit it to the chance of failure.

        That chance times the variables' density is the best density to sample (Dubourg et al. 2013).
        """
        seen = joined([self.draw(), self.draw(self.about_the_origin(_WIDEST))])
        margins = margin(seen.values)
        plausible = margins <= max(_PLAUSIBLE, np.quantile(margins, _LEAST_PLAUSIBLE, method="lower"))
        self.mixture = _placed(seen.u.astype(self.float), plausible)
        sample = self.draw()
        log_target = sample.log_weight + log_ndtr(-margin(sample.values))
        log_target = np.maximum(log_target - log_target.max(), -80).astype(self.float)
        self.mixture = _refitted(self.mixture, sample.u.T.astype(self.float), log_target)
