"""What the campaigns of a plan ask of each component."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.rules import Schedule


class Bills(NamedTuple):
    """In each future, given that the structure or the asset stands. They are not discounted."""

    work: Float[Any, "campaigns components #futures"]  # the chance of an inspection or a repair
    inspections: Float[Any, "campaigns components #futures"]
    repairs: Float[Any, "campaigns components futures"] | None  # None where they follow from the losses


def schedule_bills(inspector: Inspector, schedule: Schedule) -> Bills:
    chances = schedule.inspections
    return Bills(chances.sum(2)[..., None], inspector.inspection_bills(chances.T).T[..., None], None)
