"""Finds a parameter by its name."""

from typing import Any

from jaxrel.core.errors import require, unknown
from jaxrel.standards.values import ENTRIES


def named(name: str) -> Any:
    """A parameter from the literature, in N, mm and years. Check it against your own copy of its source.

    Args:
        name: One of `sources()`, such as `"s-n/D/air"` or `"jcss/initial-depth"`.

    Returns:
        An `SNCurve`, a detection curve, a distribution, a reliability index, or the variables of a law.
    """
    require(isinstance(name, str) and name in ENTRIES, unknown("named parameter", name, ENTRIES))
    return ENTRIES[name].make()


def sources() -> dict[str, str]:
    """For each named parameter, where it comes from and what it goes with."""
    return {name: entry.source for name, entry in ENTRIES.items()}
