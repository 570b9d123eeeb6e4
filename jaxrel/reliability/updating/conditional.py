"""A failure probability given observations (Straub, Papaioannou and Betz 2016).

One population goes through three sequences of levels: into the observed inequalities, to the posterior as in
`bus`, and to failure within it. Independent repeats give the error.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float, log_normal_cdf, log_normal_density
from jaxrel.core.status import Status
from jaxrel.core.trees import without_gradient
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.problem import Model, Points, Problem
from jaxrel.reliability.sampling.audit import MARGIN
from jaxrel.reliability.sampling.automatic import accuracy_and_budget
from jaxrel.reliability.sampling.levels import CHAIN_LENGTH, Population, Score, first_level, scores
from jaxrel.reliability.sampling.subset import chains_and_levels, descend_to_zero
from jaxrel.reliability.sampling.weights import Moments, weighted_estimate
from jaxrel.reliability.updating.bus import reach_posterior
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import RandomVector, Values

_REPEATS = 12  # the fewest from which a variance is taken
_LEVELS = 100  # the most in each sequence


class Equality(eqx.Module):
    """The log-likelihood of a measurement with independent normal errors.

    Args:
        quantity: A function from one sample's values to what was measured: a number or an array.
        value: The reading, in the quantity's unit.
        std: The standard deviation of its error, in the same unit.
    """

    quantity: UserFunction
    value: Array
    std: Array

    def __init__(self, quantity: Model, *, value: ArrayLike, std: ArrayLike) -> None:
        self.quantity = UserFunction(quantity, "measured quantity")
        self.value = parameter(self, "value", value)
        self.std = parameter(self, "std", std, positive=True)

    def __call__(self, v: Values) -> Array:
        return jnp.sum(log_normal_density((self.value - self.quantity(v)) / self.std) - jnp.log(self.std))


class Inequality(eqx.Module):
    """The log-likelihood of observing that `margin(v) <= 0`: a load survived, for one.

    Args:
        margin: A function from one sample's values to a number, or to an array of which every element was at
            most 0.
    """

    margin: UserFunction

    def __init__(self, margin: Model) -> None:
        self.margin = UserFunction(margin, "observed margin")

    def worst(self, v: Values) -> Array:
        """The largest element of the margin.

        Args:
            v: The values of the variables, by name.

        Returns:
            A number that is at most 0 where the observation holds.

        Raises:
            InputError: If the margin gives true or false in place of a number.
        """
        margin = jnp.asarray(self.margin(v))
        require(margin.dtype != bool, "Inequality: give a number that is at most 0 when observed, not a test")
        return as_float(margin).max()

    def __call__(self, v: Values) -> Array:
        worst = self.worst(v)
        return jnp.select([worst <= 0, worst > 0], [0, -jnp.inf], jnp.nan)


@watching_solvers
def posterior_failure_probability(
    g: Model,
    x: RandomVector,
    observations: Model | Sequence[Model],
    *,
    key: Array,
    target_cov: ArrayLike = 0.05,
    samples: int = 5000,
    max_evaluations: int = 10**8,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """P(g <= 0) given independent observations (Straub, Papaioannou and Betz 2016).

    Like subset simulation, it follows the values of g.

    Args:
        g: The limit state: a function from one sample's values, by name, to a number. Failure is g <= 0.
        x: The random variables.
        observations: One or a list of `Equality`, `Inequality` and log-likelihoods.
        key: From `jax.random.key(seed)`.
        target_cov: Runs are repeated until the estimate has this coefficient of variation.
        samples: The samples in each level of a run.
        max_evaluations: The most evaluations of the model to spend.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The estimate with its 95 % interval.
    """
    observations = list(observations) if isinstance(observations, Sequence) else [observations]
    problem = Problem(g, x, batch_size=batch_size)
    likelihoods = [Problem(observation, x, "log-likelihood", batch_size) for observation in observations]
    chains, _ = chains_and_levels(problem, samples, _LEVELS)
    target, budget = accuracy_and_budget(target_cov, max_evaluations)
    return _updated(problem, likelihoods, key, chains, target, budget).checked(throw)


def _rescored(score: Score, population: Population) -> Population:
    """The same samples, with the values of another importance function."""
    value = scores(score, population.u)
    return population._replace(
        value=value, undefined=population.undefined + jnp.isnan(value).sum(dtype="int32")
    )


def _fixed_cost(likelihoods: list[Problem], chains: int) -> int:
    """The evaluations of a run's first level, each time that it is scored."""
    bounded = any(isinstance(each.function.function, Inequality) for each in likelihoods)
    return (2 + bounded) * chains * CHAIN_LENGTH


def _log_likelihood(likelihoods: list[Problem], u: Points) -> Array:
    """Of all the observations. The last normal is the auxiliary variable of BUS, which none of them reads."""
    return sum((each.values(u[:-1]) for each in likelihoods), jnp.zeros(u.shape[1]))


def _acceptance(likelihoods: list[Problem], u: Points) -> Array:
    """ln p - ln L, the importance function of BUS."""
    return log_normal_cdf(u[-1]) - _log_likelihood(likelihoods, u)


def _violation(bounds: list[Inequality], variables: RandomVector, u: Array) -> Array:
    """The largest margin of the observed inequalities; at most 0 where they all hold."""
    values = variables.from_normal(u[:-1])
    return jnp.stack([bound.worst(values) for bound in bounds]).max()


def _limit_state(problem: Problem, u: Points) -> Array:
    """g, without the auxiliary variable."""
    return problem.values(u[:-1])


def _one_run(
    problem: Problem, likelihoods: list[Problem], key: Array, chains: int, allowance: Array
) -> tuple[Array, ...]:
    """The log-probability, the status, the NaNs met, and the evaluations of g and of the observations."""
    first_key, bounds_key, posterior_key, failure_key = jax.random.split(key, 4)
    acceptance = partial(_acceptance, likelihoods)
    bounds = [f for each in likelihoods if isinstance(f := each.function.function, Inequality)]
    heaviest = min(likelihoods or [problem], key=lambda each: each.at_once(chains))
    violation = heaviest.over(partial(_violation, bounds, problem.variables))
    population, genealogy = first_level(
        violation if bounds else acceptance, first_key, chains, problem.dimension + 1
    )
    level_cost = chains * (CHAIN_LENGTH - 1)
    left = allowance - _fixed_cost(likelihoods, chains)

    cut_short = jnp.asarray(False)
    if bounds:
        affordable = 1 + left // level_cost
        inside = descend_to_zero(violation, bounds_key, population, genealogy, _LEVELS, affordable=affordable)
        left -= (inside.level - 1) * level_cost
        cut_short |= inside.descending & (inside.level < _LEVELS)
        population = _rescored(acceptance, inside.population)

    affordable = jnp.minimum(_LEVELS, 1 + left // level_cost)
    posterior, code = reach_posterior(acceptance, posterior_key, population, genealogy, affordable)
    left -= (posterior.level - 1) * level_cost
    cut_short |= (
        (code == Status.POSTERIOR_NOT_REACHED) & (posterior.level == affordable) & (affordable < _LEVELS)
    )

    # From here Metropolis's rule takes the place of p, which would pin the chains where L is small.
    limit_state = partial(_limit_state, problem)
    level_cost = 2 * level_cost + chains  # a step runs g and the observations; a seed only the latter
    last = descend_to_zero(
        limit_state,
        failure_key,
        _rescored(limit_state, posterior.population),
        genealogy,
        _LEVELS,
        log_likelihood=partial(_log_likelihood, likelihoods),
        affordable=1 + left // level_cost,
    )
    left -= (last.level - 1) * level_cost
    cut_short |= last.descending & (last.level < _LEVELS)
    log_share = jnp.log(jnp.mean(as_float(last.population.value <= 0)))
    code = jnp.where(cut_short, Status.BUDGET_SPENT, code)
    return last.genealogy.log_probability + log_share, code, last.population.undefined, allowance - left


class _Repeats(NamedTuple):
    """The sums over the runs so far."""

    moments: Moments
    runs: Array
    code: Array
    evaluations: Array


@Kernel
def _updated(
    problem: Problem, likelihoods: list[Problem], key: Array, chains: int, target: Array, budget: Array
) -> Estimate:
    """Independent runs, until their spread meets the `target` or the `budget` is spent."""
    key = fast_key(key)

    def advance(state: _Repeats) -> _Repeats:
        log_p, code, undefined, spent = _one_run(
            problem, likelihoods, jax.random.fold_in(key, state.runs), chains, budget - state.evaluations
        )
        # The safe side gets a weight above any probability, so that it is never the one reported.
        moments = state.moments.add(jnp.stack([log_p, 1, -jnp.inf])[:, None], undefined)
        code = jnp.where(undefined > 0, Status.UNDEFINED, code)
        return _Repeats(
            moments, state.runs + 1, code.astype("int32"), state.evaluations + spent.astype("int32")
        )

    def finished(state: _Repeats) -> Array:
        first = state.moments.first[0]
        second = state.moments.second[0]
        accurate = state.runs * second - first**2 <= (state.runs - 1) * (MARGIN * target * first) ** 2
        return (state.runs >= _REPEATS) & accurate

    def unfinished(state: _Repeats) -> Array:
        affordable = _fixed_cost(likelihoods, chains) <= budget - state.evaluations
        return (state.code == Status.OK) & ~finished(state) & affordable

    state = jax.lax.while_loop(unfinished, advance, _Repeats(Moments.empty(), *jnp.zeros(3, "int32")))
    code = jnp.where((state.code == Status.OK) & ~finished(state), Status.BUDGET_SPENT, state.code)
    result = weighted_estimate(
        state.moments, state.runs, code, state.evaluations, "Posterior failure probability"
    )
    return without_gradient(result, [each.parameters for each in (problem, *likelihoods)])
