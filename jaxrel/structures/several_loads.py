"""Several independent loads on one capacity, as one distribution."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import require, unknown
from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float, log1mexp, log_add, log_sum, normal_from_tails
from jaxrel.core.trees import either
from jaxrel.variables import Marginal

COMBINATIONS = "sum", "largest"
MAX_LOADS = 8
_TABLE_NORMALS = np.linspace(-9, 9, 721)  # of each load: the table holds chances down to 1e-19 or less
_INTEGRATED_NORMALS = np.linspace(-12, 12, 1201)
_FARTHEST = 37.0  # a standard normal that stands for the end of the support
_WIDTH_NORMALS = np.array([-1.0, 4.0])  # a load counts as wide by its upper tail


class _LoadTable(Marginal):
    """Linear between rising values and their standard normals."""

    values: Float[Array, " knots"]
    normals: Float[Array, " knots"]

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def from_normal(self, u: ArrayLike) -> Array:
        return jnp.interp(as_float(u), self.normals, self.values)

    def to_normal(self, x: ArrayLike) -> Array:
        return jnp.interp(as_float(x), self.values, self.normals)


class SeveralLoads(_LoadTable):
    """The largest effect in a year of several independent loads, each in the capacity's unit.

    Args:
        loads: Their distributions. For a sum, give the leading load's yearly largest value, and each other
            load's value at that time; the sum of the yearly largest values is on the safe side.
        combination: `"sum"` for loads that act together, or `"largest"` for those that never do.
    """

    def __init__(self, loads: Sequence[Marginal], *, combination: str) -> None:
        require(
            combination in COMBINATIONS, f"SeveralLoads: {unknown('combination', combination, COMBINATIONS)}"
        )
        listed = isinstance(loads, list | tuple) and 2 <= len(loads) <= MAX_LOADS
        require(listed, f"SeveralLoads: give a list of 2 to {MAX_LOADS} loads")
        single = all(isinstance(load, Marginal) and load.shape == () for load in loads)
        require(single, "SeveralLoads: each load must be one distribution")
        table = _combined(list(loads), combination)
        self.values = table.values
        self.normals = table.normals


@Kernel
def _combined(loads: list[Marginal], combination: str) -> _LoadTable:
    table = (_sum if combination == "sum" else _larger)(loads[0], loads[1])
    return _combined([table, *loads[2:]], combination) if loads[2:] else table


def _tabulated(values: Array, log_cdf: Array, log_sf: Array) -> _LoadTable:
    return _LoadTable(values, jax.lax.cummax(normal_from_tails(log_cdf, log_sf).clip(-_FARTHEST, _FARTHEST)))


def _sum(first: Marginal, second: Marginal) -> _LoadTable:
    """By integration over the narrower load, along which the other's tails are smooth."""
    values = first.from_normal(as_float(_TABLE_NORMALS)) + second.from_normal(as_float(_TABLE_NORMALS))
    normals = as_float(_INTEGRATED_NORMALS)
    log_weight = jax.nn.log_softmax(-(normals**2) / 2)[:, None]

    def tails(wide: Marginal, narrow: Marginal) -> tuple[Array, Array]:
        rest = values - narrow.from_normal(normals)[:, None]
        log_sf = wide.log_sf(rest)
        return log_sum(log_weight + log1mexp(log_sf)), log_sum(log_weight + log_sf)

    widths = [jnp.ptp(load.from_normal(as_float(_WIDTH_NORMALS))) for load in (first, second)]
    return _tabulated(values, *either(widths[0] > widths[1], tails(first, second), tails(second, first)))


def _larger(first: Marginal, second: Marginal) -> _LoadTable:
    values = jnp.maximum(*(load.from_normal(as_float(_TABLE_NORMALS)) for load in (first, second)))
    log_sf = log_add(first.log_sf(values), first.log_cdf(values) + second.log_sf(values))
    return _tabulated(values, first.log_cdf(values) + second.log_cdf(values), log_sf)
