"""What each command does. `commands` explains the options."""

import importlib.util
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from rich.console import Console
from rich.progress import Progress as Bar

from jaxrel import __version__, catalogue, planning
from jaxrel.cli.cache import keep_compiled_kernels
from jaxrel.cli.check import account
from jaxrel.cli.hosts import join_hosts
from jaxrel.cli.outputs import check_output
from jaxrel.cli.states import print_states
from jaxrel.cli.summary import print_assessment, print_plan
from jaxrel.core.errors import AccuracyWarning, AssumptionWarning, InputError, ReliabilityError, unknown
from jaxrel.core.progress import Progress
from jaxrel.core.status import Status
from jaxrel.core.storage import write_whole
from jaxrel.files import Case, read_case
from jaxrel.files.case.governing import assess_case, governing
from jaxrel.files.case.reader import reading_doubts
from jaxrel.files.exports.results import assessment_as_csv, plan_as_csv
from jaxrel.lifetime import Assessment, assess
from jaxrel.lifetime.doubts import record_doubts
from jaxrel.lifetime.model.checks import all_checked, checked_observations
from jaxrel.lifetime.pushovers import states_to_analyse
from jaxrel.lifetime.result import checked_target_beta
from jaxrel.report import fleet, plans, unrepaired
from jaxrel.report.findings import discounted_risk, prior_of


@contextmanager
def prepared() -> Iterator[None]:
    """Float64 and the cache. Exits with 2 for a mistake in the input, and with 1 if no answer was reached."""
    jax.config.update("jax_enable_x64", True)
    keep_compiled_kernels()
    try:
        yield
    except (InputError, ReliabilityError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def init(example: str, folder: Path) -> None:
    from jaxrel.examples import cases  # with the example networks, which are slow to import

    written = cases.copy(example, folder)
    print(*(f"wrote {path}" for path in written), f"Next: jaxrel run {written[0]}", sep="\n")


@contextmanager
def _progress(doing: str) -> Iterator[Progress]:
    errors = Console(stderr=True)
    with Bar(console=errors, transient=True, disable=not errors.is_terminal) as bar:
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
    about = {"case": case.name, "dependence": case.dependence, "seed": seed, "version": __version__}
    text = json.dumps(content | about, allow_nan=False)
    if as_json:
        print(text)
    if out is not None:
        write_whole(out, as_csv() if out.suffix.lower() == ".csv" else text.encode(), overwrite=True)


def check(case: str, observations: Path | None) -> None:
    loaded = _load(case, observations)
    checked_observations(loaded.system, loaded.observations)
    print(*account(loaded), sep="\n")
    rows = all_checked(loaded.system, loaded.observations)  # its refusal is read beside the account
    for doubt in (*reading_doubts(loaded), *record_doubts(loaded.system, rows)):
        print(f"\nWarning: {doubt}.")


def run(
    case: str,
    observations: Path | None,
    *,
    smooth: bool,
    until: int | None,
    engine: str,
    target_cov: float | None,
    budget: float,
    seed: int,
    as_json: bool,
    out: Path | None,
    report: Path | None,
    revision: str,
    devices: str | None,
    distributed: bool,
) -> None:
    check_output(out, (".csv", ".json"))
    check_output(report, (".html", ".htm"))
    if distributed:
        join_hosts()
    loaded = _load(case, observations, until)
    key = jax.random.key(seed)
    spread = int(devices) if devices and devices.isdecimal() else devices or ("all" if distributed else None)
    options: dict[str, Any] = {"smooth": smooth, "engine": engine, "target_cov": target_cov, "budget": budget}
    with _progress("Assessing") as progress, _doubts() as caught:
        loaded, result = assess_case(loaded, key=key, devices=spread, progress=progress, **options)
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
    if loaded.weakest is not None and loaded.weakest.status == Status.OK:
        content["due_if_unlisted_are_weakest"] = loaded.weakest.due["structure"]
    content["open_findings"] = unrepaired.as_json(loaded)
    if fleet.is_fleet(loaded):
        content["assets"] = fleet.as_json(loaded, result)
    content["warnings"] = [*reading_doubts(loaded), *result.warnings]
    _deliver(content, loaded, seed, as_json, out, lambda: assessment_as_csv(result))
    if report is not None:
        _write_report(report, loaded, result, seed, budget=budget, revision=revision)


def _write_report(path: Path, case: Case, result: Assessment, seed: int, **options: Any) -> None:
    from jaxrel.report import page  # only a report needs Jinja2

    with _progress("Assessing without the record") as progress:
        prior = prior_of(case, result, jax.random.key(seed), progress)
    write_whole(path, page.report(case, result, seed=seed, prior=prior, **options), overwrite=True)


def plan(
    case: str,
    observations: Path | None,
    *,
    now: int | None,
    until: int | None,
    fixed: bool,
    min_beta: float | None,
    budget: float | None,
    effort: float,
    seed: int,
    as_json: bool,
    out: Path | None,
    report: Path | None,
    revision: str,
) -> None:
    check_output(out, (".csv", ".json"))
    check_output(report, (".html", ".htm"))
    checked_target_beta(min_beta, "--min-beta")
    loaded = _load(case, observations, until)
    costs = loaded.costs
    if costs is None:
        raise InputError(
            f"{case}: a plan needs a [costs] table, with campaign, inspection, repair and failure"
        )
    options: dict[str, Any] = plans.arguments(loaded, min_beta, budget) | {
        "now": now,
        "fixed": fixed,
        "effort": effort,
    }
    key = jax.random.key(seed)
    with _progress("Assessing") as progress:
        loaded = governing(loaded, key=key, progress=progress)
    with _progress("Planning") as progress, _doubts() as caught:
        found = planning.plan(
            loaded.system, costs, loaded.observations, key=key, progress=progress, **options
        )
    if not as_json:
        print_plan(loaded, found)
    doubts = [*reading_doubts(loaded), *(str(warning.message) for warning in caught)]
    # The case's own target may be out of reach; only a limit that was asked for makes that an error.
    asked = min_beta is not None or budget is not None
    said = doubts + ([found.complaint.rstrip(".")] if found.complaint and not asked else [])
    for doubt in said:
        print(f"warning: {doubt}" if as_json else f"Warning: {doubt}.", file=sys.stderr if as_json else None)
    _deliver(
        plans.as_json(loaded, found) | {"warnings": said},
        loaded,
        seed,
        as_json,
        out,
        lambda: plan_as_csv(found),
    )
    if report is not None:
        target: dict[str, Any] = {"target_beta": loaded.target_beta, "target_on": loaded.target_on}
        with _progress("Assessing") as progress, _doubts():  # the report has them
            result = assess(
                loaded.system, loaded.observations, key=key, smooth=True, progress=progress, **target
            )
        flags = {"--now": now, "--min-beta": min_beta, "--max-spending": budget, "--effort": effort}
        _write_report(
            report,
            loaded,
            result,
            seed,
            plan=found,
            plan_options=flags,
            plan_doubts=doubts,
            revision=revision,
        )
    if found.complaint and asked:
        raise ReliabilityError(found.complaint)


def states(case: str, observations: Path | None, *, count: int, seed: int, as_json: bool) -> None:
    loaded = _load(case, observations)
    key = jax.random.key(seed)
    with _progress("Assessing") as progress:
        loaded = governing(loaded, key=key, progress=progress)
    wanted = states_to_analyse(loaded.system, loaded.observations, key=key, count=count)
    for doubt in reading_doubts(loaded):
        print(f"warning: {doubt}", file=sys.stderr)
    if as_json:
        _deliver({"kind": "states"} | wanted._asdict(), loaded, seed, as_json, None, bytes)
    else:
        print_states(loaded, wanted)


def rainflow(files: list[str], case: str | None, **options: Any) -> None:
    from jaxrel.cli import rainflow  # only this command needs Arrow

    rainflow.run(files, None if case is None else _load(case, None), lambda: _progress("Counting"), **options)


def serve(case: str, observations: Path | None, *, port: int, seed: int, browser: bool) -> None:
    if importlib.util.find_spec("nicegui") is None:
        raise InputError("the app needs NiceGUI: pip install 'jaxrel[app]'")
    from jaxrel.app import server

    loaded = _load(case, observations)
    checked_observations(loaded.system, loaded.observations)
    server.serve(loaded, port, seed=seed, browser=browser and sys.stdout.isatty())


def _load(case: str, observations: Path | None, until: int | None = None) -> Case:
    """The doubts about its tables stay with the case, and each command shows them in its own way."""
    if jax.default_backend() == "tpu":  # it has no float64, but cannot be asked before the hosts have joined
        jax.config.update("jax_enable_x64", False)
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        if case in catalogue.paths() and not Path(case).is_file():
            return read_case(catalogue.paths()[case], observations=observations, until=until)
        if not Path(case).exists() and not Path(case).suffix:
            raise InputError(f"no such file, and {unknown('example', case, catalogue.titles())}")
        return read_case(case, observations=observations, until=until)
