"""One replicate of the sampling engine: a sequential Monte Carlo run under a single `jit`.

The population first moves from the prior to the posterior by tempering the likelihood. It then climbs
through levels of the score in `guides`, as in subset simulation but with soft edges. Each level
accounts for the weight that the next one drops, so all levels together give every year's integrals.
Every state of every chain is kept (Dau and Chopin 2022).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxrel.core.noise import fast_key, standard_normal
from jaxrel.core.roots import bisect
from jaxrel.core.special import as_float, normal_cdf
from jaxrel.core.status import Status
from jaxrel.lifetime.engines.pool import Integrals, log_add
from jaxrel.lifetime.engines.sampling.guides import Window, guide_ages, guide_count, log_score
from jaxrel.lifetime.engines.sampling.moves import Steps, centre_of, choose, log_tilt, propose, steer
from jaxrel.lifetime.engines.weighted import integrate, resample
from jaxrel.lifetime.model.history import IMPOSSIBLE, Model, Sample

CHAIN_LENGTH = 16
_MAX_STAGES = 500
_KEPT = 0.2  # the weight that a level passes on
_EFFECTIVE = 0.4  # the share of samples that a tempering step leaves effective
_EDGE = 2.0  # below a level, the weight falls with the score to this power
_RAREST = -69.0  # ln 1e-30: the levels go no deeper


class Population(NamedTuple):
    integrals: Integrals
    log_means: Float[Array, " times"]  # for the next replicate's score
    posterior: Sample  # equally weighted
    stages: Int[Array, ""]
    code: Int[Array, ""]


class _Chains(NamedTuple):
    sample: Sample
    jitter: Array  # a standard normal that shifts the guide times
    local: Array
    whole: Array  # the rest of the log-likelihood
    log_failure: Array
    failure_age: Array


class _Target(NamedTuple):
    power: Array  # of the likelihood
    level: Array  # ln of the score from which a state has full weight; 0 before the climb
    log_means: Array


class _State(NamedTuple):
    seeds: _Chains
    target: _Target
    steps: Steps
    log_evidence: Array
    log_mass: Array  # of the present level, within the posterior
    sums: tuple[Integrals, Array]
    posterior: Sample
    stage: Array
    done: Array
    code: Array


def _log_weight(score: Array, level: Array) -> Array:
    return _EDGE * jnp.minimum(score - level, 0)


@eqx.filter_jit
def replicate(
    model: Model, key: Array, window: Window, log_means: Array, power: Array, chains: int
) -> Population:
    """`log_means` may be NaN, for a first run. `power` is 1 if there is no evidence, and otherwise 0."""
    key, years = fast_key(key), model.system.years
    lives, times = len(model.record.lives.start), years + guide_count(model)
    needed = window.years(years) & ~model.record.stood(years)
    possible = log_means[:years] != -jnp.inf  # a first run went to the last level for the others
    climb = Window(jnp.argmax(needed) + 1, window.last)

    def score(target: _Target, chains: _Chains) -> Array:
        one = lambda log_failure, jitter: log_score(
            model, climb, target.log_means, log_failure, normal_cdf(jitter)
        )
        return jax.vmap(one)(chains.log_failure, chains.jitter)

    def follow(sample: Sample, jitter: Array) -> tuple[Array, Array, Array]:
        history = model.follow(sample, guide_ages(model, climb, normal_cdf(jitter)))
        return history.log_likelihood, history.log_failure, history.failure_age

    def grow(
        step_keys: Array, seeds: _Chains, target: _Target, steps: Steps, centre: Sample
    ) -> tuple[_Chains, _Chains, Steps, Array]:
        """Chains from the seeds: their last states, all their states, the adapted steps, and any NaN."""

        def step(
            state: tuple[_Chains, Array, Steps], number: Array
        ) -> tuple[tuple[_Chains, Array, Steps], tuple[_Chains, Array]]:
            old, old_weight, steps = state
            stay = number == 0
            # One draw of each kind: every further one costs half a second to compile.
            normal_key, uniform_key = step_keys[number]
            noise = standard_normal(normal_key, (chains, 1 + model.dimension))
            log_uniform = jnp.log(jax.random.uniform(uniform_key, (chains, 1 + lives), jnp.float32))
            sample, local, steps = propose(
                model,
                old.sample,
                centre,
                old.local,
                model.samples(noise[:, 1:]),
                log_uniform[:, 1:],
                target.power,
                steps,
                number,
            )
            length = jnp.where(stay, 0, jnp.exp(steps.overall[number % 2]))
            jitter = jnp.sqrt(1 - length**2) * old.jitter + length * noise[:, 0]
            wanted = model.has_global_evidence | (target.power >= 1)
            rest = jax.lax.cond(wanted, jax.vmap(follow), lambda *_: old[3:], sample, jitter)
            new = _Chains(sample, jitter, local, *rest)
            weight = jnp.where(target.level > 0, _log_weight(score(target, new), target.level), 0)
            weight -= log_tilt(sample, centre)
            gain = weight - old_weight + target.power * (new.whole - old.whole)
            accept = stay | (log_uniform[:, 0] < gain)
            steered = ~stay & (jnp.arange(2) == number % 2)
            steps = steps._replace(overall=jnp.where(steered, steer(steps.overall, accept), steps.overall))
            undefined = jnp.isnan(
                new.local.sum(1) + new.whole + new.log_failure.sum(1) - new.failure_age.sum(1)
            )
            now, weight = choose(accept, (new, weight), (old, old_weight))
            return (now, weight, steps), (now, undefined)

        (last, _, steps), (visited, undefined) = jax.lax.scan(
            step, (seeds, jnp.zeros(chains), steps), jnp.arange(CHAIN_LENGTH)
        )
        return (
            last,
            jax.tree.map(lambda a: a.reshape(chains * CHAIN_LENGTH, *a.shape[2:]), visited),
            steps,
            undefined.any(),
        )

    def temper(state: _State, _: _Chains, population: _Chains) -> tuple[_State, Array]:
        log_likelihood = population.local.sum(1) + population.whole
        top, room = log_likelihood.max(), 1 - state.target.power
        relative = log_likelihood - top

        def loss(log_step: Array) -> Array:
            weight = jnp.exp(jnp.exp(log_step) * relative)
            return _EFFECTIVE - weight.mean() ** 2 / jnp.mean(weight**2)

        finish = loss(jnp.log(room)) <= 0
        step = jnp.where(finish, room, jnp.exp(bisect(loss, as_float(-80), jnp.log(room))))
        gained = step * top + logsumexp(step * relative) - jnp.log(len(relative))
        target = state.target._replace(power=jnp.where(finish, 1, state.target.power + step))
        return state._replace(target=target, log_evidence=state.log_evidence + gained), step * relative

    def ascend(state: _State, last: _Chains, population: _Chains) -> tuple[_State, Array]:
        log_share = state.log_mass - jnp.log(len(population.whole))
        rough = log_add(state.sums[1], log_share + logsumexp(population.log_failure, axis=0))
        target = state.target._replace(
            log_means=jnp.where(jnp.isnan(state.target.log_means), rough, state.target.log_means)
        )
        scores = score(target, population)
        passed = lambda level: _log_weight(scores, level) - _log_weight(scores, target.level)
        level = bisect(
            lambda level: _KEPT - jnp.exp(passed(level)).mean(),
            target.level,
            scores.max().clip(target.level) + 1,
        )
        # Deep enough: a state that fails for sure and matters to the rarest year would be among the samples.
        rarest = jnp.min(rough[:years], where=needed & possible, initial=0).clip(_RAREST)
        done = state.log_mass <= rarest + jnp.log(30.0)
        log_weight = log_share + jnp.where(done, 0, jnp.log(-jnp.expm1(passed(level))))
        sums = integrate(model, log_weight, population.log_failure, population.failure_age)
        first = target.level == 0
        broken = first & (jnp.max(last.local.sum(1) + last.whole) < IMPOSSIBLE / 2)
        state = state._replace(
            target=target._replace(level=level),
            log_mass=log_share + logsumexp(passed(level)),
            sums=jax.tree.map(log_add, state.sums, sums),
            posterior=jax.tree.map(lambda new, old: jnp.where(first, new, old), last.sample, state.posterior),
            done=done,
            code=jnp.where(broken, Status.IMPOSSIBLE_EVIDENCE, state.code),
        )
        return state, passed(level)

    def advance(state: _State) -> _State:
        keys = jax.random.split(jax.random.fold_in(key, state.stage), (CHAIN_LENGTH + 1, 2))
        centre = jax.tree.map(
            lambda c: c * (state.target.level > 0), centre_of(state.seeds.sample, state.posterior)
        )
        last, population, steps, undefined = grow(keys, state.seeds, state.target, state.steps, centre)
        state, log_weight = jax.lax.cond(state.target.power < 1, temper, ascend, state, last, population)
        seeds = resample(keys[-1, 0], log_weight, chains)
        return state._replace(
            seeds=jax.tree.map(lambda a: a[seeds], population),
            steps=steps,
            stage=state.stage + 1,
            code=jnp.where(undefined, Status.UNDEFINED, state.code),
        )

    u = standard_normal(jax.random.fold_in(key, 0), (chains, 1 + model.dimension))
    sample, zeros = model.samples(u[:, 1:]), lambda *shape: jnp.zeros((chains, *shape))
    seeds = _Chains(sample, u[:, 0], zeros(lives), zeros(), zeros(times), zeros(lives))
    shapes = jax.eval_shape(lambda: integrate(model, zeros(), zeros(times), zeros(lives)))
    start = _State(
        seeds=seeds,
        target=_Target(as_float(power), as_float(0), log_means),
        steps=Steps(jnp.zeros(2), as_float(0), jnp.zeros(lives)),
        log_evidence=as_float(0),
        log_mass=as_float(0),
        sums=jax.tree.map(lambda a: jnp.full(a.shape, -jnp.inf, a.dtype), shapes),
        posterior=sample,
        stage=jnp.asarray(1, "int32"),
        done=jnp.asarray(False),
        code=jnp.asarray(Status.OK, "int32"),
    )
    end = jax.lax.while_loop(
        lambda s: ~s.done & (s.code == Status.OK) & (s.stage <= _MAX_STAGES), advance, start
    )
    integrals, log_means = end.sums
    return Population(
        integrals=jax.tree.map(lambda a: a + end.log_evidence, integrals),
        log_means=log_means,
        posterior=end.posterior,
        stages=end.stage - 1,
        code=jnp.where((end.code == Status.OK) & ~end.done, Status.POSTERIOR_NOT_REACHED, end.code),
    )
