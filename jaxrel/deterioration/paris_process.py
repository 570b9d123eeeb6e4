"""Paris' law under a stress that changes from year to year."""

import math
from collections.abc import Collection
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require
from jaxrel.deterioration.paris import _expm1_over, _log1p_over, check_growth, log_stress_moment, material
from jaxrel.deterioration.process import Process
from jaxrel.variables.vector import Values


class ParisProcess(Process):
    """`Paris`, with each year's `stress_range` or `stress_scale` times a lognormal factor of mean 1.

    It takes the variables of `Paris`, and

    - `annual_stress_cov`, the factor's coefficient of variation;
    - optionally `annual_stress_correlation`, that of its logarithms in one year and the next.

    A method can measure the product, `annual_stress`.
    """

    initial: ClassVar[str] = "initial_depth"
    driver: ClassVar[str] = "annual_stress"

    def critical(self, v: Values) -> Array:
        return v["critical_depth"]

    def reserve(self, v: Values) -> Array:
        """The integral of x^(-m/2) up to 1, where x is the depth over the critical depth."""
        excess = material(v)[1] / 2 - 1
        span = jnp.log(self.critical(v) / v["initial_depth"].clip(1e-30))
        span = jnp.minimum(span, 60 / excess.clip(0.1))  # within float32; such a crack never grows
        return span * _expm1_over(excess * span)

    def damage_at(self, v: Values, reserve: Array) -> Array:
        return self.critical(v) * jnp.exp(-reserve * _log1p_over((material(v)[1] / 2 - 1) * reserve))

    def drive(self, v: Values, u: Array, age: Array) -> Array:
        cov = jnp.where(v["annual_stress_cov"] > 0, v["annual_stress_cov"], jnp.nan)
        variance = jnp.log1p(cov**2)
        return v[_stress(v)] * jnp.exp(jnp.sqrt(variance) * u - variance / 2)

    def wear(self, v: Values, driver: Array) -> Array:
        log_c, m = material(v)
        log_geometry = m * (math.log(math.pi) / 2) + (m / 2 - 1) * jnp.log(self.critical(v))
        log_stress = log_stress_moment(v | {_stress(v): driver}, m)
        return jnp.exp(log_c + jnp.log(v["cycles_per_year"]) + log_stress + log_geometry)

    def persistence(self, v: Values) -> Array | None:
        return v.get("annual_stress_correlation")

    def check(self, names: Collection[str]) -> None:
        check_growth(self, names, ("annual_stress_cov", "annual_stress_correlation"))
        require("annual_stress_cov" in names, "ParisProcess: the variable 'annual_stress_cov' is missing")
        require("corrosion_rate" not in names, "ParisProcess: a random process takes no corrosion_rate")
        self.check_above(names, "annual_stress_cov", 0)
        self.check_above(names, "annual_stress_correlation", -1, 1)


def _stress(v: Values) -> str:
    return "stress_range" if "stress_range" in v else "stress_scale"
