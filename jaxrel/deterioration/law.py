"""What a deterioration law offers."""

import abc
import math
from collections.abc import Callable, Collection

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require, unknown
from jaxrel.core.functions import UserFunction
from jaxrel.core.roots import narrow
from jaxrel.core.scaling import with_scaled_derivatives
from jaxrel.core.special import as_float
from jaxrel.deterioration.wall import LOST_BEFORE
from jaxrel.variables.vector import Values

# years
_YOUNGEST = math.log(1e-3)
_OLDEST = math.log(1e7)
_HALVINGS = 28  # of ln(age), which leave it uncertain by about 1e-7


class Law(eqx.Module):
    """Damage as a function of one component's variables and its age. It never decreases.

    A subclass gives `damage`. It fails at `v["critical_damage"]`, unless it overrides `critical`.
    """

    @abc.abstractmethod
    def damage(self, v: Values, age: Array) -> Array:
        """The damage that an inspection would see, in the law's own unit: a crack's depth, for one.

        Args:
            v: The values of the variables, by name.
            age: In years.
        """

    def critical(self, v: Values) -> Array:
        """The damage at which the component fails.

        Args:
            v: The values of the variables, by name.
        """
        return v["critical_damage"]

    def failed(self, v: Values, age: Array) -> Array:
        """Whether the component has failed.

        Args:
            v: The values of the variables, by name.
            age: In years.
        """
        return self.damage(v, age) >= self.critical(v)

    def failure_age(self, v: Values) -> Array:
        """The age at failure in years, or infinity. Override this search if there is a formula.

        Args:
            v: The values of the variables, by name.
        """
        fixed = jax.lax.stop_gradient(v)

        def beyond(age: Array) -> Array:
            # NaN at a great age is no fault if the component has failed before, so search below it.
            return self.failed(fixed, age) | jnp.isnan(self.damage(fixed, age))

        def probe(young: Array, old: Array) -> tuple[Array, Array]:
            middle = jnp.sqrt(young * old)
            return middle, ~beyond(middle)

        ends = jnp.exp(as_float(_YOUNGEST)), jnp.exp(as_float(_OLDEST))
        low, high = narrow(probe, *ends, _HALVINGS)

        def margin(v: Values, age: Array) -> Array:
            # The implicit gradient: the damage stays critical as the variables move.
            return self.damage(v, age) - self.critical(v)

        rate = jax.grad(margin, argnums=1)(fixed, low)
        moved = margin(v, low) / jnp.where(rate > 0, rate, jnp.inf)
        age = low - jnp.where(jnp.isfinite(moved), moved - jax.lax.stop_gradient(moved), 0)
        undefined = jnp.isnan(self.damage(fixed, high))
        return jnp.where(undefined, jnp.nan, jnp.where(self.failed(fixed, high), age, jnp.inf))

    def visible(self, v: Values, age: Array) -> Values:
        """The variables that a method can measure.

        Args:
            v: The values of the variables, by name.
            age: In years.
        """
        return v

    @property
    def derived(self) -> tuple[str, ...]:
        """The names that `visible` adds to the variables."""
        return ()

    @property
    def initial_defect(self) -> tuple[str, ...]:
        """The names that variables of the damage at age 0 may have. A repair with no name renews these."""
        return "initial_depth", "initial_aspect", "initial_damage"

    def prepared(self, v: Values) -> Values:
        """The variables, with whatever a costly law can work out once for all ages.

        An engine may hand the result to `damage`, `failed`, `failure_age`, `visible`, `continued` and this.

        Args:
            v: The values of the variables, by name.
        """
        return v

    def continued(self, v: Values, age: Array) -> Values:
        """The variables of a component that is as damaged when new as this one is at an age.

        A law that gives this, and multiplies its stress by any `v["stress_factor"]`, can follow a `Change`.

        Args:
            v: The values of the variables, by name.
            age: In years.

        Returns:
            The values by name, such as with another initial depth.
        """
        raise NotImplementedError

    def lost_wall(self, v: Values, age: Array) -> Array:
        """The wall that is gone for good, with what earlier lives took. Only a new component has it back.

        Args:
            v: The values of the variables, by name.
            age: In years.
        """
        return as_float(v.get(LOST_BEFORE, 0))

    def lost_strength(self, v: Values, age: Array) -> Array:
        """The share of its member's strength that is gone, in a `Weakening` structure.

        Args:
            v: The values of the variables, by name.
            age: In years.
        """
        return as_float(self.failed(v, age))

    def try_out(self, v: Values) -> Array:
        """Read all the variables that the law needs, so that a missing one shows at once.

        Args:
            v: The values of the variables, by name.
        """
        return self.damage(v, as_float(1))

    def check(self, names: Collection[str]) -> None:
        """Refuse variables that the law cannot work with.

        Args:
            names: The names of the variables that were given.
        """

    def check_names(self, names: Collection[str], needed: Collection[str], optional: Collection[str]) -> None:
        """Refuse a missing or an unknown variable. It is for a subclass's `check`.

        Args:
            names: The names of the variables that were given.
            needed: Those that must be among them.
            optional: Those that may be.
        """
        law = type(self).__name__
        for name in names:
            require(
                name in needed or name in optional,
                f"{law}: {unknown('variable', name, [*needed, *optional])}",
            )
        for name in needed:
            require(name in names, f"{law}: the variable {name!r} is missing")


class AroundLaw(Law):
    """A law that changes something of another, and leaves the rest to it."""

    law: Law

    def damage(self, v: Values, age: Array) -> Array:
        return self.law.damage(v, age)

    def critical(self, v: Values) -> Array:
        return self.law.critical(v)

    def prepared(self, v: Values) -> Values:
        return self.law.prepared(v)

    def lost_wall(self, v: Values, age: Array) -> Array:
        return self.law.lost_wall(v, age)

    @property
    def derived(self) -> tuple[str, ...]:
        return self.law.derived

    @property
    def initial_defect(self) -> tuple[str, ...]:
        return self.law.initial_defect


def innermost(law: Law) -> Law:
    """The law as the user gave it."""
    return innermost(law.law) if isinstance(law, AroundLaw) else law


def packed(values: Values, label: str) -> Values:
    """The values of an inner law, under names that cannot be mistaken for those of the law around it."""
    return {f"{label}: {name}": value for name, value in values.items()}


def unpacked(v: Values, label: str) -> Values:
    """The inverse of `packed`; empty if `v` has nothing under this label."""
    return {
        name.removeprefix(f"{label}: "): value for name, value in v.items() if name.startswith(f"{label}: ")
    }


class UserLaw(Law):
    """A plain function `damage(v, age)`."""

    function: UserFunction

    def __init__(self, function: Callable[[Values, Array], Array]) -> None:
        self.function = UserFunction(function, "deterioration law")

    def damage(self, v: Values, age: Array) -> Array:
        damage = with_scaled_derivatives(lambda: as_float(self.function(v, age)))
        require(damage.shape == (), f"the deterioration law must give one number, not shape {damage.shape}")
        return jnp.where(damage >= self.critical(v), self.critical(v), damage)

    def check(self, names: Collection[str]) -> None:
        require("critical_damage" in names, "a law given as a function needs the variable 'critical_damage'")
