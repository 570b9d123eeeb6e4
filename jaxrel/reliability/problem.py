"""A user's function of physical values, as a function of standard normals."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxrel.core.devices import batch_that_fits, compiled_bytes, device_in_use, device_memory
from jaxrel.core.errors import InputError, require, require_count, unknown
from jaxrel.core.fingerprint import (
    Fingerprint,
    RecordedFunction,
    fingerprint,
    fingerprint_and_recording,
    holds_user_code,
    host_runs,
)
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import full_precision, is_eager
from jaxrel.core.scaling import with_scaled_derivatives
from jaxrel.core.trees import as_array, frozen, in_default_precision
from jaxrel.reliability.external import External
from jaxrel.reliability.relieving import require_adverse_loads
from jaxrel.reliability.watch import meetings
from jaxrel.variables.closed_form import Normal
from jaxrel.variables.vector import RandomVector, Values

Model = Callable[[Values], Any]
_MOST_ON_HOST = 2000  # variables; that search holds matrices of their square
_WORK_OF_A_VARIABLE = 50  # operations, to draw its normal and transform it
_BYTES_OF_A_VARIABLE = 128  # on its way from a normal to its value
_COPIES = 3  # of an array of samples, that a method may hold at once
_STEP = 0.02  # standard deviations between two gradients: short of a bias, and clear of a solver's noise
_compiled_bytes: dict[tuple[Any, ...], float] = {}
Points = Float[Array, "dimension samples"]


class Problem(eqx.Module):
    """`function` of one sample of `variables`. Kernels take this, and compile once for what it computes."""

    function: UserFunction
    variables: RandomVector
    fingerprint: Fingerprint
    # Whether it calls a solver, in a plain call that can warn of its failed runs.
    has_solver: bool = eqx.field(static=True)
    batch_size: int | None = eqx.field(
        static=True
    )  # the user's limit on the samples in one call of the model

    def __init__(
        self,
        function: Model,
        variables: RandomVector,
        role: str = "limit state",
        batch_size: int | None = None,
    ) -> None:
        require(isinstance(variables, RandomVector), f"the {role} must be followed by a RandomVector")
        require(len(variables.marginals) > 0, "the RandomVector holds only constants")
        self.function = UserFunction(function, role)
        self.variables = variables
        self.batch_size = None if batch_size is None else require_count("batch_size", batch_size, 1, 1e9)
        met = meetings()
        if holds_user_code(variables.marginals):
            self.fingerprint = fingerprint(_at_medians, self.function, variables)
        elif isinstance(function, eqx.Module | jax.tree_util.Partial):  # its tracers are leaves already
            self.fingerprint = fingerprint(evaluate, self.function, variables.shapes)
        else:
            self.fingerprint, recorded = fingerprint_and_recording(
                partial(evaluate, self.function), variables.shapes
            )
            self.function = self.function if recorded is None else UserFunction(recorded, role)
        self.has_solver = meetings() > met

    def __check_init__(self) -> None:
        if self.function.role == "limit state":
            require_adverse_loads(self)

    @property
    def dimension(self) -> int:
        return self.variables.dimension

    def __call__(self, u: Float[Array, " dimension"]) -> Float[Array, ""]:
        """The function at these independent standard normals."""
        return self.of_normals(self.variables.normals(u))

    def values(self, u: Points) -> Float[Array, " samples"]:
        """The function at many points."""
        return self.over(self)(u)

    def over(self, function: Callable[[Array], Any], *, gradients: bool = False) -> Callable[[Points], Any]:
        """`function`, which runs the model once, for many points in batches that fit in memory."""

        def mapped(u: Points) -> Any:
            size = self.at_once(u.shape[1], gradients=gradients)
            return (
                jax.vmap(function, 1)(u)
                if size == u.shape[1]
                else jax.lax.map(function, u.T, batch_size=size)
            )

        return mapped

    def at_once(self, wanted: int, *, gradients: bool = False) -> int:
        """How many of the `wanted` samples the model can take at once. Only a large model is measured."""
        if self.batch_size is not None:
            return min(self.batch_size, wanted)
        bound = (self.fingerprint.footprint + _BYTES_OF_A_VARIABLE * self.dimension) * (1 + gradients)
        if wanted <= batch_that_fits(bound):
            return wanted
        key = self.fingerprint.digest, self.dimension, gradients, device_in_use()
        if key not in _compiled_bytes:
            model = self.value_and_gradient if gradients else self
            _compiled_bytes[key] = compiled_bytes(model, self.dimension)
        return min(batch_that_fits(_compiled_bytes[key]), wanted)

    def opened(self) -> "Problem":
        """The same problem, in which every tracer that the user's code reads is a leaf."""
        x = self.variables
        if not self.fingerprint.reads_tracers or isinstance(self.function.function, RecordedFunction):
            return self
        # A marginal that holds the user's code moves into the function, and leaves its normal behind.
        hidden = {name: one for name, one in x.marginals.items() if holds_user_code(one)}
        normals = {name: Normal(mean=np.zeros(one.shape), std=1) for name, one in hidden.items()}
        rest = eqx.tree_at(lambda x: x.marginals, x, x.marginals | normals)

        def function(v: Values) -> Any:
            return self.function(x.physical(v, {name: v[name] for name in v if name not in hidden}))

        return Problem(function, rest, self.function.role, self.batch_size)

    @property
    def parameters(self) -> list[Array]:
        """All its floats, also those that act only through a comparison."""
        return jax.tree.leaves(eqx.filter(self.opened(), eqx.is_inexact_array))

    def differentiable(self, u: Float[Array, " dimension"]) -> Float[Array, ""]:
        """The same value, a little slower in float32, with derivatives that hold in any units."""
        return with_scaled_derivatives(lambda: self(u))

    def of_normals(self, normals: Values) -> Float[Array, ""]:
        """The value where each variable has these standard normals, with the correlations mixed in."""
        scales = [self._scales(normals)] if isinstance(self.function.function, External) else []
        return evaluate(self.function, self.variables.physical(normals), *scales)

    @property
    def is_external(self) -> bool:
        """Whether the function runs code on the host."""
        return self.fingerprint.host_inputs > 0

    @property
    def is_differenced_on_host(self) -> bool:
        """Whether a search should run on the host: for a solver, unless few of the variables reach it."""
        direct = isinstance(self.function.function, External)
        reaches = direct or self.dimension <= 2 * self.fingerprint.host_inputs
        return self.has_solver and reaches and self.dimension <= _MOST_ON_HOST and is_eager()

    def _scales(self, normals: Values) -> Values:
        """How far each value moves for one standard deviation; for a constant, its size."""

        def shifted(by: float) -> Values:
            return self.variables.physical({name: z + by for name, z in normals.items()})

        above = shifted(0.5)
        moves = jax.tree.map(jnp.subtract, above, shifted(-0.5))
        return jax.tree.map(jnp.abs, above | {name: moves[name] for name in normals})

    @property
    def work(self) -> float:
        """About how many operations on single numbers one evaluation takes."""
        return self.fingerprint.work + _WORK_OF_A_VARIABLE * self.dimension

    @property
    def gradient_cost(self) -> int:
        """The evaluations that a value with its gradient counts as."""
        if not self.is_external or not self.has_gradient():
            return 1
        return max(host_runs(lambda u: self.value_and_gradient(u), jnp.zeros(self.dimension)), 1)

    def value_and_gradient(self, u: Float[Array, " dimension"]) -> tuple[Array, Float[Array, " dimension"]]:
        """The function and its gradient in the independent standard normals."""
        return self._value_and_gradient(Problem.differentiable, u)

    def _value_and_gradient(
        self, function: Callable[["Problem", Array], Array], u: Array
    ) -> tuple[Array, Array]:
        if self.fingerprint.has_own_adjoint:
            return _differenced(self.opened(), u, function=function)
        return value_and_gradient(partial(function, self), u)

    def has_gradient(self) -> bool:
        """Not so when the function makes a callback of its own, for one."""
        try:
            jax.eval_shape(lambda u: self.value_and_gradient(u), jnp.zeros(self.dimension))
        except (ValueError, NotImplementedError, TypeError):
            return False
        return True

    def gradient_in_normals(self, normals: Values) -> Values:
        """The gradient in each variable's standard normal, with the correlations mixed in."""
        flat, by_name = ravel_pytree(normals)

        def value(problem: Problem, flat: Array) -> Array:
            return with_scaled_derivatives(lambda: problem.of_normals(by_name(flat)))

        return by_name(self._value_and_gradient(value, flat)[1])

    def value_and_gradient_in_values(self, values: Values) -> tuple[Array, Values]:
        """The function and its gradient at these values of the random variables."""

        def value(values: Values) -> Array:
            return with_scaled_derivatives(lambda: evaluate(self.function, values | self.variables.constants))

        return value_and_gradient(value, values)

    def side(self) -> Array:
        """The sign of the function at the medians."""
        return jax.lax.stop_gradient(jnp.sign(frozen(self).at_medians()))

    def at_medians(self) -> Array:
        return self(jnp.zeros(self.dimension))

    def require_room(self, samples: int, devices: int = 1) -> None:
        """Refuse more `samples` at once than the memory of so many `devices` allows."""
        needed = _COPIES * samples * self.dimension * jnp.result_type(float).itemsize
        memory = devices * device_memory()
        require(
            needed <= memory,
            f"{samples:,} samples of {self.dimension:,} variables, held at once, need {needed / 1e9:,.1f} "
            f"GB of the device's {memory / 1e9:,.1f}: use fewer samples, and average several runs",
        )


def evaluate(function: UserFunction, values: Values, *others: Any) -> Float[Array, ""]:
    """`function` of one sample, checked to be one number."""
    role = function.role
    try:
        with full_precision():
            value = jnp.asarray(function(values, *others))
    except KeyError as error:
        raise InputError(f"the {role} asks for an {unknown('variable', error.args[0], values)}") from error
    require(value.size == 1, f"the {role} must give one number for one sample, not shape {value.shape}")
    require(value.dtype != bool, f"the {role} must give a number, not true or false")
    return value.reshape(()).astype(float)


def _at_medians(function: UserFunction, variables: RandomVector) -> Array:
    """The function at the variables' medians, for a fingerprint that covers their code too."""
    return evaluate(function, variables.from_normal(jnp.zeros(variables.dimension)))


def value_and_gradient(function: Callable[[Any], Array], point: Any) -> tuple[Array, Any]:
    """In reverse mode, or else forwards: that takes a pass for each variable, but allows a `while_loop`."""
    try:
        return jax.value_and_grad(function)(point)
    except ValueError:
        return function(point), jax.jacfwd(function)(point)


class Moving(NamedTuple):
    """The leaves of a `tree` that are being differentiated, by their `numbers` among all its leaves."""

    tree: Any
    numbers: tuple[int, ...]

    @staticmethod
    def of(tree: Any, tangents: Any) -> tuple["Moving", list[Array]]:
        """From the arguments of a rule for `equinox.filter_custom_jvp`. Also the tangents of those leaves."""
        structure: Any = jax.tree.structure(tree)
        changes = structure.flatten_up_to(tangents)
        numbers = tuple(number for number, change in enumerate(changes) if change is not None)
        moving = Moving(tree, numbers)
        tree = moving.at(list(map(as_array, moving.leaves)))
        return Moving(tree, numbers), [changes[number] for number in numbers]

    @property
    def leaves(self) -> list[Array]:
        leaves = jax.tree.leaves(self.tree)
        return [leaves[number] for number in self.numbers]

    def items(self) -> Iterable[tuple[int, Array]]:
        return zip(self.numbers, self.leaves, strict=True)

    def at(self, leaves: list[Array]) -> Any:
        """The tree with other values for them."""
        old, structure = jax.tree.flatten(self.tree)
        new = dict(zip(self.numbers, leaves, strict=True))
        return jax.tree.unflatten(structure, [new.get(number, leaf) for number, leaf in enumerate(old)])


def along(gradients: list[Array], changes: list[Array]) -> Array:
    """The change of each of several numbers, whose `gradients` run along the first axes."""
    products = (gradient * change for gradient, change in zip(gradients, changes, strict=True))
    return sum((product.reshape(len(product), -1).sum(1) for product in products), jnp.zeros(()))


@eqx.filter_custom_jvp
def _differenced(
    problem: Problem, u: Array, *, function: Callable[[Problem, Array], Array]
) -> tuple[Array, Array]:
    """The value and the gradient of a model that has only one derivative, as Diffrax's have by default.

    The gradient's own derivatives are central differences of exact gradients.
    """
    return value_and_gradient(partial(function, problem), u)


@_differenced.def_jvp
def _differences_of_gradients(
    primals: Any, tangents: Any, *, function: Callable[[Problem, Array], Array]
) -> Any:
    problem, u = primals
    moving, changes = Moving.of(primals, tangents)

    def value(shift: Array, leaves: list[Array]) -> Array:
        problem, u = moving.at(leaves)
        return function(problem, u + shift)

    steps = _STEP * jnp.eye(len(u))
    gradient = problem.over(lambda shift: jax.grad(value, 1)(shift, moving.leaves), gradients=True)
    slopes = along(gradient(jnp.hstack([steps, -steps, jnp.zeros((len(u), 1))])), changes)
    ahead, behind = slopes[:-1].reshape(2, -1)
    return _differenced(problem, u, function=function), (slopes[-1], (ahead - behind) / (2 * _STEP))


class ParametricProblem(eqx.Module):
    """A user's function from parameters to (g, x), as an argument of a kernel."""

    function: UserFunction
    fingerprint: Fingerprint
    batch_size: int | None = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Any], tuple[Model, RandomVector]],
        parameters: Any,
        batch_size: int | None = None,
    ) -> None:
        self.batch_size = batch_size
        self.function = UserFunction(function, "problem")
        self.fingerprint = fingerprint(lambda *given: _built(*given).at_medians(), self.function, parameters)

    def __call__(self, parameters: Any) -> Problem:
        return _built(self.function, parameters, self.batch_size)


def _built(function: UserFunction, parameters: Any, batch_size: int | None = None) -> Problem:
    """The problem that a user's function gives for these `parameters`."""
    pair = function(parameters)
    require(
        isinstance(pair, tuple) and len(pair) == 2,
        "the problem must return a limit state and a RandomVector, as (g, x)",
    )
    return Problem(pair[0], in_default_precision(pair[1]), batch_size=batch_size)
