"""A Gaussian process for a limit state: a linear trend, a part with a length for each input, and noise.

It models w asinh(g / w), which has the sign of g and tames its large values (Snelson et al. 2004). The
lengths, the variances and w are those of highest posterior density. The work is in NumPy: it needs float64,
and its arrays grow with every run.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import LinAlgError, cholesky, lapack, solve_triangular
from scipy.optimize import minimize

from jaxrel.reliability.costly.surrogates.covariance import (
    Correlation,
    Inputs,
    RunCorrelations,
    squared_distances,
    trend_basis,
    with_observations,
)

_MOST_GRADIENT_ROWS = 240  # the work of a fit grows with the cube of the rows; the latest gradients are used
_JITTER = 1e-13  # of the diagonal, against rounding in the Cholesky factor
_TYPICAL_LENGTH = 3.0  # standard deviations, times the root of the number of inputs
_SPREAD_OF_MEAN_LENGTH = 1.0  # the prior's standard deviation of the mean ln(length),
_SPREAD_AMONG_LENGTHS = 1.0  # and of each about that mean
_LENGTHS = 0.2, 500.0
_TRENDS = 1e-6, 1e3  # the variance of the trend's slopes, over that of the correlated part
_NOISES = 1e-12, 1e-1  # likewise
_WARPS = 0.05, 1e6  # w, over the typical size of g
_LARGEST_EXPONENT = 300
_NOISE_PENALTY = 0.2  # on ln(noise): a solver is taken to be exact until the runs say otherwise
_WORK_OF_A_SEARCH = 2e8  # likelihoods times rows cubed, which holds a search to about a tenth of a second
_LIKELIHOODS = 4, 30  # the least and the most in one search


class Training(NamedTuple):
    """Runs of the model. g is in units of its typical size, and a gradient that is not known is NaN."""

    points: Inputs
    values: Float[np.ndarray, " points"]
    gradients: Inputs

    @property
    def sloped(self) -> np.ndarray:
        """The runs whose gradients are used."""
        known = np.flatnonzero(np.isfinite(self.gradients).all(1))
        return known[-(_MOST_GRADIENT_ROWS // self.points.shape[1]) :]


class Hyperparameters(NamedTuple):
    """`rates` are one over the squared lengths. `trend` and `noise` are ratios of variances."""

    rates: np.ndarray
    trend: float
    noise: float
    warp: float

    @classmethod
    def from_logarithms(cls, logarithms: np.ndarray) -> "Hyperparameters":
        """From those of the lengths, the trend, the noise and the warp."""
        return cls(np.exp(-2 * logarithms[:-3]), *np.exp(logarithms[-3:]))


class Prediction(NamedTuple):
    """Of the warped g. `std` includes the noise."""

    mean: np.ndarray
    std: np.ndarray


class GaussianProcess:
    """The process given the runs, at the hyperparameters that a search from `start` finds."""

    def __init__(self, training: Training, correlation: Correlation, start: np.ndarray | None) -> None:
        self.training = training
        self.correlation = correlation
        self.sloped = training.sloped
        self._observed = RunCorrelations(training.points, self.sloped)
        self._basis = trend_basis(training.points, len(self.sloped))
        self._trend = self._basis @ self._basis.T
        inputs = training.points.shape[1]
        self._typical_length = np.log(_TYPICAL_LENGTH * inputs**0.5)
        if start is None:
            start = np.append(np.full(inputs, self._typical_length), np.log([1e-2, 1e-6, 3.0]))
        likelihoods = int(np.clip(_WORK_OF_A_SEARCH / len(self._basis) ** 3, *_LIKELIHOODS))
        found = minimize(
            self.cost_and_slope,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=np.log([*[_LENGTHS] * inputs, _TRENDS, _NOISES, _WARPS]),
            options={"maxfun": likelihoods, "ftol": 1e-4, "maxls": 6},
        )
        self.logarithms = found.x
        self.cost = float(found.fun)
        self.hyper = Hyperparameters.from_logarithms(found.x)
        self._whitener, self.weights, self.variance = self._solve(self.hyper)

    def warped(self, values: np.ndarray, warp: float | None = None) -> np.ndarray:
        warp = warp or self.hyper.warp
        return warp * np.arcsinh(values / warp)

    def _targets(self, warp: float) -> np.ndarray:
        """The warped values, and then the warped gradients."""
        _, values, gradients = self.training
        slopes = gradients[self.sloped] / np.hypot(1, values[self.sloped, None] / warp)
        return np.append(self.warped(values, warp), slopes)

    def _solve(self, hyper: Hyperparameters) -> tuple[np.ndarray, np.ndarray, float]:
        """The inverse of the covariance's Cholesky factor, the weights of the rows, and the variance."""
        matrix = self._observed.matrix(self.correlation, hyper.rates) + hyper.trend * self._trend
        extra = hyper.noise + _JITTER * np.diag(matrix)
        while True:
            try:
                factor = cholesky(matrix + np.diag(extra), lower=True, check_finite=False)
                break
            except LinAlgError:
                extra = 10 * extra
        white = solve_triangular(factor, self._targets(hyper.warp), lower=True, check_finite=False)
        whitener = lapack.dtrtri(factor, lower=True)[0]
        return whitener, whitener.T @ white, max(white @ white / len(white), np.finfo(float).tiny)

    def cost_and_slope(self, logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        """-ln of the hyperparameters' posterior density, with the variance at its best; and its gradient."""
        hyper = Hyperparameters.from_logarithms(logarithms)
        whitener, weights, variance = self._solve(hyper)
        values = self.training.values
        inputs = len(hyper.rates)
        ratio = (values / hyper.warp) ** 2
        rows_of_run = 1 + inputs * np.isin(np.arange(len(values)), self.sloped)
        cost = len(weights) / 2 * np.log(variance) - np.log(np.diag(whitener)).sum()
        cost += rows_of_run @ np.log1p(ratio) / 2  # the warp's Jacobian

        sensitivity = (whitener.T @ whitener - np.outer(weights, weights) / variance) / 2
        by_lengths = -2 * self._observed.slope(self.correlation, hyper.rates, sensitivity)
        by_trend = hyper.trend * np.sum(sensitivity * self._trend)
        by_noise = hyper.noise * np.trace(sensitivity)
        bend = ratio / (1 + ratio)
        moved = self._targets(hyper.warp)
        moved[: len(values)] -= values / np.sqrt(1 + ratio)
        moved[len(values) :] *= np.repeat(bend[self.sloped], inputs)
        by_warp = weights @ moved / variance - rows_of_run @ bend

        lengths = logarithms[:-3]
        among = (lengths - lengths.mean()) / _SPREAD_AMONG_LENGTHS
        common = (lengths.mean() - self._typical_length) / _SPREAD_OF_MEAN_LENGTH
        cost += (among @ among + common**2) / 2 + _NOISE_PENALTY * logarithms[-2]
        by_lengths += among / _SPREAD_AMONG_LENGTHS + common / _SPREAD_OF_MEAN_LENGTH / inputs
        return cost, np.append(by_lengths, [by_trend, by_noise + _NOISE_PENALTY, by_warp])

    @property
    def trend_coefficients(self) -> np.ndarray:
        """Of the terms of `trend_basis`, in the mean."""
        return self.hyper.trend * self._basis.T @ self.weights

    def _with_rows(self, new: Inputs) -> Float[np.ndarray, "new rows"]:
        local = with_observations(self.correlation, self.hyper.rates, new, self.training.points, self.sloped)
        return local + self.hyper.trend * trend_basis(new) @ self._basis.T

    def mean(self, new: Inputs) -> np.ndarray:
        """Of g itself."""
        local = with_observations(self.correlation, self.hyper.rates, new, self.training.points, self.sloped)
        warped = local @ self.weights + trend_basis(new) @ self.trend_coefficients
        return self.hyper.warp * np.sinh(
            (warped / self.hyper.warp).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        )

    def predict(self, new: Inputs) -> Prediction:
        cross = self._with_rows(new)
        white = cross @ self._whitener.T
        prior = 1 + self.hyper.trend * np.sum(trend_basis(new) ** 2, axis=1)
        left = np.maximum(prior - np.einsum("ij,ij->i", white, white), _JITTER * prior)
        return Prediction(cross @ self.weights, np.sqrt(self.variance * (left + self.hyper.noise)))

    def covariance(self, new: Inputs) -> Float[np.ndarray, "new new"]:
        """Given the runs, without the noise, and in units of the `variance`."""
        scaled = new * np.sqrt(self.hyper.rates)
        basis = trend_basis(new)
        white = self._with_rows(new) @ self._whitener.T
        prior = self.correlation(squared_distances(scaled, scaled)) + self.hyper.trend * basis @ basis.T
        return prior - white @ white.T
