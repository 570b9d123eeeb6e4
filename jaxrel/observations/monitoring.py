"""Methods that watch the whole structure."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.functions import UserFunction
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import LOG_SQRT_2PI, as_float, safe_log
from jaxrel.observations.detection import YesOrNo, probability
from jaxrel.observations.method import Condition, Method, Outcome, reading
from jaxrel.variables.marginal import parameter

_PARTS = "components", "members"


class Monitoring(YesOrNo):
    """An alarm for the whole structure (Schneider 2019, section 5.7.2).

    With k failed components its probability is f + (1 - f) / (1 + exp(slope (midpoint - k))).

    Args:
        midpoint: The number of failed components that it notices half of the time.
        slope: How steeply the probability rises, for one component.
        false_calls: f.
        counts: `"components"`, or `"members"` for k to be the number of lost members.
    """

    midpoint: Array
    slope: Array
    false_calls: Array
    counts: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        midpoint: ArrayLike,
        slope: ArrayLike = 1.0,
        false_calls: ArrayLike = 0.0,
        counts: str = "components",
    ) -> None:
        require(counts in _PARTS, f"Monitoring: it counts {' or '.join(map(repr, _PARTS))}, not {counts!r}")
        self.counts = counts
        self.midpoint = parameter(self, "midpoint", midpoint)
        self.slope = parameter(self, "slope", slope, positive=True)
        self.false_calls = probability(self, "false_calls", false_calls)

    def log_none(self, condition: Condition) -> Array:
        excess = condition.failed.sum(dtype=float) - self.midpoint
        return safe_log(1 - self.false_calls) - jax.nn.softplus(self.slope * excess)

    @property
    def whole_structure(self) -> bool:
        return True

    @property
    def counts_failures(self) -> bool:
        return True

    @property
    def counts_members(self) -> bool:
        return self.counts == "members"


class Sensors(Method):
    """A method that measures a vector, such as natural frequencies, with correlated normal errors.

    Args:
        response: A function from the `Condition` of all components to that vector.
        covariance: Of the errors, in the vector's units squared.
    """

    response: UserFunction
    factor: Array

    def __init__(self, response: Callable[[Condition], Array], *, covariance: ArrayLike) -> None:
        self.response = UserFunction(response, "sensors' response")
        matrix = jnp.atleast_2d(parameter(self, "covariance", covariance))
        require(matrix.shape == (len(matrix),) * 2, "Sensors: covariance must be a square matrix")
        require(jnp.isclose(matrix, matrix.T, atol=0), "Sensors: covariance must be symmetric")
        self.factor = jnp.linalg.cholesky(matrix)
        require(jnp.diag(self.factor) > 0, "Sensors: covariance must be positive definite")

    def _expected(self, condition: Condition) -> Array:
        value = jnp.atleast_1d(as_float(self.response(condition)))
        require(value.shape == self.value_shape, f"Sensors: the response must have shape {self.value_shape}")
        return value

    def log_likelihood(self, condition: Condition, outcome: Outcome) -> Array:
        whitening = jax.scipy.linalg.solve_triangular(self.factor, np.eye(len(self.factor)), lower=True)
        return self.log_peak - 0.5 * jnp.sum((whitening @ (outcome.value - self._expected(condition))) ** 2)

    def draw(self, key: Array, condition: Condition) -> Outcome:
        return reading(self._expected(condition) + self.factor @ standard_normal(key, self.value_shape))

    @property
    def results(self) -> tuple[str, ...]:
        return ("measured",)

    @property
    def whole_structure(self) -> bool:
        return True

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (len(self.factor),)

    @property
    def log_peak(self) -> Array:
        return -jnp.sum(jnp.log(jnp.diag(self.factor)) + LOG_SQRT_2PI)


class LoadGauge(eqx.Module):
    """Records a year's largest load, without error and without the permanent load.

    It stands among the methods, but looks at the load, so the engines apply it themselves.
    """
