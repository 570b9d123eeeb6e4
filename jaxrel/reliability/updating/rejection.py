"""Bayesian updating by rejection (Straub and Papaioannou 2015): independent posterior samples.

As in `bus`, a sample is accepted when ln p - ln L < -c. Keeping those with the least ln p - ln L needs no c
beforehand: the run ends when the last of them would pass with the largest likelihood seen.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require_count
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.special import Z_95, as_float, log_normal_cdf
from jaxrel.core.status import Status, if_ok
from jaxrel.core.trees import without_gradient
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.sampling.weights import Moments
from jaxrel.reliability.updating.bus import Posterior
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

_CHUNK_PER_SAMPLE = 4  # a chunk has so many times the samples that are kept,
_LEAST_CHUNK = 4096  # and at least so many
_FEW_CANDIDATES = 16  # if under one in so many of a chunk can be kept, only those are sorted
_HOPELESS = 2**22  # evaluations without any likelihood, after which the evidence counts as impossible


class _Kept(NamedTuple):
    """The samples of least `score`, ln p - ln L, in rising order; after so many `chunks`."""

    u: Array
    score: Array
    moments: Moments  # of the likelihood; their unit is the largest seen
    chunks: Array


@watching_solvers
def bus_rejection(
    log_likelihood: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 10_000,
    max_evaluations: int = 10**8,
    batch_size: int | None = None,
    throw: bool = True,
) -> Posterior:
    """Independent samples from the posterior of `x`, and the evidence. It suits weak evidence.

    Args:
        log_likelihood: A function from one sample's values, by name, to ln of the likelihood.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        samples: How many the result has.
        max_evaluations: The most evaluations of the model to spend.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The samples and the evidence.
    """
    problem = Problem(log_likelihood, x, "log-likelihood", batch_size=batch_size)
    samples = require_count("samples", samples, 1, 1e7)
    max_evaluations = require_count("max_evaluations", max_evaluations, 1, 1e12)
    size = min(max(_CHUNK_PER_SAMPLE * samples, _LEAST_CHUNK), max_evaluations)
    problem.require_room(samples + size)
    most = max_evaluations // size
    return _rejection(problem, key, samples, size, most).checked(throw)


def _is_complete(kept: _Kept) -> Array:
    """Whether the last sample would be accepted with the largest likelihood seen as c."""
    return kept.score[-1] <= -kept.moments.log_unit[0]


def _add_chunk(problem: Problem, key: Array, size: int, kept: _Kept) -> _Kept:
    """Draw `size` more samples, and keep those of least score among them and the earlier ones."""
    noise = standard_normal(jax.random.fold_in(key, kept.chunks), (size, problem.dimension + 1))
    log_likelihood = problem.values(noise[:, 1:].T)
    undefined = jnp.isnan(log_likelihood) | (log_likelihood == jnp.inf)
    log_likelihood = jnp.where(undefined, -jnp.inf, log_likelihood)
    score = log_normal_cdf(noise[:, 0]) - log_likelihood

    def merge(chosen: Array) -> tuple[Array, Array]:
        scores = jnp.append(kept.score, score.at[chosen].get(mode="fill", fill_value=jnp.inf))
        order = jnp.argsort(scores)[: len(kept.score)]
        return jnp.vstack([kept.u, noise[chosen, 1:]])[order], scores[order]

    # Sorting is the cost, so only the candidates are gathered, unless there are too many of them.
    candidates = score < kept.score[-1]
    few = size // _FEW_CANDIDATES
    u, scores = jax.lax.cond(
        candidates.sum() <= few,
        lambda: merge(jnp.flatnonzero(candidates, size=max(few, 1), fill_value=size)),
        lambda: merge(jnp.arange(size)),
    )
    return _Kept(u, scores, kept.moments.add(log_likelihood[None], undefined.sum()), kept.chunks + 1)


@Kernel
def _rejection(problem: Problem, key: Array, samples: int, size: int, most: int) -> Posterior:
    """At `most` so many chunks of `size` samples. The evidence is the mean likelihood of them all."""
    key = fast_key(key)

    def unfinished(kept: _Kept) -> Array:
        hopeless = (kept.moments.first[0] == 0) & (kept.chunks >= _HOPELESS // size + 1)
        return ~_is_complete(kept) & (kept.chunks < most) & (kept.moments.undefined == 0) & ~hopeless

    empty = jnp.zeros((samples, problem.dimension)), jnp.full(samples, jnp.inf, float)
    kept = jax.lax.while_loop(
        unfinished, partial(_add_chunk, problem, key, size), _Kept(*empty, Moments.empty(), jnp.int32(0))
    )
    moments = kept.moments
    count = as_float(kept.chunks) * size
    code = jnp.select(
        [moments.undefined > 0, moments.first[0] == 0, ~_is_complete(kept)],
        [Status.UNDEFINED, Status.IMPOSSIBLE_EVIDENCE, Status.BUDGET_SPENT],
        Status.OK,
    )
    answer = partial(if_ok, code)
    log_evidence = moments.log_unit[0] + jnp.log(moments.first[0] / count)
    cov = jnp.sqrt(jnp.maximum(moments.second[0] / moments.first[0] ** 2 - 1 / count, 0))
    shuffled = jax.random.permutation(jax.random.fold_in(key, most), kept.u)  # the likeliest came first
    result = Posterior(
        code=code,
        undefined=moments.undefined,
        batches=kept.chunks,
        batch_size=size,
        samples=jax.tree.map(answer, jax.vmap(problem.variables.from_normal)(shuffled)),
        log_evidence=answer(log_evidence),
        cov=answer(cov),
        log_interval=answer(log_evidence + Z_95 * cov * as_float([-1, 1])),
        levels=jnp.asarray(1),
    )
    return without_gradient(result, problem.parameters)
