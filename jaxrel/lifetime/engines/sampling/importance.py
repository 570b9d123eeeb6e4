"""The importance function: the score by which the splitting levels are defined.

A state's score is its largest chance to fail in a year, divided by the posterior mean of that chance. One
sequence of levels therefore serves every year. States in which nothing has failed would all score alike, so
the score also looks at auxiliary times: between the years, and far beyond the life, where some of them do
fail. Each sample shifts its auxiliary times by a random fraction of their spacing, which turns the score's
steps into a slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.special import as_float
from jaxrel.lifetime.model.history import LifetimeModel

_TIMES_WITHIN = 6  # auxiliary times between the first and the last year, evenly spaced in ln t
# ln of the factors on the last year's ages, which bound the auxiliary times beyond it. They lie close at
# first, and end where even a component with a life of 100,000 years has failed.
_LOG_STRETCH = np.array([0, 0.25, 0.55, 0.9, 1.3, 1.8, 2.4, 3.2, 4.4, 6.5, 10])
_TIMES_BEYOND = len(_LOG_STRETCH) - 1
_LEAST_LOG_MEAN = -80.0  # keeps the score finite at a time at which no sample has failed


class YearRange(NamedTuple):
    """The years, inclusive, that one population answers for.

    No repair falls between those that were not survived.
    """

    first: Array
    last: Array

    def marks(self, years: int) -> Bool[Array, " years"]:
        """Which of the life's `years` lie in the range."""
        year = jnp.arange(1, years + 1)
        return (year >= self.first) & (year <= self.last)


def auxiliary_count(model: LifetimeModel) -> int:
    """The number of auxiliary times. With repairs, the earlier lives have a set of their own."""
    return _TIMES_WITHIN + _TIMES_BEYOND * (2 if model.repaired else 1)


def auxiliary_ages(model: LifetimeModel, years: YearRange, shift: Array) -> Float[Array, "auxiliary #lives"]:
    """Each life's age at the auxiliary times; -1 outside the life. `shift` runs from 0 to 1."""
    first = as_float(years.first)
    last = as_float(years.last)
    within = first * (last / first) ** ((np.arange(_TIMES_WITHIN) + shift) / _TIMES_WITHIN)
    stretch = jnp.exp(_LOG_STRETCH[:-1] + shift * np.diff(_LOG_STRETCH))[:, None]

    def stretched(ages: Array) -> Array:
        return jnp.where(ages > 0, ages * stretch, -1)

    families = [model.ages(within.clip(first, last)), stretched(model.ages(last[None]))]
    if model.repaired:  # failures before a repair still count in `cumulative`, so the levels must find them
        lives = model.record.lives
        families.append(stretched(jnp.minimum(lives.end, last) - lives.start))
    return jnp.concatenate(families)


def log_score(
    model: LifetimeModel,
    years: YearRange,
    log_means: Float[Array, " times"],
    log_failure: Array,
    shift: Array,
) -> Array:
    """ln of one sample's score, and at least 0. `log_means` are rough posterior means of `log_failure`."""
    count = model.system.years
    log_means = log_means.clip(_LEAST_LOG_MEAN)
    year = jnp.arange(1, count + 1)
    # A year before the range matters only through `cumulative`, so it is measured against the largest.
    largest_so_far = jnp.max(log_means[:count], where=year <= years.first, initial=_LEAST_LOG_MEAN)
    scale = jnp.where(year < years.first, largest_so_far, log_means[:count])
    scale = jnp.where(year > years.last, jnp.inf, scale)

    end = count + _TIMES_WITHIN + _TIMES_BEYOND
    families = [log_means[count:end], log_means[end:]] if model.repaired else [log_means[count:]]
    # The mean at a shifted auxiliary time is interpolated between its neighbours.
    gradient = jnp.concatenate([jnp.zeros(count), *(jnp.asarray(jnp.gradient(means)) for means in families)])
    scale, gradient = jax.lax.optimization_barrier((jnp.concatenate([scale, *families]), gradient))
    return jnp.max(log_failure - scale - (shift - 0.5) * gradient, initial=0)
