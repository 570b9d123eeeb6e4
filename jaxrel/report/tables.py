"""Each kind of result as columns, and those as a pandas table or as HTML."""

import functools
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel.core.errors import InputError, is_traced
from jaxrel.core.status import Result, Status
from jaxrel.lifetime import Assessment, States
from jaxrel.lifetime.model.components import declared_random
from jaxrel.lifetime.posterior import system_of
from jaxrel.planning import Plan
from jaxrel.reliability import Estimate, Form, Posterior
from jaxrel.report import fits, studies
from jaxrel.report.findings import calibration_columns
from jaxrel.report.plots import flat

_SHOWN = 12  # rows in a notebook


@functools.singledispatch
def columns(result: Any) -> dict[str, Any]:
    raise InputError(f"a {type(result).__name__} has no table")


@columns.register
def _assessment(result: Assessment) -> dict[str, Any]:
    table: dict[str, Any] = {"year": result.years}
    for name in ("annual", "cumulative", "hazard"):
        band = getattr(result, name).to_dict()
        table |= {name: band["probability"], f"{name}_lower": band["lower"], f"{name}_upper": band["upper"]}
        table[f"{name}_beta"] = -ndtri(band["probability"])
    chances = np.exp(np.asarray(result.all_components.log_probability, float))
    return table | {f"component {name}": row for name, row in zip(result.names, chances, strict=True)}


@columns.register
def _estimate(result: Estimate) -> dict[str, Any]:
    numbers = result.probability, *result.interval.T, result.beta, result.cov, result.evaluations
    names = "probability", "lower", "upper", "beta", "cov", "evaluations"
    return {name: np.ravel(number) for name, number in zip(names, numbers, strict=True)}


@columns.register
def _form(result: Form) -> dict[str, Any]:
    if result.beta.ndim:
        return {"beta": result.beta.ravel(), "probability": result.probability.ravel()}
    point = flat(result.design_point)
    shares = flat(result.importance)
    return {
        "variable": list(point),
        "design_point": list(point.values()),
        "importance": [shares.get(n, 0.0) for n in point],
    }


@columns.register
def _samples(result: Posterior) -> dict[str, Any]:
    first = {name: values[0] for name, values in sorted(result.samples.items())}
    stacked = np.hstack([np.reshape(result.samples[name], (len(result.samples[name]), -1)) for name in first])
    return dict(zip(flat(first), stacked.T, strict=True))


@columns.register
def _states(result: States) -> dict[str, Any]:
    system = system_of(result)
    variables = result.variables()
    random = declared_random(system.components)
    values = {"damage": result.damage(system.years)} | {n: variables[n] for n in random[:16]}
    table: dict[str, Any] = {"component": system.components.names}
    for name, value in values.items():
        mean = result.mean(value)
        table |= {f"{name}_mean": mean, f"{name}_std": np.sqrt(result.mean((value - mean) ** 2))}
    return table


columns.register(calibration_columns)
for tabulation in (*fits.COLUMNS, *studies.COLUMNS):
    columns.register(tabulation)


@columns.register
def _plan(result: Plan) -> dict[str, Any]:
    return {
        name: [getattr(row, name) for row in result.inspections] for name in ("year", "component", "method")
    }


def to_pandas(result: Any) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install 'jaxrel[pandas]'") from error
    return pandas.DataFrame({name: np.asarray(column) for name, column in columns(result).items()})


def html_table(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """Every cell is escaped."""

    def text(cell: Any) -> str:
        return "" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else escape(str(cell))

    def line(cells: Any, tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


def as_html(result: Any) -> str | None:
    """Its summary, and a few rows of its table; None where plain text says all."""
    if is_traced(result) or (isinstance(result, Result) and result.status is not Status.OK):
        return None
    table = {name: np.asarray(column).tolist() for name, column in columns(result).items()}
    if isinstance(result, Assessment):
        table = {
            name: column
            for name, column in table.items()
            if name.startswith(("year", "annual")) or name in ("cumulative", "hazard")
        }
    rows = list(zip(*list(table.values())[:_SHOWN], strict=True))
    step = -(-len(rows) // _SHOWN) if isinstance(result, Assessment) else 1
    shown = rows[::-step][::-1][:_SHOWN] if rows else []
    more = f"<small>{len(shown)} of {len(rows)} rows; <code>to_pandas()</code> gives all.</small>" * (
        len(shown) < len(rows)
    )
    return f"<pre>{escape(repr(result))}</pre>{html_table(list(table)[:_SHOWN], shown)}{more}"
