"""The `[load]` table of a case file, or its several `[[load]]` tables."""

from typing import Any

from jaxrel.core.errors import require
from jaxrel.files.case.schema import at, spelt
from jaxrel.files.case.variables import load, variable
from jaxrel.structures import Load, SeveralLoads
from jaxrel.structures.several_loads import COMBINATIONS
from jaxrel.variables import Marginal, RandomVector


def load_of(given: Any, combination: str | None) -> Load:
    """`combination` is the case's `load_combination`, if it has one."""
    if not isinstance(given, list):
        require(combination is None, "load_combination is for several [[load]] tables")
        return load(given)
    choices = " or ".join(f'"{name}"' for name in COMBINATIONS)
    require(
        combination is not None,
        f"say how the loads combine: among the first keys, load_combination = {choices}",
    )
    parts = []
    permanent = []
    for number, table in enumerate(given, 1):
        with at(str(number)):
            require(isinstance(table, dict), f"this must be a table of keys, not {table!r:.60}")
            if "permanent" in table:
                with at("permanent"):
                    permanent.append(variable(table["permanent"]))
            parts.append(variable({key: value for key, value in table.items() if key != "permanent"}))
            require(isinstance(parts[-1], Marginal), "this must be a distribution")
    require(len(permanent) <= 1, "only one of the loads may have the permanent load")
    annual = SeveralLoads(parts, combination=spelt("load_combination", combination, COMBINATIONS))
    return Load(annual, variables=RandomVector({"permanent": permanent[0]}) if permanent else None)
