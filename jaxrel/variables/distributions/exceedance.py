"""The largest of a random number of flaws or events, from a tabulated curve of their rates."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import is_traced, require
from jaxrel.core.special import as_float, log_hazard_of_normal, normal_of_hazard, safe_log
from jaxrel.variables.marginal import Marginal, parameter


class Exceedance(Marginal):
    """The largest flaw in a part, or the largest event of a period, from a curve of exceedance.

    Flaws come independently, so P(X <= x) = exp(-`size` rate(x)). The curve is straight between its points on
    logarithmic axes, and goes on straight beyond them. For probabilities p of exceedance, give -ln(1 - p).

    Args:
        values: Positive and rising, in the variable's unit.
        rates: For each value, how many exceed it in one unit of size, such as a tonne or a year. They fall.
        size: Of the part or the period, in that unit.
    """

    size: Array
    log_values: tuple[float, ...] = eqx.field(static=True)
    log_rates: tuple[float, ...] = eqx.field(static=True)
    _rough: ClassVar[bool] = True

    def __init__(self, *, values: ArrayLike, rates: ArrayLike, size: ArrayLike = 1.0) -> None:
        require(
            not is_traced(values, rates), "Exceedance: the curve must not be traced; only its size may be"
        )
        shapes = [
            parameter(self, *named, positive=True).shape for named in (("values", values), ("rates", rates))
        ]
        paired = shapes[0] == shapes[1] and len(shapes[0]) == 1 and shapes[0][0] > 1
        require(paired, "Exceedance: give two lists of the same length, with at least two points")
        log_values, log_rates = np.log(np.array([values, rates], float))
        require(np.diff(log_values) > 0, "Exceedance: the values must rise")
        require(np.diff(log_rates) < 0, "Exceedance: the rates must fall")
        self.log_values, self.log_rates = tuple(log_values.tolist()), tuple(log_rates.tolist())
        self.size = parameter(self, "size", size, positive=True)

    def from_normal(self, u: ArrayLike) -> Array:
        log_rate = log_hazard_of_normal(-as_float(u)) - jnp.log(self.size)
        return jnp.exp(_along(log_rate, self.log_rates[::-1], self.log_values[::-1]))

    def to_normal(self, x: ArrayLike) -> Array:
        log_rate = _along(safe_log(as_float(x)), self.log_values, self.log_rates)
        return -normal_of_hazard(log_rate + jnp.log(self.size))

    def _has_moment(self, order: int) -> bool:
        return self.log_rates[-2] - self.log_rates[-1] > order * (self.log_values[-1] - self.log_values[-2])

    @property
    def mean(self) -> Array:
        return super().mean if self._has_moment(1) else jnp.full(self.shape, jnp.inf)

    @property
    def std(self) -> Array:
        return super().std if self._has_moment(2) else jnp.full(self.shape, jnp.inf)


def _along(x: Array, rising: tuple[float, ...], heights: tuple[float, ...]) -> Array:
    """The broken line through these points, and straight on past its ends."""
    knots, slopes = as_float(rising), as_float(np.diff(heights) / np.diff(rising))
    piece = jnp.searchsorted(knots[1:-1], x, method="compare_all")
    return as_float(heights)[piece] + slopes[piece] * (x - knots[piece])
