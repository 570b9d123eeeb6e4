"""Reads a SciPy distribution's quantiles into a table, and checks the table against SciPy.

The table holds a coordinate in which the tails are nearly straight. Its cells are halved until the middle of
each agrees with SciPy's distribution function, which resolves a rare component or a gap in the support.
Beyond the last quantile that SciPy knows, the table goes on straight.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import InputError, require

# standard normals each way, and the evenly spaced knots to begin with
REACH = 12.0
KNOTS = 1537
STEP = 2 * REACH / (KNOTS - 1)
MAX_KNOTS = 8192
# All in standard normals. An error of 1e-4 there moves a probability of 1e-12 by 0.07 %.
_TOLERANCE = 1e-4
_ROUND_TRIP = 1e-3  # within which SciPy's distribution function must undo its quantile, for that to count
_STRAIGHT_TOLERANCE = 0.02  # where SciPy has only its distribution function, and the table goes on straight
_TRUSTED = 7.0  # further out, a survival function that is computed as 1 - cdf is mere rounding
_ROUNDING = 1e-11  # relative: so near a bound, the floats cannot tell one quantile from another
_HALVINGS = 12
_DIFFERENCE = 1e-3  # of a tail's probability, for a density


class Coordinate(NamedTuple):
    """y = ln(x - low), -ln(high - x), their sum, or asinh((x - centre) / width), by the support."""

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    width: np.ndarray

    def of(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y, and its derivative."""
        below = np.isfinite(self.low)
        above = np.isfinite(self.high)
        bounded = np.where(below, np.log(x - self.low), 0) - np.where(above, np.log(self.high - x), 0)
        y = np.where(below | above, bounded, np.arcsinh((x - self.centre) / self.width))
        rate = 1 / (x - self.low) + 1 / (self.high - x)
        return y, np.where(below | above, rate, 1 / np.hypot(x - self.centre, self.width))

    def inverse(self, y: np.ndarray) -> np.ndarray:
        below = np.isfinite(self.low)
        above = np.isfinite(self.high)
        inset = (self.high - self.low) / (1 + np.exp(np.abs(y)))
        return np.select(
            [below & above & (y > 0), below & above, below, above],
            [self.high - inset, self.low + inset, self.low + np.exp(y), self.high - np.exp(-y)],
            self.centre + self.width * np.sinh(y),
        )


class QuantileTable(NamedTuple):
    """The knots run along the first axis. While it is being read, NaN marks what SciPy does not know."""

    places: np.ndarray
    values: np.ndarray
    slopes: np.ndarray


def cubic(t: Any, start: Any, end: Any, first_slope: Any, last_slope: Any) -> Any:
    """Hermite's, for `t` from 0 to 1."""
    rise = end - start
    bend = 3 * rise - 2 * first_slope - last_slope + t * (first_slope + last_slope - 2 * rise)
    return start + t * (first_slope + t * bend)


class ByQuantiles:
    """A distribution that has only `icdf` and `cdf`, with the methods of a frozen one of SciPy's."""

    def __init__(self, law: Any) -> None:
        self._law = law

    def ppf(self, p: Any) -> np.ndarray:
        return np.asarray(self._law.icdf(np.asarray(p, float)), float)

    def isf(self, p: Any) -> np.ndarray:
        return self.ppf(1 - p)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._law.cdf(x), float)

    def sf(self, x: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(x)

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.ppf(0.0), self.ppf(1.0)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        """From the quantiles of two probabilities on either side."""
        p = self.cdf(x)
        step = np.maximum(_DIFFERENCE * np.minimum(p, 1 - p), np.spacing(p))
        return np.log(((p + step) - (p - step)) / (self.ppf(p + step) - self.ppf(p - step)))


class _ScipyLaw:
    """SciPy's two interfaces as one, between values and standard normals."""

    def __init__(self, law: Any) -> None:
        frozen = hasattr(law, "ppf")
        self._law = law
        self._below, self._above = (law.ppf, law.isf) if frozen else (law.icdf, law.iccdf)
        self._survival = law.sf if frozen else law.ccdf
        centre = np.asarray(self._below(0.5))
        width = (self._above(0.25) - self._below(0.25)) / 2
        self.coordinate = Coordinate(*np.broadcast_arrays(*law.support(), centre, width))

    def column(self, places: np.ndarray) -> np.ndarray:
        return places.reshape(-1, *[1] * self.coordinate.centre.ndim)

    def normal_of(self, places: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The normals of `x`, each from the tail in which its place lies."""
        from scipy.special import ndtri

        lower = np.searchsorted(places, 0)
        return np.concatenate([ndtri(self._law.cdf(x[:lower])), -ndtri(self._survival(x[lower:]))])

    def read(self, places: np.ndarray) -> tuple[QuantileTable, np.ndarray]:
        """SciPy's knots at these rising normals, and how far its own round trip misses each."""
        from scipy.special import ndtr

        u = self.column(places)
        lower = np.searchsorted(places, 0)
        x = np.concatenate([self._below(ndtr(u[:lower])), self._above(ndtr(-u[lower:]))])
        y, rate = self.coordinate.of(x)
        slopes = rate * np.exp(-u * u / 2 - self._law.logpdf(x)) / np.sqrt(2 * np.pi)
        miss = np.abs(self.normal_of(places, x) - u)
        known = np.isfinite(y) & (miss < _ROUND_TRIP)
        return QuantileTable(places, np.where(known, y, np.nan), np.where(known, slopes, np.nan)), miss


def quantile_table(distribution: Any, where: str) -> tuple[QuantileTable, Coordinate]:
    """Raises an `InputError`, which begins with `where`, if no table can hold the distribution."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        law = _ScipyLaw(distribution)
        valid = law.coordinate.width > 0
        require(valid, f"{where}: the distribution must be continuous, with valid parameters")
        read = law.read(np.linspace(-REACH, REACH, KNOTS))[0]
        known = np.isfinite(read.values).sum(0) >= 2
        require(known, f"{where}: its quantiles do not agree with its own distribution function")
        cells = np.arange(KNOTS - 1)
        for _ in range(_HALVINGS):
            new = _corrections(law, _completed(read), cells, where)
            if len(new.places) == 0:
                return _completed(read), law.coordinate
            order = np.argsort(np.append(read.places, new.places))
            read = QuantileTable(*(np.concatenate(parts)[order] for parts in zip(read, new, strict=True)))
            if len(read.places) > MAX_KNOTS:
                break
            # A new knot also limits its neighbours' slopes, which changes the cells beyond them.
            near = np.searchsorted(read.places, new.places)[:, None] + np.arange(-2, 2)
            cells = np.unique(near.clip(0, len(read.places) - 2))
    raise InputError(
        f"{where}: the distribution is too rough for a table of {MAX_KNOTS:,} quantiles; if it is an "
        "array of distributions, give each its own name"
    )


def _corrections(law: _ScipyLaw, table: QuantileTable, cells: np.ndarray, where: str) -> QuantileTable:
    """SciPy's knots at the middle of those `cells` in which the table is off."""
    middles = (table.places[cells] + table.places[cells + 1]) / 2
    width = law.column(np.diff(table.places)[cells])
    ends = table.values[cells], table.values[cells + 1]
    x = law.coordinate.inverse(
        cubic(0.5, *ends, width * table.slopes[cells], width * table.slopes[cells + 1])
    )
    normal = law.normal_of(middles, x)
    error = np.abs(normal - law.column(middles))
    low, high = law.coordinate[:2]
    resolved = np.minimum(x - low, high - x) > _ROUNDING * np.abs(x) + np.finfo(float).tiny
    off = np.flatnonzero(np.any(resolved & (error > _TOLERANCE), axis=tuple(range(1, x.ndim))))
    if len(off) == 0:
        return QuantileTable(middles[off], x[off], x[off])

    exact, miss = law.read(middles[off])
    known = np.isfinite(exact.values)
    judged = resolved[off] & (np.abs(normal[off]) < _TRUSTED)
    if np.any(lost := ~known & judged & (error[off] > _STRAIGHT_TOLERANCE)):
        raise InputError(
            f"{where}: its quantiles fail near {x[off][lost][0]:.6g}, so that tail cannot be held; "
            "truncate the distribution, or use one of jaxrel's"
        )
    needed = np.any(known & (error[off] > _TOLERANCE + 2 * miss), axis=tuple(range(1, x.ndim)))
    return QuantileTable(*(part[needed] for part in exact))


def _completed(read: QuantileTable) -> QuantileTable:
    """With straight lines where SciPy knows nothing, and slopes that keep every cubic rising."""
    count = len(read.places)
    columns = zip(read.values.reshape(count, -1).T, read.slopes.reshape(count, -1).T, strict=True)
    values, slopes = np.transpose([_completed_column(read.places, *column) for column in columns], (1, 2, 0))
    return QuantileTable(read.places, values.reshape(read.values.shape), slopes.reshape(read.values.shape))


def _completed_column(places: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, ...]:
    known = np.flatnonzero(np.isfinite(values))
    known = known[np.append(True, values[known[1:]] > np.maximum.accumulate(values[known])[:-1])]
    chords = np.diff(values[known]) / np.diff(places[known])
    # The condition of Fritsch and Carlson (1980). It also stands in where the density is zero or unknown.
    steepest = 3 * np.minimum(np.append(chords[0], chords), np.append(chords, chords[-1]))
    own = np.fmin(slopes[known], steepest)
    inside = places.clip(places[known[0]], places[known[-1]])
    slopes = np.interp(inside, places[known], own)
    values = np.interp(inside, places[known], values[known]) + (places - inside) * slopes
    chords = np.diff(values) / np.diff(places)
    return values, np.minimum(slopes, 3 * np.minimum(np.append(np.inf, chords), np.append(chords, np.inf)))
