"""The limit analysis of a large frame, by Mehrotra's (1992) predictor-corrector method.

    the largest f for which   B V x = f load + fixed,   E x = 1,   x >= 0

Here x holds each bar's shares and the slack at its two ends, V their forces, and E their sums at each end.
Each step eliminates x bar by bar. What is left is a banded stiffness matrix, as in an elastic analysis.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load when they are first used
from jaxtyping import Float

_LEAST_GAP = 1e-8  # between the static and the kinematic load, for a mechanism that carries nothing
_MOST_STEPS = 50
_TO_THE_EDGE = 0.995  # of the longest step that keeps the unknowns positive
_BALANCED = 1e-4  # of the first imbalance: with so little left, the forces count as a lower bound
_SOFT = 1e-13  # springs to the ground, of each direction's own stiffness, hold what no bar does


class Solution(NamedTuple):
    """Of one load case."""

    shares: Float[np.ndarray, "bars corners"]
    motion: Float[np.ndarray, " directions"]


class InteriorPoint:
    """For one frame. `shape` has the forces of each corner, and `at_end` the ends at which it counts."""

    def __init__(self, balance: "scipy.sparse.csr_array", shape: np.ndarray, at_end: np.ndarray) -> None:
        self.shape = np.vstack([shape, np.zeros((2, 6))])
        # The sum at the start, and that less the sum at the end: where a bar only stretches, no digits
        # cancel.
        self.at_end = np.vstack([at_end, np.eye(2)]) @ [[1, 1], [0, -1]]
        directions, bars = balance.shape[0], balance.shape[1] // 6
        of_bar = (abs(balance) @ scipy.sparse.kron(scipy.sparse.eye_array(bars), np.ones((6, 1)))).tocsr()
        self.order = scipy.sparse.csgraph.reverse_cuthill_mckee((of_bar @ of_bar.T).tocsr(), True)
        self.balance = balance[self.order]
        self.transposed = self.balance.T.tocsr()

        # Each bar's 12 directions, and its block of the equilibrium matrix. Those that are held have zeros.
        entries = self.balance.tocoo()
        pairs, which = np.unique(entries.col // 6 * directions + entries.row, return_inverse=True)
        bar, direction = np.divmod(pairs, directions)
        slot = np.arange(len(pairs)) - np.searchsorted(bar, bar)
        rows = np.full((bars, slot.max() + 1), -1)
        rows[bar, slot] = direction
        self.blocks = np.zeros((*rows.shape, 6))
        self.blocks[bar[which], slot[which], entries.col % 6] = entries.data
        self.blocks_transposed = self.blocks.swapaxes(1, 2).copy()
        below = rows[:, :, None] - rows[:, None]
        lower = (below >= 0) & (rows[:, None] >= 0)
        self.width = below[lower].max() + 1
        self.taken = np.flatnonzero(lower)
        self.places = (rows[:, None] * self.width + below)[lower]
        self.products = [
            (one[:, :, None] * other[:, None]).reshape(len(one), -1)
            for one, other in (
                (self.shape, self.shape),
                (self.shape, self.at_end),
                (self.at_end, self.at_end),
            )
        ]

    def solve(
        self,
        size: Float[np.ndarray, "bars corners"],
        loads: np.ndarray,
        fixed: np.ndarray,
        enough: float,
        tolerance: float,
    ) -> list[Solution | None] | None:
        """By load case; None for one that bears `enough`, or more than another. None if that fails."""
        size = np.pad(size, ((0, 0), (0, 2)))
        loads, fixed = loads[:, self.order], fixed[self.order]
        solutions: list[Solution | None] = [None] * len(loads)
        case = np.arange(len(loads))
        least = np.inf  # of the kinematic loads so far
        with np.errstate(all="ignore"):
            try:
                state = self._first(size, loads)
                for _ in range(_MOST_STEPS):
                    state = self._step(state, size, loads[case], fixed)
                    upper = state.limit[..., 0].sum(1) - state.motion @ fixed
                    least = min(least, upper.min())
                    gap = (state.x * state.z).sum((1, 2))
                    solved = (
                        np.maximum(gap, np.abs(upper - state.factor)) < tolerance * np.abs(upper) + _LEAST_GAP
                    )
                    stronger = (state.imbalance < _BALANCED) & (
                        state.factor * (1 - 10 * state.imbalance) > min(enough, least)
                    )
                    for i in np.flatnonzero(solved):
                        solutions[case[i]] = Solution(
                            state.x[i, :, :-2], state.motion[i][np.argsort(self.order)]
                        )
                    going = ~solved & ~stronger
                    if not going.any():
                        return solutions
                    if not going.all():
                        case, state = case[going], _PrimalDual(*(part[going] for part in state))
            except np.linalg.LinAlgError:
                pass
        return None

    def _strains(self, motion: np.ndarray) -> Float[np.ndarray, "cases bars 6"]:
        return (self.transposed @ motion.T).T.reshape(len(motion), -1, 6)

    def _loads(self, forces: Float[np.ndarray, "cases bars 6"]) -> np.ndarray:
        return (self.balance @ forces.reshape(len(forces), -1).T).T

    def _factorised(self, stiffness: Float[np.ndarray, "bars 6 6"]) -> np.ndarray:
        entries = (self.blocks @ stiffness @ self.blocks_transposed).take(self.taken)
        band = np.bincount(self.places, entries, self.width * len(self.order)).reshape(-1, self.width).T
        band[0] += _SOFT * band[0] + _SOFT**2 * band[0].max()
        for stiffer in (1e-11, 1e-9, 1e-7, 0):  # near the end, rounding can leave it indefinite
            factor, failed = scipy.linalg.lapack.dpbtrf(band, lower=1)
            if not failed:
                return factor
            band[0] += stiffer * (band[0] + 1e-3 * np.median(band[0]))
        raise np.linalg.LinAlgError

    def _first(self, size: np.ndarray, loads: np.ndarray) -> "_PrimalDual":
        """Even shares, and the elastic motion."""
        x = np.ones((len(loads), *size.shape)) / self.at_end[:, 0].sum()
        x[..., -1] += x @ self.at_end[:, 1]
        factor = self._factorised((size**2 @ self.products[0]).reshape(-1, 6, 6))
        motion = _solved(factor, loads.T).T
        motion /= (motion * loads).sum(1, keepdims=True)
        work = self._strains(motion) @ self.shape.T * size
        most = work.max(2, keepdims=True)
        limit = (1.2 * most + most.mean(1, keepdims=True) + _LEAST_GAP) * [2, -1]
        return _PrimalDual(
            x, np.zeros(len(loads)), limit @ self.at_end.T - work, motion, limit, np.ones(len(loads))
        )

    def _step(
        self, old: "_PrimalDual", size: np.ndarray, loads: np.ndarray, fixed: np.ndarray
    ) -> "_PrimalDual":
        x, z = old.x, old.z
        cases, bars, _ = x.shape
        ratio = x / z
        of_forces = (ratio * size**2 @ self.products[0]).reshape(cases, bars, 6, 6)
        between = (ratio * size @ self.products[1]).reshape(cases, bars, 6, 2)
        a, b, _, d = np.moveaxis(ratio @ self.products[2], -1, 0)
        inverse = (np.stack([d, -b, -b, a], -1) / (a * d - b * b)[..., None]).reshape(cases, bars, 2, 2)
        coupling = between @ inverse
        factors = [self._factorised(k) for k in of_forces - coupling @ between.swapaxes(2, 3).copy()]
        by_load = np.array([_solved(factor, load) for factor, load in zip(factors, loads, strict=True)])
        unbalanced = fixed + old.factor[:, None] * loads - self._loads(x * size @ self.shape)

        def direction(push: np.ndarray) -> tuple[np.ndarray, ...]:
            """Newton's, for dx = push - (x / z) dz."""
            at_ends = push @ self.at_end
            forces = push * size @ self.shape - np.einsum("cbfe,cbe->cbf", coupling, at_ends)
            right = unbalanced - self._loads(forces)
            motion = np.array([_solved(factor, side) for factor, side in zip(factors, right, strict=True)])
            load_factor = -(motion * loads).sum(1) / (by_load * loads).sum(1)
            motion += load_factor[:, None] * by_load
            strains = self._strains(motion)
            limit = np.einsum("cbfe,cbe->cbf", inverse, at_ends) + np.einsum(
                "cbfe,cbf->cbe", coupling, strains
            )
            dz = limit @ self.at_end.T - strains @ self.shape.T * size
            return push - ratio * dz, load_factor, dz, motion, limit

        def longest(values: np.ndarray, change: np.ndarray) -> np.ndarray:
            return _TO_THE_EDGE / (-(change / values).min((1, 2), keepdims=True)).clip(_TO_THE_EDGE)

        dx, _, dz, _, _ = direction(-x)
        mean = (x * z).mean((1, 2), keepdims=True)
        predicted = ((x + longest(x, dx) * dx) * (z + longest(z, dz) * dz)).mean((1, 2), keepdims=True)
        dx, load_factor, dz, motion, limit = direction((predicted**3 / mean**2 - dx * dz) / z - x)
        static, kinematic = longest(x, dx), longest(z, dz)
        return _PrimalDual(
            x + static * dx,
            old.factor + static.ravel() * load_factor,
            z + kinematic * dz,
            old.motion + kinematic[:, 0] * motion,
            old.limit + kinematic * limit,
            old.imbalance * (1 - static.ravel()),
        )


class _PrimalDual(NamedTuple):
    x: Float[np.ndarray, "cases bars corners+2"]
    factor: Float[np.ndarray, " cases"]
    z: Float[np.ndarray, "cases bars corners+2"]  # by how much the ends' limit passes each corner's work
    motion: Float[np.ndarray, "cases directions"]
    limit: Float[np.ndarray, "cases bars 2"]  # the multipliers of the two sums; the first is the bar's work
    imbalance: Float[np.ndarray, " cases"]  # the share of the first that is left


def _solved(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scipy.linalg.lapack.dpbtrs(factor, right, lower=1)[0]
