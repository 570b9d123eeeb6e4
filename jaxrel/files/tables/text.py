"""A user's file as text: the one place that decodes."""

import codecs
import functools
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxrel.core.errors import InputError, require
from jaxrel.core.storage import FilePath, read_bytes

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western Europe first: it stands where nothing in the file speaks for another.
_PAGES = (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 1258, 874, 932, 936, 949, 950, 850, "mac-roman")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a"))
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")


class Source(NamedTuple):
    """A file's content, and the name that messages give it."""

    name: str
    content: bytes

    @staticmethod
    def at(path: FilePath) -> "Source":
        return Source(str(Path(path)), read_bytes(path))


def decode(source: Source, known: Iterable[str] = ()) -> str:
    """With `\\n` for every line end. A code page is told by the `known` names that it makes appear."""
    data = source.content
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    zeros = [data[side:2000:2].count(0) / len(data[:2000] or b" ") for side in (0, 1)]
    if encoding is None and max(zeros) > 0.15 > 10 * min(zeros):
        encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or data.startswith(codecs.BOM_UTF8):
            raise InputError(f"{source.name}: it is cut short or damaged at byte {error.start}") from error
        names = [gist(name) for name in known if not name.isascii()][:200]
        pages = (page if isinstance(page, str) else f"cp{page}" for page in _PAGES)

        def found(page: str) -> int:
            return sum(map(gist(data[: 2**18].decode(page, "replace")).__contains__, names))

        text = data.decode(max(pages, key=found), "replace")
    require("\0" not in text, f"{source.name}: it is no text; save it as CSV in UTF-8, or as xlsx")
    return unicodedata.normalize("NFC", re.sub("\r+\n?", "\n", text).translate(_INVISIBLE))


def looks_garbled(name: str) -> bool:
    """Whether it reads like another alphabet's name under the Western code page."""
    western = re.search(
        "[\u00c0-\u00ff]{3}|[^\\W\\d][\u00a1-\u00af\u00b9-\u00bf]|[\u00b3\u00b9][^\\W\\d]", name
    )
    return "\ufffd" in name or bool(western)


@functools.lru_cache(maxsize=2**14)
def gist(label: str) -> str:
    """What is left of a label without the differences that are likely slips."""
    plain = unicodedata.normalize("NFKC", label).translate(_DASHES).casefold()
    return " ".join(plain.split()).rstrip(". ")
