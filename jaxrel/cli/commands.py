"""The commands and their options. JAX takes seconds to import, so only a command that needs it loads it."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxrel import __version__
from jaxrel.catalogue import titles

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """How likely is a deteriorating structure to fail, given what its inspections showed?"""
    if version:
        print(__version__)
        raise typer.Exit


@app.command()
def examples() -> None:
    """List the examples."""
    for name, title in titles().items():
        print(f"{name:<20}{title}")


@app.command()
def init(example: str, folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Copy an example into a folder, as files to edit."""
    _perform("init", example, folder)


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
Report = Annotated[Path | None, typer.Option(help="Write a report to an .html file.")]
Until = Annotated[
    int | None,
    typer.Option(help="Go on beyond the case's years, to this year of the life or calendar year."),
]
Revision = Annotated[str, typer.Option(help="The revision that the report carries, such as B.")]


@app.command()
def check(case: CaseName, observations: Record = None) -> None:
    """Show how a case and its tables were read, without assessing it."""
    _perform("check", case, observations)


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
    until: Until = None,
    engine: Annotated[
        str, typer.Option(help="The method of computation: auto, hierarchical, sampling, dbn, weighting.")
    ] = "auto",
    target_cov: Annotated[
        float | None, typer.Option(help="The accuracy to reach, as a coefficient of variation such as 0.02.")
    ] = None,
    budget: Annotated[
        float,
        typer.Option(
            "--max-effort",
            help="The most computing to spend on reaching that accuracy, as a multiple of the standard.",
        ),
    ] = 1.0,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = None,
    revision: Revision = "0",
    devices: Annotated[
        str | None, typer.Option(help="Spread the work over so many devices, or 'all'.")
    ] = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Use all devices of a Slurm or MPI job.")
    ] = False,
) -> None:
    """Compute the failure probability in each year of the life, given the inspections."""
    _perform("run", **locals())


@app.command()
def plan(
    case: CaseName,
    observations: Record = None,
    now: Annotated[
        int | None,
        typer.Option(help="The present year of the life. By default it is the last year of the record."),
    ] = None,
    until: Until = None,
    fixed: Annotated[
        bool, typer.Option("--fixed", help="Find a fixed schedule, and not a plan that reacts to findings.")
    ] = False,
    min_beta: Annotated[
        float | None,
        typer.Option(
            help="The least reliability index that every year must keep, by the case's target_on. "
            "By default it is the case's target, unless --max-spending is given. With 0 only the cost counts."
        ),
    ] = None,
    budget: Annotated[
        float | None,
        typer.Option(
            "--max-spending",
            help="The most money to spend on campaigns, inspections and repairs, expected and discounted.",
        ),
    ] = None,
    effort: Annotated[
        float, typer.Option(help="How long to search for a cheaper plan, as a multiple of the standard.")
    ] = 1.0,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = None,
    revision: Revision = "0",
) -> None:
    """Find what to inspect, and what to do after each result, at the least expected cost."""
    _perform("plan", **locals())


@app.command()
def states(
    case: CaseName,
    observations: Record = None,
    count: Annotated[int, typer.Option(min=1, max=100_000, help="The most states to list.")] = 20,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """List the damaged states that are most worth a pushover, as rows for the capacity table."""
    _perform("states", **locals())


@app.command()
def rainflow(
    files: Annotated[
        list[str],
        typer.Argument(help="Files of samples in their order, folders of them, or a counted histogram."),
    ],
    channel: Annotated[
        list[str] | None,
        typer.Option(
            help="A column to count, as NAME or NAME=COMPONENT. Repeat it for more; by default all."
        ),
    ] = None,
    case: Annotated[
        str | None, typer.Option(help="The case with whose design the spectrum is compared, to give rows.")
    ] = None,
    scale: Annotated[
        float | None, typer.Option(help="The MPa at the hotspot for one unit in the files, such as 0.21.")
    ] = None,
    rate: Annotated[float | None, typer.Option(help="The samples in a second, in place of a clock.")] = None,
    days: Annotated[float | None, typer.Option(help="The days that a histogram covers.")] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How a date such as 01/02/2024 is meant.")
    ] = None,
    year: Annotated[int | None, typer.Option(help="The year of the first row, if no clock tells it.")] = None,
    keep_spikes: Annotated[bool, typer.Option("--keep-spikes", help="Count single outliers too.")] = False,
    remove_drift: Annotated[
        bool, typer.Option("--remove-drift", help="Take each file's linear trend for the gauge's own.")
    ] = False,
    as_json: AsJson = False,
    out: Annotated[Path | None, typer.Option(help="Write the counted histogram to a .csv file.")] = None,
    rows: Annotated[Path | None, typer.Option(help="Write the rows for the record to a .csv file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the spectrum over the design's, as a .png.")] = None,
) -> None:
    """Count the cycles of a strain record, and compare them with the design's."""
    _perform("rainflow", **locals())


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
    _perform("serve", case, observations, port=port, seed=seed, browser=browser)


def _perform(action: str, *arguments: Any, **options: Any) -> None:
    """What the imports create lives as long as the process, so the garbage collector need not look at it."""
    gc.disable()
    from jaxrel.cli import actions

    gc.freeze()
    gc.enable()
    with actions.prepared():
        getattr(actions, action)(*arguments, **options)


def main() -> None:
    """Exits with 2 for a mistake in the input, and with 1 when a method reached no answer."""
    app(prog_name="jaxrel")
