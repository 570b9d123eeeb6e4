"""Changes of the stress or the load from a given year, such as a retrofit or subsidence."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxrel.core.errors import InputError, require, require_count, unknown
from jaxrel.core.special import as_float
from jaxrel.deterioration.changing import ChangingStress, factor_name, has_stress
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.lifetime.model.components import Components
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import Extended

MAX_STRESS_CHANGES = 10  # years with one; each costs another evaluation of the law


@dataclass(frozen=True)
class Change:
    """A change from the start of a year on. The factors of several changes multiply.

    Attributes:
        from_year: The first year of the life in which it holds.
        load_factor: On the largest load of each year, but not on a permanent load.
        stress_factor: On the stress ranges that drive fatigue.
        components: The names of those whose stress changes. By default it is all that have a stress.
    """

    from_year: int
    _: KW_ONLY
    load_factor: ArrayLike | None = None
    stress_factor: ArrayLike | None = None
    components: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        factors = {"load_factor": self.load_factor, "stress_factor": self.stress_factor}
        given = {name: value for name, value in factors.items() if value is not None}
        require(len(given) > 0, "a change needs a load_factor or a stress_factor")
        for name, value in given.items():
            require(parameter(self, name, value, positive=True).shape == (), f"Change: {name} is one number")
        if self.components is not None:
            require("stress_factor" in given, "the components of a change need a stress_factor")
            listed = isinstance(self.components, list | tuple) and len(self.components) > 0
            require(listed, "the components of a change must be a list of names")


def check_changes(changes: Sequence[Change], years: int) -> None:
    for change in changes:
        require(isinstance(change, Change), f"each change must be a Change, not {change!r}")
        require_count("a change's from_year", change.from_year, 1, years)


def load_factors(changes: Sequence[Change], years: int) -> Float[Array, " years"] | None:
    """The factor on each year's load; None if no change has one."""
    year = np.arange(1, years + 1)
    factors = [
        jnp.where(year >= one.from_year, one.load_factor, 1) for one in changes if one.load_factor is not None
    ]
    return as_float(jnp.stack(factors)).prod(0) if factors else None


def with_stress_changes(components: Components, changes: Sequence[Change], years: int = 500) -> Components:
    """The components under a law that follows the changes, with each year's factors among its constants."""
    factors: dict[int, Array] = {}
    for change in changes:
        if change.stress_factor is not None:
            factor = as_float(jnp.where(_changed(components, change), change.stress_factor, 1))
            factors[int(change.from_year)] = factors.get(int(change.from_year), 1) * factor
    if not factors:
        return components
    require_count("the years with a change of stress", len(factors), 1, MAX_STRESS_CHANGES)

    def changing(law: Law) -> Law:
        if isinstance(law, MixedLaws):
            return MixedLaws(tuple(map(changing, law.laws)), law.recipes, law.of_component)
        return ChangingStress(law, tuple(sorted(factors))) if has_stress(law) else law

    constants = {factor_name(year): factor for year, factor in factors.items()}
    variables = Extended(components.variables, {}, constants)
    return eqx.tree_at(
        lambda old: (old.law, old.variables), components, (changing(components.law), variables)
    )


def _changed(components: Components, change: Change) -> Bool[np.ndarray, " #components"]:
    """Marks the components whose stress changes; of length 1 for all."""
    law = components.law
    stressed = np.array([has_stress(one) for one in (law.laws if isinstance(law, MixedLaws) else [law])])
    where = f"the change from year {change.from_year}"
    require(stressed.any(), f"{where} has a stress_factor, but the deterioration law cannot follow one")
    if change.components is None:
        return np.ones(1, bool)
    place = {name: number for number, name in enumerate(components.names)}
    changed = np.zeros(len(place), bool)
    for name in map(str, change.components):
        if name not in place:
            raise InputError(f"{where} names an {unknown('component', name, place)}")
        number = law.of_component[place[name]] if isinstance(law, MixedLaws) else 0
        require(stressed[number], f"{where}: the law of {name!r} has no stress")
        changed[place[name]] = True
    return changed
