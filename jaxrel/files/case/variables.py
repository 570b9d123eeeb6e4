"""Distributions and their dependence, as a case file writes them."""

import inspect
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxrel.core.errors import require
from jaxrel.core.special import as_float
from jaxrel.files.case.schema import Context, Section, at, parse, split_kind, with_keys
from jaxrel.files.tables.cells import is_blank
from jaxrel.files.tables.text import gist
from jaxrel.standards import named
from jaxrel.structures import Load
from jaxrel.variables import (
    Beta,
    Exponential,
    Field,
    Gamma,
    Groups,
    Gumbel,
    Lognormal,
    Marginal,
    Normal,
    Truncated,
    Uniform,
    Weibull,
)
from jaxrel.variables.vector import RandomVector, Values

DISTRIBUTIONS: dict[str, type[Marginal]] = {
    kind.__name__.lower(): kind
    for kind in (Normal, Lognormal, Gumbel, Uniform, Exponential, Gamma, Weibull, Beta)
}
_BOUNDS = {"minimum": "low", "maximum": "high"}


class Column(Section):
    column: str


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


def plain_numbers(value: Any) -> Any:
    """A number, or a list of any length."""
    return [numbers(item, None) for item in value] if isinstance(value, list) else numbers(value, None)


def numbers(value: Any, context: Context | None) -> Any:
    """A number; or, where there is a `context`, one for each component, as a list or a table's column."""
    if context is not None and isinstance(value, dict):
        return np.array(context.numbers(parse(Column, value).column))
    listed = context is not None and isinstance(value, list)
    for item in value if listed else [value]:
        require(
            type(item) in (int, float) and np.isfinite(float(item)), f"this must be a number, not {item!r}"
        )
    return np.array(value, float) if listed else float(value)


def _split(table: dict[str, Any], *others: str) -> tuple[type[Marginal], dict[str, Any]]:
    name, given = split_kind(table, "distribution", DISTRIBUTIONS)
    kind = DISTRIBUTIONS[name]
    known = inspect.signature(kind.__init__).parameters
    given = with_keys(given, [*list(known)[1:], *_BOUNDS, *others])
    for key in others:
        require(key not in given, f"write the key {key!r} just so, in lower case")
    for key in list(known)[1:]:
        require(
            key in given or known[key].default is not inspect.Parameter.empty, f"the key {key!r} is missing"
        )
    return kind, given


def _make(kind: type[Marginal], parameters: dict[str, Any]) -> Marginal:
    marginal = kind(**{key: value for key, value in parameters.items() if key not in _BOUNDS})
    bounds = {side: parameters[key] for key, side in _BOUNDS.items() if key in parameters}
    return Truncated(marginal, **bounds) if bounds else marginal


def by_name(name: str, kind: type, noun: str) -> Any:
    """The named parameter, which must be of this `kind`."""
    value = named(name)
    require(isinstance(value, kind), f"{name!r} is no {noun}")
    return value


def variable(value: Any, context: Context | None = None) -> Any:
    """A distribution, the name of one, or a constant."""
    if isinstance(value, str) and "/" in value:
        return by_name(value, Marginal, "distribution")
    if not isinstance(value, dict) or set(value) == {"column"}:
        return numbers(value, context)
    kind, given = _split(value, *(("correlation", "normal_correlation") if context else ()))
    for key in given:
        with at(key):
            given[key] = numbers(given[key], context)
    sizes = {len(v) for v in given.values() if np.ndim(v)}
    require(len(sizes) <= 1, "its lists of parameters differ in length")
    return _make(kind, given)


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


class _UncertainDistribution(eqx.Module):
    """A distribution, some of whose parameters are read from the load's variables."""

    kind: type[Marginal] = eqx.field(static=True)
    fixed: dict[str, Array]

    def __call__(self, v: Values) -> Marginal:
        return _make(self.kind, self.fixed | {key: value for key, value in v.items() if key != "permanent"})


def load(table: Any) -> Load:
    """The `[load]` table: a distribution whose parameters may be distributions, and a `permanent` load."""
    if not isinstance(table, dict):
        return Load(numbers(table, None))
    kind, given = _split({key: value for key, value in table.items() if key != "permanent"}, "permanent")
    given |= {key: table[key] for key in {"permanent"} & set(table)}
    for key in given:
        with at(key):
            given[key] = variable(given[key])
    time_invariant = {
        key: value for key, value in given.items() if isinstance(value, Marginal) or key == "permanent"
    }
    fixed = {key: as_float(value) for key, value in given.items() if key not in time_invariant}
    variables = RandomVector(time_invariant) if time_invariant else None
    annual = _UncertainDistribution(kind, fixed)
    typical = annual({key: v.quantile(0.5) for key, v in time_invariant.items() if isinstance(v, Marginal)})
    return Load(annual if set(time_invariant) - {"permanent"} else typical, variables=variables)
