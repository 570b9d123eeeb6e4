"""A kind of repair: what it makes new, and what stays with the place."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.variables.marginal import parameter

ALL: Literal["all"] = "all"


class Repair(eqx.Module):
    """A repair that restarts a component's age and draws some of its variables afresh.

    The other variables keep their values, and with them what inspections have taught about the place.
    What components have in common stays under every repair. A repair that has no name, in a record or in a
    plan, renews only the law's initial defect.

    Args:
        renews: The names of the variables whose own parts are drawn afresh, or `"all"` for a new component.
            Grinding a weld, for example, renews `["initial_depth"]` and keeps the stress and the material.
        max_damage: The deepest crack that it can mend, in the unit of the damage: one number, or one for each
            component. A record that has it mend a deeper one is refused, and a plan leaves such a crack in
            place. Left out, a repair that renews only the initial defect is not for a component that is known
            to have failed, or is measured past half of its critical depth.
        removes_wall: Whether the depth of the crack is ground out of the wall. The next crack then has a
            higher stress, and less wall to go through.
    """

    renews: tuple[str, ...] | Literal["all"] = eqx.field(static=True)
    max_damage: Array | None
    removes_wall: bool = eqx.field(static=True)

    def __init__(
        self,
        renews: Sequence[str] | Literal["all"],
        *,
        max_damage: ArrayLike | None = None,
        removes_wall: bool = False,
    ) -> None:
        listed = isinstance(renews, list | tuple) and all(isinstance(name, str) for name in renews)
        require(
            listed or (isinstance(renews, str) and renews == ALL),
            f'Repair: renews must be a list of variables\' names, or "all", not {renews!r}',
        )
        self.renews = tuple(renews) if listed else ALL
        require(listed or not removes_wall, "Repair: a new component has a whole wall, so it removes none")
        self.removes_wall = bool(removes_wall)
        self.max_damage = (
            None if max_damage is None else parameter(self, "max_damage", max_damage, positive=True)
        )

    @property
    def listed(self) -> tuple[str, ...]:
        """The variables that `renews` names one by one."""
        return () if self.renews == ALL else self.renews
