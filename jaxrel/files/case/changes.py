"""The `[[changes]]` of a case file, and the keys of `[structure]` that say how its members give way."""

from typing import Any

from jaxrel.core.errors import require, require_count
from jaxrel.files.case.dependence import correlated_variable
from jaxrel.files.case.schema import Context, Section, at, parse
from jaxrel.files.case.selection import selected
from jaxrel.files.tables.text import gist
from jaxrel.lifetime import Change, Components
from jaxrel.lifetime.model.components import declared
from jaxrel.structures import Structure, Weakening


class ChangeSection(Section):
    from_year: int
    load_factor: float | None = None
    stress_factor: float | None = None
    cycles_factor: float | None = None
    yearly: bool = False
    components: Any = None

    def build(self, context: Context) -> Change:
        with at("from_year"):
            require_count("the year of the life", self.from_year, 1, context.until)
        with at("components"):
            chosen = None if self.components is None else selected(self.components, context)
        names = None if chosen is None else [context.names[place] for place in chosen]
        given: dict[str, Any] = dict(self)
        given["components"] = names
        return Change(**given)


class GivingWaySection(Section):
    """They hold for a structure of any type."""

    reserve: Any = None
    weakens: bool = False

    @staticmethod
    def taken_from(table: Any) -> tuple["GivingWaySection", Any]:
        """And the table's other keys."""
        if not isinstance(table, dict):
            return GivingWaySection(), table
        own = {key: value for key, value in table.items() if gist(key) in GivingWaySection.model_fields}
        return parse(GivingWaySection, own), {key: value for key, value in table.items() if key not in own}

    def of_components(self, components: Components, context: Context) -> Components:
        if self.reserve in (None, 0):
            return components
        with at("reserve"):
            return components.with_reserve(*correlated_variable(self.reserve, context))

    def of_structure(self, structure: Structure, components: Components) -> Structure:
        if not self.weakens:
            return structure
        with at("weakens"):
            corrodes = "least_thickness" in declared(components)
            require(
                corrodes, "members weaken as their walls corrode, and no component has the law 'wall-loss'"
            )
            return Weakening(structure)
