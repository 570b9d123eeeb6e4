"""The dependence of a variable among the components, as a case file writes it."""

from typing import Any

import numpy as np

from jaxrel.core.errors import require
from jaxrel.files.case.schema import Context, Section, at, parse
from jaxrel.files.case.variables import numbers, plain_numbers, variable
from jaxrel.files.tables.cells import is_blank
from jaxrel.files.tables.text import gist
from jaxrel.variables import Field, Groups


class _LayerSection(Section):
    value: Any
    groups: str | list[str] | None = None


class _FieldSection(Section):
    coordinates: list[str]
    length: Any
    function: str = "exponential"
    value: float = 1.0

    def build(self, context: Context) -> Field:
        with at("coordinates"):
            places = np.transpose([context.numbers(column) for column in self.coordinates])
        with at("length"):
            length = plain_numbers(self.length)
        return Field(places, length=length, function=self.function, correlation=self.value)


def correlated_variable(value: Any, context: Context, key: str = "correlation") -> tuple[Any, Any]:
    """A variable of every component, and its dependence among them or None."""
    if not isinstance(value, dict) or key not in value:
        return variable(value, context), None
    given = value[key]
    with at(key):
        layers = [_layer(layer, context) for layer in (given if isinstance(given, list) else [given])]
    rest = {name: item for name, item in value.items() if name != key}
    if len(layers) == 1:
        return variable(rest, context), layers[0]
    return variable(rest, context), [Groups(None, x) if isinstance(x, float) else x for x in layers]


def correlated_variables(table: dict[str, Any], context: Context) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables of a law; and their `correlation` and `normal_correlation`, as arguments of `Components`."""
    variables = {}
    dependence = dict[str, Any](correlation={}, normal_correlation={})
    for name, value in table.items():
        with at("variables", name):
            keys = [key for key in dependence if isinstance(value, dict) and key in value]
            require(len(keys) < 2, "give correlation or normal_correlation, not both")
            variables[name], given = correlated_variable(value, context, *keys)
            if keys:
                dependence[keys[0]][name] = given
    return variables, dependence


def _layer(value: Any, context: Context) -> Any:
    if not isinstance(value, dict):
        return numbers(value, None)
    if value.keys() & {"coordinates", "length", "function"}:
        return parse(_FieldSection, value).build(context)
    layer = parse(_LayerSection, value)
    if isinstance(layer.groups, list):
        return Groups(
            [None if is_blank(label) else gist(label) for label in layer.groups],
            numbers(layer.value, context),
        )
    return Groups(
        None if layer.groups is None else context.labels(layer.groups), numbers(layer.value, context)
    )
