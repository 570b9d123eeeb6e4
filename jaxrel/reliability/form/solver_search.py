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
from jaxrel.reliability.form.differences import Differences
from jaxrel.reliability.form.search import default_start

SOLVER_TOLERANCE = 0.02  # standard deviations; the error of beta is about its square
_NOISE_ERRORS = 2.5  # standard errors, within which noise explains a miss
_REACH = 6.0  # of the first step, in standard deviations; later ones may also double the distance covered
_CORRECTIONS = 6  # runs to return to the surface after a step
_NEAR = 0.05  # of a step's length: a point so near the surface needs no correction
_BACKTRACK = 0.35
_BACKTRACKS = 4
_RETRIES = 3  # of a search that noise may have stalled, each allowing for twice as much
_PENALTY = 1.5  # on the distance from the surface, over the multiplier
_DAMPING = 0.2  # the least share of its curvature that an update leaves
_LOCAL = 0.5  # of a step, the most that may be across the surface if it is to tell the curvature along it
_OFF_SURFACE = 0.1  # standard deviations; a search that ends further off, and never failed, found no surface
_SIDEWAYS = 1.0  # standard deviations along the surface, to the run that tests for a saddle point
_NO_DRIFT = 1e-5  # times that of `default_start`: the direction to test if there was no drift at all
_HOPELESS = 0.3  # an error of beta from noise, at which there is no answer
_ASIDE = 5  # times the offset of `default_start`
_SAME_POINT = 0.25  # standard deviations, within which two design points are one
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
    g: Differences, start: np.ndarray | None, side: float | None, tolerance: float, most: int
) -> tuple[Linearised, Status]:
    """The design point that `start` leads to in `most` gradients. `side` is the sign of g(0), if known."""
    at = _first(g, start)
    if not at.is_usable:
        return at, Status.UNDEFINED_START if np.isnan(at.value) else Status.NO_SLOPE
    side = np.sign(at.value) if side is None else side
    unit = np.eye(len(at.u))
    hessian = unit
    crossed = at.value <= 0
    measured_here = True
    retries = 0
    g.least_noise = 0.0
    saddle = np.inf  # the distance of the last stationary point that was left
    for _ in range(most):
        if not _is_settled(g, at, tolerance):
            trial = _line_search(g, at, _step(at, hessian))
        elif not measured_here and _error_of_beta(g, at) > tolerance:
            trial = None  # so much noise may have come from a place with another slope
        elif at.beta * side < -tolerance:
            # The far side of a failure region is stationary too. The near side lies on the way back.
            trial = _near_side(g, at.u, side)
            hessian = unit
        elif abs(at.beta) < saddle - tolerance and (trial := _off_saddle(g, at, tolerance)) is not None:
            saddle = abs(at.beta)
            hessian = unit
        else:
            return at, Status.OK if _error_of_beta(g, at) < _HOPELESS else Status.NO_DESIGN_POINT
        if trial is None and measured_here:
            # Five values can understate the noise by a factor of several.
            if retries == _RETRIES or np.linalg.norm(at.u) * _direction_error(g, len(at.u)) < tolerance / 100:
                break
            retries += 1
            g.least_noise = 2 * g.noise
        # After a failed step the noise is measured again: it may be larger here than at the start.
        measured_here = trial is None
        u, value = trial or (at.u, at.value)
        new = (
            Linearised(u, *g.measure(u, value))
            if measured_here
            else Linearised(u, value, g.gradient(u, value))
        )
        if not new.is_usable and not measured_here:
            new = Linearised(u, *g.measure(u, value))
            measured_here = True
        crossed |= value <= 0
        if not new.is_usable:
            break
        hessian = unit if measured_here else _updated(hessian, at, new)
        at = new
    never_failed = not crossed and abs(at.gap) > _OFF_SURFACE
    return at, Status.NO_SURFACE if never_failed else Status.NO_DESIGN_POINT


def _first(g: Differences, start: np.ndarray | None) -> Linearised:
    """At the `start`, or else at the medians; or beside them, if symmetry leaves no slope there."""
    u = np.zeros(g.problem.dimension) if start is None else start
    at = Linearised(u, *g.measure(u))
    if start is None and at.slope == 0:
        g.forget_noise()
        u = _ASIDE * np.asarray(default_start(len(u)), float)
        at = Linearised(u, *g.measure(u))
    return at


def _off_saddle(g: Differences, at: Linearised, tolerance: float) -> tuple[np.ndarray, float] | None:
    """A point as near the origin as `at`, but beyond the surface, if one run finds such.

    It looks where the search was drifting. The bias of forward differences starts a drift off any saddle.
    """
    drift = _NO_DRIFT * np.asarray(default_start(len(at.u)), float) - at.u
    drift = np.where(at.gradient == 0, 0, drift)  # `steps` probes the variables without a slope
    drift -= (at.alpha @ drift) * at.alpha
    if np.linalg.norm(drift) <= _ROUNDING or abs(at.beta) < _SIDEWAYS:
        return None
    u = at.beta * at.alpha + _SIDEWAYS * drift / np.linalg.norm(drift)
    u *= abs(at.beta) / np.linalg.norm(u)
    value = g.at(u)
    beyond = -value * np.sign(at.beta) / at.slope
    return (u, value) if beyond > max(tolerance / 10, 2 * _NOISE_ERRORS * g.noise) else None


def _direction_error(g: Differences, size: int) -> float:
    """The standard error that noise gives the unit normal of the surface."""
    return (2 * (size - 1)) ** 0.5 * g.noise / g.step


def _error_of_beta(g: Differences, at: Linearised) -> float:
    """The most that noise is likely to give it, directly and through the direction."""
    return _NOISE_ERRORS * (g.noise + abs(at.beta) * _direction_error(g, len(at.u)) ** 2 / 2)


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
    """The end of the `step`, moved along the normal by secants while that brings g nearer to zero."""
    u = at.u + step
    value = g.at(u)
    length = float(np.linalg.norm(step))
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


def warn_of_noise(g: Differences, at: Linearised) -> None:
    """If the solver's noise leaves the probability in doubt."""
    error = _error_of_beta(g, at)
    if error * max(abs(at.beta), 1) > _NOTABLE:
        warnings.warn(
            f"the model's noise is worth {g.noise:.1g} standard deviations, so beta may be off by "
            f"{error:.1g}: have it print more digits, or converge further; or use active_learning",
            AccuracyWarning,
            stacklevel=2,
        )
