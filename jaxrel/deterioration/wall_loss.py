"""General corrosion of a plate or a pipe."""

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from jaxrel.core.special import SMALL
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.wall import LOST_BEFORE
from jaxrel.variables.vector import Values

_LOG_OLDEST = 30.0  # ln of the years beyond which a wall counts as never failing


class WallLoss(Law):
    """The wall loses `rate` (age - `coating_life`)^`time_exponent`. The damage is that loss.

    A component has failed once no more than `least_thickness` is left. It goes on corroding until nothing is.
    A repair starts a new coating on the wall that is left, unless it makes the whole component new.

    Variables, in any one unit of length and in years: `thickness` when new, `least_thickness` and `rate`;
    optionally `coating_life` (0 if left out) and `time_exponent` (1). A negative draw of the rate or of the
    coating's life counts as zero.
    """

    def damage(self, v: Values, age: Array) -> Array:
        exposure = age - _coating_life(v)
        exposed = exposure > 0
        loss = v["rate"].clip(0) * jnp.where(exposed, exposure, 1) ** _time_exponent(v)
        return jnp.minimum(v.get(LOST_BEFORE, 0) + jnp.where(exposed, loss, 0), v["thickness"].clip(0))

    def lost_wall(self, v: Values, age: Array) -> Array:
        return self.damage(v, age)

    def lost_strength(self, v: Values, age: Array) -> Array:
        return jnp.where(self.failed(v, age), 1, self.damage(v, age) / v["thickness"].clip(SMALL))

    def critical(self, v: Values) -> Array:
        return (v["thickness"] - v["least_thickness"].clip(0)).clip(0)

    def failure_age(self, v: Values) -> Array:
        allowance = self.critical(v) - v.get(LOST_BEFORE, 0)
        log_exposure = (jnp.log(allowance.clip(SMALL)) - jnp.log(v["rate"].clip(SMALL))) / _time_exponent(v)
        age = _coating_life(v) + jnp.exp(log_exposure.clip(max=_LOG_OLDEST))
        never = (v["rate"] <= 0) | (log_exposure >= _LOG_OLDEST)
        return jnp.where(allowance <= 0, 0, jnp.where(never, jnp.inf, age))

    def check(self, names: Collection[str]) -> None:
        self.check_names(names, ["thickness", "least_thickness", "rate"], ["coating_life", "time_exponent"])


def _coating_life(v: Values) -> Array | float:
    return v["coating_life"].clip(0) if "coating_life" in v else 0.0


def _time_exponent(v: Values) -> Array | int:
    """NaN unless it is positive: the wall would then grow back."""
    return jnp.where(v["time_exponent"] > 0, v["time_exponent"], jnp.nan) if "time_exponent" in v else 1
