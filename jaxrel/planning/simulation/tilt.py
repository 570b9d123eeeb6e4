"""Importance sampling within a future: of the lives that follow a repair, and of missed cracks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

# A new life is shifted towards failure by one of these many standard deviations, with these chances.
_SHIFTS = 2.2, 4.2
_SHIFTED = 0.2, 0.15
_MORE_MISSED = 0.5  # the share of the finds that become misses, in a life that would fail


class PathTilt(NamedTuple):
    """The futures come as so many `copies` of each, end to end, which share their campaigns' quality."""

    share: Float[Array, "components futures"]  # the weight of each path at first
    applies: Bool[Array, "components futures"]
    towards_failure: Float[Array, "random components 1"]  # among the residuals that a repair renews
    copies: int

    def new_lives(self, normals: Array, uniform: Array) -> tuple[Array, Array]:
        """The fresh residuals, and their weights."""
        shift = jnp.select([uniform < _SHIFTED[0], uniform < sum(_SHIFTED)], _SHIFTS, 0.0) * self.applies
        moved = normals + shift * self.towards_failure
        along = jnp.sum(moved * self.towards_failure, axis=0).astype("float32")
        square = jnp.sum(self.towards_failure**2, axis=0).astype("float32")
        density = (
            1
            - sum(_SHIFTED)
            + sum(
                chance * jnp.exp(size * along - size**2 * square / 2)
                for size, chance in zip(_SHIFTS, _SHIFTED, strict=True)
            )
        )
        return moved, jnp.where(self.applies, 1 / density, 1)

    def outcomes(self, report: Array, will_fail: Array, uniform: Array) -> tuple[Array, Array]:
        """Whether each crack is reported, and the weight of that."""
        cut = jnp.where(self.applies & will_fail & (report < 1), 1 - _MORE_MISSED, 1)
        found = uniform < cut * report
        return found, jnp.where(found, 1 / cut, (1 - report) / jnp.where(found, 1, 1 - cut * report))
