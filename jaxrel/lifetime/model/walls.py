"""What a repair leaves of a wall. Only a new component gets back what corrosion or grinding has taken."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.deterioration import Law, WallLoss
from jaxrel.deterioration.changing import changing_part
from jaxrel.deterioration.law import innermost
from jaxrel.lifetime.model.components import declared, law_of
from jaxrel.lifetime.model.repair import ALL
from jaxrel.lifetime.model.system import System
from jaxrel.variables.vector import Values


class WallEffect(NamedTuple):
    """What a repair does to one component's wall."""

    kept: bool = False  # whether the next life begins in the old wall, and that may have lost anything
    ground: bool = False  # whether the crack's depth is lost too


def wall_effect(
    system: System, repairs: Sequence[str | None], component: int, *, thinned: bool
) -> WallEffect:
    """Of the `repairs` of one year, on a wall that earlier lives may have `thinned`."""
    made = [system.repairs[name] for name in repairs if name in system.repairs]
    if any(repair.renews == ALL for repair in made):
        return WallEffect()
    law = law_of(system.components, component)
    corrodes = isinstance(innermost(law), WallLoss) or getattr(changing_part(law), "corrodes", False)
    ground = any(repair.removes_wall for repair in made) and has_crack(system, component)
    return WallEffect(thinned or corrodes or ground, ground)


def has_crack(system: System, component: int) -> bool:
    """Whether its damage is the depth of a fatigue crack, in a wall of known thickness."""
    names = declared(system.components, component).keys()
    return {"initial_depth", "cycles_per_year"} <= names and bool(names & {"thickness", "critical_depth"})


def why_not_ground(system: System, repair: str | None, component: int) -> str | None:
    """Why this repair cannot remove wall from the component, if it should and cannot."""
    if repair not in system.repairs or not system.repairs[repair].removes_wall:
        return None
    if has_crack(system, component) or isinstance(law_of(system.components, component), WallLoss):
        return None
    name = system.components.names[component]
    return f"{repair!r} removes the depth of a crack from the wall, but the law of {name!r} has no such depth"


def wall_left_behind(law: Law, values: Values, age: Array, ground: ArrayLike) -> Array:
    """What the wall has lost once a life is repaired at this `age`."""
    return law.lost_wall(values, age) + jnp.where(ground, law.damage(values, age), 0)
