"""What the checks of the input cost: tracing the limit state at each call, and reading a long table."""

import io
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import openpyxl

import jaxrel as rel
from benchmarks.common import print_table, seconds
from jaxrel.lifetime.model.checks import MAX_OBSERVATIONS
from jaxrel.reliability.form.first_order import solve_form
from jaxrel.reliability.problem import Problem

COLUMNS = "year", "component", "method", "result", "value", "report"


def median_time(call):
    return np.median([seconds(call)[0] for _ in range(30)])


def tracing(terms):
    """The baseline calls the same kernel with a problem that it keeps, and would miss a changed constant."""
    x = rel.RandomVector({"r": rel.Lognormal(mean=150, cov=0.2), "s": rel.Gumbel(mean=50, std=20)})

    def g(v):
        return v["r"] - v["s"] + sum(1e-3 * jnp.sin(v["s"] / (50 + i)) for i in range(terms))

    first, kept = seconds(lambda: rel.form(g, x))[0], Problem(g, x)
    ours, bare = median_time(lambda: rel.form(g, x)), median_time(lambda: solve_form(kept))
    return (
        f"`form`, a limit state of {2 + terms} terms",
        f"{first:.1f} s",
        f"{1e3 * ours:.1f} ms",
        f"{1e3 * bare:.1f} ms untraced",
        f"{ours / bare:.1f}",
    )


def reading():
    """The baseline is openpyxl in its fastest mode, which only hands over the values."""
    case = rel.examples.load("jacket")
    names = case.system.components.names
    rows = [
        (
            1 + i % 30,
            names[i % len(names)],
            *(("depth-gauge", "measured", 1 + i / 1e5) if i % 10 == 0 else ("eddy-current", "none", None)),
        )
        for i in range(MAX_OBSERVATIONS)
    ]
    rows = [(*row, f"R{i}") for i, row in enumerate(rows)]  # identical rows would be read once
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (COLUMNS, *rows):
        sheet.append(row)
    book.save(saved := io.BytesIO())
    peer = seconds(
        lambda: len(list(openpyxl.load_workbook(saved, read_only=True, data_only=True).active.values))
    )[0]
    text = "\n".join(",".join("" if cell is None else str(cell) for cell in row) for row in (COLUMNS, *rows))
    with tempfile.TemporaryDirectory() as folder:
        for name, content in (("xlsx", saved.getvalue()), ("csv", text.encode())):
            (path := Path(folder, f"record.{name}")).write_bytes(content)
            first, second = (
                seconds(lambda path=path: len(rel.read_observations(path, case.system)))[0] for _ in range(2)
            )
            baseline = (
                (f"{peer:.1f} s for openpyxl's bare values", f"{second / peer:.1f}")
                if name == "xlsx"
                else ("", "")
            )
            yield f"{len(rows):,} rows of {name}", f"{first:.1f} s", f"{second:.1f} s", *baseline


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(
        ["work", "first call", "later calls", "baseline", "ratio"], [tracing(0), tracing(25), *reading()]
    )
