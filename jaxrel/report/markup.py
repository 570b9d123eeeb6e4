"""The pieces of the report's HTML. Whatever text they are given stays text."""

from collections.abc import Iterable, Sequence
from html import escape

from jaxrel.report.figures import Picture
from jaxrel.report.tables import html_table
from jaxrel.report.wording import Rows

_SHORT = 15  # rows of a table that is kept on one page


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if text else ""


def heading(text: str, level: int = 3) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def image(figure: Picture, description: str, style: str = "") -> str:
    return f'<img class="{style}" alt="{escape(description)}" src="{figure.as_uri()}">'


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return f'<div class="{"short" * (len(rows) <= _SHORT)}">{html_table(header, rows)}</div>'


def blocks(parts: Iterable[str | Rows | None]) -> list[str]:
    return [paragraph(part) if isinstance(part, str) else table(*part) for part in parts if part]


def css_string(text: str) -> str:
    """Every character as an escape, so that none can end the string or the style sheet."""
    return '"' + "".join(f"\\{ord(character):06x}" for character in text) + '"'
