"""One row of a record."""

from collections.abc import Sequence
from dataclasses import dataclass, field

RESULTS = ("none", "found", "measured", "repaired", "survived")


@dataclass(frozen=True)
class Observation:
    """What `method` showed of `component` (None: the whole structure) at the end of `year`.

    `result` is `none`, `found`, `measured` (with `value`), `repaired`, or `survived` (with an optional
    proof load as `value`). The last two need no method. `source` says where it came from, for messages.
    """

    year: int
    component: str | int | None
    method: str | None
    result: str
    value: float | Sequence[float] | None = None
    source: str = field(default="", compare=False, repr=False, kw_only=True)
