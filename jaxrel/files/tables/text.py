"""A user's file as text: the one place that decodes."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxrel.core.errors import require
from jaxrel.core.storage import FilePath, read_bytes

_UNICODE = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
# Western Europe first: it stands where no name of the case speaks for another.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 1258, 874, 932, 949, 850)),
    *("gb18030", "big5hkscs", "mac-roman"),
)
_NAMES_TRIED = 200
_BYTES_SEARCHED = 2**18
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a")) | {0xA0: " "}
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}  # as East Asian keyboards type
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")


class Source(NamedTuple):
    """A file's content, and the name that messages give it."""

    name: str
    content: bytes

    @staticmethod
    def at(path: FilePath) -> "Source":
        return Source(str(Path(path)), read_bytes(path))


def decode(source: Source, known: Iterable[str] = ()) -> str:
    """With `\\n` for every line end. It is Unicode, or in the code page that spells the `known` names."""
    text = source.content.decode(encoding_of(source, known), "replace")
    require("\0" not in text, f"{source.name}: it is no text; save it as CSV in UTF-8, or as xlsx")
    return as_seen(re.sub("\r+\n?", "\n", text))


def encoding_of(source: Source, known: Iterable[str] = ()) -> str:
    import chardet

    data = source.content
    page = _page_that_spells(known, data)
    found = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=[*_UNICODE, page], no_match_encoding=page
    )
    return found["encoding"] or page  # it names none for text with control codes


def as_seen(text: str) -> str:
    """Without the differences that nobody can see."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def _page_that_spells(known: Iterable[str], data: bytes) -> str:
    """A table has too few letters to tell code pages apart by statistics, but it repeats the case's names."""
    names = [gist(name) for name in known if not name.isascii()][:_NAMES_TRIED]

    def spelt(page: str) -> int:
        text = gist(data[:_BYTES_SEARCHED].decode(page, "replace"))
        return sum(name in text for name in names)

    return max(_CODE_PAGES, key=spelt) if names else _CODE_PAGES[0]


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
