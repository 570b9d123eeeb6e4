"""Sums over weighted samples."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxrel.core.special import as_float, safe_log
from jaxrel.lifetime.engines.pool import Integrals
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel
from jaxrel.lifetime.model.system import members_are_components


def integrate(
    model: LifetimeModel,
    log_weight: Float[Array, " samples"],
    log_failure: Float[Array, "samples times"],
    failure_age: Float[Array, "samples lives"],
) -> tuple[Integrals, Float[Array, " times"]]:
    """The weighted sums of the years' quantities, and that of the chance to fail at each time."""
    years = model.system.years
    top = jax.lax.stop_gradient(log_weight.max())
    weight = jnp.exp(log_weight - top)
    # Each year is scaled by its largest term, so that no chance is too small to count.
    scale = jax.lax.stop_gradient(log_failure.max(0)).clip(IMPOSSIBLE)
    chances = jnp.exp(log_failure - scale)

    def one_year(standing: Array, year: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        chance, scale = year
        return standing * (1 - chance * jnp.exp(scale)).clip(0), (standing @ chance, standing.sum())

    first: Array
    standing: Array
    _, (first, standing) = jax.lax.scan(one_year, weight, (chances.T[:years], scale[:years]))
    by_time = top + scale + safe_log(weight @ chances)

    first_failure = top + scale[:years] + safe_log(first)
    members, unlisted = _members(model, weight, chances[:, :years], failure_age)
    integrals = Integrals(
        evidence=logsumexp(log_weight),
        annual=by_time[:years],
        cumulative=jax.lax.cumlogsumexp(first_failure),
        first_failure=first_failure,
        standing=top + safe_log(standing),
        unlisted=top + scale[:years] + safe_log(unlisted),
        components=top + safe_log(model.by_component(_failed_by_age(weight, failure_age, years))),
        members=top + safe_log(members),
    )
    return integrals, by_time


def _failed_by_age(
    weight: Float[Array, " samples"], failure_age: Float[Array, "samples lives"], years: int
) -> Float[Array, "lives years"]:
    """For each life, the weight of the samples in which it has failed by each age."""
    count = failure_age.shape[1]
    bins = jnp.ceil(failure_age.clip(1, years + 1)).astype("int32") - 1 + (years + 1) * jnp.arange(count)
    failing = jax.ops.segment_sum(jnp.repeat(weight, count), bins.ravel(), count * (years + 1))
    return jnp.cumsum(failing.reshape(count, -1)[:, :years], axis=1)


def _members(
    model: LifetimeModel,
    weight: Float[Array, " samples"],
    chances: Float[Array, "samples years"],
    failure_age: Float[Array, "samples lives"],
) -> tuple[Float[Array, "members years"], Float[Array, " years"]]:
    """By year: the weight in which each member is lost, and that of failure in unlisted states."""
    structure = model.system.structure
    years = model.system.years
    same = members_are_components(model.system)
    if same and not structure.has_unlisted_states:
        return jnp.zeros((0, years)), jnp.zeros(years)

    def in_year(year: Array) -> tuple[Array, Array]:
        lost = model.lost_members(failure_age, model.ages(as_float(year)[None]))
        unlisted = jax.vmap(structure.is_unlisted)(lost)
        by_member = jnp.zeros(0) if same else jnp.matmul(weight, lost, precision="highest")
        return by_member, jnp.sum(weight * chances[:, year - 1], where=unlisted)

    members, unlisted = jax.lax.map(in_year, jnp.arange(1, years + 1))
    return members.T, unlisted
