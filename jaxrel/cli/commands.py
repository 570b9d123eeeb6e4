"""The commands and their options."""

import importlib.util
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import jax
import typer
from rich.console import Console
from rich.progress import Progress

from jaxrel import planning
from jaxrel.cli.cache import keep_compiled_kernels
from jaxrel.cli.check import account
from jaxrel.cli.hosts import join_hosts
from jaxrel.cli.outputs import check_output
from jaxrel.cli.summary import print_assessment, print_plan
from jaxrel.core.errors import AccuracyWarning, AssumptionWarning, InputError, ReliabilityError, unknown
from jaxrel.core.storage import write_whole
from jaxrel.core.version import VERSION
from jaxrel.examples import cases
from jaxrel.files import Case, read_case
from jaxrel.files.case.reader import reading_doubts
from jaxrel.files.exports.results import assessment_as_csv, plan_as_csv
from jaxrel.lifetime import assess
from jaxrel.lifetime.doubts import record_doubts
from jaxrel.lifetime.engines.choice import ENGINES
from jaxrel.lifetime.model.checks import all_checked
from jaxrel.report.findings import discounted_risk, prior_of

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """How likely is a deteriorating structure to fail, given what its inspections showed?"""
    if version:
        print(VERSION)
        raise typer.Exit


@app.command()
def examples() -> None:
    """List the examples."""
    for name, title in cases.names().items():
        print(f"{name:<20}{title}")


@app.command()
def init(example: str, folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Copy an example into a folder, as files to edit."""
    written = cases.copy(example, folder)
    print(*(f"wrote {path}" for path in written), f"Next: jaxrel run {written[0]}", sep="\n")


CaseName = Annotated[str, typer.Argument(help="A case file, or the name of an example.")]
Record = Annotated[
    Path | None, typer.Option(help="A table of inspections, to use in place of the case's own.")
]
Seed = Annotated[
    int,
    typer.Option(
        min=0, max=2**63 - 1, help="Starts the random numbers: the same seed gives the same result."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print all results as JSON.")]
Out = Annotated[Path | None, typer.Option(help="Write the results to a .csv or .json file.")]


@contextmanager
def _progress(doing: str) -> Iterator[Callable[[float], None]]:
    errors = Console(stderr=True)
    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task("Compiling", total=1)
        yield lambda share: bar.update(task, completed=share, description=doing)


@contextmanager
def _doubts() -> Iterator[list[warnings.WarningMessage]]:
    """Collects the warnings of the block, each once, for the command to print."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        warnings.simplefilter("always", AssumptionWarning)
        yield caught
    caught[:] = {str(warning.message): warning for warning in caught}.values()


def _deliver(
    content: dict[str, Any],
    case: Case,
    seed: int,
    as_json: bool,
    out: Path | None,
    as_csv: Callable[[], bytes],
) -> None:
    text = json.dumps(content | {"case": case.name, "seed": seed, "version": VERSION}, allow_nan=False)
    if as_json:
        print(text)
    if out is not None:
        write_whole(out, as_csv() if out.suffix.lower() == ".csv" else text.encode(), overwrite=True)


@app.command()
def check(case: CaseName, observations: Record = None) -> None:
    """Show how a case and its tables were read, without assessing it."""
    loaded = _load(case, observations)
    rows = all_checked(loaded.system, loaded.observations)
    print(*account(loaded), sep="\n")
    for doubt in (*reading_doubts(loaded), *record_doubts(loaded.system, rows)):
        print(f"\nWarning: {doubt}.")


@app.command()
def run(
    case: CaseName,
    observations: Record = None,
    smooth: Annotated[
        bool,
        typer.Option(
            "--smooth",
            help="Use later observations for earlier years too. By default each year uses those until then.",
        ),
    ] = False,
    engine: Annotated[
        str, typer.Option(help=f"The method of computation: auto, {', '.join(e.name for e in ENGINES)}.")
    ] = "auto",
    target_cov: Annotated[
        float | None, typer.Option(help="The accuracy to reach, as a coefficient of variation such as 0.02.")
    ] = None,
    budget: Annotated[
        float,
        typer.Option(
            "--max-effort",
            "--budget",
            help="The most computing to spend on reaching that accuracy, as a multiple of the standard.",
        ),
    ] = 1.0,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
    report: Annotated[Path | None, typer.Option(help="Write a report to an .html file.")] = None,
    devices: Annotated[
        str | None, typer.Option(help="Spread the work over so many devices, or 'all'.")
    ] = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Use all devices of a Slurm or MPI job.")
    ] = False,
) -> None:
    """Compute the failure probability in each year of the life, given the inspections."""
    check_output(out, (".csv", ".json"))
    check_output(report, (".html", ".htm"))
    if distributed:
        join_hosts()
    loaded = _load(case, observations)
    key = jax.random.key(seed)
    spread = int(devices) if devices and devices.isdecimal() else devices or ("all" if distributed else None)
    options: dict[str, Any] = {"smooth": smooth, "engine": engine, "target_cov": target_cov, "budget": budget}
    options |= {"target_beta": loaded.target_beta, "target_on": loaded.target_on}
    with _progress("Assessing") as progress, _doubts() as caught:
        result = assess(
            loaded.system, loaded.observations, key=key, devices=spread, progress=progress, **options
        )
    if jax.process_index() > 0:
        return
    if not as_json:
        print_assessment(loaded, result)
    for doubt in reading_doubts(loaded) if as_json else ():
        print(f"warning: {doubt}", file=sys.stderr)
    for warning in caught:
        # The summary has the assumptions; a shortfall in accuracy must show where that is piped away, too.
        if as_json or warning.category is not AssumptionWarning:
            print(f"warning: {warning.message}", file=sys.stderr)
    content = result.to_dict() | {"discounted_risk": discounted_risk(loaded, result)}
    content["warnings"] = [*reading_doubts(loaded), *result.warnings]
    _deliver(content, loaded, seed, as_json, out, lambda: assessment_as_csv(result))
    if report is not None:
        from jaxrel.report import page  # Matplotlib is slow to import

        with _progress("Assessing without the record") as progress:
            prior = prior_of(loaded, result, key, progress)
        write_whole(
            report, page.report(loaded, result, seed=seed, budget=budget, prior=prior), overwrite=True
        )


@app.command()
def plan(
    case: CaseName,
    observations: Record = None,
    now: Annotated[
        int | None,
        typer.Option(help="The present year of the life. By default it is the last year of the record."),
    ] = None,
    min_beta: Annotated[
        float | None, typer.Option(help="The least annual reliability index that every year must keep.")
    ] = None,
    budget: Annotated[
        float | None,
        typer.Option(
            "--max-spending",
            "--budget",
            help="The most money to spend on campaigns, inspections and repairs, expected and discounted.",
        ),
    ] = None,
    effort: Annotated[
        float, typer.Option(help="How long to search for a cheaper plan, as a multiple of the standard.")
    ] = 1.0,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Find what to inspect, and when, at the least expected cost."""
    check_output(out, (".csv", ".json"))
    loaded = _load(case, observations)
    if loaded.costs is None:
        raise InputError(
            f"{case}: a plan needs a [costs] table, with campaign, inspection, repair and failure"
        )
    options: dict[str, Any] = {
        "now": now,
        "min_beta": min_beta,
        "budget": budget,
        "effort": effort,
        "throw": False,
    }
    with _progress("Planning") as progress, _doubts() as caught:
        key = jax.random.key(seed)
        found = planning.plan(
            loaded.system, loaded.costs, loaded.observations, key=key, progress=progress, **options
        )
    if not as_json:
        print_plan(loaded, found)
    doubts = [*reading_doubts(loaded), *(str(warning.message) for warning in caught)]
    for doubt in doubts:
        print(f"warning: {doubt}" if as_json else f"Warning: {doubt}.", file=sys.stderr if as_json else None)
    _deliver(found.to_dict() | {"warnings": doubts}, loaded, seed, as_json, out, lambda: plan_as_csv(found))
    if found.complaint:
        raise ReliabilityError(found.complaint)


@app.command()
def serve(
    case: CaseName = "zayas-low",
    observations: Record = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on this computer. With 0, any free one is taken.")
    ] = 8765,
    seed: Seed = 0,
    browser: Annotated[bool, typer.Option(help="Open the page, when run from a terminal.")] = True,
) -> None:
    """Work on a case in the browser."""
    if importlib.util.find_spec("nicegui") is None:
        raise InputError("the app needs NiceGUI: pip install 'jaxrel[app]'")
    from jaxrel.app import server

    loaded = _load(case, observations)
    all_checked(loaded.system, loaded.observations)
    server.serve(loaded, port, seed=seed, browser=browser and sys.stdout.isatty())


def _load(case: str, observations: Path | None) -> Case:
    """The doubts about its tables stay with the case, and each command shows them in its own way."""
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        if case in cases.names() and not Path(case).is_file():
            return cases.load(case, observations=observations)
        if not Path(case).exists() and not Path(case).suffix:
            raise InputError(f"no such file, and {unknown('example', case, cases.names())}")
        return read_case(case, observations=observations)


def main() -> None:
    """Exits with 2 for a mistake in the input, and with 1 when a method reached no answer."""
    jax.config.update("jax_enable_x64", True)
    keep_compiled_kernels()
    try:
        app(prog_name="jaxrel")
    except (InputError, ReliabilityError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
