"""One level of subset simulation: choose a threshold, then refill the population below it.

Au and Beck (2001), with the adaptive conditional sampling of Papaioannou et al. (2015).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxrel.core.devices import AXIS, own_key, sharded, share
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float, log_normal_cdf, student_95

CHAIN_LENGTH = 10  # so each level has probability 0.1
_ACCEPTANCE = 0.4  # that the step length is steered to
_GAIN = 0.7  # of that steering
_LAG = 3  # levels whose correlation the error estimate follows

Score = Callable[[Float[Array, " dimension"]], Float[Array, ""]]


class Population(NamedTuple):
    u: Float[Array, "length chains dimension"]
    value: Float[Array, "length chains"]
    log_step: Float[Array, ""]
    undefined: Int[Array, ""]


class Tally(NamedTuple):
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
) -> tuple[Population, Tally]:
    def draw() -> tuple[Array, Array]:
        u = standard_normal(own_key(mesh, key), (CHAIN_LENGTH, chains // share(mesh), dimension))
        return u, jax.vmap(jax.vmap(score))(u)

    u, value = sharded(mesh, draw, (), (1, 1))()
    ancestors = jnp.tile(jnp.arange(chains, dtype="int32"), (_LAG + 1, 1))
    return (
        Population(u, value, jnp.log(as_float(0.8)), jnp.isnan(value).sum(dtype="int32")),
        Tally(as_float(0), as_float(0), ancestors, jnp.zeros(_LAG + 1), as_float(chains)),
    )


def next_threshold(value: Float[Array, "length chains"]) -> Float[Array, ""]:
    """A value with about a tenth of the samples strictly below it; the least one if all are equal."""
    value, least = value.ravel(), value.min()
    # Only the rank is found in float32, which is several times faster; scaling keeps it from tying.
    finite = jnp.isfinite(value)
    floor = jnp.min(value, where=finite, initial=jnp.inf)
    above = jnp.where(finite, value - floor, value)
    scale = jnp.min(above, where=above > 0, initial=jnp.finfo(value.dtype).max)
    rank = (above / scale).astype(jnp.float32)
    lowest = jax.lax.top_k(-rank, value.size // CHAIN_LENGTH + 1)[0]
    # A minimum, because for a slice of them XLA would sort it all.
    threshold = jnp.min(value, where=rank >= -lowest.min(), initial=jnp.inf)
    # On a plateau that holds the lowest tenth, step to its edge.
    beyond = jnp.min(value, where=value > least, initial=jnp.inf)
    return jnp.where(threshold > least, threshold, jnp.where(value.max() > least, beyond, least))


def count_level(tally: Tally, inside: Bool[Array, "length chains"]) -> Tally:
    """Multiply the probability by the share of samples that lie `inside`."""
    chains = inside.shape[1]
    survivors = as_float(inside.sum(0))
    total = survivors.sum()
    shares = jax.vmap(lambda line: jax.ops.segment_sum(survivors, line, chains))(tally.ancestors) / total
    concentration = jnp.sum(shares**2, axis=1)
    unevenness = concentration - 1 / chains
    # An estimate's own share of the mean hides that much of its deviation.
    gain = (unevenness[-1] - tally.unevenness[-1]) / (1 - jnp.minimum(concentration[-1], 0.75))
    return Tally(
        tally.log_probability + jnp.log(total / inside.size),
        tally.variance + gain,
        tally.ancestors,
        unevenness,
        jnp.minimum(tally.families, 1 / concentration[-1]),
    )


def log_interval(tally: Tally) -> tuple[Array, Array]:
    """The coefficient of variation of the probability, and the 95 % interval of its logarithm."""
    # Independent samples would give this much, and chains cannot do better.
    samples = CHAIN_LENGTH * tally.ancestors.shape[1]
    floor = (1 / samples - tally.log_probability) / samples
    variance = jnp.maximum(tally.variance, floor)
    half = student_95(2 + tally.families) * jnp.sqrt(variance)
    # The estimate is right on average, so its logarithm is low by half its variance.
    centre = tally.log_probability + jnp.minimum(variance, half) / 2
    return jnp.sqrt(jnp.expm1(variance)), centre + jnp.stack([-half, half])


def descend(
    score: Score,
    key: Array,
    population: Population,
    tally: Tally,
    threshold: Array,
    tilt: Score | None = None,
    mesh: Mesh | None = None,
) -> tuple[Population, Tally]:
    """Count the samples below `threshold`, and grow a chain that stays below it from each.

    With a log-likelihood as `tilt`, the chains follow the posterior by Metropolis's rule. The last variable's
    noise decides that, so neither function may read this variable. With a `mesh` each device grows its share
    of the chains, while the threshold, the seeds and the step length are those of all.
    """
    _, chains, dimension = population.u.shape
    inside = population.value < threshold
    tally = count_level(tally, inside)
    seed_key, noise_key = jax.random.split(key)

    # Evenly spaced among the survivors, which ties can make more or fewer than the chains.
    position = jnp.cumsum(inside.ravel(), dtype="int32")
    wanted = (jnp.arange(chains) + jax.random.uniform(seed_key)) * (position[-1] / chains)
    seeds = jnp.searchsorted(position, jnp.minimum(wanted.astype("int32"), position[-1] - 1), side="right")
    u, value = population.u.reshape(-1, dimension)[seeds], population.value.ravel()[seeds]
    tally = tally._replace(
        ancestors=tally.ancestors.at[1:].set(tally.ancestors[:-1, seeds % chains]),
        unevenness=jnp.concatenate([jnp.zeros(1), tally.unevenness[:-1]]),
    )
    spread, pooled = _spread(u), lambda mean: mean if mesh is None else jax.lax.pmean(mean, AXIS)

    def step(carry: tuple[Population, Array], noise: Array) -> tuple[tuple[Population, Array], Any]:
        state, log_weight = carry
        sigma = jnp.minimum(jnp.exp(state.log_step) * spread, 1)
        proposal = jnp.sqrt(1 - sigma**2) * state.u + sigma * noise
        proposed = jax.vmap(score)(proposal)
        accept, undefined = proposed < threshold, jnp.isnan(proposed)
        if tilt is not None:
            offered = jax.vmap(tilt)(proposal)
            accept &= log_normal_cdf(noise[:, -1]) < offered - log_weight
            log_weight, undefined = jnp.where(accept, offered, log_weight), undefined | jnp.isnan(offered)
        state = Population(
            jnp.where(accept[:, None], proposal, state.u),
            jnp.where(accept, proposed, state.value),
            jnp.minimum(
                state.log_step + _GAIN * (pooled(accept.mean(dtype=float)) - _ACCEPTANCE),
                -jnp.log(spread.min()),
            ),
            state.undefined + undefined.sum(dtype="int32"),
        )
        return (state, log_weight), (state.u, state.value)

    def grow(u: Array, value: Array) -> Population:
        noise = standard_normal(own_key(mesh, noise_key), (CHAIN_LENGTH - 1, *u.shape))
        first = Population(u, value, population.log_step, jnp.int32(0))
        (last, _), (us, values) = jax.lax.scan(
            step, (first, as_float(0) if tilt is None else jax.vmap(tilt)(u)), noise
        )
        undefined = population.undefined + (
            last.undefined if mesh is None else jax.lax.psum(last.undefined, AXIS)
        )
        return Population(
            jnp.concatenate([u[None], us]), jnp.concatenate([value[None], values]), last.log_step, undefined
        )

    return sharded(mesh, grow, (0, 0), Population(1, 1, None, None))(u, value), tally  # type: ignore[arg-type]


def _spread(seeds: Float[Array, "chains dimension"]) -> Float[Array, " dimension"]:
    """Each variable's step, relative to the others.

    Only a variable that the level clearly confines gets a shorter one. Following the seeds' every
    fluctuation would slow the chains just where they are bunched, and bias the result.
    """
    if len(seeds) < 30:
        return jnp.ones(seeds.shape[1])
    std = seeds.std(axis=0)
    return jnp.where(std > 0, jnp.minimum(2 * std, 1), 1)
