"""Chloride-induced corrosion of reinforcement (Schneider 2019, section 6.5.1)."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.deterioration.law import Law
from jaxrel.variables.vector import Values


class Chloride(Law):
    """Corrosion begins at the age X W^2 / (4 D) / erfinv(1 - Ccr / Cs)^2, and never if Cs <= Ccr.

    A component has "failed" once it has begun to corrode. Its damage is the share of steel lost, which
    then rises linearly to 1. Variables: `cover` (W), `diffusion` (D, a year), `surface_chloride` (Cs),
    `critical_chloride` (Ccr), `propagation_time` (years until all is lost); optionally `model_factor` (X).
    """

    def damage(self, v: Values, age: Array) -> Array:
        never, onset = self._onset(v)
        # XLA would repeat anything that follows the division for every age.
        rate = jnp.where(never, 0, 1) / v["propagation_time"].clip(1e-9)
        return ((age - onset) * rate).clip(0, 1)

    def critical(self, v: Values) -> Array:
        return jnp.ones_like(v["cover"])

    def failed(self, v: Values, age: Array) -> Array:
        return age >= self.failure_age(v)

    def failure_age(self, v: Values) -> Array:
        never, onset = self._onset(v)
        return jnp.where(never, jnp.inf, onset)

    def _onset(self, v: Values) -> tuple[Array, Array]:
        """Whether it never begins, and otherwise at what age."""
        surface = v["surface_chloride"]
        critical = v["critical_chloride"]
        diffusion = v["diffusion"]
        at_once = critical <= 0
        never = ((surface <= critical) | (diffusion <= 0)) & ~at_once
        plain = never | at_once
        excess = jnp.where(plain, 0.5, (surface - critical) / jnp.where(plain, 1, surface))
        front = jax.lax.erf_inv(excess.clip(max=1 - jnp.finfo(excess.dtype).eps))
        reach = v["cover"].clip(0) ** 2 * (v["model_factor"].clip(0) if "model_factor" in v else 1)
        return never, jnp.where(at_once, 0, reach) / (4 * jnp.where(plain, 1, diffusion) * front**2)

    def check(self, names: Collection[str]) -> None:
        needed = ["cover", "diffusion", "surface_chloride", "critical_chloride", "propagation_time"]
        self.check_names(names, needed, ["model_factor"])
