"""A workbook's number as its cell's format shows it: with a unit, in thousands, or in percent."""

import operator
import re
from functools import lru_cache
from typing import NamedTuple

from jaxrel.files.tables.cells import Exact, Unusable, is_unit

_SECTION = re.compile(r'(?:"[^"]*"|\\.|[^;])+')
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*([+-]?\d*\.?\d+(?:[eE][+-]?\d+)?)]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
# Text that is shown as it stands: in quotes, escaped, as a currency, or a sign that needs no quotes.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*]|\[[^]]*]|[_*].|([<>])')
_THOUSANDS = re.compile(r"(?<=[0#?.]),+(?![0#?,])")  # commas that no digit follows: each divides by 1,000
_MAGNITUDES = {1: ("k", "tsd", "thousand"), 2: ("m", "mio", "million"), 3: ("b", "bn", "g", "billion")}
_LIMIT_SIGNS = "<", ">", "\u2264", "\u2265"


class _Format(NamedTuple):
    """What a format does to a number."""

    scale: float  # from the stored number to the one that is meant
    unit: str
    limit: str  # a sign such as < before it
    digits: int  # that it shows at least, before the point
    decimals: int


def as_shown(value: float, code: str) -> str:
    """The number that a person reads in a cell with the format `code`, before rounding."""
    if code == "General":
        return Exact(f"{value:.15g}")
    style = _understood(_section_for(value, code))
    number = Exact(f"{value * style.scale:.15g}")
    if style.scale != 1 and not style.unit:
        cause = f"its format shows as {number}: give the cell a plain format, and the number that is meant"
        return Unusable.because(f"{value:.15g}", cause)
    if style.limit:
        return f"{style.limit}{number} {style.unit}".strip()
    number.unit = style.unit
    if style.digits and not is_unit(style.unit):
        shown = f"{value:0{style.digits + style.decimals + (style.decimals > 0)}.{style.decimals}f}"
        number.shown = shown if float(shown) == value else ""
    return number


def _section_for(value: float, code: str) -> str:
    """The first whose condition holds, as in `[>=1000]0.0," MN";0" kN"`."""
    for section in _SECTION.findall(code):
        condition = _CONDITION.search(section)
        if condition is None or _COMPARISONS[condition[1]](value, float(condition[2])):
            return section
    return ""


@lru_cache(maxsize=2**10)
def _understood(section: str) -> _Format:
    literal = "".join(map("".join, _LITERAL.findall(section))).strip()
    bare = _LITERAL.sub("", section).strip()
    limit = literal[0] if literal.startswith(_LIMIT_SIGNS) else ""
    words = literal.removeprefix(limit).strip(" ()[]=")
    thousands = len("".join(_THOUSANDS.findall(bare)))
    if words.lower().rstrip(".") in _MAGNITUDES.get(thousands, ()):  # 2.5M is the stored 2,500,000
        thousands, words = 0, ""
    # Words that are no known unit are kept after the number, so that a quantity with a unit refuses them.
    after_number = not re.search(r"[0#?]", section[max(section.rfind('"'), section.rfind("\\") + 1) + 1 :])
    unknown = words if after_number and re.search(r"[^\W\d]", words) and not thousands else ""
    unit = next((text for text in (words, *words.split()[:1]) if is_unit(text) and text != "-"), unknown)
    zeros = re.fullmatch(r"(0+)(?:\.(0+))?", bare)
    return _Format(
        scale=100.0 ** bare.count("%") / 1000.0**thousands,
        unit="%" if "%" in bare else unit,
        limit=limit,
        digits=len(zeros[1]) if zeros else 0,
        decimals=len(zeros[2] or "") if zeros else 0,
    )
