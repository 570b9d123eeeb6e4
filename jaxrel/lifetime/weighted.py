"""Sums over weighted samples."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxrel.core.special import safe_log
from jaxrel.lifetime.history import Model
from jaxrel.lifetime.pool import Integrals


def resample(key: Array, log_weight: Float[Array, " samples"], count: int) -> Int[Array, " count"]:
    """Systematic resampling."""
    total = jnp.cumsum(jnp.exp(log_weight - log_weight.max()))
    wanted = (jnp.arange(count) + 1 - jax.random.uniform(key)) / count * total[-1]
    return jnp.searchsorted(total, wanted).clip(max=len(total) - 1)


def integrate(
    model: Model,
    log_weight: Float[Array, " samples"],
    log_failure: Float[Array, "samples times"],
    failure_age: Float[Array, "samples lives"],
) -> tuple[Integrals, Float[Array, " times"]]:
    """The weighted sums of the years' quantities, and that of the chance to fail at each time."""
    years, top = model.system.years, jax.lax.stop_gradient(log_weight.max())
    weight = jnp.exp(log_weight - top)
    # Each year is scaled by its largest term, so that no chance is too small to count.
    scale = jax.lax.stop_gradient(log_failure.max(0)).clip(-1e30)
    chances = jnp.exp(log_failure - scale)

    def one_year(standing: Array, year: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        chance, scale = year
        return standing * (1 - chance * jnp.exp(scale)).clip(0), (standing @ chance, standing.sum())

    first: Array
    standing: Array
    _, (first, standing) = jax.lax.scan(one_year, weight, (chances.T[:years], scale[:years]))
    by_time = top + scale + safe_log(weight @ chances)

    count = failure_age.shape[1]
    bins = jnp.ceil(failure_age.clip(1, years + 1)).astype("int32") - 1 + (years + 1) * jnp.arange(count)
    failing = jax.ops.segment_sum(jnp.repeat(weight, count), bins.ravel(), count * (years + 1))
    components = top + safe_log(model.by_component(jnp.cumsum(failing.reshape(count, -1)[:, :years], axis=1)))
    integrals = Integrals(
        logsumexp(log_weight),
        by_time[:years],
        top + scale[:years] + safe_log(first),
        top + safe_log(standing),
        components,
    )
    return integrals, by_time
