"""A surface crack that grows in depth and in length.

With s = ln a, p = 1 + m/2 and z = (c / a)^p, Paris' law at the two points gives

    dz/ds = p (F - z),    F = (Y_surface / Y_deep)^m (c / a)^(m/2).

F changes slowly, so each step is exact for an F that is exponential in s, however far the first shape is
from the one that the crack prefers. The shape depends on neither the stress nor C.
"""

import math
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require, require_count
from jaxrel.core.special import as_float
from jaxrel.deterioration.integrated import (
    ARRESTED,
    GrowthPath,
    IntegratedGrowth,
    ages_at,
    between,
    log_depths,
    place_at,
    without_path,
    years_of_step,
)
from jaxrel.deterioration.intensity import geometry_factors
from jaxrel.deterioration.paris import _expm1_over, check_growth, log_stress_moment, material
from jaxrel.variables.vector import Values

_FRACTURE = "toughness", "yield_strength", "peak_stress", "fad_resistance"
_OPTIONAL = "critical_depth", "bending_share", "attachment_length", "width"
_RESIDUAL = "residual_stress", "residual_bending_share"
_LEAST_ASPECT = 1e-3
_LEAST_LIGAMENT = 1e-3  # as a share of the section
_MOST_LOG_SHAPE = 60.0  # ln z, within float32
_MOST_TREND = 3.0  # of ln F for a unit of s, with which the next step is predicted


class SurfaceCrack(IntegratedGrowth):
    """A semi-elliptical crack of depth a and length 2c, which grows by Paris' law at both its tips.

    The damage is the depth. A method can also see the variable `length`. The variables are those of `Paris`,
    in N and mm, with:

    - `thickness`, and `initial_aspect` (a / c);
    - optionally `critical_depth` (by default the thickness), `bending_share` (of the stress; by default 0),
      `attachment_length` (for a weld toe) and the plate's `width`;
    - for a failure assessment diagram: `toughness`, `yield_strength`, `peak_stress`, `fad_resistance` and
      optionally `residual_stress`, which is uniform through the wall unless it has a
      `residual_bending_share`. The crack then also fails once sqrt(Kr^2 + Lr^2) reaches the resistance.

    Args:
        steps: Of depth, over which the growth is summed.
    """

    steps: int = eqx.field(static=True)

    def __init__(self, *, steps: int = 48) -> None:
        self.steps = require_count("SurfaceCrack: steps", steps, 8, 1000)

    def critical(self, v: Values) -> Array:
        return self._path(v).critical if "toughness" in v else _final_depth(v)

    @property
    def derived(self) -> tuple[str, ...]:
        return ("length",)

    def visible(self, v: Values, age: Array) -> Values:
        path = self._path(v)
        log_length = between(path.log_length, *place_at(path, jnp.minimum(age, path.life)))
        return v | {"length": jnp.where(v["initial_depth"] <= 0, 0, jnp.exp(log_length))}

    def continued(self, v: Values, age: Array) -> Values:
        prepared = self.prepared(v)
        path = self._path(prepared)
        place = place_at(path, jnp.minimum(age, path.life))
        aspect = 2 * jnp.exp(between(path.log_depth - path.log_length, *place))
        return without_path(v) | {"initial_depth": self.damage(prepared, age), "initial_aspect": aspect}

    def _integrate(self, v: Values) -> GrowthPath:
        # The steps are short at the start, where the shape settles, and at the back face.
        shares = as_float((1 - np.cos(np.linspace(0, np.pi, self.steps + 1))) / 2)
        final = _final_depth(v)
        log_depth = log_depths(v["initial_depth"], final, shares)
        log_aspect, log_y = _shape(v, log_depth)
        log_c, m = material(v)
        log_level = log_c + jnp.log(v["cycles_per_year"]) + log_stress_moment(v, m)
        log_rate = log_level + m * (log_y + (math.log(math.pi) + log_depth) / 2)
        log_pace = (log_depth - log_rate).clip(-ARRESTED, ARRESTED)
        age = ages_at(log_depth, log_pace)
        path = GrowthPath(log_depth, log_pace, age, math.log(2) + log_depth - log_aspect, age[-1], final)
        if "toughness" in v:
            path = _until_fracture(path, _fracture_margin(v, log_depth, log_aspect, log_y))
        stands = (log_pace[0] >= ARRESTED) & (path.life > 0) | (v["initial_depth"] <= 0)
        life = jnp.where(v["initial_depth"] >= final, 0, jnp.where(stands, jnp.inf, path.life))
        return path._replace(life=life)

    def check(self, names: Collection[str]) -> None:
        fracture = _FRACTURE if any(name in names for name in (*_FRACTURE, *_RESIDUAL)) else ()
        check_growth(
            self, names, [*_OPTIONAL, *_FRACTURE, *_RESIDUAL], ["thickness", "initial_aspect", *fracture]
        )
        for name in "bending_share", "residual_bending_share":
            share = names.get(name) if isinstance(names, dict) else None
            if isinstance(share, int | float | np.ndarray):
                require((share >= 0) & (share <= 1), f"SurfaceCrack: {name} must be from 0 to 1")


def _final_depth(v: Values) -> Array:
    return jnp.minimum(v.get("critical_depth", jnp.inf), v["thickness"])


def _shape(v: Values, log_depth: Array) -> tuple[Array, Array]:
    """ln(a / c), and ln Y of the deepest point, at each of these depths."""
    m = material(v)[1]
    power = 1 + m / 2
    log_relative = (log_depth - jnp.log(v["thickness"])).clip(max=0)

    def evaluate(log_relative: Array, log_aspect: Array) -> tuple[Array, Array]:
        """ln F, and Y."""
        deep, surface = geometry_factors(v, log_relative, log_aspect)
        return m * (jnp.log(surface / deep) - log_aspect / 2), deep

    def advance(log_aspect: Array, log_f: Array, next_log_f: Array, width: Array) -> Array:
        left = jnp.exp((-power * (log_aspect + width)).clip(max=_MOST_LOG_SHAPE))
        added = power * width * jnp.exp(next_log_f) * _expm1_over(log_f - next_log_f - power * width)
        return -jnp.log(left + added) / power

    def step(
        state: tuple[Array, Array, Array], ahead: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        log_aspect, log_f, trend = state
        next_log_relative, width = ahead
        predicted = advance(log_aspect, log_f, log_f + trend * width, width)
        next_log_f, deep = evaluate(next_log_relative, predicted)
        log_aspect = advance(log_aspect, log_f, next_log_f, width)
        trend = ((next_log_f - log_f) / width).clip(-_MOST_TREND, _MOST_TREND)
        return (log_aspect, next_log_f, trend), (log_aspect, deep)

    # A first step of next to no width gives the values at the start, so the factors are compiled once.
    widths = jnp.diff(log_depth, prepend=log_depth[:1]).clip(jnp.finfo(log_depth.dtype).eps)
    first = jnp.log(v["initial_aspect"].clip(_LEAST_ASPECT))
    zero = jnp.zeros_like(first)
    log_aspect, deep = jax.lax.scan(step, (first, zero, zero), (log_relative, widths))[1]
    return log_aspect, jnp.log(deep)


def _fracture_margin(v: Values, log_depth: Array, log_aspect: Array, log_y: Array) -> Array:
    """The resistance less the distance of the point (Lr, Kr) from the origin, at each depth."""
    peak = v["peak_stress"].clip(0) * v.get("stress_factor", 1) * v.get("defect_factor", 1)
    log_relative = (log_depth - jnp.log(v["thickness"])).clip(max=0)
    effective = peak * jnp.exp(log_y)
    if "residual_stress" in v:
        # It has a profile of its own, and the weld's toe does not magnify it.
        plate: Values = {name: v[name] for name in ("thickness", "width") if name in v}
        if "residual_bending_share" in v:
            plate["bending_share"] = v["residual_bending_share"]
        effective += v["residual_stress"] * geometry_factors(plate, log_relative, log_aspect)[0]
    factor = v.get("intensity_factor", 1) * v.get("geometry_factor", 1)
    brittle = factor * effective * jnp.exp((math.log(math.pi) + log_depth) / 2) / v["toughness"]

    # The crack weakens a strip of its length plus twice the thickness, or the whole of a narrower plate.
    length = 2 * jnp.exp(log_depth - log_aspect)
    strip = jnp.minimum(length + 2 * v["thickness"], v.get("width", jnp.inf))
    ligament = (1 - jnp.exp(log_relative) * jnp.minimum(length / strip, 1)).clip(_LEAST_LIGAMENT)
    bending = v.get("bending_share", 0)
    reference = peak * (bending + jnp.hypot(bending, 3 * (1 - bending) * ligament)) / (3 * ligament**2)
    return v["fad_resistance"] - jnp.hypot(brittle, reference / v["yield_strength"])


def _until_fracture(path: GrowthPath, margin: Array) -> GrowthPath:
    """The path with its life and its critical depth at the first zero of the `margin`, if there is one."""
    breaks = jnp.any(margin <= 0)
    step = (jnp.argmax(margin <= 0) - 1).clip(0)
    fall = margin[step] - margin[step + 1]
    share = jnp.where(margin[0] <= 0, 0, margin[step] / jnp.where(fall > 0, fall, 1)).clip(0, 1)
    log_depth = between(path.log_depth, step, share)
    in_step = years_of_step(
        log_depth - path.log_depth[step], path.log_pace[step], between(path.log_pace, step, share)
    )
    undefined = 0 * margin.sum()
    return path._replace(
        life=jnp.where(breaks, path.age[step] + in_step, path.life) + undefined,
        critical=jnp.where(breaks, jnp.exp(log_depth), path.critical),
    )
