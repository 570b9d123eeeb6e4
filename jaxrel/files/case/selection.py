"""Some of a case's components: by their names, or by their label in a column."""

from typing import Any

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.case.schema import Context, Name, Section, parse
from jaxrel.files.tables.cells import Names


class _ByLabel(Section):
    column: str
    value: Name


class _ByNames(Section):
    components: list[Name]


def selected(given: Any, context: Context) -> list[int]:
    """Their places among all the components; for a list of names, in its order."""
    if isinstance(given, dict):
        rule = parse(_ByLabel, given)
        labels = context.labels(rule.column)
        chosen = [
            place for place, label in enumerate(labels) if label and Names.key(label) == Names.key(rule.value)
        ]
        require(
            len(chosen) > 0,
            unknown(f"label in the column {rule.column!r},", rule.value, dict.fromkeys(filter(None, labels))),
        )
        return chosen
    require(
        isinstance(given, list) and len(given) > 0,
        'give a list of names, or { column = "...", value = "..." }',
    )
    place = {name: number for number, name in enumerate(context.names)}
    names = parse(_ByNames, {"components": given}).components
    for name in names:
        if name not in place:
            raise InputError(unknown("component", name, place))
    require(len(set(names)) == len(names), "a component is named twice")
    return [place[name] for name in names]
