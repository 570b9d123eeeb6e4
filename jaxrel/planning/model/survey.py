"""How each component's variables act on its life, and which of them the record leaves free to be summed."""

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import library, share
from jaxrel.core.kernel import Kernel
from jaxrel.deterioration.changing import with_start
from jaxrel.lifetime import Components
from jaxrel.lifetime.model.walls import WallEffect
from jaxrel.planning.model.chunks import at_points, over_axes, with_axes
from jaxrel.variables.vector import Values

SHORTEST, LONGEST = 1e-6, 1e9  # years; they stand for at once and for never
# Standard deviations to either side. The second serves a variable that has no effect within the first, as a
# rare gross defect has none.
_SECANTS = np.array([3.5, 6.0])
_LEAST_DAMAGE = 1e-20


class Misses(eqx.Module):
    """The inspections by one method that found nothing in the lives in place."""

    component: tuple[int, ...] = eqx.field(static=True)
    age: Float[Array, " inspections"]
    campaign: Int[Array, " inspections"]


class Layout(eqx.Module):
    """The lines for one kind of repair. The arrays mark variables, over those and the components."""

    fresh: Bool[Array, "random components"]  # the repair draws them afresh
    first: Bool[Array, "random components"]  # they move along the line of the life in place
    later: Bool[Array, "random components"]  # and along that of a later life
    # By component: whether other free variables move its life, and whether all futures can share its lines.
    has_outer: tuple[bool, ...] = eqx.field(static=True)
    aligned: tuple[bool, ...] = eqx.field(static=True)
    most_lines: int = eqx.field(static=True)  # that a shared component needs, in a run
    walls: tuple[WallEffect, ...] = eqx.field(static=True)  # what the repair does to each component's


class Survey(eqx.Module):
    """What `futures` found out about the components."""

    median: Float[Array, "2 components"]  # the `signature` of a new life
    secants: Float[Array, "2 random components"]  # of that, in each normal
    own_share: Float[Array, "random components"]  # as `Components` has it
    start: Float[Array, " components"]  # of the lives in place
    free: Bool[Array, "random components"]  # no finding but a miss depends on them
    sized: Bool[Array, "random lives"]  # a reading of the damage ties them to each other
    misses: dict[str, Misses]
    past_cuts: Float[Array, "cuts components"]  # times up to now, at which the lines are cut
    layouts: dict[str, Layout]  # by the name of the repair; "" for one that has none


def secants_of(components: Components) -> tuple[Any, Any]:
    """A `Survey`'s median and secants."""
    random, count = len(components.random), len(components.names)
    shifts = np.multiply.outer(np.eye(random), [0, *_SECANTS, *-_SECANTS])
    found = signature(components, np.arange(count), np.repeat(shifts[..., None], count, -1))
    near, far = ((found[:, :, 1 + k] - found[:, :, 3 + k]) / (2 * reach) for k, reach in enumerate(_SECANTS))
    return found[:, 0, 0], library().where(near[0] == 0, far, near)


def direction(slopes: Float[Any, "random *some"], marked: Any) -> Float[Any, "random *some"]:
    """Of unit length, in the `marked` residuals: that in which a life shortens fastest. It may be zero."""
    xp = library()
    way = xp.where(marked, -slopes, 0)
    squared = (way**2).sum(0)
    return share(way, xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1)), 0))


def log_life(
    components: Components, index: Any, normals: Float[Any, "random *some"], start: Any = 0.0
) -> Any:
    """ln of the age at failure of the components at `index`, in lives that begin at `start`."""
    return at_points(partial(_of_lives, components, False), [normals], [index, start + 0.0, 0.0])


def signature(
    components: Components, index: Any, normals: Float[Any, "random *some"], age: Any = 0.0
) -> Float[Any, "2 *some"]:
    """Of new lives: ln of the age at failure, and ln of the damage at an `age`."""
    damage = at_points(partial(_of_lives, components, True), [normals], [index, 0.0, age + 0.0])
    return library().stack([log_life(components, index, normals), damage])


def values_of_life(
    components: Components, normals: list[Array], index: Array, start: Array
) -> tuple[Values, Values]:
    """The variables as drawn, and as the law takes them. The wall's loss may follow the `normals`."""
    random = len(components.random)
    given = components.values(jnp.stack(normals[:random]), index)
    return given, components.law.prepared(with_start(components.law, given, start, *normals[random:]))


@Kernel
def _of_lives(components: Components, of_damage: bool, normals: Array, *numbers: Any) -> Array:
    law = components.law

    def one(normals: list[Array], index: Array, start: Array, age: Array) -> Array:
        values = values_of_life(components, normals, index, start)[1]
        return (
            law.damage(values, age).clip(_LEAST_DAMAGE)
            if of_damage
            else law.failure_age(values).clip(SHORTEST, LONGEST)
        )

    axes = normals.ndim - 1
    return jnp.log(over_axes(one, axes, list(normals), *(with_axes(part, axes) for part in numbers)))
