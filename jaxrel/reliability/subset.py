"""Subset simulation (Au and Beck 2001)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from jaxrel.core.devices import Devices, everywhere, key_for, local, mesh_of, share
from jaxrel.core.errors import require_count
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float
from jaxrel.core.status import Status
from jaxrel.reliability.estimate import Estimate, without_gradient
from jaxrel.reliability.levels import (
    CHAIN_LENGTH,
    Population,
    Score,
    Tally,
    count_level,
    descend,
    first_level,
    log_interval,
    next_threshold,
)
from jaxrel.reliability.monte_carlo import binomial_interval
from jaxrel.reliability.problem import Model, Problem
from jaxrel.variables import RandomVector


class SubsetEstimate(Estimate):
    """Also the levels: P(g < thresholds[i]) is about level_probabilities[i]. Unused entries are NaN."""

    levels: Array
    thresholds: Float[Array, " max_levels"]
    level_probabilities: Float[Array, " max_levels"]


class _State(NamedTuple):
    population: Population
    tally: Tally
    threshold: Array
    level: Array
    history: Float[Array, "max_levels 2"]

    @property
    def descending(self) -> Array:
        """With only failures below the threshold, or nothing at all, this level is the last."""
        value = self.population.value
        return jnp.any((value > 0) & (value < self.threshold)) & (self.population.undefined == 0)


def subset_simulation(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 1000,
    max_levels: int = 40,
    devices: Devices = None,
    throw: bool = True,
) -> SubsetEstimate:
    """P(g <= 0) as a product of levels of probability 0.1, with `samples` (rounded up to tens) in each."""
    problem, mesh = Problem(g, x), mesh_of(devices)
    return local(
        mesh,
        _subset(problem, key_for(mesh, key), *chains_and_levels(problem, samples, max_levels, mesh), mesh),
    ).checked(throw)


def chains_and_levels(
    problem: Problem, samples: int, max_levels: int, mesh: Mesh | None = None
) -> tuple[int, int]:
    """The checked sizes of a run."""
    samples = require_count("samples", samples, 2 * CHAIN_LENGTH, 1e7)
    problem.require_room(samples)
    return -(-samples // (CHAIN_LENGTH * share(mesh))) * share(mesh), require_count(
        "max_levels", max_levels, 1, 1000
    )


def descend_to_zero(
    score: Score,
    key: Array,
    population: Population,
    tally: Tally,
    max_levels: int,
    tilt: Score | None = None,
    mesh: Mesh | None = None,
    affordable: Array | None = None,
) -> _State:
    """Go down from this first level until the samples at or below zero can be counted.

    It ends sooner at `max_levels`, or at the levels that are `affordable`; both count the first.
    """
    most = max_levels if affordable is None else jnp.minimum(max_levels, affordable)

    def unfinished(state: _State) -> Array:
        return state.descending & (state.level < most)

    def advance(state: _State) -> _State:
        level_key = jax.random.fold_in(key, state.level)
        population, tally = descend(
            score, level_key, state.population, state.tally, state.threshold, tilt, mesh
        )
        history = state.history.at[state.level - 1].set(jnp.stack([state.threshold, tally.log_probability]))
        return _State(population, tally, next_threshold(population.value), state.level + 1, history)

    history = jnp.full((max_levels, 2), jnp.nan, float)
    start = _State(population, tally, next_threshold(population.value), jnp.asarray(1), history)
    return jax.lax.while_loop(unfinished, advance, start)


@eqx.filter_jit
def _subset(problem: Problem, key: Array, chains: int, max_levels: int, mesh: Mesh | None) -> SubsetEstimate:
    key = fast_key(key)

    start = first_level(problem, jax.random.fold_in(key, 0), chains, problem.dimension, mesh)
    population, tally, threshold, levels, history = descend_to_zero(
        problem, key, *start, max_levels, mesh=mesh
    )

    failed = population.value <= 0
    count = as_float(failed.sum())
    # A few failures at the last allowed level still give an estimate, with the wide interval they earn.
    code = jnp.select(
        [population.undefined > 0, count > 0, threshold <= population.value.min()],
        [Status.UNDEFINED, Status.OK, Status.STALLED],
        Status.NO_FAILURE,
    )
    tally = count_level(tally, failed)
    cov, interval = log_interval(tally)
    independent = levels == 1
    cov = jnp.where(independent, jnp.sqrt(1 / count - 1 / failed.size), cov)
    interval = jnp.where(
        independent, binomial_interval(count, failed.size - count), jnp.exp(interval.clip(max=0))
    )
    history = history.at[levels - 1].set(jnp.stack([0, tally.log_probability]))
    answer = lambda value: jnp.where(code == Status.OK, value, jnp.nan)
    result = SubsetEstimate(
        code=code,
        undefined=population.undefined,
        batches=1 + levels * (CHAIN_LENGTH - 1),
        batch_size=chains,
        log_probability=answer(tally.log_probability),
        cov=answer(cov),
        interval=answer(interval),
        method="Subset simulation",
        levels=levels,
        thresholds=history[:, 0],
        level_probabilities=jnp.exp(history[:, 1]),
    )
    return without_gradient(everywhere(mesh, result), problem.probe())
