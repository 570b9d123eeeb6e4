"""All the histograms of a replicate, as the tables that the common-factor machinery combines."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.lattice import lattice_words
from jaxrel.core.sobol import normal_of_word, reflection_onto
from jaxrel.core.trees import frozen
from jaxrel.lifetime.engines.factors.source import ComponentTables, TableSource
from jaxrel.lifetime.engines.hierarchical import points
from jaxrel.lifetime.engines.hierarchical.histogram import (
    LinePlacement,
    Placement,
    SampledPoints,
    better_placement,
    read_individual,
    read_pooled,
    sample_points,
)
from jaxrel.lifetime.engines.hierarchical.nesting import Nesting
from jaxrel.lifetime.engines.hierarchical.plan import HistogramPlan, Histograms, HistogramSizes
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.history import LifetimeModel

T = TypeVar("T")
_PROBES = 256  # pairs of opposite points that find the way to failure
_PROBE_SPREAD = 1.5  # wider than the prior, so that some of them fail within the life
_HALF_STEP = np.uint32(2**31 // _PROBES)  # keeps their lattice off the edge of the cube
_MEMORY = 0.5  # of the lines' placement that earlier replicates found


class Directions(NamedTuple):
    """How the factors, the nodes and the histograms' axis lie to each other."""

    trend: Float[Array, " random"]  # in which the variables' normals hasten failure
    outer: Float[Array, "shared outer"]  # the common factors from a node
    inner: Float[Array, "shared groups"]  # and from the inner factors
    velocity: Float[Array, "random components"]  # of the variables' normals along the histograms' axis


class Centres(NamedTuple):
    """Where each component's centre lies on the axis.

    It is `location`, plus the outer factors' part of the `axis` variable, plus `gain` times the inner factor
    of its `group`.
    """

    axis: Float[Any, " random"]
    location: Float[Any, " components"]
    gain: Float[Any, " components"]
    group: Int[Any, " components"]


class HistogramSource(TableSource):
    """The components' tables, from histograms that are drawn afresh in each replicate."""

    model: LifetimeModel
    directions: Directions
    centres: Centres
    pooled: Histograms | None
    individual: Histograms | None
    pooled_sizes: HistogramSizes | None = eqx.field(static=True)
    individual_sizes: HistogramSizes | None = eqx.field(static=True)
    campaigns: tuple[tuple[str, tuple[int, int]], ...] = eqx.field(static=True)
    histograms: int = eqx.field(static=True)  # of each kind: one, or one for each node
    differentiable: bool = eqx.field(static=True)

    def first_tuning(self) -> LinePlacement | None:
        """Where the individual histograms' lines begin. The pooled ones always keep theirs there."""
        if self.individual is None or self.individual_sizes is None:
            return None
        return jax.vmap(partial(self._first_lines, normals=self.individual_sizes.normals))(self.individual)

    def retune(self, tuning: LinePlacement | None, statistics: LinePlacement | None) -> LinePlacement | None:
        """Move the lines part of the way to where the last replicate says that they should have been."""
        return jax.tree.map(
            lambda old, new: old + (1 - _MEMORY) * jnp.nan_to_num(new - old), tuning, statistics
        )

    def _first_lines(self, histogram: Histograms, normals: int) -> LinePlacement:
        """Lines through the prior's mean, turned towards the trend of the chain's last life."""
        return LinePlacement(jnp.zeros(normals), self._trend(histogram, histogram.last, normals))

    def split(self, node: Float[Array, " dimension"]) -> tuple[Float[Array, " shared"], dict[str, Array]]:
        """The outer factors' part of the common factors, and the campaigns' normals."""
        sizes = [self.directions.outer.shape[1], *(years * size for _, (years, size) in self.campaigns)]
        outer, *rest = jnp.split(node, np.cumsum(sizes)[:-1])
        campaigns = {
            name: part.reshape(shape) for (name, shape), part in zip(self.campaigns, rest, strict=True)
        }
        return jnp.matmul(self.directions.outer, outer, precision="highest"), campaigns

    def _trend(self, histogram: Histograms, life: Array, normals: int) -> Float[Array, " normals"]:
        """The unit vector among a chain's residuals in which this `life` fails sooner."""
        own_share = jax.lax.stop_gradient(self.model.system.components.own_share[:, histogram.component])
        trend = self.directions.trend * own_share
        return jnp.zeros(normals).at[histogram.slot[life]].set(trend / jnp.linalg.norm(trend).clip(1e-12))

    def _placement(
        self, histogram: Histograms, normals: int, common: Array, grid: Array, lines: LinePlacement | None
    ) -> Placement:
        """A histogram's axes and its readers' centres, at nodes with these `common` parts and this `grid`."""
        centres = self.centres
        component = histogram.component
        reader = histogram.reader
        own_share = self.model.system.components.own_share[:, component]
        velocity = self.directions.velocity[:, component] / jax.lax.stop_gradient(own_share).clip(1e-6)
        along = jnp.zeros(normals).at[histogram.slot].set(jnp.broadcast_to(velocity, histogram.slot.shape))
        speed = jnp.linalg.norm(along)
        # Where nothing moves the centre, the axis is free to cross the ridge of a measurement.
        along = jnp.where(speed > 0, along, self._trend(histogram, histogram.sharpest, normals))
        lines = lines or self._first_lines(histogram, normals)
        axes = points.axes(along, lines.towards_failure)
        offset = (centres.axis @ common)[:, reader] + centres.location[reader] - centres.location[component]
        on_axis = offset[..., None] + centres.gain[reader, None] * grid[:, centres.group[reader]]
        return Placement(
            axes=axes,
            across=lines.centre @ axes[:, 1:],
            centre=common[0, :, component] * (1 - centres.axis),
            own_share=own_share,
            along=speed * on_axis.swapaxes(0, 1).reshape(len(reader), -1),
        )

    def at_nodes(
        self,
        reduce: Callable[[SampledPoints, Histograms, Placement, bool], T],
        key: Array,
        nodes: Float[Array, "nodes dimension"],
        grid: Float[Array, "nodes groups points"],
        tuning: LinePlacement | None,
    ) -> list[T]:
        """`reduce` of each histogram, stacked: for the pooled ones, and then for the others.

        The `nodes` may differ only along the axis. Their grids are read end to end.
        """
        common = jax.vmap(lambda node: self.model.system.components.common(self.split(node)[0]))(nodes)
        campaigns = self.split(nodes[0])[1]
        kinds = (
            (self.pooled, self.pooled_sizes, None, False),
            (self.individual, self.individual_sizes, tuning, True),
        )
        present: list[Any] = [kind for kind in kinds if kind[0] is not None]
        shape = sum(len(kind[0].component) for kind in present), max(kind[1].normals for kind in present) + 1
        shifts = jax.random.bits(key, shape, "uint32")

        def one(
            sizes: HistogramSizes, is_individual: bool, item: tuple[Histograms, LinePlacement | None, Array]
        ) -> T:
            histogram, lines, shift = item
            placement = self._placement(histogram, sizes.normals, common, grid, lines)
            shift = shift[: sizes.normals + 1]
            sampled = sample_points(
                self.model, histogram, sizes, placement, campaigns, shift, individual=is_individual
            )
            return reduce(sampled, histogram, placement, is_individual)

        results = []
        for histograms, sizes, all_lines, is_individual in present:
            its_shifts, shifts = jnp.split(shifts, [len(histograms.component)])
            function: Callable[..., T] = partial(one, sizes, is_individual)
            function = jax.checkpoint(function) if self.differentiable else function
            results.append(jax.lax.map(function, (histograms, all_lines, its_shifts)))
        return results

    def read(
        self, sampled: SampledPoints, histogram: Histograms, placement: Placement, is_individual: bool
    ) -> ComponentTables:
        """The rows of one histogram."""
        years = self.model.system.years
        log_likelihood, failed = (read_individual if is_individual else read_pooled)(
            sampled, histogram, placement, years, self.differentiable
        )
        lines = better_placement(*frozen((sampled, histogram, placement)), years) if is_individual else None
        return ComponentTables(jnp.where(sampled.undefined, jnp.nan, log_likelihood), failed, lines)

    def tabulate(
        self, key: Array, nodes: Array, grid: Array, tuning: LinePlacement | None
    ) -> ComponentTables:
        """The rows of all histograms at all nodes.

        Nodes that differ only along the axis share their points.
        """

        def at_nodes(item: tuple[Array, Array, Array]) -> ComponentTables:
            return joined(self.at_nodes(self.read, *item, tuning))

        def by_node(table: Array) -> Array:
            split = table.reshape(*table.shape[:2], -1, self.points, *table.shape[3:]).swapaxes(1, 2)
            return split.reshape(self.nodes, *split.shape[2:])

        together = (
            part.reshape(self.histograms, self.nodes // self.histograms, *part.shape[1:])
            for part in (nodes, grid)
        )
        tables = jax.lax.map(at_nodes, (jax.random.split(key, self.histograms), *together))
        lines = jax.tree.map(lambda by_node: by_node.mean(0), tables.statistics)
        return ComponentTables(by_node(tables.log_likelihood), by_node(tables.failed), lines)


def joined(parts: list[ComponentTables]) -> ComponentTables:
    """The rows of all histograms at one node, end to end."""
    log_likelihood, failed = (
        jnp.concatenate([part[i].reshape(-1, *part[i].shape[2:]) for part in parts]) for i in range(2)
    )
    return ComponentTables(log_likelihood, failed, parts[-1].statistics)


def histogram_source(
    model: LifetimeModel,
    nesting: Nesting,
    plan: HistogramPlan,
    campaigns: dict[str, tuple[int, int]],
    key: Array,
) -> HistogramSource:
    """The source for this arrangement and plan. `campaigns` are the shapes of the methods' own normals."""
    components = model.system.components
    axis = (np.arange(len(components.random)) == nesting.axis).astype(float)
    pooled, individual = (part or (None, None) for part in (plan.pooled, plan.individual))
    centres = Centres(axis, nesting.location, np.asarray(nesting.gain, float), nesting.group)
    return HistogramSource(
        nodes=nesting.nodes,
        dimension=nesting.dimension,
        groups=nesting.groups,
        points=nesting.points,
        model=model.without_local_rows(),
        directions=_directions(components, jnp.asarray(axis), nesting.directed, nesting.inner),
        centres=jax.device_put(centres),
        pooled=jax.device_put(pooled[0]),
        individual=jax.device_put(individual[0]),
        pooled_sizes=pooled[1],
        individual_sizes=individual[1],
        campaigns=tuple(campaigns.items()),
        histograms=nesting.histograms,
        differentiable=is_traced(model, key),
    )


@BriefKernel
def _directions(
    components: Components, axis: Array, directed: tuple[int, ...], inner: tuple[int, ...]
) -> Directions:
    """Split the common factors into inner and outer ones, and say how the axis moves each variable."""
    components = frozen(components)
    trend = _trend(components)
    identity = np.eye(components.shared_count)
    if not directed:
        velocity = jnp.broadcast_to(axis[:, None], (len(axis), len(components.names)))
        by_group = identity[:, list(inner)] if inner else np.zeros((len(identity), 1))
        return Directions(
            trend, jnp.asarray(np.delete(identity, inner, axis=1)), jnp.asarray(by_group), velocity
        )
    mix = jnp.zeros(len(identity))
    for number in directed:
        name = components.random[number]
        loading = components.variables.factors[name].loading.mean()
        # The small constant keeps the mix among these factors, even if nothing ever fails.
        mix = mix.at[components.shared_layout[name].start].set(trend[number] * loading + 1e-6)
    axes = reflection_onto(mix)
    return Directions(trend, axes[:, 1:], axes[:, :1], components.common(axes[:, 0]))


def _trend(components: Components) -> Float[Array, " random"]:
    """The regression of the rank of the age at failure on the variables' normals, over all components."""
    normals = _PROBE_SPREAD * normal_of_word(
        jnp.asarray(lattice_words(len(components.random), _PROBES) + _HALF_STEP)
    )
    normals = jnp.concatenate([normals, -normals], axis=1)
    index = np.tile(np.arange(_PROBES) * len(components.names) // _PROBES, 2)
    age = jax.vmap(components.law.failure_age)(components.values(normals, index))
    # Ties, as at infinity, share their rank.
    rank = jnp.mean(jnp.sign(jnp.nan_to_num(age[:, None] - age)), axis=0)
    return normals @ rank / len(rank)
