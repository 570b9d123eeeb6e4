"""Bayesian updating with subset simulation (Straub and Papaioannou 2015).

A sample with an extra uniform variable p is accepted when ln p - ln L < -c, for any c >= max ln L. The levels
follow ln p - ln L, which does not hold c, so c can be the largest log-likelihood seen so far (Betz,
Papaioannou, Beck and Straub 2018).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from jaxrel.core.devices import Devices, everywhere, key_for, local, mesh_of
from jaxrel.core.display import Shown
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float, log_normal_cdf
from jaxrel.core.status import Status
from jaxrel.reliability.estimate import Sampled, without_gradient
from jaxrel.reliability.levels import (
    CHAIN_LENGTH,
    Population,
    Score,
    Tally,
    descend,
    first_level,
    log_interval,
    next_threshold,
)
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.subset import chains_and_levels
from jaxrel.variables.vector import RandomVector, Values


class Posterior(Sampled, Shown):
    """Equally weighted posterior samples, and the evidence with its cov and 95 % interval."""

    samples: Values
    log_evidence: Array
    cov: Array
    log_interval: Float[Array, " 2"]
    levels: Array

    @property
    def evidence(self) -> Array:
        return jnp.exp(self.log_evidence)

    @property
    def interval(self) -> Float[Array, " 2"]:
        return jnp.exp(self.log_interval)

    def __repr__(self) -> str:
        if not isinstance(self.code, Array) or not isinstance(self.status, Status):
            return eqx.tree_pformat(self)
        if self.status != Status.OK:
            return f"BUS: {self.status}. {self._complaint(self.status)}"
        return (
            f"BUS: posterior samples of {', '.join(self.samples)}; log evidence {self.log_evidence:.3f} "
            f"(95 %: {self.log_interval[0]:.3f} to {self.log_interval[1]:.3f}), "
            f"{self.evaluations:,} evaluations"
        )


class _State(NamedTuple):
    population: Population
    tally: Tally
    threshold: Array  # that the population lies below
    ceiling: Array  # the largest log-likelihood seen
    level: Array


def bus(
    log_likelihood: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 10_000,
    max_levels: int = 100,
    devices: Devices = None,
    throw: bool = True,
) -> Posterior:
    """Correlated `samples` from the posterior of `x`, and the evidence. The likelihood may have any scale."""
    problem, mesh = Problem(log_likelihood, x, "log-likelihood"), mesh_of(devices)
    return local(
        mesh, _bus(problem, key_for(mesh, key), *chains_and_levels(problem, samples, max_levels, mesh), mesh)
    ).checked(throw)


def reach_posterior(
    score: Score,
    key: Array,
    population: Population,
    tally: Tally,
    max_levels: Array | int,
    mesh: Mesh | None = None,
) -> tuple[_State, Array]:
    """Go down from this first level of `score`, which is ln p - ln L, to the posterior; and the status."""
    largest = lambda population: jnp.max(log_normal_cdf(population.u[..., -1]) - population.value)

    def reached(state: _State) -> Array:
        # A ceiling passed by a thousandth distorts no more than that, and a smooth peak is never hit exactly.
        return state.threshold <= 1e-3 - state.ceiling

    def unfinished(state: _State) -> Array:
        alive = (state.population.undefined == 0) & jnp.isfinite(state.ceiling)
        alive &= state.population.value.min() < state.population.value.max()
        return alive & ~reached(state) & (state.level < max_levels)

    def advance(state: _State) -> _State:
        threshold = jnp.maximum(next_threshold(state.population.value), -state.ceiling)
        level_key = jax.random.fold_in(key, state.level)
        population, tally = descend(score, level_key, state.population, state.tally, threshold, mesh=mesh)
        return _State(
            population, tally, threshold, jnp.maximum(state.ceiling, largest(population)), state.level + 1
        )

    start = _State(population, tally, as_float(jnp.inf), largest(population), jnp.asarray(1))
    state = jax.lax.while_loop(unfinished, advance, start)

    code = jnp.select(
        [state.population.undefined > 0, state.ceiling == -jnp.inf, ~reached(state)],
        [Status.UNDEFINED, Status.IMPOSSIBLE_EVIDENCE, Status.POSTERIOR_NOT_REACHED],
        Status.OK,
    )
    return state, code


@eqx.filter_jit
def _bus(problem: Problem, key: Array, chains: int, max_levels: int, mesh: Mesh | None) -> Posterior:
    key = fast_key(key)
    score = lambda u: log_normal_cdf(u[-1]) - problem(u[:-1])
    start = first_level(score, jax.random.fold_in(key, 0), chains, problem.dimension + 1, mesh)
    state, code = reach_posterior(score, key, *start, max_levels, mesh)
    answer = lambda value: jnp.where(code == Status.OK, value, jnp.nan)
    cov, interval = log_interval(state.tally)
    u = state.population.u.reshape(chains * CHAIN_LENGTH, -1)[:, :-1]
    result = Posterior(
        code=code,
        undefined=state.population.undefined,
        batches=1 + state.level * (CHAIN_LENGTH - 1),
        batch_size=chains,
        samples=jax.tree.map(answer, jax.vmap(problem.variables.from_normal)(u)),
        log_evidence=answer(state.tally.log_probability - state.threshold),
        cov=answer(cov),
        log_interval=answer(interval - state.threshold),
        levels=state.level,
    )
    return without_gradient(everywhere(mesh, result), problem.probe())
