"""Probability-of-detection curves."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.functions import UserFunction
from jaxrel.core.special import as_float, log_add, safe_log
from jaxrel.variables.marginal import parameter, within


class Curve(eqx.Module):
    variable: ClassVar[str | None] = None  # what it was made for, if not the damage

    @abc.abstractmethod
    def log_miss(self, depth: Array) -> Array:
        """ln(1 - PoD): the chance to miss a crack.

        Args:
            depth: In the unit of the damage.
        """


def _ceiling(curve: Curve, given: ArrayLike | None) -> Array | None:
    return None if given is None else within(curve, "ceiling", given, 0, 1)


def _under_ceiling(log_miss: Array, ceiling: Array | None) -> Array:
    """The same when a share of the cracks is missed whatever their size."""
    if ceiling is None:
        return log_miss
    return log_add(safe_log(1 - ceiling), safe_log(ceiling) + log_miss).clip(max=0)


class ExponentialCurve(Curve):
    """The probability of detection 1 - exp(-depth / scale).

    Args:
        scale: In the unit of the damage.
        ceiling: The probability at which the curve levels off, if not 1. It multiplies the curve.
    """

    scale: Array
    ceiling: Array | None

    def __init__(self, *, scale: ArrayLike, ceiling: ArrayLike | None = None) -> None:
        self.scale = parameter(self, "scale", scale, positive=True)
        self.ceiling = _ceiling(self, ceiling)

    def log_miss(self, depth: Array) -> Array:
        return _under_ceiling(-depth.clip(0) / self.scale, self.ceiling)


class LogLogisticCurve(Curve):
    """The probability of detection 1 - 1 / (1 + (depth / median)^slope).

    Args:
        median: The depth that is found half of the time, in the unit of the damage.
        slope: How steeply the probability rises.
        ceiling: The probability at which the curve levels off, if not 1. It multiplies the curve.
    """

    median: Array
    slope: Array
    ceiling: Array | None

    def __init__(self, *, median: ArrayLike, slope: ArrayLike, ceiling: ArrayLike | None = None) -> None:
        self.median = parameter(self, "median", median, positive=True)
        self.slope = parameter(self, "slope", slope, positive=True)
        self.ceiling = _ceiling(self, ceiling)

    def log_miss(self, depth: Array) -> Array:
        log_odds = self.slope * jnp.log(jnp.where(depth <= 0, 1, depth / self.median))
        return jnp.where(depth <= 0, 0, _under_ceiling(-jax.nn.softplus(log_odds), self.ceiling))


class LengthCurve(LogLogisticCurve):
    """One that a method applies to a crack's length, so that it cannot be mistaken for a curve of depth."""

    variable: ClassVar[str | None] = "length"

    def __init__(self, *, median: ArrayLike, slope: ArrayLike) -> None:
        super().__init__(median=median, slope=slope)


class TabulatedCurve(Curve):
    """A probability of detection that is linear between depths, from zero at zero, and level past the last.

    Args:
        depths: Rising, in the unit of the damage.
        probabilities: One for each depth.
    """

    depths: Array
    probabilities: Array

    def __init__(self, *, depths: ArrayLike, probabilities: ArrayLike) -> None:
        depths = parameter(self, "depths", depths)
        values = parameter(self, "probabilities", probabilities)
        paired = depths.ndim == 1 and depths.size > 0 and depths.shape == values.shape
        require(paired, "TabulatedCurve: give two lists of the same length")
        require(
            jnp.all(jnp.diff(depths) > 0) & (depths[0] >= 0), "TabulatedCurve: depths must rise from zero up"
        )
        require((values >= 0) & (values <= 1), "TabulatedCurve: probabilities must be from 0 to 1")
        self.depths = depths
        self.probabilities = values

    def log_miss(self, depth: Array) -> Array:
        first = jnp.where(self.depths[0] > 0, 0, self.probabilities[0])
        return safe_log(
            1 - jnp.interp(depth, jnp.append(0, self.depths), jnp.append(first, self.probabilities))
        )


class UserCurve(Curve):
    function: UserFunction

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = UserFunction(function, "detection curve")

    def log_miss(self, depth: Array) -> Array:
        probability = as_float(self.function(depth))
        return jnp.where((probability < 0) | (probability > 1), jnp.nan, safe_log(1 - probability))
