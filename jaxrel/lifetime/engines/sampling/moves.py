"""The proposals of the sampling engine's Markov chains.

A proposal is a preconditioned Crank-Nicolson step (Cotter et al. 2013), which keeps the prior. Observations
of single components then accept or refuse it life by life, so that one sharp measurement does not freeze the
other components. What comes out is reversible for those observations, and the caller accepts it by the rest
of the target (delayed acceptance, Christen and Fox 2005).

Within a level, the step is taken around a centre where the level has moved the population. Around the
origin, every long step would be pulled out of the level.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.lifetime.engines.sampling.curvature import Curvature
from jaxrel.lifetime.model.history import LifetimeModel, Sample

T = TypeVar("T")
_ACCEPTANCE = 0.35  # that step lengths are steered to; the optimum of a random walk is 0.23 to 0.44
_STEERING_GAIN = 0.6  # the change of ln(length) for each unit by which the acceptance is off
_SHORTEST_LOG_STEP = -14.0  # 1e-6: float32 could not tell a shorter step from none
_LONGEST_LOG_STEP_OF_A_LIFE = 0.9  # 2.4 posterior standard deviations, the optimum in one dimension
_SIGNIFICANT_SHIFT = 7.0  # standard errors of a mean over the chains; many, because chains share ancestors
_LEAST_RESIDUAL_SHARE = 0.05  # a residual with less cannot make up for a change of the common factors


class StepLengths(NamedTuple):
    """Logarithms of the adapted step lengths. The last two only ever shorten the first."""

    overall: Float[Array, " 2"]  # of the moves of the common factors, and of the observed lives
    common: Float[Array, ""]
    lives: Float[Array, " lives"]  # in posterior standard deviations


class Reference(NamedTuple):
    """The distribution that proposals keep: N(`centre`, 1) times the components' likelihood ^ `power`."""

    centre: Sample
    power: Array
    curvature: Curvature | None  # None if no component was observed


class Move(NamedTuple):
    """What one proposal is to do. A length is the share of fresh noise in a step, from 0 to 1."""

    of_lives: Array  # whether it moves the observed lives; otherwise it moves the common factors
    length: Array  # the longest step of either
    free_length: Array  # the step of the variables that no observation of a component depends on
    is_jump: Array  # whether the lives take the longest step, however sharply they were measured


def choose(accept: Bool[Array, " chains"], new: T, old: T) -> T:
    """`new` or `old`, chain by chain along the first axis."""
    return jax.tree.map(lambda a, b: jnp.where(accept.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)


def steer(log_step: Array, accept: Array, longest: float = 0) -> Array:
    """Lengthen a step that is accepted too often, and shorten one that is not."""
    change = _STEERING_GAIN * (accept.mean(0, dtype=float) - _ACCEPTANCE)
    return jnp.clip(log_step + change, _SHORTEST_LOG_STEP, longest)


def crank_nicolson(u: Any, centre: Any, noise: Any, length: Array) -> Any:
    """A step from `u` that keeps N(`centre`, 1), in each leaf."""
    shrink = jnp.sqrt(1 - length**2) - 1
    return jax.tree.map(lambda u, centre, noise: u + shrink * (u - centre) + length * noise, u, centre, noise)


def log_tilt(chains: Sample, centre: Sample) -> Float[Array, " chains"]:
    """ln of N(`centre`, 1) over the prior, up to a constant."""
    pairs = zip(jax.tree.leaves(chains), jax.tree.leaves(centre), strict=True)
    return sum((jnp.tensordot(u, c, c.ndim, precision="highest") for u, c in pairs if c.size), jnp.zeros(()))


def centre_of(seeds: Sample, posterior: Sample) -> Sample:
    """How far the seeds lie from the posterior, in the normals where that is more than noise."""

    def shift(now: Array, before: Array) -> Array:
        gap = now.mean(0) - before.mean(0)
        return jnp.where(jnp.abs(gap) > _SIGNIFICANT_SHIFT / len(now) ** 0.5, gap, 0)

    return jax.tree.map(shift, seeds, posterior)


def propose(
    model: LifetimeModel,
    reference: Reference,
    move: Move,
    chains: Sample,
    local: Float[Array, "chains lives"],
    steps: StepLengths,
    noise: Sample,
    log_uniform: Float[Array, "chains lives"],
) -> tuple[Sample, Array, StepLengths]:
    """One move of every chain that keeps the `reference`.

    `local` is each life's log-likelihood. It is returned for the new states, with the adapted `steps`. A move
    of length zero only evaluates it.
    """
    centre, power, curvature = reference
    if curvature is None:
        return crank_nicolson(chains, centre, noise, move.free_length), local, steps

    observed = model.observed_lives()
    new, compensation = _candidate(model, reference, move, chains, steps, noise)
    new_local = jax.vmap(model.local_log_likelihood)(new)
    prior_gain = compensation * (chains.residuals - centre.residuals - compensation / 2)
    gain = sum((prior_gain[:, k] for k in range(prior_gain.shape[1])), power * (new_local - local))

    # Lives that share variables are accepted or refused as one.
    first = model.record.first_of_chain
    accept_each = (log_uniform if first is None else log_uniform[:, first]) < model.over_chains(gain)
    accept_all = (move.length == 0) | (log_uniform[:, 0] < gain.sum(1))
    accept = jnp.where(move.of_lives, accept_each, accept_all[:, None]) | ~observed
    accept |= jnp.isnan(model.over_chains(new_local))  # let through, for the caller to report

    common, campaigns = choose(accept_all, (new.common, new.campaigns), (chains.common, chains.campaigns))
    moved = Sample(
        common, jnp.where(accept[:, None], new.residuals, chains.residuals), new.time_invariant, campaigns
    )
    of_lives = steer(steps.lives, accept_each, _LONGEST_LOG_STEP_OF_A_LIFE)
    steps = steps._replace(
        lives=jnp.where(move.of_lives & ~move.is_jump, of_lives, steps.lives),
        common=jnp.where(move.of_lives | (move.length == 0), steps.common, steer(steps.common, accept_all)),
    )
    return moved, jnp.where(accept, new_local, local), steps


def _candidate(
    model: LifetimeModel, reference: Reference, move: Move, chains: Sample, steps: StepLengths, noise: Sample
) -> tuple[Sample, Float[Array, "chains random lives"]]:
    """The proposed states, and the shift of the residuals in them that offsets that of the common factors."""
    centre, _, curvature = reference
    assert curvature is not None
    observed = model.observed_lives()[:, None]
    allowed = jnp.minimum(jnp.exp(steps.lives)[:, None] / jnp.sqrt(1 + curvature.information), 1)

    length = jnp.minimum(move.length, jnp.where(move.is_jump, 1, allowed))
    length = jnp.where(observed, jnp.where(move.of_lives, length, 0), move.free_length)
    shrunk = curvature.scaled(chains.residuals - centre.residuals, jnp.sqrt(1 - length**2) - 1)
    residuals = chains.residuals + shrunk + curvature.scaled(noise.residuals, length)

    common, campaigns = crank_nicolson(
        (chains.common, chains.campaigns),
        (centre.common, centre.campaigns),
        (noise.common, noise.campaigns),
        jnp.where(move.of_lives, 0, jnp.minimum(move.length, jnp.exp(steps.common))),
    )
    # What the observations constrain is held still while the common factors move.
    offsetting = _offsetting_residuals(model, common - chains.common)
    compensation = curvature.scaled(offsetting, jnp.where(observed, 1 - allowed**2, 0))
    time_invariant = crank_nicolson(
        chains.time_invariant, centre.time_invariant, noise.time_invariant, move.free_length
    )
    return Sample(common, residuals - compensation, time_invariant, campaigns), compensation


def _offsetting_residuals(
    model: LifetimeModel, change: Float[Array, "chains common"]
) -> Float[Array, "chains random lives"]:
    """The change of the residuals that moves each variable as far as this change of the common factors."""
    components = model.system.components
    share = model.of_lives(components.own_share)
    shift = jax.vmap(lambda one: model.of_lives(components.common(one)))(change)
    return jnp.where(share > _LEAST_RESIDUAL_SHARE, 1 / share, 0) * shift
