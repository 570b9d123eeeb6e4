"""The structure in 3D, or as a plain grid, coloured by each component's probability to have failed."""

from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, to_hex
from nicegui import run, ui

from jaxrel.app.widgets import blocks
from jaxrel.core.figures import BLUE
from jaxrel.files import Case
from jaxrel.files.case.drawing import Drawing
from jaxrel.lifetime import Assessment
from jaxrel.lifetime.plots import HEAT, heat_range
from jaxrel.report import frames
from jaxrel.structures import Frame

_UNKNOWN = "#cfd4da"
_STEEL = "#9aa5b1"
_FEW_BARS = 24  # more are drawn thinner, with smaller balls
_SHADES = 32
_MOST_LABELS = 60
_MOST_NAMED_CELLS = 150  # more are small squares, which show their name when pointed at
# One handler for the whole grid: an element for each of a thousand cells makes the page slow.
_ON_CELL = "(event) => event.target.dataset.number && emit(Number(event.target.dataset.number))"
_FPS = 15
_LABEL = (
    "font: 700 11px sans-serif; color: white; text-shadow: 0 0 2px #000, 0 0 3px #000; pointer-events: none"
)


class ModelView:
    def __init__(self, case: Case, on_pick: Callable[[str], Any]) -> None:
        self.names = case.system.components.names
        self.on_pick = on_pick
        self.parts: dict[int, Any] = {}
        self.colours: dict[int, str] = {}
        self.scene: ui.scene | None = None
        self.state = {"busy": False, "pointed_at": False}
        frame = case.system.structure
        own_bars = (
            isinstance(frame, Frame)
            and case.drawing
            and len(case.drawing.bars) == len(frame.model.layout.bars)
        )
        self.yielding = (
            set(frames.yielding(frame)[0].tolist()) if own_bars and isinstance(frame, Frame) else set()
        )
        if (drawing := case.drawing) is None:
            self._grid()
        else:
            self._scene(drawing)
        with ui.column().classes("w-full gap-0"):
            stops = ", ".join(to_hex(colormaps[HEAT](share)) for share in np.linspace(0, 1, 9))
            ui.element().classes("w-full h-2 rounded").style(
                f"background: linear-gradient(to right, {stops})"
            )
            with ui.row().classes("w-full justify-between text-xs text-slate-600"):
                self.ticks = [ui.label() for _ in range(5)]
        if isinstance(frame, Frame):
            self._capacities(case)

    def _capacities(self, case: Case) -> None:
        """They take some solving, so they wait until they are opened."""

        async def fill(event: Any) -> None:
            if event.value:
                account = await run.io_bound(frames.account, case)
                with box.clear():
                    blocks(
                        [
                            "Blue bars yield when the intact frame collapses." * bool(self.yielding),
                            *(account or ()),
                        ]
                    )

        with ui.expansion("Capacities and the governing mechanism", on_value_change=fill).classes(
            "frame w-full"
        ):
            box = ui.column().classes("w-full")

    def _grid(self) -> None:
        self.grid = ui.html("", sanitize=False).classes("cells w-full")  # its names are escaped
        self.grid.classes("small" * (len(self.names) > _MOST_NAMED_CELLS))
        self.grid.on("click", lambda event: self.on_pick(self.names[event.args]), js_handler=_ON_CELL)
        self._fill_grid([_UNKNOWN] * len(self.names))

    def _fill_grid(self, colours: list[str]) -> None:
        named = len(self.names) <= _MOST_NAMED_CELLS
        cells = []
        for number, (name, colour) in enumerate(zip(map(escape, self.names), colours, strict=True)):
            dark = named and int(colour[3:5], 16) < 110
            style = f"background:{colour}" + ";color:white" * dark
            attributes = f'data-number="{number}" title="{name}" style="{style}"'
            cells.append(f'<div class="cell" {attributes}>{name * named}</div>')
        self.grid.content = "".join(cells)

    def _scene(self, drawing: Drawing) -> None:
        points = np.array(
            [*(end for bar in drawing.bars for end in bar), *(mark.centre for mark in drawing.marks)]
        )
        middle = (points.max(0) + points.min(0)) / 2
        extent = np.ptp(points, axis=0)
        scale = 10 / extent.max()
        size_of_parts = min(_FEW_BARS / max(len(drawing.bars), 1), 1) ** 0.5

        def place(point: Any) -> list[float]:
            return ((np.array(point) - middle) * scale).tolist()

        camera = ui.scene.perspective_camera(fov=30)
        lying = extent[2] < 0.4 * extent.max()
        camera.x, camera.y, camera.z = (-10.5, -12.5, 6.5) if lying else (7, -20, 3)
        camera.look_at_x = -0.5 * lying
        options: dict[str, Any] = {
            "grid": False,
            "background_color": "#f4f6f8",
            "click_events": ["click"],
            "fps": _FPS,
        }
        with ui.scene(height=520, camera=camera, on_click=self._clicked, **options).classes(
            "w-full"
        ) as scene:
            self.scene = scene.on("pointerenter", lambda: self.pace(pointed_at=True), [])
            scene.on("pointerleave", lambda: self.pace(pointed_at=False), [])
            for number, (start, end) in enumerate(drawing.bars):
                axis = np.subtract(end, start)
                bar = scene.cylinder(
                    0.075 * size_of_parts, 0.075 * size_of_parts, float(np.linalg.norm(axis)) * scale, 16
                )
                bar.move(*place(np.add(start, end) / 2)).rotate_R(_turned_onto(axis))
                bar.material(BLUE if number in self.yielding else _STEEL)
            for index, centre, size in drawing.marks:
                part = (
                    scene.sphere(0.25 * size_of_parts, 24, 16)
                    if size is None
                    else scene.box(*(side * scale for side in size))
                )
                self.parts[index] = part.move(*place(centre)).with_name(str(index))
                if len(drawing.marks) <= _MOST_LABELS:
                    short = len(self.names[index]) <= 3  # then it fits on the ball
                    x, y, z = place(centre)
                    scene.text(self.names[index], _LABEL).move(x, y, z + 0.42 * (not short))

    def pace(self, **state: bool) -> None:
        """Without a graphics card, drawing takes half the cores that an assessment needs."""
        self.state |= state
        if self.scene is not None:
            self.scene.props["fps"] = 1 if self.state["busy"] and not self.state["pointed_at"] else _FPS
            self.scene.update()

    def _clicked(self, event: Any) -> None:
        hits = [hit.object_name for hit in event.hits if (hit.object_name or "").isdigit()]
        if hits:
            self.on_pick(self.names[int(hits[0])])

    def show(self, result: Assessment | None, year: int) -> None:
        colours = [_UNKNOWN] * len(self.names)
        if result is not None:
            chances = np.exp(np.asarray(result.all_components.log_probability, float))
            low, high = heat_range(chances)
            shades = np.round(LogNorm(low, high)(chances[:, year - 1].clip(low)) * _SHADES) / _SHADES
            palette = {shade: to_hex(colormaps[HEAT](shade)) for shade in set(shades.tolist())}
            colours = [palette[shade] for shade in shades.tolist()]
            for tick, value in zip(self.ticks, np.geomspace(low, high, len(self.ticks)), strict=True):
                tick.text = f"{value:.0e}".replace("e-0", "e-").replace("e+00", "")
        if self.scene is None:
            self._fill_grid(colours)
        for index, part in self.parts.items():
            if self.colours.get(index) != (colour := colours[index]):
                self.colours[index] = colour
                part.material(colour)


def _turned_onto(axis: np.ndarray) -> list[list[float]]:
    """The rotation that takes a cylinder's own axis, y, onto this one."""
    y = axis / np.linalg.norm(axis)
    x = np.cross(y, np.eye(3)[np.abs(y).argmin()])
    x /= np.linalg.norm(x)
    return np.array([x, y, np.cross(x, y)]).T.tolist()
