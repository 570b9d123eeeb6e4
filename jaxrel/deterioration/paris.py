"""Fatigue crack growth by Paris' law, in closed form (Schneider, Thöns and Straub 2017)."""

import math
from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require
from jaxrel.core.special import LOG_SQRT_2PI
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.stress import DESIGN_STRESS
from jaxrel.deterioration.wall import CORROSION, check_corrosion
from jaxrel.variables.vector import Values

_FACTORS = ("stress_factor", "intensity_factor", "geometry_factor", "defect_factor")
_LINE = ("log_c_intercept", "log_c_slope")


class Paris(Law):
    """da/dn = C (B S sqrt(pi a))^m. The damage is the depth a, and stops at the critical depth.

    Variables, in any consistent units:

    - `initial_depth`, `critical_depth`, `cycles_per_year`;
    - `log_c` (ln C) and `exponent` (m); or one of them, with `log_c_intercept` and `log_c_slope` of the
      line ln C = intercept + slope m;
    - `stress_range` (S); or `stress_scale` and `stress_shape` of Weibull-distributed ranges;
    - optionally `stress_factor`, `intensity_factor`, `geometry_factor` and `defect_factor`, whose product is
      B. The last is meant for a gross defect: an `Occasional` variable that is otherwise 1;
    - optionally `design_stress`, the range or the scale against which a strain gauge is read;
    - optionally `corrosion_rate` and `coating_life`: in a `System`, the stress rises as the `thickness`, by
      default the critical depth, corrodes.
    """

    def damage(self, v: Values, age: Array) -> Array:
        """a = a0 (1 + p r t)^(1 / p), with p = 1 - m / 2 and r as the relative growth a year at a0."""
        p, log_r, a0, rt_at_failure = self._terms(v)
        rt = jnp.exp(log_r) * age
        failed = ((rt >= rt_at_failure) & (age > 0)) | (rt_at_failure <= 0)
        # Past failure the formula blows up; keep that out of the values and of the gradients.
        rt = jnp.where(failed, 0, rt)
        depth = a0 * jnp.exp(rt * _log1p_over(p * rt))
        return jnp.where(failed, self.critical(v), jnp.where(v["initial_depth"] <= 0, 0, depth))

    def critical(self, v: Values) -> Array:
        return v["critical_depth"]

    def continued(self, v: Values, age: Array) -> Values:
        return v | {"initial_depth": self.damage(v, age)}

    def failure_age(self, v: Values) -> Array:
        _, log_r, _, rt_at_failure = self._terms(v)
        return rt_at_failure * jnp.exp(-log_r)

    def _terms(self, v: Values) -> tuple[Array, Array, Array, Array]:
        """p, ln r and a0 of `damage`; and r t at failure, which is ((critical depth / a0)^p - 1) / p."""
        log_c, m = material(v)
        p = 1 - m / 2
        a0 = jnp.where(v["initial_depth"] <= 0, 1e-30, v["initial_depth"])  # no crack, no growth
        log_a0 = jnp.log(a0)
        log_r = log_c + jnp.log(v["cycles_per_year"]) + log_stress_moment(v, m) - p * log_a0
        log_ratio = jnp.log(self.critical(v)) - log_a0
        rt_at_failure = jnp.where(log_ratio <= 0, 0, log_ratio * _expm1_over(p * log_ratio))
        return p, log_r + m * (math.log(math.pi) / 2), a0, rt_at_failure

    def check(self, names: Collection[str]) -> None:
        check_growth(self, names, ())


def check_growth(
    law: Law, names: Collection[str], extra: Collection[str], geometry: Collection[str] = ("critical_depth",)
) -> None:
    """The variables of any law of the Paris kind.

    It needs those of the `geometry`, and may have the `extra`.
    """
    both = "log_c" in names and "exponent" in names
    require(
        not (both and any(name in names for name in _LINE)),
        f"{type(law).__name__}: give log_c and exponent, or one of them and the line that ties them, not all",
    )
    one = "exponent" if "exponent" in names else "log_c"
    tied = any(name in names for name in _LINE)
    needed = ["initial_depth", *geometry, "cycles_per_year"]
    needed += [one, *_LINE] if tied else ["log_c", "exponent"]
    needed += ["stress_scale", "stress_shape"] if "stress_scale" in names else ["stress_range"]
    law.check_names(names, needed, [*_FACTORS, DESIGN_STRESS, *CORROSION, *extra])
    check_corrosion(law, names)


def material(v: Values) -> tuple[Array, Array]:
    """ln C and m."""
    if "log_c_slope" not in v:
        return v["log_c"], v["exponent"]
    if "exponent" in v:
        return v["log_c_intercept"] + v["log_c_slope"] * v["exponent"], v["exponent"]
    return v["log_c"], (v["log_c"] - v["log_c_intercept"]) / v["log_c_slope"]


def stress_level(v: Values) -> Array:
    """The stress range, or the Weibull scale, times its factors. A negative draw counts as none."""
    stress = v["stress_range"] if "stress_range" in v else v["stress_scale"]
    return math.prod((v[name].clip(0) for name in _FACTORS if name in v), start=stress.clip(0)).clip(1e-30)


def log_stress_moment(v: Values, m: Array) -> Array:
    """ln E[(B S)^m] over the cycles."""
    moment = m * jnp.log(stress_level(v))
    return moment if "stress_range" in v else moment + _log_gamma(1 + m / v["stress_shape"])


def _log_gamma(x: Array) -> Array:
    """Stirling's series after seven steps up: good to 1e-11 from x = 1, at a third of `gammaln`'s cost."""
    y = x + 7
    r = 1 / (y * y)
    steps = math.prod(((x + k) / y for k in range(1, 7)), start=x / y)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / y
    return (x - 0.5) * jnp.log(y) - y + LOG_SQRT_2PI + series - jnp.log(steps)


def _expm1_over(x: Array) -> Array:
    """(e^x - 1) / x, through the removable singularity that m = 2 puts at zero."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), jnp.expm1(safe) / safe)


def _log1p_over(x: Array) -> Array:
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, jnp.maximum(x, jnp.finfo(x.dtype).eps - 1))
    return jnp.where(small, 1 - x * (1 / 2 - x * (1 / 3 - x / 4)), jnp.log1p(safe) / safe)
