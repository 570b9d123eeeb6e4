"""Paris' law with a model error that changes along the crack's way."""

from collections.abc import Callable, Collection

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.special import as_float
from jaxrel.deterioration.numerical_paris import NumericalParis
from jaxrel.deterioration.paris import check_growth
from jaxrel.variables.vector import Values

Geometry = Callable[[Array], Array] | tuple[ArrayLike, ArrayLike] | None


class DriftingParis(NumericalParis):
    """ln da/dn = ln C + m ln dK + e(a). The error e is linear in ln a between knots, and level outside them.

    At the knots it is `bias`, plus the `modes` weighted by the standard normals `drift_1`, `drift_2`, ...
    """

    log_knots: Float[Array, " knots"]
    bias: Float[Array, " knots"]
    modes: Float[Array, "modes knots"]

    def __init__(self, geometry: Geometry, log_knots: ArrayLike, bias: ArrayLike, modes: ArrayLike) -> None:
        super().__init__(geometry)
        self.log_knots = as_float(log_knots)
        self.bias = as_float(bias)
        self.modes = as_float(modes)

    @property
    def drifts(self) -> list[str]:
        """The names of the modes' weights."""
        return [f"drift_{number + 1}" for number in range(len(self.modes))]

    def _log_rate(self, v: Values, log_depth: Array) -> Array:
        error = self.bias + sum(v[name] * mode for name, mode in zip(self.drifts, self.modes, strict=True))
        return super()._log_rate(v, log_depth) + jnp.interp(log_depth, self.log_knots, error)

    def check(self, names: Collection[str]) -> None:
        check_growth(self, names, (), ["critical_depth", *self.drifts])
