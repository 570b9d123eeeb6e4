"""The wall that a component has lost: to corrosion, and to the grinding of earlier cracks."""

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require
from jaxrel.variables.vector import Values

# What earlier lives have taken from the wall. The engines give it, and without it the wall is whole.
LOST_BEFORE = "wall lost before this life"
CORROSION = "corrosion_rate", "coating_life", "thickness"  # optional variables of a fatigue law
_LEAST_LEFT = 0.01  # as a share of the wall; so high a stress ends any life at once


def wall_of(v: Values) -> Array:
    """The thickness of a cracked wall. Without one, the critical crack is taken to go through it."""
    return v["thickness"] if "thickness" in v else v["critical_depth"]


def left_of(wall: Array, lost: Array) -> Array:
    return jnp.maximum(wall - lost, _LEAST_LEFT * wall)


def corroded(v: Values, age: Array) -> Array:
    """What a weld's wall has lost in this life. A negative draw counts as zero."""
    coating_life = v["coating_life"].clip(0) if "coating_life" in v else 0
    return v["corrosion_rate"].clip(0) * (age - coating_life).clip(0)


def thinned(v: Values) -> Values:
    """A fatigue law's variables in the wall that earlier lives have left. It carries the same force."""
    if LOST_BEFORE not in v or "cycles_per_year" not in v or not v.keys() & {"thickness", "critical_depth"}:
        return v
    wall = wall_of(v)
    left = left_of(wall, v[LOST_BEFORE])
    depths = {name: jnp.minimum(v[name], left) for name in ("thickness", "critical_depth") if name in v}
    return v | depths | {"stress_factor": v.get("stress_factor", 1) * (wall / left)}


def check_corrosion(law: object, names: Collection[str]) -> None:
    """Refuse half of a weld's corrosion."""
    owner = type(law).__name__
    corrodes = "corrosion_rate" in names
    require(corrodes or "coating_life" not in names, f"{owner}: a coating_life needs a corrosion_rate")
    has_wall = "thickness" in names or "critical_depth" in names
    require(has_wall or not corrodes, f"{owner}: a corrosion_rate needs the wall's thickness")
