"""One row of a record."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field

CENSORED = "below", "above"  # a measurement of which only a limit is known
FINDINGS = "none", "found", "measured", *CENSORED  # the results that a method gives
NOT_FOUND = "none", "below"  # the findings whose `Outcome.found` is false
RESULTS = *FINDINGS, "repaired", "survived"
WITH_VALUE = "measured", *CENSORED, "survived"


@dataclass(frozen=True)
class Observation:
    """What was seen or done at the end of a year.

    Attributes:
        year: Of the life. Year 0 is the inspection at fabrication.
        component: Its name; None for the whole structure. For an `Indicator` it may be a member's name.
        method: The name of a method, or of a kind of repair. `repaired` and `survived` need none.
        result: `none`, `found`, `measured`, `below`, `above`, `repaired` or `survived`.
        value: The reading of `measured`, the limit of `below` and `above`, or a proof load that was
            `survived`; in the model's units.
        source: Where it came from, for messages.
        date: Only its order counts. An inspection comes before a repair of the same year, unless both have
            dates and the inspection's is later.
        member: Where the checks put a member's name, since such a row concerns no single component.
    """

    year: int
    component: str | int | None
    method: str | None
    result: str
    value: float | Sequence[float] | None = None
    source: str = field(default="", compare=False, repr=False, kw_only=True)
    date: datetime.date | None = field(default=None, compare=False, repr=False, kw_only=True)
    member: str | None = field(default=None, repr=False, kw_only=True)
