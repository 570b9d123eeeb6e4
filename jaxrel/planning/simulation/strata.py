"""Futures that resolve rare failures.

Given the common factors, components are independent. So each component of a future gets one point in every
stratum of a line through its drawn residuals, towards its failure. The drawn residuals are one of the points,
and the weights are the posterior along the line. That is a Gibbs step which is summed and not sampled, so it
is unbiased under any record. The common factors come from a large pool, with its severe end over-represented.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32

from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import standard_normal
from jaxrel.core.ratio import UNSEEN
from jaxrel.core.resampling import resample_logs
from jaxrel.core.special import SMALL, as_float, log_normal_cdf, normal_cdf, normal_quantile
from jaxrel.lifetime import System
from jaxrel.lifetime.engines.job import RUNS
from jaxrel.lifetime.importance import chances_with_one_lost, of_components
from jaxrel.lifetime.model.checks import all_checked, checked_observations
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.record import lay_out
from jaxrel.lifetime.model.system import dimension, log_exceedance
from jaxrel.lifetime.posterior import posterior_job
from jaxrel.observations import Method
from jaxrel.planning.simulation.futures import Futures, futures, joined_runs, present_year
from jaxrel.planning.simulation.years import lost_years

_EDGES = np.array([0.8, 1.7, 2.5, 3.2, 3.9, 4.5, 5.1])  # of the strata, in standard deviations
POINTS = len(_EDGES) + 1
_FOR_DIRECTIONS = 2048  # samples, of which those with the shortest lives show the way to failure
_SHORTEST_SHARE = 0.07
_POOL = 64  # states drawn for each one that is kept
_POOL_NUMBERS = 2**22  # the most in the pool of one run
_MOST_IN_POOL = 2**15  # states of one run
_SEVERITY_POWER = 0.75  # of the tail probability: a sixth of the futures are from the severest thousandth
_WEAK = 1.5  # standard deviations towards failure, at which a component's life judges the common factors
_FURTHER = 100  # about how much rarer a failure the strata resolve than the pool alone would
_LEAST_IMPORTANCE = 0.02  # of a component whose loss alone does not matter, for it may with others
_FEW_NORMALS = 100  # for which compiling takes longer than computing
_AT_ONCE = 2**14  # lives


class Strata(NamedTuple):
    """The points of each future's lines."""

    shift: Float[Array, "points components runs states"]  # from the drawn residuals, along the direction
    share: Float[Array, "points components runs states"]
    lost: UInt32[Array, "points words components runs states"]  # the years up to now in which it was


class ResolvedFutures(NamedTuple):
    """With `strata`, the weights of the `futures` leave out what the whole structure has been through."""

    futures: Futures
    strata: Strata | None  # None if the components are not independent, or do not simply fail
    direction: Float[Array, "random components"]  # of the lines, for the lives in place
    new_direction: Float[Array, "random components"]  # in which a new life fails sooner; of unit length
    alone: Float[Array, " components"]  # the structure's yearly chance to fail without each
    importance: Float[Array, " components"]  # a rough one, up to 1


class _StratumLines(NamedTuple):
    """Each component's line.

    A step of `direction` adds 1 to the coordinate `weights . residuals - offset`.
    """

    direction: Float[Array, "random lives"]
    weights: Float[Array, "random lives"]
    offset: Float[Array, " components"]


def resolved_futures(
    system: System, observations: Iterable[Any], keys: Array, now: int | None, count: int
) -> list[ResolvedFutures]:
    """Independent sets, one for each of the `keys`, each with about `count` futures."""
    rows = all_checked(system, observations)
    now = present_year(system, rows, now)
    chances = np.asarray(chances_with_one_lost(system))
    alone = of_components(system, chances)
    excess = (alone - chances[0]).clip(0)
    importance = as_float(np.maximum(excess / max(excess.max(), SMALL), _LEAST_IMPORTANCE))
    of_whole = [row for row in rows if row.component is None]
    is_monitored = any(isinstance(system.methods.get(row.method or ""), Method) for row in of_whole)
    if system.structure.continuous or is_monitored:
        none = jnp.zeros((0, len(alone)))
        drawn = (futures(system, rows, key=key, now=now, samples=POINTS * count) for key in keys)
        return [ResolvedFutures(each, None, none, none, as_float(alone), importance) for each in drawn]

    job, local, engine = posterior_job(
        system, [row for row in rows if row.component is not None], keys[0], "auto"
    )
    assert engine.draw is not None
    model = (
        LifetimeModel(job.system, lay_out(job.system, checked_observations(system, rows)))
        if of_whole
        else local
    )
    measured = np.flatnonzero(
        np.isin(system.components.names, [row.component or "" for row in rows if row.value is not None])
    )
    time_invariant = dimension(system.structure.variables) + dimension(system.load.variables)
    needs_pool = system.components.shared_count + time_invariant + len(measured) > 0
    found: list[ResolvedFutures] = []
    for key in keys:
        size = -(-count // RUNS)
        pool = (
            max(size, min(_POOL * size, _MOST_IN_POOL, _POOL_NUMBERS // model.dimension))
            if needs_pool
            else size
        )
        # Markov chains are dear, so each of their states serves several times.
        is_cheap = engine.name != "sampling" or not local.local_methods
        draws = engine.draw(job._replace(key=key, favours_failure=True), local, RUNS * pool * is_cheap)
        runs = []
        strata = []
        drawn_in_all = 0
        for number, (sample, log_weight) in enumerate(draws):
            run_key = jax.random.fold_in(key, 2**20 + number)
            if not found and number == 0:
                axis, direction, new_direction = _directions.brief_if(model.dimension <= _FEW_NORMALS)(
                    local, sample, log_weight, run_key, now
                )
            run = _thinned_by_severity(
                local, sample, log_weight, new_direction, importance, measured, run_key, now, size
            )
            runs.append((*run, jnp.zeros(size)))
            strata.append(_strata(local, run[0], axis, now))
            drawn_in_all += len(log_weight)
        joined = joined_runs(model, rows, runs, UNSEEN / (_FURTHER * drawn_in_all), now)
        stacked = jax.tree.map(lambda *parts: jnp.asarray(np.stack(parts, axis=-2)), *strata)
        found.append(ResolvedFutures(joined, stacked, direction, new_direction, as_float(alone), importance))
    return found


def _by_component(model: LifetimeModel, by_life: Array) -> Array:
    """Sums over each component's lives, which run along the first axis."""
    return jax.ops.segment_sum(by_life, model.record.lives.component, len(model.system.components.names))


def _failure_ages(model: LifetimeModel, sample: Sample) -> Float[Array, " lives"]:
    return jax.vmap(model.system.components.law.failure_age)(model.life_values(sample))


def _mapped(model: LifetimeModel, function: Any, samples: Any, copies: int = 1) -> Any:
    """`function` of each sample, in equal batches, so that it is compiled once."""
    count = len(jax.tree.leaves(samples)[0])
    most = max(_AT_ONCE // (copies * len(model.record.lives.start)), 1)
    return jax.lax.map(function, samples, batch_size=max(n for n in range(1, most + 1) if count % n == 0))


@Kernel
def _directions(
    model: LifetimeModel, sample: Sample, log_weight: Array, key: Array, now: int
) -> tuple[_StratumLines, Array, Array]:
    """The lines under the posterior, their direction for the lives in place, and that for new lives."""
    pick_key, prior_key = jax.random.split(key)
    kept = resample_logs(pick_key, log_weight, _FOR_DIRECTIONS)
    both = jax.tree.map(
        lambda drawn, prior: jnp.concatenate([drawn[kept], prior]),
        sample,
        model.prior(prior_key, _FOR_DIRECTIONS),
    )
    count = len(model.system.components.names)
    owner = model.record.lives.component
    current = model.current_lives(jnp.asarray(now + 1))
    ages = _mapped(model, partial(_failure_ages, model), both)[:, current].reshape(2, _FOR_DIRECTIONS, count)
    # Among lives that never end, none is short.
    shortest = (ages <= jnp.quantile(ages, _SHORTEST_SHARE, axis=1, keepdims=True, method="lower")) & (
        ages < jnp.inf
    )
    residuals = both.residuals.reshape(2, _FOR_DIRECTIONS, *both.residuals.shape[1:])
    mean = residuals.mean(1)
    way = jnp.sum((residuals - mean[:, None]) * shortest[:, :, None, owner], axis=1)

    # Only the residuals that the life in place depends on, through its own values or its chain's record.
    lives = jnp.arange(len(owner))
    first = lives if model.record.first_of_chain is None else model.record.first_of_chain
    way *= (first == first[current][owner]) & (
        True if model.record.origin is None else model.record.origin == lives
    )
    way += (
        SMALL**0.5
        * (lives == current[owner])
        * (True if model.record.origin is None else model.record.origin == lives)
    )
    length = jax.vmap(lambda one: jnp.sqrt(_by_component(model, jnp.sum(one**2, axis=0))))(way).clip(SMALL)
    unit = way / length[:, None, owner]
    along = _by_component(model, jnp.sum((residuals[0] - mean[0]) * unit[0], axis=1).T)
    spread = along.std(1).clip(1e-3)
    weights = unit[0] / spread[owner]
    axis = _StratumLines(
        unit[0] * spread[owner], weights, _by_component(model, jnp.sum(weights * mean[0], axis=0))
    )
    return (
        axis,
        model.residuals_in_use(axis.direction)[:, current],
        model.residuals_in_use(unit[1])[:, current],
    )


@Kernel
def _thinned_by_severity(
    model: LifetimeModel,
    sample: Sample,
    log_weight: Array,
    new_direction: Array,
    importance: Array,
    measured: Int[Array, " some"],
    key: Array,
    now: int,
    count: int,
) -> tuple[Sample, Array]:
    """`count` of the states, chosen by how severe they are, and their log-weights.

    That is judged by what the lines do not resolve: the common factors, the structure's and the load's
    variables, and the components that were `measured`, whose posterior is a bent ridge.
    """
    system = model.system
    components = system.components
    index = np.arange(len(components.names))

    def of_factors(common: Array) -> Array:
        normals = components.common(common) + components.own_share * _WEAK * new_direction
        return (
            importance @ (1 + jax.vmap(components.law.failure_age)(components.values(normals, index))) ** -2
        )

    def of_structure(one: Sample) -> Array:
        strengths, load = model.time_invariant_values(one)
        intact = jnp.zeros(len(system.member_components), bool)
        return log_exceedance(system, system.structure.capacity(intact, strengths), load, None)

    def of_measured(one: Sample) -> Array:
        values = model.life_values(one, model.current_lives(jnp.asarray(now + 1))[measured])
        return importance[measured] @ (1 + jax.vmap(components.law.failure_age)(values)) ** -2

    severities = [jax.vmap(of_measured)(sample)] if len(measured) else []
    severities += [_mapped(model, of_factors, sample.common)] if components.shared_count else []
    severities += [jax.vmap(of_structure)(sample)] if sample.time_invariant.size else []
    weight = jax.nn.softmax(log_weight)
    tail = jnp.ones_like(weight)
    order = jnp.arange(len(weight))
    for severity in severities:
        order = jnp.argsort(-severity)
        tail *= jnp.zeros_like(weight).at[order].set(jnp.cumsum(weight[order]))
    log_score = -_SEVERITY_POWER * jnp.log(tail + 1 / (_FURTHER * RUNS * len(weight)))
    pick_key, noise_key = jax.random.split(key)
    kept = order[resample_logs(pick_key, (log_weight + log_score)[order], count)]
    chosen = jax.tree.map(lambda leaf: leaf[kept], sample)
    # A state may be chosen often, so whatever the record says nothing of is drawn afresh.
    fresh = standard_normal(noise_key, chosen.residuals.shape)
    chosen = chosen._replace(residuals=jnp.where(model.observed_lives(), chosen.residuals, fresh))
    return chosen, jax.nn.logsumexp(log_weight + log_score) - jnp.log(count) - log_score[kept]


@Kernel
def _strata(model: LifetimeModel, samples: Sample, axis: _StratumLines, now: int) -> Strata:
    """Of one run."""
    by_state = _mapped(model, partial(_points, model, axis, now), samples, POINTS)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), by_state)


def _points(model: LifetimeModel, axis: _StratumLines, now: int, sample: Sample) -> Strata:
    """The points of one future. Each lies as deep in its stratum, by normal probability, as the drawn one."""
    lives = model.record.lives
    beyond = jnp.concatenate([jnp.ones(1), normal_cdf(-_EDGES), jnp.zeros(1)])
    mass = -jnp.diff(beyond)
    drawn = _by_component(model, jnp.sum(axis.weights * sample.residuals, axis=0)) - axis.offset
    stratum = jnp.sum(drawn >= as_float(_EDGES)[:, None], axis=0)
    margin = jnp.finfo(drawn.dtype).eps
    depth = ((jnp.exp(log_normal_cdf(-drawn)) - beyond[stratum + 1]) / mass[stratum]).clip(margin, 1 - margin)
    place = -normal_quantile(jnp.log(beyond[1:, None] + depth * mass[:, None]))
    shift = jnp.where(np.arange(POINTS)[:, None] == stratum, 0, place - drawn)

    def at(shift: Array) -> tuple[Array, Array]:
        moved = sample._replace(residuals=sample.residuals + shift[lives.component] * axis.direction)
        log_density = model.local_log_likelihood(moved) - jnp.sum(moved.residuals**2, axis=0) / 2
        failure = lives.start + _failure_ages(model, moved)
        lost = lost_years(lives.start, failure, jnp.minimum(lives.end, now), model.system.years)
        return _by_component(model, log_density), _by_component(model, lost.T).T  # lives share no year

    log_density, lost = jax.vmap(at)(shift)
    share = jax.nn.softmax(log_density + place**2 / 2 + jnp.log(mass)[:, None], axis=0)
    return Strata(shift.astype("float32"), share.astype("float32"), lost)
