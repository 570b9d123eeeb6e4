"""Peaks over a threshold, and the largest of them in a unit of time (Coles 2001)."""

import warnings
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import AssumptionWarning, require
from jaxrel.core.special import as_float, log_hazard_of_normal, normal_of_hazard, normal_quantile
from jaxrel.fitting.data import Measured
from jaxrel.variables import Marginal

_SURPRISE = 4.0  # standard deviations, by which neighbouring exceedances must outnumber those of pure chance
_JUST_BEYOND = -1e-30  # ln of a share of the peaks that stands for all of them


class LargestPeak(Marginal):
    """The largest of a Poisson number of peaks, and the threshold when there is none."""

    peak: Marginal
    rate: Array
    threshold: Array
    _rough: ClassVar[bool] = True
    _atoms: ClassVar[bool] = True

    def from_normal(self, u: ArrayLike) -> Array:
        log_share = log_hazard_of_normal(-as_float(u)) - jnp.log(self.rate)
        none = log_share >= 0
        value = self.peak.from_normal(-normal_quantile(jnp.where(none, -1, log_share.clip(max=_JUST_BEYOND))))
        return jnp.where(none, self.threshold, jnp.maximum(value, self.threshold))

    def to_normal(self, x: ArrayLike) -> Array:
        u = -normal_of_hazard(jnp.log(self.rate) + self.peak.log_sf(x))
        return jnp.where(as_float(x) < self.threshold, -jnp.inf, u)

    def log_pdf(self, x: ArrayLike) -> Array:
        """At the threshold it is ln of that value's probability."""
        density = jnp.where(as_float(x) == self.threshold, 0, jnp.log(self.rate) + self.peak.log_pdf(x))
        return self.log_cdf(x) + density


def peaks_over(data: Measured, threshold: float, separation: int | None, where: str) -> Measured:
    """The values above the threshold; of those fewer than `separation` entries apart, only the largest."""
    places = np.flatnonzero(data.values > threshold)
    require(
        len(places) > 0,
        f"{where}: no value is above the threshold {threshold:g}; the largest is {data.values.max():g}",
    )
    lower, upper = data.bounds.T
    unsure = (lower < threshold) & (threshold < upper) | (data.above & (data.values == threshold))
    require(
        not unsure.any(),
        f"{where}: it is not known whether the censored data[{np.argmax(unsure)}] is above the threshold",
    )
    if separation is None:
        separation = _separation_of_storms(data.values, places, where)
    if separation > 1:
        cluster = np.cumsum(np.diff(places, prepend=-separation) >= separation)
        order = np.lexsort((-data.values[places], cluster))
        places = places[order[np.unique(cluster, return_index=True)[1]]]
    return Measured(*(None if column is None else column[places] for column in data))  # type: ignore[arg-type]


def _separation_of_storms(values: np.ndarray, places: np.ndarray, where: str) -> int:
    """1, unless the values above the threshold cluster: then by the intervals of Ferro and Segers (2003)."""
    steps = np.diff(values)
    share = len(places) / len(values)
    if share == 1 or np.all(steps >= 0) or np.all(steps <= 0):  # then they are no series in time
        return 1
    gaps = np.diff(places).astype(float)
    neighbours = np.sum(gaps == 1)
    expected = len(places) * share
    if neighbours <= expected + _SURPRISE * np.sqrt(expected * (1 - share) + 1):
        return 1
    extremal_index = 2 * np.mean(gaps - 1) ** 2 / np.mean((gaps - 1) * (gaps - 2)) if gaps.max() > 2 else 1
    storms = int(extremal_index * len(gaps)) + 1
    # The longest gaps lie between storms, and the next longest is the longest within one.
    separation = int(np.sort(gaps)[-min(storms, len(gaps))]) + 1
    warnings.warn(
        f"{where}: {neighbours:,} of the {len(places):,} values above the threshold directly follow another, "
        f"so those fewer than {separation} entries apart count as one storm, with one peak. Give separation "
        "to choose that yourself; 1 keeps every value",
        AssumptionWarning,
        stacklevel=4,
    )
    return separation
