"""One level of subset simulation: choose a threshold, then refill the population below it.

Au and Beck (2001), with the adaptive conditional sampling of Papaioannou et al. (2015). Where g has a
gradient and the level is nearly a half-space, most steps draw independent samples instead: see `half_space`.

The chains lie in blocks, along the last axis. One block after another is grown, so that on a CPU it stays in
the cache.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxrel.core.devices import AXIS, chunk_for_device, own_key, sharded, share
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float, log_normal_cdf, student_95
from jaxrel.reliability.problem import Points
from jaxrel.reliability.sampling.half_space import HalfSpace, Linearise, half_space

CHAIN_LENGTH = 10  # so each level has probability 0.1
_ACCEPTANCE = 0.4  # that the step length is steered to
_GAIN = 0.7  # of that steering
_LAG = 3  # levels whose correlation the error estimate follows

Score = Callable[[Points], Float[Array, " samples"]]
_BLOCK = 2**14  # numbers in one step of a block, on a CPU
_LEAST_BLOCK = 128  # chains, however many variables each has
_ENOUGH = 2**13  # samples of a level, from which its threshold and its proposals are chosen
_FIRST_STEP = 0.8  # the share of fresh noise in the first proposals
_MOST_CONCENTRATION = 0.75  # of the survivors in one family, for which the variance is still corrected
_CHAINS_FOR_SPREAD = 30  # with fewer seeds, their standard deviations are too noisy to follow


class Population(NamedTuple):
    """The samples of one level: every state of every chain, its score, and the chains' step length."""

    u: Float[Array, "blocks length dimension chains"]
    value: Float[Array, "blocks length chains"]
    log_step: Float[Array, ""]
    undefined: Int[Array, ""]

    @property
    def points(self) -> Points:
        """In the order of `value.ravel()`."""
        return jnp.moveaxis(self.u, 2, 0).reshape(self.u.shape[2], -1)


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


def _block_size(chains: int, dimension: int) -> int:
    """The most chains that suit the device and divide these evenly; all of them if only few would."""
    most = max(chunk_for_device(_BLOCK) // dimension, _LEAST_BLOCK)
    return next((size for size in range(min(most, chains), most // 4, -1) if chains % size == 0), chains)


def scores(
    score: Score, u: Float[Array, "blocks length dimension chains"]
) -> Float[Array, "blocks length chains"]:
    return jax.lax.map(score, u.reshape(-1, *u.shape[2:])).reshape(*u.shape[:2], -1)


def first_level(
    score: Score, key: Array, chains: int, dimension: int, mesh: Mesh | None = None
) -> tuple[Population, Genealogy]:
    """Independent samples of the variables, laid out as chains."""
    size = _block_size(chains // share(mesh), dimension)

    def draw(number: Array) -> tuple[Array, Array]:
        u = standard_normal(jax.random.fold_in(key, number), (CHAIN_LENGTH, dimension, size), in_pairs=True)
        return u, jax.lax.map(score, u)

    u, value = sharded(mesh, partial(jax.lax.map, draw), (0,), 0)(jnp.arange(chains // size))
    ancestors = jnp.tile(jnp.arange(chains, dtype="int32"), (_LAG + 1, 1))
    return (
        Population(u, value, jnp.log(as_float(_FIRST_STEP)), jnp.isnan(value).sum(dtype="int32")),
        Genealogy(as_float(0), as_float(0), ancestors, jnp.zeros(_LAG + 1), as_float(chains)),
    )


def next_threshold(value: Float[Array, "blocks length chains"]) -> Float[Array, ""]:
    """A value with about a tenth of the samples strictly below it; the least one if all are equal."""
    value = value.ravel()[:: max(value.size // _ENOUGH, 1)]
    least = value.min()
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


def count_level(genealogy: Genealogy, inside: Bool[Array, "blocks length chains"]) -> Genealogy:
    """Multiply the probability by the share of samples that lie `inside`."""
    survivors = inside.sum(1, dtype="int32").ravel()  # whole numbers add up alike in any order, on a GPU too
    chains = len(survivors)
    total = as_float(survivors.sum())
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
    chains, while the threshold and the seeds are those of all. If there is a way to
    `linearise` the score, it is used once.
    """
    inside = population.value < threshold
    genealogy = count_level(genealogy, inside)
    seed_key, noise_key = jax.random.split(key)

    u, value, parents = _seeds(seed_key, population, inside)
    genealogy = genealogy._replace(
        ancestors=genealogy.ancestors.at[1:].set(genealogy.ancestors[:-1, parents]),
        unevenness=jnp.concatenate([jnp.zeros(1), genealogy.unevenness[:-1]]),
    )
    some = u[:, :, :: max(value.size // _ENOUGH, 1)].swapaxes(0, 1).reshape(u.shape[1], -1)
    around = None if linearise is None else half_space(some, linearise, threshold, genealogy.log_probability)
    level = _OneLevel(score, threshold, _spread(some), around, log_likelihood, mesh)
    split = Population(0, 0, None, None)  # type: ignore[arg-type]
    grow = sharded(mesh, partial(_grow_blocks, level, noise_key), (split, 0, 0), split)
    grown = grow(population._replace(undefined=jnp.int32(0)), u, value)
    return grown._replace(undefined=population.undefined + grown.undefined), genealogy


def _seeds(key: Array, population: Population, inside: Array) -> tuple[Array, Array, Int[Array, " chains"]]:
    """A seed for each chain, with its value, and the chain that it comes from.

    They are taken at even steps through the samples `inside`, which may be more or fewer than the chains.
    """
    blocks, _, size = inside.shape
    bits = 2 ** np.arange(CHAIN_LENGTH, dtype="int32")[:, None]
    marks = jnp.sum(inside * bits, axis=1, dtype="int32").ravel()  # a bit for each state of a chain
    survivors = jax.lax.population_count(marks)
    ends = jnp.cumsum(survivors)
    ranks = (jnp.arange(len(ends)) + jax.random.uniform(key)) * (ends[-1] / len(ends))
    ranks = jnp.minimum(ranks.astype("int32"), ends[-1] - 1)
    parents = jnp.searchsorted(ends, ranks, side="right")

    def of_block(given: tuple[Array, Array]) -> tuple[Array, Array]:
        parent, rank = given
        block, chain = jnp.divmod(parent, size)
        earlier = jax.lax.population_count(marks[parent] & (2 * bits - 1))  # survivors up to each step
        step = jnp.sum(earlier <= rank - ends[parent] + survivors[parent], axis=0)
        return population.u[block, step, :, chain].T, population.value[block, step, chain]

    u, value = jax.lax.map(of_block, (parents.reshape(blocks, size), ranks.reshape(blocks, size)))
    return u, value, parents


def _grow_blocks(
    level: _OneLevel, key: Array, population: Population, seeds: Array, values: Array
) -> Population:
    """A chain from each of this device's `seeds`, written over the `population`. The seed comes first."""

    def grow(block: Array, population: Population) -> Population:
        block_key = jax.random.fold_in(own_key(level.mesh, key), block)
        noise = standard_normal(block_key, (CHAIN_LENGTH - 1, *seeds.shape[1:]), "float32", in_pairs=True)

        def written(population: Population, step: Array | int, state: _Chains) -> Population:
            u = jax.lax.dynamic_update_slice(population.u, state.u[None, None], (block, step, 0, 0))
            value = jax.lax.dynamic_update_slice(population.value, state.value[None, None], (block, step, 0))
            return Population(u, value, state.log_step, state.undefined)

        def advance(carry: tuple[Population, _Chains], given: Any) -> tuple[tuple[Population, _Chains], None]:
            state = _conditional_step(level, carry[1], *given)
            return (written(carry[0], given[0], state), state), None

        log_likelihood = None if level.log_likelihood is None else level.log_likelihood(seeds[block])
        state = _Chains(
            seeds[block], values[block], log_likelihood, population.log_step, population.undefined
        )
        steps = jnp.arange(1, CHAIN_LENGTH)
        return jax.lax.scan(advance, (written(population, 0, state), state), (steps, noise))[0][0]

    grown = jax.lax.scan(
        lambda before, block: (grow(block, before), None), population, jnp.arange(len(seeds))
    )[0]
    if level.mesh is None:
        return grown
    return grown._replace(
        log_step=jax.lax.pmean(grown.log_step, AXIS), undefined=jax.lax.psum(grown.undefined, AXIS)
    )


class _Chains(NamedTuple):
    """The present states of one block."""

    u: Points
    value: Float[Array, " chains"]
    log_likelihood: Float[Array, " chains"] | None
    log_step: Array
    undefined: Array


def _conditional_step(level: _OneLevel, state: _Chains, step: Array, noise: Points) -> _Chains:
    """One step of every chain: u' = sqrt(1 - sigma^2) u + sigma noise, kept if it stays in the level.

    That proposal keeps the standard normal, so only the threshold decides (Papaioannou et al. 2015).
    """
    sigma = jnp.minimum(jnp.exp(state.log_step) * level.spread, 1)[:, None]
    proposal = jnp.sqrt(1 - sigma**2) * state.u + sigma * noise
    allowed: Array | bool = True
    afresh: Array | bool = False
    if level.half_space is not None:
        afresh = level.half_space.is_used_in(step)
        proposal, allowed = level.half_space.proposal(state.u, proposal, noise, afresh)
    proposed = level.score(proposal)
    accept = allowed & (proposed < level.threshold)
    undefined = jnp.isnan(proposed)
    log_likelihood = state.log_likelihood
    if level.log_likelihood is not None and log_likelihood is not None:
        offered = level.log_likelihood(proposal)
        accept &= log_normal_cdf(noise[-1]) < offered - log_likelihood
        log_likelihood = jnp.where(accept, offered, log_likelihood)
        undefined |= jnp.isnan(offered)

    steered = state.log_step + jnp.where(afresh, 0, _GAIN) * (accept.mean(dtype=float) - _ACCEPTANCE)
    longest = -jnp.log(level.spread.min())  # at which every variable is drawn afresh
    return _Chains(
        u=jnp.where(accept, proposal, state.u),
        value=jnp.where(accept, proposed, state.value),
        log_likelihood=log_likelihood,
        log_step=jnp.minimum(steered, longest),
        undefined=state.undefined + undefined.sum(dtype="int32"),
    )


def _spread(seeds: Points) -> Float[Array, " dimension"]:
    """Each variable's step, relative to the others.

    Only a variable that the level clearly confines gets a shorter one. Following the seeds' every
    fluctuation would slow the chains just where they are bunched, and bias the result.
    """
    if seeds.shape[1] < _CHAINS_FOR_SPREAD:
        return jnp.ones(len(seeds))
    std = seeds.std(axis=1)
    return jnp.where(std > 0, jnp.minimum(2 * std, 1), 1)
