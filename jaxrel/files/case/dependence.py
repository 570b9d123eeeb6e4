"""The dependence of a variable among the components, as a case file writes it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.core.errors import require
from jaxrel.files.case.schema import Context, Section, at, parse
from jaxrel.files.case.variables import numbers, plain_numbers, variable
from jaxrel.files.tables.cells import is_blank
from jaxrel.files.tables.text import gist
from jaxrel.variables import Field, Groups

DEPENDENCE = "correlation", "normal_correlation"


class _LayerSection(Section):
    value: Any
    groups: str | list[str] | None = None


class _MatrixSection(Section):
    matrix: list[list[float]] | list[str]

    def build(self, context: Context) -> np.ndarray:
        """From its rows, or from the columns of the components' table that hold them."""
        rows = [context.numbers(row) if isinstance(row, str) else row for row in self.matrix]
        count = len(rows)
        require(count > 0 and all(len(row) == count for row in rows), "the matrix must be square")
        return np.array(rows)


class _PairSection(Section):
    """Two variables of one component."""

    variables: list[str]
    correlation: float | None = None
    normal_correlation: float | None = None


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
    rest = {name: item for name, item in value.items() if name != key}
    if isinstance(given, dict) and "matrix" in given:
        with at(key, "matrix"):
            return variable(rest, context), parse(_MatrixSection, given).build(context)
    with at(key):
        layers = [_layer(layer, context) for layer in (given if isinstance(given, list) else [given])]
    if len(layers) == 1:
        return variable(rest, context), layers[0]
    return variable(rest, context), [Groups(None, x) if isinstance(x, float) else x for x in layers]


def correlated_variables(
    table: dict[str, Any], context: Context, pairs: Sequence[Any] = ()
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A law's variables; and their `correlation` and `normal_correlation`, as `Components` takes them."""
    variables = {}
    dependence: dict[str, Any] = {key: {} for key in DEPENDENCE}
    for name, value in table.items():
        with at("variables", name):
            keys = [key for key in dependence if isinstance(value, dict) and key in value]
            require(len(keys) < 2, "give correlation or normal_correlation, not both")
            variables[name], given = correlated_variable(value, context, *keys)
            if keys:
                dependence[keys[0]][name] = given
    for number, given in enumerate(pairs, 1):
        with at("pairs", str(number)):
            pair = parse(_PairSection, given)
            keys = [key for key in dependence if getattr(pair, key) is not None]
            require(len(keys) == 1, "give one of correlation and normal_correlation")
            names = tuple(pair.variables)
            require(names not in dependence[keys[0]], "this pair is given twice")
            dependence[keys[0]][names] = getattr(pair, keys[0])
    return variables, dependence


def _layer(value: Any, context: Context) -> Any:
    """One entry of a `correlation`: a number for all components, a random field, or groups."""
    if not isinstance(value, dict):
        return numbers(value, None)
    if value.keys() & {"coordinates", "length", "function"}:
        return parse(_FieldSection, value).build(context)
    layer = parse(_LayerSection, value)
    labels: list[str | None] | None
    if isinstance(layer.groups, list):
        labels = [None if is_blank(label) else gist(label) for label in layer.groups]
    else:
        labels = None if layer.groups is None else context.labels(layer.groups)
    return Groups(labels, numbers(layer.value, context))
