"""A failure probability given observations (Straub, Papaioannou and Betz 2016).

One population goes down three flights of levels: into the observed inequalities, to the posterior as in
`bus`, and to failure within it. Independent repeats give the error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.functions import UserFunction
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float, log_normal_cdf, log_normal_density
from jaxrel.core.status import Status
from jaxrel.reliability.automatic import MARGIN, accuracy_and_budget
from jaxrel.reliability.bus import reach_posterior
from jaxrel.reliability.estimate import Estimate, without_gradient
from jaxrel.reliability.levels import CHAIN_LENGTH, Population, Score, first_level
from jaxrel.reliability.problem import Model, Problem
from jaxrel.reliability.subset import chains_and_levels, descend_to_zero
from jaxrel.reliability.weights import Moments, weighted_estimate
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import RandomVector, Values

_REPEATS = 12  # the fewest
_LEVELS = 100


class Equality(eqx.Module):
    """The log-likelihood of measuring `quantity(v)` as `value`, with independent normal errors of `std`."""

    quantity: UserFunction
    value: Array
    std: Array

    def __init__(self, quantity: Model, *, value: ArrayLike, std: ArrayLike) -> None:
        self.quantity = UserFunction(quantity, "measured quantity")
        self.value, self.std = parameter(self, "value", value), parameter(self, "std", std, positive=True)

    def __call__(self, v: Values) -> Array:
        return jnp.sum(log_normal_density((self.value - self.quantity(v)) / self.std) - jnp.log(self.std))


class Inequality(eqx.Module):
    """The log-likelihood of observing that `margin(v) <= 0`, in every element: a load survived, for one."""

    margin: UserFunction

    def __init__(self, margin: Model) -> None:
        self.margin = UserFunction(margin, "observed margin")

    def worst(self, v: Values) -> Array:
        margin = jnp.asarray(self.margin(v))
        require(margin.dtype != bool, "Inequality: give a number that is at most 0 when observed, not a test")
        return as_float(margin).max()

    def __call__(self, v: Values) -> Array:
        worst = self.worst(v)
        return jnp.select([worst <= 0, worst > 0], [0, -jnp.inf], jnp.nan)


def posterior_failure_probability(
    g: Model,
    x: RandomVector,
    observations: Model | Sequence[Model],
    *,
    key: Array,
    target_cov: ArrayLike = 0.05,
    samples: int = 5000,
    max_evaluations: int = 10**8,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) given independent `observations`: any of `Equality`, `Inequality` and log-likelihoods.

    Runs of `samples` a level are repeated until `target_cov` is met. Like subset simulation, they follow
    the values of g.
    """
    observations = list(observations) if isinstance(observations, Sequence) else [observations]
    problem = Problem(g, x)
    likelihoods = [Problem(observation, x, "log-likelihood") for observation in observations]
    chains, _ = chains_and_levels(problem, samples, _LEVELS)
    target, budget = accuracy_and_budget(target_cov, max_evaluations)
    return _updated(problem, likelihoods, key, chains, target, budget).checked(throw)


def _rescored(score: Score, population: Population) -> Population:
    value = jax.vmap(jax.vmap(score))(population.u)
    return population._replace(
        value=value, undefined=population.undefined + jnp.isnan(value).sum(dtype="int32")
    )


def _one_run(problem: Problem, likelihoods: list[Problem], key: Array, chains: int) -> tuple[Array, ...]:
    """The log-probability, the status of the posterior, the NaNs met and the evaluations."""
    keys = jax.random.split(key, 4)
    log_likelihood = lambda u: sum((each(u[:-1]) for each in likelihoods), as_float(0))
    acceptance = lambda u: log_normal_cdf(u[-1]) - log_likelihood(u)
    bounds = [f for each in likelihoods if isinstance(f := each.function.function, Inequality)]

    def violation(u: Array) -> Array:
        values = problem.variables.from_normal(u[:-1])
        return jnp.stack([bound.worst(values) for bound in bounds]).max()

    population, tally = first_level(
        violation if bounds else acceptance, keys[0], chains, problem.dimension + 1
    )
    levels = jnp.asarray(0)
    if bounds:
        population, _, _, levels, _ = descend_to_zero(violation, keys[1], population, tally, _LEVELS)
        population = _rescored(acceptance, population)
    posterior, code = reach_posterior(acceptance, keys[2], population, tally, _LEVELS)

    # From here Metropolis's rule takes the place of p, which would pin the chains where L is small.
    limit_state = lambda u: problem(u[:-1])
    start = _rescored(limit_state, posterior.population)
    last = descend_to_zero(limit_state, keys[3], start, tally, _LEVELS, tilt=log_likelihood)
    log_share = jnp.log(jnp.mean(as_float(last.population.value <= 0)))
    evaluations = (levels + posterior.level + last.level + 1) * chains * CHAIN_LENGTH
    return last.tally.log_probability + log_share, code, last.population.undefined, evaluations


class _Repeats(NamedTuple):
    moments: Moments
    runs: Array
    code: Array
    evaluations: Array


@eqx.filter_jit
def _updated(
    problem: Problem, likelihoods: list[Problem], key: Array, chains: int, target: Array, budget: Array
) -> Estimate:
    key = fast_key(key)

    def advance(state: _Repeats) -> _Repeats:
        log_p, code, undefined, spent = _one_run(
            problem, likelihoods, jax.random.fold_in(key, state.runs), chains
        )
        # The safe side gets a weight above any probability, so that it is never the one reported.
        moments = state.moments.add(jnp.stack([log_p, 1, -jnp.inf])[:, None], undefined)
        code = jnp.where(undefined > 0, Status.UNDEFINED, code)
        return _Repeats(
            moments, state.runs + 1, code.astype("int32"), state.evaluations + spent.astype("int32")
        )

    def finished(state: _Repeats) -> Array:
        first, second = state.moments.first[0], state.moments.second[0]
        accurate = state.runs * second - first**2 <= (state.runs - 1) * (MARGIN * target * first) ** 2
        return (state.runs >= _REPEATS) & accurate

    unfinished = lambda state: (state.code == Status.OK) & ~finished(state) & (state.evaluations < budget)
    state = jax.lax.while_loop(unfinished, advance, _Repeats(Moments.empty(), *jnp.zeros(3, "int32")))
    code = jnp.where((state.code == Status.OK) & ~finished(state), Status.BUDGET_SPENT, state.code)
    result = weighted_estimate(
        state.moments, state.runs, code, state.evaluations, "Posterior failure probability"
    )
    return without_gradient(result, problem.probe() + sum(each.probe() for each in likelihoods))
