"""One variable for each of several elements."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrel.core.errors import InputError, require
from jaxrel.core.special import as_float
from jaxrel.variables.draws import Draws
from jaxrel.variables.marginal import Marginal


def spread_over(name: str, variable: Any, count: int) -> Any:
    """A marginal or a constant with all its parameters of shape `(count,)`."""
    if not isinstance(variable, Marginal):
        try:
            variable = as_float(variable)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name!r} must be one of jaxrel's distributions or a number, not {variable!r}"
            ) from error
    require(not isinstance(variable, Draws), f"{name!r} cannot be Draws: use a plain distribution")
    require(variable.shape in ((), (count,)), f"{name!r} has shape {variable.shape}: give one, or {count}")
    leaves = jax.tree.leaves(variable)
    require(
        len(leaves) > 0 and all(leaf.shape in ((), (1,), (count,)) for leaf in leaves),
        f"{name!r} cannot be a {type(variable).__name__}: use a plain distribution",
    )
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count,)), variable)
