"""A population of growth curves, fitted to specimens by the method of Lindstrom and Bates (1990).

A specimen's curve is ln da/dn at some knots, and is linear in ln a between them. In the population

    curve = Paris line + common deviation + own level + own slope + own drift.

The drift is a random walk plus an Ornstein-Uhlenbeck process in ln a, and the common deviation is another
such process. Each reading has a normal
error. The fit alternates between each specimen's likeliest curve, and the variances that make the readings
likeliest when the model is linearised there. The arrays are small, so it is done in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_CELLS = 48  # of the integral from the first reading to each later one
_GAUSS_NEWTON_STEPS = 12
_LONGEST_STEP = 0.5  # in ln da/dn
_ROUNDS = 6
_FIRST_SPREAD = 0.15  # in ln da/dn, of each of the population's terms
_FIRST_LENGTH = 0.5  # of the drift, as a share of the range in ln a
_FIRST_ERROR = 0.01  # of a reading, as a share of the typical size
_LEAST_ERROR = 1e-4
# The logarithms of the spreads, and of the drift's length, have a wide normal prior around their first
# values. A few specimens could otherwise make any of them vanish.
_PRIOR_LOG_STD = 1.5
_LINE_VARIANCE = 100.0  # of the Paris line's two coefficients, around a first fit


class Readings(NamedTuple):
    """Each specimen's readings after its first, padded to one length."""

    cycles: Float[np.ndarray, "specimens readings"]  # since the first reading
    log_size: Float[np.ndarray, "specimens readings"]
    log_first: Float[np.ndarray, " specimens"]
    used: Bool[np.ndarray, "specimens readings"]


class CurvePopulation(NamedTuple):
    """The curve of a further specimen, which is normal."""

    log_knots: Float[np.ndarray, " knots"]
    mean: Float[np.ndarray, " knots"]
    covariance: Float[np.ndarray, "knots knots"]
    std: float  # of a reading


class _Regression(NamedTuple):
    """For each specimen: the sums of a linear regression of its readings on its curve, less a reference."""

    gram: Float[np.ndarray, "specimens knots knots"]
    moment: Float[np.ndarray, "specimens knots"]
    squares: Float[np.ndarray, " specimens"]


def hats(log_knots: np.ndarray, log_size: np.ndarray) -> Float[np.ndarray, "*sizes knots"]:
    """The weights of the knots at each size. The knots are evenly spaced."""
    place = (log_size.clip(log_knots[0], log_knots[-1]) - log_knots[0]) / (log_knots[1] - log_knots[0])
    return (1 - np.abs(place[..., None] - np.arange(len(log_knots)))).clip(0)


class CycleIntegral:
    """The cycles from each first size to each later one, as a function of the curves.

    `outside` gives what ln of the rate gains at sizes outside the knots, on its value at the nearest.
    """

    def __init__(
        self,
        log_knots: np.ndarray,
        log_first: np.ndarray,
        log_size: np.ndarray,
        outside: Callable[[np.ndarray], np.ndarray] = np.zeros_like,
    ) -> None:
        span = (log_size - log_first[:, None])[..., None]
        middles = log_first[:, None, None] + span * (np.arange(_CELLS) + 0.5) / _CELLS
        self.lengths = np.exp(middles - outside(middles)) * span / _CELLS
        self.gain_at_end = outside(log_size)
        self.inside = hats(log_knots, middles)
        self.at_end = hats(log_knots, log_size)

    def by_cell(self, curves: Float[np.ndarray, "*draws specimens knots"]) -> np.ndarray:
        """The cycles that each cell takes."""
        return self.lengths * np.exp(-np.einsum("srck,...sk->...src", self.inside, curves, optimize=True))

    def misses(self, curves: np.ndarray, cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much each reading exceeds the curve's size at that time, to first order; and the rate."""
        rate = np.exp(np.einsum("srk,...sk->...sr", self.at_end, curves) + self.gain_at_end)
        return (self.by_cell(curves).sum(-1) - cycles) * rate, rate


def linearised(
    integral: CycleIntegral, readings: Readings, curves: np.ndarray, reference: np.ndarray
) -> _Regression:
    miss, rate = integral.misses(curves, readings.cycles)
    by_knot = np.einsum("src,srck->srk", integral.by_cell(curves), integral.inside)
    design = readings.used[..., None] * rate[..., None] * by_knot
    target = readings.used * miss + np.einsum("srk,sk->sr", design, curves - reference)
    return _Regression(design.mT @ design, np.einsum("srk,sr->sk", design, target), np.sum(target**2, axis=1))


def likeliest_curves(
    integral: CycleIntegral, readings: Readings, population: CurvePopulation, curves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each specimen's posterior mode from these first `curves`, and the precision there."""
    prior = np.linalg.inv(population.covariance)
    for _ in range(_GAUSS_NEWTON_STEPS):
        sums = linearised(integral, readings, curves, population.mean)
        precision = prior + sums.gram / population.std**2
        step = (
            population.mean
            + np.linalg.solve(precision, sums.moment[..., None] / population.std**2)[..., 0]
            - curves
        )
        curves = curves + step / np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)
    return curves, precision


def _covariances(log_knots: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a specimen's own part, and of the common deviation."""
    level, slope, walk, drift, common, length = np.exp(parameters[:-1])
    place = np.linspace(-0.5, 0.5, len(log_knots))
    distance = np.abs(place[:, None] - place)
    own = level**2 + slope**2 * np.outer(place, place) + drift**2 * np.exp(-distance / length)
    own += walk**2 * (0.5 + np.minimum.outer(place, place))
    return own, common**2 * np.exp(-distance)


def _marginal(
    sums: _Regression, count: int, own: np.ndarray, of_mean: np.ndarray, std: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Twice the negative log-likelihood of `count` readings, with all curves and their mean integrated out.

    Then the posterior of that mean, less the reference: its expectation and its covariance.
    """
    gram, moment, squares = (part / std**2 for part in sums)
    identity = np.eye(len(own))
    spread = identity + gram @ own
    solved = np.linalg.solve(spread, np.concatenate([gram, moment[..., None]], axis=2))
    information = solved[..., :-1].sum(0)
    score = solved[..., -1].sum(0)
    of_all = identity + information @ of_mean
    covariance = of_mean @ np.linalg.inv(of_all)
    explained = np.sum((moment @ own) * solved[..., -1]) + score @ covariance @ score
    volume = np.linalg.slogdet(spread)[1].sum() + np.linalg.slogdet(of_all)[1] + 2 * count * np.log(std)
    return squares.sum() - explained + volume, covariance @ score, (covariance + covariance.T) / 2


def fit_population(
    readings: Readings, log_knots: np.ndarray, line: np.ndarray, first: np.ndarray
) -> CurvePopulation:
    """`line` holds 1 and ln dK at the knots, as columns. `first` is a rough curve of that form."""
    from scipy.optimize import minimize  # slow to import

    integral = CycleIntegral(log_knots, readings.log_first, readings.log_size)
    specimens = len(readings.cycles)
    typical = np.exp(np.median(readings.log_size[readings.used]))
    start = np.log([*[_FIRST_SPREAD] * 5, _FIRST_LENGTH, _FIRST_ERROR * typical])
    basis = np.linalg.qr(line)[0]
    of_line = _LINE_VARIANCE * basis @ basis.T

    def posterior(parameters: np.ndarray, sums: _Regression) -> tuple[float, np.ndarray, np.ndarray]:
        own, common = _covariances(log_knots, parameters)
        return _marginal(sums, int(readings.used.sum()), own, common + of_line, np.exp(parameters[-1]))

    def objective(parameters: np.ndarray, sums: _Regression) -> float:
        return posterior(parameters, sums)[0] + np.sum(((parameters - start) / _PRIOR_LOG_STD) ** 2)

    parameters = start
    mean = first
    curves = np.tile(first, (specimens, 1))
    bounds = [(value - 6, value + 4) for value in start[:-1]] + [
        (np.log(_LEAST_ERROR * typical), np.log(typical))
    ]
    for _ in range(_ROUNDS):
        population = CurvePopulation(
            log_knots, mean, _covariances(log_knots, parameters)[0], np.exp(parameters[-1])
        )
        curves = likeliest_curves(integral, readings, population, curves)[0]
        sums = linearised(integral, readings, curves, mean)
        parameters = minimize(
            objective, parameters, (sums,), "L-BFGS-B", bounds=bounds, options={"eps": 1e-4}
        ).x
        _, change, of_mean = posterior(parameters, sums)
        mean = mean + change
    # The variance of Student's t stands for what so few specimens leave unknown of the spreads.
    widened = (specimens - 1) / (specimens - 3) * (_covariances(log_knots, parameters)[0] + of_mean)
    return CurvePopulation(log_knots, mean, widened, float(np.exp(parameters[-1])))
