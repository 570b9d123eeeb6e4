"""Methods that measure one component, with a normal error."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require, unknown
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import LOG_SQRT_2PI, log_normal_cdf, normal_cdf
from jaxrel.observations.detection import Detection
from jaxrel.observations.method import Condition, Method, Outcome, indication, reading
from jaxrel.observations.strain import StrainGauge
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import RandomVector

_DAMAGE = "length", "wall_loss"  # among the variables that a method sees


class Measurement(Method):
    """A method that measures one of a component's variables, such as its cover, with a normal error.

    Args:
        variable: Its name.
        std: The standard deviation of the error, in the variable's unit.
    """

    std: Array
    variable: str = eqx.field(static=True)

    def __init__(self, variable: str, *, std: ArrayLike) -> None:
        self.std = parameter(self, "std", std, positive=True)
        self.variable = variable

    def true_value(self, condition: Condition) -> Array:
        """What the method would read without error.

        Args:
            condition: What the method looks at.
        """
        known = condition.variables
        require(self.variable in known, f"Measurement: {unknown('variable', self.variable, known)}")
        return known[self.variable]

    def log_likelihood(self, condition: Condition, outcome: Outcome) -> Array:
        error = (outcome.value - self.true_value(condition)) / self.std
        censored = log_normal_cdf(jnp.where(outcome.found, -error, error))
        return jnp.where(outcome.measured, self.log_peak - 0.5 * error**2, censored)

    def chance_to_report(self, condition: Condition, threshold: Array) -> Array:
        return normal_cdf((self.true_value(condition) - threshold) / self.std)

    def draw(self, key: Array, condition: Condition) -> Outcome:
        return reading(self.true_value(condition) + self.std * standard_normal(key, ()))

    @property
    def results(self) -> tuple[str, ...]:
        return ("measured",)

    @property
    def log_peak(self) -> Array:
        return -jnp.log(self.std) - LOG_SQRT_2PI


class Sizing(Measurement):
    """A method that measures the damage, with a normal error.

    Args:
        std: The standard deviation of the error, in the unit of the damage.
        detection: With it, only what that finds is sized, and the method may report `none`.
    """

    detection: Detection | None

    def __init__(self, *, std: ArrayLike, detection: Detection | None = None) -> None:
        super().__init__("damage", std=std)
        require(
            detection is None or isinstance(detection, Detection), "Sizing: detection must be a Detection"
        )
        self.detection = detection

    def true_value(self, condition: Condition) -> Array:
        return condition.damage

    def log_likelihood(self, condition: Condition, outcome: Outcome) -> Array:
        size = super().log_likelihood(condition, outcome)
        if self.detection is None:
            return size
        # A reading under a limit is of a crack that was detected.
        sized = outcome.measured | (outcome.value != 0)
        detected = self.detection.log_likelihood(condition, indication(jnp.logical_or(outcome.found, sized)))
        return detected + jnp.where(sized, size, 0)

    def chance_to_report(self, condition: Condition, threshold: Array) -> Array:
        found = 1 if self.detection is None else self.detection.chance_to_report(condition, threshold)
        return found * super().chance_to_report(condition, threshold)

    def draw(self, key: Array, condition: Condition) -> Outcome:
        size_key, detection_key = jax.random.split(key)
        size = super().draw(size_key, condition)
        if self.detection is None:
            return size
        found = self.detection.draw(detection_key, condition).found
        return Outcome(found, found, jnp.where(found, size.value, 0))

    @property
    def results(self) -> tuple[str, ...]:
        return ("measured",) if self.detection is None else ("none", "found", "measured")

    @property
    def campaign_variables(self) -> RandomVector | None:
        return None if self.detection is None else self.detection.campaign_variables


class ThicknessGauge(Measurement):
    """A method that measures what is left of a wall, its `thickness` less the damage, with a normal error.

    A plan's threshold for it is on the loss.

    Args:
        std: The standard deviation of the error, in the unit of the thickness.
    """

    def __init__(self, *, std: ArrayLike) -> None:
        super().__init__("thickness", std=std)

    def true_value(self, condition: Condition) -> Array:
        return super().true_value(condition) - condition.damage

    def chance_to_report(self, condition: Condition, threshold: Array) -> Array:
        return normal_cdf((condition.damage - threshold) / self.std)


def takes_limits(method: object) -> bool:
    """Whether the method's likelihood knows the results `below` and `above`; a subclass's own does not."""
    return getattr(type(method), "log_likelihood", None) in (
        Measurement.log_likelihood,
        Sizing.log_likelihood,
    )


def is_gauge(method: object) -> bool:
    """Whether it reads a stress or another of a component's variables, and so is no inspection for damage."""
    return isinstance(method, StrainGauge) or (type(method) is Measurement and method.variable not in _DAMAGE)
