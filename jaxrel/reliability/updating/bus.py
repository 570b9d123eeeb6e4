"""Bayesian updating with subset simulation (Straub and Papaioannou 2015).

A sample with an extra uniform variable p is accepted when ln p - ln L < -c, for any c >= max ln L. The levels
follow ln p - ln L, which does not hold c, so c can be the largest log-likelihood seen so far (Betz,
Papaioannou, Beck and Straub 2018).
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from jaxrel.core import figures
from jaxrel.core.devices import Devices, everywhere, key_for, local, mesh_of
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import require, unknown
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float, log_normal_cdf
from jaxrel.core.status import Status, if_ok
from jaxrel.core.trees import frozen, gradient_refused
from jaxrel.reliability.elements import by_element
from jaxrel.reliability.estimate import SampledResult
from jaxrel.reliability.problem import Model, Points, Problem, evaluate
from jaxrel.reliability.sampling.derivatives import Failures, chains_for, slopes
from jaxrel.reliability.sampling.levels import (
    CHAIN_LENGTH,
    Genealogy,
    Population,
    Score,
    descend,
    first_level,
    log_interval,
    next_threshold,
)
from jaxrel.reliability.sampling.subset import chains_and_levels
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.closed_form import Normal
from jaxrel.variables.vector import Extended, RandomVector, Values, flattened

_AUXILIARY = "the normal of p"
_SAMPLES_PER_CHAIN = 5  # of those for the gradient
_PRIOR_SAMPLES = 20_000  # for a plot
_CEILING_SLACK = 1e-3  # a smooth peak is never hit exactly, and passing it by this distorts no more than this


class Posterior(SampledResult, Shown):
    """Equally weighted posterior samples, and the evidence.

    Attributes:
        samples: The variables by name, with the samples along the first axis.
        log_evidence: ln of the prior mean of the likelihood.
        cov: The evidence's coefficient of variation.
        log_interval: The 95 % interval of `log_evidence`.
        levels: How many levels the run took.
    """

    samples: Values
    log_evidence: Array
    cov: Array
    log_interval: Float[Array, " 2"]
    levels: Array
    _title: ClassVar[str] = "BUS"

    @property
    def evidence(self) -> Array:
        """The prior mean of the likelihood."""
        return jnp.exp(self.log_evidence)

    @property
    def interval(self) -> Float[Array, " 2"]:
        """The 95 % interval of the evidence."""
        return jnp.exp(self.log_interval)

    def to_arviz(self) -> Any:
        """The samples for ArviZ, which must be installed.

        Returns:
            Its `InferenceData`, or from ArviZ 1 on a `DataTree`. The samples form one chain, in which those
            that are correlated are neighbours. Constants are left out.
        """
        import arviz

        require(self.status is Status.OK, "to_arviz takes one result that reached the posterior")
        samples = jax.device_get(flattened(self.samples))
        posterior = {name: values[None] for name, values in samples.items() if np.ptp(values, axis=0).any()}
        return (
            arviz.from_dict(posterior)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict({"posterior": posterior})
        )

    def _summary(self) -> str:
        return (
            f"posterior samples of {', '.join(self.samples)}; log evidence {self.log_evidence:.3f} "
            f"(95 %: {self.log_interval[0]:.3f} to {self.log_interval[1]:.3f}), "
            f"{self.evaluations:,} evaluations"
        )

    def _columns(self) -> Columns:
        samples = flattened(self.samples)
        return by_element({name: jnp.moveaxis(samples[name], 0, -1) for name in sorted(samples)}, 1)

    def _draw(self, *names: str, prior: RandomVector | None = None) -> Any:
        """Of an array, the first element."""
        drawn = {} if prior is None else prior.sample(jax.random.key(0), _PRIOR_SAMPLES)
        after, before = (
            {name: np.reshape(values, (len(values), -1))[:, 0] for name, values in flattened(samples).items()}
            for samples in jax.device_get((self.samples, drawn))
        )
        names = names or tuple(name for name in after if np.ptp(after[name]) > 0)[:4]
        for name in names:
            require(name in after, unknown("variable", name, after))
        return figures.histograms(
            {name: after[name] for name in names}, np.ones(len(after[names[0]])), before
        )


class BusLevel(NamedTuple):
    """The run between two levels."""

    population: Population
    genealogy: Genealogy
    threshold: Array  # that the population lies below
    ceiling: Array  # the largest log-likelihood seen
    level: Array


@watching_solvers
def bus(
    log_likelihood: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 10_000,
    max_levels: int = 100,
    devices: Devices = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> Posterior:
    """Samples from the posterior of `x`, and the evidence (Straub and Papaioannou 2015).

    The samples come from Markov chains, so they are correlated. The likelihood may have any scale.
    `jax.grad` gives the derivatives of the evidence, in any parameter of the likelihood or of the prior.

    Args:
        log_likelihood: A function from one sample's values, by name, to ln of the likelihood.
        x: The random variables.
        key: From `jax.random.key(seed)`.
        samples: The samples in each level, and of the result.
        max_levels: The most levels to go through.
        devices: The devices to spread the work over: `"all"`, a count or a list.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The samples and the evidence.

    Examples:
        >>> x = rel.RandomVector({"a": rel.Normal(mean=0, std=1)})
        >>> seen = rel.Equality(lambda v: v["a"], value=2, std=1)
        >>> print(f"{rel.bus(seen, x, key=jax.random.key(0)).samples['a'].mean():.1f}")
        1.0
    """
    problem = Problem(log_likelihood, x, "log-likelihood", batch_size=batch_size)
    mesh = mesh_of(devices)
    chains, max_levels = chains_and_levels(problem, samples, max_levels, mesh)
    if is_eager():
        return local(mesh, _bus(problem, x, key_for(mesh, key), chains, max_levels, mesh, False)[0]).checked(
            throw
        )
    problem = problem.opened()
    result, last = _bus(*frozen((problem, x)), key_for(mesh, key), chains, max_levels, mesh, True)
    return _with_gradient(result.checked(throw), problem, last, key, throw)


def _excess(log_likelihood: UserFunction, threshold: Array, v: Values) -> Array:
    """ln p - ln L over its threshold: the limit state whose failures are the posterior."""
    others = {name: value for name, value in v.items() if name != _AUXILIARY}
    return log_normal_cdf(v[_AUXILIARY]) - evaluate(log_likelihood, others) - threshold


def _with_gradient(result: Posterior, problem: Problem, last: BusLevel, key: Array, throw: bool) -> Posterior:
    """`result`, with the derivatives of its evidence."""
    x = Extended(problem.variables, {_AUXILIARY: Normal(mean=0, std=1)})
    accepted = Problem(
        jax.tree_util.Partial(_excess, problem.function, last.threshold),
        x,
        "log-likelihood",
        problem.batch_size,
    )
    u = last.population.points
    place = x.layout[_AUXILIARY].start  # before the common factors
    failures = Failures(jnp.vstack([u[:place], u[-1:], u[place:-1]]), jnp.ones(u.shape[1]))
    log_probability = result.log_evidence + last.threshold
    chains = chains_for(u.shape[1] / _SAMPLES_PER_CHAIN)
    change = slopes(
        accepted, failures, log_probability, key, chains=chains, throw=throw, of_likelihood=True
    ).groups.mean()
    return replace(
        gradient_refused(result, change),
        log_evidence=result.log_evidence + change,
        log_interval=result.log_interval + change,
    )


def reach_posterior(
    score: Score,
    key: Array,
    population: Population,
    genealogy: Genealogy,
    max_levels: Array | int,
    mesh: Mesh | None = None,
) -> tuple[BusLevel, Array]:
    """Go down from this first level of `score`, which is ln p - ln L, to the posterior; and the status."""

    def largest_log_likelihood(population: Population) -> Array:
        return jnp.max(log_normal_cdf(population.u[:, :, -1]) - population.value)

    def reached(state: BusLevel) -> Array:
        return state.threshold <= _CEILING_SLACK - state.ceiling

    def unfinished(state: BusLevel) -> Array:
        alive = (state.population.undefined == 0) & jnp.isfinite(state.ceiling)
        alive &= state.population.value.min() < state.population.value.max()
        return alive & ~reached(state) & (state.level < max_levels)

    def advance(state: BusLevel) -> BusLevel:
        threshold = jnp.maximum(next_threshold(state.population.value), -state.ceiling)
        level_key = jax.random.fold_in(key, state.level)
        population, genealogy = descend(
            score, level_key, state.population, state.genealogy, threshold, mesh=mesh
        )
        return BusLevel(
            population,
            genealogy,
            threshold,
            jnp.maximum(state.ceiling, largest_log_likelihood(population)),
            state.level + 1,
        )

    start = BusLevel(
        population, genealogy, as_float(jnp.inf), largest_log_likelihood(population), jnp.asarray(1)
    )
    state = jax.lax.while_loop(unfinished, advance, start)

    code = jnp.select(
        [state.population.undefined > 0, state.ceiling == -jnp.inf, ~reached(state)],
        [Status.UNDEFINED, Status.IMPOSSIBLE_EVIDENCE, Status.POSTERIOR_NOT_REACHED],
        Status.OK,
    )
    return state, code


@Kernel
def _bus(
    problem: Problem, x: RandomVector, key: Array, chains: int, max_levels: int, mesh: Mesh | None, keep: bool
) -> tuple[Posterior, Any]:
    """One run, and its last level if it is to `keep` that. The evidence is its probability, times exp(c)."""
    key = fast_key(key)

    def score(u: Points) -> Array:
        return log_normal_cdf(u[-1]) - problem.values(u[:-1])

    start = first_level(score, jax.random.fold_in(key, 0), chains, problem.dimension + 1, mesh)
    state, code = reach_posterior(score, key, *start, max_levels, mesh)
    answer = partial(if_ok, code)
    cov, interval = log_interval(state.genealogy)
    u = jnp.moveaxis(state.population.u, 3, 1).reshape(chains * CHAIN_LENGTH, -1)[:, :-1]  # chain by chain
    result = Posterior(
        code=code,
        undefined=state.population.undefined,
        batches=1 + state.level * (CHAIN_LENGTH - 1),
        batch_size=chains,
        samples=jax.tree.map(answer, jax.vmap(x.from_normal)(u)),
        log_evidence=answer(state.genealogy.log_probability - state.threshold),
        cov=answer(cov),
        log_interval=answer(interval - state.threshold),
        levels=state.level,
    )
    return everywhere(mesh, (result, frozen(state) if keep else None))
