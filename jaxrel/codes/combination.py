"""The largest sum of pulse loads in a period, after Ferry Borges and Castanheta (1971).

From the fastest load to the slowest: take the largest value during one pulse of the next slower load, and add
that load. The sum of two variables is integrated in the plane of their normals, turned by 45 degrees.
The line on which the sum has a given value then has a slope of at most 1, so a plain grid holds any mix of
wide, narrow and often absent loads.
"""

import math
import warnings
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.codes.pulses import Pulses, load_effects, require_loads, span
from jaxrel.core.errors import AssumptionWarning, require
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float, log_normal_cdf, log_sum, normal_from_tails
from jaxrel.variables import Marginal
from jaxrel.variables.distributions import Largest
from jaxrel.variables.marginal import has_atoms, is_discrete
from jaxrel.variables.quantile_table import cubic

MAX_LOADS = 8  # each is compiled apart
_STEP = 1 / 64  # between the normals at which each load is read
_ALONG = 704  # steps each way along the diagonal, on which both loads have the same normal: out to 11
_ACROSS = 512  # steps each way across it; the density there is below 1e-27
_STRIDE = 2  # of those steps, between two knots of the table and between two lines of the grid
_FAR = 40.0  # a standard normal that stands for the end of the support
_WHOLE = 0.02  # share by which a number of pulses may miss a whole one, as 52 weeks miss a year


class LoadSum(Marginal):
    """A table of values against standard normals: a rising cubic between the knots, and straight beyond."""

    normals: Array
    values: Array
    _rough: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def from_normal(self, u: ArrayLike) -> Array:
        u = as_float(u)
        widths = jnp.diff(self.normals)
        chords = jnp.diff(self.values) / widths
        # The harmonic mean of the chords keeps each cubic rising (Fritsch and Butland 1984).
        total = chords[1:] + chords[:-1]
        inner = 2 * chords[1:] * (chords[:-1] / jnp.where(total > 0, total, 1))
        slopes = jnp.concatenate([chords[:1], inner, chords[-1:]])
        inside = u.clip(self.normals[0], self.normals[-1])
        cell = (jnp.searchsorted(self.normals, inside) - 1).clip(0, len(widths) - 1)
        width = widths[cell]
        ends = self.values[cell], self.values[cell + 1], width * slopes[cell], width * slopes[cell + 1]
        beyond = (u - inside) * jnp.where(u > inside, slopes[-1], slopes[0])
        return cubic((inside - self.normals[cell]) / width, *ends) + beyond

    def to_normal(self, x: ArrayLike) -> Array:
        x = as_float(x)
        far = jnp.full_like(x, _FAR)
        # On a level stretch it is the upper end that gives P(X <= x).
        u = -bisect(lambda minus_u: x - self.from_normal(-minus_u), -far, far)
        return jnp.where(
            x < self.from_normal(-far), -jnp.inf, jnp.where(x >= self.from_normal(far), jnp.inf, u)
        )


class LoadSumWithAtom(LoadSum):
    """The same for loads that may all be absent at once."""

    _atoms: ClassVar[bool] = True


class _Scaled(Marginal):
    """A load's effect."""

    load: Marginal
    factor: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def from_normal(self, u: ArrayLike) -> Array:
        return self.factor * self.load.from_normal(jnp.sign(self.factor) * as_float(u))

    def to_normal(self, x: ArrayLike) -> Array:
        return jnp.sign(self.factor) * self.load.to_normal(as_float(x) / self.factor)


@BriefKernel
def _sum_of(first: Marginal, second: Marginal) -> tuple[Array, Array]:
    """The normals and the values of the table of the two variables' sum."""
    reach = _ALONG + _ACROSS
    grid = _STEP * as_float(np.arange(-reach, reach + 1))
    one = first.from_normal(grid)
    other = second.from_normal(grid)
    along = np.arange(-_ALONG, _ALONG + 1)
    across = np.arange(-_ACROSS, _ACROSS + 1, _STRIDE)
    values = (one + other)[reach + along[::_STRIDE]]

    def crossing(offset: Array) -> Array:
        """Where the sum passes each value, on the line at this offset from the diagonal."""
        sums = one[reach + along + offset] + other[reach + along - offset]
        cell = (jnp.searchsorted(jax.lax.cummax(sums), values, side="right") - 1).clip(0, len(along) - 2)
        rise = sums[cell + 1] - sums[cell]
        excess = values - sums[cell]
        share = jnp.where(rise > 0, excess / jnp.where(rise > 0, rise, 1), jnp.where(excess < 0, -1.0, 1.0))
        return math.sqrt(2) * _STEP * (cell - _ALONG + share.clip(-_ALONG, _ALONG))

    limits = jax.vmap(crossing)(jnp.asarray(across))
    log_weights = jax.nn.log_softmax(as_float(-((_STEP * across) ** 2)))[:, None]
    tails = (log_sum(log_weights + log_normal_cdf(side * limits)) for side in (1, -1))
    normals = normal_from_tails(*tails)
    # Equal values have one normal. Their knots are spread out below it, which makes the table level there.
    slack = 64 * jnp.finfo(normals.dtype).eps * as_float(np.arange(len(normals)))
    return jax.lax.cummin(normals - slack, reverse=True) + slack, values


def combined_load(
    loads: Mapping[str, Pulses], *, period: float, effects: Mapping[str, ArrayLike] | None = None
) -> Marginal:
    """The distribution of the largest value that a weighted sum of the loads has in a period.

    The loads are independent, and each pulse holds a whole number of the faster loads' pulses. The result
    is a table, good to about 0.002 in the reliability index out to 8. It can be differentiated in the loads'
    parameters and in the effects.

    Args:
        loads: By name; at most 8.
        period: The reference period, in the unit of their durations.
        effects: The effect of one unit of each load, by name; by default 1. It may be negative, but not zero.
    """
    require_loads("combined_load", loads)
    period = span("combined_load: period", period)
    require(
        2 <= len(loads) <= MAX_LOADS,
        f"combined_load takes 2 to {MAX_LOADS} loads; for one, see Pulses.largest",
    )
    factors = load_effects("combined_load", loads, effects)
    for name, load in loads.items():
        single = load.largest(0).shape == factors[name].shape == ()
        require(
            single, f"combined_load: {name!r} must be one variable, with one effect: use jax.vmap for several"
        )
        require(
            not is_discrete(load.distribution),
            f"combined_load: {name!r} is discrete, which its table cannot hold",
        )
    durations = {name: min(load.duration, period) for name, load in loads.items()}
    fastest, *slower = sorted(loads, key=durations.__getitem__)
    # A load with a negative effect does most harm at its least, so the effects go in first.
    total: Marginal = _Scaled(loads[fastest].largest(0), factors[fastest])
    duration = durations[fastest]
    for name in slower:
        during = Largest(total, count=_pulses_in(durations[name], duration))
        kind = LoadSumWithAtom if has_atoms(total) and has_atoms(loads[name].distribution) else LoadSum
        total = kind(*_sum_of(during, _Scaled(loads[name].largest(0), factors[name])))
        duration = durations[name]
    return Largest(total, count=_pulses_in(period, duration))


def _pulses_in(long: float, short: float) -> float:
    count = long / short
    if abs(count - round(count)) > _WHOLE * count:
        warnings.warn(
            f"combined_load: {long:g} is no whole number of pulses of {short:g}; it counts as "
            f"{count:.3g} of them",
            AssumptionWarning,
            stacklevel=3,
        )
    return count
