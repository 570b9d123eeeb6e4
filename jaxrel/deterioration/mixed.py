"""Several laws as one, so that the engines need not know that a structure has more than one.

The laws share their standard normals: normal k is the k-th random variable of whichever law a component has.
So a component has no more normals than its own law needs at most, and the engines' axis serves every law.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.trees import either
from jaxrel.deterioration.law import Law, packed, unpacked
from jaxrel.deterioration.reserve import THROUGH
from jaxrel.deterioration.stress import PRESENT_STRESS, has_design, relative_stress
from jaxrel.deterioration.wall import thinned
from jaxrel.variables.vector import Values

WHICH_LAW = "number of the law"


class Recipe(NamedTuple):
    """How one variable of one law comes from the values that all components have."""

    name: str
    normal: str | None  # the shared normal that it follows; None for a constant
    parameters: tuple[str, ...]  # the constants that hold the leaves of its distribution, or its own value
    structure: Any  # of the distribution, as a pytree

    def given(self, constants: Values) -> Any:
        """The distribution or the constant."""
        return jax.tree.unflatten(self.structure, [constants[name] for name in self.parameters])

    def value(self, v: Values, has_the_law: Array) -> Array:
        """The variable. A component with another law gets a typical value, so that no NaN arises."""
        given = self.given(v)
        return given if self.normal is None else given.from_normal(jnp.where(has_the_law, v[self.normal], 0))


class MixedLaws(Law):
    """Each component follows the one of the `laws` that its constant `WHICH_LAW` numbers."""

    laws: tuple[Law, ...]
    recipes: tuple[tuple[Recipe, ...], ...] = eqx.field(static=True)
    of_component: tuple[int, ...] = eqx.field(static=True)  # the same numbers, known under a trace too

    def _own_values(self, number: int, v: Values) -> Values:
        """The variables of one law under their own names, with what else `v` has."""
        own = {recipe.name: recipe.value(v, v[WHICH_LAW] == number) for recipe in self.recipes[number]}
        return unpacked(v, f"prepared {number}") or thinned(v | own)

    def prepared(self, v: Values) -> Values:
        parts = [law.prepared(self._own_values(number, v)) for number, law in enumerate(self.laws)]
        for number, values in enumerate(parts):
            v = v | packed(values, f"prepared {number}")
        return v

    def by_own_law(self, ask: Callable[[Law, Values], Array], v: Values) -> Array:
        answers = [ask(law, self._own_values(number, v)) for number, law in enumerate(self.laws)]
        return jnp.select(
            [v[WHICH_LAW] == number for number in range(1, len(answers))], answers[1:], answers[0]
        )

    def damage(self, v: Values, age: Array) -> Array:
        return self.by_own_law(lambda law, own: law.damage(own, age), v)

    def critical(self, v: Values) -> Array:
        return self.by_own_law(lambda law, own: law.critical(own), v)

    def failed(self, v: Values, age: Array) -> Array:
        return self.by_own_law(lambda law, own: law.failed(own, age), v)

    def failure_age(self, v: Values) -> Array:
        return self.by_own_law(lambda law, own: law.failure_age(own), v)

    def lost_wall(self, v: Values, age: Array) -> Array:
        return self.by_own_law(lambda law, own: law.lost_wall(own, age), v)

    def lost_strength(self, v: Values, age: Array) -> Array:
        return self.by_own_law(lambda law, own: law.lost_strength(own, age), v)

    def visible(self, v: Values, age: Array) -> Values:
        seen: Values = {}
        for number, (law, names) in enumerate(zip(self.laws, self.visible_names(), strict=True)):
            visible = law.visible(self._own_values(number, v), age)
            own = {name: visible[name] for name in visible if name in names}
            if has_design(names):
                own[PRESENT_STRESS] = relative_stress(visible)
            if THROUGH in visible:
                own[THROUGH] = visible[THROUGH]
                seen.setdefault(THROUGH, jnp.asarray(False))
            for name, value in own.items():
                seen[name] = either(v[WHICH_LAW] == number, value, seen[name]) if name in seen else value
        return v | seen

    def visible_names(self) -> list[set[str]]:
        """For each law, the variables that a method can measure."""
        return [
            {recipe.name for recipe in recipes} | set(law.derived)
            for law, recipes in zip(self.laws, self.recipes, strict=True)
        ]

    def check(self, names: Collection[str]) -> None:
        """Each law has checked its own."""
