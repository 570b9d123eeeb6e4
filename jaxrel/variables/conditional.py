"""A variable whose parameters are functions of earlier variables (Rosenblatt 1952)."""

from collections.abc import Callable, Mapping
from typing import ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.functions import UserFunction
from jaxrel.variables.marginal import Marginal

Law = Callable[[dict[str, Array]], Marginal]


class Conditional(Marginal):
    """`law` takes the variables listed before this one, and returns this one's distribution given them."""

    law: Law = eqx.field(static=True)
    known_shape: tuple[int, ...] = eqx.field(static=True, default=())
    calls_user: ClassVar[bool] = True  # a static field hides the function from a walk over the leaves

    def __check_init__(self) -> None:
        require(callable(self.law), "Conditional takes a function from earlier variables to a distribution")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.known_shape

    def given(self, name: str, earlier: Mapping[str, Array]) -> Marginal:
        """The distribution of this variable, which is called `name`."""
        try:
            marginal = UserFunction(self.law, f"distribution of {name!r}")(dict(earlier))
        except KeyError as error:
            raise InputError(
                f"{name!r} may depend only on variables listed before it: "
                f"{unknown('variable', error.args[0], earlier)}"
            ) from error
        require(isinstance(marginal, Marginal), f"the function of {name!r} must return a jaxrel distribution")
        return marginal

    def shaped(self, name: str, shapes: Mapping[str, tuple[int, ...]]) -> "Conditional":
        """Itself, knowing its shape from those of the earlier variables."""
        earlier = {
            other: jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for other, shape in shapes.items()
        }
        return Conditional(self.law, jax.eval_shape(lambda v: self.given(name, v), earlier).shape)

    def from_normal(self, u: ArrayLike) -> Array:
        self._refuse()

    def to_normal(self, x: ArrayLike) -> Array:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise InputError(
            "a Conditional has no distribution of its own: use it in a RandomVector, truncate it inside "
            "its function, and correlate it by normal_correlation"
        )
