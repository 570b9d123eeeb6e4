"""A variable that is mostly one value, such as no load or no defect."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.special import (
    as_float,
    log1mexp,
    log_add,
    log_normal_cdf,
    normal_from_tails,
    normal_quantile,
    safe_log,
)
from jaxrel.variables.marginal import Marginal, parameter, quadrature, require_broadcast, within
from jaxrel.variables.tabulated import as_marginal

_JUST_BEYOND = -1e-30  # ln of a share of the occasions that stands for all of them


class Occasional(Marginal):
    """A variable that follows `parent` with some chance, and otherwise has one value, which is its least.

    It serves for a load that is zero in most years, and for the rare gross defect of a weld.

    Args:
        parent: The distribution when it occurs. A draw below `otherwise` counts as that value.
        chance: That it occurs, from 0 to 1.
        otherwise: The value when it does not, in the variable's unit.
    """

    chance: Array
    otherwise: Array
    parent: Marginal
    _rough: ClassVar[bool] = True
    _atoms: ClassVar[bool] = True
    _scored: ClassVar[tuple[str, ...]] = ("chance",)

    def __init__(self, parent: Marginal, *, chance: ArrayLike, otherwise: ArrayLike = 0.0) -> None:
        self.parent = as_marginal(parent, "Occasional")
        require(isinstance(self.parent, Marginal), "Occasional: parent must be a distribution")
        self.chance = within(self, "chance", chance, 0, 1)
        self.otherwise = parameter(self, "otherwise", otherwise)
        require_broadcast(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.parent.shape, self.chance.shape, self.otherwise.shape)

    def from_normal(self, u: ArrayLike) -> Array:
        log_share = log_normal_cdf(-as_float(u)) - safe_log(self.chance)
        occurs = ~(log_share >= 0)  # so that NaN stays NaN
        value = self.parent.from_normal(
            -normal_quantile(jnp.where(occurs, log_share.clip(max=_JUST_BEYOND), -1))
        )
        return jnp.where(occurs, jnp.maximum(value, self.otherwise), self.otherwise + 0 * as_float(u))

    def to_normal(self, x: ArrayLike) -> Array:
        return normal_from_tails(self.log_cdf(x), self.log_sf(x))

    def log_sf(self, x: ArrayLike) -> Array:
        return jnp.where(as_float(x) < self.otherwise, 0, safe_log(self.chance) + self.parent.log_sf(x))

    def log_cdf(self, x: ArrayLike) -> Array:
        log_sf = self.log_sf(x)
        small = log_add(safe_log(1 - self.chance), safe_log(self.chance) + self.parent.log_cdf(x))
        return jnp.where(
            as_float(x) < self.otherwise, -jnp.inf, jnp.where(log_sf < -1, log1mexp(log_sf), small)
        )

    def log_pdf(self, x: ArrayLike) -> Array:
        """At `otherwise` it is ln of that value's probability, as a likelihood needs."""
        x = as_float(x)
        density = jnp.where(x > self.otherwise, safe_log(self.chance) + self.parent.log_pdf(x), -jnp.inf)
        return jnp.where(x == self.otherwise, self.log_cdf(x), density)

    def _moment_of_excess(self, order: int) -> Array:
        nodes, weights = quadrature(self)
        normals = nodes.reshape(-1, *[1] * len(self.shape))
        excess = (self.parent.from_normal(normals) - self.otherwise).clip(0)
        exists = ~((self.parent.mean if order == 1 else self.parent.std) == jnp.inf)
        return jnp.where(
            exists, self.chance * jnp.tensordot(weights, excess**order, 1, precision="highest"), jnp.inf
        )

    @property
    def mean(self) -> Array:
        return self.otherwise + self._moment_of_excess(1)

    @property
    def std(self) -> Array:
        second = self._moment_of_excess(2)
        return jnp.where(second == jnp.inf, second, jnp.sqrt(second - self._moment_of_excess(1) ** 2))
