"""The structure's probability as a function of its components' chances p to be lost, fitted to the simulator.

    probability(t) = intact(t) + exp(b(t)) L(p) + exp(a(t)) Q(p)^power

L is the effect of single losses, and Q that of pairs. The last term also stands for all greater losses. b is
a line and a is a parabola. For one component, b is all but zero and the form is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.planning.schedules.interactions import Interactions

_TINY = 1e-100
_MISFIT = 0.05  # in ln probability, that no year's weight in the fit exceeds
_MOST_COV = 0.7  # a noisier year is left out
_LEAST_SHARE = 0.02  # of the probability, that the last term is taken to have at first
# On b's level and slope, on a's level, slope and bend, and on ln power.
_PRIOR_WEIGHTS = np.array([2.0, 3.0, 0.05, 0.3, 1.0, 2.0])
_LOG_POWERS = np.log([0.5, 3.0])


class Evidence(NamedTuple):
    """One simulated schedule."""

    exposure: Float[np.ndarray, "2 years"]  # L and Q, on the tables
    probability: Float[np.ndarray, " years"]
    cov: Float[np.ndarray, " years"]
    weight: float


class RiskCurve(NamedTuple):
    intact: Float[np.ndarray, " years"]
    levels: Float[np.ndarray, "2 years"]
    scale: float  # of Q
    power: float

    def _terms(self, exposure: np.ndarray) -> Float[np.ndarray, "*schedules 2 years"]:
        return self.levels * (exposure.clip(_TINY) / [[1], [self.scale]]) ** [[1], [self.power]]

    def __call__(self, exposure: np.ndarray) -> np.ndarray:
        return (self.intact + self._terms(exposure).sum(-2)).clip(max=1 - 1e-9)

    def slopes(self, exposure: np.ndarray) -> Float[np.ndarray, "2 years"]:
        return self._terms(exposure) * [[1], [self.power]] / exposure.clip(_TINY)


def fitted_curve(known: Interactions, evidence: Sequence[Evidence]) -> RiskCurve:
    """By least squares in logarithms. A schedule's years count by their share of its largest probability."""
    from scipy.optimize import least_squares  # slow to import

    exposure, probability, cov, weight = map(np.array, zip(*evidence, strict=True))
    probability = probability.clip(_TINY)
    share = probability / probability.max(1, keepdims=True)
    weight = (
        np.sqrt(weight[:, None] * share) / np.hypot(cov, _MISFIT) * (cov < _MOST_COV) * (probability > _TINY)
    )
    peak = probability[-1].argmax()
    linear, quadratic = exposure[-1, :, peak]
    rest = max(probability[-1, peak] - known.intact[peak] - linear, _LEAST_SHARE * probability[-1, peak])
    scale = quadratic if quadratic > _TINY else max(exposure[:, 1].max(), 1.0)
    time = np.linspace(-1, 1, len(known.intact))

    def curve(parameters: np.ndarray) -> RiskCurve:
        b0, b1, a0, a1, a2, log_power = parameters.clip(-40, 40)
        levels = np.exp([b0 + b1 * time, a0 + a1 * time + a2 * time**2]) * [[1], [rest]] * known.by_load
        return RiskCurve(known.intact, levels, scale, float(np.exp(np.clip(log_power, *_LOG_POWERS))))

    def misses(parameters: np.ndarray) -> np.ndarray:
        return np.append(
            weight * np.log(curve(parameters)(exposure).clip(_TINY) / probability),
            _PRIOR_WEIGHTS * parameters,
        )

    return curve(least_squares(misses, np.zeros(len(_PRIOR_WEIGHTS)), max_nfev=40).x)
