"""A random process as an ordinary law, with one more random variable for each year of age."""

from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.special import as_float
from jaxrel.core.xla import apart
from jaxrel.deterioration import Law, Process
from jaxrel.lifetime.model.system import System
from jaxrel.variables import Normal
from jaxrel.variables.vector import Extended, Values

_DRIVERS = "drivers of all years"
_FOR_EVER = 1e9  # years, the length of the stretch after the life


class Unrolled(Law):
    """Within a year the wear is even, and past the life it goes on at its mean."""

    process: Process
    steps: tuple[str, ...] = eqx.field(static=True)

    def _drivers(self, v: Values) -> Array:
        """Each year's driver. With persistence, their normals are an autoregressive series of first order."""
        if _DRIVERS in v:
            return v[_DRIVERS]
        u = apart(lambda: jnp.stack([v[name] for name in self.steps]))
        persistence = self.process.persistence(v)
        if persistence is not None:

            def follow(last: Array, new: Array) -> tuple[Array, Array]:
                return (persistence * last + jnp.sqrt(1 - persistence**2) * new,) * 2

            u = jnp.append(u[0], jax.lax.scan(follow, u[0], u[1:])[1])
        return self.process.drive(v, u, as_float(jnp.arange(1, len(u) + 1)))

    def prepared(self, v: Values) -> Values:
        return v | {_DRIVERS: self._drivers(v)}

    def _wear(self, v: Values) -> tuple[Array, Array, Array]:
        """The age at which each stretch begins, its length, and its wear a year."""
        wear = self.process.wear(v, self._drivers(v))
        years = len(self.steps)
        return jnp.arange(years + 1), jnp.append(jnp.ones(years), _FOR_EVER), jnp.append(wear, wear.mean())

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

    @property
    def initial_defect(self) -> tuple[str, ...]:
        return self.process.initial_defect

    def check(self, names: Collection[str]) -> None:
        """The process has checked them."""


def unrolled(system: System) -> System:
    """The same system, in a form of which single histories can be drawn."""
    components = system.components
    if not isinstance(components.law, Process):
        return system
    steps = tuple(f"normal of year {age}" for age in range(1, system.years + 1))
    variables = Extended(
        components.variables, dict.fromkeys(steps, Normal(mean=jnp.zeros(1), std=jnp.ones(1)))
    )
    return eqx.tree_at(
        lambda system: (system.components.law, system.components.variables),
        system,
        (Unrolled(components.law, steps), variables),
    )
