"""Rough design points of thousands of limit states at once.

Gradients are differences of one vmapped model, and each search leaves the batch when it settles. The steps
are NumPy's: compiling them anew for every envelope takes far longer than running them.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrel.networks.declarations import FARTHEST

Points = Float[np.ndarray, "problems dimension points"]
Margin = Callable[[np.ndarray, Points], np.ndarray]  # of the problems with these numbers
_STEPS, _CUTS, LONGEST_STEP, _DIFFERENCE, _SETTLED = 15, 6, 4.0, 0.005, 0.3
_INSET = 0.2  # a search aims this far inside a region, where no other mode of a series system can take over
_PROBE_WIDTH, _ROUNDS = 3.0, 3


def length(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...d,...d->...", x, x))


def shortened(x: np.ndarray, most: float) -> np.ndarray:
    return x * np.minimum(1, most / length(x))[..., None]


def explore(
    margin: Margin, radii: np.ndarray, starts: np.ndarray, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points for each problem, and which of them are distinct design points.

    After the searches from `starts`, others set out from the nearest of the widely spread `probes` that fail
    where no design point accounts for it. Those find the modes that show only close to their own failure.
    """
    problems = np.arange(len(radii))

    def search(starts: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, found, own = starts.copy(), wanted.copy(), np.nonzero(wanted)[0]
        if len(own):
            points[wanted], found[wanted] = _design_points(
                lambda n, z: margin(own[n], z), starts[wanted], radii[own]
            )
        return points, found

    points, found = search(np.tile(starts, (len(radii), 1, 1)), np.ones((len(radii), len(starts)), bool))
    probes = _PROBE_WIDTH * probes[np.argsort(length(probes))]
    missed, regions = np.zeros((len(radii), len(probes)), bool), problems[radii == 0]
    if len(regions):
        missed[regions] = margin(regions, np.tile(probes.T, (len(regions), 1, 1))) <= 0
    new = points, found
    for _ in range(_ROUNDS):
        beyond = new[0] @ probes.T >= (length(new[0]) * (length(new[0]) - 0.5))[..., None]
        missed &= ~np.any(beyond & new[1][..., None], axis=1)
        chosen = np.argsort(~missed, axis=1, kind="stable")[:, : 1 + len(starts) // 4]
        new = search(probes[chosen], missed[problems[:, None], chosen])
        missed[problems[:, None], chosen] = False
        points, found = np.concatenate([points, new[0]], axis=1), np.concatenate([found, new[1]], axis=1)
    order = (
        problems[:, None],
        np.argsort(np.where(found, length(points), np.inf), axis=1)[:, : found.sum(1).max() + 1],
    )
    points, found = points[order], found[order]
    for n in range(points.shape[1] - 1):
        found[:, n + 1 :] &= ~(found[:, n, None] & (length(points[:, n + 1 :] - points[:, n, None]) < 1))
    return points, found


def _design_points(margin: Margin, starts: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Near the closest point with margin <= 0, or the lowest one at a radius; and whether it was reached.

    Each step is that of Hasofer, Lind, Rackwitz and Fiessler, but it also respects the earlier tangent
    planes that still lie below the margin. That finds the corner of a parallel system, and damps zigzags.
    """
    count, dimension = starts.shape
    points, reached, active = starts.copy(), np.zeros(count, bool), np.arange(count)
    z, before = starts, np.zeros_like(starts)
    # Each cut is a linearisation of the margin: slope * (normal @ z - offset).
    normals, offsets, slopes = np.zeros((_CUTS, count, dimension)), *np.zeros((2, _CUTS, count))
    for step in range(_STEPS):
        # Steps land on kinks, where a difference is the slope of neither side: look just beside them.
        z = z + 0.15 / dimension**0.5 * np.sin(2.4 * np.arange(dimension) + 1.3 * step)
        values = margin(active, z[..., None] + _DIFFERENCE * np.eye(dimension, dimension + 1))
        value, gradient = values[:, -1], (values[:, :-1] - values[:, -1:]) / _DIFFERENCE
        slope, radius = length(gradient), radii[active]
        usable = np.isfinite(slope) & (slope > 0)
        normal, gap = (
            np.where(usable[:, None], gradient / slope[:, None], 0),
            np.where(usable, value / slope, 0),
        )
        valid = slopes * (np.einsum("kcd,cd->kc", normals, z) - offsets - _INSET - 0.05) <= value
        normals = np.concatenate([(normals * valid[..., None])[1:], normal[None]])
        offsets = np.concatenate([(offsets * valid)[1:], (np.sum(normal * z, axis=1) - gap - _INSET)[None]])
        slopes = np.concatenate([slopes[1:], slope[None]])
        turned = 0.5 * (step > 0) * shortened(z, 1) - normal
        ahead = np.where(
            radius[:, None] > 0,
            turned * (radius / length(turned))[:, None],
            z + shortened(_projection(normals, offsets) - z, LONGEST_STEP),
        )
        ahead = np.where(usable[:, None], shortened(ahead, FARTHEST), (z + before) / 2)
        # On a plateau or past the domain the search backs off, and keeps the last point that was good.
        good = np.where(radius > 0, usable, (value <= 0) | (usable & (gap < 1)))
        points[active[good]], reached[active[good]] = np.where(usable[:, None], ahead, z)[good], True
        moving = length(ahead - z) > _SETTLED * np.maximum(1, radius / 2)
        active, z, before = active[moving], ahead[moving], np.where(usable[:, None], z, before)[moving]
        normals, offsets, slopes = normals[:, moving], offsets[:, moving], slopes[:, moving]
        if len(active) == 0:
            break
    return points, reached


def _projection(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The point nearest the origin with normal @ z <= offset for every cut, by Hildreth's sweeps."""
    z, multipliers = np.zeros(normals.shape[1:]), np.zeros(offsets.shape)
    for cut in list(range(_CUTS)) * 5:
        change = np.maximum(np.einsum("cd,cd->c", normals[cut], z) - offsets[cut], -multipliers[cut])
        z -= change[:, None] * normals[cut]
        multipliers[cut] += change
    return z
