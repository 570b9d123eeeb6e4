"""Chooses the axis of the histograms, and with it which common factors are inner and which are outer."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.errors import is_traced
from jaxrel.lifetime.engines.factors.source import MAX_DIMENSION
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.system import System, dimension
from jaxrel.observations import Method, Observation
from jaxrel.variables import Lognormal, Normal
from jaxrel.variables.field import Modes

_LEAST_OWN_SHARE = 0.125  # with less, the centre would range over too many bins
_WIDEST_SHIFT = 12.0  # residual standard deviations between the components of one histogram
_DIGITS = 5  # parameters that agree to so many count as equal: float32 rounds the rest
_POINTS_OF_ONE_GROUP = 32  # of the inner factor's grid: its posterior has all the evidence, and is narrow
_POINTS_OF_MANY = 20  # each of several groups has only a part of it
# By the number of outer normals that move the answer much. The last serves any more.
_NODES = 1, 16, 64, 64, 64, 256
_NODES_FOR_SLIGHT_NORMALS = 16  # the least, if there are outer normals that move it little
_FINER_WITHOUT_GRID = 4  # without a grid, the nodes must resolve the steepest factor too
_READS_PER_HISTOGRAM = 4  # reading a histogram at a node costs about a quarter of filling it


class Nesting(NamedTuple):
    """One of three arrangements.

    - With an `axis` variable, the histograms run along its normal. One layer of its factors is inner.
    - With `directed` variables, the inner factor is that mix of their factors which hastens failure most.
    - With neither, all factors are outer.
    """

    axis: int | None
    directed: tuple[int, ...]
    inner: tuple[int, ...]  # the common factors of the axis variable that are inner, one for each group
    group: Int[np.ndarray, " components"]
    gain: Float[np.ndarray, " components"]  # how far the inner factor moves the centre
    location: Float[np.ndarray, " components"]  # of the axis variable, in its standard deviations
    kind: Int[np.ndarray, " components"]  # equal where two can share a histogram
    position: Int[np.ndarray, " components"]  # equal where two also have the same centre
    speed: (
        float  # the most that a unit of the axis' factors moves the centre, in residual standard deviations
    )
    dimension: int  # of a node: the outer common factors, then those of the campaigns
    nodes: int
    along_axis_only: bool  # whether the outer factors move nothing but the axis variable

    @property
    def histograms(self) -> int:
        """The histograms of each kind in a replicate. Nodes that differ only along the axis share one."""
        return 1 if self.along_axis_only else self.nodes

    @property
    def groups(self) -> int:
        """The number of inner factors."""
        return max(len(self.inner), 1)

    @property
    def points(self) -> int:
        """The number of points on an inner factor's grid."""
        if not self.inner and not self.directed:
            return 1
        return _POINTS_OF_ONE_GROUP if self.groups == 1 else _POINTS_OF_MANY


def campaign_shapes(system: System, observations: Sequence[Observation]) -> dict[str, tuple[int, int]]:
    """For each method with uncertain variables of its own: the years in which it was used, and those."""
    shapes = {}
    for name, method in system.methods.items():
        years = {
            row.year
            for row in observations
            if row.method == name and row.result not in ("repaired", "survived")
        }
        if years and isinstance(method, Method) and method.campaign_variables is not None:
            shapes[name] = len(years), dimension(method.campaign_variables)
    return shapes


def choose_nesting(system: System, observations: Sequence[Observation]) -> Nesting:
    """The arrangement with the fewest histograms in a replicate, among those whose nodes are not too long."""
    campaigns = sum(years * size for years, size in campaign_shapes(system, observations).values())

    def cost(nesting: Nesting) -> tuple[int, float]:
        work = nesting.histograms * (nesting.kind.max() + 1) + nesting.nodes / _READS_PER_HISTOGRAM
        return max(nesting.dimension, MAX_DIMENSION), work

    measured = any(row.result == "measured" and row.component is not None for row in observations)
    return min(_candidates(system.components, campaigns, measured), key=cost)


def _nesting(
    components: Components, campaigns: int, axis: int | None, inner_count: int, slight: int = 0, **given: Any
) -> Nesting:
    """The arrangement along `axis` with so many inner factors; `given` are its fields that describe them.

    `campaigns` counts the methods' own normals, and `slight` the outer factors that hardly matter.
    """
    outer = components.shared_count - inner_count + campaigns
    nodes = _NODES[min(outer - slight + (outer > slight > 0), len(_NODES) - 1)]
    if outer and not inner_count:
        nodes = min(_FINER_WITHOUT_GRID * nodes, _NODES[-1])
    kind, position = _kinds(components, axis)
    nothing = np.zeros(len(components.names))
    only_axis_has_factors = all(components.random.index(name) == axis for name in components.shared_layout)
    return Nesting(
        axis=axis,
        directed=(),
        inner=(),
        group=nothing.astype("int32"),
        gain=nothing,
        location=nothing,
        kind=kind,
        position=position,
        speed=0.0,
        dimension=outer,
        nodes=max(nodes, _NODES_FOR_SLIGHT_NORMALS * (slight > 0)),
        along_axis_only=not campaigns and only_axis_has_factors,
    )._replace(**given)


def _candidates(components: Components, campaigns: int, measured: bool) -> Iterator[Nesting]:
    """Every arrangement that the components allow: none, each variable as the axis, and a mix of them."""
    count = len(components.names)
    nesting = partial(_nesting, components, campaigns)
    nothing = np.zeros(count)

    yield nesting(None, 0)
    if is_traced(components.variables.factors):
        return

    directed = []
    speeds = []
    for axis, name in enumerate(components.random):
        factors = jax.device_get(components.variables.factors.get(name))
        residual_std = 1.0 if factors is None else float(factors.own.min())
        if residual_std < _LEAST_OWN_SHARE:
            continue
        speed = np.sqrt(1 - residual_std**2) / residual_std
        location = _location(components, name)
        along = {
            "speed": speed,
            "location": nothing if location is None else np.broadcast_to(location, count),
        }
        if factors is not None or location is not None:
            yield nesting(axis, 0, **along)
        if factors is None or isinstance(factors, Modes):
            continue
        for loading, index in zip(factors.loading, factors.index, strict=True):
            normals, group = np.unique(np.broadcast_to(index, count), return_inverse=True)
            inner = tuple((components.shared_layout[name].start + normals).tolist())
            gain = np.broadcast_to(loading, count)
            yield nesting(axis, len(inner), inner=inner, group=group.astype("int32"), gain=gain, **along)
        if factors.count == 1:
            directed.append(axis)
            speeds.append(speed)
    if len(directed) > 1:
        # The other mixes hardly move the age at failure, until a measurement tells them apart.
        slight = 0 if measured else len(directed) - 1
        yield nesting(None, 1, slight, directed=tuple(directed), gain=nothing + 1, speed=max(speeds))


def _location(components: Components, name: str) -> np.ndarray | None:
    """If the components differ by a shift of this variable's normal: each one's, from the least."""
    marginal = components.variables.marginals[name]
    if not isinstance(marginal, Normal | Lognormal) or is_traced(marginal):
        return None
    if any(name in (tie.leader, tie.follower) for tie in components.ties):
        return None  # a shift of its normal would move its partner too
    centre, spread = (np.asarray(leaf, float) for leaf in jax.tree.leaves(marginal))
    location = centre / spread
    return location - location.min() if np.ptp(centre) > 0 else None


def _kinds(components: Components, axis: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Numbers for the components: equal where they may share a histogram, and where also their centre."""
    variables = components.variables
    count = len(components.names)
    shape = jax.tree.leaves((variables.constants, components.ties))
    centre: list[Any] = []
    for number, name in enumerate(components.random):
        marginal = jax.tree.leaves(variables.marginals[name])
        factors = variables.factors.get(name)
        own = [] if factors is None else [factors.own]
        common = [] if factors is None else [factors.loading, factors.index]
        if number != axis:
            shape += [*marginal, *own, *common]
            continue
        centre += common
        if (location := _location(components, name)) is not None:
            centre.append(location)
            marginal = [marginal[1], location / np.asarray(own[0] if own else 1) // _WIDEST_SHIFT]
        shape += [*marginal, *own]
    return _numbered(shape, count), _numbered(shape + centre, count)


def _numbered(parameters: list[np.ndarray], count: int) -> Int[np.ndarray, " components"]:
    """A number for each component, equal where two agree in all the `parameters`."""
    differing = [leaf for leaf in parameters if leaf.shape[-1:] == (count,)]
    if is_traced(differing):
        return np.arange(count)
    columns = np.concatenate(
        [np.zeros((1, count)), *(np.reshape(leaf, (-1, count)) for leaf in jax.device_get(differing))]
    )
    mantissa, exponent = np.frexp(columns)
    rounded = np.ldexp(mantissa.round(_DIGITS), exponent)
    return np.unique(rounded, axis=1, return_inverse=True)[1].ravel()
