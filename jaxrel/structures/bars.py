"""The bars of a frame, and their strengths: given as numbers, or derived from a tube's section."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import library

Name = str | int
# The columns of a table of strengths.
TENSION, COMPRESSION, TORSION = 0, 1, 6
SAGGING, HOGGING = slice(2, 4), slice(4, 6)  # at the start and at the end
# A buckled tube is taken to have shortened by so many times its yield strain when the frame collapses.
DUCTILITY = 6.0
STRAIGHT = math.cos(math.radians(15))  # of the angle between two bars that count as one line
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Bar:
    """A straight bar of a `Frame`. With both a moment and an axial strength, |N| / Np + |M| / Mp <= 1.

    Attributes:
        start: The name of one node.
        end: That of the other.
        moment: The plastic moment: one number, or one for each end. Without it the ends are pinned, as in a
            truss. In a space frame it holds about every axis across the bar.
        hogging: In a plane frame, the moment that stretches the left side, seen from `start`, if it differs.
        tension: The axial strength. Without it the bar is rigid along its axis.
        compression: The axial strength in compression, if it differs.
        torsion: In a space frame, the plastic torque. Its share adds to those of N and M.
    """

    start: Name
    end: Name
    _: KW_ONLY
    moment: Any = 0.0
    hogging: Any = None
    tension: Any = None
    compression: Any = None
    torsion: Any = 0.0


@dataclass(frozen=True)
class Tube:
    """A steel tube of a `Frame`, welded at both ends. Its strengths follow ISO 19902, clause 13.2.

    A frame with tubes is in metres, newtons and pascals.

    Attributes:
        start: The name of one node.
        end: That of the other.
        diameter: The outer one.
        thickness: Of the wall.
        yield_strength: Of the steel. No partial factor is applied.
        modulus: Young's modulus.
        density: In kg/m³, for the tube's own weight. With 0 it has none.
        length_factor: K, the buckling length over the distance between the joints that brace the tube.
        residual: The share of the buckling load that it still carries when the frame collapses. By default
            it is that of a strut with three plastic hinges.
    """

    start: Name
    end: Name
    _: KW_ONLY
    diameter: Any
    thickness: Any
    yield_strength: Any
    modulus: Any = 210e9
    density: float = 7850.0
    length_factor: Any = 0.8
    residual: Any = None


class Sections(NamedTuple):
    """Of some tubes, in SI units. A `residual` that is not given is NaN."""

    diameter: Float[Any, " tubes"]
    thickness: Float[Any, " tubes"]
    yield_strength: Float[Any, " tubes"]
    modulus: Float[Any, " tubes"]
    density: Float[Any, " tubes"]
    length_factor: Float[Any, " tubes"]
    residual: Float[Any, " tubes"]

    @property
    def area(self) -> Any:
        return math.pi * (self.diameter - self.thickness) * self.thickness

    @property
    def second_moment(self) -> Any:
        return self.area * (self.diameter**2 + (self.diameter - 2 * self.thickness) ** 2) / 16


class TubeStrengths(NamedTuple):
    """In newtons and metres."""

    squash: Any
    moment: Any
    buckling: Any
    residual: Any  # the compression that is carried after buckling
    torque: Any


def tube_strengths(tubes: Sections, length: Float[Any, " tubes"]) -> TubeStrengths:
    """By ISO 19902:2007, without hydrostatic pressure. `length` is that between bracing joints."""
    xp = library()
    diameter, thickness, yield_strength, modulus = tubes[:4]
    squash = tubes.area * yield_strength
    thinness = yield_strength * diameter / (modulus * thickness)

    # Local buckling (13.2.3.3), whose elastic stress is 0.6 E t / D, and then column buckling (13.2.3.2).
    local = yield_strength * xp.minimum(1.047 - 0.274 * thinness / 0.6, 1)
    radius = xp.sqrt(tubes.second_moment / tubes.area)
    slenderness = tubes.length_factor * length / (math.pi * radius) * xp.sqrt(local / modulus)
    buckling = (
        tubes.area * local * xp.where(slenderness <= 1.34, 1 - 0.278 * slenderness**2, 0.9 / slenderness**2)
    )

    # Bending (13.2.4): a thin wall buckles before the full plastic moment.
    plastic = yield_strength * (diameter**3 - (diameter - 2 * thickness) ** 3) / 6
    moment = plastic * xp.where(
        thinness <= 0.1034, xp.minimum(1.13 - 2.58 * thinness, 1), 0.94 - 0.76 * thinness
    )

    # With hinges at its ends and middle, N w = 2 M cos(pi N / 2 Np), and it has shortened by 2 w² / L.
    deflection = length * xp.sqrt(DUCTILITY * yield_strength / modulus / 2)
    lever = squash * deflection / (2 * moment)
    share = 1 / (1 + lever)
    for _ in range(_NEWTON_STEPS):
        angle = math.pi / 2 * share
        share = share - (lever * share - xp.cos(angle)) / (lever + math.pi / 2 * xp.sin(angle))
    given = ~xp.isnan(tubes.residual)
    residual = xp.where(given, xp.nan_to_num(tubes.residual) * buckling, xp.minimum(share * squash, buckling))

    torque = yield_strength / math.sqrt(3) * 4 * tubes.second_moment / diameter  # first yield (13.2.5.2)
    return TubeStrengths(squash, moment, buckling, residual, torque)


def unbraced_lengths(ends: np.ndarray, axes: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The length of the straight run that each bar is part of. A run goes on through a node with two bars."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    lengths = np.linalg.norm(axes, axis=1)
    order = np.argsort(ends.ravel(), kind="stable")
    passes = (np.bincount(ends.ravel(), minlength=len(held)) == 2) & ~held
    one, other = (order[passes[ends.ravel()[order]]] // 2).reshape(-1, 2).T
    straight = np.abs((axes[one] * axes[other]).sum(1)) > STRAIGHT * lengths[one] * lengths[other]
    links = coo_array((np.ones(straight.sum()), (one[straight], other[straight])), (len(ends),) * 2)
    run = csgraph.connected_components(links, directed=False)[1]
    return np.bincount(run, lengths)[run]
