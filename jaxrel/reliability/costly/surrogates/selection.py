"""Where to run the model: at the start, to sharpen the surface, and to look for failure elsewhere."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr, ndtri

from jaxrel.reliability.costly.surrogates.covariance import Inputs, squared_distances

Normals = Float[np.ndarray, "points dimension"]
_FIRST_RADII = 2.0, 4.5  # of the first runs, in standard deviations: where design points usually lie
_DIRECTIONS_TRIED = 20  # for each of the first runs
_CANDIDATES = 300
_FEW_VARIABLES = 3  # up to which the diagonals are probed, besides the axes
NEGLIGIBLE = 0.1  # of the probability: a half-space beyond the probes adds less
_PROBE_RADII = 2.0, 8.0
_REACHED = 0.9  # of the way to a probe, by a run that then stands in for it


def far_apart(points: np.ndarray, count: int) -> np.ndarray:
    """The numbers of the first point and of those that follow, each the farthest from all before it."""
    chosen = [0]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        nearest[chosen[-1]] = -1
        chosen.append(int(nearest.argmax()))
    return np.array(chosen)


def first_design(normals: Normals, count: int) -> Normals:
    """The medians, and points in directions far apart, taken from these random `normals`."""
    directions = normals[: _DIRECTIONS_TRIED * count]
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.linspace(*_FIRST_RADII[::-1], count - 1)[:, None]
    return np.vstack([np.zeros(normals.shape[1]), radii * directions[far_apart(directions, count - 1)]])


def candidates(log_weight: np.ndarray, margin: np.ndarray, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples drawn in proportion to the probability that they misclassify, and how often each was drawn."""
    log_doubt = log_weight + log_ndtr(-np.abs(margin))
    total = np.cumsum(np.exp(log_doubt - log_doubt.max()))
    count = max(_CANDIDATES, 2 * batch)
    drawn = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
    return np.unique(drawn, return_counts=True)


def most_informative(covariance: np.ndarray, noise: float, weight: np.ndarray, count: int) -> list[int]:
    """Candidates that, one after another, most shrink the weighted standard deviations of all.

    A standard deviation does not depend on the value that a run gives, so a batch needs no guess of it.
    """
    covariance = covariance.copy()
    first = np.maximum(np.diag(covariance), 0) + noise
    chosen: list[int] = []
    for _ in range(min(count, len(weight))):
        variance = np.maximum(np.diag(covariance), 0) + noise
        left = np.maximum(variance - covariance**2 / variance[:, None], 0)
        doubt = np.sqrt(left / first) @ weight
        doubt[chosen] = np.inf
        best = int(doubt.argmin())
        chosen.append(best)
        covariance -= np.outer(covariance[best], covariance[best]) / variance[best]
    return chosen


def probes(probability: float, centre: np.ndarray) -> Normals:
    """Points just beyond the reliability index: along each axis, and opposite the `centre` of the failures.

    A process cannot know of a mode of failure that no run has touched, so these are run whatever it says.
    """
    dimension = len(centre)
    directions = [*np.eye(dimension), *-np.eye(dimension)]
    if 1 < dimension <= _FEW_VARIABLES:
        directions += list(np.array(list(itertools.product([-1, 1], repeat=dimension))) / dimension**0.5)
    elif dimension > 1 and centre.any():
        directions.append(-centre / np.linalg.norm(centre))
    return np.clip(-ndtri(NEGLIGIBLE * probability), *_PROBE_RADII) * np.array(directions)


def reached(targets: Inputs, runs: Inputs) -> np.ndarray:
    """Whether a run lies about as far out as each target, in its direction. Both are from the medians."""
    return (targets @ runs.T).max(1, initial=-np.inf) >= _REACHED * np.sum(targets**2, axis=1)


def about_failed_runs(failed: Inputs, good: Inputs, points: Inputs) -> np.ndarray:
    """Whether each point is nearest to a failed run, or beyond all good runs in the direction of one."""
    nearest = squared_distances(points, failed).min(1) < squared_distances(points, good).min(1)
    known = (failed @ good.T).max(1)
    beyond = (points @ failed.T > known) & (known < np.sum(failed**2, axis=1))
    return nearest | beyond.any(1)
