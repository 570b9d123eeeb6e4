"""The posterior of the common factors in every window, and the sums that need no sampling.

All of it is given the observations of single components only.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from jaxrel.core.special import as_float, safe_log
from jaxrel.lifetime.engines.factors.layout import Layout
from jaxrel.lifetime.engines.factors.nodes import Quadrature
from jaxrel.lifetime.engines.factors.source import ComponentTables
from jaxrel.lifetime.model.history import IMPOSSIBLE

_CERTAIN = 80.0  # the cumulative hazard of a failure that is certain: float32 holds its survival
_RARE = 0.5  # a chance of loss below which its complement is taken from it, and not summed


class FactorBeliefs(NamedTuple):
    """Chances are in float32, which holds them down to 1e-38. The axis of times is the years 0, 1, ..."""

    log_evidence: Float[Array, " windows"]
    log_node: Float[Array, "windows nodes"]  # the posterior weights
    on_grid: Float[Array, "group_sums nodes points"]  # the posterior of a group's factor, given the node
    failed: Float[Array, "profiles nodes points times"]  # it stays as it is once the life has ended
    hazard: Float[Array, "profiles nodes points times"]  # cumulative
    best_fit: Float[Array, " lives"]  # the largest log-likelihood of each life's whole record


def infer(
    layout: Layout, quadrature: Quadrature, tables: ComponentTables, *, repaired: bool
) -> FactorBeliefs:
    """Bayes's rule on the nodes and grids, and each profile's chance to have failed by calendar year.

    Given a node the groups are independent, so its likelihood is the product of their sums over the grid.
    """
    profiles = layout.profiles
    groups = layout.groups
    log_likelihood = tables.log_likelihood.swapaxes(0, 1)[profiles.row].clip(IMPOSSIBLE)
    log_joint = groups(log_likelihood) + quadrature.log_grid_weight.swapaxes(0, 1)[groups.group]
    log_node = quadrature.log_node_weight + logsumexp(log_joint, axis=-1)[groups.sum_of].sum(1)

    failed = tables.failed.swapaxes(0, 1)[profiles.row].astype("float32").clip(0, 1)
    undefined = 0 * failed[..., -1]  # NaN must show in the fit
    failed = jnp.pad(failed, [(0, 0)] * 3 + [(1, 0)])
    if repaired:
        years = jnp.arange(failed.shape[-1])
        age = (jnp.minimum(years, profiles.end[:, None]) - profiles.start[:, None]).clip(0)
        failed = jnp.take_along_axis(failed, age[:, None, None], axis=-1, mode="clip")
    return FactorBeliefs(
        log_evidence=logsumexp(log_node, axis=1),
        log_node=jax.nn.log_softmax(log_node),
        on_grid=jax.nn.softmax(log_joint).astype("float32"),
        failed=failed,
        hazard=jnp.where(failed >= 1, _CERTAIN, -jnp.log1p(-jnp.where(failed >= 1, 0, failed))),
        best_fit=jnp.max(log_likelihood + undefined, axis=(1, 2))[layout.profile_of[-1]],
    )


def chance_of(hazard: Array) -> Array:
    """The chance to have failed, from a cumulative hazard."""
    return -jnp.expm1(-hazard)


def hazard_in_place(layout: Layout, beliefs: FactorBeliefs) -> Float[Array, "profiles nodes points times"]:
    """The cumulative hazards, but zero once a repair has ended the life."""
    in_place = jnp.arange(beliefs.hazard.shape[-1]) <= layout.profiles.end[:, None]
    return jnp.where(in_place[:, None, None], beliefs.hazard, 0)


def hazard_of_first_loss(
    layout: Layout, beliefs: FactorBeliefs
) -> Float[Array, "profiles nodes points times"]:
    """The cumulative hazards whose sum is that of the first loss of all."""
    return beliefs.hazard[layout.profiles.if_none_failed] * layout.profiles.counts[:, None, None, None]


def log_none_lost(on_grid: Float[Array, "*some points"], hazard: Float[Array, "*some points"]) -> Array:
    """ln of the mean of exp(-hazard) over the grid, with all its digits whether it is near 0 or 1."""
    lost = jnp.sum(on_grid * chance_of(hazard), axis=-1)
    spared = jnp.sum(on_grid * jnp.exp(-hazard), axis=-1)
    rare = lost < _RARE
    return as_float(jnp.where(rare, jnp.log1p(-jnp.where(rare, lost, 0)), safe_log(spared).clip(-_CERTAIN)))


def lost_parts(
    layout: Layout, beliefs: FactorBeliefs, members: int, when: Int[Array, " years"] | None = None
) -> tuple[Float[Array, "components years"], Float[Array, "members years"]]:
    """The chance that each component and member is lost in each year, or in the year `when` of each.

    Each year is given the posterior of its own window.
    """
    window = layout.window_of_year
    years = jnp.arange(len(window))
    node_weight = jnp.exp(beliefs.log_node[window]).astype("float32")
    on_grid = jnp.moveaxis(beliefs.on_grid[layout.groups.sum_of[window]], 0, -1)

    def given_node(chance: Array, group: Array) -> Float[Array, "sums nodes years"]:
        return jnp.sum(on_grid[group] * (chance[..., 1:] if when is None else chance[..., when]), axis=2)

    by_profile = jnp.sum(given_node(beliefs.failed, layout.profiles.group) * node_weight.T, axis=1)
    lives = layout.life_in_year if when is None else layout.life_in_year[:, when - 1]
    components = as_float(by_profile[layout.profile_of[window, lives], years])
    if layout.pieces is None:
        return components, jnp.zeros((0, len(years)))

    pieces = layout.pieces
    by_sum = given_node(chance_of(pieces(hazard_in_place(layout, beliefs))), pieces.group)
    by_piece = by_sum[pieces.sum_of[window].T, :, years]
    hazard = -jnp.log1p(-by_piece.clip(max=1 - jnp.finfo("float32").eps))
    by_member = chance_of(jax.ops.segment_sum(hazard, layout.member_of_piece, members))
    return components, as_float(jnp.sum(by_member * node_weight, axis=-1))
