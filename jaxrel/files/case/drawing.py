"""Where things are, for pictures only: from `[drawing]`, or from a frame's or a girder's own geometry."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import require, unknown
from jaxrel.files.case.schema import Name, Section
from jaxrel.lifetime import System
from jaxrel.structures.layout import FrameLayout

Point = tuple[float, float, float]  # z is up
_ALONG_A_BAR = 0.27, 0.73  # shares of its length between which its components are drawn, clear of the nodes


class Mark(NamedTuple):
    """A component: a ball at `centre`, or a box of this `size`."""

    component: int
    centre: Point
    size: Point | None = None


class Drawing(NamedTuple):
    bars: list[tuple[Point, Point]]
    marks: list[Mark]


class Sketch(Section):
    nodes: dict[str, list[float]]
    bars: dict[str, list[Name]]


def _point(array: np.ndarray) -> Point:
    x, y, z = array.tolist()
    return x, y, z


def of_bars(
    system: System, nodes: Mapping[str, Sequence[float]], bars: Mapping[str, Sequence[str]]
) -> Drawing:
    """A member's components lie along the bar of its name, from its start to its end."""
    points = {}
    for name, place in nodes.items():
        require(len(place) in (2, 3), f"node {name!r} must be x and y, or x, y and z")
        points[name] = np.array(place if len(place) == 3 else (place[0], 0, place[1]), float)
    for name, ends in bars.items():
        require(len(ends) == 2, f"bar {name!r} must list its two nodes")
        for node in ends:
            require(node in points, f"bar {name!r}: {unknown('node', node, points)}")
        require(np.any(points[ends[0]] != points[ends[1]]), f"bar {name!r} has no length")
    marks = []
    for member, components in zip(system.member_names, system.member_components, strict=True):
        require(member in bars, f"member {member!r} has no bar")
        start, end = (points[node] for node in bars[member])
        shares = np.linspace(*_ALONG_A_BAR, len(components))
        marks += [
            Mark(i, _point(start + share * (end - start)))
            for i, share in zip(components, shares, strict=True)
        ]
    return Drawing([(_point(points[a]), _point(points[b])) for a, b in bars.values()], marks)


def of_frame(system: System, layout: FrameLayout) -> Drawing:
    names = list(layout.nodes)
    nodes = dict(zip(names, layout.places[:, : layout.up + 1].tolist(), strict=True))
    return of_bars(
        system,
        nodes,
        {bar: [names[a], names[b]] for bar, (a, b) in zip(layout.bars, layout.ends, strict=True)},
    )


def of_girder(system: System, spans: Sequence[float], length: float, parts: Sequence[str]) -> Drawing:
    """The first part on top, the last below and the others as webs, far deeper than to scale."""
    depth = sum(spans) / 22
    sections = round(sum(spans) / length)
    webs = np.linspace(-0.6, 0.6, max(len(parts) - 2, 0)) * depth
    wall = depth / 14
    plates = [((0, depth), (2.2 * depth, wall)), *(((y, depth / 2), (wall, depth)) for y in webs.tolist())]
    plates = [*plates, ((0, 0), (1.2 * depth, wall))][: len(parts)]
    marks = []
    for member, components in enumerate(system.member_components):
        (y, z), (width, height) = plates[member // sections]
        step = length / len(components)
        for number, i in enumerate(components):
            marks.append(
                Mark(i, (member % sections * length + (number + 0.5) * step, y, z), (step, width, height))
            )
    piers = np.cumsum([0.0, *spans]).tolist()
    return Drawing([((x, 0, -2.2 * depth), (x, 0, -wall)) for x in piers], marks)
