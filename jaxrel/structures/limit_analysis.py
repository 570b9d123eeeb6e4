"""Plastic limit analysis of a plane frame or truss, as a linear programme that HiGHS solves.

By the static theorem, the collapse load is the largest that member forces within their limits can balance.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy  # its subpackages load when they are first used

from jaxrel.core.errors import InputError, ReliabilityError, require, require_count, unknown

Name = str | int
Forces = Mapping[Any, Sequence[float]]
MAX_BARS = 2000
# The directions that each holds: x, y, rotation.
SUPPORTS = {"fixed": (0, 1, 2), "pinned": (0, 1), "roller": (1,), "wall-roller": (0,)}
_INFEASIBLE = 2
_UNBOUNDED = 3


@dataclass(frozen=True)
class Bar:
    """A straight bar of a `Frame`. With both a moment and an axial strength, |N| / Np + |M| / Mp <= 1.

    Attributes:
        start: The name of one node.
        end: That of the other.
        moment: The plastic moment: one number, or one for each end. Without it the ends are pinned, as in a
            truss.
        hogging: The moment that stretches the left side, seen from `start`, if it differs.
        tension: The axial strength. Without it the bar is rigid along its axis.
        compression: The axial strength in compression, if it differs.
    """

    start: Name
    end: Name
    _: KW_ONLY
    moment: float | Sequence[float] = 0.0
    hogging: float | Sequence[float] | None = None
    tension: float | None = None
    compression: float | None = None


def _numbers(where: str, value: Any, sizes: tuple[int, ...], meaning: str) -> np.ndarray:
    array = np.atleast_1d(np.asarray(value, object))
    plain = all(isinstance(x, int | float | np.number) and math.isfinite(x) for x in array.flat)
    require(plain and array.ndim == 1 and len(array) in sizes, f"{where} must be {meaning}, not {value!r}")
    return array.astype(float)


def _limits(name: str, bar: Bar) -> np.ndarray:
    """The largest negative and the largest positive axial force, start moment and end moment."""
    require(isinstance(bar, Bar), f"bar {name!r} must be a Bar, not {bar!r}")
    require(
        bar.tension is not None or bar.compression is None, f"bar {name!r}: give tension with compression"
    )

    def read(key: str, sizes: Any) -> Any:
        return _numbers(f"bar {name!r}: {key}", getattr(bar, key), sizes, "a strength")

    limits = np.empty((2, 3))
    limits[:, 0] = np.inf if bar.tension is None else read("tension", (1,))
    limits[:, 1:] = read("moment", (1, 2))
    if bar.compression is not None:
        limits[0, :1] = read("compression", (1,))
    if bar.hogging is not None:
        limits[0, 1:] = read("hogging", (1, 2))
    require(limits >= 0, f"bar {name!r}: a strength must not be negative")
    return limits


class LimitAnalysis:
    """The unknowns are each bar's axial force and end moments, and last the load factor."""

    def __init__(
        self,
        nodes: Mapping[Any, Sequence[float]],
        bars: Mapping[Any, Bar],
        supports: Mapping[Any, str],
        cases: Sequence[Forces],
        permanent: Forces,
    ) -> None:
        require_count("the number of bars", len(bars), 1, MAX_BARS)
        self.nodes = {str(name): i for i, name in enumerate(nodes)}
        places = np.array([_numbers(f"node {n!r}", xy, (2,), "x and y") for n, xy in nodes.items()])
        limits = np.array([_limits(str(name), bar) for name, bar in bars.items()])
        ends = np.array([[self._node(f"bar {n!r}", at) for at in (b.start, b.end)] for n, b in bars.items()])
        axes = places[ends[:, 1]] - places[ends[:, 0]]
        lengths = np.hypot(*axes.T)
        require(lengths > 0, f"bar {list(bars)[lengths.argmin()]!r} has no length")
        free = np.ones((len(nodes), 3), bool)
        for name, kind in supports.items():
            require(kind in SUPPORTS, f"node {name!r}: {unknown('support', kind, SUPPORTS)}")
            free[self._node("supports", name), list(SUPPORTS[kind])] = False

        # HiGHS has absolute tolerances, so lengths and forces are brought near 1.
        length = lengths.mean()
        limits /= [1, length, length]
        strengths = limits[np.isfinite(limits) & (limits > 0)]
        require(strengths.size > 0, "no bar has a strength: give moment or tension")
        force = float(np.median(strengths))
        self.limits = limits / force

        def at_nodes(where: str, forces: Any) -> np.ndarray:
            return (self._forces(where, forces) / [1, 1, length])[free]

        balance = _balance(ends, axes / length, len(nodes))[np.flatnonzero(free)]
        interaction = _interaction(self.limits)
        self.permanent = at_nodes("permanent", permanent) / force
        self.cases = []
        for forces in cases:
            load = at_nodes("load", forces)
            require(load.any(), "a load case has no force on a node that can move")
            size = np.abs(load).max()
            matrix = scipy.sparse.block_array(
                [[balance, -load[:, None] / size], [interaction, None]], format="csc"
            )
            low = np.append(self.permanent, np.full(interaction.shape[0], -np.inf))
            high = np.append(self.permanent, np.ones(interaction.shape[0]))
            self.cases.append((scipy.optimize.LinearConstraint(matrix, low, high), force / size))

    def _node(self, where: str, name: Name) -> int:
        if str(name) not in self.nodes:
            raise InputError(f"{where}: {unknown('node', str(name), self.nodes)}")
        return self.nodes[str(name)]

    def _forces(self, where: str, forces: Forces) -> np.ndarray:
        require(isinstance(forces, Mapping), f"{where} must be a dict from nodes to forces")
        total = np.zeros((len(self.nodes), 3))
        for name, given in forces.items():
            values = _numbers(f"{where} at node {name!r}", given, (2, 3), "x, y and perhaps a moment")
            total[self._node(where, name), : len(values)] = values
        return total

    def collapse_load(self, removed: Sequence[int] = ()) -> float:
        """The least load factor of the cases without these bars; zero if the permanent load is too much."""
        limits = self.limits.copy()
        limits[list(removed)] = 0
        if self.permanent.any() and _largest(self.cases[0][0], limits, 0) is None:
            return 0.0
        least = math.inf
        for constraint, unit in self.cases:
            factor = _largest(constraint, limits, np.inf)
            if factor is None or factor < 1e-9:
                return 0.0
            least = min(least, factor * unit)
        return least


def _largest(constraint: "scipy.optimize.LinearConstraint", limits: np.ndarray, most: float) -> float | None:
    """The largest load factor up to `most` that can be balanced, if any."""
    bounds = scipy.optimize.Bounds(np.append(-limits[:, 0], 0), np.append(limits[:, 1], most))
    cost = np.append(np.zeros(3 * len(limits)), -1)
    # Without presolve HiGHS tells an unbounded programme from an infeasible one.
    result = scipy.optimize.milp(cost, bounds=bounds, constraints=constraint, options={"presolve": False})
    if result.status in (_INFEASIBLE, _UNBOUNDED):
        return None if result.status == _INFEASIBLE else math.inf
    if not result.success:
        raise ReliabilityError(f"the limit analysis failed: {result.message}")
    return -result.fun


def _balance(ends: np.ndarray, axes: np.ndarray, nodes: int) -> "scipy.sparse.csr_array":
    """The loads on the nodes that the bars' forces balance."""
    lengths = np.hypot(*axes.T)[:, None]
    along = axes / lengths
    shear = axes[:, ::-1] * [-1, 1] / lengths**2
    blocks = np.zeros((len(ends), 2, 3, 3))  # bar, end, direction, force
    blocks[:, 1, :2] = np.stack([along, shear, -shear], axis=-1)
    blocks[:, 0] = -blocks[:, 1]
    blocks[:, 0, 2, 1] = -1
    blocks[:, 1, 2, 2] = 1
    bar, end, direction, force = where = np.nonzero(blocks)
    return scipy.sparse.csr_array(
        (blocks[where], (3 * ends[bar, end] + direction, 3 * bar + force)), shape=(3 * nodes, 3 * len(ends))
    )


def _interaction(limits: np.ndarray) -> "scipy.sparse.csr_array":
    """A row for each sign of the axial force and of an end moment, where a bar limits both."""
    rows = scipy.sparse.lil_array((8 * len(limits), 3 * len(limits)))
    count = 0
    for bar, end, pull, sag in itertools.product(range(len(limits)), (1, 2), (0, 1), (0, 1)):
        axial = limits[bar, pull, 0]
        moment = limits[bar, sag, end]
        if 0 < axial < np.inf and moment > 0:
            rows[count, 3 * bar] = (2 * pull - 1) / axial
            rows[count, 3 * bar + end] = (2 * sag - 1) / moment
            count += 1
    return rows.tocsr()[:count]
