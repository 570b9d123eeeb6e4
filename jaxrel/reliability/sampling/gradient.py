"""The gradient of a failure probability, by sampling.

A parameter moves the surface g = 0 by -(dg/dparameter) / |grad g|, so the probability changes by the integral
of that over the surface. Samples within a thin shell of it estimate the integral, for all parameters in one
backward pass. A jump of g across zero has no such shell. It shows when the same estimate is made for a
dilation of all the standard normals, whose effect is also known without any derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require, require_count
from jaxrel.core.fingerprint import host_runs
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float, student_95
from jaxrel.core.status import Status, if_ok
from jaxrel.core.trees import without_gradient
from jaxrel.reliability.estimate import SampledResult
from jaxrel.reliability.form.search import tangent
from jaxrel.reliability.problem import Model, ParametricProblem
from jaxrel.reliability.sampling import rounds
from jaxrel.reliability.sampling.weights import LARGEST_LOG_WEIGHT, chunking
from jaxrel.reliability.watch import watching_solvers
from jaxrel.variables.vector import RandomVector

_SHELL = 0.02  # half its thickness in standard deviations; on a plane the bias is (beta * this)^2 / 6
_BATCHES = 32  # the fewest from whose spread the error is taken
_FEWEST = 50  # samples in the shell
_PILOT_COV = 0.1  # of the run of `failure_probability` that fits the mixture
_PILOT_BUDGET = 10**7
_MOST_SUBSET_SHARE = 0.02  # of the probability, that the mixture may leave to subset simulation
# The two estimates of the dilation's effect may differ by so many standard errors, and by this share of it.
_MISMATCH_ERRORS = 5
_MISMATCH_SHARE = 0.01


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

    def __repr__(self) -> str:
        if not isinstance(self.code, Array) or not isinstance(self.status, Status):
            return eqx.tree_pformat(self, short_arrays=False)
        if self.status != Status.OK:
            return f"Gradient: {self.status}. {self._complaint(self.status)}"

        def show(value: Array, error: Array) -> str:
            return f"{value} +- {error}" if value.ndim else f"{value:.3e} +- {error:.1e}"

        return f"Gradient of {self.probability:.3e}: {jax.tree.map(show, self.gradient, self.standard_error)}"


@watching_solvers
def probability_gradient(
    problem: Callable[[Any], tuple[Model, RandomVector]],
    parameters: Any,
    *,
    key: Array,
    samples: int = 500_000,
    throw: bool = True,
) -> Gradient:
    """The gradient of P(g <= 0) in the parameters of g and of the variables, by sampling.

    Args:
        problem: A function from the parameters to the pair `(g, x)`.
        parameters: Any pytree of numbers.
        key: From `jax.random.key(seed)`.
        samples: How many to draw.
        throw: Whether to raise when no answer is reached, or only to return the status.

    Returns:
        The probability, and its gradient with 95 % intervals.

    Raises:
        InputError: If an argument is wrong.
        ReliabilityError: If no answer was reached, and `throw` is set.
    """
    samples = require_count("samples", samples, 1000, 1e9)
    parameters = jax.tree.map(as_float, parameters)
    require(len(jax.tree.leaves(parameters)) > 0, "parameters must hold at least one number")
    return _gradient(ParametricProblem(problem, parameters), parameters, key, samples).checked(throw)


def _cost_in_parameters(build: ParametricProblem, parameters: Any) -> int:
    """The evaluations that the gradient of one sample's g in the parameters takes."""
    return (
        host_runs(jax.grad(lambda given: build(given).probe()), parameters)
        if build.fingerprint.host_inputs
        else 1
    )


def _one_batch(
    build: ParametricProblem, parameters: Any, pilot: rounds.Progress, size: int, key: Array
) -> tuple[Any, Array, Array]:
    """From `size` samples: the gradient, three checks, and the number of samples in the shell.

    The checks are the probability, the dilation's effect by the score function, and that less its estimate
    from the shell. All are in units of the pilot's reference probability.
    """
    problem = build(parameters)
    u = pilot.mixture.draw(key, size)
    at = jax.vmap(partial(tangent, problem), in_axes=1)(u)
    weight = (
        jnp.exp(jnp.minimum(pilot.mixture.log_weight(u) - pilot.log_reference, LARGEST_LOG_WEIGHT)) / size
    )
    near = jnp.abs(at.gap) < _SHELL
    shell = jnp.where(near, weight / (2 * _SHELL), 0)
    # Points outside the shell are replaced, since a NaN in their derivative would survive a zero factor.
    points = jnp.where(near, u, u[:, jnp.argmax(near), None])

    def swept_by_surface(parameters: Any) -> Array:
        values = jax.vmap(build(parameters).differentiable, in_axes=1)(points)
        return -jnp.sum(jnp.where(near, shell / at.slope, 0) * values)

    gradient = jax.tree.map(
        lambda leaf: jnp.where(near.any(), leaf, 0), jax.grad(swept_by_surface)(parameters)
    )
    failed = weight * ~(at.value > 0)
    by_shell = jnp.sum(jnp.where(near, shell * jnp.sum(at.alpha * at.u, axis=1), 0))
    by_score = jnp.sum(failed * (jnp.sum(u * u, axis=0) - len(u)))
    return gradient, jnp.stack([failed.sum(), by_score, by_score - by_shell]), near.sum()


def _standard_error(batches: Array) -> Array:
    return batches.std(0, ddof=1) / len(batches) ** 0.5


@Kernel
def _gradient(build: ParametricProblem, parameters: Any, key: Array, samples: int) -> Gradient:
    """Fit a mixture as `failure_probability` does, and then sample the shell from it in batches."""
    problem = build(parameters)
    problem.require_room(rounds.SAMPLES_HELD)
    pilot_key, key = jax.random.split(fast_key(key))
    pilot = rounds.run(problem, pilot_key, as_float(_PILOT_COV), jnp.int32(_PILOT_BUDGET))
    chunks, size = chunking(-(-samples // _BATCHES), problem.dimension)
    batches = chunks * _BATCHES
    gradients, checks, hits = jax.lax.map(
        lambda number: _one_batch(build, parameters, pilot, size, jax.random.fold_in(key, number)),
        jnp.arange(batches),
    )

    probability, dilation, mismatch = checks.mean(0)
    found = rounds.outcome(pilot, as_float(_PILOT_COV))
    finite = jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)]))
    jumps = jnp.abs(mismatch) > _MISMATCH_ERRORS * _standard_error(checks)[2] + _MISMATCH_SHARE * jnp.abs(
        dilation
    )
    uncovered = (pilot.estimate.subset_share > _MOST_SUBSET_SHARE) | (hits.sum() < _FEWEST)
    code = jnp.select(
        [found != Status.OK, ~finite, jumps, uncovered],
        [found, Status.UNDEFINED, Status.JUMP, Status.POORLY_COVERED],
        Status.OK,
    )
    unit = if_ok(code, jnp.exp(pilot.log_reference))

    def mean_plus(errors: Array | float) -> Any:
        return jax.tree.map(lambda leaf: unit * (leaf.mean(0) + errors * _standard_error(leaf)), gradients)

    cost_of_sample = problem.gradient_cost + _cost_in_parameters(build, parameters)
    result = Gradient(
        code=code,
        undefined=pilot.undefined,
        batches=pilot.evaluations + batches * size * cost_of_sample,
        batch_size=1,
        probability=jnp.minimum(unit * probability, 1),
        gradient=mean_plus(0),
        standard_error=jax.tree.map(lambda leaf: unit * _standard_error(leaf), gradients),
        lower=mean_plus(-student_95(batches - 1)),
        upper=mean_plus(student_95(batches - 1)),
    )
    return without_gradient(result, problem.probe())
