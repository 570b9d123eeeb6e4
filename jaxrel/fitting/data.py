"""Measured values, as the user gives them and as a likelihood reads them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError, is_traced, require
from jaxrel.core.special import log1mexp
from jaxrel.fitting.model import padded
from jaxrel.variables import Marginal

MAX_VALUES = 10**7
_MOST_SWEEPS = 2000  # of Turnbull's algorithm, which only a picture and a rough test rest on
_LEAST_SWEEPS = 20
_MOST_WORK = 10**8  # sweeps times distinct values
_SETTLED = 1e-9  # change of a probability in one sweep


def numbers(where: str, name: str, given: Any, *, infinite: bool = False) -> np.ndarray:
    """A list of numbers, which are finite unless they may be `infinite`."""
    require(not is_traced(given), f"{where} reads its data, so it cannot run under jit, vmap or grad")
    require(not np.ma.is_masked(given), f"{where}: {name} has masked entries: leave them out")
    require(hasattr(given, "__len__"), f"{where}: {name} must be a list of numbers, not {given!r:.60}")
    try:
        require(
            len(given) <= MAX_VALUES, f"{where}: {name} may hold {MAX_VALUES:,} values, not {len(given):,}"
        )
        values = np.array(given, float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: {name} must be a list of numbers: {error}") from error
    require(values.ndim == 1, f"{where}: {name} must be one list of numbers, not of shape {values.shape}")
    require(len(values) > 0, f"{where}: {name} is empty")
    require_each(
        where,
        name,
        values,
        np.isfinite(values) | (infinite & np.isinf(values)),
        "finite; leave missing values out",
    )
    return values


def require_each(where: str, name: str, values: np.ndarray, valid: np.ndarray, rule: str) -> None:
    """Refuse the first value that is not `valid`, by its place."""
    if not valid.all():
        place = int(np.argmin(valid))
        raise InputError(f"{where}: {name}[{place}] is {values[place]:g}, but each must be {rule}")


def flags(where: str, name: str, given: Any, count: int) -> np.ndarray:
    """True or false for each of `count` values; all false for None."""
    if given is None:
        return np.zeros(count, bool)
    values = numbers(where, name, given)
    require(
        len(values) == count,
        f"{where}: {name} needs true or false for each of {count} values, not {len(values)}",
    )
    require_each(where, name, values, (values == 0) | (values == 1), "true or false")
    return values == 1


class Measured(NamedTuple):
    """Values, of which some say only that the true one is `above` them, or at or `below` them.

    With `ends`, each of the others lies above its lower end, and at most at its upper one. Its value is then
    their middle, and it is exact if they are equal.
    """

    values: np.ndarray
    above: np.ndarray
    below: np.ndarray
    ends: np.ndarray | None = None

    @property
    def between(self) -> np.ndarray:
        """Whether each is known only to lie between two finite ends."""
        return np.zeros_like(self.above) if self.ends is None else self.ends[:, 0] < self.ends[:, 1]

    @property
    def exact(self) -> np.ndarray:
        return self.values[~self.above & ~self.below & ~self.between]

    @property
    def bounds(self) -> np.ndarray:
        """The lower and the upper one of each value, which may be infinite."""
        ends = np.stack([self.values, self.values], axis=1) if self.ends is None else self.ends
        return np.where(np.stack([self.below, self.above], axis=1), [-np.inf, np.inf], ends)

    def minus(self, shift: float) -> "Measured":
        return self._replace(
            values=self.values - shift, ends=None if self.ends is None else self.ends - shift
        )

    def open_below(self) -> "Measured":
        """With the lowest intervals as upper bounds alone, so that no lower end lies where a bound may."""
        lower, upper = self.bounds.T
        lowest = self.between & (lower < upper.min())
        ends = None if self.ends is None else np.where(lowest[:, None], upper[:, None], self.ends)
        return Measured(np.where(lowest, upper, self.values), self.above, self.below | lowest, ends)

    def tallied(self) -> dict[str, tuple[np.ndarray, ...]]:
        """The counts and the distinct values of each kind, by the marginal's method that reads them."""
        kinds = {"log_pdf": self.exact, "log_sf": self.values[self.above], "log_cdf": self.values[self.below]}
        distinct = {
            kind: np.unique(values, return_counts=True) for kind, values in kinds.items() if len(values)
        }
        tallied = {kind: padded(counts, values) for kind, (values, counts) in distinct.items()}
        if self.between.any():
            pairs, counts = np.unique(self.bounds[self.between] @ [1, 1j], return_counts=True)
            tallied["between"] = padded(counts, pairs.real, pairs.imag)
        return tallied

    def empirical(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values at which the data fix the distribution, with P(X < x) and P(X <= x) at each.

        It is Turnbull's (1976) estimate, which is Kaplan and Meier's where values are censored on one side.
        """
        lower, upper = self.bounds.T
        is_exact = lower == upper
        lower = np.where(is_exact, np.nextafter(lower, -np.inf), lower)
        # All probability lies on the innermost intervals: from a lower end to an upper one, with none inside.
        starts, stops = np.unique(lower), np.unique(upper)
        stops = stops[np.diff(np.searchsorted(starts, stops), prepend=0) > 0]
        first, last = np.searchsorted(stops, [lower, upper], "right")
        spans, counts = np.unique(first * (len(stops) + 1) + last, return_counts=True)
        first, last = np.divmod(spans, len(stops) + 1)
        mass = np.full(len(stops), 1 / len(stops))
        for _ in range(min(_MOST_SWEEPS, max(_MOST_WORK // len(spans), _LEAST_SWEEPS))):
            total = np.append(0, np.cumsum(mass))
            share = counts / len(lower) / (total[last] - total[first])
            changes = np.bincount(first, share, len(total)) - np.bincount(last, share, len(total))
            before, mass = mass, mass * np.cumsum(changes)[:-1]
            if np.abs(mass - before).max() < _SETTLED:
                break
        total = np.cumsum(mass).clip(max=1)
        finite = np.isfinite(stops)
        return stops[finite], (total - mass * np.isin(stops, upper[is_exact]))[finite], total[finite]


def read_values(where: str, data: Any, upper: Any, right_censored: Any, left_censored: Any) -> Measured:
    """The arguments of `fit`, checked."""
    values = numbers(where, "data", data, infinite=upper is not None)
    above = flags(where, "right_censored", right_censored, len(values))
    below = flags(where, "left_censored", left_censored, len(values))
    require_each(where, "data", values, ~(above & below), "censored on at most one side")
    if upper is None:
        return Measured(values, above, below)
    require(not (above | below).any(), f"{where}: with upper, give a censored value an infinite end instead")
    high = numbers(where, "upper", upper, infinite=True)
    require(
        len(high) == len(values), f"{where}: there are {len(values)} lower ends and {len(high)} upper ones"
    )
    require_each(where, "upper", high, high >= values, "at least the lower end in data")
    require_each(where, "data", values, np.isfinite(values) | np.isfinite(high), "bounded on some side")
    above, below = np.isinf(high), np.isinf(values)
    ends = np.stack([np.where(below, high, values), np.where(above, values, high)], axis=1)
    return Measured(ends.mean(1), above, below, ends)


def counted(counts: Any, terms: Array) -> Array:
    """The sum of the terms, each so many times."""
    return jnp.sum(jnp.where(counts > 0, counts * terms, 0))


def _log_between(marginal: Marginal, lower: Array, upper: Array) -> Array:
    """ln P(lower < X <= upper), from the nearer tail."""
    ends = jnp.stack([lower, upper])
    below, above = marginal.log_cdf(ends), marginal.log_sf(ends)
    large, small = jnp.where(below[1] < above[0], below[::-1], above)
    is_outside = small == -jnp.inf  # an end may lie beyond the support
    return large + jnp.where(is_outside, 0, log1mexp(jnp.where(is_outside, -1, small - large)))


def log_likelihood(marginal: Marginal, tallied: dict[str, tuple[Any, ...]]) -> Array:
    """Of the values that `Measured.tallied` gave."""
    terms = [
        counted(
            counts, _log_between(marginal, *values) if kind == "between" else getattr(marginal, kind)(*values)
        )
        for kind, (counts, *values) in tallied.items()
    ]
    return sum(terms[1:], terms[0])
