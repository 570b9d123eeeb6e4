"""Numbers, units and names, as people write them in a cell."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.sheets import Exact
from jaxrel.files.text import gist

BLANKS = ("", "-", "--", "n/a", "na", "n.a", "null", "nan", "none")
_NUMBER = re.compile(r"([+-]?)\s?([\d.,](?:[\d.,]|[\s'\u2019](?=\d{3}))*)([eE][+-]?\d+)?\s*(.*)", re.ASCII)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_UNITS: dict[str, dict[str, float]] = {
    "length": {
        "\u03bcm": 1e-6,
        "um": 1e-6,
        "mm": 1e-3,
        "cm": 1e-2,
        "m": 1,
        "in": 0.0254,
        "inch": 0.0254,
        "ft": 0.3048,
    },
    "force": {"n": 1, "kn": 1e3, "mn": 1e6, "kip": 4448.2216},
    "force per length": {"n/m": 1, "kn/m": 1e3, "n/mm": 1e3, "mn/m": 1e6},
    "stress": {"pa": 1, "kpa": 1e3, "mpa": 1e6, "n/mm2": 1e6, "gpa": 1e9, "psi": 6894.7573, "ksi": 6894757.3},
    "share": {"-": 1, "%": 0.01},
    "time": dict.fromkeys(("year", "years", "yr", "yrs", "y", "a"), 1),
}


def _parts(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(
        re.sub("[\u00a0\u202f\u2009]", " ", text).replace("\u2212", "-").removeprefix("'")
    )


def decimal_mark(text: str) -> str | None:
    """The mark that this cell shows to be the decimal one, if any."""
    found = None if isinstance(text, Exact) else _parts(text)
    if found is None or (_EITHER.fullmatch(found[2]) and not found[3]):
        return None
    marks = re.sub(r"[^.,]", "", found[2])
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else None


def number_and_unit(text: str, usual_mark: str | None) -> tuple[float, str]:
    """`usual_mark` is the decimal mark of the cell's column, if that is known."""
    found = _parts(text)
    require(
        found is not None and re.search(r"\d", found[2]) is not None, f"must be a plain number, not {text!r}"
    )
    assert found is not None
    sign, digits, exponent, unit = found.groups()
    if isinstance(text, Exact):
        mark: str | None = "."
    elif _EITHER.fullmatch(digits) and not exponent:
        mark = usual_mark
        require(mark is not None, f"{text!r} could hold decimals or thousands: add a decimal")
    else:
        mark = decimal_mark(text)
    whole, _, fraction = digits.rpartition(mark) if mark and mark in digits else (digits, "", "")
    grouped = re.fullmatch(r"\d*|[1-9]\d{0,2}(\D)\d{3}(\1\d{3})*", whole) and re.fullmatch(r"\d*", fraction)
    require(bool(grouped), f"must be a plain number, not {text!r}")
    value = float(sign + re.sub(r"\D", "", whole) + "." + fraction + (exponent or ""))
    require(math.isfinite(value), f"{text!r} is too large")
    return value, unit


def is_unit(text: str) -> bool:
    return any(gist(text) in units for units in _UNITS.values())


def converted(value: float, unit: str, wanted: str | None, quantity: str) -> float:
    """`value` in the unit that the case `wanted` for the `quantity`."""
    if not unit or (wanted is not None and gist(unit) == gist(wanted)):
        return value
    require(
        is_unit(unit),
        f"must be a plain number, perhaps with a unit, and {unit!r} is no unit that jaxrel knows",
    )
    if wanted is None:
        raise InputError(
            f'is in {unit}, but the case names no unit for it: under [units], add {quantity} = "..."'
        )
    for units in _UNITS.values():
        if gist(unit) in units and gist(wanted) in units:
            return float(f"{value * units[gist(unit)] / units[gist(wanted)]:.14g}")
    raise InputError(f"is in {unit}, which cannot be turned into the case's {wanted}")


def plain_name(text: str) -> str:
    """Without what a spreadsheet adds: `15.0` is `15`, and `'=a` is `=a`."""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", re.sub(r"^'(?=[=+\-@\d])", "", text))


class Names:
    """Finds a known name from a cell that differs in letter case, spaces or the form of a whole number."""

    def __init__(self, kind: str, known: Iterable[str]) -> None:
        self.kind, self.known = kind, dict.fromkeys(known)
        self.loose: dict[str, list[str]] = defaultdict(list)
        for name in self.known:
            self.loose[self.key(name)].append(name)

    @staticmethod
    def key(text: str) -> str:
        return re.sub(r"^0+(?=\d+$)", "", re.sub(r"[\s_-]+", " ", gist(plain_name(text))))

    def find(self, text: str) -> str | None:
        if text in self.known:
            return str(text)
        close = self.loose.get(self.key(text), [])
        require(
            len(close) < 2, f"{self.kind} {text!r} could be {' or '.join(map(repr, close))}: spell it exactly"
        )
        return close[0] if close else None

    def __call__(self, text: str) -> str:
        name = self.find(text)
        if name is None:
            raise InputError(unknown(self.kind, str(text), self.known))
        return name
