"""The bins of each kept continuous node, from its marginal distribution.

A root's is known. Any other comes from one forward sample of the model, part of which is drawn with
inflated standard normals and weighted back, so that it reaches far into the tails. Where it does not, as
among many variables, a second sample is shifted along the direction in which the node rises.
"""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrel.core.errors import ReliabilityError
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, normal_cdf
from jaxrel.networks.discrete.contraction import log_sum
from jaxrel.networks.discrete.discretisation import REACH, Grid, make_grid, tail_edges, weighted_curve
from jaxrel.networks.discrete.graph import lineage
from jaxrel.networks.enhanced.declarations import (
    CURVE_NORMALS,
    FARTHEST,
    Declaration,
    NodeRule,
    identity,
    quantile_curve,
)

_SCALES = np.array(
    [1, 1, 1, 1, 1.2, 1.5, 2, 3]
)  # of the normals, in equal parts of the sample: half is plain
_SHIFTS = np.array(
    [-7, -5.5, -4, -2.5, 2.5, 4, 5.5, 7]
)  # of the second sample, to just beyond the outer edges
_KNOTS = np.arange(-REACH, REACH + 0.1, 0.5)  # between which a sampled curve is smoothed
_RAREST = 1e-3  # a rarer state of a table is drawn this often, so that the bins still serve once it is seen
_SAMPLES = 2**16
_WIDE_NODE = 128  # normals in one node, from which on the sample is smaller
_SAMPLES_IF_WIDE = 2**13
_NEAR_EDGE = 0.5  # standard normals; the first sample suffices if it has enough so near to each outer edge
_ENOUGH_NEAR_EDGE = 100
_LARGEST_LOG = 700  # of a float64


class Pilot:
    """Draws each node when it is first needed. Nodes with the same ancestry share one grid."""

    def __init__(
        self, nodes: Mapping[str, Declaration], rules: Mapping[str, NodeRule], random: np.random.Generator
    ) -> None:
        self._nodes = nodes
        self._rules = rules
        self._random = random
        self._parents = {
            name: () if node.kind == "decision" else node.parents for name, node in nodes.items()
        }
        self._marks = {name: (n.kind, len(n.states), identity(n.definition)) for name, n in nodes.items()}
        widest = max((rule.normals for rule in rules.values()), default=0)
        self._scale = np.resize(_SCALES, _SAMPLES if widest <= _WIDE_NODE else _SAMPLES_IF_WIDE)
        self._values: dict[str, Any] = {}
        self._normals: dict[str, np.ndarray] = {}
        self._grids: dict[Hashable, tuple[Grid, np.ndarray]] = {}

    def grid(self, name: str, bins: int | tuple[float, ...]) -> tuple[Grid, np.ndarray]:
        """The node's grid, and each bin's probability: for a root exactly, and otherwise roughly."""
        ancestry = lineage(self._parents, [name])
        number = {other: n for n, other in enumerate(ancestry)}
        key = bins, tuple((self._marks[x], tuple(number[p] for p in self._parents[x])) for x in ancestry)
        if key not in self._grids:
            exact = not callable(self._nodes[name].definition)
            normals, values = (
                self._root_curve(name)
                if exact
                else self._sampled_curve(name, [x for x in self._nodes if x in number])
            )
            from_normal = partial(np.interp, xp=normals, fp=values)
            to_normal = partial(np.interp, xp=values, fp=normals)
            smooth = from_normal if exact else partial(np.interp, xp=_KNOTS, fp=from_normal(_KNOTS))
            edges = tail_edges(smooth, bins) if isinstance(bins, int) else np.array(bins)
            ends = np.concatenate([[-np.inf], to_normal(edges), [np.inf]])
            mass = np.where(ends[1:] > 0, -np.diff(special.ndtr(-ends)), np.diff(special.ndtr(ends)))
            self._grids[key] = make_grid(edges, from_normal, to_normal), mass
        return self._grids[key]

    def _root_curve(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Standard normals, and a root node's exact values at their quantiles."""
        values = np.asarray(quantile_curve(self._nodes[name].definition), float)
        finite = np.isfinite(values)
        return CURVE_NORMALS[finite], np.maximum.accumulate(values[finite])

    def _sampled_curve(self, name: str, ancestry: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The same from weighted forward samples of the node's `ancestry`, which has parents first."""
        for other in ancestry:
            if other not in self._values:
                rule = self._rules.get(other)
                count = 1 if rule is None or rule.form == "probabilities" else rule.normals
                self._normals[other] = self._noise(count) * self._scale[:, None]
                self._values[other] = self._value(other, self._values, self._normals[other])
        u = np.concatenate([self._normals[other] for other in ancestry], axis=1)
        values = np.asarray(self._values[name], float)
        normals, ordered = _curve(name, values, _log_inflated(u))
        if min(np.sum(np.abs(side * normals - REACH) < _NEAR_EDGE) for side in (1, -1)) >= _ENOUGH_NEAR_EDGE:
            return normals, ordered
        plain = (self._scale == 1) & np.isfinite(values)
        rise = np.interp(values[plain], ordered, normals) @ u[plain]
        direction = rise / max(np.linalg.norm(rise), 1e-30)
        shifted = self._noise(len(rise)) + np.resize(_SHIFTS, len(u))[:, None] * direction
        ends = np.cumsum([self._normals[other].shape[1] for other in ancestry])
        drawn: dict[str, Any] = {}
        for other, own in zip(ancestry, np.split(shifted, ends[:-1], axis=1), strict=True):
            drawn[other] = self._value(other, drawn, own)
        u = np.concatenate([u, shifted])
        shift = _SHIFTS[:, None]
        log_density = np.logaddexp(_log_inflated(u), log_sum(shift * (u @ direction) - shift**2 / 2, 0))
        return _curve(name, np.concatenate([values, drawn[name]]), log_density)

    def _noise(self, count: int) -> np.ndarray:
        """`count` standard normals for each sample."""
        return self._random.standard_normal((len(self._scale), count))

    def _value(self, name: str, values: Mapping[str, Any], normals: np.ndarray) -> Any:
        """A node's samples, from its parents' `values` and its own `normals`."""
        node = self._nodes[name]
        parents = [values[parent] for parent in self._parents[name]]
        if name in self._rules:
            return _forward(self._rules[name], parents, as_float(normals.clip(-FARTHEST, FARTHEST)))
        table = np.ones(len(node.states)) if node.kind == "decision" else node.definition
        cumulative = np.where(table > 0, np.maximum(table, _RAREST), 0).cumsum(-1)
        rows = (cumulative / cumulative[..., -1:])[tuple(np.asarray(parent) for parent in parents)]
        return np.sum(rows[..., :-1] < special.ndtr(normals), axis=1, dtype=np.int32)


def _log_inflated(u: np.ndarray) -> np.ndarray:
    """ln of the summed densities of the inflated normals, over the standard normal's."""
    scale = _SCALES[:, None]
    return log_sum(np.einsum("nd,nd->n", u, u) * (1 - scale**-2) / 2 - u.shape[1] * np.log(scale), 0)


def _curve(name: str, values: np.ndarray, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantile curve of samples that were drawn with this density over the standard normal's."""
    usable = np.isfinite(values) & (log_density < _LARGEST_LOG)
    if not usable.any():
        raise ReliabilityError(f"node {name!r} is NaN or infinite in every sample")
    return weighted_curve(values[usable], np.exp(-log_density[usable]))


@Kernel
def _forward(rule: NodeRule, parents: list[Any], normals: Array) -> Any:
    """A node's value or state in each sample."""

    def draw(parents: list[Any], normals: Array) -> Any:
        if rule.form == "probabilities":
            return jnp.sum(jnp.cumsum(rule.given(parents))[:-1] < normal_cdf(normals[0]), dtype="int32")
        value = rule.value(parents, normals)
        return (value <= 0).astype("int32") if rule.form == "limit state" else value

    return jax.vmap(draw)(parents, normals)
