"""A user's function of physical values, as a function of standard normals."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.functions import UserFunction, refreshed
from jaxrel.reliability.external import External
from jaxrel.variables.conditional import Conditional
from jaxrel.variables.vector import RandomVector, Values

Model = Callable[[Values], Any]
MAX_NUMBERS = 2**28  # in one array of samples: 2 GB in float64


class Problem(eqx.Module):
    """`function` of one sample of `variables`. Kernels take this, and compile once for each function."""

    function: UserFunction
    variables: RandomVector
    laws: Hashable = eqx.field(static=True)  # the constants that conditional variables read

    def __init__(self, function: Model, variables: RandomVector, role: str = "limit state") -> None:
        require(isinstance(variables, RandomVector), f"the {role} must be followed by a RandomVector")
        require(len(variables.marginals) > 0, "the RandomVector holds only constants")
        self.function, self.variables = UserFunction(refreshed(function), role), variables
        conditionals = [law for law in variables.marginals.values() if isinstance(law, Conditional)]
        self.laws = tuple(UserFunction(each.law, "distribution").constants for each in conditionals)

    @property
    def dimension(self) -> int:
        return self.variables.dimension

    def __call__(self, u: Float[Array, " dimension"]) -> Float[Array, ""]:
        return self._of_normals(self.variables.normals(u))

    def _of_normals(self, normals: Values) -> Float[Array, ""]:
        values, role = self.variables.physical(normals), self.function.role
        try:
            value = jnp.asarray(self.function(values, *([self._scales(normals)] if self.is_external else [])))
        except KeyError as error:
            raise InputError(
                f"the {role} asks for an {unknown('variable', error.args[0], values)}"
            ) from error
        require(value.size == 1, f"the {role} must give one number for one sample, not shape {value.shape}")
        require(value.dtype != bool, f"the {role} must give a number, not true or false")
        return value.reshape(()).astype(float)

    @property
    def is_external(self) -> bool:
        return isinstance(self.function.function, External)

    def _scales(self, normals: Values) -> Values:
        """How far each value moves for one standard deviation; for a constant, its size."""
        shifted = lambda by: self.variables.physical({name: z + by for name, z in normals.items()})
        above, below = shifted(0.5), shifted(-0.5)
        return {
            name: jnp.abs(above[name] - below[name] if name in normals else above[name]) for name in above
        }

    @property
    def gradient_cost(self) -> int:
        """The evaluations that a value with its gradient counts as."""
        if not self.is_external:
            return 1
        inputs = jax.eval_shape(self.variables.from_normal, jnp.zeros(self.dimension))
        return 1 + 2 * sum(value.size for value in inputs.values())

    def value_and_gradient(self, u: Float[Array, " dimension"]) -> tuple[Array, Float[Array, " dimension"]]:
        return _value_and_gradient(self, u)

    def has_gradient(self) -> bool:
        """Not so when the function makes a callback of its own, for one."""
        try:
            jax.eval_shape(lambda u: self.value_and_gradient(u), jnp.zeros(self.dimension))
        except (ValueError, NotImplementedError, TypeError):
            return False
        return True

    def gradient_in_normals(self, normals: Values) -> Values:
        return _value_and_gradient(self._of_normals, normals)[1]

    def side(self) -> Array:
        """The sign of the function at the medians."""
        return jax.lax.stop_gradient(jnp.sign(self.probe()))

    def probe(self) -> Array:
        """A value that depends on every parameter of the problem, for `without_gradient`."""
        return self(jnp.zeros(self.dimension))

    def require_room(self, samples: int) -> None:
        require(
            samples * self.dimension <= MAX_NUMBERS,
            f"{samples:,} samples of {self.dimension:,} variables pass the limit of {MAX_NUMBERS:,} numbers "
            "held at once: use fewer samples, and average several runs",
        )


def _value_and_gradient(function: Callable[[Any], Array], point: Any) -> tuple[Array, Any]:
    try:
        return jax.value_and_grad(function)(point)
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
        return function(point), jax.jacfwd(function)(point)  # the model has a while_loop


class _Builder(eqx.Module):
    function: UserFunction

    def __call__(self, parameters: Any) -> Problem:
        pair = self.function(parameters)
        require(
            isinstance(pair, tuple) and len(pair) == 2,
            "the problem must return a limit state and a RandomVector, as (g, x)",
        )
        return Problem(*pair)


def problem_of(function: Callable[[Any], tuple[Model, RandomVector]]) -> Callable[[Any], Problem]:
    """A user's function from parameters to (g, x), as an argument of a kernel."""
    return _Builder(UserFunction(function, "problem"))
