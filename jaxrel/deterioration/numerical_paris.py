"""Paris' law with a geometry function, a threshold and two slopes, integrated over the depth."""

import math
from collections.abc import Callable, Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require, require_count
from jaxrel.core.functions import UserFunction
from jaxrel.core.special import as_float
from jaxrel.deterioration.integrated import (
    ARRESTED,
    GrowthPath,
    IntegratedGrowth,
    ages_at,
    log_depths,
    without_path,
)
from jaxrel.deterioration.paris import check_growth, material, stress_level
from jaxrel.deterioration.spectrum import log_mean_power
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import Values

_UPPER_LINE = "upper_log_c_intercept", "upper_log_c_slope"


class NumericalParis(IntegratedGrowth):
    """da/dn = C dK^m with dK = B Y(a) S sqrt(pi a). The variables are those of `Paris`, and optionally:

    - `threshold`: a cycle with a smaller dK does no harm;
    - `knee` and `lower_exponent`: below this dK the rate falls with that exponent instead of m;
    - with those, `upper_log_c_intercept` and `upper_log_c_slope`, for an upper line with a scatter of its
      own. Its ln C is the intercept plus the slope times `log_c`, and the knee moves to where the lines meet.

    Args:
        geometry: Y: a function of the depth; or a pair (depths, factors), linear between them and level
            outside.
        steps: Of depth, over which the life is summed. The sum is exact where the rate is a power of the
            depth.
    """

    geometry: UserFunction | tuple[Array, Array] | None
    steps: int = eqx.field(static=True)

    def __init__(
        self,
        geometry: Callable[[Array], Array] | tuple[ArrayLike, ArrayLike] | None = None,
        *,
        steps: int = 48,
    ) -> None:
        self.steps = require_count("NumericalParis: steps", steps, 4, 1000)
        if geometry is None or callable(geometry):
            self.geometry = None if geometry is None else UserFunction(geometry, "geometry function")
            return
        paired = isinstance(geometry, tuple | list) and len(geometry) == 2
        require(paired, "NumericalParis: geometry must be a function of the depth, or (depths, factors)")
        depths = parameter(self, "depths", geometry[0])
        factors = parameter(self, "factors", geometry[1], positive=True)
        paired = depths.ndim == 1 and depths.size > 1 and depths.shape == factors.shape
        require(paired, "NumericalParis: give depths and factors as two lists of the same length, from 2 up")
        require(
            jnp.all(jnp.diff(depths) > 0) & (depths[0] >= 0), "NumericalParis: depths must rise from 0 up"
        )
        self.geometry = depths, factors

    def critical(self, v: Values) -> Array:
        return v["critical_depth"]

    def continued(self, v: Values, age: Array) -> Values:
        return without_path(v) | {"initial_depth": self.damage(v, age)}

    def _integrate(self, v: Values) -> GrowthPath:
        # The steps are shortest at the start, where a crack spends most of its life.
        shares = np.linspace(0, 1, self.steps + 1) * np.linspace(0.4, 1, self.steps + 1)
        log_depth = log_depths(v["initial_depth"], self.critical(v), as_float(shares))
        log_pace = (log_depth - self._log_rate(v, log_depth)).clip(-ARRESTED, ARRESTED)
        age = ages_at(log_depth, log_pace)
        stands = (log_pace.max() >= ARRESTED) | (v["initial_depth"] <= 0)
        life = jnp.where(v["initial_depth"] >= self.critical(v), 0, jnp.where(stands, jnp.inf, age[-1]))
        return GrowthPath(log_depth, log_pace, age, log_depth, life, self.critical(v))

    def _log_rate(self, v: Values, log_depth: Array) -> Array:
        """ln of the growth in a year."""
        log_c, m = material(v)
        log_level = jnp.log(stress_level(v)) + log_unit_intensity(self, log_depth)
        log_knee = jnp.log(v["knee"].clip(1e-18)) if "knee" in v else None
        if "upper_log_c_slope" in v:
            assert log_knee is not None
            upper = v["upper_log_c_intercept"] + v["upper_log_c_slope"] * log_c
            log_knee += (upper - log_c) / (v["lower_exponent"] - m)
            log_c = upper
        return log_c + jnp.log(v["cycles_per_year"]) + log_mean_power(v, log_level, m, log_knee)

    def check(self, names: Collection[str]) -> None:
        check_growth(self, names, ["threshold", "knee", "lower_exponent", *_UPPER_LINE])
        together = ("knee" in names) == ("lower_exponent" in names)
        require(together, "NumericalParis: give knee and lower_exponent together")
        given = [name in names for name in _UPPER_LINE]
        require(
            not any(given) or (all(given) and "knee" in names),
            f"NumericalParis: give {' and '.join(_UPPER_LINE)} together, and with a knee",
        )


def log_unit_intensity(law: NumericalParis, log_depth: Array) -> Array:
    """ln(Y sqrt(pi a)): the stress intensity under a stress of 1."""
    log_root = (math.log(math.pi) + log_depth) / 2
    if law.geometry is None:
        return log_root
    if isinstance(law.geometry, tuple):
        return log_root + jnp.log(jnp.interp(jnp.exp(log_depth), *law.geometry))
    factor = as_float(jax.vmap(law.geometry)(jnp.exp(log_depth)))
    require(factor.shape == log_depth.shape, "the geometry function must give one number for a depth")
    return log_root + jnp.log(jnp.where(factor < 0, jnp.nan, factor.clip(1e-18)))
