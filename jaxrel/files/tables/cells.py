"""Numbers, units and names, as people write them in a cell."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterable

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.tables.text import FULL_WIDTH, gist

BLANKS = ("", "-", "--", "n/a", "na", "n.a", "#n/a", "null", "nan", "none")
_NUMBER = re.compile(r"([+-]?)\s?([\d.,](?:[\d.,]|[\s'\u2019](?=\d{3}))*)([eE][+-]?\d+)?\s*(.*)", re.ASCII)
_AS_ASCII = FULL_WIDTH | {0xA0: ord(" "), 0x202F: ord(" "), 0x2009: ord(" "), 0x2212: ord("-")}
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# in metres and newtons
_INCH = 0.0254
_FOOT = 0.3048
_POUND = 4.4482216152605
_KIP = 1000 * _POUND
_TONNE = 9806.65  # its weight under standard gravity
# Each in SI units, under all its spellings.
_SPELLINGS: dict[str, dict[str, float]] = {
    "length": {
        "\u03bcm um micron microns": 1e-6,
        "mm millimetre millimetres millimeter millimeters": 1e-3,
        "cm": 1e-2,
        "m metre metres meter meters": 1,
        "mil mils thou": _INCH / 1000,
        'in inch inches " \u201d \u2032\u2032': _INCH,
        "ft foot feet": _FOOT,
    },
    "force": {
        "n": 1,
        "kn": 1e3,
        "mn": 1e6,
        "kg kgf": _TONNE / 1000,
        "t te tf tonne tonnes": _TONNE,
        "lbf lb lbs": _POUND,
        "kip kips klbf": _KIP,
    },
    "force per length": {
        "n/m": 1,
        "kn/m n/mm": 1e3,
        "mn/m": 1e6,
        "t/m te/m tf/m tonnes/m": _TONNE,
        "lbf/ft lb/ft plf": _POUND / _FOOT,
        "kip/ft kips/ft klf": _KIP / _FOOT,
    },
    "moment": {"knm kn-m": 1e3, "mnm mn-m": 1e6, "kip-ft ft-kip": _KIP * _FOOT, "kip-in": _KIP * _INCH},
    "stress": {
        "pa n/m2": 1,
        "kpa kn/m2": 1e3,
        "mpa n/mm2 n/mm^2": 1e6,
        "gpa": 1e9,
        "psf": _POUND / _FOOT**2,
        "ksf": _KIP / _FOOT**2,
        "psi": _POUND / _INCH**2,
        "ksi": _KIP / _INCH**2,
    },
    "share": {"-": 1, "%": 0.01},
    "time": {"year years yr yrs y a": 1},
}
_UNITS = {
    unit: (kind, size)
    for kind, sizes in _SPELLINGS.items()
    for spellings, size in sizes.items()
    for unit in spellings.split()
}
_GUARDED = re.compile(r"'[=+\-@\d]")
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0{1,2}")
_PLAIN_NUMBER = re.compile(r"\d{1,15}(\.(\d{1,2}|\d{4,15}))?", re.ASCII)  # as most are, and in no doubt
_INCH_FRACTION = re.compile(r"(?:(\d{1,6})[ -])?(\d{1,3})/(2|4|8|16|32|64)(?!\d)\s*(.*)")


class Exact(str):
    """A number that a workbook held as one, so that its point is a decimal point.

    Its format may add a `unit`, or have it `shown` with more zeros.
    """

    unit = ""
    shown = ""


class Unusable(str):
    """A workbook's cell that is refused if it is needed, for a `cause` that follows the word "which"."""

    cause = ""
    struck = False  # through

    @classmethod
    def because(cls, text: str, cause: str, *, struck: bool = False) -> "Unusable":
        cell = cls(text)
        cell.cause = cause
        cell.struck = struck
        return cell


def is_blank(text: str) -> bool:
    return text == "" or gist(text) in BLANKS


def is_number(text: str) -> bool:
    """Whether it is a number, perhaps with a known unit."""
    found = _parts(text)
    return found is not None and any(map(str.isdigit, found[2])) and (not found[4] or is_unit(found[4]))


def _parts(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(text.translate(_AS_ASCII).removeprefix("'"))


def decimal_mark(text: str) -> str | None:
    """The mark that this cell shows to be the decimal one, if any."""
    found = None if isinstance(text, Exact) else _parts(text)
    if found is None or (_EITHER.fullmatch(found[2]) and not found[3]):
        return None
    marks = re.sub(r"[^.,]", "", found[2])
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else None


def number_and_unit(text: str, usual_mark: str | None) -> tuple[float, str]:
    """`usual_mark` is the decimal mark of the cell's column, if that is known."""
    if isinstance(text, Exact):
        return float(text), text.unit
    if _PLAIN_NUMBER.fullmatch(text):
        return float(text), ""
    if (inches := _INCH_FRACTION.fullmatch(text)) and _UNITS.get(gist(inches[4])) == _UNITS["in"]:
        return int(inches[1] or 0) + int(inches[2]) / int(inches[3]), inches[4]
    found = _parts(text)
    require(
        found is not None and re.search(r"\d", found[2]) is not None, f"must be a plain number, not {text!r}"
    )
    assert found is not None
    sign, digits, exponent, unit = found.groups()
    if _EITHER.fullmatch(digits) and not exponent:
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
    return gist(text) in _UNITS


def same_unit(one: str, other: str) -> bool:
    return _UNITS.get(gist(one), gist(one)) == _UNITS.get(gist(other), gist(other))


def convertible(unit: str, wanted: str) -> bool:
    return is_unit(unit) and is_unit(wanted) and _UNITS[gist(unit)][0] == _UNITS[gist(wanted)][0]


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
    require(convertible(unit, wanted), f"is in {unit}, which cannot be turned into the case's {wanted}")
    return float(f"{value * _UNITS[gist(unit)][1] / _UNITS[gist(wanted)][1]:.14g}")


def plain_name(text: str) -> str:
    """Without what a spreadsheet adds: `15.0` is `15`, and `'=a` is `=a`."""
    name = text[1:] if _GUARDED.match(text) else str(text)
    whole = _WHOLE_NUMBER.fullmatch(name)
    return whole[1] if whole else name


class Names:
    """Finds a known name from a cell that differs in letter case, spaces or the form of a whole number."""

    def __init__(self, kind: str, known: Iterable[str]) -> None:
        self.kind = kind
        self.known = dict.fromkeys(known)
        self.loose: dict[str, list[str]] = defaultdict(list)
        for name in self.known:
            self.loose[self.key(name)].append(name)

    @staticmethod
    @functools.lru_cache(maxsize=2**14)
    def key(text: str) -> str:
        return re.sub(r"^0+(?=\d+$)", "", re.sub(r"[\s_-]+", " ", gist(plain_name(text))))

    def find(self, text: str) -> str | None:
        if isinstance(text, Exact) and text.shown in self.known:
            return text.shown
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
