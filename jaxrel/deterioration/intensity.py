"""The geometry factors of a semi-elliptical surface crack of depth a and half-length c in a plate.

Both are for K = Y S sqrt(pi a): at the deepest point, and where the crack meets the surface. The plate's are
those of Newman and Raju (1981). The weld's magnification is that of the JCSS Probabilistic Model Code.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxrel.variables.vector import Values

_TOE_DEPTH = 0.15  # mm: at the surface, a weld magnifies as it does at this depth
_LEAST_FACTOR = 1e-3  # bending can close the deepest point; the crack then lengthens until it opens again
_NEARLY_SEVERED = 0.999 * math.pi / 2  # where the finite-width factor is cut off


def geometry_factors(v: Values, log_relative_depth: Array, log_aspect: Array) -> tuple[Array, Array]:
    """Y at the depth and at the surface, from ln(a / thickness) and ln(a / c)."""
    x = jnp.exp(log_relative_depth)
    wide = log_aspect <= 0
    fourth_root = jnp.exp(-jnp.abs(log_aspect) / 4)
    root = fourth_root**2
    ratio = root**2  # the shorter half-axis over the longer

    m1 = jnp.where(wide, 1.13 - 0.09 * ratio, root * (1 + 0.04 * ratio))
    m2 = jnp.where(wide, 0.89 / (0.2 + ratio) - 0.54, 0.2 * ratio**4)
    m3 = jnp.where(wide, 0.5 - 1 / (0.65 + ratio) + 14 * (1 - ratio) ** 24, -0.11 * ratio**4)
    common = (m1 + m2 * x**2 + m3 * x**4) / jnp.sqrt(1 + 1.464 * jnp.exp(-1.65 * jnp.abs(log_aspect)))
    if "width" in v:
        angle = math.pi * x * v["thickness"] * jnp.exp(-log_aspect) / v["width"] * jnp.sqrt(x)
        common /= jnp.sqrt(jnp.cos(jnp.minimum(angle, _NEARLY_SEVERED)))
    deep = common * jnp.where(wide, 1, root)
    surface = common * jnp.where(wide, root * (1.1 + 0.35 * x**2), 1.1 + 0.35 * ratio * x**2)

    bending = v.get("bending_share", 0.0)
    at_toe = jnp.log(_TOE_DEPTH / v["thickness"])
    deep_load = (1 - bending) * _membrane_magnification(v, log_relative_depth)
    surface_load = (1 - bending) * _membrane_magnification(v, at_toe)
    if "bending_share" in v:
        deep_share, surface_share = _bending_shares(x, fourth_root, wide)
        deep_load += bending * deep_share * _bending_magnification(v, log_relative_depth)
        surface_load += bending * surface_share * _bending_magnification(v, at_toe)
    return (deep * deep_load).clip(_LEAST_FACTOR), (surface * surface_load).clip(_LEAST_FACTOR)


def _bending_shares(x: Array, fourth_root: Array, wide: Array) -> tuple[Array, Array]:
    """Y under bending over Y under tension, at the depth and at the surface."""
    ratio = fourth_root**4
    power = fourth_root**3
    g1 = jnp.where(wide, -1.22 - 0.12 * ratio, -2.11 + 0.77 * ratio)
    g2 = 0.55 + jnp.where(wide, -1.05 * power + 0.47 * power**2, -0.72 * power + 0.14 * power**2)
    h1 = jnp.where(wide, -0.34 - 0.11 * ratio, -0.04 - 0.41 * ratio)
    h2 = jnp.where(wide, 0, 0.55 - 1.93 * power + 1.38 * power**2)
    return 1 + g1 * x + g2 * x**2, 1 + h1 * x + h2 * x**2


def _membrane_magnification(v: Values, log_x: Array) -> Array | float:
    if "attachment_length" not in v:
        return 1.0
    log_length = jnp.log(v["attachment_length"] / v["thickness"])
    short = log_length <= math.log(2)
    shallow = log_x <= jnp.where(short, math.log(0.05) + 0.55 * log_length, math.log(0.073))
    log_shallow = jnp.where(short, math.log(0.51) + 0.27 * log_length, math.log(0.615)) - 0.31 * log_x
    log_deep = math.log(0.83) - jnp.where(short, 0.15 * jnp.exp(0.46 * log_length), 0.20) * log_x
    return jnp.exp(jnp.where(shallow, log_shallow, log_deep).clip(0))


def _bending_magnification(v: Values, log_x: Array) -> Array | float:
    if "attachment_length" not in v:
        return 1.0
    log_length = jnp.log(v["attachment_length"] / v["thickness"]).clip(max=0)  # a longer one acts no more
    shallow = log_x <= math.log(0.03) + 0.55 * log_length
    log_shallow = math.log(0.45) + 0.21 * log_length - 0.31 * log_x
    log_deep = math.log(0.68) - 0.19 * jnp.exp(0.21 * log_length) * log_x
    return jnp.exp(jnp.where(shallow, log_shallow, log_deep).clip(0))
