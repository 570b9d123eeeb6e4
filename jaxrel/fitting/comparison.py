"""Several distributions for the same data, side by side."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import AssumptionWarning, InputError, require
from jaxrel.fitting.marginals import Fit, fit, fitted_values
from jaxrel.fitting.paper import probability_paper
from jaxrel.variables.marginal import has_atoms, is_discrete


class FitComparison(Shown):
    """Candidates in the order of Akaike's criterion.

    Attributes:
        fits: The fits, with the best first.
        weights: Akaike's weight of each. They add up to 1.
        refused: Why each of the other candidates could not be fitted.
    """

    fits: tuple[Fit, ...]
    weights: np.ndarray
    refused: tuple[str, ...]

    @property
    def best(self) -> Fit:
        """The fit with the least criterion."""
        return self.fits[0]

    def __repr__(self) -> str:
        rows = (
            f"{one.name}: AIC {one.aic:.2f}, weight {weight:.2f}, Kolmogorov distance {one.distance:.3f}"
            for one, weight in zip(self.fits, self.weights, strict=True)
        )
        return "\n".join([*rows, *self.refused])

    def _columns(self) -> Columns:
        keys = "name", "log_likelihood", "aic", "distance"
        return {key: [getattr(one, key) for one in self.fits] for key in keys} | {"weight": self.weights}

    def _draw(self) -> Any:
        with probability_paper(self.best._data, "Candidates, with Akaike's weights") as (axes, u):
            for one, weight in zip(self.fits, self.weights, strict=True):
                axes.plot(fitted_values(one, u), u, linewidth=1.2, label=f"{one.name}, weight {weight:.2f}")
        return axes.figure


def compare_fits(candidates: Sequence[Any], data: Any, **options: Any) -> FitComparison:
    """Fit several distributions to the same data, and rank them.

    Candidates that fit alike may differ widely in the far tail: analyse with each of them.

    Args:
        candidates: Classes such as `Gumbel`, or results of `fit` for these data.
        data: The values.
        **options: Those of `fit`, for each class.

    Returns:
        The fits, with the best first. Candidates that cannot be fitted are left out with a warning.

    Raises:
        InputError: If none can be fitted, or their likelihoods cannot be compared.
    """
    require(
        isinstance(candidates, list | tuple) and len(candidates) > 0,
        "compare_fits takes a list of candidates",
    )
    attempts = []
    refused = []
    for candidate in candidates:
        with warnings.catch_warnings(record=True, action="always") as doubts:
            try:
                attempts.append(
                    (candidate if isinstance(candidate, Fit) else fit(candidate, data, **options), doubts)
                )
            except InputError as error:
                refused.append(str(error))
    require(len(attempts) > 0, f"no candidate can be fitted: {refused[:1] and refused[0]}")
    attempts.sort(key=lambda attempt: attempt[0].aic)
    fits = tuple(one for one, _ in attempts)
    for other in fits[1:]:
        _require_comparable(fits[0], other)
    for doubt in attempts[0][1] or ():  # that the others fit poorly is what the ranking says
        warnings.warn(doubt.message, stacklevel=2)
    for reason in refused:
        warnings.warn(f"left out of the comparison: {reason}", AssumptionWarning, stacklevel=2)
    weights = np.exp([(fits[0].aic - one.aic) / 2 for one in fits])
    return FitComparison(fits, weights / weights.sum(), tuple(refused))


def _require_comparable(one: Fit, other: Fit) -> None:
    pair = f"compare_fits: {one.name} and {other.name}"
    laws = [fitted._model.of_excess(fitted.parameters) for fitted in (one, other)]
    kinds = {(has_atoms(law), is_discrete(law)) for law in laws}
    require(
        len(kinds) == 1,
        f"{pair} cannot be compared: one gives single values a probability, the other a density",
    )
    same = (
        np.array_equal(one._data.bounds, other._data.bounds) and one._model.duration == other._model.duration
    )
    require(same, f"{pair} were fitted to different data")
