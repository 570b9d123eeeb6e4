"""Subset simulation (Au and Beck 2001)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from jaxrel.core import figures
from jaxrel.core.devices import Devices, everywhere, key_for, local, mesh_of, share
from jaxrel.core.errors import require_count
from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.core.noise import fast_key
from jaxrel.core.ratio import binomial_interval
from jaxrel.core.special import as_float
from jaxrel.core.status import Status, if_ok
from jaxrel.core.trees import frozen
from jaxrel.reliability.estimate import Estimate, widened
from jaxrel.reliability.form.search import tangent
from jaxrel.reliability.problem import Model, Points, Problem
from jaxrel.reliability.sampling.derivatives import Failures, chains_for, slopes, with_gradient
from jaxrel.reliability.sampling.half_space import Linearise
from jaxrel.reliability.sampling.levels import (
    CHAIN_LENGTH,
    Genealogy,
    Population,
    Score,
    count_level,
    descend,
    first_level,
    log_interval,
    next_threshold,
)
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables import RandomVector

_MOST_SAMPLES = 10**8  # in a level; float32 still counts its survivors exactly


class SubsetEstimate(Estimate):
    """An estimate with its levels. Unused entries are NaN.

    Attributes:
        levels: How many there were.
        thresholds: The value of g that bounds each.
        level_probabilities: The estimate of P(g < threshold) for each.
    """

    levels: Array
    thresholds: Float[Array, " max_levels"]
    level_probabilities: Float[Array, " max_levels"]
    _gradients: Array | int = 0

    @property
    def evaluations(self) -> int | Array:
        """The number of times that the model was evaluated, with or without its gradient."""
        samples = super().evaluations
        return samples + (int(self._gradients) if isinstance(samples, int) else self._gradients)

    def _draw(self) -> Any:
        figure, (axes,) = figures.new()
        axes.semilogy(self.thresholds, self.level_probabilities, "o-", color=figures.BLUE, label="levels")
        axes.plot([0, 0], self.interval, "_-", color=figures.RED, label="95 % interval", markersize=10)
        axes.set(xlabel="threshold on the limit state", ylabel="probability to be below it")
        axes.set_title(f"Subset simulation: {self.probability:.2e} in {self.levels} levels")
        axes.legend(**figures.LEGEND)
        return figure


class Descent(NamedTuple):
    """A subset simulation between two levels. `history` holds each level's threshold and log-probability."""

    population: Population
    genealogy: Genealogy
    threshold: Array
    level: Array
    history: Float[Array, "max_levels 2"]

    @property
    def descending(self) -> Array:
        """With only failures below the threshold, or nothing at all, this level is the last."""
        value = self.population.value
        return jnp.any((value > 0) & (value < self.threshold)) & (self.population.undefined == 0)


@watching_solvers
def subset_simulation(
    g: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 1000,
    max_levels: int = 40,
    devices: Devices = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> SubsetEstimate:
    """P(g <= 0) as a product of levels of probability 0.1 (Au and Beck 2001).

    It follows the values of g, so it can miss a region to which they do not lead. One gradient of g in
    each level lets the chains draw independent samples wherever g is nearly linear.

    `jax.grad` gives the derivatives of its probability, in any parameter of g or of the variables.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        samples: The samples in each level, rounded up to tens.
        max_levels: The most levels to go through.
        devices: The devices to spread the work over: `"all"`, a count or a list.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval, and the levels.

    Examples:
        >>> x = rel.RandomVector({"u": rel.Normal(mean=0, std=1)})
        >>> result = rel.subset_simulation(lambda v: 4 - v["u"], x, key=jax.random.key(0), samples=10_000)
        >>> print(f"{result.beta:.1f}")
        4.0
    """
    problem = Problem(g, x, batch_size=batch_size)
    mesh = mesh_of(devices)
    chains, max_levels = chains_and_levels(problem, samples, max_levels, mesh)
    if is_eager():
        return local(mesh, _subset(problem, key_for(mesh, key), chains, max_levels, mesh, False)[0]).checked(
            throw
        )
    problem = problem.opened()
    result, failures = _subset(frozen(problem), key_for(mesh, key), chains, max_levels, mesh, True)
    found = slopes(
        problem, failures, result.checked(throw).log_probability, key, chains=chains_for(chains), throw=throw
    )
    return with_gradient(result, found)


def chains_and_levels(
    problem: Problem, samples: int, max_levels: int, mesh: Mesh | None = None
) -> tuple[int, int]:
    """The checked sizes of a run. The chains are a multiple of the devices."""
    samples = require_count("samples", samples, 2 * CHAIN_LENGTH, _MOST_SAMPLES)
    problem.require_room(samples, share(mesh))
    chains = -(-samples // (CHAIN_LENGTH * share(mesh))) * share(mesh)
    return chains, require_count("max_levels", max_levels, 1, 1000)


def descend_to_zero(
    score: Score,
    key: Array,
    population: Population,
    genealogy: Genealogy,
    max_levels: int,
    log_likelihood: Score | None = None,
    mesh: Mesh | None = None,
    affordable: Array | None = None,
    linearise: Linearise | None = None,
) -> Descent:
    """Go down from this first level until the samples at or below zero can be counted.

    It ends sooner at `max_levels`, or at the levels that are `affordable`; both count the first.
    """
    most = max_levels if affordable is None else jnp.minimum(max_levels, affordable)

    def unfinished(state: Descent) -> Array:
        return state.descending & (state.level < most)

    def advance(state: Descent) -> Descent:
        level_key = jax.random.fold_in(key, state.level)
        population, genealogy = descend(
            score,
            level_key,
            state.population,
            state.genealogy,
            state.threshold,
            log_likelihood,
            mesh,
            linearise,
        )
        history = state.history.at[state.level - 1].set(
            jnp.stack([state.threshold, genealogy.log_probability])
        )
        return Descent(population, genealogy, next_threshold(population.value), state.level + 1, history)

    history = jnp.full((max_levels, 2), jnp.nan, float)
    start = Descent(population, genealogy, next_threshold(population.value), jnp.asarray(1), history)
    return jax.lax.while_loop(unfinished, advance, start)


def _failed_runs_lowest(problem: Problem, u: Points) -> Array:
    """g, with -inf kept for a solver's failed runs."""
    value = problem.values(u)
    return jnp.where(jnp.isnan(value), -jnp.inf, jnp.maximum(value, jnp.finfo(value.dtype).min))


@Kernel
def _subset(
    problem: Problem, key: Array, chains: int, max_levels: int, mesh: Mesh | None, keep: bool
) -> tuple[SubsetEstimate, Failures | None]:
    """One run, and its failures if it is to `keep` them. A run of one level has Monte Carlo's interval."""
    key = fast_key(key)
    uses_gradient = not problem.is_external and problem.has_gradient()

    score = partial(_failed_runs_lowest, problem) if problem.has_solver else problem.values
    start = first_level(score, jax.random.fold_in(key, 0), chains, problem.dimension, mesh)
    population, genealogy, threshold, levels, history = descend_to_zero(
        score,
        key,
        *start,
        max_levels,
        mesh=mesh,
        linearise=partial(tangent, problem) if uses_gradient else None,
    )

    failed = population.value <= 0
    count = as_float(failed.sum())
    # A few failures at the last allowed level still give an estimate, with the wide interval they earn.
    code = jnp.select(
        [population.undefined > 0, count > 0, threshold <= population.value.min()],
        [Status.UNDEFINED, Status.OK, Status.STALLED],
        Status.NO_FAILURE,
    )
    genealogy = count_level(genealogy, failed)
    cov, interval = log_interval(genealogy)
    independent = levels == 1
    cov = jnp.where(independent, jnp.sqrt(1 / count - 1 / failed.size), cov)
    interval = jnp.where(
        independent, binomial_interval(count, failed.size - count), jnp.exp(interval.clip(max=0))
    )
    history = history.at[levels - 1].set(jnp.stack([0, genealogy.log_probability]))
    answer = partial(if_ok, code)
    lost = jnp.sum(population.value == -jnp.inf, dtype="int32") * problem.has_solver
    share = lost / jnp.maximum(count, 1)
    result = SubsetEstimate(
        code=code,
        undefined=population.undefined + lost,
        batches=1 + levels * (CHAIN_LENGTH - 1),
        batch_size=chains,
        log_probability=answer(genealogy.log_probability),
        cov=answer(cov),
        interval=answer(widened(interval, share)),
        undefined_share=share,
        method="Subset simulation",
        levels=levels,
        _gradients=uses_gradient * (levels - 1),
        thresholds=history[:, 0],
        level_probabilities=jnp.exp(history[:, 1]),
    )
    return everywhere(mesh, (result, Failures(population.points, as_float(failed.ravel())) if keep else None))
