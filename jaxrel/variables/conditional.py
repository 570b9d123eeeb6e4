"""A variable whose parameters are functions of earlier variables (Rosenblatt 1952)."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.functions import UserFunction
from jaxrel.variables.marginal import Marginal, has_atoms, is_discrete
from jaxrel.variables.tabulated import as_marginal

Law = Callable[[dict[str, Array]], Marginal]


class Conditional(Marginal):
    """A variable whose distribution depends on those listed before it.

    Attributes:
        law: A function from the earlier variables, by name, to this one's distribution given them.
    """

    law: Law = eqx.field(static=True)
    known_shape: tuple[int, ...] = eqx.field(static=True, default=())
    _kinds: tuple[bool, bool] = eqx.field(static=True, default=(False, False))  # has atoms; is discrete
    calls_user: ClassVar[bool] = True  # a static field hides the function from a walk over the leaves

    def __check_init__(self) -> None:
        require(callable(self.law), "Conditional takes a function from earlier variables to a distribution")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.known_shape

    @property
    def _atoms(self) -> bool:  # type: ignore[override]
        return self._kinds[0]

    @property
    def _discrete(self) -> bool:  # type: ignore[override]
        return self._kinds[1]

    def given(self, name: str, earlier: Mapping[str, Array]) -> Marginal:
        """The variable's distribution.

        Args:
            name: Its name, for messages.
            earlier: The values of the earlier variables.

        Returns:
            The distribution given them.

        Raises:
            InputError: If the law asks for a later variable, or gives no distribution.
        """
        try:
            marginal = UserFunction(self.law, f"distribution of {name!r}")(dict(earlier))
        except KeyError as error:
            raise InputError(
                f"{name!r} may depend only on variables listed before it: "
                f"{unknown('variable', error.args[0], earlier)}"
            ) from error
        marginal = as_marginal(marginal, repr(name))
        require(isinstance(marginal, Marginal), f"the function of {name!r} must return a distribution")
        return marginal

    def shaped(self, name: str, shapes: Mapping[str, Any]) -> "Conditional":
        """The variable with its shape worked out.

        Args:
            name: Its name, for messages.
            shapes: Those of the earlier variables, as `RandomVector.shapes` has them.

        Returns:
            A copy that knows its shape.
        """
        marginal = jax.eval_shape(lambda v: self.given(name, v), shapes)
        return Conditional(self.law, marginal.shape, (has_atoms(marginal), is_discrete(marginal)))

    def from_normal(self, u: ArrayLike) -> Array:
        self._refuse()

    def to_normal(self, x: ArrayLike) -> Array:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise InputError(
            "a Conditional has no distribution of its own: use it in a RandomVector, truncate it inside "
            "its function, and correlate it by normal_correlation"
        )
