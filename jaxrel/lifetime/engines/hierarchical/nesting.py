"""Chooses the axis of the lines, and with it which common factors are inner and which are outer."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.errors import is_traced
from jaxrel.deterioration.stress import DESIGN_STRESS
from jaxrel.lifetime.engines.stages.source import MAX_DIMENSION
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.system import System, dimension
from jaxrel.observations import Method, Observation
from jaxrel.variables import Lognormal, Normal
from jaxrel.variables.field import Modes

_LEAST_OWN_SHARE = 0.125  # with less, the centre would range over too many bins
_WIDEST_SHIFT = 12.0  # residual standard deviations between the components of one histogram
_DIGITS = 5  # parameters that agree to so many count as equal: float32 rounds the rest
_NODES = 1, 8, 32, 64  # by the number of outer factors; the last serves any more
_NODES_OF_DIRECTED = 1, 8, 16, 32  # whose outer factors hardly move the age at failure
_FINER_WITHOUT_GRID = 2  # without a grid, the nodes must resolve the steepest factor too
_MOST_DILUTION = 6.0  # nodes share their lines, unless only one in so many would serve each


class Nesting(NamedTuple):
    """One of three arrangements.

    - With an `axis` variable, the lines run along its normal. One layer of its factors may be inner.
    - With `directed` variables, the inner factor is that mix of their factors which hastens failure most.
    - With neither, all factors are outer.
    """

    axis: int | None
    directed: tuple[int, ...]
    inner: tuple[int, ...]  # the common factors of the axis variable that are inner, one for each group
    group: Int[np.ndarray, " components"]
    location: Float[np.ndarray, " components"]  # of the axis variable, in its standard deviations
    kind: Int[np.ndarray, " components"]  # equal where two differ only in `location` and `group`
    # The most that these move the centre along the axis, in residual standard deviations: a unit of the
    # inner factor, of the outer ones, and of `location`.
    speed: float
    outer_speed: float
    location_speed: float
    dilution: float  # of lines that all nodes share: how many it takes to serve one node
    dimension: int  # of a node: the outer common factors, then those of the campaigns
    nodes: int

    @property
    def shares_lines(self) -> bool:
        """Whether nodes reweight the same lines, and need not each evaluate the law."""
        return self.dilution <= _MOST_DILUTION


def campaigns_of(system: System, observations: Sequence[Observation]) -> dict[tuple[str, int], slice]:
    """For each method with uncertain variables of its own and each year of its use: where its normals lie
    among those of all campaigns.
    """
    places = {}
    count = 0
    for name, method in system.methods.items():
        size = dimension(method.campaign_variables) if isinstance(method, Method) else 0
        years = {
            row.year
            for row in observations
            if row.method == name and row.result not in ("repaired", "survived")
        }
        for year in sorted(years) if size else ():
            places[name, year] = slice(count, count + size)
            count += size
    return places


def choose_nesting(system: System, observations: Sequence[Observation]) -> Nesting:
    """The arrangement with the least work, among those whose nodes are not too long."""
    campaigns = max((place.stop for place in campaigns_of(system, observations).values()), default=0)

    def cost(nesting: Nesting) -> tuple[int, float]:
        work = nesting.nodes * (nesting.kind.max() + 2) * (1 if nesting.shares_lines else 2)
        return max(nesting.dimension, MAX_DIMENSION), work

    return min(_candidates(system.components, campaigns), key=cost)


def _candidates(components: Components, campaigns: int) -> Iterator[Nesting]:
    """Every arrangement that the components allow: none, each variable as the axis, and a mix of them."""
    yield _nesting(components, campaigns)
    if is_traced(components.variables.factors):
        return
    directed = []
    for axis, name in enumerate(components.random):
        factors = jax.device_get(components.variables.factors.get(name))
        if factors is not None and factors.own.min() < _LEAST_OWN_SHARE:
            continue
        if _location(components, name) is not None:
            yield _nesting(components, campaigns, axis)
        if factors is None or isinstance(factors, Modes):
            continue
        for layer in range(len(factors.loading)):
            yield _nesting(components, campaigns, axis, layer)
        if factors.count == 1:
            directed.append(axis)
    if len(directed) > 1:
        yield _nesting(components, campaigns, directed=tuple(directed))


def _nesting(
    components: Components,
    campaigns: int,
    axis: int | None = None,
    layer: int | None = None,
    directed: tuple[int, ...] = (),
) -> Nesting:
    """Along this `axis`, with this `layer` of its factors inner; or a mix of the `directed` variables."""
    count = len(components.names)
    variables = components.variables
    inner: tuple[int, ...] = ()
    group = np.zeros(count, "int32")
    location = np.zeros(count)
    speed = location_speed = 0.0
    outer_speeds = np.zeros(len(components.random))
    # Only a gauge reads the design's stress, and a life that was measured has a histogram of its own.
    constants = {name: value for name, value in variables.constants.items() if DESIGN_STRESS not in name}
    parameters = jax.tree.leaves((constants, components.ties))
    for number, name in enumerate(components.random):
        marginal = jax.tree.leaves(variables.marginals[name])
        factors = variables.factors.get(name)
        own: Any = np.ones(1)
        if factors is not None and is_traced(factors):
            outer_speeds[number] = np.inf
            parameters += jax.tree.leaves(factors)
        elif factors is not None:
            own, loading, index = np.array(factors.own), np.array(factors.loading), np.array(factors.index)
            parameters += [own, loading.copy(), index]
            if number == axis and layer is not None:
                normals, group = np.unique(np.broadcast_to(index[layer], count), return_inverse=True)
                inner = tuple((components.shared_layout[name].start + normals).tolist())
                speed = float((loading[layer] / own).max())
                index[layer] = loading[layer] = 0
            outer_speeds[number] = (np.linalg.norm(loading, axis=0) / own.clip(1e-9)).max()
        if number == axis and (shifts := _location(components, name)) is not None:
            location = np.broadcast_to(shifts, count)
            location_speed = float(1 / own.min())
            marginal = [marginal[1], shifts / own // _WIDEST_SHIFT]
        parameters += marginal

    along = axis
    if directed:
        along = directed[int(np.argmax(outer_speeds[list(directed)]))]
        speed = float(outer_speeds[along])
    outer = components.shared_count - len(inner) - bool(directed) + campaigns
    nodes = _NODES[min(outer, len(_NODES) - 1)]
    if directed and outer == len(directed) - 1:
        nodes = _NODES_OF_DIRECTED[min(outer, len(_NODES) - 1)]
    across = np.delete(outer_speeds, [] if along is None else along)
    return Nesting(
        axis=axis,
        directed=directed,
        inner=inner,
        group=group.astype("int32"),
        location=location,
        kind=_numbered(parameters, count),
        speed=speed,
        outer_speed=float(outer_speeds.max() if axis is None else outer_speeds[axis]) * (not directed),
        location_speed=location_speed,
        dilution=float(np.prod(np.hypot(1, across))),
        dimension=outer,
        nodes=nodes * (_FINER_WITHOUT_GRID if outer > campaigns and not speed else 1),
    )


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


def _numbered(parameters: list[Any], count: int) -> Int[np.ndarray, " components"]:
    """A number for each component, equal where two agree in all the `parameters`."""
    differing = [leaf for leaf in parameters if leaf.shape[-1:] == (count,)]
    if is_traced(differing):
        return np.arange(count)
    columns = np.concatenate(
        [np.zeros((1, count)), *(np.asarray(leaf).reshape(-1, count) for leaf in differing)]
    )
    mantissa, exponent = np.frexp(columns)
    rounded = np.ldexp(mantissa.round(_DIGITS), exponent)
    return np.unique(rounded, axis=1, return_inverse=True)[1].ravel()
