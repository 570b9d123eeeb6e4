"""The likelihood of fatigue tests: a straight S-N curve, perhaps with a knee and with a fatigue limit.

In x = log10 S and y = log10 N the mean curve is a line, with normal scatter in y. Below a knee it has another
slope, and the scatter grows in proportion to the distance from the knee. A fatigue limit is lognormal among
the specimens, and one that is tested below its own never fails.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, sigmoid, softplus

from jaxrel.core.special import log_normal_cdf, log_normal_density
from jaxrel.fitting.data import counted
from jaxrel.fitting.model import Coordinates, Geometry, StatisticalModel
from jaxrel.variables.vector import Values

_ROUNDED_KNEE = 0.004  # in x, or 1 % of the stress, so that the likelihood is smooth
# Few tests fix a knee or a limit only loosely, so these have weak normal priors, with this mean and spread:
_LOG_LOWER_EXPONENT = np.log(6.0), 1.0
_LOG_SCATTER_GROWTH = np.log(0.3), 1.5  # of the scatter in y, for each unit of x
_LOG_LIMIT_SCATTER = np.log(0.04), 1.0  # in x: a coefficient of variation of 9 %
_LIMIT_SPREAD = 0.3  # in x, about the least stress at which a specimen failed
_KNEE_STARTS = -1.5, 0.0, 1.5  # log-odds of its place between its bounds


class FatigueTests(StatisticalModel):
    """The coordinates are ln of the scatter, the line's y at the `pivot` and, unless it is fixed, m.

    A knee adds the log-odds of its place between the `knee_bounds`, ln of the lower exponent and ln of the
    scatter's growth. A limit adds its mean x, and ln of its scatter.
    """

    counts: np.ndarray
    log_stress: np.ndarray
    log_cycles: np.ndarray
    ran_out: np.ndarray
    pivot: np.ndarray  # the mean x
    exponent: np.ndarray | None
    knee_bounds: np.ndarray  # the least x of a failure, and the second largest
    has_knee: bool = eqx.field(static=True, default=False)
    has_limit: bool = eqx.field(static=True, default=False)

    @property
    def _of_line(self) -> int:
        return 3 if self.exponent is None else 2

    @property
    def geometry(self) -> Geometry:
        return Geometry(power=2, locations=self._of_line - 1)

    @property
    def names(self) -> tuple[str, ...]:
        knee = ("knee_stress", "lower_exponent", "log10_std_growth") * self.has_knee
        limit = ("fatigue_limit", "fatigue_limit_log10_std") * self.has_limit
        return "log10_k", "exponent", "log10_std", *knee, *limit

    def parameters(self, c: Coordinates) -> Values:
        exponent = c[2] if self.exponent is None else jnp.asarray(self.exponent, float)
        values = [c[1] + exponent * self.pivot, exponent, jnp.exp(c[0])]
        if self.has_knee:
            low, high = self.knee_bounds
            place, log_exponent, log_growth = c[self._of_line :][:3]
            values += [
                10 ** (low + (high - low) * sigmoid(place)),
                jnp.exp(log_exponent),
                jnp.exp(log_growth),
            ]
        if self.has_limit:
            values += [10 ** c[-2], jnp.exp(c[-1])]
        return dict(zip(self.names, values, strict=True))

    def starts(self, line: Any) -> list[np.ndarray]:
        """First coordinates, from those of a `line`. The likelihood may have several maxima."""
        knees = [[place, _LOG_LOWER_EXPONENT[0], _LOG_SCATTER_GROWTH[0]] for place in _KNEE_STARTS]
        limit = [self.knee_bounds[0], _LOG_LIMIT_SCATTER[0]] * self.has_limit
        return [np.array([*line, *knee, *limit]) for knee in (knees if self.has_knee else [[]])]

    def log_terms(self, c: Coordinates) -> tuple[Array, Array]:
        """For each test: ln of the density of its cycles, and of the chance to outlive them."""
        p = self.parameters(c)
        mean = c[1] - p["exponent"] * (self.log_stress - self.pivot)
        std = p["log10_std"]
        if self.has_knee:
            below = _ROUNDED_KNEE * softplus((jnp.log10(p["knee_stress"]) - self.log_stress) / _ROUNDED_KNEE)
            mean += (p["lower_exponent"] - p["exponent"]) * below
            std += p["log10_std_growth"] * below
        u = (self.log_cycles - mean) / std
        density = log_normal_density(u) - jnp.log(std * np.log(10)) - self.log_cycles * np.log(10)
        if not self.has_limit:
            return density, log_normal_cdf(-u)
        margin = (self.log_stress - c[-2]) / p["fatigue_limit_log10_std"]
        can_fail = log_normal_cdf(margin)
        return can_fail + density, jnp.logaddexp(log_normal_cdf(-margin), can_fail + log_normal_cdf(-u))

    def log_likelihood(self, c: Coordinates) -> Array:
        density, survival = self.log_terms(c)
        return counted(self.counts, jnp.where(self.ran_out, survival, density))

    def objective(self, c: Coordinates) -> Array:
        return self.log_likelihood(c) + self.log_prior(c)

    def log_prior(self, c: Coordinates) -> Array | float:
        total: Any = 0.0
        if self.has_knee:
            place, log_exponent, log_growth = c[self._of_line :][:3]
            total += log_sigmoid(place) + log_sigmoid(-place)
            total += _log_normal(log_exponent, *_LOG_LOWER_EXPONENT) + _log_normal(
                log_growth, *_LOG_SCATTER_GROWTH
            )
        if self.has_limit:
            total += _log_normal(c[-2], self.knee_bounds[0], _LIMIT_SPREAD) + _log_normal(
                c[-1], *_LOG_LIMIT_SCATTER
            )
        return total


def _log_normal(value: Array, mean: Any, std: float) -> Array:
    return -(((value - mean) / std) ** 2) / 2
