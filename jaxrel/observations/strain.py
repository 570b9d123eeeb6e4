"""A strain gauge, whose counted record tells a hotspot's stress from the design's."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import LOG_SQRT_2PI, SMALL, normal_cdf
from jaxrel.deterioration.stress import has_design, relative_stress
from jaxrel.observations.method import Condition, Method, Outcome, reading
from jaxrel.variables import Lognormal, RandomVector
from jaxrel.variables.marginal import parameter

# Together they make 15 %. A year that misses the long-term damage by 30 % misses the stress by about 10 %.
OWN_COV = 0.11
YEAR_COV = 0.10
_YEAR = "stress of the year"
_DAMAGE_EXPONENT = 3
NO_DESIGN = (
    "reads the stress over the design's, and the law has neither a stress_factor nor a design_stress to "
    "compare its stress with"
)


class StrainGauge(Method):
    """A gauge that reads a year's equivalent stress range over the design's, with a lognormal error.

    It reads `stress_factor`, times whatever has changed the stress or the cycles by that year. The error
    has a median of 1. Readings of one component in one year count as one.

    Args:
        cov: The coefficient of variation of each reading's own error.
        year_cov: That of a year's weather or traffic, which all gauges share in that year. With neither
            given they are 0.11 and 0.10, which make 0.15. With only `cov`, that is the whole error.
    """

    cov: Array
    variables: RandomVector | None

    def __init__(self, *, cov: ArrayLike | None = None, year_cov: ArrayLike | None = None) -> None:
        if cov is None and year_cov is None:
            year_cov = YEAR_COV
        self.cov = parameter(self, "cov", OWN_COV if cov is None else cov, positive=True)
        require(self.cov < 1, "StrainGauge: cov is a share, such as 0.15 for 15 %")
        self.variables = None
        if year_cov is not None:
            year_cov = parameter(self, "year_cov", year_cov, positive=True)
            require(year_cov < 1, "StrainGauge: year_cov is a share, such as 0.1 for 10 %")
            self.variables = RandomVector({_YEAR: Lognormal(log_mean=0, log_std=_log_std(year_cov))})

    def _log_median(self, condition: Condition) -> Array:
        known = condition.variables
        require(has_design(known), f"StrainGauge {NO_DESIGN}")
        year = 1 if self.variables is None else known[_YEAR]
        return jnp.log(jnp.clip(relative_stress(known) * year, SMALL))

    def log_likelihood(self, condition: Condition, outcome: Outcome) -> Array:
        log_value = jnp.log(outcome.value.clip(SMALL))
        error = (log_value - self._log_median(condition)) / _log_std(self.cov)
        return self.log_peak - log_value - error**2 / 2

    def chance_to_report(self, condition: Condition, threshold: Array) -> Array:
        excess = self._log_median(condition) - jnp.log(jnp.clip(threshold, SMALL))
        return normal_cdf(excess / _log_std(self.cov))

    def draw(self, key: Array, condition: Condition) -> Outcome:
        return reading(jnp.exp(self._log_median(condition) + _log_std(self.cov) * standard_normal(key, ())))

    @property
    def results(self) -> tuple[str, ...]:
        return ("measured",)

    @property
    def campaign_variables(self) -> RandomVector | None:
        return self.variables

    @property
    def log_peak(self) -> Array:
        """For a reading of 1."""
        return -jnp.log(_log_std(self.cov)) - LOG_SQRT_2PI


def _log_std(cov: Array) -> Array:
    return jnp.sqrt(jnp.log1p(cov**2))


def reading_of_all(readings: Sequence[float]) -> float:
    """That of equally long records taken together, which keeps their damage."""
    return math.pow(np.mean(np.power(readings, _DAMAGE_EXPONENT)), 1 / _DAMAGE_EXPONENT)
