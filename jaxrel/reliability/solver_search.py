"""The search for a design point in the fewest runs of a solver.

There a gradient costs a run for each variable, and a value one. So unlike `search`, this one looks along each
step with values alone, and learns the curvature from all its gradients: it is sequential quadratic
programming with damped BFGS updates (Powell 1978). It runs on the host, and cannot be traced.
"""

import warnings
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import AccuracyWarning
from jaxrel.core.status import Status
from jaxrel.reliability.differences import Differences
from jaxrel.reliability.steps import BEYOND_BETA

SOLVER_TOLERANCE = 0.01  # standard deviations; the error of beta is about its square
_NOISE_ERRORS = 2.5  # standard errors, within which noise explains a miss
_REACH = 6.0  # of the first step, in standard deviations; later ones may also double the distance covered
_CORRECTIONS = 6  # runs to return to the surface after a step
_NEAR = 0.05  # of a step's length: a point so near the surface needs no correction
_BACKTRACK = 0.35
_BACKTRACKS = 5
_PENALTY = 1.5  # on the distance from the surface, over the multiplier
_DAMPING = 0.2  # the least share of its curvature that an update leaves
_LOCAL = 0.5  # of a step, the most that may be across the surface if it is to tell the curvature along it
_OFF_SURFACE = 0.1  # standard deviations; a search that ends further off, and never failed, found no surface
_SAME_POINT = 0.15  # standard deviations, within which two design points are one
_ROUNDING = 1e-10  # of a unit vector's part
_NOTABLE = 0.1  # change of the probability
_TYPICAL_BETA = 3  # beyond it the tolerance is relative to the distance


class Linearised(NamedTuple):
    """g and its gradient at `u`."""

    u: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def slope(self) -> float:
        return np.hypot.reduce(self.gradient)

    @property
    def alpha(self) -> np.ndarray:
        return -self.gradient / self.slope

    @property
    def gap(self) -> float:
        """The signed distance to the surface."""
        return self.value / self.slope

    @property
    def beta(self) -> float:
        return self.gap + self.alpha @ self.u

    @property
    def is_usable(self) -> bool:
        return bool(np.isfinite(self.value) and 0 < self.slope < np.inf)


def solver_search(
    g: Differences, start: np.ndarray, side: float | None, tolerance: float, most: int
) -> tuple[Linearised, Status]:
    """The design point that `start` leads to in `most` gradients. `side` is the sign of g(0), if it is known."""
    at = Linearised(start, *g.measure(start))
    if not at.is_usable:
        return at, Status.UNDEFINED_START if np.isnan(at.value) else Status.NO_SLOPE
    side = np.sign(at.beta) if side is None else side
    hessian = np.eye(len(start))
    crossed = at.value <= 0
    measured_here = True
    for _ in range(most):
        if _is_settled(g, at, tolerance):
            if at.beta * side >= -tolerance:
                return at, Status.OK
            # The far side of a failure region is stationary too. The near side lies on the way back.
            u, value = _near_side(g, at.u, side)
            hessian = np.eye(len(start))
        elif (trial := _line_search(g, at, _step(at, hessian))) is not None:
            u, value = trial
        elif measured_here:
            break
        else:  # the noise may be larger here than where it was measured
            at = Linearised(at.u, *g.measure(at.u, at.value))
            hessian = np.eye(len(start))
            measured_here = True
            if not at.is_usable:
                break
            continue
        new = Linearised(u, value, g.gradient(u, value))
        measured_here = not new.is_usable
        if measured_here:
            new = Linearised(u, *g.measure(u, value))
        crossed |= value <= 0
        if not new.is_usable:
            break
        g.noise *= 1 if measured_here else min(at.slope / new.slope, 1)
        hessian = _updated(hessian, at, new)
        at = new
    never_failed = not crossed and not abs(at.gap) <= _OFF_SURFACE
    return at, Status.NO_SURFACE if never_failed else Status.NO_DESIGN_POINT


def _direction_error(g: Differences, size: int) -> float:
    """The standard error that noise gives the unit normal of the surface."""
    return (2 * (size - 1)) ** 0.5 * g.noise / g.step


def _is_settled(g: Differences, at: Linearised, tolerance: float) -> bool:
    """Whether g is zero and u has no part along the surface, as far as noise and the step's bias can tell."""
    size = np.linalg.norm(at.u)
    off = np.linalg.norm(at.u - (at.alpha @ at.u) * at.alpha)
    allowed = tolerance * max(1, size / _TYPICAL_BETA)
    blur = size * _NOISE_ERRORS * _direction_error(g, len(at.u))
    return bool(off <= max(allowed, blur) and abs(at.gap) <= max(allowed, _NOISE_ERRORS * g.noise))


def _step(at: Linearised, hessian: np.ndarray) -> np.ndarray:
    """To the linearised surface, and along it to the least of the quadratic model."""
    reach = _REACH + np.linalg.norm(at.u)
    by_u, by_alpha = np.linalg.solve(hessian, np.stack([at.u, at.alpha], axis=1)).T
    multiplier = (np.clip(at.gap, -reach, reach) + at.alpha @ by_u) / (at.alpha @ by_alpha)
    step = multiplier * by_alpha - by_u
    along = step - (at.alpha @ step) * at.alpha
    return step - along * (1 - 1 / max(1, np.linalg.norm(along) / (1 + np.linalg.norm(at.u))))


def _line_search(g: Differences, at: Linearised, step: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A point along the `step`, brought back to the surface, that is better than `at`."""
    penalty = _PENALTY * max(np.linalg.norm(at.u), np.linalg.norm(at.u + step))

    def merit(u: np.ndarray, value: float) -> float:
        return u @ u / 2 + penalty * abs(value) / at.slope

    allowed = merit(at.u, at.value) + penalty * _NOISE_ERRORS * g.noise
    for _ in range(_BACKTRACKS):
        u, value = _onto_surface(g, at, step)
        if merit(u, value) < allowed:
            return u, value
        step = _BACKTRACK * step
    return None


def _onto_surface(g: Differences, at: Linearised, step: np.ndarray) -> tuple[np.ndarray, float]:
    """The end of the `step`, moved along the normal by the secant method while that brings g nearer to zero."""
    u = at.u + step
    value = g.at(u)
    length = np.linalg.norm(step)
    advance = at.alpha @ step
    slope = at.slope
    if abs(advance) > _LOCAL * length and (at.value - value) / advance > 0:
        slope = (at.value - value) / advance
    reach = _REACH + np.linalg.norm(at.u)
    for _ in range(_CORRECTIONS):
        move = np.clip(value / slope, -length, length)
        close = abs(move) <= max(_NEAR * min(length, 1) ** 2, _NOISE_ERRORS * g.noise)
        if close or not np.isfinite(value) or abs(advance + move) > reach:
            break
        moved = g.at(u + move * at.alpha)
        if not abs(moved) < abs(value):
            break
        slope = (value - moved) / move
        advance += move
        u = u + move * at.alpha
        value = moved
    return u, value


def _near_side(g: Differences, far: np.ndarray, side: float) -> tuple[np.ndarray, float]:
    """The last of a few points between the origin and `far` that are still on the origin's side."""
    points = np.linspace(0, 1, 2 * _CORRECTIONS, endpoint=False)[:, None] * far
    values = g(points)
    last = max(int(np.argmin(np.append(values * side > 0, False))) - 1, 0)
    return points[last], float(values[last])


def _updated(hessian: np.ndarray, old: Linearised, new: Linearised) -> np.ndarray:
    """The Lagrangian's Hessian after a step. g is divided by its slope, so that its units drop out."""
    step = new.u - old.u
    if abs(new.alpha @ step) > _LOCAL * np.linalg.norm(step) or not step.any():
        return hessian
    change = step + new.beta * (old.alpha - new.alpha)
    expected = hessian @ step
    curvature = step @ expected
    if step @ change < _DAMPING * curvature:
        share = (1 - _DAMPING) * curvature / (curvature - step @ change)
        change = share * change + (1 - share) * expected
    return hessian + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature


def distinct_points(g: Differences, starts: np.ndarray, most: int) -> list[tuple[Linearised, Status]]:
    """The distinct design points from these `starts`, nearest first; or else how the first search failed."""
    side = np.sign(g.at(np.zeros(starts.shape[1])))
    found = [solver_search(g, start, side, SOLVER_TOLERANCE, most) for start in starts]
    kept: list[Linearised] = []
    for at in sorted((at for at, status in found if status == Status.OK), key=lambda at: abs(at.beta)):
        apart = max(_SAME_POINT, 2 * _NOISE_ERRORS * abs(at.beta) * _direction_error(g, len(at.u)))
        if all(np.linalg.norm(at.u - other.u) > apart for other in kept):
            kept.append(at)
    return [(at, Status.OK) for at in kept] or found[:1]


def own_direction(g: Differences, at: Linearised) -> np.ndarray:
    """The unit normal in each variable's own normal. It is exactly zero where no difference was seen."""
    direction = np.linalg.lstsq(g.mixing(at.u).T, np.nan_to_num(at.alpha))[0]
    return np.where(np.abs(direction) > _ROUNDING, direction, 0)


def has_step(g: Differences, at: Linearised) -> bool:
    """Whether a variable without a slope changes g far out. Two runs for each spare the full probe's eight."""
    flat = np.eye(g.inputs)[own_direction(g, at) == 0]
    if not len(flat):
        return False
    if len(flat) > 1:
        flat = np.vstack([flat, flat.sum(0) / len(flat) ** 0.5])
    changes = g(at.u, (abs(at.beta) + BEYOND_BETA) * np.vstack([flat, -flat])) - at.value
    return not np.all(np.abs(changes) * max(abs(at.beta), 1) <= _NOTABLE * at.slope)


def warn_of_noise(g: Differences, at: Linearised) -> None:
    """If the solver's noise leaves the probability in doubt."""
    error = _NOISE_ERRORS * g.noise + abs(at.beta) * _direction_error(g, len(at.u)) ** 2 * _NOISE_ERRORS
    if error * max(abs(at.beta), 1) > _NOTABLE:
        warnings.warn(
            f"the model's noise is worth {g.noise:.1g} standard deviations, so beta may be off by {error:.1g}: "
            "have it print more digits, or converge further; or use active_learning",
            AccuracyWarning,
            stacklevel=2,
        )
