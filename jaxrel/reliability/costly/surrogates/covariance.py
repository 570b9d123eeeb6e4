"""The prior covariance of a Gaussian process and of its gradient (Rasmussen and Williams 2006, section 9.4).

A correlation is a function f of s, the squared distance in units of the correlation lengths.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

Inputs = Float[np.ndarray, "points inputs"]
Correlation = Callable[..., Any]
_TINY = 1e-30  # under a root, so that the root has a derivative where two points coincide
_INTERCEPT = 4.0  # the trend's value at the medians, over its slope: a typical reliability index


def gaussian(s: Any, order: int = 0, xp: ModuleType = np) -> Any:
    """The correlation of an analytic function, or its derivative of this `order` in s."""
    return (-0.5) ** order * xp.exp(-0.5 * s)


def matern(s: Any, order: int = 0, xp: ModuleType = np) -> Any:
    """The same for Matern's 5/2, which can follow a kink."""
    r = xp.sqrt(5 * s + _TINY)
    decay = xp.exp(-r)
    if order == 0:
        return (1 + r + r * r / 3) * decay
    if order == 1:
        return -5 / 6 * (1 + r) * decay
    return 25 / 12 * decay if order == 2 else -125 / 24 * decay / r


def trend_basis(points: Inputs, sloped: int = 0) -> Float[np.ndarray, "rows terms"]:
    """A linear trend's terms at the `points`, and then their gradients at so many `sloped` points."""
    count, inputs = points.shape
    of_values = np.hstack([np.full((count, 1), _INTERCEPT), points])
    return np.vstack([of_values, np.tile(np.eye(inputs + 1)[1:], (sloped, 1))])


def squared_distances(left: Inputs, right: Inputs) -> Float[np.ndarray, "left right"]:
    """Between each pair of points."""
    squares = np.sum(left**2, axis=1)[:, None] + np.sum(right**2, axis=1) - 2 * left @ right.T
    return np.maximum(squares, 0)


def with_observations(
    correlation: Correlation, rates: np.ndarray, new: Inputs, points: Inputs, sloped: np.ndarray
) -> Float[np.ndarray, "new rows"]:
    """The correlation of values at `new` with the values at `points` and the gradients at `points[sloped]`.

    `rates` are one over the squared lengths.
    """
    s = squared_distances(new * np.sqrt(rates), points * np.sqrt(rates))
    if not len(sloped):
        return correlation(s)
    pull = rates * (new[:, None] - points[sloped])
    with_gradients = -2 * correlation(s[:, sloped], 1)[..., None] * pull
    return np.hstack([correlation(s), with_gradients.reshape(len(new), points[sloped].size)])


class RunCorrelations:
    """The correlations among the values at `points`, followed by the gradients at `points[sloped]`."""

    def __init__(self, points: Inputs, sloped: np.ndarray) -> None:
        self.sloped = sloped
        self.pairs = np.ix_(sloped, sloped)
        self.offsets = points[:, None] - points
        self.squares = self.offsets**2

    def matrix(self, correlation: Correlation, rates: np.ndarray) -> Float[np.ndarray, "rows rows"]:
        s = self.squares @ rates
        if not len(self.sloped):
            return correlation(s)
        first = correlation(s, 1)[..., None]
        pull = rates * self.offsets
        mixed = (-2 * first * pull)[:, self.sloped].reshape(len(s), -1)
        pull = pull[self.pairs]
        second = correlation(s[self.pairs], 2)[..., None, None]
        both = -4 * second * pull[..., None] * pull[:, :, None]
        both -= 2 * first[self.pairs][..., None] * np.diag(rates)
        both = both.transpose(0, 2, 1, 3).reshape(mixed.shape[1], -1)
        return np.block([[correlation(s), mixed], [mixed.T, both]])

    def slope(self, correlation: Correlation, rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative of sum(weights * matrix) in the logarithms of the rates. `weights` is symmetric."""
        count, _, inputs = self.offsets.shape
        s = self.squares @ rates
        first = correlation(s, 1)
        through_s = weights[:count, :count] * first
        direct = np.zeros(inputs)
        if sloped := len(self.sloped):
            second = correlation(s, 2)
            pull = rates * self.offsets
            mixed = weights[:count, count:].reshape(count, sloped, inputs) * pull[:, self.sloped]
            through_s[:, self.sloped] -= 4 * second[:, self.sloped] * mixed.sum(2)
            direct -= 4 * np.tensordot(first[:, self.sloped], mixed, 2)

            both = weights[count:, count:].reshape(sloped, inputs, sloped, inputs)
            pull = pull[self.pairs]
            bent = np.einsum("iakb,ikb->ika", both, pull) * pull
            straight = np.einsum("iaka->ika", both) * rates
            through_s[self.pairs] -= 4 * correlation(s[self.pairs], 3) * bent.sum(2)
            through_s[self.pairs] -= 2 * second[self.pairs] * straight.sum(2)
            direct -= 8 * np.tensordot(second[self.pairs], bent, 2)
            direct -= 2 * np.tensordot(first[self.pairs], straight, 2)
        return rates * np.tensordot(through_s, self.squares, 2) + direct
