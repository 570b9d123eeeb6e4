"""The importance-sampling proposal for the paths of one stage, and its fit by cross-entropy.

A path is drawn in four steps, each of which leans towards losses by the stage's year:

1. a node, by its posterior weight times a power of its risk;
2. in each group, perhaps a *leader*: a unit that is lost for sure;
3. the group's factor, given the leader's loss, or without one by its posterior times a power of its risk;
4. every other unit, with its own chance to be lost and an *extra* one.

Leaders serve structures that fail by a few losses. Powers and extra chances serve those that need many.
The parameters are fitted by expectation-maximisation (de Boer et al. 2005 for the method of cross-entropy).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import SMALL, TINY

POWERS = np.array([0, 1, 2, 4, 8], "float32")  # of the risk; a proposal is a mixture over them
_MOST_LED = 0.9  # the largest chance that a group has a leader
_MOST_EXTRA = 0.9  # below 1, so that every unit can still be spared
_MOST_FIRST_EXTRA = 0.3
_EXTRA_GROWTH = 3  # of the extra chances, while no path has failed yet
# The losses that a path is given, on average, before any fit.
_FIRST_LEADERS = 1.0
_FIRST_EXTRA = 2.5
# A lesser way to fail, left to chance, would bring most of the noise. So part of each kind of chance is
# dealt out by its square root, and a little to all units alike.
_BY_ROOT = 0.3
_TO_ALL = 0.08
_TO_ALL_POWERS = 0.04 * np.array([2, 1, 1, 0.5, 0.5], "float32")  # most to the mild ones, which are safest
_MEMORY = 0.8  # the share of its experience that a fit passes on
_OWN_SPREAD = 4  # up to so many time-invariant variables get a spread of their own
_SPREAD_LIMITS = 0.05, 2.5  # standard deviations
_WIDE_VARIANCE = 5.0  # of a part of the mixture that has nothing to be fitted to
_VANISHING = 0.01  # the share at which a part is half way to that
_LEAST_SHARE = 0.08  # added to each part's share of the draws
_INFLATION = 1.15  # of a fitted spread, so that the weights fall off in the tails


class Tilt(NamedTuple):
    """The parameters of the proposal. Each is also the expectation that fits it."""

    leader: Float[Array, " units"]
    extra: Float[Array, " units"]
    node_powers: Float[Array, " powers"]
    grid_powers: Float[Array, " powers"]
    # The time-invariant normals come from a mixture of two, for a structure may fail because it is weak or
    # because it is damaged. The moments are each part's, times its share.
    shares: Float[Array, " 2"]
    moment: Float[Array, "2 time_invariant"]
    second_moment: Float[Array, "2 time_invariant"]

    def mixture(self) -> tuple[Array, Array, Array]:
        """The shares to draw by, the means and the spreads. A part without a share is wide."""
        total = self.shares[:, None] + _VANISHING
        mean = self.moment / total
        variance = (self.second_moment + _VANISHING * _WIDE_VARIANCE) / total - mean**2
        spread = (_INFLATION * jnp.sqrt(variance.clip(0))).clip(*_SPREAD_LIMITS)
        shares = (self.shares + _LEAST_SHARE) / (self.shares + _LEAST_SHARE).sum()
        return shares, mean, spread if mean.shape[1] <= _OWN_SPREAD else jnp.ones_like(mean)


def first_tilt(units: int, time_invariant: int) -> Tilt:
    """Even chances for so many `units`; a plain and a wide normal for the time-invariant variables."""
    powers = jnp.full(len(POWERS), 1 / len(POWERS), "float32")
    return Tilt(
        leader=jnp.full(units, _FIRST_LEADERS / units, "float32"),
        extra=jnp.full(units, min(_MOST_FIRST_EXTRA, _FIRST_EXTRA / units), "float32"),
        node_powers=powers,
        grid_powers=powers,
        shares=jnp.full(2, 0.5, "float32"),
        moment=jnp.zeros((2, time_invariant), "float32"),
        second_moment=jnp.outer(
            np.array([1, _WIDE_VARIANCE], "float32") / 2, jnp.ones(time_invariant, "float32")
        ),
    )


def defensive(tilt: Tilt, possible: Array, group: Int[Array, " units"], groups: int) -> Tilt:
    """The tilt to draw from: it leaves no `possible` loss and no power without a chance."""

    def evened(chance: Array) -> Array:
        chance = jnp.where(possible, chance, 0)
        root = jnp.sqrt(chance)
        by_root = root * chance.sum() / root.sum().clip(SMALL)
        return (1 - _BY_ROOT) * chance + _BY_ROOT * by_root + _TO_ALL * possible / len(chance)

    def mixed(powers: Array) -> Array:
        powers = powers / powers.sum().clip(SMALL) + _TO_ALL_POWERS
        return powers / powers.sum()

    leader = evened(tilt.leader)
    led = jax.ops.segment_sum(leader, group, groups)[group]
    return tilt._replace(
        leader=leader * _MOST_LED / jnp.maximum(led, _MOST_LED),
        extra=evened(tilt.extra).clip(max=_MOST_EXTRA),
        node_powers=mixed(tilt.node_powers),
        grid_powers=mixed(tilt.grid_powers),
    )


def by_powers(weight: Float[Array, "*some places"], risk: Array) -> Float[Array, "powers *some places"]:
    """For each power, the factor that turns `weight` into a distribution that leans so much on `risk`."""
    log_risk = jnp.log(risk.clip(SMALL))
    log_lean = POWERS.reshape(-1, *[1] * weight.ndim) * log_risk
    log_total = jax.nn.logsumexp(log_lean + jnp.log(weight.clip(TINY)), axis=-1, keepdims=True)
    return jnp.exp(log_lean - log_total)


def refit(tilt: Tilt, experience: Array, found: Tilt, effective: Array) -> tuple[Tilt, Array]:
    """The tilt and its experience, after `effective` paths whose expectations were `found`.

    If no path failed at all, the next ones get more losses.
    """
    pull = (effective / (effective + experience + 1)).astype("float32")
    fitted = jax.tree.map(lambda old, new: old + pull * (new - old), tilt, found)
    blind = (effective == 0) & (experience == 0)
    extra = jnp.where(blind, (_EXTRA_GROWTH * tilt.extra).clip(max=_MOST_EXTRA), fitted.extra)
    return fitted._replace(extra=extra), _MEMORY * experience + effective / 2
