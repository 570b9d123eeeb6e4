"""A node as the user declared it, and what it turns out to be once its function has been traced."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError, require
from jaxrel.core.fingerprint import Fingerprint, fingerprint, holds_user_code
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, safe_log
from jaxrel.networks.discrete.graph import ROW_TOLERANCE
from jaxrel.variables import Beta, Gamma, Marginal, RandomVector, Truncated

FARTHEST = 12.0  # standard normal at which a distribution is ever evaluated
CURVE_NORMALS = np.linspace(-FARTHEST, FARTHEST, 4097)
_SPLINE_ERROR = 1e-6  # the most, in standard normals
_ROUNDING = 256  # units in the last place that the quantile function itself may be off


class Declaration(NamedTuple):
    """A node as the user declared it."""

    kind: Literal["continuous", "limit state", "discrete", "decision", "utility"]
    parents: tuple[str, ...]
    definition: Any = None  # a distribution, a table, or a function of the parents' values
    states: tuple[str, ...] = ()
    observable: bool = False
    bins: int | tuple[float, ...] | None = None  # their number or their edges


class _QuantileSpline(eqx.Module):
    """A slow quantile function as a cubic spline."""

    coefficients: Array

    def from_normal(self, u: Array) -> Array:
        """The value at the same quantile as the standard normal `u`."""
        pieces = self.coefficients.shape[1]
        place = (jnp.clip(u, -FARTHEST, FARTHEST) + FARTHEST) * (pieces / (2 * FARTHEST))
        piece = jnp.minimum(place.astype(int), pieces - 1)
        t = place - piece
        a, b, c, d = (row[piece] for row in self.coefficients)
        return ((a * t + b) * t + c) * t + d


class NodeRule(eqx.Module):
    """How a node's value follows from its parents' values and from standard normals of its own."""

    definition: Any
    form: Literal["random", "formula", "limit state", "probabilities"] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # of its normals if random, and otherwise of its value
    fingerprint: Fingerprint | None = None

    @property
    def normals(self) -> int:
        """The number of standard normals that the node draws."""
        return math.prod(self.shape) if self.form == "random" else 0

    def given(self, parents: list[Any]) -> Any:
        """The distribution, the value, the limit state or the states' probabilities."""
        result = self.definition(*parents) if isinstance(self.definition, UserFunction) else self.definition
        return result if self.form == "random" else as_float(result)

    def value(self, parents: list[Any], normals: Array) -> Any:
        """The node's value, given its parents' values and its own `normals`."""
        given = self.given(parents)
        return given.from_normal(normals.reshape(self.shape)) if self.form == "random" else given

    def log_probabilities(self, parents: list[Any]) -> Array:
        """ln of the probability of each state; NaN unless the function gives probabilities."""
        p = self.given(parents)
        sound = (p.min() >= -ROW_TOLERANCE) & (jnp.abs(p.sum() - 1) <= ROW_TOLERANCE)
        return jnp.where(sound, safe_log(p), jnp.nan)


def identity(tree: Any) -> Hashable:
    """Equal for two pytrees that hold the same numbers and the very same functions."""
    leaves, structure = jax.tree.flatten(tree)

    def mark(leaf: Any) -> Hashable:
        return (leaf.shape, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else id(leaf)

    return structure, tuple(map(mark, leaves))


@Kernel
def quantile_curve(marginal: Any) -> Array:
    """A distribution's values at `CURVE_NORMALS`."""
    return marginal.from_normal(as_float(CURVE_NORMALS))


def rules_of(nodes: Mapping[str, Declaration]) -> dict[str, NodeRule]:
    """The rule of every node that has a distribution or a function. `nodes` has parents first."""
    rules: dict[str, NodeRule] = {}
    shapes: dict[str, Any] = {}
    known: dict[Hashable, tuple[NodeRule, Any]] = {}
    for name, node in nodes.items():
        for parent in node.parents:
            require(nodes[parent].kind != "utility", f"the utility {parent!r} cannot be a parent of {name!r}")
        if node.kind != "decision" and not isinstance(node.definition, np.ndarray):
            parents = [shapes[parent] for parent in node.parents]
            key = node.kind, len(node.states), node.observable, identity(node.definition), repr(parents)
            if key not in known:
                try:
                    known[key] = _traced(node, parents)
                except (InputError, TypeError, IndexError, KeyError) as error:
                    raise InputError(f"node {name!r}, with parents {list(node.parents)}: {error}") from error
            rules[name], shapes[name] = known[key]
        if node.states:
            shapes[name] = jax.ShapeDtypeStruct((), jnp.int32)
    return rules


def _traced(node: Declaration, parents: list[Any]) -> tuple[NodeRule, Any]:
    """The rule, and the shape of the node's value."""

    def is_law(x: Any) -> bool:
        return isinstance(x, Marginal | RandomVector)

    definition = node.definition if is_law(node.definition) else UserFunction(node.definition, "function")
    found: list[Any] = []

    def trace(*values: Any) -> Any:
        result = definition(*values) if isinstance(definition, UserFunction) else definition
        if is_law(result):
            require(node.kind == "continuous", f"a {node.kind} node's function must not give a distribution")
            shape = (result.dimension,) if isinstance(result, RandomVector) else result.shape
            found.append(("random", shape))
            return result.from_normal(jnp.zeros(shape))
        require(result is not None, "its function returns nothing")
        result = jnp.asarray(result)
        require(
            node.kind != "limit state" or result.dtype != bool, "it must give a number, not true or false"
        )
        forms = {"limit state": "limit state", "discrete": "probabilities"}
        found.append((forms.get(node.kind, "formula"), result.shape))
        return as_float(result)

    value = jax.eval_shape(trace, *parents)
    form, shape = found[0]
    if node.kind == "discrete":
        require(
            shape == (len(node.states),), f"it must give {len(node.states)} probabilities, not shape {shape}"
        )
    elif node.kind != "continuous" or node.observable:
        require(getattr(value, "shape", None) == (), "it must be one number: give each element its own node")
    if isinstance(definition, Gamma | Beta | Truncated) and shape == () and not node.observable:
        definition = _faster(definition)
    rule = NodeRule(definition, form, shape)
    if holds_user_code(definition):
        mark = fingerprint(NodeRule.value, rule, parents, jnp.zeros(rule.normals))
        rule = NodeRule(definition, form, shape, mark)
    return rule, value


def _faster(marginal: Marginal) -> Any:
    """The distribution as a spline through every other point of its curve, if that meets the rest closely."""
    from scipy.interpolate import CubicSpline  # slow to import

    values = np.asarray(quantile_curve(marginal))
    if not np.isfinite(values).all():
        return marginal
    spline = CubicSpline(np.arange(len(values[::2])), values[::2].astype(float))
    miss = np.abs(spline(np.arange(len(values) // 2) + 0.5) - values[1::2])
    slope = np.diff(values[::2]) / (CURVE_NORMALS[2] - CURVE_NORMALS[0])
    allowed = _SPLINE_ERROR * slope + _ROUNDING * np.finfo(values.dtype).eps * np.abs(values[1::2])
    return _QuantileSpline(as_float(spline.c)) if np.all(miss <= allowed) else marginal
