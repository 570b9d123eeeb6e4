"""Fatigue by an S-N curve and Miner's rule."""

import math
from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from jaxrel.deterioration.law import Law
from jaxrel.deterioration.paris import stress_level
from jaxrel.deterioration.spectrum import log_mean_power
from jaxrel.deterioration.stress import DESIGN_STRESS
from jaxrel.deterioration.wall import CORROSION, check_corrosion
from jaxrel.variables.vector import Values

_SLOWEST = -40.0  # ln of a yearly damage that counts as none
_EARLIER = "damage before the change"


class Miner(Law):
    """A range S is endured N = K S^-m times. The damage is Miner's sum, and stops at the critical one.

    Variables:

    - `log_k` (ln K) or `log10_k`; `exponent` (m); `cycles_per_year`;
    - `stress_range` (S); or `stress_scale` and `stress_shape` of Weibull-distributed ranges;
    - optionally `stress_factor`, `defect_factor`, `critical_damage` (1 if left out), and a `threshold` range,
      below which a cycle does no harm;
    - for two slopes, `knee_cycles` and the `lower_exponent` that holds for the smaller ranges beyond them;
    - optionally `design_stress`, and `corrosion_rate` with `thickness` and `coating_life`, as for `Paris`.
    """

    def damage(self, v: Values, age: Array) -> Array:
        log_rate = self._log_rate(v)
        added = jnp.where(log_rate <= _SLOWEST, 0, jnp.exp(log_rate)) * age
        return jnp.minimum(v.get(_EARLIER, 0) + added, self.critical(v))

    def continued(self, v: Values, age: Array) -> Values:
        return v | {_EARLIER: self.damage(v, age)}

    def critical(self, v: Values) -> Array:
        return v["critical_damage"].clip(0) if "critical_damage" in v else jnp.ones_like(v["exponent"])

    def failure_age(self, v: Values) -> Array:
        log_rate = self._log_rate(v)
        left = self.critical(v) - v.get(_EARLIER, 0)
        return jnp.where((log_rate <= _SLOWEST) & (left > 0), jnp.inf, left * jnp.exp(-log_rate))

    def _log_rate(self, v: Values) -> Array:
        log_k = v["log_k"] if "log_k" in v else v["log10_k"] * math.log(10)
        m = v["exponent"]
        log_knee = (log_k - jnp.log(v["knee_cycles"])) / m if "knee_cycles" in v else None
        log_mean = log_mean_power(v, jnp.log(stress_level(v)), m, log_knee)
        return (jnp.log(v["cycles_per_year"].clip(1e-18)) + log_mean - log_k).clip(_SLOWEST, -_SLOWEST)

    def check(self, names: Collection[str]) -> None:
        needed = ["log10_k" if "log10_k" in names else "log_k", "exponent", "cycles_per_year"]
        needed += ["stress_scale", "stress_shape"] if "stress_scale" in names else ["stress_range"]
        knee = ["knee_cycles", "lower_exponent"]
        needed += knee if any(name in names for name in knee) else []
        optional = ["stress_factor", "defect_factor", "critical_damage", "threshold", *knee]
        self.check_names(names, needed, [*optional, DESIGN_STRESS, *CORROSION])
        check_corrosion(self, names)
