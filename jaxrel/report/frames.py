"""A frame's capacities, its reserve strength and its governing mechanism, in words and as a picture."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxrel.core.errors import first_few
from jaxrel.core.figures import BLUE, GREY, LEGEND, RED
from jaxrel.files import Case
from jaxrel.lifetime.model.system import dimension, values_of
from jaxrel.report.wording import Rows, counted
from jaxrel.structures import Frame
from jaxrel.structures.limit_analysis import WAYS
from jaxrel.structures.weakening import unweakened
from jaxrel.variables import Marginal

if TYPE_CHECKING:
    from jaxrel.core.picture import Picture

_HUNDRED_YEARS = 2.3263479  # the standard normal of a yearly chance of 1 %
_YIELDS = 0.01  # of the most plastic work in any bar: a bar with less is taken as rigid
_SHOWN = 12  # single losses
_VERBS = "yield in tension", "yield or buckle in compression", "form hinges", "twist"


def _frame(case: Case) -> Frame | None:
    structure = unweakened(case.system.structure)
    return structure if isinstance(structure, Frame) else None


def _design_load(case: Case) -> float | None:
    """The load of a hundred years, at the medians of the load's variables and after any change."""
    load = case.system.load
    values = values_of(load.variables, np.zeros(dimension(load.variables)))
    annual = load.distribution(values)
    yearly = annual.from_normal(_HUNDRED_YEARS) if isinstance(annual, Marginal) else annual
    factor = 1 if case.system.load_factors is None else np.max(case.system.load_factors)
    total = float(factor * yearly + values.get("permanent", 0))
    return total if total > 0 else None


def yielding(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """In the intact frame's mechanism: the bars that yield, by falling work; and how each bar would."""
    work = frame.model.intact[0].work
    by_way = work @ np.eye(len(_VERBS))[WAYS + (np.arange(len(WAYS)) > 0)]
    total = work.sum(1)
    return np.argsort(-total, kind="stable")[: np.sum(total > _YIELDS * total.max())], by_way.argmax(1)


def account(case: Case) -> list[str | Rows]:
    """Sentences and a table; nothing unless the structure is a frame."""
    return [] if (frame := _frame(case)) is None else list(_account(case, frame))


def _account(case: Case, frame: Frame) -> Iterator[str | Rows]:
    model, names = frame.model, case.system.member_names
    intact, *alone = frame.with_single_losses().on_host(np.eye(len(names) + 1, len(names), -1, bool))
    design = _design_load(case)
    ratio = (
        ""
        if design is None
        else f" Its reserve strength ratio is {intact / design:.2f}, on the 100-year load of {design:.4g}."
    )
    yield (
        f"The frame has {counted(len(model.layout.nodes), 'node')} and "
        f"{counted(len(model.layout.bars), 'bar')}. "
        f"Intact, it carries {intact:.4g} times its load pattern.{ratio}"
    )
    bars, way = yielding(frame)
    ways = [
        f"{verb}: {first_few([model.layout.bars[bar] for bar in bars[way[bars] == number]])}"
        for number, verb in enumerate(_VERBS)
        if number in way[bars]
    ]
    yield (
        f"The governing mechanism is that of {model.titles[model.intact[0].case]}. Bars that "
        f"{'; that '.join(ways)}."
    )
    weakest = np.argsort(alone, kind="stable")[:_SHOWN]
    yield (
        ("member lost", "capacity", "of the intact", *["reserve strength ratio"] * (design is not None)),
        [
            (
                names[i],
                f"{alone[i]:.4g}",
                f"{alone[i] / intact:.0%}",
                *([f"{alone[i] / design:.2f}"] if design else []),
            )
            for i in weakest
        ],
    )
    if len(names) > _SHOWN:
        yield f"Those are the {_SHOWN} weakest of {len(names):,} single losses."
    if model.is_large:
        yield "For this table, each was solved under the two load cases that pull and push that member most."
    if float(frame.scale) != 1:
        yield (
            f"All capacities are {float(frame.scale):.3g} times those of limit analysis, to match the "
            "intact pushover."
        )
    yield "Limit analysis leaves out the failure of joints and piles, and effects of the second order."


def picture(case: Case) -> "Picture | None":
    """The frame in three dimensions, or in its plane, with the bars that yield in the governing mechanism."""
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    from jaxrel.core.picture import Picture

    if (frame := _frame(case)) is None:
        return None
    layout = frame.model.layout
    places = layout.places[:, [0, 2, 1]] if layout.plane else layout.places
    figure = Picture(figsize=(5.2, 5.2), layout="constrained")
    axes = figure.add_subplot(projection="3d", proj_type="ortho", computed_zorder=False)
    axes.view_init(*((0, -90) if layout.plane else (14, -68)))
    every = np.arange(len(layout.bars))
    lots = (
        (every, GREY, 0.8, "bars"),
        (frame.model.members, BLUE, 1.0, "can be lost"),
        (yielding(frame)[0], RED, 2.0, "yield at collapse"),
    )
    for bars, colour, width, label in lots:
        axes.add_collection3d(
            Line3DCollection(places[layout.ends[bars]], colors=colour, linewidths=width, label=label)
        )
    axes.plot(*places[layout.held.any(1)].T, "^", color="black", markersize=5, label="supports")
    extent = np.ptp(places, axis=0).clip(1e-3 * np.ptp(places, axis=0).max())
    low = places.min(0)
    axes.set(**{f"{name}lim": (a, a + size) for name, a, size in zip("xyz", low, extent, strict=True)})
    axes.set_box_aspect(extent, zoom=0.88)
    axes.set_axis_off()
    figure.legend(loc="outside upper center", ncols=4, **LEGEND)
    return figure
