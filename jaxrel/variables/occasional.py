"""A variable that is mostly one value, such as no load or no defect."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.special import as_float, log1mexp, log_normal_cdf, normal_quantile, safe_log
from jaxrel.variables.marginal import HERMITE_NODES, HERMITE_WEIGHTS, Marginal, parameter
from jaxrel.variables.tabulated import as_marginal

_JUST_BEYOND = -1e-30  # ln of a share of the occasions that stands for all of them


class Occasional(Marginal):
    """A variable that follows `parent` with some chance, and otherwise has one value, which is its least.

    It serves for a load that is zero in most years, and for the rare gross defect of a weld.

    Args:
        parent: The distribution when it occurs. A draw below `otherwise` counts as that value.
        chance: That it occurs, from 0 to 1.
        otherwise: The value when it does not, in the variable's unit.

    Raises:
        InputError: If an argument is wrong.
    """

    chance: Array
    otherwise: Array
    parent: Marginal

    def __init__(self, parent: Marginal, *, chance: ArrayLike, otherwise: ArrayLike = 0.0) -> None:
        self.parent = as_marginal(parent, "Occasional")
        require(isinstance(self.parent, Marginal), "Occasional: parent must be a distribution")
        self.chance = parameter(self, "chance", chance)
        require((self.chance >= 0) & (self.chance <= 1), "Occasional: chance must be from 0 to 1")
        self.otherwise = parameter(self, "otherwise", otherwise)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.parent.shape, self.chance.shape, self.otherwise.shape)

    def from_normal(self, u: ArrayLike) -> Array:
        log_share = log_normal_cdf(-as_float(u)) - safe_log(self.chance)
        occurs = log_share < 0
        value = self.parent.from_normal(
            -normal_quantile(jnp.where(occurs, log_share.clip(max=_JUST_BEYOND), -1))
        )
        return jnp.where(occurs, jnp.maximum(value, self.otherwise), self.otherwise + 0 * as_float(u))

    def to_normal(self, x: ArrayLike) -> Array:
        return -normal_quantile(self.log_sf(x))

    def log_sf(self, x: ArrayLike) -> Array:
        return jnp.where(as_float(x) < self.otherwise, 0, safe_log(self.chance) + self.parent.log_sf(x))

    def log_cdf(self, x: ArrayLike) -> Array:
        return log1mexp(self.log_sf(x))

    def log_pdf(self, x: ArrayLike) -> Array:
        """At `otherwise` it is ln of that value's probability, as a likelihood needs."""
        x = as_float(x)
        density = jnp.where(x > self.otherwise, safe_log(self.chance) + self.parent.log_pdf(x), -jnp.inf)
        return jnp.where(x == self.otherwise, self.log_cdf(x), density)

    def _moment_of_excess(self, order: int) -> Array:
        normals = HERMITE_NODES.reshape(-1, *[1] * len(self.shape))
        excess = (self.parent.from_normal(normals) - self.otherwise).clip(0)
        return self.chance * jnp.tensordot(HERMITE_WEIGHTS.copy(), excess**order, 1)

    @property
    def mean(self) -> Array:
        return self.otherwise + self._moment_of_excess(1)

    @property
    def std(self) -> Array:
        return jnp.sqrt(self._moment_of_excess(2) - self._moment_of_excess(1) ** 2)
