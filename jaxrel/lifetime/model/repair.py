"""A kind of repair: what it makes new, and what stays with the place."""

from collections.abc import Sequence

import equinox as eqx

from jaxrel.core.errors import require


class Repair(eqx.Module):
    """A repair that restarts a component's age and draws some of its variables afresh.

    The other variables keep their values, and with them what inspections have taught about the place.
    What components have in common stays under every repair.

    Args:
        renews: The names of the variables whose own parts are drawn afresh. Grinding a weld, for
            example, renews `["initial_depth"]` and keeps the stress and the material.

    Raises:
        InputError: If `renews` is not a list of names.
    """

    renews: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, renews: Sequence[str]) -> None:
        listed = isinstance(renews, list | tuple) and all(isinstance(name, str) for name in renews)
        require(listed, f"Repair: renews must be a list of variables' names, not {renews!r}")
        self.renews = tuple(renews)
