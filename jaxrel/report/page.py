"""The report: one HTML page that loads nothing and runs nothing, and prints with its summary on page one."""

import base64
import datetime
import hashlib
import shlex
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path

import jax
import numpy as np

from jaxrel.core.version import VERSION
from jaxrel.files import Case
from jaxrel.files.exports.bundle import case_files, zipped
from jaxrel.lifetime import Assessment
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.result import index_of, probability_of
from jaxrel.planning import Plan
from jaxrel.report import appendix, assumptions, curves, findings, plans, ranking
from jaxrel.report.markup import blocks, css_string, heading, image, paragraph, table
from jaxrel.report.wording import amount, span, when

MARKER = '<meta name="generator" content="jaxrel'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SIGNATURES = [(role, "", "", "") for role in ("Prepared by", "Checked by", "Approved by")]
_FOOTER_NAME = 70  # characters of the case's name that fit at the foot of a page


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
    ranked = ranking.rank(case, result)
    commands = [_run_command(result, seed, budget)]
    if plan is not None:
        given = [f"{flag}={value}" for flag, value in (plan_options or {}).items() if value is not None]
        commands.append(shlex.join(["jaxrel", "plan", "case.toml", *given, "--seed", str(seed)]))
    sections = {
        "The structure over its life": _life(case, result, prior),
        "Ranking and due dates": _ranking(case, result, ranked),
        "The risk in money": blocks(findings.risk_in_money(case, result)),
        **({} if plan is None else {"The inspection plan": _plan(case, plan)}),
        "Assumptions": _assumptions(case, result),
        "Method": _method(case, result, commands),
    }
    doubts = [*findings.doubts(case, result), *(f"Warning: {doubt}." for doubt in plan_doubts)]
    if plan is not None and plan.complaint:
        doubts.append(plan.complaint)
    parts = [
        '<section class="summary">',
        *_title(case, revision, today),
        *_summary(case, result, ranked, plan, today),
        heading("Warnings"),
        *(
            [paragraph(findings.without_folder(case, doubt), "warning") for doubt in dict.fromkeys(doubts)]
            or [paragraph("None.")]
        ),
        f'<div class="signatures">{table(("", "name", "date", "signature"), _SIGNATURES)}</div>',
        "</section>",
    ]
    for number, (title, content) in enumerate(sections.items(), 1):
        parts += [heading(f"{number}. {title}", 2), *content]
    parts += [
        '<section class="appendix">',
        heading("Appendix: Inputs", 2),
        *appendix.inputs(case),
        "</section>",
    ]
    footer = css_string(f"{case.name[:_FOOTER_NAME]} · revision {revision} · {today}")
    css = Path(__file__).with_suffix(".css").read_text("utf-8")
    css += f"@page {{ @bottom-left {{ content: {footer}; }} }}"
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">{MARKER} {VERSION}">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(case.name)}</title><style>{css}</style></head><body><main>\n"
        + "\n".join(filter(None, parts))
        + "\n</main></body></html>\n"
    ).encode()


def _title(case: Case, revision: str, today: datetime.date) -> Iterator[str]:
    yield paragraph("Reliability assessment", "kicker")
    yield heading(case.name, 1)
    life = span(case, 1, case.system.years)
    yield paragraph(f"Date {today} · Revision {revision} · Life: {life} · jaxrel {VERSION}", "note")


def _summary(
    case: Case, result: Assessment, ranked: ranking.Ranking, plan: Plan | None, today: datetime.date
) -> Iterator[str]:
    verdict = findings.verdict(case, result)
    yield paragraph(verdict.text, "verdict " + {True: "kept", False: "missed", None: "open"}[verdict.kept])
    yield _headline(case, result)
    yield paragraph(findings.if_weakest(case))
    yield paragraph(case.dependence or "")
    yield heading("What is due when")
    yield from blocks(ranking.what_is_due(case, result, ranked, today))
    if plan is not None:
        yield paragraph(plans.in_a_line(case, plan))


def _headline(case: Case, result: Assessment) -> str:
    """The target, and its measure in the next year and in the worst one to come."""
    chances = getattr(result, case.target_on).to_dict()
    now = min(last_year(case.observations), case.system.years - 1)
    worst = now + int(np.argmax(chances["probability"][now:]))
    measure = findings.MEASURES[case.target_on]
    cells = []
    if (target := case.target_beta) is not None:
        cells.append((f"Target on the {measure}", f"{probability_of(target):.2e}", f"index {target:g}"))
    for place in dict.fromkeys([now, worst]):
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
    boxes = "".join("<div><span>{}</span><b>{}</b>{}</div>".format(*map(escape, cell)) for cell in cells)
    return f'<div class="figures">{boxes}</div>'


def _life(case: Case, result: Assessment, prior: Assessment | None) -> Iterator[str]:
    figure = curves.assessment(
        result, case.target_on, prior=prior, target_beta=case.target_beta, commissioned=case.commissioned
    )
    yield image(figure, "Failure probability by year")
    yield paragraph(findings.years_left_out(case, result))
    yield table(*findings.by_year(case, result))
    yield paragraph(
        f"“beta” is the reliability index of the {findings.MEASURES[case.target_on]}. "
        "The assumptions say what each probability means.",
        "note",
    )
    figure = curves.assessment(result, "components", commissioned=case.commissioned)
    yield image(figure, "Failure probability by component and year")


def _ranking(case: Case, result: Assessment, ranked: ranking.Ranking) -> Iterator[str]:
    yield paragraph(
        "Parts are ranked by their due date, and then by what they add to the structure's probability in the "
        "last year. A dash is a part that is not due on its own within the life. A component has failed when "
        "its damage is critical."
    )
    for kind, parts in (("member", ranked.members), ("component", ranked.components)):
        if parts:
            yield heading(f"{kind.capitalize()}s")
            yield f'<div class="ranking">{table(*ranking.full_table(case, kind, parts))}</div>'


def _plan(case: Case, plan: Plan) -> Iterator[str]:
    yield paragraph(plan.complaint or "", "warning")
    yield from blocks(plans.account(case, plan))
    figure = curves.plan(plan, target_beta=case.target_beta, commissioned=case.commissioned)
    yield image(figure, "The plan and its cost")


def _assumptions(case: Case, result: Assessment) -> Iterator[str]:
    for title, parts in assumptions.in_words(case, result).items():
        yield heading(title)
        yield from blocks(parts)
    for calibration in case.calibrations:
        yield '<div class="short">' + heading("Calibration to S-N lives")
        yield paragraph(
            f"{calibration!r} The uncertainty of the stress is part of stress_scale above. "
            "The appendix has what was derived for each hotspot."
        )
        yield image(calibration.plot(commissioned=case.commissioned), "The calibration's fit", "narrow")
        yield "</div>"


def _run_command(result: Assessment, seed: int, budget: float) -> str:
    options = ["--smooth"] * result.smoothed
    options += ["--engine", result.engine, "--target-cov", f"{float(result.target_cov):.10g}"]
    options += ["--max-effort", str(budget)] * (budget != 1)
    return shlex.join(["jaxrel", "run", "case.toml", *options, "--seed", str(seed)])


def _method(case: Case, result: Assessment, commands: list[str]) -> Iterator[str]:
    files = case_files(case)
    archive = base64.b64encode(zipped(files)).decode()
    sums = [(name, f"{len(data):,}", hashlib.sha256(data).hexdigest()[:16]) for name, data in files.items()]
    yield paragraph(f"{findings.method(case, result)} {findings.accuracy(result)}")
    yield paragraph(
        "The intervals come from independent replicates. They cover the error of the computation, "
        "and not that of the model or its parameters."
    )
    if case.observations:
        yield paragraph(f"{findings.evidence(result)}. That is the record's probability, or density.")
    yield paragraph(findings.campaign_evidence(case, result))
    yield heading("To repeat this run")
    yield paragraph(
        f"jaxrel {VERSION} with JAX {jax.__version__}, {result.annual.cov.dtype} on {jax.default_backend()}."
    )
    yield (
        f'<p class="screen">The input files are in this page: <a download="case.zip" '
        f'href="data:application/zip;base64,{archive}">save them</a>, unpack them and run</p>'
    )
    yield from (f"<pre>{escape(command)}</pre>" for command in commands)
    yield table(("file", "bytes", "SHA-256 begins"), sums)
