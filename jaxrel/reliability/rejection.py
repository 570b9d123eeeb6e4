"""Bayesian updating by rejection (Straub and Papaioannou 2015): independent posterior samples.

As in `bus`, a sample is accepted when ln p - ln L < -c. Keeping those with the least ln p - ln L needs no c
beforehand: the run ends when the last of them would pass with the largest likelihood seen.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require_count
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.special import Z_95, as_float, log_normal_cdf
from jaxrel.core.status import Status
from jaxrel.reliability.bus import Posterior
from jaxrel.reliability.estimate import without_gradient
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.weights import Moments
from jaxrel.variables.vector import RandomVector


class _Kept(NamedTuple):
    u: Array
    score: Array
    moments: Moments  # of the likelihood; their unit is the largest seen
    chunks: Array


def bus_rejection(
    log_likelihood: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 10_000,
    max_evaluations: int = 10**8,
    throw: bool = True,
) -> Posterior:
    """Independent `samples` from the posterior of `x`, and the evidence. It suits weak evidence."""
    problem = Problem(log_likelihood, x, "log-likelihood")
    samples = require_count("samples", samples, 1, 1e7)
    max_evaluations = require_count("max_evaluations", max_evaluations, 1, 1e12)
    size = min(max(4 * samples, 4096), max_evaluations)
    problem.require_room(samples + size)
    most = max_evaluations // size
    return _rejection(problem, key, samples, size, most).checked(throw)


@eqx.filter_jit
def _rejection(problem: Problem, key: Array, samples: int, size: int, most: int) -> Posterior:
    key = fast_key(key)
    reached = lambda kept: kept.score[-1] <= -kept.moments.log_unit[0]

    def advance(kept: _Kept) -> _Kept:
        noise = standard_normal(jax.random.fold_in(key, kept.chunks), (size, problem.dimension + 1))
        log_likelihood = jax.vmap(problem)(noise[:, 1:])
        undefined = jnp.isnan(log_likelihood) | (log_likelihood == jnp.inf)
        log_likelihood = jnp.where(undefined, -jnp.inf, log_likelihood)
        score = log_normal_cdf(noise[:, 0]) - log_likelihood
        # Sorting is the cost, so only the candidates are gathered, unless there are too many of them.
        good = score < kept.score[-1]

        def merge(chosen: Array) -> tuple[Array, Array]:
            scores = jnp.append(kept.score, score.at[chosen].get(mode="fill", fill_value=jnp.inf))
            order = jnp.argsort(scores)[:samples]
            return jnp.vstack([kept.u, noise[chosen, 1:]])[order], scores[order]

        u, score = jax.lax.cond(
            good.sum() <= size // 16,
            lambda: merge(jnp.flatnonzero(good, size=max(size // 16, 1), fill_value=size)),
            lambda: merge(jnp.arange(size)),
        )
        return _Kept(u, score, kept.moments.add(log_likelihood[None], undefined.sum()), kept.chunks + 1)

    def unfinished(kept: _Kept) -> Array:
        hopeless = (kept.moments.first[0] == 0) & (kept.chunks >= 2**22 // size + 1)
        return ~reached(kept) & (kept.chunks < most) & (kept.moments.undefined == 0) & ~hopeless

    empty = jnp.zeros((samples, problem.dimension)), jnp.full(samples, jnp.inf, float)
    kept = jax.lax.while_loop(unfinished, advance, _Kept(*empty, Moments.empty(), jnp.int32(0)))
    moments, count = kept.moments, as_float(kept.chunks) * size
    code = jnp.select(
        [moments.undefined > 0, moments.first[0] == 0, ~reached(kept)],
        [Status.UNDEFINED, Status.IMPOSSIBLE_EVIDENCE, Status.BUDGET_SPENT],
        Status.OK,
    )
    answer = lambda value: jnp.where(code == Status.OK, value, jnp.nan)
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
    return without_gradient(result, problem.probe())
