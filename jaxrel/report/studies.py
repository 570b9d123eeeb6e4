"""The plots and tables of sensitivities and of a code's calibration."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrel.codes import CodeCalibration
from jaxrel.reliability.sensitivity import FailureImportance, SobolIndices
from jaxrel.reliability.sensitivity.elements import by_element
from jaxrel.report.figures import AMBER, BLUE, GREY, RED, Picture, name_rows, new

_MOST_BARS = 20
_MOST_PANELS = 3
_MOST_MARKS = 5000


def _with_interval(name: str, values: Any, intervals: Any) -> dict[str, np.ndarray]:
    lower, upper = np.transpose(list(by_element(intervals, 1).values()))
    return {name: np.array(list(by_element(values).values())), f"{name}_lower": lower, f"{name}_upper": upper}


def sobol_columns(result: SobolIndices) -> dict[str, Any]:
    first = _with_interval("first", result.first, result.first_interval)
    return (
        {"input": list(by_element(result.first))}
        | first
        | _with_interval("total", result.total, result.total_interval)
    )


def importance_columns(result: FailureImportance) -> dict[str, Any]:
    moved = {name: list(by_element(getattr(result, name)).values()) for name in ("shift", "spread")}
    shares = _with_interval("importance", result.importance, result.interval)
    return {"variable": list(by_element(result.importance))} | shares | moved


def code_columns(result: CodeCalibration) -> dict[str, Any]:
    own = {"beta": result.beta, "initial_beta": result.initial_beta, "governing": result.governing}
    plain = {name: column for name, column in result.situations.items() if column.ndim == 1}
    return {f"situation {name}" if name in own else name: column for name, column in plain.items()} | own


def _bars(
    axes: Axes, table: dict[str, Any], name: str, rows: np.ndarray, offset: float, **style: Any
) -> None:
    places = np.arange(len(rows)) + offset
    axes.barh(places, table[name][rows], **style)
    axes.hlines(
        places, table[f"{name}_lower"][rows], table[f"{name}_upper"][rows], color="black", linewidth=1
    )


def sobol_plot(result: SobolIndices) -> Picture:
    table = sobol_columns(result)
    rows = np.argsort(-table["total"])[:_MOST_BARS]
    figure, (axes,) = new(size=(6.4, 1.4 + 0.36 * len(rows)))
    _bars(axes, table, "first", rows, -0.2, height=0.4, color=BLUE, label="first-order")
    _bars(axes, table, "total", rows, 0.2, height=0.4, color=AMBER, label="total")
    name_rows(axes, [table["input"][row] for row in rows])
    axes.set(xlabel="share of the variance, with its 95 % interval", title="Sobol' indices")
    axes.legend(frameon=False, fontsize=8)
    return figure


def importance_plot(result: FailureImportance) -> Picture:
    table = importance_columns(result)
    rows = np.argsort(-table["importance"])[:_MOST_BARS]
    figure, (axes,) = new(size=(6.4, 1.2 + 0.26 * len(rows)))
    _bars(axes, table, "importance", rows, 0, color=BLUE)
    name_rows(axes, [table["variable"][row] for row in rows])
    axes.set(xlabel="share, with its 95 % interval", title="Importance for failure")
    return figure


def code_plot(result: CodeCalibration) -> Picture:
    """The indices against each of the first columns that vary."""
    varied = {
        name: column
        for name, column in result.situations.items()
        if column.ndim == 1 and np.any(column != column[0])
    }
    shown = list(varied.items())[:_MOST_PANELS] or [("situation", np.arange(len(result.beta)))]
    rows = np.random.default_rng(0).permutation(len(result.beta))[:_MOST_MARKS]
    size = 5 if len(rows) < 100 else 2
    figure, panels = new(len(shown), (max(3.1 * len(shown), 6.4), 3.6))
    for axes, (name, column) in zip(panels, shown, strict=True):
        axes.plot(
            column[rows],
            result.initial_beta[rows],
            "o",
            color=GREY,
            alpha=0.4,
            markersize=size,
            label="first guess",
        )
        axes.plot(column[rows], result.beta[rows], "o", color=BLUE, markersize=size, label="calibrated")
        for number, target in enumerate(np.unique(result.target)[:_MOST_BARS]):
            axes.axhline(target, color=RED, linewidth=1, label="_" * number + "target")
        axes.set_xlabel(name, parse_math=False)
    panels[0].set_ylabel("reliability index")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=8
    )
    figure.suptitle(
        ", ".join(f"{name} {value:.3g}" for name, value in result.factors.items()),
        parse_math=False,
        fontsize=11,
    )
    return figure


PLOTS = sobol_plot, importance_plot, code_plot
COLUMNS = sobol_columns, importance_columns, code_columns
