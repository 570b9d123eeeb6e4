"""A user's function of physical values, as a function of standard normals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.fingerprint import (
    Fingerprint,
    fingerprint,
    fingerprint_and_recording,
    holds_user_code,
    host_runs,
)
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import is_eager
from jaxrel.core.scaling import with_scaled_derivatives
from jaxrel.core.trees import in_default_precision
from jaxrel.reliability.external import External
from jaxrel.reliability.relieving import require_adverse_loads
from jaxrel.reliability.watch import meetings
from jaxrel.variables.vector import RandomVector, Values

Model = Callable[[Values], Any]
MAX_NUMBERS = 2**28  # in one array of samples: 2 GB in float64
_MOST_ON_HOST = 2000  # variables; that search holds matrices of their square
_WORK_OF_A_VARIABLE = 50  # operations, to draw its normal and transform it


class Problem(eqx.Module):
    """`function` of one sample of `variables`. Kernels take this, and compile once for what it computes."""

    function: UserFunction
    variables: RandomVector
    fingerprint: Fingerprint
    # Whether it calls a solver, in a plain call that can warn of its failed runs.
    has_solver: bool = eqx.field(static=True)

    def __init__(self, function: Model, variables: RandomVector, role: str = "limit state") -> None:
        require(isinstance(variables, RandomVector), f"the {role} must be followed by a RandomVector")
        require(len(variables.marginals) > 0, "the RandomVector holds only constants")
        self.function = UserFunction(function, role)
        self.variables = variables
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
        below = shifted(-0.5)
        return {
            name: jnp.abs(above[name] - below[name] if name in normals else above[name]) for name in above
        }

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
        return _value_and_gradient(self.differentiable, u)

    def has_gradient(self) -> bool:
        """Not so when the function makes a callback of its own, for one."""
        try:
            jax.eval_shape(lambda u: self.value_and_gradient(u), jnp.zeros(self.dimension))
        except (ValueError, NotImplementedError, TypeError):
            return False
        return True

    def gradient_in_normals(self, normals: Values) -> Values:
        """The gradient in each variable's standard normal, with the correlations mixed in."""

        def value(normals: Values) -> Array:
            return with_scaled_derivatives(lambda: self.of_normals(normals))

        return _value_and_gradient(value, normals)[1]

    def value_and_gradient_in_values(self, values: Values) -> tuple[Array, Values]:
        """The function and its gradient at these values of the random variables."""

        def value(values: Values) -> Array:
            return with_scaled_derivatives(lambda: evaluate(self.function, values | self.variables.constants))

        return _value_and_gradient(value, values)

    def side(self) -> Array:
        """The sign of the function at the medians."""
        return jax.lax.stop_gradient(jnp.sign(self.probe()))

    def probe(self) -> Array:
        """A value that depends on every parameter of the problem, for `without_gradient`."""
        return self(jnp.zeros(self.dimension))

    def require_room(self, samples: int) -> None:
        """Refuse more `samples` at once than memory allows."""
        require(
            samples * self.dimension <= MAX_NUMBERS,
            f"{samples:,} samples of {self.dimension:,} variables pass the limit of {MAX_NUMBERS:,} numbers "
            "held at once: use fewer samples, and average several runs",
        )


def evaluate(function: UserFunction, values: Values, *others: Any) -> Float[Array, ""]:
    """`function` of one sample, checked to be one number."""
    role = function.role
    try:
        value = jnp.asarray(function(values, *others))
    except KeyError as error:
        raise InputError(f"the {role} asks for an {unknown('variable', error.args[0], values)}") from error
    require(value.size == 1, f"the {role} must give one number for one sample, not shape {value.shape}")
    require(value.dtype != bool, f"the {role} must give a number, not true or false")
    return value.reshape(()).astype(float)


def _at_medians(function: UserFunction, variables: RandomVector) -> Array:
    """The function at the variables' medians, for a fingerprint that covers their code too."""
    return evaluate(function, variables.from_normal(jnp.zeros(variables.dimension)))


def _value_and_gradient(function: Callable[[Any], Array], point: Any) -> tuple[Array, Any]:
    """In reverse mode, or else forwards: that takes a pass for each variable, but allows any loop."""
    try:
        return jax.value_and_grad(function)(point)
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
        return function(point), jax.jacfwd(function)(point)  # the model has a while_loop


class ParametricProblem(eqx.Module):
    """A user's function from parameters to (g, x), as an argument of a kernel."""

    function: UserFunction
    fingerprint: Fingerprint

    def __init__(self, function: Callable[[Any], tuple[Model, RandomVector]], parameters: Any) -> None:
        self.function = UserFunction(function, "problem")
        self.fingerprint = fingerprint(lambda *given: _built(*given).probe(), self.function, parameters)

    def __call__(self, parameters: Any) -> Problem:
        return _built(self.function, parameters)


def _built(function: UserFunction, parameters: Any) -> Problem:
    """The problem that a user's function gives for these `parameters`."""
    pair = function(parameters)
    require(
        isinstance(pair, tuple) and len(pair) == 2,
        "the problem must return a limit state and a RandomVector, as (g, x)",
    )
    return Problem(pair[0], in_default_precision(pair[1]))
