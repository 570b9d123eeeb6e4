"""A case and its tables as jaxrel understood them, in plain text."""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxrel.files import Case
from jaxrel.files.case.reader import alternatives
from jaxrel.files.tables.reading import Reading
from jaxrel.fitting import CrackCalibration
from jaxrel.lifetime.model.components import declared_random
from jaxrel.report.findings import calibration_rows
from jaxrel.report.wording import in_full

_WIDEST = 40  # characters, to which a column is padded; a longer cell is shown whole


def account(case: Case) -> Iterator[str]:
    """Its lines. No character from a file can act on the terminal."""
    lines = [*_model(case), *(line for reading in case.readings for line in _table(reading))]
    lines += [line for calibration in case.calibrations for line in _calibration(calibration)]
    if alternatives(case):
        lines += [
            "",
            "No correlation is stated: `run` and `plan` also try independent hotspots, and take the worse.",
        ]
    return map(_printable, lines)


def _printable(line: str) -> str:
    return line if line.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def _model(case: Case) -> Iterator[str]:
    system = case.system
    yield case.name
    yield f"Life: {system.years} years" + (f", from {case.commissioned}" if case.commissioned else "")
    yield "Target: " + (
        "none" if case.target_beta is None else f"beta {case.target_beta:g} on {case.target_on}"
    )
    yield f"Components: {len(system.components.names):,}"
    yield f"Random variables: {', '.join(declared_random(system.components))}"
    yield f"Structure: {type(system.structure).__name__}; members: {len(system.member_names):,}"
    yield f"Methods: {', '.join(system.methods) or 'none'}"
    yield f"Repairs: {', '.join(system.repairs) or 'none'}"
    units = [f"{quantity} in {unit}" for quantity, unit in case.units.items()]
    yield f"Units: {', '.join(units) or 'none named'}"


def _table(reading: Reading) -> Iterator[str]:
    def short(place: str) -> str:
        return place.partition(f"{reading.file}, ")[2] or place

    yield ""
    yield reading.in_a_line()
    yield from (f"  header, {short(place)}: {' | '.join(cells)}" for place, cells in reading.headers.items())
    yield from _aligned([reading.columns, *((short(place), *rest) for place, *rest in reading.rows)])
    for row in reading.passed:
        yield f"  left out, {short(row.where)} ({row.rule}): {' | '.join(filter(None, row.cells))}"
    for column, cells in reading.left_out.items():
        yield from (f"  left out, {short(place)} (column {column!r}): {text}" for place, text in cells)
    yield from (f"  left out: sheet {title!r}" for title in reading.other_sheets)


def _calibration(calibration: CrackCalibration) -> Iterator[str]:
    yield ""
    yield repr(calibration)
    header, rows = calibration_rows(calibration)
    yield from _aligned([header, *rows])


def _aligned(rows: Sequence[Sequence[Any]]) -> Iterator[str]:
    texts = [[in_full(cell) if cell is not None else "-" for cell in row] for row in rows]
    widths = [min(max(map(len, column)), _WIDEST) for column in zip(*texts, strict=True)]
    return ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in texts)
