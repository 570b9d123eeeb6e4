"""The report: one HTML page that loads nothing and runs nothing, and prints with its summary on page one."""

import base64
import datetime
import hashlib
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jinja2
import numpy as np

from jaxrel import __version__
from jaxrel.files import Case
from jaxrel.files.exports.bundle import case_files, zipped
from jaxrel.files.tables.records import RECORD
from jaxrel.files.tables.text import decode
from jaxrel.lifetime import Assessment
from jaxrel.lifetime.model.components import MAX_COMPONENTS
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.result import index_of, probability_of
from jaxrel.planning import Plan
from jaxrel.report import assumptions, findings, fleet, frames, plans, ranking, unrepaired
from jaxrel.report.wording import amount, in_full, span, when, year_cell

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxrel.report"), autoescape=True, trim_blocks=True
)
_FOOTER_NAME = 70  # characters of the case's name that fit at the foot of a page
_EXCERPT = 300  # rows that the appendix prints of a table that has more than one for each component
_LINE = 130  # characters of the appendix's type across a page
_GAP = 3  # characters between cells
_LEAST_ROWS = 12  # of a column, where a table is set in several
_MOST_COLUMNS = 4


class _Input(NamedTuple):
    """A table of the appendix."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    parts: int = 1  # side by side
    more: int = 0  # rows that only the attached files hold


def report(
    case: Case,
    result: Assessment,
    *,
    seed: int,
    budget: float = 1.0,
    prior: Assessment | None = None,
    plan: Plan | None = None,
    plan_options: Mapping[str, float | None] | None = None,
    plan_doubts: Sequence[str] = (),
    revision: str = "0",
) -> bytes:
    """`seed` and `budget` are those that gave the `result`; `plan_options` the flags of `jaxrel plan`."""
    today = datetime.date.today()
    until = [f"--until={case.system.years}"] * (case.system.years > case.context.years)
    commands = [" ".join([_run_command(result, seed, budget), *until])]
    doubts = [*findings.doubts(case, result), *(f"Warning: {doubt}." for doubt in plan_doubts)]
    if plan is not None:
        given = [f"{flag}={value}" for flag, value in (plan_options or {}).items() if value is not None]
        given += ["--fixed"] * ("fixed" not in plan.baselines)
        commands.append(shlex.join(["jaxrel", "plan", "case.toml", *until, *given, "--seed", str(seed)]))
        doubts += [plan.complaint] if plan.complaint else []
    files = case_files(case)
    footer = f"{case.name[:_FOOTER_NAME]} · revision {revision} · {today}"
    page = TEMPLATES.get_template("page.html").render(
        {
            "findings": findings,
            "ranking": ranking,
            "plans": plans,
            "fleet": fleet,
            "unrepaired": unrepaired,
            "frames": frames,
            "jax": jax,
        },
        case=case,
        result=result,
        prior=prior,
        plan=plan,
        today=today,
        revision=revision,
        version=__version__,
        life=span(case, 1, case.system.years),
        # Every character as an escape of CSS, so that none can end the string or the style sheet.
        footer="".join(f"\\{ord(character):06x}" for character in footer),
        headline=_headline(case, result),
        ranked=ranking.rank(case, result),
        doubts=[findings.without_folder(case, doubt) for doubt in dict.fromkeys(doubts)],
        axes={"target_beta": case.target_beta, "commissioned": case.commissioned},
        assumptions=assumptions.in_words(case, result),
        commands=commands,
        archive=base64.b64encode(zipped(files)).decode(),
        checksums=[(n, f"{len(data):,}", hashlib.sha256(data).hexdigest()[:16]) for n, data in files.items()],
        case_text=decode(case.source),
        inputs=_inputs(case),
    )
    return page.encode()


def _headline(case: Case, result: Assessment) -> list[tuple[str, str, str]]:
    """The target, and its measure in the next year and in the worst one to come."""
    chances = getattr(result, case.target_on).to_dict()
    now = min(last_year(case.observations), case.system.years - 1)
    worst = now + int(np.argmax(chances["probability"][now:]))
    measure = findings.MEASURES[case.target_on]
    cells = []
    if (target := case.target_beta) is not None:
        cells.append((f"Target on the {measure}", f"{probability_of(target):.2e}", f"index {target:g}"))
    if fleet.is_fleet(case):
        by_year = fleet.curves(case, result).measure(case.target_on).T
        for place in dict.fromkeys([0, int(by_year.max(1).argmax())]) if len(by_year) else ():
            value, name = by_year[place].max(), result.member_names[by_year[place].argmax()]
            title = f"Highest {measure} of an asset in {when(case, now + place + 1)}"
            cells.append((title, f"{value:.2e}", f"index {index_of(value):.2f}\n{name}"))
    for place in () if fleet.is_fleet(case) else dict.fromkeys([now, worst]):
        value, lower, upper = (chances[name][place] for name in ("probability", "lower", "upper"))
        title = f"{measure.capitalize()}{' at its largest,' * (place > now)} in {when(case, place + 1)}"
        if value > 0:
            cells.append(
                (title, f"{value:.2e}", f"index {index_of(value):.2f}\n95 %: {lower:.2e} to {upper:.2e}")
            )
        else:
            cells.append((title, f"below {upper:.0e}" if upper > 0 else "0", "no failure was seen"))
    if (risk := findings.discounted_risk(case, result)) is not None:
        cells.append(
            ("Discounted risk, with no further inspection", amount(risk["mean"]), "in the costs' unit")
        )
    return cells


def _run_command(result: Assessment, seed: int, budget: float) -> str:
    options = ["--smooth"] * result.smoothed
    options += ["--engine", result.engine, "--target-cov", f"{float(result.target_cov):.10g}"]
    options += ["--max-effort", str(budget)] * (budget != 1)
    return shlex.join(["jaxrel", "run", "case.toml", *options, "--seed", str(seed)])


def _inputs(case: Case) -> Iterator[_Input]:
    """Every table, as it was understood."""
    for reading in case.readings:
        if reading.kind != RECORD.rows:
            without_places = [row[1:] for row in reading.rows]
            yield _set_out(f"The {reading.kind}, from {reading.file}", reading.columns[1:], without_places)
    for calibration in case.calibrations:
        yield _set_out("The calibration to S-N lives", *findings.calibration_rows(calibration))
    rows = [
        (year_cell(case, row.year), row.date, row.component, row.method, row.result, row.value)
        for row in sorted(case.observations, key=lambda row: row.year)
    ]
    header = "year", "date", "component", "method", "result", "value"
    yield _set_out("The record", header, rows) if rows else _Input("The record")


def _set_out(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> _Input:
    """Without its empty columns, and in as many parts side by side as fit a page."""
    shown = [list(map(in_full, row)) for row in (rows if len(rows) <= MAX_COMPONENTS else rows[:_EXCERPT])]
    columns = [column for column in zip(header, *shown, strict=True) if any(column[1:])]
    width = sum(max(map(len, column)) + _GAP for column in columns)
    parts = min(_LINE // (width + _GAP), len(shown) // _LEAST_ROWS, _MOST_COLUMNS)
    titles, *cells = zip(*columns, strict=True)
    return _Input(title, titles, cells, parts, len(rows) - len(shown))
