"""The states of a standard normal, and the sum over them for every state of its common factor."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxrel.core.special import as_float, log_normal_density
from jaxrel.lifetime.model.history import IMPOSSIBLE

_ZOOMS = 8  # of the search for a peak, which ends at a spacing of about 1e-4
_ZOOM_POINTS = 9
_ZOOM_FACTOR = 0.25  # of the width, so that each zoom spans the best point's two neighbours
_TRIMS = 3  # further looks that narrow the support
_LEAST_SPREAD = 0.65  # of the spacing: the sum of a narrower normal over the states is no longer 1
_MOST_LEAST_SPREAD = 0.99  # so that some correlation is left, however coarse the states
_NEGLIGIBLE = 6.5  # the distance from the origin past which a model may be undefined


class Resolution(NamedTuple):
    """Numbers of states, and how many standard deviations they span each way."""

    variable: int  # of each variable that is time-invariant, but the innermost
    inner: int  # of that one; for a process, of the damage
    driver: int
    common: int
    reach: float
    common_reach: float


class StateTable(NamedTuple):
    """For each state: the log-likelihood of the record, and the chance of failure by year, given it."""

    log_likelihood: Float[Array, "*states"]
    failure: Float[Array, "*states years"]


class Axis(NamedTuple):
    """The states of one standard normal."""

    nodes: Float[Array, " states"]
    spacing: Float[Array, ""]


def axis_between(low: Array | float, high: Array | float, count: int) -> Axis:
    """Equal steps: the sum of a smooth density over them converges exponentially."""
    spacing = as_float(high - low) / count
    return Axis(low + spacing * (jnp.arange(count) + 0.5), spacing)


def search(log_density: Callable[[Array], Array], reach: float, trims: int = 0) -> tuple[Array, Array]:
    """Points that close in on the peak, then `trims` times on the support; and the log-density at each."""

    def look(seen: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        points, values = seen
        half = reach * _ZOOM_FACTOR ** as_float(step)
        ends = points.ravel()[jnp.argmax(values)] + as_float([-1, 1]) * half
        new = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _ZOOM_POINTS).astype(half.dtype)
        if trims:
            low, high = _bounds(points, values, reach)
            shares = (jnp.arange(_ZOOM_POINTS) + (step - _ZOOMS + 1) / (trims + 1)) / _ZOOM_POINTS
            new = jnp.where(step < _ZOOMS, new, low + (high - low) * shares)
        new = new.clip(-reach, reach)
        found = jax.vmap(log_density)(new)
        found = jnp.where(found > 2 * IMPOSSIBLE, found, 2 * IMPOSSIBLE)
        return (points.at[step].set(new), values.at[step].set(found)), None

    shape = (_ZOOMS + trims, _ZOOM_POINTS)
    nothing = jnp.zeros(shape), jnp.full(shape, -jnp.inf, float)
    return jax.lax.scan(look, nothing, jnp.arange(shape[0]))[0]


def _bounds(points: Array, values: Array, reach: float) -> tuple[Array, Array]:
    """The nearest tried points on either side of all those at which the density is not negligible."""
    inside = values >= values.max() - reach**2 / 2
    tried = values > -jnp.inf
    first = jnp.min(points, where=inside, initial=reach)
    last = jnp.max(points, where=inside, initial=-reach)
    return (
        jnp.max(points, where=tried & (points < first), initial=-reach),
        jnp.min(points, where=tried & (points > last), initial=reach),
    )


def support(log_density: Callable[[Array], Array], reach: float) -> tuple[Array, Array]:
    """Bounds outside which the density has dropped further than a standard normal's does at `reach`."""
    return jax.lax.stop_gradient(_bounds(*search(log_density, reach, trims=_TRIMS), reach))


def log_weights(axis: Axis, given: Float[Array, " given"], loading: Array, least: Array) -> Array:
    """ln P(state | a normal with which it has the correlation `loading`), over `given`, then the states.

    A spread below `least` would fall between the states. The correlation is lowered instead, which keeps the
    marginal, and is an error that shrinks with the spacing like any other.
    """
    most = jnp.sqrt(1 - least.clip(max=_MOST_LEAST_SPREAD) ** 2)
    loading = jnp.where(jnp.abs(loading) > 1, jnp.nan, loading.clip(-most, most))
    spread = jnp.sqrt(jnp.maximum(1 - loading**2, least.clip(max=_MOST_LEAST_SPREAD) ** 2))
    return log_normal_density((axis.nodes - loading * given[:, None]) / spread) + jnp.log(
        axis.spacing / spread
    )


def loading_of(own_share: Array) -> Array:
    """The correlation of a variable's normal with the part of it that is shared."""
    explained = 1 - own_share**2
    return jnp.where(explained <= 0, 0, jnp.sqrt(jnp.where(explained <= 0, 1, explained)))


def factor_weights(axis: Axis, own_share: Array, count: int, resolution: Resolution) -> Array:
    """ln P(state | common factor), for `count` states of the factor."""
    states = np.linspace(-1, 1, count) * resolution.common_reach * (count > 1)
    return log_weights(axis, as_float(states), loading_of(own_share), _LEAST_SPREAD * axis.spacing)


def sum_out(log_weight: Float[Array, "shared states"], table: StateTable) -> StateTable:
    """Replace the table's first axis, a variable's states, by those of its common factor."""
    states, *rest = table.log_likelihood.shape
    joint = log_weight[:, None] + table.log_likelihood.clip(IMPOSSIBLE).reshape(states, -1).T
    failure = table.failure.reshape(states, math.prod(rest), -1)
    failure = jnp.einsum("grs,srt->grt", jax.nn.softmax(joint), failure, precision="highest")
    shape = (len(log_weight), *rest)
    return StateTable(logsumexp(joint, -1).reshape(shape), failure.reshape(*shape, -1))


def excused(value: Array, distance_squared: Array, instead: float) -> Array:
    """`value`, without the NaN of a model that leaves its domain only where no sample would ever fall."""
    return jnp.where(jnp.isnan(value) & (distance_squared > _NEGLIGIBLE**2), instead, value)
