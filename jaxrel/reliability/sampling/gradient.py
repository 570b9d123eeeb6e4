"""The gradient of a failure probability with its interval. `derivatives` has the estimator."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require, require_count
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, student_95
from jaxrel.core.status import Status, if_ok
from jaxrel.core.trees import without_gradient
from jaxrel.reliability.estimate import SampledResult
from jaxrel.reliability.problem import Model, ParametricProblem
from jaxrel.reliability.sampling.automatic import accuracy_and_budget, with_slopes
from jaxrel.reliability.sampling.derivatives import GROUPS
from jaxrel.reliability.sampling.rounds import Goal
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

_BIAS = 0.01  # of a derivative: what steps of finite length may leave, where the surface is curved
_BUDGET = 10**8  # evaluations beyond the samples asked for, as `failure_probability` has by default


class Gradient(SampledResult):
    """The gradient of a failure probability. Its four parts have the structure of the parameters.

    Attributes:
        probability: The probability itself.
        gradient: Its derivatives, for one unit of each parameter.
        standard_error: Of each derivative.
        lower: The lower ends of their 95 % intervals.
        upper: The upper ends.
    """

    probability: Array
    gradient: Any
    standard_error: Any
    lower: Any
    upper: Any
    _title: ClassVar[str] = "Gradient"

    def _summary(self) -> str:
        def show(value: Array, error: Array) -> str:
            return f"{value} +- {error}" if value.ndim else f"{value:.3e} +- {error:.1e}"

        shown = jax.tree.map(show, self.gradient, self.standard_error)
        return f"{shown}, of a probability of {self.probability:.3e}"


@watching_solvers
def probability_gradient(
    problem: Callable[[Any], tuple[Model, RandomVector]],
    parameters: Any,
    *,
    key: Array,
    samples: int = 500_000,
    target_cov: float = 0.05,
    batch_size: int | None = None,
    throw: bool = True,
) -> Gradient:
    """The gradient of P(g <= 0) in the parameters of g and of the variables, with its intervals.

    It is `jax.grad` of `failure_probability`, run on until it has drawn at least `samples`.

    Args:
        problem: A function from the parameters to the pair `(g, x)`.
        parameters: Any pytree of numbers.
        key: From `jax.random.key(seed)`.
        samples: The fewest to draw. With 1,000, the estimate is exactly that of `jax.grad` for the same key.
        target_cov: The coefficient of variation that the probability must reach.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The probability, and its gradient with 95 % intervals.
    """
    samples = require_count("samples", samples, 1000, 1e9)
    parameters = jax.tree.map(as_float, parameters)
    require(len(jax.tree.leaves(parameters)) > 0, "parameters must hold at least one number")
    build = ParametricProblem(problem, parameters, batch_size)
    return _gradient(build, parameters, key, samples, float(target_cov)).checked(throw)


@Kernel
def _gradient(build: ParametricProblem, parameters: Any, key: Array, samples: int, target: float) -> Gradient:
    """The mean over the groups of samples, and its error from their spread."""
    goal = Goal(*accuracy_and_budget(target, _BUDGET + samples), np.asarray(samples, "int32"))  # type: ignore[arg-type]

    def of_groups(parameters: Any) -> tuple[Array, Any]:
        estimate, slopes = with_slopes(build(parameters), key, goal, throw=False)
        return slopes.groups, (estimate, slopes)

    groups, (estimate, slopes) = jax.jacrev(of_groups, has_aux=True)(parameters)
    finite = jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(groups)]))
    codes = [estimate.code, slopes.code, jnp.where(finite, Status.OK, Status.UNDEFINED)]
    code = jnp.select([code != Status.OK for code in codes], codes, Status.OK)
    probability = if_ok(code, estimate.probability)

    def error(leaf: Array) -> Array:
        # The groups share the runs of subset simulation, and so do not show their error.
        unseen = jnp.hypot(_BIAS, estimate.cov * (estimate.subset_share > 0))
        return probability * jnp.hypot(leaf.std(0, ddof=1) / GROUPS**0.5, unseen * leaf.mean(0))

    def mean_plus(errors: float) -> Any:
        return jax.tree.map(lambda leaf: probability * leaf.mean(0) + errors * error(leaf), groups)

    result = Gradient(
        code=code,
        undefined=estimate.undefined,
        batches=estimate.batches + slopes.evaluations,
        batch_size=1,
        probability=probability,
        gradient=mean_plus(0),
        standard_error=jax.tree.map(error, groups),
        lower=mean_plus(-student_95(GROUPS - 1)),
        upper=mean_plus(student_95(GROUPS - 1)),
    )
    return without_gradient(result, parameters)
