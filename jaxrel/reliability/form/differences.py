"""A solver's gradient and curvatures by differences, over steps that follow its noise.

A difference moves one variable's own normal, so no constant is differenced, and no common factor.
The runs of one gradient are asked for together, and go to the workers side by side.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrel.core.kernel import BriefKernel
from jaxrel.reliability.external import External
from jaxrel.reliability.problem import Problem
from jaxrel.reliability.watch import raise_if_ended
from jaxrel.variables.vector import RandomVector

_FIRST_STEP = 0.01  # standard deviations; it serves five digits, and its bias in beta is of second order
_LONGEST_STEP = 0.5
_LEAST_STEP = 1e-3
_STEP_OVER_ROOT_OF_NOISE = 3.0  # it balances noise and bias at a curvature of about 0.3
_LEAST_SECOND_STEP = 0.02
_NOTABLE_NOISE = 2e-4  # standard deviations; less does not loosen the search
_SHORTENING = 100
_NOISE_OFFSETS = np.array([0.61, 1.37, 2.29, 3.03])  # in steps; uneven, or rounding could look smooth


@BriefKernel
def _values(problem: Problem, u: Array, shifts: Array) -> Array:
    """g at each `u`, with the variables' own normals shifted."""

    def one(u: Array, shift: Array) -> Array:
        normals, by_name = ravel_pytree(problem.variables.normals(u))
        return problem.of_normals(by_name(normals + shift))

    return jax.vmap(one)(u, shifts)


@BriefKernel
def _mixing(x: RandomVector, u: Array) -> Array:
    """The derivatives of the variables' own normals in the independent ones."""
    return jax.jacfwd(lambda u: ravel_pytree(x.normals(u))[0])(u)


class Differences:
    """g in standard normals, on the host. It counts its `runs`, and keeps track of the `noise`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        solver = problem.function.function
        self._given_step = solver.step if isinstance(solver, External) else None
        self.step = self._given_step or _FIRST_STEP
        self.noise = 0.0  # the standard deviation of g's error, over the length of its gradient
        self._slope = 1.0  # that length
        self.least_noise = 0.0  # whatever is measured
        self.runs = 0
        self.inputs = max(part.stop for part in problem.variables.layout.values())

    def __call__(self, u: np.ndarray, shifts: np.ndarray | None = None) -> np.ndarray:
        """g at each row of `u`; or at the one point `u`, with each row of `shifts` on its own normals."""
        shifts = np.zeros((len(u), self.inputs)) if shifts is None else shifts
        u = np.broadcast_to(u, (len(shifts), self.problem.dimension))
        self.runs += len(u)
        kind = jnp.result_type(float)
        values = np.asarray(_values(self.problem, u.astype(kind), shifts.astype(kind)), float)
        raise_if_ended()
        return values

    def mixing(self, u: np.ndarray) -> np.ndarray:
        x = self.problem.variables
        if not x.dependent:  # the own normals are in the order of the sorted names
            return np.vstack([np.eye(x.dimension)[x.layout[name]] for name in sorted(x.layout)])
        return np.asarray(_mixing(x, u.astype(jnp.result_type(float))), float)

    def at(self, u: np.ndarray) -> float:
        return float(self(u[None])[0])

    def gradient(self, u: np.ndarray, value: float) -> np.ndarray:
        """By forward differences. The noise is taken to stay the same in the units of g."""
        gradient = self._completed(u, value, self(u, self.step * np.eye(self.inputs)))
        if 0 < (slope := np.hypot.reduce(gradient)) < np.inf:
            self._set_noise(self.noise * self._slope / slope, slope)
        return gradient

    def _set_noise(self, noise: float, slope: float) -> None:
        self.noise = noise
        self._slope = slope
        best = np.clip(_STEP_OVER_ROOT_OF_NOISE * noise**0.5, _LEAST_STEP, _LONGEST_STEP)
        self.step = self._given_step or float(best)

    def _completed(self, u: np.ndarray, value: float, ahead: np.ndarray) -> np.ndarray:
        """The gradient from the values a step `ahead`; by a step back where such a run failed."""
        gradient = (ahead - value) / self.step
        if (lost := ~np.isfinite(gradient)).any() and np.isfinite(value):
            gradient[lost] = (value - self(u, -self.step * np.eye(self.inputs)[lost])) / self.step
        return gradient @ self.mixing(u)

    def measure(self, u: np.ndarray, value: float | None = None) -> tuple[float, np.ndarray]:
        """The value and the gradient, with the noise measured afresh and the step fitted to it.

        The noise is what a parabola leaves of five values along a short line (after More and Wild 2011).
        """
        size = self.inputs
        direction = np.linspace(1, 2, size)
        line = _NOISE_OFFSETS[:, None] * direction / np.linalg.norm(direction)
        self.step = self._given_step or max(self.step, _FIRST_STEP)
        while True:
            used = self.step
            found = self(u, used * np.vstack([np.eye(size), line, np.zeros((int(value is None), size))]))
            value = float(found[-1]) if value is None else value
            gradient = self._completed(u, value, found[:size])
            slope = np.hypot.reduce(gradient)
            if not np.isfinite(slope):
                return value, gradient
            changes = found[size : size + len(line)] - value
            if slope == 0 or _repeats(changes):  # the values are rounded, by more than the step can see
                noise = used / 3
            elif (noise := _scatter(changes / slope)) > _NOTABLE_NOISE:
                # A kink looks like noise, but not along a far shorter line.
                changes = self(u, used * line / _SHORTENING) - value
                noise = noise if _repeats(changes) else min(noise, 3 * _scatter(changes / slope))
            self._set_noise(max(noise, self.least_noise), slope)
            if self.step < 2 * used:
                return value, gradient

    def forget_noise(self) -> None:
        self.noise = 0.0
        self.step = self._given_step or _FIRST_STEP

    def curvatures(self, u: np.ndarray, basis: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """The second derivatives along the rows of `basis`, over the slope along -`alpha`."""
        step = max(self._given_step or 2 * self.noise**0.25, _LEAST_SECOND_STEP)
        count = len(basis)
        first, second = np.triu_indices(count, 1)
        directions = np.vstack([alpha, basis, basis[first] + basis[second]])
        found = self(u + step * np.vstack([np.zeros_like(u), directions, -directions]))
        ahead, behind = np.split(found[1:] - found[0], 2)
        bends = (ahead + behind)[1:] / step**2
        hessian = np.diag(bends[:count])
        hessian[first, second] = hessian[second, first] = (bends[count:] - bends[first] - bends[second]) / 2
        return hessian / ((behind[0] - ahead[0]) / (2 * step))


def _repeats(changes: np.ndarray) -> bool:
    return len({0.0, *changes}) <= len(changes)


def _scatter(changes: np.ndarray) -> float:
    """The standard deviation about a parabola, of zero and the `changes` at `_NOISE_OFFSETS`."""
    known = np.isfinite(changes)
    powers = np.vander(np.append(0, _NOISE_OFFSETS[known]), 3)
    values = np.append(0, changes[known])
    left = values - powers @ np.linalg.lstsq(powers, values)[0]
    return float(np.sqrt(left @ left / max(len(values) - 3, 1)))
