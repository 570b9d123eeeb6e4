"""How much losses add up, as the combinations in a capacity table show it.

A state is predicted by its weakest single loss, times the other losses' ratios to a *power*. With 0 they do
not add up at all, as in different bays of a jacket, and with 1 they multiply.
"""

from collections.abc import Mapping

import numpy as np

from jaxrel.core.ratio import UNSEEN

# A chance to fail grows about as the capacity to minus this power, until the capacity is half the intact one.
_STEEPNESS = 8
_RUINED = 0.5
_POWERS = np.linspace(0, 4, 401)


def fitted_power(listed: Mapping[tuple[int, ...], float], single: np.ndarray) -> tuple[float, float]:
    """The power that gets the listed combinations' chances right in total; and the 95 % error of that total.

    The power 1 counts as one more combination, so it holds until the table shows better.
    """
    intact = listed[()]
    ratio = np.clip(single / (intact or 1), 1e-9, 1)
    known = [state for state in listed if len(state) > 1 and all((i,) in listed for i in state)]
    weakest = np.array([ratio[list(state)].min() for state in known])
    others = np.array([ratio[list(state)].prod() for state in known]) / weakest
    true = np.array([listed[state] / (intact or 1) for state in known])

    def growth(kept: np.ndarray) -> np.ndarray:
        """Of the chance, over that with the weakest single loss."""
        return (kept.clip(_RUINED) / weakest.clip(_RUINED)) ** -_STEEPNESS

    predicted, seen = growth(weakest * others ** _POWERS[:, None]), growth(true)
    telling = predicted[-1] > predicted[0] * (1 + 1e-6)
    if (count := int(telling.sum())) == 0:
        return 1.0, 1.0
    wanted = seen[telling].sum() + growth(weakest * others)[telling].mean()
    best = min(
        np.searchsorted(predicted[:, telling].sum(1) * (1 + 1 / count), wanted * (1 - 1e-9)), len(_POWERS) - 1
    )
    error = 2 * np.linalg.norm(seen - predicted[best]) / predicted[best].sum() + UNSEEN / count
    return float(_POWERS[best]), float(min(error, 1))
