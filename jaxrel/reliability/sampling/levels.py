"""One level of subset simulation: choose a threshold, then refill the population below it.

Au and Beck (2001), with the adaptive conditional sampling of Papaioannou et al. (2015). Where g has a
gradient and the level is nearly a half-space, most steps draw independent samples instead: see `half_space`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxrel.core.devices import AXIS, own_key, sharded, share
from jaxrel.core.noise import standard_normal
from jaxrel.core.resampling import resample
from jaxrel.core.special import as_float, log_normal_cdf, student_95
from jaxrel.reliability.sampling.half_space import Draws, HalfSpace, Linearise, half_space

CHAIN_LENGTH = 10  # so each level has probability 0.1
_ACCEPTANCE = 0.4  # that the step length is steered to
_GAIN = 0.7  # of that steering
_LAG = 3  # levels whose correlation the error estimate follows

Score = Callable[[Float[Array, " dimension"]], Float[Array, ""]]
_FIRST_STEP = 0.8  # the share of fresh noise in the first proposals
_MOST_CONCENTRATION = 0.75  # of the survivors in one family, for which the variance is still corrected
_CHAINS_FOR_SPREAD = 30  # with fewer seeds, their standard deviations are too noisy to follow


class Population(NamedTuple):
    """The samples of one level: every state of every chain, its score, and the chains' step length."""

    u: Float[Array, "length chains dimension"]
    value: Float[Array, "length chains"]
    log_step: Float[Array, ""]
    undefined: Int[Array, ""]


class Genealogy(NamedTuple):
    """The log-probability of the levels so far, and its variance from the chains' family tree.

    Chains that descend from one ancestor err together, so the variance shows in how unevenly the
    ancestors share the survivors (Chan and Lai 2013). Looking back a fixed number of levels keeps enough
    ancestors alive to measure that (Olsson and Douc 2019).
    """

    log_probability: Float[Array, ""]
    variance: Float[Array, ""]
    ancestors: Int[Array, "lag chains"]  # of each chain: itself, and then its forebears
    unevenness: Float[Array, " lag"]  # among those, before the present level
    families: Float[Array, ""]  # the least effective number of ancestors seen


def first_level(
    score: Score, key: Array, chains: int, dimension: int, mesh: Mesh | None = None
) -> tuple[Population, Genealogy]:
    """Independent samples of the variables, laid out as chains."""

    def draw() -> tuple[Array, Array]:
        u = standard_normal(own_key(mesh, key), (CHAIN_LENGTH, chains // share(mesh), dimension))
        return u, jax.vmap(jax.vmap(score))(u)

    u, value = sharded(mesh, draw, (), (1, 1))()
    ancestors = jnp.tile(jnp.arange(chains, dtype="int32"), (_LAG + 1, 1))
    return (
        Population(u, value, jnp.log(as_float(_FIRST_STEP)), jnp.isnan(value).sum(dtype="int32")),
        Genealogy(as_float(0), as_float(0), ancestors, jnp.zeros(_LAG + 1), as_float(chains)),
    )


def next_threshold(value: Float[Array, "length chains"]) -> Float[Array, ""]:
    """A value with about a tenth of the samples strictly below it; the least one if all are equal."""
    value, least = value.ravel(), value.min()
    # Only the rank is found in float32, which is several times faster; scaling keeps it from tying.
    finite = jnp.isfinite(value)
    least_finite = jnp.min(value, where=finite, initial=jnp.inf)
    above = jnp.where(finite, value - least_finite, value)
    scale = jnp.min(above, where=above > 0, initial=jnp.finfo(value.dtype).max)
    rank = (above / scale).astype(jnp.float32)
    lowest = jax.lax.top_k(-rank, value.size // CHAIN_LENGTH + 1)[0]
    # A minimum, because for a slice of them XLA would sort it all.
    threshold = jnp.min(value, where=rank >= -lowest.min(), initial=jnp.inf)
    # On a plateau that holds the lowest tenth, step to its edge.
    beyond = jnp.min(value, where=value > least, initial=jnp.inf)
    return jnp.where(threshold > least, threshold, jnp.where(value.max() > least, beyond, least))


def count_level(genealogy: Genealogy, inside: Bool[Array, "length chains"]) -> Genealogy:
    """Multiply the probability by the share of samples that lie `inside`."""
    chains = inside.shape[1]
    survivors = as_float(inside.sum(0))
    total = survivors.sum()
    shares = jax.vmap(lambda line: jax.ops.segment_sum(survivors, line, chains))(genealogy.ancestors) / total
    concentration = jnp.sum(shares**2, axis=1)
    unevenness = concentration - 1 / chains
    # An estimate's own share of the mean hides that much of its deviation.
    gain = (unevenness[-1] - genealogy.unevenness[-1]) / (
        1 - jnp.minimum(concentration[-1], _MOST_CONCENTRATION)
    )
    return Genealogy(
        genealogy.log_probability + jnp.log(total / inside.size),
        genealogy.variance + gain,
        genealogy.ancestors,
        unevenness,
        jnp.minimum(genealogy.families, 1 / concentration[-1]),
    )


def log_interval(genealogy: Genealogy) -> tuple[Array, Array]:
    """The coefficient of variation of the probability, and the 95 % interval of its logarithm."""
    # Independent samples would give this much, and chains cannot do better.
    samples = CHAIN_LENGTH * genealogy.ancestors.shape[1]
    if_independent = (1 / samples - genealogy.log_probability) / samples
    variance = jnp.maximum(genealogy.variance, if_independent)
    half = student_95(2 + genealogy.families) * jnp.sqrt(variance)
    # The estimate is right on average, so its logarithm is low by half its variance.
    centre = genealogy.log_probability + jnp.minimum(variance, half) / 2
    return jnp.sqrt(jnp.expm1(variance)), centre + jnp.stack([-half, half])


class _OneLevel(NamedTuple):
    """What the chains of one level have in common."""

    score: Score
    threshold: Array  # that they stay below
    spread: Float[Array, " dimension"]  # each variable's step, relative to the others
    half_space: HalfSpace | None
    log_likelihood: Score | None
    mesh: Mesh | None


def descend(
    score: Score,
    key: Array,
    population: Population,
    genealogy: Genealogy,
    threshold: Array,
    log_likelihood: Score | None = None,
    mesh: Mesh | None = None,
    linearise: Linearise | None = None,
) -> tuple[Population, Genealogy]:
    """Count the samples below `threshold`, and grow a chain that stays below it from each.

    With a `log_likelihood`, the chains follow the posterior by Metropolis's rule. The last variable's noise
    decides that, so neither function may read this variable. With a `mesh` each device grows its share of the
    chains, while the threshold, the seeds and the step length are those of all. If there is a way to
    `linearise` the score, it is used once.
    """
    _, chains, dimension = population.u.shape
    inside = population.value < threshold
    genealogy = count_level(genealogy, inside)
    seed_key, noise_key = jax.random.split(key)

    # Ties can make the survivors more or fewer than the chains.
    seeds = resample(seed_key, as_float(inside.ravel()), chains)
    u = population.u.reshape(-1, dimension)[seeds]
    value = population.value.ravel()[seeds]
    genealogy = genealogy._replace(
        ancestors=genealogy.ancestors.at[1:].set(genealogy.ancestors[:-1, seeds % chains]),
        unevenness=jnp.concatenate([jnp.zeros(1), genealogy.unevenness[:-1]]),
    )
    around = None if linearise is None else half_space(u, linearise, threshold, genealogy.log_probability)
    level = _OneLevel(score, threshold, _spread(u), around, log_likelihood, mesh)
    grow = partial(_grow_chains, level, noise_key, population.log_step)
    grown = sharded(mesh, grow, (0, 0), Population(1, 1, None, None))(u, value)  # type: ignore[arg-type]
    return grown._replace(undefined=population.undefined + grown.undefined), genealogy


def _grow_chains(level: _OneLevel, key: Array, log_step: Array, u: Array, value: Array) -> Population:
    """A chain from each of this device's seeds `u`. The seed is its first state."""
    noise = standard_normal(own_key(level.mesh, key), (CHAIN_LENGTH - 1, *u.shape))
    log_likelihood = as_float(0) if level.log_likelihood is None else jax.vmap(level.log_likelihood)(u)
    start = Population(u, value, log_step, jnp.int32(0)), log_likelihood
    visited: tuple[Array, Array]
    draws = None if level.half_space is None else level.half_space.draws(noise)
    (last, _), visited = jax.lax.scan(
        lambda state, given: _conditional_step(level, *state, *given), start, (noise, draws)
    )
    return Population(
        u=jnp.concatenate([u[None], visited[0]]),
        value=jnp.concatenate([value[None], visited[1]]),
        log_step=last.log_step,
        undefined=last.undefined if level.mesh is None else jax.lax.psum(last.undefined, AXIS),
    )


def _conditional_step(
    level: _OneLevel, state: Population, log_likelihood: Array, noise: Array, draws: Draws | None
) -> tuple[tuple[Population, Array], tuple[Array, Array]]:
    """One step of every chain: u' = sqrt(1 - sigma^2) u + sigma noise, kept if it stays in the level.

    That proposal keeps the standard normal, so only the threshold decides (Papaioannou et al. 2015).
    """
    sigma = jnp.minimum(jnp.exp(state.log_step) * level.spread, 1)
    proposal = jnp.sqrt(1 - sigma**2) * state.u + sigma * noise
    allowed: Array | bool = True
    if level.half_space is not None and draws is not None:
        proposal, allowed = level.half_space.proposal(state.u, proposal, noise, draws)
    proposed = jax.vmap(level.score)(proposal)
    accept = allowed & (proposed < level.threshold)
    undefined = jnp.isnan(proposed)
    if level.log_likelihood is not None:
        offered = jax.vmap(level.log_likelihood)(proposal)
        accept &= log_normal_cdf(noise[:, -1]) < offered - log_likelihood
        log_likelihood = jnp.where(accept, offered, log_likelihood)
        undefined |= jnp.isnan(offered)

    acceptance = accept.mean(dtype=float)
    acceptance = acceptance if level.mesh is None else jax.lax.pmean(acceptance, AXIS)
    gain = _GAIN if draws is None else jnp.where(draws.used, 0, _GAIN)
    longest = -jnp.log(level.spread.min())  # at which every variable is drawn afresh
    state = Population(
        u=jnp.where(accept[:, None], proposal, state.u),
        value=jnp.where(accept, proposed, state.value),
        log_step=jnp.minimum(state.log_step + gain * (acceptance - _ACCEPTANCE), longest),
        undefined=state.undefined + undefined.sum(dtype="int32"),
    )
    return (state, log_likelihood), (state.u, state.value)


def _spread(seeds: Float[Array, "chains dimension"]) -> Float[Array, " dimension"]:
    """Each variable's step, relative to the others.

    Only a variable that the level clearly confines gets a shorter one. Following the seeds' every
    fluctuation would slow the chains just where they are bunched, and bias the result.
    """
    if len(seeds) < _CHAINS_FOR_SPREAD:
        return jnp.ones(seeds.shape[1])
    std = seeds.std(axis=0)
    return jnp.where(std > 0, jnp.minimum(2 * std, 1), 1)
