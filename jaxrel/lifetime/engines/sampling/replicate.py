"""One replicate of the sampling engine: a sequential Monte Carlo run under a single `jit`.

The population first moves from the prior to the posterior by tempering the likelihood (Del Moral, Doucet and
Jasra 2006). It then passes through levels of the importance function, as in subset simulation (Au and Beck
2001) but with soft edges. Each level accounts for the weight that the next one drops, so all levels together
give every year's integrals.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int

from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.resampling import resample_logs
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float, log_add
from jaxrel.core.status import Status
from jaxrel.lifetime.engines.pool import Integrals
from jaxrel.lifetime.engines.sampling.chains import Grown, Particles, Target, grow, log_level_weight
from jaxrel.lifetime.engines.sampling.importance import YearRange, auxiliary_count
from jaxrel.lifetime.engines.sampling.moves import StepLengths, centre_of
from jaxrel.lifetime.engines.weighted import integrate
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel, Sample

_MAX_STAGES = 500  # ten times what a probability of 1e-30 takes; a run that needs more is stuck
_PASSED_ON = 0.2  # the share of a level's weight that goes to the next
_EFFECTIVE = 0.4  # the share of samples that a tempering step leaves effective
_LEAST_LOG_POWER_STEP = -80.0  # small enough to temper a log-likelihood of `IMPOSSIBLE`
_LOG_RAREST = math.log(1e-30)  # the levels go no deeper
# The last level has at most this many times the probability of the rarest year. Even if that year's answer
# comes from states that fail for certain, they then make up a thirtieth of the samples.
_LAST_LEVEL_OVER_RAREST = 30.0


class SequentialRun(NamedTuple):
    """What one replicate gives."""

    integrals: Integrals
    log_means: Float[Array, " times"]  # of the chance to fail, for the next replicate's importance function
    posterior: Sample  # equally weighted
    stages: Int[Array, ""]
    code: Int[Array, ""]


class _Stage(NamedTuple):
    """The run between two stages."""

    seeds: Particles
    target: Target
    steps: StepLengths
    log_evidence: Array  # of the likelihood to the target's power
    log_mass: Array  # of the present level, within the posterior
    sums: tuple[Integrals, Array]  # of the levels so far, as `integrate` gives them
    posterior: Sample
    number: Array
    done: Array
    code: Array


@Kernel
def replicate(
    model: LifetimeModel,
    key: Array,
    years: YearRange,
    log_means: Array,
    power: Array,
    sweeps: Array,
    chains: int,
) -> SequentialRun:
    """One run with so many `chains`, which move their observed lives in so many `sweeps`.

    `log_means` may be NaN, for a first run. `power` is 1 if there is no evidence, and otherwise 0.
    """
    key = fast_key(key)
    count = model.system.years
    needed = years.marks(count) & ~model.record.survived_years(count)
    possible = log_means[:count] != -jnp.inf  # for the others, a first run went to the last level in vain
    target = Target(as_float(power), as_float(0), log_means, YearRange(jnp.argmax(needed) + 1, years.last))
    end = jax.lax.while_loop(
        lambda stage: ~stage.done & (stage.code == Status.OK) & (stage.number <= _MAX_STAGES),
        partial(_advance, model, key, needed & possible, sweeps),
        _from_prior(model, jax.random.fold_in(key, 0), target, chains),
    )
    integrals, log_means = end.sums
    return SequentialRun(
        integrals=jax.tree.map(lambda integral: integral + end.log_evidence, integrals),
        log_means=log_means,
        posterior=end.posterior,
        stages=end.number - 1,
        code=jnp.where((end.code == Status.OK) & ~end.done, Status.POSTERIOR_NOT_REACHED, end.code),
    )


def _from_prior(model: LifetimeModel, key: Array, target: Target, chains: int) -> _Stage:
    """Seeds from the prior. The first step of their chains evaluates them."""
    lives = len(model.record.lives.start)
    u = standard_normal(key, (chains, 1 + model.dimension))
    seeds = Particles(
        sample=model.samples(u[:, 1:]),
        jitter=u[:, 0],
        local=jnp.zeros((chains, lives)),
        whole=jnp.zeros(chains),
        log_failure=jnp.zeros((chains, model.system.years + auxiliary_count(model))),
        failure_age=jnp.zeros((chains, lives)),
    )
    shapes = jax.eval_shape(partial(integrate, model), seeds.whole, seeds.log_failure, seeds.failure_age)
    return _Stage(
        seeds=seeds,
        target=target,
        steps=StepLengths(jnp.zeros(2), as_float(0), jnp.zeros(lives)),
        log_evidence=as_float(0),
        log_mass=as_float(0),
        sums=jax.tree.map(lambda leaf: jnp.full(leaf.shape, -jnp.inf, leaf.dtype), shapes),
        posterior=seeds.sample,
        number=jnp.asarray(1, "int32"),
        done=jnp.asarray(False),
        code=jnp.asarray(Status.OK, "int32"),
    )


def _advance(
    model: LifetimeModel, key: Array, wanted: Bool[Array, " years"], sweeps: Array, stage: _Stage
) -> _Stage:
    """One stage: grow chains from the seeds, choose the next target, and resample seeds for it."""
    chain_key, seed_key = jax.random.split(jax.random.fold_in(key, stage.number))
    in_a_level = stage.target.level > 0
    centre = jax.tree.map(lambda shift: shift * in_a_level, centre_of(stage.seeds.sample, stage.posterior))
    grown = grow(model, chain_key, stage.target, centre, stage.seeds, stage.steps, sweeps)
    stage, log_weight = jax.lax.cond(
        stage.target.power < 1, _temper, partial(_next_level, model, wanted), stage, grown
    )
    chosen = resample_logs(seed_key, log_weight, len(stage.seeds.whole))
    return stage._replace(
        seeds=jax.tree.map(lambda leaf: leaf[chosen], grown.visited),
        steps=grown.steps,
        number=stage.number + 1,
        code=jnp.where(grown.undefined, Status.UNDEFINED, stage.code),
    )


def _temper(stage: _Stage, grown: Grown) -> tuple[_Stage, Array]:
    """Raise the likelihood's power as far as the effective sample size allows; and the samples' weights."""
    log_likelihood = grown.visited.log_likelihood
    largest = log_likelihood.max()
    relative = log_likelihood - largest
    remaining = 1 - stage.target.power

    def shortfall(log_step: Array) -> Array:
        weight = jnp.exp(jnp.exp(log_step) * relative)
        return _EFFECTIVE - weight.mean() ** 2 / jnp.mean(weight**2)

    finishes = shortfall(jnp.log(remaining)) <= 0
    log_step = bisect(shortfall, as_float(_LEAST_LOG_POWER_STEP), jnp.log(remaining))
    step = jnp.where(finishes, remaining, jnp.exp(log_step))
    log_mean_weight = step * largest + logsumexp(step * relative) - jnp.log(len(relative))
    target = stage.target._replace(power=jnp.where(finishes, 1, stage.target.power + step))
    return stage._replace(target=target, log_evidence=stage.log_evidence + log_mean_weight), step * relative


def _next_level(
    model: LifetimeModel, wanted: Bool[Array, " years"], stage: _Stage, grown: Grown
) -> tuple[_Stage, Array]:
    """Set the next level, and add the weight that it drops to the sums; and the weights that it passes on."""
    visited = grown.visited
    log_share = stage.log_mass - jnp.log(len(visited.whole))
    rough = log_add(stage.sums[1], log_share + logsumexp(visited.log_failure, axis=0))
    known = stage.target.log_means
    target = stage.target._replace(log_means=jnp.where(jnp.isnan(known), rough, known))
    scores = target.log_scores(model, visited)

    def log_passed(level: Array) -> Array:
        return log_level_weight(scores, level) - log_level_weight(scores, target.level)

    above_all = scores.max().clip(target.level) + 1
    level = bisect(lambda level: _PASSED_ON - jnp.exp(log_passed(level)).mean(), target.level, above_all)
    log_rarest = jnp.min(rough[: len(wanted)], where=wanted, initial=0).clip(_LOG_RAREST)
    done = stage.log_mass <= log_rarest + math.log(_LAST_LEVEL_OVER_RAREST)
    log_dropped = jnp.where(done, 0, jnp.log(-jnp.expm1(log_passed(level))))
    sums = integrate(model, log_share + log_dropped, visited.log_failure, visited.failure_age)

    is_posterior = target.level == 0
    impossible = is_posterior & (grown.last.log_likelihood.max() < IMPOSSIBLE / 2)
    stage = stage._replace(
        target=target._replace(level=level),
        log_mass=log_share + logsumexp(log_passed(level)),
        sums=jax.tree.map(log_add, stage.sums, sums),
        posterior=jax.tree.map(partial(jnp.where, is_posterior), grown.last.sample, stage.posterior),
        done=done,
        code=jnp.where(impossible, Status.IMPOSSIBLE_EVIDENCE, stage.code),
    )
    return stage, log_passed(level)
