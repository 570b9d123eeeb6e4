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
from jaxrel.core.scaling import with_scaled_derivatives
from jaxrel.core.special import as_float
from jaxrel.variables.vector import Values

_YOUNGEST, _OLDEST = math.log(1e-3), math.log(1e7)  # years


class Law(eqx.Module):
    """Damage as a function of one component's variables `v` and its age in years. It never decreases.

    A subclass gives `damage`. It fails at `v["critical_damage"]` unless it overrides `critical`.
    """

    @abc.abstractmethod
    def damage(self, v: Values, age: Array) -> Array:
        """The damage that an inspection would see."""

    def critical(self, v: Values) -> Array:
        return v["critical_damage"]

    def failed(self, v: Values, age: Array) -> Array:
        return self.damage(v, age) >= self.critical(v)

    def failure_age(self, v: Values) -> Array:
        """The first age at which it has failed, or infinity. Override this search if there is a formula."""
        fixed = jax.lax.stop_gradient(v)
        # NaN at a great age is no fault if the component has failed before, so search below it.
        beyond = lambda age: self.failed(fixed, age) | jnp.isnan(self.damage(fixed, age))

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(bracket[0] * bracket[1])
            return jax.tree.map(
                lambda early, late: jnp.where(beyond(middle), early, late),
                (bracket[0], middle),
                (middle, bracket[1]),
            )

        ends = jnp.exp(as_float(_YOUNGEST)), jnp.exp(as_float(_OLDEST))
        low, high = jax.lax.fori_loop(0, 28, halve, ends)
        # The implicit gradient: the damage stays critical as the variables move.
        margin = lambda v, age: self.damage(v, age) - self.critical(v)
        rate = jax.grad(margin, argnums=1)(fixed, low)
        moved = margin(v, low) / jnp.where(rate > 0, rate, jnp.inf)
        age = low - jnp.where(jnp.isfinite(moved), moved - jax.lax.stop_gradient(moved), 0)
        undefined = jnp.isnan(self.damage(fixed, high))
        return jnp.where(undefined, jnp.nan, jnp.where(self.failed(fixed, high), age, jnp.inf))

    def visible(self, v: Values, age: Array) -> Values:
        """The variables that a method can measure at this age."""
        return v

    def try_out(self, v: Values) -> Array:
        """Anything that reads all the variables it needs."""
        return self.damage(v, as_float(1))

    def check(self, names: Collection[str]) -> None:
        """Refuse variables that the law cannot work with."""

    def check_names(self, names: Collection[str], needed: Collection[str], optional: Collection[str]) -> None:
        law = type(self).__name__
        for name in names:
            require(
                name in needed or name in optional,
                f"{law}: {unknown('variable', name, [*needed, *optional])}",
            )
        for name in needed:
            require(name in names, f"{law}: the variable {name!r} is missing")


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
