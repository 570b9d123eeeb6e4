"""A random process as an ordinary law, with one more random variable for each year of age."""

import copy
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.special import as_float
from jaxrel.deterioration import Law, Process
from jaxrel.lifetime.model.repair import Repair
from jaxrel.lifetime.model.system import System
from jaxrel.variables import Normal
from jaxrel.variables.vector import Values


class Unrolled(Law):
    """Within a year the wear is even, and past the life it goes on at its mean."""

    process: Process
    steps: tuple[str, ...] = eqx.field(static=True)

    def _drivers(self, v: Values) -> Array:
        u, persistence = jnp.stack([v[name] for name in self.steps]), self.process.persistence(v)
        if persistence is not None:
            follow = lambda last, new: (persistence * last + jnp.sqrt(1 - persistence**2) * new,) * 2
            u = jnp.append(u[0], jax.lax.scan(follow, u[0], u[1:])[1])
        return self.process.drive(v, u, as_float(jnp.arange(1, len(u) + 1)))

    def _wear(self, v: Values) -> tuple[Array, Array, Array]:
        """The age at which each stretch begins, its length, and its wear a year."""
        wear, years = self.process.wear(v, self._drivers(v)), len(self.steps)
        return jnp.arange(years + 1), jnp.append(jnp.ones(years), 1e9), jnp.append(wear, wear.mean())

    def damage(self, v: Values, age: Array) -> Array:
        start, length, wear = self._wear(v)
        left = self.process.reserve(v) - jnp.sum((age - start).clip(0, length) * wear)
        return self.process.damage_at(v, left.clip(0))

    def critical(self, v: Values) -> Array:
        return self.process.critical(v)

    def failed(self, v: Values, age: Array) -> Array:
        return age >= self.failure_age(v)

    def failure_age(self, v: Values) -> Array:
        _, length, wear = self._wear(v)
        left = self.process.reserve(v) - jnp.append(0, jnp.cumsum(wear[:-1]))
        return jnp.sum((left / wear.clip(1e-18)).clip(0, length))

    def visible(self, v: Values, age: Array) -> Values:
        year = jnp.ceil(age).astype("int32").clip(1, len(self.steps))
        return v | {self.process.driver: self._drivers(v)[year - 1]}

    def check(self, names: Collection[str]) -> None:
        """The process has checked them."""


def unrolled(system: System) -> System:
    """The same system, in a form of which single histories can be drawn."""
    components = system.components
    if not isinstance(components.law, Process):
        return system
    steps = tuple(f"normal of year {age}" for age in range(1, system.years + 1))
    variables, normal = copy.copy(components.variables), Normal(mean=jnp.zeros(1), std=jnp.ones(1))
    object.__setattr__(variables, "names", variables.names + steps)
    object.__setattr__(variables, "marginals", variables.marginals | dict.fromkeys(steps, normal))
    # The years of a new life are new years, whatever else a repair keeps.
    repairs = {name: Repair(repair.renews + steps) for name, repair in system.repairs.items()}
    parts = lambda system: (system.components.law, system.components.variables, system.repairs)
    return eqx.tree_at(parts, system, (Unrolled(components.law, steps), variables, repairs))
