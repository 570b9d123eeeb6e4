"""Each component as a table of weighted lives, on which the outcomes of inspections are summed exactly.

A row of a table is a year: first the remaining years of the lives in place, and then the ages of the lives
that would follow a repair. Every later repair is taken to bring the same life again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import standard_normal
from jaxrel.core.resampling import resample
from jaxrel.core.special import SMALL, as_float
from jaxrel.planning.costs import Costs
from jaxrel.planning.simulation.simulator import Simulator
from jaxrel.planning.simulation.strata import ResolvedFutures
from jaxrel.planning.simulation.tilt import PathTilt

_LIVES = 2**15  # of all components together
_LEAST_LIVES = 128
_RAREST = 1e-8  # lives that fail with less probability than this are not sought out
_SOUND_SHARE = 3.0  # of the lives that do not fail, against those of one factor e in probability
_FULL_WEAR_POWER = 2  # for a structure that reads damage, the part lost is (damage / critical) to this power


class WeightedLives(NamedTuple):
    centre: Float[Array, "random components lives"]
    residuals: Float[Array, "random components lives"]
    start: Float[Array, "components 1"]
    weight: Float[Array, "components lives"]
    failing: Float[Array, "components futures"]  # the chance to fail within the life, in each future


class LifeTables(NamedTuple):
    """For one threshold of each method, and one kind of repair."""

    weight: Float[np.ndarray, "components lives"]
    new_weight: Float[np.ndarray, "components lives"]  # a factor on that, for the lives that follow
    lost: Float[np.ndarray, "rows components lives"]
    newly_lost: Float[np.ndarray, "rows components lives"]  # lost, and the structure has stood that so far
    stands: Float[np.ndarray, "rows components lives"]  # it has stood this life through the year
    reports: Sequence[Float[np.ndarray, "rows components lives"]]  # by method


@Kernel
def weighted_lives(resolved: ResolvedFutures, costs: Costs, key: Array) -> WeightedLives:
    """For each component, lives from the futures. Every order of magnitude of failure gets about as many."""
    futures = resolved.futures
    simulator = Simulator(futures, costs)
    size = futures.weight.size
    count = max(_LIVES // simulator.count, _LEAST_LIVES)
    batch = simulator.batch(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), futures.sample))
    years = len(simulator.years)

    def of_component(index: Array) -> tuple[Array, ...]:
        residuals = batch.residuals[:, index, None]
        weight = futures.weight.reshape(1, size)
        if resolved.strata is not None:
            shift, share, lost = (leaf[..., index, :, :] for leaf in resolved.strata)
            residuals += resolved.direction[:, index, None, None] * shift.reshape(-1, size)
            years_lost = jax.lax.population_count(lost).sum(1)
            weight *= (share * (1 - resolved.alone[index]).clip(SMALL) ** years_lost).reshape(-1, size)
        centre = batch.centre[:, index, None]
        end = simulator.begin(centre, residuals, index[None, None], batch.start[index]).end
        year = (
            (jnp.ceil(jnp.nan_to_num(end).clip(0, 2**20)).astype("int32") - futures.now - 1)
            .clip(0, years)
            .ravel()
        )
        failing = jnp.sum(weight * (year < years).reshape(-1, size), axis=0) / futures.weight.ravel().clip(
            SMALL
        )
        weight = weight.ravel() / weight.sum()
        by_then = jnp.cumsum(jax.ops.segment_sum(weight, year, years + 1))
        score = (1 / (by_then + _RAREST)).at[-1].set(_SOUND_SHARE)[year]
        kept = resample(jax.random.fold_in(key, index), weight * score, count)
        flat = residuals.reshape(len(residuals), -1)
        return centre[:, 0, kept % size], flat[:, kept], (weight @ score) / (count * score[kept]), failing

    centre, residuals, weight, failing = jax.lax.map(of_component, jnp.arange(simulator.count))
    return WeightedLives(centre.swapaxes(0, 1), residuals.swapaxes(0, 1), batch.start, weight, failing)


@Kernel
def life_tables(
    resolved: ResolvedFutures, lives: WeightedLives, costs: Costs, threshold: Array, key: Array
) -> LifeTables:
    simulator = Simulator(resolved.futures, costs)
    index = simulator.index
    normal_key, uniform_key = jax.random.split(key)
    random, *shape = lives.residuals.shape
    noise = standard_normal(normal_key, (random * shape[0] + simulator.campaign_dimension, shape[1]))
    fresh = noise[: random * shape[0]].reshape(lives.residuals.shape)
    new_weight = jnp.ones(shape)
    if resolved.strata is not None:
        way = (resolved.new_direction * simulator.renews)[..., None]
        tilt = PathTilt(lives.weight, jnp.ones(shape, bool), way, 1)
        fresh, new_weight = tilt.new_lives(fresh, jax.random.uniform(uniform_key, shape))
    residuals = jnp.stack([lives.residuals, simulator.after_repair(lives.residuals, fresh, index)], axis=1)
    starts = jnp.stack([lives.start, jnp.full_like(lives.start, simulator.now)])
    both = simulator.prepared(
        simulator.begin(lives.centre[:, None], residuals, index[None], starts), index[None]
    )
    continuous = simulator.model.system.structure.continuous

    def row(number: Array) -> tuple[Array, ...]:
        kind, passed = jnp.divmod(number, len(simulator.years))
        year = simulator.now + 1 + passed
        some = jax.tree.map(lambda leaf: leaf[kind], both)
        seen = simulator.condition(some, index, year)
        reports = simulator.repairs(seen, index, threshold, noise[random * shape[0] :])
        if continuous:
            critical = jax.vmap(jax.vmap(simulator.model.system.components.law.critical))(seen.variables)
            worn = (seen.damage / critical.clip(SMALL)).clip(0) ** _FULL_WEAR_POWER
            return worn, worn, jnp.ones(shape), reports
        survives = 1 - resolved.alone[:, None]
        earlier = (year - jnp.ceil(some.end).clip(simulator.now + 1)).clip(0)
        stood = jnp.where(earlier > 0, jnp.exp(earlier * jnp.log(survives.clip(SMALL))), 1)
        return (
            as_float(seen.failed),
            seen.failed * stood,
            jnp.where(seen.failed, stood * survives, 1),
            reports,
        )

    def in_single(number: Array) -> list[Array]:
        return [jnp.nan_to_num(part).astype("float32") for part in row(number)]

    lost, newly_lost, stands, reports = jax.lax.map(in_single, jnp.arange(2 * len(simulator.years)))
    weights = (part.astype("float32") for part in (lives.weight, new_weight))
    return LifeTables(*weights, lost, newly_lost, stands, list(reports.swapaxes(0, 1)))  # type: ignore[call-arg, arg-type]
