"""One histogram at one node: the law and the likelihood at its points, binned, and read at the centres."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.sobol import uniform_of_word
from jaxrel.core.special import LOG_SQRT_2PI, safe_log
from jaxrel.core.trees import frozen
from jaxrel.lifetime.engines.factors.nodes import GRID_REACH
from jaxrel.lifetime.engines.hierarchical import points
from jaxrel.lifetime.engines.hierarchical.plan import Histograms, Sizes
from jaxrel.lifetime.model.grouping import Findings
from jaxrel.lifetime.model.history import IMPOSSIBLE, Model
from jaxrel.lifetime.model.record import NEVER
from jaxrel.observations import Condition
from jaxrel.variables.vector import Values

_FARTHEST = 6.5  # the distance from the origin past which a model may be undefined
_CROSSING = 0.03  # the relative half-width of the ages that give the slope of a chance to have failed
# The search for a peak follows the likelihood alone: the prior would hold it back on a plateau.
_TIE_BREAK = 1.0
_RAREST = 1e-9  # the lines are turned towards the failures of all years that are more likely


class Aim(NamedTuple):
    """Where the lines stand, among the own normals."""

    centre: Float[Array, "*histograms normals"]
    towards_failure: Float[Array, "*histograms normals"]


class Geometry(NamedTuple):
    """Where one histogram lies among the own normals, at one node."""

    axes: Float[Array, "normals normals"]
    centre: Float[Array, " random"]  # of the variables' normals, apart from what lies along the axis
    own_share: Float[Array, " random"]
    across: Float[Array, " normals-1"]  # the middle of the lines
    along: Float[Array, "readers grid"]  # the readers' centres


class Sampled(NamedTuple):
    """A histogram's points."""

    own: Float[Array, "normals points"]
    along: Float[Array, " points"]
    bin: Int[Array, " points"]  # a point's weight is split between this and the next, which keeps its mean
    upper_share: Float[Array, " points"]
    bin_centres: Float[Array, " bins"]
    weight: Float[Array, "points columns"]  # times the likelihood, over exp(log_scale)
    log_scale: Float[Array, " columns"]
    failure_age: Float[Array, "lives points"]
    undefined: Array


def _normals(histogram: Histograms, geometry: Geometry, along: Array, across: Array) -> tuple[Array, Array]:
    """The own normals, and from them each variable's normal in each life."""
    own = jnp.matmul(geometry.axes, jnp.concatenate([along[None], across]), precision="highest")
    slots = own[histogram.slot.T] if len(histogram.slot) > 1 else own[:, None]
    return own, geometry.centre[:, None, None] + geometry.own_share[:, None, None] * slots


def _log_likelihood(
    model: Model,
    histogram: Histograms,
    sizes: Sizes,
    values: Values,
    failure_age: Float[Array, "lives points"] | None,
    campaigns: dict[str, Array],
) -> Float[Array, "points columns"]:
    """`values` run over lives, then points. Without `failure_age`, only the measurements count."""
    law = model.system.components.law
    lives, count = next(iter(values.values())).shape
    names = sizes.methods if failure_age is not None else sizes.measuring
    if not names:
        return jnp.zeros((count, sizes.columns))

    def condition(finding: Findings) -> Condition:
        life = finding.life if lives > 1 else 0
        own = {name: v[life] for name, v in values.items()}
        failed = jnp.zeros(count, bool) if failure_age is None else failure_age[life] <= finding.age
        damage = jax.vmap(law.damage, (0, None))(own, finding.age)
        visible = jax.vmap(law.visible, (0, None))(own, finding.age)
        return Condition(damage, failed, visible)

    def by_method(name: str, condition: Condition, finding: Findings) -> Float[Array, " points"]:
        method = model.method(name)
        own = method.campaign_variables
        of_campaign = {} if own is None else own.from_normal(campaigns[name][finding.campaign])

        def at_point(one: Condition) -> Array:
            return method.log_likelihood(one._replace(variables=one.variables | of_campaign), finding.outcome)

        return jax.vmap(at_point)(condition).clip(IMPOSSIBLE)

    def block(item: tuple[Array, Findings]) -> Float[Array, "block points"]:
        method, some = item
        used = (some.year != NEVER) & (some.outcome.measured | (failure_age is not None))

        def evaluate() -> Array:
            branches = [jax.vmap(partial(by_method, name)) for name in names]
            return jnp.where(
                used[:, None], jax.lax.switch(method, branches, jax.vmap(condition)(some), some), 0
            )

        # Room for more findings costs nothing.
        return jax.lax.cond(used.any(), evaluate, lambda: jnp.zeros((len(used), count)))

    parts = [histogram.findings[name] for name in names]
    blocks = jax.tree.map(lambda *a: jnp.concatenate(a).reshape(-1, sizes.block), *parts)
    method = np.repeat(np.arange(len(names)), [len(part.year) // sizes.block for part in parts])
    terms = jax.lax.map(block, (method.astype("int32"), blocks)).reshape(-1, count)
    times = jnp.concatenate([histogram.times[name] for name in names], axis=1)
    return jnp.einsum("fp,cf->pc", terms, times, precision="highest")


def sample_points(
    model: Model,
    histogram: Histograms,
    sizes: Sizes,
    geometry: Geometry,
    campaigns: dict[str, Array],
    shift: Array,
    *,
    own_lines: bool,
) -> Sampled:
    """`shift` holds a random word for each own normal, and one more."""
    components = model.system.components
    reach = points.own_reach(sizes.on_grid)
    low, high = jax.lax.stop_gradient((geometry.along.min() - reach, geometry.along.max() + reach))
    width = (high - low) / (sizes.bins - 3)

    fixed, place = frozen((model, geometry))

    def values_at(along: Array, across: Array) -> Values:
        return fixed.system.components.values(
            _normals(histogram, place, along, across)[1], histogram.component
        )

    def log_density(along: Array, across: Array) -> Array:
        log_likelihood = _log_likelihood(fixed, histogram, sizes, values_at(along, across), None, campaigns)
        return log_likelihood[:, 0] - _TIE_BREAK * ((along - (low + high) / 2) / (high - low)) ** 2

    def first_age(along: Array, across: Array) -> Array:
        return jax.vmap(jax.vmap(fixed.system.components.law.failure_age))(values_at(along, across))[0]

    if own_lines:
        search = log_density if sizes.measuring else None
        drawn = points.lines_by_peak(
            shift[1:], sizes.lines, low, high, geometry.across, search, histogram.measured
        )
    else:
        drawn = points.lines_by_age(
            shift[1:], sizes.lines, low, high, first_age, model.system.years, points.even_cells(sizes.bins)
        )
    low -= width * (0.5 + uniform_of_word(shift[0]))  # so that a point's place between the bins is random
    own, normals = _normals(histogram, geometry, drawn.along, drawn.across)
    values = components.values(normals, histogram.component)
    failure_age = jax.vmap(jax.vmap(components.law.failure_age))(values)
    log_likelihood = _log_likelihood(model, histogram, sizes, values, failure_age, campaigns)

    # A NaN in any finding reaches every column, as the product with zero keeps it.
    undefined = reduce(jnp.logical_or, jnp.isnan(failure_age), jnp.isnan(log_likelihood[:, 0]))
    distance = reduce(jnp.maximum, reduce(jnp.add, normals**2))
    log_weight = jnp.where(undefined[:, None], -jnp.inf, drawn.log_weight[:, None] + log_likelihood)
    log_scale = jax.lax.stop_gradient(log_weight.max(0))
    position = ((drawn.along - low) / width).clip(0, sizes.bins - 1.001)
    return Sampled(
        own=own,
        along=drawn.along,
        bin=position.astype("int32"),
        upper_share=(position % 1).astype("float32"),
        bin_centres=low + width * np.arange(sizes.bins),
        weight=jnp.exp((log_weight - log_scale).astype("float32")),
        log_scale=log_scale,
        failure_age=jnp.where(undefined, jnp.inf, failure_age),
        undefined=jnp.any(undefined & ~(distance > _FARTHEST**2)),
    )


def kernel(sampled: Sampled, centres: Float[Array, "*some"]) -> Float[Array, "*some bins"]:
    """The normal density of each bin around each centre. It leaves out the variance that splitting adds."""
    variance = 1 - (sampled.bin_centres[1] - sampled.bin_centres[0]) ** 2 / 6
    distance = sampled.bin_centres.astype("float32") - centres.astype("float32")[..., None]
    peak = (-LOG_SQRT_2PI - jnp.log(variance) / 2).astype("float32")
    return jnp.exp(peak - distance**2 * (0.5 / variance).astype("float32"))


def _failed_by_age(
    sampled: Sampled, weight: Float[Array, "points columns"], age: Array, years: int, differentiable: bool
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


def read_shared(
    sampled: Sampled, histogram: Histograms, geometry: Geometry, years: int, differentiable: bool
) -> tuple[Float[Array, "rows grid"], Float[Array, "rows grid years"]]:
    """Each reader's log-likelihood, and its chance to have failed by each age."""
    failed = _failed_by_age(sampled, sampled.weight, sampled.failure_age[0], years, differentiable)
    column = histogram.reader_column
    density = kernel(sampled, geometry.along)
    # The first column has no findings, and should come to one: dividing by it takes out most of the noise.
    with_prior = jnp.concatenate(
        [failed, jnp.broadcast_to(failed[0, :, -1:], (*failed.shape[:2], 1))], axis=-1
    )
    sums = jnp.matmul(density, with_prior[column], precision="highest")
    sums, prior = sums[..., :-1], sums[..., -1]
    log_likelihood = (
        sampled.log_scale[column, None] - sampled.log_scale[0] + safe_log(sums[..., -1] / prior.clip(1e-37))
    )
    return jnp.where(column[:, None] == 0, 0, log_likelihood), _given_record(sums)


def _given_record(sums: Float[Array, "*some years+1"]) -> Float[Array, "*some years"]:
    possible = sums[..., -1:] > 1e-18  # the slope of the ratio has the square of this below it
    return sums[..., :-1] / jnp.where(
        possible, sums[..., -1:], jax.lax.stop_gradient(sums[..., -1:]).clip(1e-37)
    )


def read_own(
    sampled: Sampled, histogram: Histograms, geometry: Geometry, years: int, differentiable: bool
) -> tuple[Float[Array, "rows grid"], Float[Array, "rows grid years"]]:
    """As `read_shared`. A chain's life has three rows: as such, if no earlier life failed, if one did."""
    lives = len(sampled.failure_age)
    weight = sampled.weight[None]
    if lives > 1:
        failed = sampled.failure_age <= histogram.length[:, None]
        earlier = jnp.matmul(np.tri(lives, k=-1, dtype="float32"), failed.astype("float32")) > 0
        weight = weight * jnp.stack([~earlier, earlier], axis=-1)
    by_life = jax.vmap(lambda own, age: _failed_by_age(sampled, own, age, years, differentiable))
    sums = jnp.matmul(
        kernel(sampled, geometry.along[0]), by_life(weight, sampled.failure_age), precision="highest"
    )
    if lives > 1:
        sums = jnp.concatenate([sums.sum(1, keepdims=True), sums], axis=1)
    sums = sums.reshape(-1, *sums.shape[2:])
    log_likelihood = sampled.log_scale[0] + safe_log(sums[0, :, -1])
    return jnp.zeros(sums.shape[:2]).at[0].set(log_likelihood), _given_record(sums)


def aim_of_lines(sampled: Sampled, histogram: Histograms, geometry: Geometry, years: int) -> Aim:
    """Where a chain's lines should have stood. Every year's failures of its last life count alike."""
    spread = 1 + jnp.ptp(geometry.along) / (2 * GRID_REACH)
    weight = sampled.weight[:, 0] * jnp.exp(-(((sampled.along - geometry.along.mean()) / spread) ** 2) / 2)
    weight /= weight.sum().clip(1e-30)
    year = jnp.ceil(sampled.failure_age[histogram.last].clip(1, years + 1)).astype("int32") - 1
    by_then = jnp.cumsum(jax.ops.segment_sum(weight, year, years + 1))
    share = jnp.where(by_then > _RAREST, 1 / by_then.clip(_RAREST), 0).at[-1].set(0)
    failing = weight * jnp.cumsum(share[::-1])[::-1][year]
    posterior = sampled.own @ weight
    return Aim(posterior, (sampled.own @ failing - posterior * failing.sum()) / failing.sum().clip(1))
