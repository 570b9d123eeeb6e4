"""Plastic limit analysis of a frame or truss, as a linear programme.

By the static theorem, the collapse load is the largest that forces within the bars' strengths can balance.
The programme's dual solution is the collapse mechanism. By the kinematic theorem, that mechanism bounds the
capacity of every other damaged state from above: it is the plastic work of the bars that remain, less the
work of the permanent load, when the variable load does unit work.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load when they are first used
from jaxtyping import Bool, Float

from jaxrel.core.errors import ReliabilityError, require
from jaxrel.structures.bars import COMPRESSION, HOGGING, SAGGING, TENSION, TORSION
from jaxrel.structures.interior_point import InteriorPoint, Solution
from jaxrel.structures.layout import FrameLayout

PERMANENT = -1  # the number of the case in which the permanent load acts alone
# In space, a polygon within the circle stands for the moments that an end can bear.
_SIDES_WITH_TUBES = 8
_SIDES = 32
_FOR_SIMPLEX = 1000  # unknowns, up to which HiGHS's simplex method is used. A moment counts three times
EXACT = 1e-6  # the relative error that the interior-point method may leave in a capacity,
NEARLY_EXACT = 1e-4  # in one of the many of an assessment,
ROUGH = 2e-3  # and where time is short
_NOTHING = 1e-7  # a load factor or a deformation, in the programme's own scale
_RIGID = 1e9  # stands for the work that it takes to stretch a rigid bar, likewise
WAYS = np.array([0, 0, 1, 1, 1, 1, 2])  # in which each strength yields: stretching, bending or twisting


class Mechanism(NamedTuple):
    """How one state collapses under one load case. Work is in units of the load factor."""

    case: int
    factor: float  # at collapse; of the permanent load if the case is `PERMANENT`
    work: Float[np.ndarray, "bars 7"]  # that each strength does, or would do if its bar were not lost
    bending: Float[np.ndarray, " bars"]  # the work that each would do if it did not stretch
    of_permanent: float  # the work of the permanent load
    node: int  # that moves most
    axial: Float[np.ndarray, " bars"]  # the forces at collapse, in the programme's own scale

    @property
    def capacity(self) -> float:
        """The load factor of the state that it came from, if it is the weakest."""
        return 0.0 if self.case == PERMANENT else self.factor


class LimitAnalysis:
    """The unknowns are the load factor, and a share for each *corner* of each bar's domain of forces.

    A corner is one strength, fully used. At either end of a bar, the shares add up to at most 1.
    """

    def __init__(self, layout: FrameLayout, cases: Sequence[np.ndarray], permanent: np.ndarray) -> None:
        self.layout = layout
        # The solvers have absolute tolerances, so lengths and forces are brought near 1.
        length = layout.lengths.mean()
        strengths = layout.strengths / [1, 1, *[length] * 5]
        finite = strengths[np.isfinite(strengths) & (strengths > 0)]
        require(finite.size > 0, "no bar has a strength: give moment or tension")
        force = float(np.median(finite))
        self.node, direction = np.nonzero(layout.free)
        units = force * np.where(direction < 3, 1, length)
        self.weight = layout.weight()[layout.free] / units
        self.permanent = permanent[layout.free] / units + self.weight
        self.loads = np.array([case[layout.free] / units for case in cases])
        require(self.loads.any(1).all(), "a load case has no force on a node that can move")
        self.is_force = direction < 3

        self.strength, self.shape = _corners(layout)
        self.rigid = np.isinf(strengths[:, self.strength])
        self.size = np.where(self.rigid, 1, strengths[:, self.strength] / force)
        # The axial force and the torque count at both ends, and a moment at its own.
        self.at_end = np.stack([~self.shape[:, other].any(1) for other in ([2, 4], [1, 3])], 1) * 1.0
        of_forces = np.tile([force, *[force * length] * 5], len(layout.bars))
        diagonal = scipy.sparse.diags_array
        self.balance = (diagonal(1 / units) @ layout.balance @ diagonal(of_forces)).tocsr()
        self.interior = None
        if (
            np.count_nonzero(self.size, axis=0) @ np.where(WAYS[self.strength], 3, 1) > _FOR_SIMPLEX
            and not self.rigid.any()
        ):
            self.interior = InteriorPoint(self.balance, self.shape, self.at_end)

    def mechanisms(
        self,
        lost: Bool[np.ndarray, " bars"],
        known: float = math.inf,
        tolerance: float = EXACT,
        cases: Sequence[int] | None = None,
    ) -> list[Mechanism]:
        """Some of the state's mechanisms, with the weakest first; by default under all load `cases`.

        A load case is left as soon as it is shown to bear more than another, or than the `known` factor.
        """
        size = self.size * ~lost[:, None]
        # A node that has lost all its bars takes their weight with it.
        permanent = self.permanent - self.weight * ~np.isin(self.node, self.layout.ends[~lost])
        if permanent.any():
            falls = self._solved(size, permanent[None], 0 * permanent, 1 - _NOTHING, [PERMANENT], tolerance)
            if falls and falls[0].factor < 1 - _NOTHING:
                return falls
        cases = list(range(len(self.loads)) if cases is None else cases)
        return self._solved(size, self.loads[cases], permanent, known * (1 - tolerance), cases, tolerance)

    def _solved(
        self,
        size: np.ndarray,
        loads: np.ndarray,
        fixed: np.ndarray,
        enough: float,
        cases: Sequence[int],
        tolerance: float,
    ) -> list[Mechanism]:
        scale = np.abs(loads).max()
        loads, enough = loads / scale, min(enough * scale, _RIGID)
        solutions = (
            None if self.interior is None else self.interior.solve(size, loads, fixed, enough, tolerance)
        )
        if solutions is None:
            solutions = [self._by_simplex(size, load, fixed, enough) for load in loads]
        found = [
            self._mechanism(case, solution, size, load, fixed, scale)
            for case, solution, load in zip(cases, solutions, loads, strict=True)
            if solution is not None
        ]
        return sorted(found, key=lambda mechanism: mechanism.factor)

    def _by_simplex(
        self, size: np.ndarray, load: np.ndarray, fixed: np.ndarray, enough: float
    ) -> Solution | None:
        bar, corner = np.nonzero(size)
        count = len(bar)
        forces = np.zeros((count + 1, 6))  # the last unknown is the load factor
        forces[:-1] = self.shape[corner] * size[bar, corner, None]
        ends = np.zeros((count + 1, 2))
        ends[:-1] = self.at_end[corner] * ~self.rigid[bar, corner, None]

        def by_bar(entries: np.ndarray) -> "scipy.sparse.csr_array":
            column, place = np.nonzero(entries)
            width = entries.shape[1]
            shape = width * len(size), count + 1
            return scipy.sparse.csr_array(
                (entries[column, place], (width * bar[column] + place, column)), shape
            )

        of_load = scipy.sparse.csr_array((load, np.full(len(load), count), np.arange(len(load) + 1)))
        result = scipy.optimize.linprog(
            np.append(np.zeros(count), -1),
            A_ub=by_bar(ends),
            b_ub=np.ones(2 * len(size)),
            A_eq=self.balance @ by_bar(forces) - of_load,
            b_eq=fixed,
            bounds=np.column_stack([np.zeros(count + 1), np.append(np.full(count, np.inf), enough)]),
        )
        if not result.success:
            raise ReliabilityError(f"the limit analysis failed: {result.message}")
        if result.x[-1] >= enough * (1 - 1e-12):
            return None
        shares = np.zeros(size.shape)
        shares[bar, corner] = result.x[:-1]
        return Solution(shares, result.eqlin.marginals)

    def _mechanism(
        self,
        case: int,
        solution: Solution,
        size: np.ndarray,
        load: np.ndarray,
        fixed: np.ndarray,
        scale: float,
    ) -> Mechanism:
        motion = solution.motion / (solution.motion @ load)
        of_corner = (self.balance.T @ motion).reshape(-1, 6) @ self.shape.T * self.size
        of_corner = np.where(self.rigid, _RIGID * (of_corner > _NOTHING), of_corner).clip(0)
        uses = self.strength[:, None] == np.arange(7)
        # A bar does its most by stretching, by bending at both ends, or by twisting.
        most = np.stack([of_corner[:, corners].max(1, initial=0) for corners in uses.T], 1)
        sags = most[:, SAGGING] >= most[:, HOGGING]
        most[:, SAGGING] *= sags
        most[:, HOGGING] *= ~sags
        by_way = most @ np.eye(3)[WAYS]
        most *= by_way.argmax(1)[:, None] == WAYS
        # Where two ways tie, the forces say how the work is shared. That matters to the gradient.
        done = (of_corner * solution.shares * (size > 0)) @ uses
        total = done.sum(1, keepdims=True)
        work = np.where(total > 0, done / total.clip(1e-300) * by_way.max(1, keepdims=True), most)
        factor = work[size.any(1)].sum() - motion @ fixed
        node = self.node[np.argmax(np.abs(motion) * np.where(self.is_force, 1, 1e-3))]
        axial = (solution.shares * size @ self.shape[:, 0]).astype("float32")
        return Mechanism(
            case,
            factor * (factor > _NOTHING) / scale,
            work / scale,
            by_way[:, 1] / scale,
            motion @ fixed / scale,
            node,
            axial,
        )


def collapse_load(mechanisms: Sequence[Mechanism]) -> float:
    """From the result of `LimitAnalysis.mechanisms`."""
    return mechanisms[0].capacity if mechanisms else math.inf


def _corners(layout: FrameLayout) -> tuple[np.ndarray, np.ndarray]:
    """For each corner: the strength that it uses, and the six forces of a unit of that."""
    unit = np.eye(6)
    sides = 2 if layout.plane else _SIDES_WITH_TUBES if layout.is_tube.any() else _SIDES
    corners = [(TENSION, unit[0]), (COMPRESSION, -unit[0])]
    corners += [] if layout.plane else [(TORSION, unit[5]), (TORSION, -unit[5])]
    for end in (0, 1):
        for side in range(sides):
            angle = 2 * np.pi * side / sides
            kind = SAGGING if 2 * side < sides else HOGGING
            corners.append((kind.start + end, np.cos(angle) * unit[1 + end] + np.sin(angle) * unit[3 + end]))
    strength, shape = map(np.array, zip(*corners, strict=True))
    used = layout.strengths[:, strength].any(0)
    return strength[used], shape[used].round(15)
