"""What the fitting of any model needs to know about it."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.variables.vector import Values

Coordinates = Float[Array, " parameters"]
_LEAST_PADDED = 64  # rows; small data sets then all share one compiled kernel


class Geometry(NamedTuple):
    """What is known of the likelihood's shape, beyond its curvature.

    Attributes:
        power: If not zero, the first coordinate is ln of a spread, and spread^-power is nearly gamma.
        locations: So many coordinates follow it whose error grows with that spread.
        smooth: Whether the likelihood has a second derivative.
    """

    power: int = 0
    locations: int = 0
    smooth: bool = True


class StatisticalModel(eqx.Module):
    """Data with their likelihood, in coordinates that are free of bounds."""

    @property
    @abc.abstractmethod
    def geometry(self) -> Geometry: ...

    @abc.abstractmethod
    def parameters(self, c: Coordinates) -> Values:
        """The parameters by name."""

    @abc.abstractmethod
    def log_likelihood(self, c: Coordinates) -> Array: ...

    def objective(self, c: Coordinates) -> Array:
        """What the estimate maximises."""
        return self.log_likelihood(c)

    def log_prior(self, c: Coordinates) -> Array | float:
        """Flat, unless the posterior would then have no finite mass. It does not move the estimate."""
        return 0.0


def padded(counts: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Counts and columns, filled up to a power of two with rows that count for nothing."""
    more = max(1 << (len(counts) - 1).bit_length(), _LEAST_PADDED) - len(counts)
    return np.pad(counts.astype(float), (0, more)), *(np.pad(column, (0, more), "edge") for column in columns)


def afresh(tree: Any) -> Any:
    """With copies of NumPy's arrays, since JAX remembers each in the float type that first read it."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)
