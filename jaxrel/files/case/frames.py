"""A frame in a case file: from its own keys, from tables, or from a SubDyn file."""

from typing import Any

import numpy as np

from jaxrel import structures
from jaxrel.core.errors import InputError, require
from jaxrel.files.case.schema import Context, Name, Section, at, parse, table_file
from jaxrel.files.case.variables import plain_numbers
from jaxrel.files.tables.cells import converted, convertible
from jaxrel.files.tables.frames import BAR_NUMBERS, Placed, read_bars, read_loads, read_nodes
from jaxrel.files.tables.subdyn import read_subdyn
from jaxrel.structures.layout import FrameError

_SI = {"length": "m", "diameter": "m", "thickness": "m", "yield_strength": "Pa", "modulus": "Pa", "load": "N"}
_OF_ALL_TUBES = "yield_strength", "modulus", "density", "length_factor", "residual"
_OF_TUBES = "diameter", "thickness", *_OF_ALL_TUBES


class _SteelSection(Section):
    yield_strength: float | None = None
    modulus: float | None = None
    density: float | None = None
    length_factor: float | None = None
    residual: float | None = None


class _BarSection(_SteelSection):
    start: Name
    end: Name
    moment: Any = 0.0
    hogging: Any = None
    tension: float | None = None
    compression: float | None = None
    torsion: float | None = None
    diameter: float | None = None
    thickness: float | None = None


class _InlineSection(Section):
    nodes: dict[str, list[float]] = {}  # noqa: RUF012 (pydantic copies it)
    bars: dict[str, Any] = {}  # noqa: RUF012
    load: dict[str, list[float]] | list[dict[str, list[float]]] = {}  # noqa: RUF012
    permanent: dict[str, list[float]] = {}  # noqa: RUF012


class FrameKeys(_SteelSection):
    nodes: Any = None
    bars: Any = None
    subdyn: str | None = None
    supports: dict[str, str] = {}  # noqa: RUF012
    load: Any
    permanent: Any = None
    directions: list[float] = [0.0]  # noqa: RUF012
    scatter: float | None = None
    intact: float | None = None

    def frame(self, context: Context, members: dict[Any, Any]) -> structures.Frame:
        units = _with_defaults(context.units)
        nodes, bars, supports = self._geometry(context, units)
        has_tubes = any(not bar.keys().isdisjoint(_OF_TUBES) for bar in bars.given.values())
        factors = _factors(units, to_si=has_tubes)
        of_all = {
            key: value * factors.get(key, 1)
            for key in _OF_ALL_TUBES
            if (value := getattr(self, key)) is not None
        }
        require(has_tubes or not of_all, f"{next(iter(of_all), '')} is for tubes, and no bar has a diameter")
        of_geometry = {} if self.subdyn else factors
        plane = 2 * sum(len(place) == 2 for place in nodes.given.values()) > len(nodes.given)
        of_forces = np.repeat([factors["load"], factors["moment"]], (2, 1) if plane else (3, 3))

        def loads(key: str) -> list[dict[str, Any]]:
            cases = self._loads(key, context, units, list(nodes.given), plane)
            return [
                {n: (f * np.resize(of_forces, len(f))).tolist() for n, f in case.items()} for case in cases
            ]

        permanent = loads("permanent")
        require(len(permanent) <= 1, "the permanent load has one case")
        try:
            for name, bar in bars.given.items() if has_tubes else ():
                if len(bar) == 2:  # a row whose section was forgotten must not pass for a rigid bar
                    raise FrameError(f"bar {name!r} has no section and no strength", "bar", name)
            return structures.Frame(
                nodes={
                    n: [x * of_geometry.get("length", 1) for x in place] for n, place in nodes.given.items()
                },
                bars={name: _bar(name, bar, of_all, of_geometry) for name, bar in bars.given.items()},
                supports=supports | self.supports,
                load=loads("load"),
                permanent=permanent[0] if permanent else None,
                members=members,
                directions=self.directions,
                scatter=self.scatter,
                intact=self.intact,
            )
        except FrameError as error:
            kind, name = error.part
            place = (nodes if kind == "node" else bars).places.get(name)
            raise InputError(f"{place}: {error}" if place else str(error)) from error

    def _inline(self, key: str) -> Any:
        return getattr(parse(_InlineSection, {key: getattr(self, key)}), key)

    def _geometry(self, context: Context, units: dict[str, str]) -> tuple[Placed, Placed, dict[str, str]]:
        if self.subdyn is not None:
            require(self.nodes is None and self.bars is None, "give subdyn, or nodes and bars, and not both")
            require(
                self.yield_strength is not None, "a SubDyn file has no yield strength: give yield_strength"
            )
            with at("subdyn"):
                return read_subdyn(context.file(self.subdyn))
        for key in ("nodes", "bars"):
            with at(key):
                require(getattr(self, key) is not None, "it is missing")
        supports: dict[str, str] = {}
        if _is_file(self.nodes):
            with at("nodes"):
                name, choices = table_file(self.nodes)
                nodes, supports, reading = read_nodes(context.file(name), choices, units, context.words)
                context.readings.append(reading)
        else:
            nodes = Placed(self._inline("nodes"), {})
        if _is_file(self.bars):
            with at("bars"):
                name, choices = table_file(self.bars)
                bars, reading = read_bars(context.file(name), choices, units, list(nodes.given))
                context.readings.append(reading)
            return nodes, bars, supports
        bars = Placed({}, {})
        for name, table in self._inline("bars").items():
            with at("bars", name):
                bars.given[name] = bar = parse(_BarSection, table).model_dump(exclude_unset=True)
                for key in bar.keys() & {"moment", "hogging"}:
                    with at(key):
                        bar[key] = plain_numbers(bar[key])
        return nodes, bars, supports

    def _loads(
        self, key: str, context: Context, units: dict[str, str], nodes: list[str], plane: bool
    ) -> list[Any]:
        given = getattr(self, key)
        if given is None:
            return []
        if not _is_file(given):
            inline = self._inline(key)
            return inline if isinstance(inline, list) else [inline]
        with at(key):
            name, choices = table_file(given)
            cases, reading = read_loads(context.file(name), choices, units, nodes, plane=plane)
        context.readings.append(reading)
        return cases


def _is_file(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, dict) and isinstance(value.get("file"), str))


def _with_defaults(units: dict[str, str]) -> dict[str, str]:
    length = units.get("length", "m")
    stress = units.get("yield_strength", "MPa")
    section = units.get("diameter", length)
    usual = {
        "length": length,
        "diameter": section,
        "thickness": section,
        "yield_strength": stress,
        "modulus": stress,
    }
    return usual | units


def _factors(units: dict[str, str], *, to_si: bool) -> dict[str, float]:
    """On each quantity. Without tubes the units stay, and only a moment's is brought into line."""
    require(
        "load" in units or not (to_si or "moment" in units),
        'the forces need a unit: under [units], add load = "kN" or the like',
    )
    if not to_si and "moment" not in units:
        return {"load": 1, "moment": 1}

    def size(quantity: str, unit: str) -> float:
        require(convertible(units[quantity], unit), f"[units]: {quantity} cannot be in {units[quantity]!r}")
        return converted(1, units[quantity], unit, quantity)

    factors = {
        quantity: size(quantity, unit)
        for quantity, unit in _SI.items()
        if to_si or quantity in ("load", "length")
    }
    product = factors["load"] * factors["length"]
    moment = 1e3 * size("moment", "kNm") if "moment" in units else product
    return factors | {"moment": moment} if to_si else {"load": 1, "moment": moment / product}


def _bar(name: str, given: dict[str, Any], of_all: dict[str, float], factors: dict[str, float]) -> Any:
    own = {
        key: value
        if key in ("start", "end")
        else np.multiply(value, factors.get(BAR_NUMBERS[key], 1)).tolist()
        for key, value in given.items()
    }
    if own.keys().isdisjoint(_OF_TUBES):
        return structures.Bar(**own)
    for key in own.keys() - {"start", "end", *_OF_TUBES}:
        raise FrameError(f"bar {name!r} has both a section and a {key}: give one of them", "bar", name)
    for key in ("diameter", "thickness", "yield_strength"):
        if key not in own | of_all:
            raise FrameError(f"bar {name!r} is a tube, and has no {key}", "bar", name)
    tube: dict[str, Any] = of_all | own
    return structures.Tube(**tube)
