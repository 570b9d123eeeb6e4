"""What an inspection or monitoring method offers."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import InputError, require
from jaxrel.core.functions import UserFunction
from jaxrel.core.scaling import with_scaled_derivatives
from jaxrel.core.special import as_float
from jaxrel.deterioration.reserve import THROUGH
from jaxrel.variables.vector import RandomVector, Values


class Condition(NamedTuple):
    """What a method looks at: one component, or, for a whole-structure method, arrays over all of them.

    Attributes:
        damage: In the law's unit.
        failed: Whether the component has failed. With a reserve, that is when it severs its member.
        variables: Its variables by name. They include the method's own, which are drawn once for each year in
            which it is used.
    """

    damage: Array
    failed: Array
    variables: Values

    @property
    def through(self) -> Array:
        """Whether the damage is critical, as that of a crack through the wall is during its reserve too."""
        return jnp.logical_or(self.failed, self.variables.get(THROUGH, False))


class Outcome(NamedTuple):
    """What an inspection reported.

    Attributes:
        found: It is false only for the results `none` and `below`.
        measured: Whether there is a reading.
        value: The reading, if so. Otherwise it is zero, or the limit of a censored reading, which only a
            `Measurement` is ever given.
    """

    found: Array
    measured: Array
    value: Array


class Method(eqx.Module):
    """A way to inspect. A subclass gives the likelihood of an outcome, and draws one."""

    @abc.abstractmethod
    def log_likelihood(self, condition: Condition, outcome: Outcome) -> Array:
        """ln of the probability of an outcome, or of its density if it is measured.

        Args:
            condition: What the method looks at.
            outcome: What it reported.
        """

    @abc.abstractmethod
    def draw(self, key: Array, condition: Condition) -> Outcome:
        """A random outcome.

        Args:
            key: From `jax.random.key(seed)`.
            condition: What the method looks at.
        """

    def chance_to_report(self, condition: Condition, threshold: Array) -> Array:
        """The chance of an outcome that makes a plan repair.

        Args:
            condition: What the method looks at.
            threshold: The least measurement that does, in its unit.

        Returns:
            The chance of `found`, or of a measurement from `threshold` up.
        """
        return jnp.exp(self.log_likelihood(condition, indication(jnp.asarray(True))))

    @property
    def results(self) -> tuple[str, ...]:
        """The results that it can report."""
        return "none", "found"

    @property
    def whole_structure(self) -> bool:
        return False

    @property
    def counts_failures(self) -> bool:
        """Whether it sees nothing of the whole structure but how many components have failed."""
        return False

    @property
    def counts_members(self) -> bool:
        """Whether, of the whole structure, its `failed` marks the lost members and not the components."""
        return False

    @property
    def campaign_variables(self) -> RandomVector | None:
        """What is uncertain about the method itself, and shared by all its uses within a year."""
        return None

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def log_peak(self) -> Array:
        """The log-likelihood of a measurement that fits perfectly; -inf when unknown. Finds misfits."""
        return as_float(-jnp.inf)


def indication(found: Array) -> Outcome:
    return Outcome(found, jnp.zeros_like(found), jnp.zeros(found.shape))


def reading(value: Array) -> Outcome:
    return Outcome(jnp.asarray(True), jnp.asarray(True), value)


class Likelihood(Method):
    """A method from plain functions.

    Args:
        log_likelihood: `log_likelihood(condition, outcome)`.
        draw: `draw(key, condition)`, which gives a random `Outcome`. Only simulations need it.
        whole_structure: Whether the condition holds all components, and not one.
        campaign_variables: The method's own variables, drawn once for each year in which it is used.
    """

    function: UserFunction
    sampler: UserFunction | None
    variables: RandomVector | None
    whole: bool = eqx.field(static=True)

    def __init__(
        self,
        log_likelihood: Callable[[Condition, Outcome], Array],
        *,
        draw: Callable[[Array, Condition], Outcome] | None = None,
        whole_structure: bool = False,
        campaign_variables: RandomVector | None = None,
    ) -> None:
        self.function = UserFunction(log_likelihood, "log-likelihood")
        self.sampler = None if draw is None else UserFunction(draw, "draw function")
        self.variables = campaign_variables
        self.whole = whole_structure

    def log_likelihood(self, condition: Condition, outcome: Outcome) -> Array:
        value = with_scaled_derivatives(lambda: as_float(self.function(condition, outcome)))
        require(value.shape == (), f"the log-likelihood must be one number, not shape {value.shape}")
        return value

    def draw(self, key: Array, condition: Condition) -> Outcome:
        if self.sampler is None:
            raise InputError("this Likelihood cannot draw an outcome: give it a draw function")
        return self.sampler(key, condition)

    @property
    def results(self) -> tuple[str, ...]:
        return "none", "found", "measured"

    @property
    def whole_structure(self) -> bool:
        return self.whole

    @property
    def campaign_variables(self) -> RandomVector | None:
        return self.variables
