"""Whether a fitted model describes its data."""

import warnings

import numpy as np
from scipy import special

from jaxrel.core.errors import AssumptionWarning

_FALSE_ALARMS = 0.01  # the share of good fits that a test rejects
_MOST_GROUPS = 8
_LEAST_IN_GROUP = 4


def groups_along(x: np.ndarray) -> np.ndarray:
    """A number for each value, that puts them into a few groups of neighbours. Equal values stay together."""
    count = np.clip(len(x) // _LEAST_IN_GROUP, 1, _MOST_GROUPS)
    return np.unique(np.searchsorted(np.sort(x), x) * count // len(x), return_inverse=True)[1]


def _deviance(groups: np.ndarray, observed: np.ndarray, expected: np.ndarray) -> float:
    seen, due = (np.bincount(groups, counts) for counts in (observed, expected))
    return 2 * float(special.kl_div(seen, due).sum())


def _is_too_large(deviance: float, groups: np.ndarray, parameters: int) -> bool:
    return bool(special.chdtrc(max(groups.max() + 1 - parameters, 1), deviance) < _FALSE_ALARMS)


def misses_outcomes(x: np.ndarray, happened: np.ndarray, chance: np.ndarray, parameters: int) -> bool:
    """Whether the share of yeses departs from its fitted `chance` along x (Hosmer and Lemeshow 1980)."""
    groups = groups_along(x)
    deviance = _deviance(groups, happened, chance) + _deviance(groups, ~happened, 1 - chance)
    return _is_too_large(deviance, groups, parameters)


def misses_lives(x: np.ndarray, failed: np.ndarray, log_survival: np.ndarray) -> bool:
    """Whether the failures depart along x from the hazard that the specimens have gone through."""
    groups = groups_along(x)
    return _is_too_large(_deviance(groups, failed, -log_survival), groups, 1)


def warn_of_poor_fit(where: str, detail: str) -> None:
    warnings.warn(f"{where}: it does not describe the data, {detail}", AssumptionWarning, stacklevel=4)
