"""The case being worked on, and its results. It lives in memory, and knows nothing of the page."""

import re
import threading
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import PureWindowsPath
from typing import Any

import jax

from jaxrel.app.record import GivenRecord, Loaded
from jaxrel.core.errors import (
    AccuracyWarning,
    AssumptionWarning,
    InputError,
    ReliabilityError,
    first_few,
    require,
    unknown,
)
from jaxrel.core.progress import Progress
from jaxrel.files import Case, assess_case
from jaxrel.files.case.reader import parse_case
from jaxrel.files.case.schema import table_file
from jaxrel.files.exports.bundle import document, entry
from jaxrel.files.tables.text import Source, gist
from jaxrel.lifetime import Assessment
from jaxrel.lifetime.engines.choice import choose_engine
from jaxrel.lifetime.model.checks import checked_observations
from jaxrel.observations import Observation
from jaxrel.planning import Plan, plan
from jaxrel.report import plans
from jaxrel.report.findings import prior_of
from jaxrel.report.ranking import Ranking, rank

FIRST_LOOK = 0.25  # the target for a case that has to be sampled, until the user asks for more
_FIRST_BUDGET = 0.005  # which holds that look at the girder to a few minutes
_GLANCE = 0.25  # the target of the estimate that is shown while the final one is computed
_GLANCE_BUDGET = 0.01  # which ends it with the fewest replicates that give an interval
_OF_A_COPY = re.compile(
    r"( ?\(\d+\)| - copy| copy( \d+)?)+$"
)  # what browsers and file managers add to a name
_NO_ROWS = Source("", b"year,component,method,result")


class _Cancelled(Exception):
    pass


class Workspace:
    """`version` rises with every change. `result`, `prior` and `plan` are always of the present case."""

    def __init__(self, case: Case, seed: int = 0) -> None:
        self.case = case
        self.assessed = case  # with the model that gave the result, where the case leaves a choice
        self.seed = seed
        self.smooth = True
        self.target_cov: float | None = None
        self.result: Assessment | None = None
        self.ranking: Ranking | None = None  # of the result
        self.budget = 1.0  # that gave the result
        self.prior: Assessment | None = None
        self.plan: Plan | None = None
        self.plan_options: dict[str, float | None] = {}  # that gave the plan, by the flags of `jaxrel plan`
        self.task = ""
        self.progress = 0.0
        self.message = ""
        self.version = 0
        self.history: list[tuple[Case, GivenRecord]] = []
        self._record = GivenRecord.of(case)
        self._uploads: dict[str, Source] = {}  # that the case does not name, or not any more
        self._turn = 0
        self._state = threading.RLock()
        self._working = threading.Lock()
        warnings.simplefilter("ignore", AccuracyWarning)  # the page shows every doubt itself
        warnings.simplefilter("ignore", AssumptionWarning)

    def enter(self, row: Observation) -> None:
        """One more row, whose year may be a calendar year."""
        (read,) = GivenRecord(entries=(row,)).read_into(self.case).observations
        again = "the record has this row already; for a second such inspection, load a table with dates"
        require(read not in self.case.observations, again)
        self._change(self.case, self._record._replace(entries=(*self._record.entries, row)))

    def remove(self, numbers: Collection[int]) -> None:
        """The rows with these places among the case's observations."""
        self._change(self.case, self._record.without(self.case, numbers))

    def set_text(self, content: bytes) -> None:
        """A new case file. It may name the tables that the case has, and those that were uploaded."""
        self._read_case(content, self._record, {})

    def upload(self, source: Source, role: str) -> None:
        """As the `record`, as rows to `add` to it, or as a `part` of the case: its file, or a table."""
        if role == "part" and source.name.lower().endswith(".toml"):
            self.set_text(source.content)
        elif role == "part":
            self._replace_table(source)
        else:
            record = self._record if role == "add" else GivenRecord()
            tables = *record.tables, Loaded(source, self.case.commissioned)
            self._change(self.case, record._replace(tables=tables))

    def _replace_table(self, source: Source) -> None:
        """It takes the place of the table that has its name. If none has, the user is told."""
        case = self.case
        own_record = _record_name(case)
        of_record = [table.source.name for table in self._record.tables]
        in_use = list(dict.fromkeys(filter(None, [*case.context.files, own_record, *of_record])))
        names = _namesakes(source.name, in_use)
        if not names:
            self._uploads[source.name] = source
            files = first_few(list(dict.fromkeys(PureWindowsPath(name).name for name in in_use)))
            self._say(
                f"{source.name} is not used yet: the case reads {files or 'no table'}. Name it in the case "
                "file and apply that, or load it under Record if it holds inspections."
            )
            return
        fresh = Loaded(source, case.commissioned, named=own_record in names)
        tables = tuple(fresh if table.source.name in names else table for table in self._record.tables)
        if fresh.named and fresh not in tables:
            tables = (fresh,)
        record = self._record._replace(tables=tables)
        self._read_case(case.source.content, record, dict.fromkeys(names, source))

    def _read_case(self, content: bytes, record: GivenRecord, replaced: dict[str, Source]) -> None:
        tables = self._uploads | self.case.context.files | replaced

        def open_table(name: str) -> Source:
            found = [name] if name in tables else _namesakes(name, tables, copies=False)
            require(len(found) == 1, f"upload it first: {unknown('table', name, tables)}")
            return tables[found[0]]

        case = parse_case(self.case.source._replace(content=content), open_table, _NO_ROWS)
        name = _record_name(case)
        if name and name != _record_name(self.case):
            record = GivenRecord((Loaded(open_table(name), case.commissioned, named=True),))
        self._change(case, record)
        self._uploads = tables

    def undo(self) -> None:
        if self.history:
            self._adopt(*self.history.pop())

    def _change(self, case: Case, record: GivenRecord) -> None:
        case = record.read_into(case)
        checked_observations(case.system, case.observations)
        self.history.append((self.case, self._record))
        self._adopt(case, record)

    def _adopt(self, case: Case, record: GivenRecord) -> None:
        with self._state:
            if case.system is not self.case.system:
                self.prior = None
                self.assessed = case
            self.case = case
            self._record = record
            self.plan = None
            self.assess()

    def _say(self, message: str) -> None:
        with self._state:
            self.message = message
            self.version = self.version + 1

    def assess(self) -> None:
        case = self.case
        smooth = self.smooth
        target = self.target_cov

        def work(report: Progress, publish: Callable[..., None]) -> None:
            rows = checked_observations(case.system, case.observations)
            key = jax.random.key(self.seed)
            engine = choose_engine("auto", case.system, rows, smooth=smooth)[0].name

            def run(target_cov: float | None, budget: float, then: str) -> tuple[Case, Assessment]:
                assessed, result = assess_case(
                    case, key=key, smooth=smooth, progress=report, target_cov=target_cov, budget=budget
                )
                same = assessed.system is self.assessed.system
                publish(
                    assessed=assessed,
                    result=result,
                    ranking=rank(assessed, result),
                    prior=self.prior if same else None,
                    plan=self.plan if same else None,
                    budget=budget,
                    task=then,
                )
                return assessed, result

            if engine == "hierarchical" and (target or 0) < _GLANCE:
                run(_GLANCE, _GLANCE_BUDGET, then="Refining this first estimate")
            rough = engine == "sampling" and target is None
            cov, budget = (FIRST_LOOK, _FIRST_BUDGET) if rough else (target, 1.0)
            assessed, result = run(cov, budget, then="Assessing without the record")
            if self.prior is None:
                publish(prior=prior_of(assessed, result, key, report))

        with self._state:
            self.result = self.ranking = None
            self._start("Assessing", work)

    def make_plan(self, min_beta: float | None, budget: float | None) -> None:
        case = self.assessed
        costs = case.costs
        require(self.result is not None, "wait for the assessment first")
        if costs is None:
            raise InputError("the case has no [costs]: add them to the case file")
        limits: dict[str, Any] = plans.arguments(case, min_beta, budget) | {"key": jax.random.key(self.seed)}

        def find(report: Any) -> Any:
            return plan(case.system, costs, case.observations, progress=report, **limits)

        flags = {"--min-beta": min_beta, "--max-spending": budget}
        self._start("Planning", lambda report, publish: publish(plan=find(report), plan_options=flags))

    def cancel(self) -> None:
        with self._state:
            self._turn += 1
            self.task = ""
            self._say("Cancelled.")

    def wait(self) -> None:
        """Until no work runs. A compilation cannot be interrupted."""
        with self._working:
            pass

    def _start(self, task: str, work: Callable[..., None]) -> None:
        """Any work under way is dropped."""
        with self._state:
            self._turn = turn = self._turn + 1
            self.task = task
            self.progress = 0.0
            self.message = ""
            self.version = self.version + 1

        def report(share: float) -> None:
            if self._turn != turn:
                raise _Cancelled
            self.progress = share

        def publish(**values: Any) -> None:
            with self._state:
                if self._turn == turn:
                    vars(self).update(values, version=self.version + 1)

        def run() -> None:
            with self._working:
                try:
                    report(0)
                    work(report, publish)
                except _Cancelled:
                    pass
                except (InputError, ReliabilityError) as error:
                    publish(message=str(error))
                except Exception as error:
                    publish(message=f"An unexpected fault: {error!r}")
                    raise
                finally:
                    publish(task="")

        threading.Thread(target=run, daemon=True).start()


def _record_name(case: Case) -> str:
    """The table that the case file names as its record; empty if it names none."""
    text = document(case).unwrap()
    return table_file(text.get(entry(text, "observations")) or "", of_results=True)[0]


def _namesakes(name: str, among: Iterable[str], copies: bool = True) -> list[str]:
    """Whatever their folders and letter case. If there are none, `welds (1).csv` is a copy of `welds.csv`."""
    paths = {other: PureWindowsPath(gist(other)) for other in among}  # which takes both kinds of slash
    own = PureWindowsPath(gist(name))
    same = [other for other, path in paths.items() if path.name == own.name]
    if same or not copies:
        return same
    original = _OF_A_COPY.sub("", own.stem), own.suffix
    return [
        other for other, path in paths.items() if (_OF_A_COPY.sub("", path.stem), path.suffix) == original
    ]
