"""The report: one HTML page that loads nothing and runs nothing."""

import base64
import hashlib
import shlex
from html import escape
from pathlib import Path

import jax
import numpy as np
from scipy.special import ndtri

from jaxrel.core.version import VERSION
from jaxrel.files import Case
from jaxrel.files.case.reader import source_of
from jaxrel.files.exports.bundle import case_files, zipped
from jaxrel.files.tables.text import decode
from jaxrel.lifetime import Assessment
from jaxrel.planning import Plan
from jaxrel.report import curves, findings
from jaxrel.report.figures import Picture
from jaxrel.report.tables import html_table

MARKER = '<meta name="generator" content="jaxrel'
_MOST_ROWS = 500  # of the record; the attached files hold all
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _image(figure: Picture, description: str) -> str:
    return f'<img alt="{description}" src="{figure.as_uri()}">'


def report(
    case: Case,
    result: Assessment,
    *,
    seed: int,
    budget: float = 1.0,
    prior: Assessment | None = None,
    plan: Plan | None = None,
) -> bytes:
    """`seed` and `budget` are those that gave the `result`."""
    verdict = findings.verdict(case, result)
    members = findings.critical_members(case, result, 8)
    style = {True: "kept", False: "missed", None: "open"}[verdict.kept]
    parts = [
        _paragraph("Reliability assessment", "kicker"),
        f"<h1>{escape(case.name)}</h1>",
        _paragraph(verdict.text, f"verdict {style}"),
        "" if result.target_met else _paragraph(findings.accuracy(result), "warning"),
        *(_paragraph(doubt, "warning") for doubt in findings.assumptions(case, result)),
        _paragraph(findings.risk(case, result)),
        _headline(result),
        "<h2>The structure over its life</h2>",
        _image(
            curves.assessment(result, case.target_on, prior=prior, target_beta=case.target_beta),
            "Failure probability by year",
        ),
        _paragraph(
            "Each year is judged with "
            + (
                "the whole record, later years included. "
                if result.smoothed
                else "the record up to that year. "
            )
            + "Annual: the year's largest load reaches the capacity, whatever happened earlier. "
            "Cumulative: the structure fails in any year so far. Hazard: it fails in that year, having stood "
            "until then.",
            "note",
        ),
        _paragraph(findings.survived(case)),
        html_table(*findings.by_year(case, result)),
        "<h2>The components</h2>",
        _image(curves.assessment(result, "components"), "Failure probability by component and year"),
        _paragraph(
            "A component has failed when its damage is critical or, under corrosion, when that has begun.",
            "note",
        ),
        "<h3>Those that matter most</h3>",
        html_table(*findings.critical(case, result, 8)),
        *([] if members is None else ["<h3>Members that matter most</h3>", html_table(*members)]),
        *([] if plan is None else _plan(case, plan)),
        *_inputs(case),
        *_method(case, result, seed, budget),
    ]
    css = Path(__file__).with_suffix(".css").read_text("utf-8")
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">{MARKER} {VERSION}">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(case.name)}</title><style>{css}</style></head><body><main>\n"
        + "\n".join(parts)
        + "\n</main></body></html>\n"
    ).encode()


def _headline(result: Assessment) -> str:
    last = result.years[-1]
    cells = []
    for title, band in (
        (f"Annual probability in year {last}", result.annual),
        (f"Failure by year {last}", result.cumulative),
    ):
        value, lower, upper = (band.to_dict()[name][-1] for name in ("probability", "lower", "upper"))
        cells.append(f"<div>{title}<b>{value:.2e}</b>95 %: {lower:.2e} to {upper:.2e}</div>")
    annual = np.asarray(result.annual.to_dict()["probability"])
    cells.append(
        "<div>Least annual reliability index"
        f"<b>{-ndtri(annual.max()):.2f}</b>in year {annual.argmax() + 1}</div>"
    )
    return f'<div class="figures">{"".join(cells)}</div>'


def _plan(case: Case, plan: Plan) -> list[str]:
    return [
        "<h2>What to inspect next</h2>",
        _paragraph(findings.saving(plan)),
        _paragraph(plan.complaint, "warning") if plan.complaint else "",
        _image(curves.plan(plan, target_beta=case.target_beta), "The plan and its cost"),
        html_table(*findings.campaigns(plan)),
        html_table(*findings.costs(plan)),
    ]


def _inputs(case: Case) -> list[str]:
    rows = [(row.year, row.component, row.method, row.result, row.value) for row in case.observations]
    more = len(rows) - _MOST_ROWS
    return [
        "<h2>Inputs</h2>",
        _paragraph(findings.tables_read(case), "note"),
        *(_paragraph(repr(fit)) + _image(fit.plot(), "The calibration's fit") for fit in case.calibrations),
        "<h3>The record</h3>",
        html_table(("year", "component", "method", "result", "value"), rows[:_MOST_ROWS])
        if rows
        else _paragraph("No observations."),
        _paragraph(f"{more:,} more rows are in the attached files.", "note") if more > 0 else "",
        f"<h3>The case</h3><pre>{escape(decode(source_of(case)))}</pre>",
    ]


def _method(case: Case, result: Assessment, seed: int, budget: float) -> list[str]:
    files = case_files(case)
    options = ["--smooth"] * result.smoothed
    options += ["--engine", result.engine, "--target-cov", f"{float(result.target_cov):.10g}"]
    options += ["--budget", str(budget)] * (budget != 1)
    command = shlex.join(["jaxrel", "run", "case.toml", *options, "--seed", str(seed)])
    archive = base64.b64encode(zipped(files)).decode()
    sums = [(name, f"{len(data):,}", hashlib.sha256(data).hexdigest()[:16]) for name, data in files.items()]
    return [
        "<h2>Method</h2>",
        _paragraph(f"{findings.method(case, result)} {findings.accuracy(result)}"),
        _paragraph(findings.evidence(result)) if case.observations else "",
        _paragraph(findings.campaign_evidence(case, result)),
        _paragraph(
            "The intervals come from independent replicates. They cover the error of the computation, "
            "and not that of the model or its parameters."
        ),
        "<h3>To repeat this run</h3>",
        _paragraph(
            f"jaxrel {VERSION} with JAX {jax.__version__}, "
            f"{result.annual.cov.dtype} on {jax.default_backend()}, seed {seed}."
        ),
        f'<p class="screen">The input files are in this page: <a download="case.zip" '
        f'href="data:application/zip;base64,{archive}">save them</a>, unpack them and run</p>',
        f"<pre>{escape(command)}</pre>",
        html_table(("file", "bytes", "SHA-256 begins"), sums),
    ]
