"""A family that the user writes as a function of its parameters."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import InputError, require
from jaxrel.core.functions import UserFunction
from jaxrel.fitting.families import Family
from jaxrel.fitting.model import Geometry
from jaxrel.variables import Conditional, Marginal
from jaxrel.variables.marginal import has_atoms

MAX_PARAMETERS = 12  # beyond it the weighted points are too sparse for intervals
_STEP = 1e-3  # to either side of 0 and of 1, where a parameter's bounds are looked for
_FROM_COORDINATE = {"free": lambda c: c, "positive": jnp.exp, "share": jax.nn.sigmoid}
_TO_COORDINATE = {"free": float, "positive": math.log, "share": lambda p: math.log(p / (1 - p))}


class _ByKeywords(eqx.Module):
    function: UserFunction

    def __call__(self, **parameters: Any) -> Marginal:
        return self.function(parameters)


class _Unbounded(eqx.Module):
    """The parameters from their coordinates, by the range of each."""

    ranges: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, c: Array, _: Array) -> tuple[Array, ...]:
        return tuple(_FROM_COORDINATE[kind](c[place]) for place, kind in enumerate(self.ranges))


def custom_family(function: Callable[..., Marginal], start: Any) -> Family:
    """The family of `function(**parameters)`, whose search begins at `start`."""
    plain = isinstance(start, Mapping) and all(isinstance(name, str) for name in start)
    require(
        plain and 1 <= len(start) <= MAX_PARAMETERS,
        f"fit: start must be a dict with a first guess for each of 1 to {MAX_PARAMETERS} parameters",
    )
    try:
        first = {name: float(value) for name, value in start.items()}
        marginal = function(**first)
    except TypeError as error:
        raise InputError(
            f"fit: start must give a number for each of the distribution's arguments: {error}"
        ) from error
    one = isinstance(marginal, Marginal) and not isinstance(marginal, Conditional) and marginal.shape == ()
    require(one, "fit: the function must return one of jaxrel's distributions, of a single variable")
    ranges = tuple(_range_of(name, function, first) for name in first)
    coordinates = [_TO_COORDINATE[kind](value) for kind, value in zip(ranges, first.values(), strict=True)]  # type: ignore[operator]
    build = UserFunction(lambda parameters: function(**parameters), "distribution")
    return Family(
        _ByKeywords(build),
        tuple(first),
        _Unbounded(ranges),
        lambda _: coordinates,
        Geometry(),
        has_atoms=has_atoms(marginal),
        advice="Try another start, or fewer parameters.",
    )


def _range_of(name: str, function: Callable[..., Marginal], first: dict[str, float]) -> str:
    """Whether the distribution's own checks keep the parameter above 0, or between 0 and 1.

    Such a parameter is fitted by its logarithm or its logit, so that its uncertainty stays within the range.
    """

    def allows(value: float) -> bool:
        try:
            function(**first | {name: value})
        except InputError:
            return False
        return True

    value = first[name]
    if value <= 0 or allows(-_STEP * value):
        return "free"
    return "share" if value < 1 and allows(1 - _STEP) and not allows(1 + _STEP) else "positive"
