"""How the stress in a frame of tubes moves when one is lost, by linear elastic analysis."""

from collections.abc import Sequence

import numpy as np
import scipy  # its subpackages load when they are first used
from jaxtyping import Float, Int

from jaxrel.structures.layout import FrameLayout

_SHEAR_MODULUS = 1 / 2.6  # of Young's, for a Poisson's ratio of 0.3
_EXPONENT = 3  # of the mean over the load cases, as of an S-N curve
# A member that the storm hardly stresses has its fatigue from other loads, and its ratio would mean nothing.
_FLOOR = 0.5  # of the members' mean stress
_LEAST_CHANGE = 0.05  # a factor so near to 1 is taken as 1
_SOFT = 1e-12  # springs to the ground, of each direction's own stiffness, hold what no load moves


def stress_factors(
    layout: FrameLayout, cases: Sequence[np.ndarray], members: Int[np.ndarray, " members"]
) -> Float[np.ndarray, "lost members"]:
    """The factor on each member's stress when another alone is lost.

    The stress is the axial plus the bending stress at the worse end, under the variable loads.
    """
    tubes, length = layout.sections, layout.lengths
    bending = tubes.modulus * tubes.second_moment / length
    blocks = np.zeros((len(length), 6, 6))
    blocks[:, 0, 0] = tubes.modulus * tubes.area / length
    blocks[:, 1:3, 1:3] = blocks[:, 3:5, 3:5] = bending[:, None, None] * np.array([[4, -2], [-2, 4]])
    blocks[:, 5, 5] = 2 * _SHEAR_MODULUS * bending
    places = np.arange(len(blocks) + 1)
    of_motion = scipy.sparse.bsr_array((blocks, places[:-1], places)).tocsr() @ layout.balance.T
    stiffness = layout.balance @ of_motion
    diagonal = stiffness.diagonal()
    springs = scipy.sparse.diags_array(np.where(diagonal > 0, _SOFT * diagonal, 1))
    solve = scipy.sparse.linalg.splu((stiffness + springs).tocsc()).solve
    rows = (6 * members[:, None] + np.arange(6)).ravel()
    of_motion, balance = of_motion[rows], layout.balance.tocsc()[:, rows]
    area, modulus = tubes.area[members, None], (2 * tubes.second_moment / tubes.diameter)[members, None]

    def forces(loads: np.ndarray) -> Float[np.ndarray, "members 6 loads"]:
        return (of_motion @ solve(loads)).reshape(len(members), 6, -1)

    def stress(forces: np.ndarray) -> np.ndarray:
        by_case = np.abs(forces[:, 0]) / area + np.hypot(forces[:, 1:3], forces[:, 3:5]).max(1) / modulus
        return (by_case**_EXPONENT).mean(1) ** (1 / _EXPONENT)

    intact = forces(np.stack([case[layout.free] for case in cases], 1))
    before = stress(intact)
    floor = max(_FLOOR * before.mean(), np.finfo(float).tiny)
    factors = np.ones((len(members), len(members)))
    for lost in range(len(members)):
        # Loads at its ends that equal its own forces make the rest of the frame act as if it were gone.
        influence = forces(balance[:, 6 * lost : 6 * lost + 6].toarray())
        own = np.linalg.lstsq(np.eye(6) - influence[lost], intact[lost], rcond=1e-8)[0]
        factors[lost] = stress(intact + influence @ own).clip(floor) / before.clip(floor)
    np.fill_diagonal(factors, 1)
    return np.where(np.abs(factors - 1) < _LEAST_CHANGE, 1, factors)
