"""Damage that grows by independent gamma-distributed steps."""

import math
from collections.abc import Collection
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrel.deterioration.process import Process
from jaxrel.variables import Gamma
from jaxrel.variables.vector import Values

_LEAST_SHAPE = 1e-3  # of a year's step; below it the quantiles lose their accuracy


class GammaProcess(Process):
    """The growth by age t is gamma-distributed, with mean `mean_growth` t^b and variance in proportion.

    Variables:

    - `mean_growth` and `growth_cov`: the mean and the coefficient of variation of the first year's growth;
    - `critical_damage`, at which it fails and the damage stops;
    - optionally `time_exponent` (b, by default 1) and `initial_damage` (by default 0).

    A method can measure `annual_growth`.
    """

    initial: ClassVar[str] = "initial_damage"
    driver: ClassVar[str] = "annual_growth"

    def reserve(self, v: Values) -> Array:
        return v["critical_damage"] - v.get("initial_damage", 0)

    def damage_at(self, v: Values, reserve: Array) -> Array:
        return v["critical_damage"] - reserve

    def drive(self, v: Values, u: Array, age: Array) -> Array:
        time = jnp.ones(())
        variance = jnp.where(v["growth_cov"] > 0, v["growth_cov"], jnp.nan) ** 2
        if "time_exponent" in v:
            power = jnp.where(v["time_exponent"] > 0, v["time_exponent"], jnp.nan)
            time = age**power - jnp.where(age > 1, (age - 1).clip(1) ** power, 0)
        shape = jnp.where(time >= _LEAST_SHAPE * variance, time / variance, jnp.nan)
        # A negative draw of the mean counts as no growth.
        return v["mean_growth"].clip(0) * variance * Gamma(shape=shape, scale=1).from_normal(u)

    def check(self, names: Collection[str]) -> None:
        needed = ["mean_growth", "growth_cov", "critical_damage"]
        self.check_names(names, needed, ["time_exponent", "initial_damage"])
        for name in (*needed, "time_exponent"):
            self.check_above(names, name, 0, 10 if name == "growth_cov" else math.inf)
