"""The Markov chains of one stage of the sampling engine, grown from the seeds that the last stage left.

They keep the stage's target: the prior, times the likelihood to a power, times the weight of a level.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.noise import standard_normal
from jaxrel.core.special import normal_cdf
from jaxrel.lifetime.engines.sampling.curvature import curvature_at
from jaxrel.lifetime.engines.sampling.importance import YearRange, auxiliary_ages, log_score
from jaxrel.lifetime.engines.sampling.moves import (
    Move,
    Reference,
    StepLengths,
    choose,
    crank_nicolson,
    log_tilt,
    propose,
    steer,
)
from jaxrel.lifetime.model.history import LifetimeModel, Sample

CHAIN_LENGTH = 16
_EDGE = 2.0  # below a level, the weight falls with the score to this power
# The step length is steered by the mean acceptance. States that need many components to have failed accept
# far less than that, so within a level every other pair of moves is no longer than this.
_SHORT_STEP = 0.45
# A measured life gets this many moves for each evaluation of the structure, which costs far more. Short ones
# follow the measurement's ridge, and jumps between them find it. The count is odd, so that the order reads
# the same backwards and the whole is reversible.
SWEEPS_IF_MEASURED = 5


class Particles(NamedTuple):
    """States of the chains along the first axis, with what was computed of them."""

    sample: Sample
    jitter: Float[Array, " chains"]  # a standard normal that shifts the auxiliary times
    local: Float[Array, "chains lives"]  # the log-likelihood of the observations of each life
    whole: Float[Array, " chains"]  # that of the observations of the whole structure
    log_failure: Float[Array, "chains times"]
    failure_age: Float[Array, "chains lives"]

    @property
    def log_likelihood(self) -> Float[Array, " chains"]:
        return self.local.sum(1) + self.whole


class Target(NamedTuple):
    """The distribution of one stage."""

    power: Array  # of the likelihood
    level: Array  # ln of the score from which a state has full weight; 0 before the first level
    log_means: Float[Array, " times"]  # that the score divides by
    years: YearRange  # that the score looks at

    def log_scores(self, model: LifetimeModel, particles: Particles) -> Float[Array, " chains"]:
        score = partial(log_score, model, self.years, self.log_means)
        return jax.vmap(score)(particles.log_failure, normal_cdf(particles.jitter))


class Grown(NamedTuple):
    """The chains of a stage."""

    last: Particles
    visited: Particles  # every state of every chain (Dau and Chopin 2022)
    steps: StepLengths
    undefined: Array  # whether the model gave NaN for any proposal


class _Position(NamedTuple):
    particles: Particles
    log_weight: Array  # the level's weight over the centre's tilt
    steps: StepLengths


def log_level_weight(log_score: Array, level: Array) -> Array:
    """The soft edge of a level: full weight above it, and a power of the score below."""
    return _EDGE * jnp.minimum(log_score - level, 0)


def grow(
    model: LifetimeModel,
    key: Array,
    target: Target,
    centre: Sample,
    seeds: Particles,
    steps: StepLengths,
    sweeps: Array,
) -> Grown:
    """A chain of `CHAIN_LENGTH` states from each seed. The first state is the seed, evaluated afresh."""
    curvature = curvature_at(model, seeds.sample, target.power) if model.local_methods else None
    step: Any = partial(
        _metropolis_step, model, key, target, Reference(centre, target.power, curvature), sweeps
    )
    start = _Position(seeds, jnp.zeros_like(seeds.whole), steps)
    visited: Particles
    undefined: Array
    end, (visited, undefined) = jax.lax.scan(step, start, jnp.arange(CHAIN_LENGTH))
    visited = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), visited)
    return Grown(end.particles, visited, end.steps, undefined.any())


def _metropolis_step(
    model: LifetimeModel,
    key: Array,
    target: Target,
    reference: Reference,
    sweeps: Array,
    old: _Position,
    number: Array,
) -> tuple[_Position, tuple[Particles, Array]]:
    """Step `number` of every chain. Odd steps move the observed lives, and even ones the common factors."""
    stays = number == 0
    kind = number % 2
    shortened = (number % 4 >= 2) & (target.level > 0)
    length = jnp.minimum(jnp.exp(old.steps.overall[kind]), jnp.where(shortened, _SHORT_STEP, 1))
    length = jnp.where(stays, 0, length)
    sweep = partial(_sweep, model, jax.random.fold_in(key, number), reference, kind == 1, length)
    start = old.particles, old.steps, old.log_weight
    new, steps, log_uniform = jax.lax.fori_loop(0, jnp.where(kind == 1, sweeps, 1), sweep, start)

    # While the likelihood is tempered in, the structure is needed only for evidence about it.
    needs_structure = model.has_global_evidence | (target.power >= 1)
    new = jax.lax.cond(needs_structure, partial(_with_history, model, target.years), lambda same: same, new)
    log_weight = jnp.where(target.level > 0, log_level_weight(target.log_scores(model, new), target.level), 0)
    log_weight -= log_tilt(new.sample, reference.centre)
    gain = log_weight - old.log_weight + target.power * (new.whole - old.particles.whole)
    accept = stays | (log_uniform < gain)

    steered = ~stays & ~shortened & (jnp.arange(2) == kind)
    steps = steps._replace(overall=jnp.where(steered, steer(steps.overall, accept), steps.overall))
    undefined = jnp.isnan(new.log_likelihood + new.log_failure.sum(1) - new.failure_age.sum(1))
    now, log_weight = choose(accept, (new, log_weight), (old.particles, old.log_weight))
    return _Position(now, log_weight, steps), (now, undefined)


def _sweep(
    model: LifetimeModel,
    key: Array,
    reference: Reference,
    of_lives: Array,
    length: Array,
    number: Array,
    state: tuple[Particles, StepLengths, Array],
) -> tuple[Particles, StepLengths, Array]:
    """One proposal, with a spare logarithm of a uniform number for the caller's own acceptance."""
    old, steps, _ = state
    chains, lives = old.local.shape
    # One draw of each kind: every further one costs half a second to compile.
    normal_key, uniform_key = jax.random.split(jax.random.fold_in(key, number))
    noise = standard_normal(normal_key, (chains, 1 + model.dimension))
    log_uniform = jnp.log(jax.random.uniform(uniform_key, (chains, 1 + lives), jnp.float32)).astype(float)
    move = Move(of_lives, length, free_length=jnp.where(number == 0, length, 0), is_jump=number % 2 == 1)
    sample, local, steps = propose(
        model, reference, move, old.sample, old.local, steps, model.samples(noise[:, 1:]), log_uniform[:, 1:]
    )
    jitter = crank_nicolson(old.jitter, 0, noise[:, 0], move.free_length)
    return old._replace(sample=sample, jitter=jitter, local=local), steps, log_uniform[:, 0]


def _with_history(model: LifetimeModel, years: YearRange, particles: Particles) -> Particles:
    """`particles`, with the structure followed through the years and the auxiliary times."""

    def follow(sample: Sample, jitter: Array) -> tuple[Array, Array, Array]:
        history = model.follow(sample, auxiliary_ages(model, years, normal_cdf(jitter)))
        return history.log_likelihood, history.log_failure, history.failure_age

    whole, log_failure, failure_age = jax.vmap(follow)(particles.sample, particles.jitter)
    return particles._replace(whole=whole, log_failure=log_failure, failure_age=failure_age)
