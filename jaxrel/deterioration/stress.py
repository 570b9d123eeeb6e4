"""A hotspot's stress over the design's, which is what a strain gauge shows."""

from collections.abc import Collection

from jax import Array

from jaxrel.variables.vector import Values

DESIGN_STRESS = "design_stress"
# Laws that stand around others work it out, and add it to what a method sees.
PRESENT_STRESS = "stress over the design's"


def has_design(names: Collection[str]) -> bool:
    """Whether variables of these names tell the stress from the design's."""
    return any(name in names for name in ("stress_factor", DESIGN_STRESS, PRESENT_STRESS))


def relative_stress(v: Values) -> Array:
    """`stress_factor`; and with a `design_stress`, times the stress range or scale over that."""
    if PRESENT_STRESS in v:
        return v[PRESENT_STRESS]
    if DESIGN_STRESS not in v:
        return v["stress_factor"]
    stress = v["stress_range"] if "stress_range" in v else v["stress_scale"]
    return v.get("stress_factor", 1) * stress / v[DESIGN_STRESS]
