"""The largest load of each year."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.functions import UserFunction
from jaxrel.core.special import as_float
from jaxrel.variables import Marginal
from jaxrel.variables.marginal import just_below
from jaxrel.variables.vector import RandomVector, Values


class Load(eqx.Module):
    """The largest load of each year, in the capacity's unit.

    Args:
        annual: A distribution that is drawn afresh each year; a function from the values of `variables` to
            one; or a number, which is the same every year.
        variables: Uncertain but time-invariant. One that is named `permanent` is added to the annual load.
    """

    annual: Marginal | UserFunction | Array
    variables: RandomVector | None

    def __init__(
        self,
        annual: Marginal | Callable[[Values], Marginal] | ArrayLike,
        *,
        variables: RandomVector | None = None,
    ) -> None:
        if isinstance(annual, Marginal):
            self.annual = annual
        else:
            self.annual = UserFunction(annual, "load") if callable(annual) else as_float(annual)
        require(callable(annual) or self.annual.shape == (), "the annual load must be one variable")  # type: ignore[union-attr]
        require(variables is not None or not callable(annual), "a load that is a function needs variables")
        self.variables = variables

    def distribution(self, v: Values) -> Marginal | Array:
        """The distribution of a year's load, without the permanent one.

        Args:
            v: The values of the load's variables, by name.

        Returns:
            The distribution, or the fixed number.
        """
        return self.annual(v) if isinstance(self.annual, UserFunction) else self.annual

    def log_exceedance(self, capacity: Array, v: Values) -> Array:
        """ln of the chance that a year's load reaches a capacity.

        Args:
            capacity: In the load's unit.
            v: The values of the load's variables, by name.
        """
        spare = capacity - v.get("permanent", 0)
        annual = self.distribution(v)
        return (
            annual.log_sf(just_below(annual, as_float(spare)))
            if isinstance(annual, Marginal)
            else log_reached(annual, spare)
        )


def log_reached(load: Array, capacity: Array) -> Array:
    """ln of the chance that a known load reaches the capacity: 0 or -inf."""
    return jnp.where(load >= capacity, 0, jnp.where(jnp.isnan(capacity), jnp.nan, -jnp.inf))
