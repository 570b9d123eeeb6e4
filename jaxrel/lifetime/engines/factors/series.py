"""A structure that fails with its first lost member needs no paths: its chance of no loss is an exact sum."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import is_traced
from jaxrel.core.special import TINY, as_float, log1mexp, safe_log
from jaxrel.lifetime.engines.factors.beliefs import (
    FactorBeliefs,
    hazard_in_place,
    hazard_of_first_loss,
    log_none_lost,
)
from jaxrel.lifetime.engines.factors.layout import Layout
from jaxrel.lifetime.engines.factors.source import time_invariant_dimension
from jaxrel.lifetime.engines.factors.stages import Curves
from jaxrel.lifetime.model.history import LifetimeModel

_LOG_SURE = -1e-6  # a chance this near to one counts as one
_LOG_NEVER = -1e3  # stands for ln 0, and can be multiplied by a number of years


def applies(model: LifetimeModel) -> bool:
    """Whether the structure fails for certain with any loss, and nothing else of it is uncertain or seen."""
    system = model.system
    if not system.structure.needs_every_member or model.has_global_evidence:
        return False
    if time_invariant_dimension(system) or is_traced(system.load) or system.load_factors is not None:
        return False
    with jax.ensure_compile_time_eval():
        return bool(system.load.log_exceedance(as_float(0), {}) >= _LOG_SURE)


def curves(
    layout: Layout, beliefs: FactorBeliefs, log_intact_failure: Float[Array, ""]
) -> tuple[Curves, Float[Array, "years nodes"]]:
    """The curves, and the share that each node has in each year's `cumulative`."""
    window = layout.window_of_year
    groups = layout.groups
    years = jnp.arange(1, len(window) + 1)

    def log_no_loss(hazard: Array, *times: Array) -> list[Float[Array, "years nodes"]]:
        by_sum = log_none_lost(beliefs.on_grid[:, :, None], groups(hazard).swapaxes(-1, -2))
        return [by_sum[groups.sum_of[window], :, time[:, None]].sum(1) for time in times]

    counts = layout.profiles.counts[:, None, None, None]
    (log_intact,) = log_no_loss(hazard_in_place(layout, beliefs) * counts, years)
    before, after = log_no_loss(hazard_of_first_loss(layout, beliefs), years - 1, years)
    log_carries = log1mexp(log_intact_failure).clip(_LOG_NEVER)
    log_survived_before = before + (years[:, None] - 1) * log_carries
    log_survived = after + years[:, None] * log_carries

    weight = jnp.exp(beliefs.log_node[window])
    failed = weight * -jnp.expm1(log_survived)
    by_node = Curves(
        annual=weight * -jnp.expm1(log_intact + log_carries),
        cumulative=failed,
        first_failure=weight * jnp.exp(log_survived_before) * -jnp.expm1(after - before + log_carries),
        standing=weight * jnp.exp(log_survived_before),
        unlisted=0 * weight,
    )
    shares = failed / failed.sum(1, keepdims=True).clip(TINY)
    return Curves(*(safe_log(part.sum(1)) for part in by_node)), shares
