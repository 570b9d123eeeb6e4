"""Assets that each stand or fail by themselves."""

from collections.abc import Sequence

from jax import Array

from jaxrel.core.errors import first_few, require
from jaxrel.structures.load import Load
from jaxrel.structures.logic import KOutOfN
from jaxrel.structures.structure import Members


class Fleet(KOutOfN):
    """A fleet, such as a wind farm. Each member is an asset that fails with any of its components.

    A target, and the cost of a failure, apply to each asset. In an assessment the assets are the `members`,
    and the structure's curves are those of the first failure of any.

    Args:
        count: How many assets it has.
        members: The components of each asset, by name. By default each component is an asset.
    """

    def __init__(self, count: int, *, members: Members | None = None) -> None:
        super().__init__(count, count, members=members)


def check_fleet(components: Sequence[str], assets: Sequence[Sequence[int]], load: Load) -> None:
    """`assets` hold the numbers of their `components`."""
    loose = [components[number] for number in sorted(set(range(len(components))).difference(*assets))]
    require(not loose, f"in a fleet every component belongs to an asset, and {first_few(loose)} to none")
    why = "a fleet takes no load: an asset fails when any of its components does"
    require(load.variables is None and isinstance(load.annual, Array), why)
    require(load.annual == 0, why)
