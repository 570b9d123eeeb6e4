"""A law whose stress changes in given years. After each change it goes on from the damage reached by then."""

import itertools
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.special import as_float
from jaxrel.core.trees import either
from jaxrel.deterioration.law import Law, packed, unpacked
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.variables.vector import Values

# The year at whose end the component was new. The engines give it, and without it that is year 0.
LIFE_START = "start of the life"


def factor_name(year: int) -> str:
    """That of the constant which multiplies the stress from this year on, beside all earlier factors."""
    return f"stress factor from year {year}"


class ChangingStress(Law):
    """`law`, with a further factor on its stress from the start of each of the rising `years`."""

    law: Law
    years: tuple[int, ...] = eqx.field(static=True)

    def _stretches(self, v: Values) -> list[tuple[Array, Values]]:
        """For each stretch of one stress: the age at which it begins, and the variables as if new then."""
        begins = [as_float(0), *(as_float(year - 1 - v.get(LIFE_START, 0)).clip(0) for year in self.years)]
        kept = [unpacked(v, f"stretch {number}") for number in range(len(begins))]
        if kept[0]:
            return list(zip(begins, kept, strict=True))
        stretches = [self.law.prepared({"stress_factor": as_float(1)} | v)]
        for year, (begin, end) in zip(self.years, itertools.pairwise(begins), strict=True):
            factor = stretches[-1]["stress_factor"] * v[factor_name(year)]
            stretches.append(
                self.law.prepared(self.law.continued(stretches[-1], end - begin) | {"stress_factor": factor})
            )
        # What a law adds for the damage so far is zero at first.
        stretches[0] = jax.tree.map(jnp.zeros_like, stretches[-1]) | stretches[0]
        return list(zip(begins, stretches, strict=True))

    def prepared(self, v: Values) -> Values:
        for number, (_, values) in enumerate(self._stretches(v)):
            v = v | packed(values, f"stretch {number}")
        return v

    def damage(self, v: Values, age: Array) -> Array:
        begin, values = self._at(v, age)
        return self.law.damage(values, age - begin)

    def visible(self, v: Values, age: Array) -> Values:
        begin, values = self._at(v, age)
        seen = self.law.visible(values, age - begin)
        return v | {name: seen[name] for name in seen.keys() - values.keys()}

    @property
    def derived(self) -> tuple[str, ...]:
        return self.law.derived

    @property
    def initial_defect(self) -> tuple[str, ...]:
        return self.law.initial_defect

    def _at(self, v: Values, age: Array) -> tuple[Array, Values]:
        """The stretch that holds this age."""
        found, *later = self._stretches(v)
        for stretch in later:
            found = either(age > stretch[0], stretch, found)
        return found

    def critical(self, v: Values) -> Array:
        return self.law.critical(v)

    def failed(self, v: Values, age: Array) -> Array:
        return age >= self.failure_age(v)

    def failure_age(self, v: Values) -> Array:
        (_, first), *later = self._stretches(v)
        age = self.law.failure_age(first)
        for begin, values in later:
            age = jnp.where(age > begin, begin + self.law.failure_age(values), age)
        return age

    def check(self, names: Collection[str]) -> None:
        """The law has checked them."""


def has_stress(law: Law) -> bool:
    """Whether the law can follow a change of its stress."""
    return type(law).continued is not Law.continued


def follows_calendar(law: Law) -> bool:
    """Whether it matters in which year a life began."""
    return any(isinstance(one, ChangingStress) for one in (law.laws if isinstance(law, MixedLaws) else [law]))


def with_start(law: Law, values: Values, start: Array) -> Values:
    """`values`, with the year in which each life began if the law needs that."""
    if not follows_calendar(law):
        return values
    return values | {LIFE_START: jnp.broadcast_to(as_float(start), next(iter(values.values())).shape)}
