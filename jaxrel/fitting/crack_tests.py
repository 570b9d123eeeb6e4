"""`fit_crack_growth`: a law of growth from measured crack histories."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrel.core.errors import AssumptionWarning, require, require_count
from jaxrel.core.special import as_float
from jaxrel.deterioration.drifting import DriftingParis, Geometry
from jaxrel.deterioration.numerical_paris import NumericalParis, log_unit_intensity
from jaxrel.fitting.specimens import (
    CurvePopulation,
    CycleIntegral,
    Readings,
    fit_population,
    likeliest_curves,
)
from jaxrel.variables import Normal

LEAST_SPECIMENS = 4  # with fewer, a further specimen's variance is infinite
MAX_SPECIMENS = 500
MAX_READINGS = 500
_LEAST_READINGS = 3
_KNOTS = 12
_DROPPED = 1e-3  # the share of the variance in the modes that the law leaves out
_BEYOND = 1.5  # a critical size of more than this many times the largest reading is far beyond the tests
_DRAWS = 4096


@dataclass(frozen=True, eq=False)
class CrackGrowthFit:
    """Paris' law with a drifting model error, as the specimens showed it.

    Attributes:
        law: For `Components`.
        variables: The law's fitted ones: `log_c`, `exponent`, and the standard normals `drift_1`, `drift_2`,
            ..., which hold all the scatter. Add the stress, the cycles and the initial and critical depths.
        std: The scatter of the readings about each crack's own curve, in the unit of the sizes. It is the
            least `std` to give a `Sizing` method.
    """

    law: DriftingParis
    variables: dict[str, Any]
    std: float
    _population: CurvePopulation = field(repr=False)

    def life(
        self,
        cycles: ArrayLike,
        sizes: ArrayLike,
        *,
        critical_size: float,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    ) -> np.ndarray:
        """When a further specimen reaches a size, under the stress of the tests, given its readings so far.

        Its curve is taken as normal around the likeliest one.

        Args:
            cycles: The count at each reading; one reading is enough.
            sizes: The readings. The first counts as exact.
            critical_size: In their unit.
            quantiles: The probabilities to have reached it.

        Returns:
            The count of cycles for each of the `quantiles`.
        """
        from scipy.stats import qmc  # slow to import

        readings = _readings([cycles], [sizes], least=1)
        require(critical_size > math.exp(readings.log_first[0]), "critical_size must be above the first size")
        require(
            (np.asarray(quantiles) > 0) & (np.asarray(quantiles) < 1), "quantiles must be between 0 and 1"
        )
        population = self._population
        knots = population.log_knots
        if critical_size > _BEYOND * math.exp(knots[-1]):
            doubt = (
                f"no specimen grew past {math.exp(knots[-1]):.3g}, and Paris' law is extrapolated from there"
            )
            warnings.warn(doubt, AssumptionWarning, stacklevel=2)
        integral = CycleIntegral(knots, readings.log_first, readings.log_size, self._outside)
        curve, precision = likeliest_curves(integral, readings, population, population.mean[None])
        normals = qmc.MultivariateNormalQMC(np.zeros(len(knots)), rng=0).random(_DRAWS)
        curves = curve + normals @ np.linalg.inv(np.linalg.cholesky(precision[0]))
        to_failure = CycleIntegral(knots, readings.log_first, np.log([[critical_size]]), self._outside)
        lives = to_failure.by_cell(curves[:, None]).sum(-1).ravel()
        return np.ravel(cycles)[0] + np.quantile(lives, np.asarray(quantiles))

    def _outside(self, log_size: np.ndarray) -> np.ndarray:
        """Outside the tested sizes the rate follows the fitted Paris line, as it does in the `law`."""
        nearest = log_size.clip(*self._population.log_knots[[0, -1]])
        gain = _log_intensity(self.law, log_size) - _log_intensity(self.law, nearest)
        return self.variables["exponent"] * gain


def fit_crack_growth(
    cycles: Sequence[ArrayLike],
    sizes: Sequence[ArrayLike],
    *,
    stress_range: float = 1.0,
    geometry: Geometry = None,
) -> CrackGrowthFit:
    """Fit the growth of cracks to specimens that were tested at one constant stress range.

    Each crack may drift from the population's curve as it grows, so that early readings do not make its
    future look more certain than it is.

    Args:
        cycles: For each specimen, the rising count of cycles at its readings.
        sizes: For each specimen, the readings, in any one unit. The first counts as exact.
        stress_range: That of the tests. It and `geometry` matter only if the law is used for other cracks.
        geometry: The specimens' Y, as for `NumericalParis`.

    Returns:
        The fit: a law with its variables, which can also predict a further specimen's life.

    Raises:
        InputError: If there are too few specimens or readings, or the cracks do not grow.
    """
    require(
        len(cycles) == len(sizes), f"there are cycles of {len(cycles)} specimens, and sizes of {len(sizes)}"
    )
    require_count("the number of specimens", len(cycles), LEAST_SPECIMENS, MAX_SPECIMENS)
    require(0 < stress_range < math.inf, "stress_range must be positive")
    readings = _readings(cycles, sizes, least=_LEAST_READINGS)
    last = readings.log_size[:, -1]  # padding repeats it
    for number in np.flatnonzero(last <= readings.log_first):
        require(False, f"specimen {number + 1} has not grown: its last size is not above its first")
    knots = np.linspace(readings.log_first.min(), readings.log_size.max(), _KNOTS)
    log_intensity = math.log(stress_range) + _log_intensity(NumericalParis(geometry), knots)
    line = np.stack([np.ones(_KNOTS), log_intensity], axis=1)
    population = fit_population(readings, knots, line, _rough_curve(readings, knots, line))

    log_c, exponent = np.linalg.lstsq(line, population.mean)[0]
    variances, vectors = np.linalg.eigh(population.covariance)
    kept = np.cumsum(variances) > _DROPPED * variances.sum()
    modes = (vectors * np.sqrt(variances.clip(0))).T[kept][::-1]
    law = DriftingParis(geometry, knots, population.mean - line @ [log_c, exponent], modes)
    variables = {"log_c": float(log_c), "exponent": float(exponent)} | dict.fromkeys(
        law.drifts, Normal(mean=0, std=1)
    )
    return CrackGrowthFit(law, variables, population.std, population)


def _log_intensity(law: NumericalParis, log_size: np.ndarray) -> np.ndarray:
    return np.asarray(log_unit_intensity(law, as_float(log_size.ravel())), float).reshape(log_size.shape)


def _readings(cycles: Sequence[ArrayLike], sizes: Sequence[ArrayLike], least: int) -> Readings:
    histories = []
    for number, given in enumerate(zip(cycles, sizes, strict=True), 1):
        where = f"specimen {number}"
        count, size = (np.atleast_1d(np.asarray(part)) for part in given)
        numeric = count.dtype.kind in "iuf" and size.dtype.kind in "iuf"
        require(
            numeric and count.ndim == 1 and count.shape == size.shape,
            f"{where}: give as many cycles as sizes, as numbers",
        )
        require_count(f"{where}: the number of readings", len(count), least, MAX_READINGS)
        require(
            np.isfinite(count) & np.isfinite(size) & (size > 0),
            f"{where}: each size must be positive, and no cell empty",
        )
        require(np.diff(count) > 0, f"{where}: the cycles must rise")
        histories.append(np.stack([count - count[0], np.log(size)]))
    longest = max(history.shape[1] for history in histories)
    padded = np.array(
        [np.pad(history, ((0, 0), (0, longest - history.shape[1])), "edge") for history in histories]
    )
    used = np.arange(1, longest) < np.array([history.shape[1] for history in histories])[:, None]
    return Readings(padded[:, 0, 1:], padded[:, 1, 1:], padded[:, 1, 0], used)


def _rough_curve(readings: Readings, knots: np.ndarray, line: np.ndarray) -> np.ndarray:
    """A Paris line with m = 3 that takes as long as the typical specimen did."""
    curve = 3 * (line[:, 1] - line[:, 1].mean())
    whole = CycleIntegral(knots, readings.log_first, readings.log_size[:, -1:])
    cycles = whole.by_cell(np.tile(curve, (len(readings.cycles), 1))).sum(-1)
    return curve + np.median(np.log(cycles / readings.cycles[:, -1:]))
