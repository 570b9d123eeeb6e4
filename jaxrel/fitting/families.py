"""For each kind of marginal: coordinates in which its likelihood is nearly quadratic, and a start."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, sigmoid

from jaxrel.fitting.model import Geometry
from jaxrel.variables import Beta, Exponential, Gamma, Gumbel, Lognormal, Marginal, Normal, Uniform, Weibull
from jaxrel.variables.distributions import (
    GEV,
    Bernoulli,
    GeneralisedPareto,
    Poisson,
    Shifted,
    Student,
    Triangular,
)

_GUMBEL_STD = math.pi / math.sqrt(6)
_LOCATION_AND_SCALE = Geometry(power=2, locations=1)


class Support(NamedTuple):
    """The values that a family can give, in words and as a test."""

    rule: str
    holds: Callable[[np.ndarray], np.ndarray]


_ANY = Support("a number", np.isfinite)
_POSITIVE = Support("above 0", lambda x: x > 0)
_NOT_NEGATIVE = Support("0 or more", lambda x: x >= 0)


class Family(NamedTuple):
    """A kind of marginal, ready for fitting.

    Attributes:
        build: From the parameters, as keywords, to the marginal.
        names: Those of the parameters.
        parameters: From the coordinates, and the least and the largest value, to the parameters in turn.
        start: From the values to the first coordinates.
        log_prior: Of the coordinates.
        penalised: Whether the estimate is the posterior's mode: the likelihood's is on the data's edge.
        has_atoms: Whether single values have a probability, so that ties are no sign of rounding.
        is_steep_at_its_bound: Whether the likelihood has a kink where its bound passes an interval's end.
        advice: What to try if the likelihood has no maximum.
    """

    build: Callable[..., Marginal]
    names: tuple[str, ...]
    parameters: Callable[[Array, Any], tuple[Array, ...]]
    start: Callable[[np.ndarray], list[Any]]
    geometry: Geometry = _LOCATION_AND_SCALE
    support: Support = _ANY
    log_prior: Callable[[Array], Any] = lambda c: 0.0
    penalised: bool = False
    has_atoms: bool = False
    is_steep_at_its_bound: bool = False
    advice: str = "Check the data, or try another distribution."


def _normal_start(x: np.ndarray) -> list[Any]:
    return [np.log(x.std()), x.mean()]


def _gumbel_start(x: np.ndarray) -> list[Any]:
    """Wide enough that no value is far out in the short tail, where Newton's steps would be short."""
    scale = max(x.std() / _GUMBEL_STD, (x.mean() - x.min()) / 10)
    return [np.log(scale), x.mean() - np.euler_gamma * scale]


def _weibull_start(x: np.ndarray) -> list[Any]:
    log_spread, mode = _gumbel_start(-np.log(x))
    return [log_spread, -mode]


def _robust_start(x: np.ndarray) -> list[Any]:
    """A scale and a location that heavy tails leave alone."""
    spread = np.median(np.abs(x - np.median(x)))
    return [np.log(spread if spread > 0 else x.std()), np.median(x)]


def _gev_start(x: np.ndarray) -> list[Any]:
    """With a slightly heavy tail, and all values well inside the support."""
    log_scale, location = _robust_start(x)
    return [max(log_scale, np.log((location - x.min()) / 3 + 1e-300)), location, np.log(1.1)]


def _beta_start(x: np.ndarray) -> list[Any]:
    mean = x.mean()
    return [np.log(x.var() / (mean * (1 - mean))) / 2, np.log(mean / (1 - mean))]


def _beta_parameters(c: Array, _: Array) -> tuple[Array, ...]:
    return jnp.exp(-2 * c[0]) * sigmoid(c[1]), jnp.exp(-2 * c[0]) * sigmoid(-c[1])


def _bounds(c: Array, extent: Array) -> tuple[Array, Array]:
    """From ln of their distances beyond the least and the largest value, as shares of the range."""
    gaps = (extent[1] - extent[0]) * jnp.exp(c[:2])
    return extent[0] - gaps[0], extent[1] + gaps[1]


def _triangular_parameters(c: Array, extent: Array) -> tuple[Array, ...]:
    low, high = _bounds(c, extent)
    return low, low + (high - low) * sigmoid(c[2]), high


def _log_prior_of_bounds(c: Array) -> Array:
    """Flat in the location and in ln of the width."""
    return c[0] + c[1] - jnp.log1p(jnp.exp(c[:2]).sum())


def _shifted_start(start: Callable[[np.ndarray], list[Any]]) -> Callable[[np.ndarray], list[Any]]:
    """The coordinates are those of x = c1 + exp(c0) (exp(h y) - 1) / h, with h = exp(c2) and y standard."""

    def shifted(x: np.ndarray) -> list[Any]:
        by = x.min() - (np.median(x) - x.min() + 0.1 * x.std()) / 2
        log_h, log_middle = start(x - by)
        return [log_h + log_middle, by + np.exp(log_middle), log_h]

    return shifted


def _lognormal_start(x: np.ndarray) -> list[Any]:
    return _normal_start(np.log(x))


_BOUNDED_TAIL = "The data end abruptly, as for a shape of -1 or less: use more of them, or fix the shape."
FAMILIES: dict[Any, Family] = {
    Normal: Family(Normal, ("mean", "std"), lambda c, _: (c[1], jnp.exp(c[0])), _normal_start),
    Lognormal: Family(
        Lognormal,
        ("log_mean", "log_std"),
        lambda c, _: (c[1], jnp.exp(c[0])),
        _lognormal_start,
        support=_POSITIVE,
    ),
    Gumbel: Family(Gumbel, ("mode", "scale"), lambda c, _: (c[1], jnp.exp(c[0])), _gumbel_start),
    Weibull: Family(
        Weibull,
        ("shape", "scale"),
        lambda c, _: (jnp.exp(-c[0]), jnp.exp(c[1])),
        _weibull_start,
        support=_POSITIVE,
    ),
    Gamma: Family(
        Gamma,
        ("shape", "scale"),
        lambda c, _: (jnp.exp(-2 * c[0]), jnp.exp(c[1] + 2 * c[0])),
        lambda x: [np.log(x.std() / x.mean()), np.log(x.mean())],
        support=_POSITIVE,
    ),
    Beta: Family(
        Beta,
        ("alpha", "beta"),
        _beta_parameters,
        _beta_start,
        support=Support("between 0 and 1", lambda x: (x > 0) & (x < 1)),
    ),
    Exponential: Family(
        Exponential,
        ("mean",),
        lambda c, _: (jnp.exp(c[0]),),
        lambda x: [np.log(x.mean())],
        Geometry(power=1),
        _NOT_NEGATIVE,
    ),
    GEV: Family(
        GEV,
        ("location", "scale", "shape"),
        lambda c, _: (c[1], jnp.exp(c[0]), jnp.expm1(c[2])),
        _gev_start,
        advice=_BOUNDED_TAIL,
    ),
    GeneralisedPareto: Family(
        GeneralisedPareto,
        ("scale", "shape"),
        lambda c, _: (jnp.exp(c[0] - c[1]), jnp.expm1(c[1])),  # these are orthogonal
        lambda x: [np.log(np.median(x[x > 0])), np.log(1.1)],
        Geometry(),
        _NOT_NEGATIVE,
        log_prior=lambda c: c[1],
        advice=_BOUNDED_TAIL,
    ),
    Student: Family(
        Student,
        ("degrees", "location", "scale"),
        lambda c, _: (jnp.exp(-c[2]), c[1], jnp.exp(c[0])),
        lambda x: [*_robust_start(x), -np.log(4)],
        log_prior=lambda c: c[2],
        advice="The tails are no heavier than a normal's: fit Normal.",
    ),
    Poisson: Family(
        Poisson,
        ("mean",),
        lambda c, _: (jnp.exp(c[0]),),
        lambda x: [np.log(x.mean())],
        Geometry(power=-1),
        Support("a whole number from 0 up", lambda x: (x >= 0) & (x == np.floor(x))),
        log_prior=lambda c: c[0] / 2,  # Jeffreys's
        has_atoms=True,
    ),
    Bernoulli: Family(
        Bernoulli,
        ("chance",),
        lambda c, _: (sigmoid(c[0]),),
        lambda x: [np.log(x.mean() / (1 - x.mean()))],
        Geometry(),
        Support("0 or 1", lambda x: (x == 0) | (x == 1)),
        log_prior=lambda c: (log_sigmoid(c[0]) + log_sigmoid(-c[0])) / 2,  # Jeffreys's
        has_atoms=True,
    ),
    Uniform: Family(
        Uniform,
        ("low", "high"),
        _bounds,
        lambda x: [-np.log(len(x))] * 2,
        Geometry(),
        log_prior=_log_prior_of_bounds,
        penalised=True,
    ),
    Triangular: Family(
        Triangular,
        ("low", "mode", "high"),
        _triangular_parameters,
        lambda x: [-2, -2, 0],
        Geometry(smooth=False),
        log_prior=lambda c: _log_prior_of_bounds(c) + log_sigmoid(c[2]) + log_sigmoid(-c[2]),
        penalised=True,
    ),
}
SHIFTED: dict[Any, Family] = {
    Lognormal: Family(
        lambda by, **others: Shifted(Lognormal(**others), by=by),
        ("log_mean", "log_std", "by"),
        lambda c, _: (c[0] - c[2], jnp.exp(c[2]), c[1] - jnp.exp(c[0] - c[2])),
        _shifted_start(_lognormal_start),
        log_prior=lambda c: c[2],
        advice="The data are not skewed to the right, or too few to tell the shift: fit without it.",
    ),
    Weibull: Family(
        lambda by, **others: Shifted(Weibull(**others), by=by),
        ("shape", "scale", "by"),
        lambda c, _: (jnp.exp(-c[2]), jnp.exp(c[0] - c[2]), c[1] - jnp.exp(c[0] - c[2])),
        _shifted_start(_weibull_start),
        log_prior=lambda c: c[2],
        is_steep_at_its_bound=True,
        advice="The shift runs up to the least value, or away without end: fit without it, or fix it.",
    ),
}
