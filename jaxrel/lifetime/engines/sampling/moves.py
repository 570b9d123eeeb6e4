"""The Markov moves of the sampling engine.

A proposal is a preconditioned Crank-Nicolson step, which keeps the prior. Observations of single
components then accept or refuse it component by component, so that one sharp measurement does not
freeze the other components. What comes out is reversible for those observations, and the caller
accepts it by the rest of the target. Within a level, the step is taken around where the level has moved
the population, and not around the origin, which would pull every long step out of the level.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.lifetime.model.history import Model, Sample

T = TypeVar("T")
_ACCEPTANCE = 0.35
_SHARP = 0.3  # a life whose step must be shorter than this is held still while the shared normals move


class Steps(NamedTuple):
    """Logarithms of the step lengths. The last two only ever shorten the first."""

    overall: Float[Array, " 2"]  # of even and of odd moves
    shared: Float[Array, ""]
    own: Float[Array, " lives"]


def choose(accept: Array, new: T, old: T) -> T:
    """Chain by chain, along the first axis."""
    return jax.tree.map(lambda a, b: jnp.where(accept.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)


def steer(log_step: Array, accept: Array) -> Array:
    """Lengthen a step that is accepted too often, and shorten one that is not."""
    return jnp.clip(log_step + 0.6 * (accept.mean(0, dtype=float) - _ACCEPTANCE), -14, 0)


def _nudge(u: Any, centre: Any, noise: Any, log_step: Array) -> Any:
    step = jnp.exp(log_step)
    return jax.tree.map(
        lambda u, c, noise: u + (jnp.sqrt(1 - step**2) - 1) * (u - c) + step * noise, u, centre, noise
    )


def log_tilt(chains: Sample, centre: Sample) -> Float[Array, " chains"]:
    """ln of N(`centre`, 1) over the prior, up to a constant."""
    pairs = zip(jax.tree.leaves(chains), jax.tree.leaves(centre), strict=True)
    return sum((jnp.tensordot(u, c, c.ndim, precision="highest") for u, c in pairs if c.size), jnp.zeros(()))


def centre_of(seeds: Sample, posterior: Sample) -> Sample:
    """How far the seeds lie from the posterior, in the normals where that is more than noise."""

    def shift(now: Array, before: Array) -> Array:
        gap = now.mean(0) - before.mean(0)
        return jnp.where(jnp.abs(gap) > 7 / len(now) ** 0.5, gap, 0)

    return jax.tree.map(shift, seeds, posterior)


def propose(
    model: Model,
    chains: Sample,
    centre: Sample,
    local: Float[Array, "chains lives"],
    noise: Sample,
    log_uniform: Float[Array, "chains lives"],
    power: Array,
    steps: Steps,
    number: Array,
) -> tuple[Sample, Array, Steps]:
    """Move `number` of every chain, which keeps N(`centre`, 1) x local likelihood ^ `power`.

    Odd moves shift the observed lives, each accepted by itself. Even ones shift the shared normals.
    Move 0 only evaluates.
    """
    stay, apart = number == 0, number % 2 == 1
    overall = jnp.where(stay, -jnp.inf, steps.overall[number % 2])
    if not model.local_methods:
        return _nudge(chains, centre, noise, overall), local, steps

    components, observed = model.system.components, model.observed_lives()
    own_step = jnp.where(observed, jnp.where(apart, jnp.minimum(overall, steps.own), -jnp.inf), overall)
    shared_step = jnp.where(apart, -jnp.inf, jnp.minimum(overall, steps.shared))
    shared, campaigns = _nudge(
        (chains.shared, chains.campaigns),
        (centre.shared, centre.campaigns),
        (noise.shared, noise.campaigns),
        shared_step,
    )
    share = model.of_lives(components.own_share)
    hold = jnp.where((share > 0.05) & (steps.own < jnp.log(_SHARP)), 1 / share, 0)
    back = hold * jax.vmap(lambda change: model.of_lives(components.common(change)))(shared - chains.shared)
    lasting = _nudge(chains.lasting, centre.lasting, noise.lasting, overall)
    new = Sample(shared, _nudge(chains.own, centre.own, noise.own, own_step) - back, lasting, campaigns)
    new_local = jax.vmap(model.local_log_likelihood)(new)

    prior_gain = back * (chains.own - centre.own - back / 2)
    gain = sum((prior_gain[:, k] for k in range(len(share))), power * (new_local - local))
    # Lives that share variables are accepted or refused as one.
    first = model.record.first_of_chain
    each = (log_uniform if first is None else log_uniform[:, first]) < model.over_chains(gain)
    together = stay | (log_uniform[:, 0] < gain.sum(1))
    # NaN is let through, for the caller to report.
    by_life = jnp.where(apart, each, together[:, None]) | ~observed | jnp.isnan(model.over_chains(new_local))
    shared, campaigns = choose(together, (shared, campaigns), (chains.shared, chains.campaigns))
    moved = Sample(shared, jnp.where(by_life[:, None], new.own, chains.own), lasting, campaigns)
    steps = steps._replace(
        own=jnp.where(apart, steer(steps.own, each), steps.own),
        shared=jnp.where(apart | stay, steps.shared, steer(steps.shared, together)),
    )
    return moved, jnp.where(by_life, new_local, local), steps
