"""A user's function of physical values, as a function of standard normals."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.functions import UserFunction
from jaxrel.variables.vector import RandomVector, Values

Model = Callable[[Values], Any]
MAX_NUMBERS = 2**28  # in one array of samples: 2 GB in float64


class Problem(eqx.Module):
    """`function` of one sample of `variables`. Kernels take this, and compile once for each function."""

    function: UserFunction
    variables: RandomVector

    def __init__(self, function: Model, variables: RandomVector, role: str = "limit state") -> None:
        require(isinstance(variables, RandomVector), f"the {role} must be followed by a RandomVector")
        require(len(variables.marginals) > 0, "the RandomVector holds only constants")
        self.function, self.variables = UserFunction(function, role), variables

    @property
    def dimension(self) -> int:
        return self.variables.dimension

    def __call__(self, u: Float[Array, " dimension"]) -> Float[Array, ""]:
        values, role = self.variables.from_normal(u), self.function.role
        try:
            value = jnp.asarray(self.function(values))
        except KeyError as error:
            raise InputError(
                f"the {role} asks for an {unknown('variable', error.args[0], values)}"
            ) from error
        require(value.size == 1, f"the {role} must give one number for one sample, not shape {value.shape}")
        require(value.dtype != bool, f"the {role} must give a number, not true or false")
        return value.reshape(()).astype(float)

    def probe(self) -> Array:
        """A value that depends on every parameter of the problem, for `without_gradient`."""
        return self(jnp.zeros(self.dimension))

    def require_room(self, samples: int) -> None:
        require(
            samples * self.dimension <= MAX_NUMBERS,
            f"{samples:,} samples of {self.dimension:,} variables pass the limit of {MAX_NUMBERS:,} numbers "
            "held at once: use fewer samples, and average several runs",
        )
