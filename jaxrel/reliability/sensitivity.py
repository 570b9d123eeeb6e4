"""The gradient of a failure probability, by sampling.

A parameter moves the surface g = 0 by -(dg/dparameter) / |grad g|, so the probability changes by the integral
of that over the surface. Samples within a thin shell of it estimate the integral, for all parameters in one
backward pass. A jump of g across zero has no such shell. It shows when the same estimate is made for a
dilation of all the standard normals, whose effect is also known without any derivative.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require, require_count
from jaxrel.core.fingerprint import host_runs
from jaxrel.core.noise import fast_key
from jaxrel.core.special import as_float, student_95
from jaxrel.core.status import Status
from jaxrel.reliability import automatic
from jaxrel.reliability.estimate import Sampled, without_gradient
from jaxrel.reliability.problem import Builder, Model
from jaxrel.reliability.search import tangent
from jaxrel.reliability.weights import chunking
from jaxrel.variables.vector import RandomVector

_SHELL = 0.02  # half its thickness in standard deviations; on a plane the bias is (beta * this)^2 / 6
_BATCHES = 32  # the fewest from whose spread the error is taken
_FEWEST = 50  # samples in the shell


class Gradient(Sampled):
    """The `gradient` of the `probability`, its `standard_error`, and the 95 % bounds `lower` and `upper`.

    All four have the structure of the parameters.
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
        show = lambda value, error: f"{value} +- {error}" if value.ndim else f"{value:.3e} +- {error:.1e}"
        return f"Gradient of {self.probability:.3e}: {jax.tree.map(show, self.gradient, self.standard_error)}"


def probability_gradient(
    problem: Callable[[Any], tuple[Model, RandomVector]],
    parameters: Any,
    *,
    key: Array,
    samples: int = 500_000,
    throw: bool = True,
) -> Gradient:
    """The gradient of P(g <= 0) for `g, x = problem(parameters)`, in any pytree of numbers."""
    samples = require_count("samples", samples, 1000, 1e9)
    parameters = jax.tree.map(as_float, parameters)
    require(len(jax.tree.leaves(parameters)) > 0, "parameters must hold at least one number")
    return _gradient(Builder(problem, parameters), parameters, key, samples).checked(throw)


def _cost_in_parameters(build: Builder, parameters: Any) -> int:
    """The evaluations that the gradient of one sample's g in the parameters takes."""
    return (
        host_runs(jax.grad(lambda given: build(given).probe()), parameters)
        if build.fingerprint.host_inputs
        else 1
    )


@eqx.filter_jit
def _gradient(build: Builder, parameters: Any, key: Array, samples: int) -> Gradient:
    problem = build(parameters)
    problem.require_room(4 * automatic.BATCH)
    exploring_key, key = jax.random.split(fast_key(key))
    target = as_float(0.1)
    state = automatic.run(problem, exploring_key, target, jnp.int32(10**7))
    chunks, size = chunking(-(-samples // _BATCHES), problem.dimension)
    batches = chunks * _BATCHES

    def one_batch(number: Array) -> tuple[Any, Array, Array]:
        u = state.mixture.draw(jax.random.fold_in(key, number), size)
        at = jax.vmap(lambda point: tangent(problem, point), in_axes=1)(u)
        weight = jnp.exp(jnp.minimum(state.mixture.log_weight(u) - state.log_reference, 40)) / size
        near = jnp.abs(at.gap) < _SHELL
        shell = jnp.where(near, weight / (2 * _SHELL), 0)
        # Points outside the shell are replaced, since a NaN in their derivative would survive a zero factor.
        points = jnp.where(near, u, u[:, jnp.argmax(near), None])
        moved = lambda values: (
            -jnp.sum(
                jnp.where(near, shell / at.slope, 0)
                * jax.vmap(build(values).differentiable, in_axes=1)(points)
            )
        )
        gradient = jax.tree.map(lambda leaf: jnp.where(near.any(), leaf, 0), jax.grad(moved)(parameters))
        failed = weight * ~(at.value > 0)
        by_shell = jnp.sum(jnp.where(near, shell * jnp.sum(at.alpha * at.u, axis=1), 0))
        by_score = jnp.sum(failed * (jnp.sum(u * u, axis=0) - len(u)))
        return gradient, jnp.stack([failed.sum(), by_score, by_score - by_shell]), near.sum()

    gradients, checks, hits = jax.lax.map(one_batch, jnp.arange(batches))
    mean, error = lambda a: a.mean(0), lambda a: a.std(0, ddof=1) / batches**0.5
    probability, dilation, mismatch = mean(checks)
    found = automatic.outcome(state, target)
    finite = jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)]))
    code = jnp.select(
        [
            found != Status.OK,
            ~finite,
            jnp.abs(mismatch) > 5 * error(checks)[2] + 0.01 * jnp.abs(dilation),
            (state.answer.subset_share > 0.02) | (hits.sum() < _FEWEST),
        ],
        [found, Status.UNDEFINED, Status.JUMP, Status.POORLY_COVERED],
        Status.OK,
    )
    unit = jnp.where(code == Status.OK, jnp.exp(state.log_reference), jnp.nan)
    bound = lambda t: jax.tree.map(lambda leaf: unit * (mean(leaf) + t * error(leaf)), gradients)
    result = Gradient(
        code=code,
        undefined=state.undefined,
        batches=state.evaluations
        + batches * size * (problem.gradient_cost + _cost_in_parameters(build, parameters)),
        batch_size=1,
        probability=jnp.minimum(unit * probability, 1),
        gradient=bound(0),
        standard_error=jax.tree.map(lambda leaf: unit * error(leaf), gradients),
        lower=bound(-student_95(batches - 1)),
        upper=bound(student_95(batches - 1)),
    )
    return without_gradient(result, problem.probe())
