"""The commands and their options."""

import json
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import jax
import typer
from rich.console import Console
from rich.progress import Progress

from jaxrel import __version__
from jaxrel.cli.summary import print_summary
from jaxrel.core.errors import InputError, ReliabilityError, unknown
from jaxrel.examples import cases
from jaxrel.files import Case, read_case
from jaxrel.lifetime import AccuracyWarning, assess
from jaxrel.lifetime.engines import ENGINES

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
    """List the shipped cases."""
    for name, title in cases.names().items():
        print(f"{name:<20}{title}")


@app.command()
def init(example: str, folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Copy a shipped case out as files to edit."""
    written = cases.copy(example, folder)
    print(*(f"wrote {path}" for path in written), f"Next: jaxrel run {written[0]}", sep="\n")


@app.command()
def run(
    case: Annotated[str, typer.Argument(help="A TOML file, or an example's name.")],
    observations: Annotated[
        Path | None, typer.Option(help="A table that replaces the case's record.")
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Condition every year on all observations.")
    ] = False,
    engine: Annotated[str, typer.Option(help=", ".join(["auto", *(e.name for e in ENGINES)]))] = "auto",
    target_cov: Annotated[float | None, typer.Option(help="The coefficient of variation to reach.")] = None,
    budget: Annotated[float, typer.Option(help="The most effort, as a multiple of the standard.")] = 1.0,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1)] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print all results as JSON.")] = False,
) -> None:
    """Assess a case over its life."""
    loaded, errors = _load(case, observations), Console(stderr=True)
    with (
        Progress(console=errors, transient=True, disable=not errors.is_terminal) as bar,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", AccuracyWarning)
        task = bar.add_task("Compiling", total=1)
        result = assess(
            loaded.system,
            loaded.observations,
            key=jax.random.key(seed),
            smooth=smooth,
            engine=engine,
            target_cov=target_cov,
            budget=budget,
            progress=lambda share: bar.update(task, completed=share, description="Assessing"),
        )
    if as_json:
        about = {"case": loaded.name, "seed": seed, "version": __version__}
        print(json.dumps(result.to_dict() | about, allow_nan=False))
    else:
        print_summary(loaded, result)
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)


def _load(case: str, observations: Path | None) -> Case:
    if case in cases.names() and not Path(case).is_file():
        return cases.load(case, observations=observations)
    if not Path(case).exists() and not Path(case).suffix:
        raise InputError(f"no such file, and {unknown('example', case, cases.names())}")
    return read_case(case, observations=observations)


def _keep_compiled_kernels() -> None:
    """Use JAX's persistent cache in the user's cache folder, unless they have set one."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxrel")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))


def main() -> None:
    """Exits with 2 for a mistake in the input, and with 1 when a method reached no answer."""
    jax.config.update("jax_enable_x64", True)
    _keep_compiled_kernels()
    try:
        app(prog_name="jaxrel")
    except (InputError, ReliabilityError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
