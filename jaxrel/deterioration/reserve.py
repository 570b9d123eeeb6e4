"""A member that holds for some years after a crack has gone through its wall."""

from jax import Array

from jaxrel.deterioration.law import AroundLaw
from jaxrel.variables.vector import Values

RESERVE = "years of reserve"
THROUGH = "cracked through the wall"  # among what a method sees


class WithReserve(AroundLaw):
    """The component fails, and severs its member, `v[RESERVE]` years after its own law has it fail."""

    def failure_age(self, v: Values) -> Array:
        return self.law.failure_age(v) + v[RESERVE].clip(0)

    def failed(self, v: Values, age: Array) -> Array:
        return age >= self.failure_age(v)

    def visible(self, v: Values, age: Array) -> Values:
        return self.law.visible(v, age) | {THROUGH: self.law.failure_age(v) <= age}
