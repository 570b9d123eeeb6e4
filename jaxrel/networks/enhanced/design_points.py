"""Rough design points of thousands of limit states at once.

This search stays apart from that of `reliability.search`, which finds one point exactly and differentiably.
Here a point only centres a proposal, but there are thousands, and many lie on the kink of a parallel system.
Gradients are differences of one vmapped model, and each search leaves the batch when it settles. The steps
are NumPy's: compiling them anew for every envelope takes far longer than running them.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrel.networks.enhanced.declarations import FARTHEST

Points = Float[np.ndarray, "problems dimension points"]
Margin = Callable[[np.ndarray, Points], np.ndarray]  # of the problems with these numbers
# All lengths are in standard deviations.
_STEPS = 15  # at most; a rough point takes about five
_CUTS = 6  # tangent planes that a search remembers
_SWEEPS = 5  # through them, for the nearest point that respects them all
LONGEST_STEP = 4.0
_DIFFERENCE = 0.005  # long enough for float32
_SETTLED = 0.3  # a search ends with a step this short: a proposal of unit spread needs no more
# Steps land on kinks, where a difference is the slope of neither side, so the search looks this far aside.
_BESIDE = 0.15
_SLACK = 0.05  # by which an earlier plane may lie above the margin, and still count
_INSET = 0.2  # a search aims this far inside a region, where no other mode of a series system can take over
_PROBE_WIDTH = 3.0  # the spread of the probes
_ROUNDS = 3  # of searches from probes
_ACCOUNTED = 0.5  # a design point accounts for the probes that lie no further than this before its plane
_SAME_POINT = 1.0


def length(x: np.ndarray) -> np.ndarray:
    """The Euclidean length along the last axis."""
    return np.sqrt(np.einsum("...d,...d->...", x, x))


def shortened(x: np.ndarray, most: float) -> np.ndarray:
    """The vectors along the last axis, cut to a length of at `most` this."""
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
        points = starts.copy()
        found = wanted.copy()
        problem = np.nonzero(wanted)[0]
        if len(problem):
            points[wanted], found[wanted] = _design_points(
                lambda n, z: margin(problem[n], z), starts[wanted], radii[problem]
            )
        return points, found

    points, found = search(np.tile(starts, (len(radii), 1, 1)), np.ones((len(radii), len(starts)), bool))
    probes = _PROBE_WIDTH * probes[np.argsort(length(probes))]
    missed = np.zeros((len(radii), len(probes)), bool)
    regions = problems[radii == 0]
    if len(regions):
        missed[regions] = margin(regions, np.tile(probes.T, (len(regions), 1, 1))) <= 0
    new_points = points
    new_found = found
    for _ in range(_ROUNDS):
        beyond = new_points @ probes.T >= (length(new_points) * (length(new_points) - _ACCOUNTED))[..., None]
        missed &= ~np.any(beyond & new_found[..., None], axis=1)
        chosen = np.argsort(~missed, axis=1, kind="stable")[:, : 1 + len(starts) // 4]
        new_points, new_found = search(probes[chosen], missed[problems[:, None], chosen])
        missed[problems[:, None], chosen] = False
        points = np.concatenate([points, new_points], axis=1)
        found = np.concatenate([found, new_found], axis=1)
    return _distinct(points, found)


def _distinct(points: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's points from the nearest on, with those unmarked that repeat a nearer one."""
    nearest_first = np.argsort(np.where(found, length(points), np.inf), axis=1)[:, : found.sum(1).max() + 1]
    order = np.arange(len(points))[:, None], nearest_first
    points = points[order]
    found = found[order]
    for n in range(points.shape[1] - 1):
        repeats = length(points[:, n + 1 :] - points[:, n, None]) < _SAME_POINT
        found[:, n + 1 :] &= ~(found[:, n, None] & repeats)
    return points, found


def _design_points(margin: Margin, starts: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Near the closest point with margin <= 0, or the lowest one at a radius; and whether it was reached.

    Each step is that of Hasofer, Lind, Rackwitz and Fiessler, but it also respects the earlier tangent
    planes that still lie below the margin. That finds the corner of a parallel system, and damps zigzags.
    """
    count, dimension = starts.shape
    points = starts.copy()
    reached = np.zeros(count, bool)
    active = np.arange(count)
    z = starts
    before = np.zeros_like(starts)
    # Each cut is a linearisation of the margin: slope * (normal @ z - offset).
    normals, offsets, slopes = np.zeros((_CUTS, count, dimension)), *np.zeros((2, _CUTS, count))
    for step in range(_STEPS):
        # The angles are arbitrary: they only make the offset differ between variables and between steps.
        z = z + _BESIDE / dimension**0.5 * np.sin(2.4 * np.arange(dimension) + 1.3 * step)
        values = margin(active, z[..., None] + _DIFFERENCE * np.eye(dimension, dimension + 1))
        value = values[:, -1]
        gradient = (values[:, :-1] - values[:, -1:]) / _DIFFERENCE
        slope = length(gradient)
        radius = radii[active]
        usable = np.isfinite(slope) & (slope > 0)
        normal = np.where(usable[:, None], gradient / slope[:, None], 0)
        gap = np.where(usable, value / slope, 0)
        valid = slopes * (np.einsum("kcd,cd->kc", normals, z) - offsets - _INSET - _SLACK) <= value
        normals = np.concatenate([(normals * valid[..., None])[1:], normal[None]])
        offsets = np.concatenate([(offsets * valid)[1:], (np.sum(normal * z, axis=1) - gap - _INSET)[None]])
        slopes = np.concatenate([slopes[1:], slope[None]])
        # At a radius, the next point lies down the gradient; half of the last direction damps a zigzag.
        turned = 0.5 * (step > 0) * shortened(z, 1) - normal
        ahead = np.where(
            radius[:, None] > 0,
            turned * (radius / length(turned))[:, None],
            z + shortened(_projection(normals, offsets) - z, LONGEST_STEP),
        )
        ahead = np.where(usable[:, None], shortened(ahead, FARTHEST), (z + before) / 2)
        # On a plateau or past the domain the search backs off, and keeps the last point that was good.
        good = np.where(radius > 0, usable, (value <= 0) | (usable & (gap < 1)))
        points[active[good]] = np.where(usable[:, None], ahead, z)[good]
        reached[active[good]] = True
        moving = length(ahead - z) > _SETTLED * np.maximum(1, radius / 2)
        active, z, before = active[moving], ahead[moving], np.where(usable[:, None], z, before)[moving]
        normals = normals[:, moving]
        offsets = offsets[:, moving]
        slopes = slopes[:, moving]
        if len(active) == 0:
            break
    return points, reached


def _projection(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The point nearest the origin with normal @ z <= offset for every cut, by Hildreth's sweeps."""
    z = np.zeros(normals.shape[1:])
    multipliers = np.zeros(offsets.shape)
    for cut in list(range(_CUTS)) * _SWEEPS:
        change = np.maximum(np.einsum("cd,cd->c", normals[cut], z) - offsets[cut], -multipliers[cut])
        z -= change[:, None] * normals[cut]
        multipliers[cut] += change
    return z
