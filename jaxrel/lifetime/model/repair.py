"""A kind of repair: what it makes new, and what stays with the place."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx

from jaxrel.core.errors import require

ALL: Literal["all"] = "all"


class Repair(eqx.Module):
    """A repair that restarts a component's age and draws some of its variables afresh.

    The other variables keep their values, and with them what inspections have taught about the place.
    What components have in common stays under every repair. A repair that has no name, in a record or in a
    plan, renews only the law's initial defect.

    Args:
        renews: The names of the variables whose own parts are drawn afresh, or `"all"` for a new component.
            Grinding a weld, for example, renews `["initial_depth"]` and keeps the stress and the material.

    Raises:
        InputError: If an argument is wrong.
    """

    renews: tuple[str, ...] | Literal["all"] = eqx.field(static=True)

    def __init__(self, renews: Sequence[str] | Literal["all"]) -> None:
        listed = isinstance(renews, list | tuple) and all(isinstance(name, str) for name in renews)
        require(
            listed or (isinstance(renews, str) and renews == ALL),
            f'Repair: renews must be a list of variables\' names, or "all", not {renews!r}',
        )
        self.renews = tuple(renews) if listed else ALL

    @property
    def listed(self) -> tuple[str, ...]:
        """The variables that `renews` names one by one."""
        return () if self.renews == ALL else self.renews
