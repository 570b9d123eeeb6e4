"""What the record says of each year's load, and what that does to the year's chance of failure."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import require
from jaxrel.lifetime.model.system import System
from jaxrel.observations import LoadGauge, Observation
from jaxrel.structures.load import Load, log_reached
from jaxrel.variables import Marginal
from jaxrel.variables.vector import Values


def known_loads(system: System, observations: Sequence[Observation]) -> Float[np.ndarray, "2 years"]:
    """By year, the largest load that was measured, and the proof load that was survived; NaN for none."""
    observed, proof = known = np.full((2, system.years), np.nan)
    for row in observations:
        year = row.year - 1
        if row.result == "survived":
            proof[year] = np.fmax(proof[year], np.asarray(row.value, float).item())
        elif row.result == "measured" and isinstance(system.methods[str(row.method)], LoadGauge):
            require(np.isnan(observed[year]), f"{row.source}: year {row.year} has a largest load already")
            observed[year] = np.asarray(row.value).item()
    return known


def given_observed_load(
    load: Load, values: Values, capacity: Array, log_failure: Array, observed: Array, factor: Array | float
) -> tuple[Array, Array]:
    """ln of the chance to fail, now that the year's load is `observed`; and ln of that load's density.

    The load is the annual one times `factor`. Where `observed` is NaN, `log_failure` stays as it is.
    """
    annual = load.distribution(values)
    if not isinstance(annual, Marginal):
        return log_failure, jnp.zeros_like(log_failure)
    unseen = jnp.isnan(observed)
    unchanged = jnp.where(unseen, annual.from_normal(0.0), observed / factor)
    log_density = jnp.where(unseen, 0, annual.log_pdf(unchanged) - jnp.log(factor))
    spare = capacity - values.get("permanent", 0)
    return jnp.where(unseen, log_failure, log_reached(observed, spare)), log_density
