"""Methods that report whether a component is damaged."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require, unknown
from jaxrel.core.special import as_float, log1mexp, safe_log
from jaxrel.observations.curves import Curve, UserCurve
from jaxrel.observations.method import Condition, Method, Outcome, indication
from jaxrel.variables import Marginal
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import RandomVector


def probability(owner: object, name: str, value: ArrayLike) -> Array:
    array = parameter(owner, name, value)
    require((array >= 0) & (array <= 1), f"{type(owner).__name__}: {name} must be from 0 to 1")
    return array


class YesOrNo(Method):
    """A method with the results `none` and `found`."""

    @abc.abstractmethod
    def log_none(self, condition: Condition) -> Array:
        """ln of the probability that nothing is reported.

        Args:
            condition: What the method looks at.
        """

    def log_likelihood(self, condition: Condition, outcome: Outcome) -> Array:
        log_none = self.log_none(condition)
        return jnp.where(outcome.found, log1mexp(log_none), log_none)

    def chance_to_report(self, condition: Condition, threshold: Array) -> Array:
        return 1 - jnp.exp(self.log_none(condition))

    def draw(self, key: Array, condition: Condition) -> Outcome:
        return indication(jax.random.uniform(key) >= jnp.exp(self.log_none(condition)))


class Detection(YesOrNo):
    """A method that finds damage with some probability. A failed component is always found.

    Args:
        curve: The probability of detection: a curve, or a function of the damage.
        false_calls: The probability of an indication where it would have missed.
        quality: A factor on the depth that the curve sees, the same for all inspections of a year.
        variable: What the curve sees in place of the damage, such as the `length` of a `SurfaceCrack`.
    """

    curve: Curve
    false_calls: Array
    variables: RandomVector | None
    variable: str | None = eqx.field(static=True)

    def __init__(
        self,
        curve: Curve | Callable[[Array], Array],
        *,
        false_calls: ArrayLike = 0.0,
        quality: Marginal | None = None,
        variable: str | None = None,
    ) -> None:
        self.curve = curve if isinstance(curve, Curve) else UserCurve(curve)
        self.variable = variable or self.curve.variable
        self.false_calls = probability(self, "false_calls", false_calls)
        self.variables = None if quality is None else RandomVector({"detection_quality": quality})

    def log_none(self, condition: Condition) -> Array:
        depth = condition.damage
        if self.variable is not None:
            known = condition.variables
            require(self.variable in known, f"Detection: {unknown('variable', self.variable, known)}")
            depth = known[self.variable]
        if self.variables is not None:
            depth = depth * condition.variables["detection_quality"]
        return jnp.where(
            condition.through, -jnp.inf, self.curve.log_miss(depth) + safe_log(1 - self.false_calls)
        )

    @property
    def campaign_variables(self) -> RandomVector | None:
        return self.variables


class Indicator(YesOrNo):
    """A method that tells, with errors, whether a component has failed.

    For a crack through the wall this is the detection of a flooded member. A result may then name the member,
    and tells whether any of its components has failed. With a corrosion law, whose components fail when they
    begin to corrode, it is a half-cell reading.

    Args:
        hits: The probability of `found` once it has failed.
        false_calls: That before.
    """

    hits: Array
    false_calls: Array

    def __init__(self, *, hits: ArrayLike, false_calls: ArrayLike) -> None:
        self.hits = probability(self, "hits", hits)
        self.false_calls = probability(self, "false_calls", false_calls)

    def log_none(self, condition: Condition) -> Array:
        return safe_log(1 - jnp.where(condition.through, self.hits, self.false_calls))


class MemberIndicator(Method):
    """An `Indicator` on whole members. The value of an outcome is its member's number."""

    indicator: Indicator
    member_of: tuple[int, ...] = eqx.field(static=True)  # for each component; -1 if it is in none

    def log_likelihood(self, condition: Condition, outcome: Outcome) -> Array:
        flooded = jnp.any(condition.through & (np.array(self.member_of) == outcome.value))
        return self.indicator.log_likelihood(Condition(as_float(flooded), flooded, {}), outcome)

    def draw(self, key: Array, condition: Condition) -> Outcome:
        raise NotImplementedError

    @property
    def whole_structure(self) -> bool:
        return True
