"""The score that leads a population to the states that matter.

A state's score is its chance to fail in some year, over the answer for that year. States in which
nothing has failed all score alike, so the score also looks at guide times: between the years, and far
beyond the life, where some of them do fail. Each sample shifts its guide times by a random fraction of
their spacing, which turns the score's steps into a slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.special import as_float
from jaxrel.lifetime.model.history import Model

_WITHIN = 6
_LOG_STRETCH = np.array(
    [0, 0.25, 0.55, 0.9, 1.3, 1.8, 2.4, 3.2, 4.4, 6.5, 10]
)  # of the ages at the window's end


class Window(NamedTuple):
    """The years, inclusive, that one population answers for. No repair falls between them."""

    first: Array
    last: Array

    def years(self, count: int) -> Bool[Array, " years"]:
        year = jnp.arange(1, count + 1)
        return (year >= self.first) & (year <= self.last)


def guide_count(model: Model) -> int:
    return _WITHIN + (len(_LOG_STRETCH) - 1) * (2 if model.repaired else 1)


def guide_ages(model: Model, window: Window, shift: Array) -> Float[Array, "guides #lives"]:
    """Each life's age at the guide times; `shift` runs from 0 to 1."""
    first, last = as_float(window.first), as_float(window.last)
    within = first * (last / first) ** ((np.arange(_WITHIN) + shift) / _WITHIN)
    stretch = jnp.exp(_LOG_STRETCH[:-1] + shift * np.diff(_LOG_STRETCH))[:, None]
    stretched = lambda ages: jnp.where(ages > 0, ages * stretch, -1)
    families = [model.ages(within.clip(first, last)), stretched(model.ages(last[None]))]
    if model.repaired:  # failures before a repair still count in `cumulative`, and need leading to as well
        lives = model.record.lives
        families.append(stretched(jnp.minimum(lives.end, last) - lives.start))
    return jnp.concatenate(families)


def log_score(
    model: Model, window: Window, log_means: Float[Array, " times"], log_failure: Array, shift: Array
) -> Array:
    """ln of one sample's score. `log_means` are rough posterior means of its `log_failure`."""
    years = model.system.years
    log_means = log_means.clip(-80)
    year = jnp.arange(1, years + 1)
    so_far = jnp.max(log_means[:years], where=year <= window.first, initial=-80)
    scale = jnp.where(year > window.last, jnp.inf, jnp.where(year < window.first, so_far, log_means[:years]))

    main = years + _WITHIN + len(_LOG_STRETCH) - 1
    families = [log_means[years:main], log_means[main:]] if model.repaired else [log_means[years:]]
    slope = jnp.concatenate([jnp.zeros(years), *(jnp.asarray(jnp.gradient(means)) for means in families)])
    scale, slope = jax.lax.optimization_barrier((jnp.concatenate([scale, *families]), slope))
    return jnp.max(log_failure - scale - (shift - 0.5) * slope, initial=0)
