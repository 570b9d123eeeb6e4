"""A program's input files, and how numbers are written into them."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.storage import MAX_BYTES, read_bytes

PLACEHOLDER = re.compile(rb"\{\{ *([^\W\d][\w.-]*) *(?:\[(\d+(?: *, *\d+)*)\])?(?::([^{}\n]*?))? *\}\}")
_FORMAT = re.compile(r"(?P<flags>[^,_]*?)(?P<width>\d*)(?:\.\d+)?(?P<notation>[eEfFgG]?)")
_DEFAULT_FORMAT = ".12e"
_LONGEST = 20  # characters of that format, which is all that many solvers read of a field
# The rounding that a format may cause, as a share of the value's spread among runs, or else of the value.
_OF_SPREAD = 0.03
_OF_VALUE = 1e-3
_MOST_OF_SPREAD = 0.25  # in a field that has no room for more digits


class Template:
    """An input file or a folder of them.

    Attributes:
        files: The content of each, by its path within a run's folder.
        fixed: Those of them that name no variable.
    """

    def __init__(self, source: Path) -> None:
        paths = {Path(source.name): source}
        if source.is_dir():
            paths = {path.relative_to(source): path for path in sorted(source.rglob("*")) if path.is_file()}
            size = sum(path.stat().st_size for path in paths.values())
            require(size <= MAX_BYTES, f"{source}: larger than the limit of {MAX_BYTES >> 20} MB")
        self.files = {name: read_bytes(path) for name, path in paths.items()}
        self.permissions = {name: path.stat().st_mode & 0o777 for name, path in paths.items()}
        self.fixed = {
            name for name, text in self.files.items() if not (is_text(text) and PLACEHOLDER.search(text))
        }
        require(len(self.fixed) < len(paths), f"{source}: it names no variable; write one as {{{{name}}}}")
        self._least_spread: dict[str, np.ndarray] = {}  # NaN for an element that has never varied
        self._largest_spread: dict[str, np.ndarray] = {}

    def note_spread(self, runs: Mapping[str, np.ndarray]) -> None:
        """Learn how finely each variable must be written, from runs that are to be told apart."""
        for name, values in runs.items():
            spread = np.where(np.ptp(values, axis=0) > 0, values.std(0), np.nan)
            if name not in self._least_spread or self._least_spread[name].shape != spread.shape:
                self._least_spread[name] = self._largest_spread[name] = spread
            self._least_spread[name] = np.fmin(self._least_spread[name], spread)
            self._largest_spread[name] = np.fmax(self._largest_spread[name], spread)

    def filled(self, values: Mapping[str, Any]) -> dict[Path, bytes]:
        """The files for one run."""

        def fill(name: Path, content: bytes) -> bytes:
            return PLACEHOLDER.sub(lambda found: self._written(name, found, values).encode(), content)

        return {name: text if name in self.fixed else fill(name, text) for name, text in self.files.items()}

    def _written(self, file: Path, found: re.Match[bytes], values: Mapping[str, Any]) -> str:
        """The number that a placeholder stands for."""
        name, index, style = (part.decode("latin-1") for part in found.groups(b""))
        place = f"{file}: {found[0].decode('latin-1')}"
        require(name in values, f"{place}: {unknown('variable', name, values)}")
        array = np.asarray(values[name], float)
        position = tuple(int(number) for number in index.split(",") if number)
        fits = len(position) == array.ndim and all(np.less(position, array.shape))
        require(fits, f"{place}: {name!r} has shape {array.shape}; name one number of it, counting from 0")
        value = float(array[position])
        spreads = (known.get(name) for known in (self._least_spread, self._largest_spread))
        least, largest = (
            np.nan if spread is None or spread.shape != array.shape else spread[position]
            for spread in spreads
        )
        allowed = _OF_VALUE * abs(value) if np.isnan(least) else _OF_SPREAD * least
        try:
            text, error = _with_enough_digits(value, style or _DEFAULT_FORMAT, allowed)
        except ValueError as cause:
            raise InputError(f"{place}: {style!r} is no format for a number, as .6e or 10.4f are") from cause
        require(
            not style or not error > np.fmax(allowed, _MOST_OF_SPREAD * largest),
            f"{place}: the format {style!r} has no room for the digits of {value!r}, and writes "
            f"{text.strip()}: give a wider field, or other units",
        )
        return text


def is_text(content: bytes) -> bool:
    return b"\0" not in content


def _with_enough_digits(value: float, style: str, allowed: float) -> tuple[str, float]:
    """The value as text, and its rounding error.

    It is in this `style` if that rounds by no more than is `allowed`, and fits its own width. Otherwise it
    has all the digits for which the width has room, since columns matter to a solver and decimals do not.
    """

    def error(text: str) -> float:
        return abs(float(text) - value)

    text = format(value, style)
    parts = _FORMAT.fullmatch(style)
    if parts is None or not re.fullmatch(r" *[-+]?[\d.]+([eE][-+]\d+)? *", text):  # such as a percentage
        return text, 0.0
    width = int(parts["width"] or 0)
    if error(text) <= allowed and len(text) <= (width or len(text)):
        return text, error(text)
    fitting = list(_within(value, parts, width or _LONGEST))
    # A blank at the field's edge may be all that parts it from its neighbour.
    parted = [other for other in fitting if other != other.strip() and error(other) <= allowed]
    alike = [
        o for o in parted or fitting if ("e" in o.lower()) == ("e" in text.lower()) and error(o) <= allowed
    ]
    best = min(alike or parted or fitting or [text], key=error)
    return best, error(best)


def _within(value: float, parts: re.Match[str], room: int) -> Iterator[str]:
    """The ways to write the value in so many characters. Each has a point, or Fortran would imply one."""
    for notation in "fE" if parts["notation"].isupper() else "fe":
        for decimals in range(1, room):
            text = format(value, f"{parts['flags']}{parts['width']}.{decimals}{notation}")
            if len(text) <= room:
                yield text
