"""Changes of the stress, the cycles or the load from a given year, such as a retrofit or growing traffic."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxrel.core.errors import InputError, require, require_count, unknown
from jaxrel.core.special import as_float, numpy_unless_traced
from jaxrel.deterioration.changing import ChangingStress, YearFactor, changing_part, factor_name, has_stress
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.deterioration.reserve import WithReserve
from jaxrel.lifetime.model.components import Components
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import Extended

_MOST_GROWTH = 1e6  # of a yearly factor over the life, either way


@dataclass(frozen=True)
class Change:
    """A change from the start of a year on. The factors of several changes multiply.

    Attributes:
        from_year: The first year of the life in which it holds.
        load_factor: On the largest load of each year, but not on a permanent load.
        stress_factor: On the stress ranges that drive fatigue.
        cycles_factor: On the number of cycles in a year.
        yearly: Whether the factors apply once more in each year, so that 1.02 is a growth of 2 % a year.
        components: The names of those whose stress or cycles change. By default it is all that have a stress.
    """

    from_year: int
    _: KW_ONLY
    load_factor: ArrayLike | None = None
    stress_factor: ArrayLike | None = None
    cycles_factor: ArrayLike | None = None
    yearly: bool = False
    components: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        given = _factors(self)
        require(len(given) > 0, "a change needs a load_factor, a stress_factor or a cycles_factor")
        for name, value in given.items():
            number = parameter(self, f"{name}_factor", value, positive=True)
            require(number.shape == (), f"Change: {name}_factor is one number")
        require(isinstance(self.yearly, bool), f"Change: yearly is True or False, not {self.yearly!r}")
        if self.components is not None:
            require(
                given.keys() != {"load"}, "the components of a change need a stress_factor or a cycles_factor"
            )
            listed = isinstance(self.components, list | tuple) and len(self.components) > 0
            require(listed, "the components of a change must be a list of names")


def _factors(change: Change) -> dict[str, ArrayLike]:
    """Those that it has, by their quantity."""
    factors = {"load": change.load_factor, "stress": change.stress_factor, "cycles": change.cycles_factor}
    return {name: value for name, value in factors.items() if value is not None}


def check_changes(changes: Sequence[Change], years: int) -> None:
    for change in changes:
        require(isinstance(change, Change), f"each change must be a Change, not {change!r}")
        require_count("a change's from_year", change.from_year, 1, years)
        for name, value in _factors(change).items() if change.yearly else ():
            require(
                jnp.abs(jnp.log(as_float(value))) * (years + 1 - change.from_year) < np.log(_MOST_GROWTH),
                f"the yearly {name}_factor from year {change.from_year} changes the {name} a millionfold "
                "within the life. For a growth of 2 % a year, write 1.02",
            )


def load_factors(changes: Sequence[Change], years: int) -> Float[Array, " years"] | None:
    """The factor on each year's load; None if no change has one."""
    changes = [change for change in changes if change.load_factor is not None]
    if not changes:
        return None
    year = np.arange(1, years + 1)
    times = np.array([YearFactor(one.from_year, yearly=one.yearly).times(year) for one in changes])
    return (as_float([one.load_factor for one in changes])[:, None] ** times).prod(0)


def with_stress_changes(components: Components, changes: Sequence[Change], years: int) -> Components:
    """The components under laws that follow the changes and their own corrosion."""
    factors: dict[YearFactor, Any] = {}
    for change in changes:
        for quantity, value in _factors(change).items():
            if quantity != "load":
                key = YearFactor(int(change.from_year), quantity, change.yearly)  # type: ignore[arg-type]
                factor = numpy_unless_traced(value).where(_changed(components, change, quantity), value, 1.0)
                factors[key] = factors.get(key, 1) * factor

    def changing(law: Law, names: Sequence[str]) -> Law:
        if isinstance(law, MixedLaws):
            laws = map(changing, law.laws, ([recipe.name for recipe in own] for own in law.recipes))
            return MixedLaws(tuple(laws), law.recipes, law.of_component)
        if isinstance(law, WithReserve):
            return WithReserve(changing(law.law, names))
        if (earlier := changing_part(law)) is not None:  # the components are those of another system
            require(
                not factors or not earlier.factors, "give all changes of the stress and the cycles at once"
            )
            return ChangingStress(
                earlier.law, earlier.factors or tuple(sorted(factors)), years, earlier.corrodes
            )
        corrodes = "corrosion_rate" in names
        if not has_stress(law) or not (factors or corrodes):
            return law
        return ChangingStress(law, tuple(sorted(factors)), years, corrodes)

    law = changing(components.law, components.variables.names)
    constants = {factor_name(*key): as_float(factor) for key, factor in factors.items()}
    variables = Extended(components.variables, {}, constants) if constants else components.variables
    return eqx.tree_at(lambda old: (old.law, old.variables), components, (law, variables))


def check_stresses(components: Components, change: Change) -> None:
    """Refuse a change of the stress or the cycles of components that have none."""
    for quantity in _factors(change).keys() - {"load"}:
        _changed(components, change, quantity)


def _changed(components: Components, change: Change, quantity: str) -> Bool[np.ndarray, " #components"]:
    """Marks the components whose stress or cycles change; of length 1 for all."""
    law = components.law
    stressed = np.array([has_stress(one) for one in (law.laws if isinstance(law, MixedLaws) else [law])])
    where = f"the change from year {change.from_year}"
    require(stressed.any(), f"{where} has a {quantity}_factor, but the deterioration law cannot follow one")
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
