"""Small parts that the page and its panels share."""

import threading
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from nicegui import run, ui

from jaxrel.core.picture import Picture
from jaxrel.report.page import TEMPLATES
from jaxrel.report.wording import Rows

Attempt = Callable[..., Awaitable[None]]  # runs a change, and shows the reason if it is refused
_DRAWING = threading.Lock()  # Matplotlib's fonts and its parser of formulas are shared


async def drawn(draw: Callable[[], Any]) -> Any:
    """Off the event loop, and one at a time."""

    def locked() -> Any:
        with _DRAWING:
            return draw()

    return await run.io_bound(locked)


class Chart:
    def __init__(self) -> None:
        self.image = ui.element("img").classes("chart w-full")
        self.turn = 0
        self.image.visible = False

    async def show(self, draw: Callable[[], Picture] | None) -> None:
        """With nothing to draw, the last picture fades."""
        self.turn = turn = self.turn + 1
        uri = None if draw is None else await drawn(lambda: draw().as_uri())
        if turn == self.turn:
            self.image.style(f"opacity: {1 if uri else 0.25}")
            if uri:
                self.image.props["src"] = uri
                self.image.visible = True
                self.image.update()


def blocks(parts: Iterable[str | Rows | None]) -> None:
    """Sentences and tables, as the report shows them."""
    macros: Any = TEMPLATES.get_template("blocks.html").module
    ui.html(str(macros.blocks(parts)), sanitize=False).classes("numbers w-full")  # the template escapes
