"""Numbers and distributions, as a case file writes them."""

import inspect
from typing import Any

import equinox as eqx
import numpy as np

from jaxrel import variables as basic
from jaxrel.core.errors import require
from jaxrel.core.special import as_float
from jaxrel.files.case.schema import Context, Section, at, parse, split_kind, with_keys
from jaxrel.standards import named
from jaxrel.structures import Load
from jaxrel.variables import Marginal, Truncated, distributions as further
from jaxrel.variables.vector import RandomVector, Values

DISTRIBUTIONS: dict[str, type[Marginal]] = {
    kind.__name__.lower(): kind
    for kind in (
        *(basic.Normal, basic.Lognormal, basic.Gumbel, basic.Uniform, basic.Exponential, basic.Gamma),
        *(basic.Weibull, basic.Beta, further.GEV, further.Student, further.Triangular, basic.Occasional),
        *(further.Shifted, further.Mirrored, further.Largest),
        *(further.Bernoulli, further.Poisson, further.Categorical, further.Exceedance),
    )
} | {"generalised-pareto": further.GeneralisedPareto, "mixture": further.MixtureOf}
_DISTRIBUTION_KEYS = {"parent", "parts"}  # parameters that are distributions themselves
_LIST_KEYS = {
    "parts",
    "weights",
    "values",
    "probabilities",
    "rates",
}  # with an entry for each part or category
_BOUNDS = {"minimum": "low", "maximum": "high"}


class Column(Section):
    column: str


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


def _parameter(key: str, value: Any, context: Context | None) -> Any:
    read = variable if key in _DISTRIBUTION_KEYS else numbers
    if key not in _LIST_KEYS:
        return read(value, context)
    require(isinstance(value, list), f"this must be a list, not {value!r:.60}")
    return [read(entry, context) for entry in value]


def variable(value: Any, context: Context | None = None) -> Any:
    """A distribution, the name of one, or a constant."""
    if isinstance(value, str) and "/" in value:
        return by_name(value, Marginal, "distribution")
    if not isinstance(value, dict) or set(value) == {"column"}:
        return numbers(value, context)
    kind, given = _split(value, *(("correlation", "normal_correlation") if context else ()))
    for key in given:
        with at(key):
            given[key] = _parameter(key, given[key], context)
    sizes = {v.shape for v in given.values() if getattr(v, "shape", ())}
    require(len(sizes) <= 1, "its lists of parameters differ in length")
    return _make(kind, given)


class _UncertainDistribution(eqx.Module):
    """A distribution, some of whose parameters are read from the load's variables."""

    kind: type[Marginal] = eqx.field(static=True)
    fixed: dict[str, Any]

    def __call__(self, v: Values) -> Marginal:
        return _make(self.kind, self.fixed | {key: value for key, value in v.items() if key != "permanent"})


def load(table: Any) -> Load:
    """The `[load]` table: a distribution whose parameters may be distributions, and a `permanent` load."""
    if not isinstance(table, dict):
        return Load(numbers(table, None))
    kind, given = _split({key: value for key, value in table.items() if key != "permanent"}, "permanent")
    given |= {key: table[key] for key in {"permanent"} & set(table)}
    # These belong to the yearly distribution. Any other distribution is a parameter that is uncertain.
    inner = _DISTRIBUTION_KEYS | _LIST_KEYS
    for key in given:
        with at(key):
            given[key] = _parameter(key, given[key], None) if key in inner else variable(given[key])
    time_invariant = {
        key: value
        for key, value in given.items()
        if (isinstance(value, Marginal) and key not in inner) or key == "permanent"
    }
    fixed = {
        key: value if key in inner else as_float(value)
        for key, value in given.items()
        if key not in time_invariant
    }
    variables = RandomVector(time_invariant) if time_invariant else None
    annual = _UncertainDistribution(kind, fixed)
    typical = annual({key: v.quantile(0.5) for key, v in time_invariant.items() if isinstance(v, Marginal)})
    return Load(annual if set(time_invariant) - {"permanent"} else typical, variables=variables)
