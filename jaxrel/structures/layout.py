"""A frame's nodes, bars, supports and forces as checked arrays, and the equations of its equilibrium.

A plane frame lies in z = 0, and has the directions x, y and rz. Each bar has six *forces*: the axial force,
the moments at its start and end about its own z axis, those about its y axis, and the torque.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # its subpackages load when they are first used

from jaxrel.core.arrays import library
from jaxrel.core.errors import InputError, require, require_count, unknown
from jaxrel.core.trees import concrete
from jaxrel.structures.bars import Bar, Sections, Tube, tube_strengths, unbraced_lengths

Forces = Mapping[Any, Sequence[float]]
MAX_BARS = 20_000
GRAVITY = 9.80665  # m/s²
DIRECTIONS = "x", "y", "z", "rx", "ry", "rz"
_IN_PLANE = [0, 1, 5]
_SUPPORTS = {"fixed": "x y z rx ry rz", "pinned": "x y z", "roller": "up", "wall-roller": "x"}
_FAR_OUT = 100  # times the usual distance from the frame's middle
# What no steel tube passes, but one whose units are mixed up does.
_WIDEST = 30.0  # m
_THINNEST = 400  # D / t
_LONGEST = 500  # L / D
_YIELD_STRAINS = 1e-4, 2e-2


class FrameError(InputError):
    """A fault of one node or bar, which a reader can trace to its row."""

    def __init__(self, message: str, kind: str = "", name: Any = "") -> None:
        super().__init__(message)
        self.part = kind, str(name)


def _check(holds: Any, kind: str, name: Any, complaint: str) -> None:
    if not holds:
        raise FrameError(f"{kind} {str(name)!r}{complaint}", kind, name)


def _numbers(kind: str, name: Any, what: str, value: Any, sizes: tuple[int, ...], meaning: str) -> np.ndarray:
    array = np.atleast_1d(np.asarray(concrete(value, "A frame"), object))
    plain = all(np.ndim(x) == 0 and np.asarray(x).dtype.kind in "iuf" and np.isfinite(x) for x in array.flat)
    if not (plain and array.ndim == 1 and len(array) in sizes):
        _check(False, kind, name, f"{what} must be {meaning}, not {value!r}")
    return array.astype(float)


class FrameLayout:
    """All that is fixed about a frame. Forces and `balance` run over the directions that are `free`."""

    def __init__(
        self, nodes: Mapping[Any, Any], bars: Mapping[Any, Any], supports: Mapping[Any, Any]
    ) -> None:
        require_count("the number of bars", len(bars), 1, MAX_BARS)
        require(len(nodes) > 1, "a frame needs two nodes or more")
        self.nodes = {str(name): i for i, name in enumerate(nodes)}
        self.bars = list(map(str, bars))
        self._place(nodes)
        for name, bar in bars.items():
            _check(isinstance(bar, Bar | Tube), "bar", name, f" must be a Bar or a Tube, not {bar!r}")
            for node in (bar.start, bar.end):
                if str(node) not in self.nodes:
                    _check(False, "bar", name, f": {unknown('node', str(node), self.nodes)}")
        self.ends = np.array(
            [[self.nodes[str(bar.start)], self.nodes[str(bar.end)]] for bar in bars.values()]
        )
        self.is_tube = np.array([isinstance(bar, Tube) for bar in bars.values()])
        if self.is_tube.any() or not self.plane:
            self._refuse_far_nodes()
        self.axes = self.places[self.ends[:, 1]] - self.places[self.ends[:, 0]]
        self.lengths = np.linalg.norm(self.axes, axis=1)
        shortest = self.lengths.argmin()
        _check(
            self.lengths[shortest] > 1e-9 * self.lengths.max(), "bar", self.bars[shortest], " has no length"
        )

        self.held = np.zeros((len(nodes), 6), bool)
        for name, kind in supports.items():
            self.held[self._node("supports", name)] = self._held(name, kind)
        self.free = ~self.held & (np.isin(np.arange(6), _IN_PLANE) | (not self.plane))
        self.balance = self._balance()[np.flatnonzero(self.free)]
        self.unbraced = unbraced_lengths(self.ends, self.axes, np.asarray(self.held.any(1)))
        self.sections = self._checked_sections(bars)
        self.strengths = np.array([self._given(name, bar) for name, bar in bars.items()])
        self.strengths[self.is_tube] = self.tube_rows(self.sections)

    def _place(self, nodes: Mapping[Any, Any]) -> None:
        given = [_numbers("node", n, "", at, (2, 3), "x and y, or x, y and z") for n, at in nodes.items()]
        self.plane = 2 * sum(len(at) == 2 for at in given) > len(given)
        self.up = 1 if self.plane else 2
        for name, at in zip(nodes, given, strict=True):
            _check(len(at) == self.up + 1, "node", name, f" has {len(at)} coordinates, unlike the others")
        self.places = np.pad(given, ((0, 0), (0, self.plane * 1)))

    def _refuse_far_nodes(self) -> None:
        used = np.unique(self.ends)
        distance = np.linalg.norm(self.places[used] - np.median(self.places[used], 0), axis=1)
        usual = np.median(distance[distance > 0]) if distance.any() else 0
        far = used[distance.argmax()]
        complaint = " lies far from all the others: is it in millimetres, and are they in metres?"
        _check(distance.max() <= _FAR_OUT * usual, "node", list(self.nodes)[far], complaint)

    def _node(self, where: str, name: Any) -> int:
        if str(name) not in self.nodes:
            raise InputError(f"{where}: {unknown('node', str(name), self.nodes)}")
        return self.nodes[str(name)]

    def _held(self, name: Any, kind: Any) -> np.ndarray:
        words = re.split(r"[\s,+]+", _SUPPORTS.get(str(kind), str(kind)).replace("up", DIRECTIONS[self.up]))
        _check(set(words) <= set(DIRECTIONS), "node", name, f": {unknown('support', kind, _SUPPORTS)}")
        return np.isin(DIRECTIONS, words)

    def forces(self, where: str, forces: Forces) -> np.ndarray:
        """By node and direction."""
        require(isinstance(forces, Mapping), f"{where} must be a dict from nodes to forces")
        sizes, meaning = (
            ((2, 3), "x, y and perhaps a moment")
            if self.plane
            else ((3, 6), "x, y, z and perhaps three moments")
        )
        total = np.zeros((len(self.nodes), 6))
        for name, given in forces.items():
            values = _numbers("node", name, f": its {where}", given, sizes, meaning)
            total[self._node(where, name), (_IN_PLANE if self.plane else range(6))[: len(values)]] = values
        return total

    def weight(self) -> np.ndarray:
        """The tubes' own, as forces: half at each end."""
        of_tubes = GRAVITY * self.sections.density * self.sections.area * self.lengths[self.is_tube]
        forces = np.zeros((len(self.nodes), 6))
        np.add.at(forces[:, self.up], self.ends[self.is_tube], -of_tubes[:, None] / 2)
        return forces

    def _balance(self) -> "scipy.sparse.csr_array":
        """The loads on the nodes that the bars' forces balance."""
        along = self.axes / self.lengths[:, None]
        level = np.cross(along, [0, 0, 1]) if not self.plane else np.zeros_like(along) + np.eye(3)[2]
        level[np.linalg.norm(level, axis=1) < 1e-9] = 0, -1, 0
        own_z = level / np.linalg.norm(level, axis=1, keepdims=True)
        blocks = np.zeros((len(along), 2, 6, 6))  # bar, end, direction, force
        blocks[:, 1, :3, 0] = blocks[:, 1, 3:, 5] = along
        for start, axis in ((1, own_z), (3, np.cross(own_z, along))):
            shear = np.cross(axis, along) / self.lengths[:, None]
            blocks[:, 1, :3, start], blocks[:, 1, :3, start + 1] = shear, -shear
        blocks[:, 0] = -blocks[:, 1]
        for start, axis in ((1, own_z), (3, np.cross(own_z, along))):
            blocks[:, 0, 3:, start], blocks[:, 1, 3:, start + 1] = -axis, axis
        bar, end, direction, force = where = np.nonzero(blocks)
        places = 6 * self.ends[bar, end] + direction, 6 * bar + force
        return scipy.sparse.csr_array((blocks[where], places), shape=(6 * len(self.nodes), 6 * len(along)))

    def _given(self, name: Any, bar: Bar | Tube) -> np.ndarray:
        """A row of strengths; zeros for a tube."""
        if isinstance(bar, Tube):
            return np.zeros(7)
        _check(
            bar.tension is not None or bar.compression is None, "bar", name, ": give tension with compression"
        )
        _check(self.plane or bar.hogging is None, "bar", name, ": hogging is for plane frames")
        read: dict[str, Any] = {
            key: _numbers(
                "bar", name, f": {key}", value, (1, 2) if key in ("moment", "hogging") else (1,), "a strength"
            )
            for key in ("moment", "hogging", "tension", "compression", "torsion")
            if (value := getattr(bar, key)) is not None
        }
        row = _row(np, dataclasses.replace(bar, **read))
        _check((row >= 0).all(), "bar", name, ": a strength must not be negative")
        return row

    def _checked_sections(self, bars: Mapping[Any, Any]) -> Sections:
        rows = []
        for (name, tube), length in zip(bars.items(), self.unbraced, strict=True):
            if not isinstance(tube, Tube):
                continue
            row = Sections(
                *(
                    np.nan
                    if (value := getattr(tube, key)) is None and key == "residual"
                    else _numbers("bar", name, f": {key}", value, (1,), "a number")[0]
                    for key in Sections._fields
                )
            )
            if complaint := _wrong_with(row, length):
                _check(False, "bar", name, f": {complaint}")
            rows.append(row)
        return Sections(*np.reshape(rows, (-1, len(Sections._fields))).T)

    def tube_rows(self, sections: Sections) -> Any:
        """The tubes' rows of the table of strengths."""
        found = tube_strengths(sections, self.unbraced[self.is_tube])
        return library().stack([found.squash, found.residual, *[found.moment] * 4, found.torque], 1)

    def relative_strengths(self, bars: Mapping[Any, Any]) -> Any:
        """Ones, with the gradient of ln of each strength of these `bars`, which hold tracers."""
        xp = library()
        tubes = [bar for bar in bars.values() if isinstance(bar, Tube)]
        others = [_row(xp, bar) for bar in bars.values() if isinstance(bar, Bar)]
        fields = ([getattr(tube, key) for tube in tubes] for key in Sections._fields)
        sections = Sections(
            *(xp.array([np.nan if x is None else x for x in field], float) for field in fields)
        )
        rows = xp.concatenate([xp.array(others).reshape(-1, 7), self.tube_rows(sections)])
        rows = rows[np.argsort(np.argsort(self.is_tube, kind="stable"))]
        counts = np.isfinite(self.strengths) & (self.strengths > 0)
        return xp.where(counts, rows, 1) / np.where(counts, self.strengths, 1)


def _row(xp: Any, bar: Bar) -> Any:
    tension = np.inf if bar.tension is None else bar.tension
    compression = tension if bar.compression is None else bar.compression
    hogging = bar.moment if bar.hogging is None else bar.hogging
    parts = (tension, 1), (compression, 1), (bar.moment, 2), (hogging, 2), (bar.torsion, 1)
    return xp.concatenate([xp.broadcast_to(xp.asarray(value, float), (size,)) for value, size in parts])


def _wrong_with(tube: Sections, length: float) -> str | None:
    diameter, thickness = tube.diameter, tube.thickness
    if (
        min(diameter, thickness, tube.yield_strength, tube.modulus, tube.length_factor) <= 0
        or tube.density < 0
    ):
        return "its sizes and strengths must be above zero"
    if tube.residual < 0 or tube.residual > 1:
        return "residual is a share of the buckling load, from 0 to 1"
    if diameter > _WIDEST or not 2 <= diameter / thickness <= _THINNEST or length > _LONGEST * diameter:
        return (
            f"a tube cannot be {diameter:g} m wide, {thickness:g} m thick and {length:g} m long: are "
            "millimetres beside metres?"
        )
    if not _YIELD_STRAINS[0] < tube.yield_strength / tube.modulus < _YIELD_STRAINS[1]:
        return (
            f"a yield strength of {tube.yield_strength:g} Pa does not suit a modulus of {tube.modulus:g} Pa: "
            "are megapascals beside pascals?"
        )
    return None
