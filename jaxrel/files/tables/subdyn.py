"""The joints, tubes and supports of an input file of OpenFAST's SubDyn, which is in SI units.

Its tables are found by the names of their counts, and their columns by their titles. So it reads the files of
several versions, where the reader of `openfast-io` takes only the lines of its own.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import InputError, require
from jaxrel.files.tables.frames import Placed
from jaxrel.files.tables.text import Source, decode
from jaxrel.structures.layout import DIRECTIONS

TRANSITION_PIECE = "TP"  # the node that the interface joints are locked to
_LINK_WIDTH = 3  # of a solid bar that stands for a rigid link, in diameters of the widest tube
_WIDEST_LINK = 10.0  # m
_TUBES = "1", "1c"  # the types of member
_RIGID = "3"


class _TableLine(NamedTuple):
    where: str
    cells: dict[str, str]  # by the column's title, in lower case

    def number(self, title: str) -> float:
        try:
            value = float(self.cells[title.lower()].lower().replace("d", "e"))  # Fortran's exponent
        except (KeyError, ValueError):
            value = np.nan
        require(np.isfinite(value), f"{self.where}: {title} must be a number")
        return value

    def name(self, title: str) -> str:
        return f"{self.number(title):.0f}"


def _tables(source: Source, *counts: str) -> Iterator[list[_TableLine]]:
    """Each table whose count has one of these names. A line of titles and one of units follow the count."""
    lines = [re.split(r"[\s,]+", line.partition("!")[0].strip()) for line in decode(source).split("\n")]
    for number, words in enumerate(lines[:-2]):
        if len(words) > 1 and words[1].lower() in map(str.lower, counts):
            where = f"{source.name}, line {number + 1}"
            require(words[0].isdecimal(), f"{where}: {words[1]} must be a whole number")
            titles = [title.lower() for title in lines[number + 1]]
            rows = lines[number + 3 :][: int(words[0])]
            whole = len(rows) == int(words[0]) and all(row[0].isdecimal() for row in rows)
            require(whole, f"{where}: the table has fewer rows than the {words[0]} that {words[1]} says")
            after = lines[number + 3 + len(rows) :][:1]
            more = after and after[0][0].isdecimal()
            require(not more, f"{where}: the table has more rows than the {words[0]} that {words[1]} says")
            yield [
                _TableLine(f"{source.name}, line {place}", dict(zip(titles, row, strict=False)))
                for place, row in enumerate(rows, number + 4)
            ]


def _by_name(source: Source, title: str, *counts: str) -> dict[str, _TableLine]:
    lines = next(_tables(source, *counts), None)
    if lines is None:
        raise InputError(f"{source.name}: it has no line with {counts[0]}; is it a SubDyn input file?")
    named: dict[str, _TableLine] = {}
    for line in lines:
        require(
            named.setdefault(line.name(title), line) is line, f"{line.where}: this {title} is there twice"
        )
    return named


def read_subdyn(source: Source) -> tuple[Placed, Placed, dict[str, str]]:
    """The nodes, the bars and the supports, named by their numbers. The tubes lack their yield strength."""
    joints = _by_name(source, "JointID", "NJoints")
    nodes = Placed(
        {name: [line.number(f"Joint{axis}ss") for axis in "XYZ"] for name, line in joints.items()},
        {name: line.where for name, line in joints.items()},
    )
    for line in joints.values():
        require(
            line.cells.get("jointtype", "1") == "1",
            f"{line.where}: jaxrel takes only rigid joints, of type 1",
        )

    def joint(line: _TableLine, title: str) -> str:
        require(line.name(title) in joints, f"{line.where}: there is no joint {line.name(title)}")
        return line.name(title)

    sections = _by_name(source, "PropSetID", "NPropSets", "NPropSetsCyl", "NPropSetsBC")
    require(len(sections) > 0, f"{source.name}: it has no circular section")
    titles = {"diameter": "XsecD", "thickness": "XsecT", "modulus": "YoungE", "density": "MatDens"}
    tubes = {
        name: {key: line.number(title) for key, title in titles.items()} for name, line in sections.items()
    }
    width = min(_LINK_WIDTH * max(tube["diameter"] for tube in tubes.values()), _WIDEST_LINK)
    link = next(iter(tubes.values())) | {"diameter": width, "thickness": width / 2, "density": 0.0}

    bars = Placed({}, {})
    for name, line in _by_name(source, "MemberID", "NMembers").items():
        kind = line.cells.get("mtype", "1").lower()
        require(kind in (*_TUBES, _RIGID), f"{line.where}: jaxrel takes only circular tubes and rigid links")
        section = link
        if kind in _TUBES:
            ends = [line.name(f"MPropSetID{end}") for end in "12"]
            for end in ends:
                require(end in tubes, f"{line.where}: there is no section {end}")
            # A tapered tube is as strong as its lighter end.
            section = min(
                map(tubes.__getitem__, ends), key=lambda t: (t["diameter"] - t["thickness"]) * t["thickness"]
            )
        bars.given[name] = {"start": joint(line, "MJointID1"), "end": joint(line, "MJointID2")} | section
        bars.places[name] = line.where

    supports = {}
    for line in _by_name(source, "RJointID", "NReact").values():
        flags = [line.number(f"Rct{kind}D{axis}ss") for kind in "TR" for axis in "XYZ"]
        if any(flags):
            supports[joint(line, "RJointID")] = " ".join(np.array(DIRECTIONS)[np.array(flags) != 0])

    interface = {joint(line, "IJointID"): line for line in _by_name(source, "IJointID", "NInterf").values()}
    pieces = {line.cells.get("tpid", "1") for line in interface.values()}
    require(len(pieces) <= 1, f"{source.name}: jaxrel takes only one transition piece")
    if len(interface) > 1:
        _lock(nodes, bars, interface, link)
    return nodes, bars, supports


def _lock(nodes: Placed, bars: Placed, interface: dict[str, _TableLine], link: dict[str, Any]) -> None:
    """Link the interface joints to one more node, in their middle and level with the highest."""
    places = np.array([nodes.given[name] for name in interface])
    middle = np.append(places[:, :2].mean(0), places[:, 2].max())
    if np.linalg.norm(places - middle, axis=1).min() < link["diameter"] / 100:
        middle[2] += link["diameter"] / 10  # a link needs a length
    nodes.given[TRANSITION_PIECE] = middle.tolist()
    for name, line in interface.items():
        bars.given[f"{TRANSITION_PIECE}-{name}"] = {"start": name, "end": TRANSITION_PIECE} | link
        bars.places[f"{TRANSITION_PIECE}-{name}"] = nodes.places[TRANSITION_PIECE] = line.where
