"""One histogram at one node: the law and the likelihood at its points, binned, and read at the centres."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.sobol import uniform_of_word
from jaxrel.core.special import LOG_SQRT_2PI, SMALL, TINY, safe_log
from jaxrel.core.trees import frozen
from jaxrel.deterioration.changing import with_start
from jaxrel.lifetime.engines.factors.nodes import GRID_REACH
from jaxrel.lifetime.engines.hierarchical import points
from jaxrel.lifetime.engines.hierarchical.plan import Histograms, HistogramSizes
from jaxrel.lifetime.model.components import Components, rare_chances
from jaxrel.lifetime.model.grouping import Findings
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel
from jaxrel.lifetime.model.record import NEVER
from jaxrel.observations import Condition, Method
from jaxrel.variables.vector import Values

_FARTHEST = 6.5  # the distance from the origin past which a model may be undefined
_CROSSING = 0.03  # the relative half-width of the ages that give the slope of a chance to have failed
# The search for a peak follows the likelihood alone: the prior would hold it back on a plateau.
_TIE_BREAK = 1.0
_RAREST = 1e-9  # the lines are turned towards the failures of all years that are more likely
_LEAST_DIFFERENTIABLE = 1e-18  # a ratio's derivative divides by the square of this, which float32 just holds
_SPARE_BINS = 3  # for the random shift of the bins, and the split of a point between two of them


class LinePlacement(NamedTuple):
    """Where the lines stand, among the residuals."""

    centre: Float[Array, "*histograms normals"]
    towards_failure: Float[Array, "*histograms normals"]


class Placement(NamedTuple):
    """Where one histogram lies among the residuals, at one node."""

    axes: Float[Array, "normals normals"]
    centre: Float[Array, " random"]  # of the variables' normals, apart from what lies along the axis
    own_share: Float[Array, " random"]
    across: Float[Array, " normals-1"]  # the middle of the lines
    along: Float[Array, "readers grid"]  # the readers' centres


class SampledPoints(NamedTuple):
    """A histogram's points, with their likelihood and their age at failure."""

    residuals: Float[Array, "normals points"]
    along: Float[Array, " points"]
    bin: Int[Array, " points"]  # a point's weight is split between this and the next, which keeps its mean
    upper_share: Float[Array, " points"]
    bin_centres: Float[Array, " bins"]
    weight: Float[Array, "points columns"]  # times the likelihood, over exp(log_scale)
    log_scale: Float[Array, " columns"]
    failure_age: Float[Array, "lives points"]
    undefined: Array


def _normals(
    components: Components, histogram: Histograms, placement: Placement, along: Array, across: Array
) -> tuple[Array, Array, Array | float]:
    """The residuals, each variable's normal in each life, and the log-weight of the crowding."""
    residuals = jnp.matmul(placement.axes, jnp.concatenate([along[None], across]), precision="highest")
    log_weight: Array | float = 0.0
    for number, chance in rare_chances(components).items():
        rows = histogram.slot[:, number]
        crowded, log_ratio = points.crowded(residuals[rows], chance[histogram.component])
        residuals = residuals.at[rows].set(crowded)
        drawn_afresh = jnp.diff(rows, prepend=-1) != 0
        log_weight += jnp.sum(log_ratio, axis=0, where=drawn_afresh[:, None])
    slots = residuals[histogram.slot.T] if len(histogram.slot) > 1 else residuals[:, None]
    normals = placement.centre[:, None, None] + placement.own_share[:, None, None] * slots
    return residuals, normals, log_weight


def _values(
    model: LifetimeModel, histogram: Histograms, normals: Float[Array, "random lives points"]
) -> Values:
    components = model.system.components
    values = with_start(
        components.law, components.values(normals, histogram.component), histogram.start[:, None]
    )
    return values | jax.vmap(jax.vmap(components.law.prepared))(values)  # a variable stays the first entry


def _condition(
    model: LifetimeModel, values: Values, failure_age: Array | None, finding: Findings
) -> Condition:
    """What one finding's inspection saw at each point. Without `failure_age`, nothing counts as failed."""
    law = model.system.components.law
    lives, count = next(iter(values.values())).shape
    life = finding.life if lives > 1 else 0
    of_life = {name: value[life] for name, value in values.items()}
    return Condition(
        damage=jax.vmap(law.damage, (0, None))(of_life, finding.age),
        failed=jnp.zeros(count, bool) if failure_age is None else failure_age[life] <= finding.age,
        variables=jax.vmap(law.visible, (0, None))(of_life, finding.age),
    )


def _of_finding(
    method: Method, campaigns: Array | None, condition: Condition, finding: Findings
) -> Float[Array, " points"]:
    """The log-likelihood of one finding. `campaigns` are the method's own normals, by campaign."""
    variables = method.campaign_variables
    of_campaign = (
        {} if variables is None or campaigns is None else variables.from_normal(campaigns[finding.campaign])
    )

    def at_point(one: Condition) -> Array:
        return method.log_likelihood(one._replace(variables=one.variables | of_campaign), finding.outcome)

    return jax.vmap(at_point)(condition).clip(IMPOSSIBLE)


def _log_likelihood(
    model: LifetimeModel,
    histogram: Histograms,
    sizes: HistogramSizes,
    values: Values,
    failure_age: Float[Array, "lives points"] | None,
    campaigns: dict[str, Array],
) -> Float[Array, "points columns"]:
    """Of each column's record. `values` run over lives, then points.

    Each distinct finding is evaluated once, and a column adds up those that it has. Without `failure_age`,
    only the measurements count.
    """
    count = next(iter(values.values())).shape[1]
    names = sizes.methods if failure_age is not None else sizes.measuring
    if not names:
        return jnp.zeros((count, sizes.columns))
    by_method = [jax.vmap(partial(_of_finding, model.method(name), campaigns.get(name))) for name in names]

    def of_block(item: tuple[Array, Findings]) -> Float[Array, "block points"]:
        method, findings = item
        used = (findings.year != NEVER) & (findings.outcome.measured | (failure_age is not None))

        def evaluate() -> Array:
            conditions = jax.vmap(partial(_condition, model, values, failure_age))(findings)
            return jnp.where(used[:, None], jax.lax.switch(method, by_method, conditions, findings), 0)

        # A block of padding is skipped, so room for more findings costs nothing.
        return jax.lax.cond(used.any(), evaluate, lambda: jnp.zeros((len(used), count)))

    parts = [histogram.findings[name] for name in names]
    blocks = jax.tree.map(lambda *leaves: jnp.concatenate(leaves).reshape(-1, sizes.block), *parts)
    method = np.repeat(np.arange(len(names)), [len(part.year) // sizes.block for part in parts])
    terms = jax.lax.map(of_block, (method.astype("int32"), blocks)).reshape(-1, count)
    times = jnp.concatenate([histogram.times[name] for name in names], axis=1)
    return jnp.einsum("fp,cf->pc", terms, times, precision="highest")


def _draw_points(
    model: LifetimeModel,
    histogram: Histograms,
    sizes: HistogramSizes,
    placement: Placement,
    campaigns: dict[str, Array],
    shift: Array,
    ends: tuple[Array, Array],
    individual: bool,
) -> points.Points:
    """Points on lines between the `ends` of the axis.

    An `individual` histogram has them around the peak of its measurements, and a pooled one between the
    places at which the year of failure changes.
    """
    low, high = ends

    def values_at(along: Array, across: Array) -> Values:
        return _values(
            model, histogram, _normals(model.system.components, histogram, placement, along, across)[1]
        )

    def log_density(along: Array, across: Array) -> Array:
        log_likelihood = _log_likelihood(model, histogram, sizes, values_at(along, across), None, campaigns)
        return log_likelihood[:, 0] - _TIE_BREAK * ((along - (low + high) / 2) / (high - low)) ** 2

    def first_age(along: Array, across: Array) -> Array:
        return jax.vmap(jax.vmap(model.system.components.law.failure_age))(values_at(along, across))[0]

    if individual:
        search = log_density if sizes.measuring else None
        return points.lines_by_peak(
            shift, sizes.lines, low, high, placement.across, search, histogram.measured
        )
    cells = points.even_cells(sizes.bins)
    return points.lines_by_age(shift, sizes.lines, low, high, first_age, model.system.years, cells)


def sample_points(
    model: LifetimeModel,
    histogram: Histograms,
    sizes: HistogramSizes,
    placement: Placement,
    campaigns: dict[str, Array],
    shift: Array,
    *,
    individual: bool,
) -> SampledPoints:
    """Draw a histogram's points, and evaluate the law and the likelihood at them.

    `shift` holds a random word for the bins, and one for each residual.
    """
    components = model.system.components
    reach = points.residual_reach(sizes.on_grid)
    low, high = jax.lax.stop_gradient((placement.along.min() - reach, placement.along.max() + reach))
    width = (high - low) / (sizes.bins - _SPARE_BINS)
    drawn = _draw_points(
        frozen(model), histogram, sizes, frozen(placement), campaigns, shift[1:], (low, high), individual
    )
    low -= width * (0.5 + uniform_of_word(shift[0]))  # so that a point's place between the bins is random
    residuals, normals, log_crowding = _normals(components, histogram, placement, drawn.along, drawn.across)
    values = _values(model, histogram, normals)
    failure_age = jax.vmap(jax.vmap(components.law.failure_age))(values)
    log_likelihood = _log_likelihood(model, histogram, sizes, values, failure_age, campaigns)

    # A NaN in any finding reaches every column, as the product with zero keeps it.
    undefined = reduce(jnp.logical_or, jnp.isnan(failure_age), jnp.isnan(log_likelihood[:, 0]))
    distance = reduce(jnp.maximum, reduce(jnp.add, normals**2))
    log_weight = jnp.where(
        undefined[:, None], -jnp.inf, (drawn.log_weight + log_crowding)[:, None] + log_likelihood
    )
    log_scale = jax.lax.stop_gradient(log_weight.max(0))
    position = ((drawn.along - low) / width).clip(0, sizes.bins - 1.001)  # the last bin has no next one
    return SampledPoints(
        residuals=residuals,
        along=drawn.along,
        bin=position.astype("int32"),
        upper_share=(position % 1).astype("float32"),
        bin_centres=low + width * np.arange(sizes.bins),
        weight=jnp.exp((log_weight - log_scale).astype("float32")),
        log_scale=log_scale,
        failure_age=jnp.where(undefined, jnp.inf, failure_age),
        undefined=jnp.any(undefined & ~(distance > _FARTHEST**2)),
    )


def kernel(sampled: SampledPoints, centres: Float[Array, "*some"]) -> Float[Array, "*some bins"]:
    """The normal density of each bin around each centre. It leaves out the variance that splitting adds."""
    variance = 1 - (sampled.bin_centres[1] - sampled.bin_centres[0]) ** 2 / 6
    distance = sampled.bin_centres.astype("float32") - centres.astype("float32")[..., None]
    peak = (-LOG_SQRT_2PI - jnp.log(variance) / 2).astype("float32")
    return jnp.exp(peak - distance**2 * (0.5 / variance).astype("float32"))


def _failed_by_age(
    sampled: SampledPoints,
    weight: Float[Array, "points columns"],
    age: Array,
    years: int,
    differentiable: bool,
) -> Float[Array, "columns bins years+1"]:
    """The weight that has failed by each age, and last all of it."""
    bins = len(sampled.bin_centres)

    def binned(weight: Array, year: Array) -> Array:
        cell = sampled.bin * (years + 1) + year.astype("int32") - 1
        upper = sampled.upper_share[:, None]
        split = jnp.concatenate([weight * (1 - upper), weight * upper], axis=1)
        sums = jax.ops.segment_sum(split, cell, bins * (years + 1), mode="promise_in_bounds")
        lower, upper = sums.reshape(bins, years + 1, 2, -1).transpose(2, 3, 0, 1)
        return lower + jnp.roll(upper, 1, axis=1)

    by_then = np.triu(np.ones((years + 1, years + 1), "float32"))
    failed = jnp.matmul(binned(weight, jnp.ceil(age.clip(1, years + 1))), by_then, precision="highest")
    if not differentiable:
        return failed
    # A step has no slope, so the weight that crosses each age is taken from the points close to it.
    year = jnp.round(jax.lax.stop_gradient(age).clip(1, years))
    half = jnp.minimum(_CROSSING * year, 0.5)
    close = jnp.abs(age - year) < half
    moved = jnp.where(close, age, 0)
    crossing = ((jax.lax.stop_gradient(moved) - moved) / (2 * half)).astype("float32")
    return failed + jnp.where(failed > 0, binned(weight * crossing[:, None], year), 0)


def read_pooled(
    sampled: SampledPoints, histogram: Histograms, placement: Placement, years: int, differentiable: bool
) -> tuple[Float[Array, "rows grid"], Float[Array, "rows grid years"]]:
    """Each reader's log-likelihood, and its chance to have failed by each age."""
    failed = _failed_by_age(sampled, sampled.weight, sampled.failure_age[0], years, differentiable)
    column = histogram.reader_column
    density = kernel(sampled, placement.along)
    # The first column has no findings, and should come to one: dividing by it takes out most of the noise.
    with_prior = jnp.concatenate(
        [failed, jnp.broadcast_to(failed[0, :, -1:], (*failed.shape[:2], 1))], axis=-1
    )
    sums = jnp.matmul(density, with_prior[column], precision="highest")
    sums, prior = sums[..., :-1], sums[..., -1]
    log_likelihood = (
        sampled.log_scale[column, None] - sampled.log_scale[0] + safe_log(sums[..., -1] / prior.clip(TINY))
    )
    return jnp.where(column[:, None] == 0, 0, log_likelihood), _given_record(sums)


def _given_record(sums: Float[Array, "*some years+1"]) -> Float[Array, "*some years"]:
    """The weight that has failed by each age over all of the weight, which is the last entry."""
    possible = sums[..., -1:] > _LEAST_DIFFERENTIABLE
    return sums[..., :-1] / jnp.where(
        possible, sums[..., -1:], jax.lax.stop_gradient(sums[..., -1:]).clip(TINY)
    )


def read_individual(
    sampled: SampledPoints, histogram: Histograms, placement: Placement, years: int, differentiable: bool
) -> tuple[Float[Array, "rows grid"], Float[Array, "rows grid years"]]:
    """As `read_pooled`. A chain's life has three rows: as such, if no earlier life failed, if one did."""
    lives = len(sampled.failure_age)
    weight = sampled.weight[None]
    if lives > 1:
        failed = sampled.failure_age <= histogram.length[:, None]
        earlier = jnp.matmul(np.tri(lives, k=-1, dtype="float32"), failed.astype("float32")) > 0
        weight = weight * jnp.stack([~earlier, earlier], axis=-1)
    by_life = jax.vmap(lambda of_life, age: _failed_by_age(sampled, of_life, age, years, differentiable))
    sums = jnp.matmul(
        kernel(sampled, placement.along[0]), by_life(weight, sampled.failure_age), precision="highest"
    )
    if lives > 1:
        sums = jnp.concatenate([sums.sum(1, keepdims=True), sums], axis=1)
    sums = sums.reshape(-1, *sums.shape[2:])
    log_likelihood = sampled.log_scale[0] + safe_log(sums[0, :, -1])
    return jnp.zeros(sums.shape[:2]).at[0].set(log_likelihood), _given_record(sums)


def better_placement(
    sampled: SampledPoints, histogram: Histograms, placement: Placement, years: int
) -> LinePlacement:
    """Where a chain's lines should have been: at its posterior mean, and turned towards its failures.

    The failures of its last life count alike for every year.
    """
    spread = 1 + jnp.ptp(placement.along) / (2 * GRID_REACH)
    weight = sampled.weight[:, 0] * jnp.exp(-(((sampled.along - placement.along.mean()) / spread) ** 2) / 2)
    weight /= weight.sum().clip(SMALL)
    year = jnp.ceil(sampled.failure_age[histogram.last].clip(1, years + 1)).astype("int32") - 1
    by_then = jnp.cumsum(jax.ops.segment_sum(weight, year, years + 1))
    share = jnp.where(by_then > _RAREST, 1 / by_then.clip(_RAREST), 0).at[-1].set(0)
    failing = weight * jnp.cumsum(share[::-1])[::-1][year]
    posterior = sampled.residuals @ weight
    return LinePlacement(
        posterior, (sampled.residuals @ failing - posterior * failing.sum()) / failing.sum().clip(1)
    )
