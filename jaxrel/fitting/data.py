"""Measured values, as the user gives them and as a likelihood reads them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError, is_traced, require
from jaxrel.fitting.model import padded
from jaxrel.variables import Marginal

MAX_VALUES = 10**7
_MOST_SWEEPS = 2000  # of Turnbull's algorithm, which only a picture and a rough test rest on
_SETTLED = 1e-9  # change of a probability in one sweep


def numbers(where: str, name: str, given: Any) -> np.ndarray:
    """A list of finite numbers."""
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
    require_each(where, name, values, np.isfinite(values), "finite; leave missing values out")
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
    """Values, of which some say only that the true one is `above` them, or at or `below` them."""

    values: np.ndarray
    above: np.ndarray
    below: np.ndarray

    @property
    def exact(self) -> np.ndarray:
        return self.values[~self.above & ~self.below]

    def tallied(self) -> dict[str, tuple[np.ndarray, ...]]:
        """The counts and the distinct values of each kind, by the marginal's method that reads them."""
        kinds = {"log_pdf": self.exact, "log_sf": self.values[self.above], "log_cdf": self.values[self.below]}
        distinct = {
            kind: np.unique(values, return_counts=True) for kind, values in kinds.items() if len(values)
        }
        return {kind: padded(counts, values) for kind, (values, counts) in distinct.items()}

    def empirical(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct exact values, with P(X < x) and P(X <= x) at each.

        It is Turnbull's (1974) estimate, which is Kaplan and Meier's where values are censored on one side.
        """
        values, counts = np.unique(self.exact, return_counts=True)
        # One more place at each end takes what lies beyond all exact values.
        seen = np.pad(counts, 1).astype(float)
        places = (np.searchsorted(values, self.values[kind], "right") for kind in (self.above, self.below))
        beyond = np.bincount(next(places) + 1, minlength=len(seen))  # at this place or later
        up_to = np.bincount(next(places), minlength=len(seen))  # at this place or earlier
        seen[[0, -1]] = up_to[0], beyond[-1]
        up_to[0] = beyond[-1] = 0
        mass = seen / seen.sum()
        for _ in range(_MOST_SWEEPS):
            later = np.cumsum(beyond / np.cumsum(mass[::-1])[::-1].clip(1e-300))
            earlier = np.cumsum((up_to / np.cumsum(mass).clip(1e-300))[::-1])[::-1]
            before, mass = mass, (seen + mass * (later + earlier)) / len(self.values)
            if np.abs(mass - before).max() < _SETTLED:
                break
        total = np.cumsum(mass)
        return values, total[:-2], total[1:-1]


def counted(counts: Any, terms: Array) -> Array:
    """The sum of the terms, each so many times."""
    return jnp.sum(jnp.where(counts > 0, counts * terms, 0))


def log_likelihood(marginal: Marginal, tallied: dict[str, tuple[Any, ...]]) -> Array:
    """Of the values that `Measured.tallied` gave."""
    terms = [counted(counts, getattr(marginal, kind)(values)) for kind, (counts, values) in tallied.items()]
    return sum(terms[1:], terms[0])
