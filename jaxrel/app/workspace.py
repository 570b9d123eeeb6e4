"""The case being worked on, and its results. It lives in memory, and knows nothing of the page."""

import threading
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax

from jaxrel.core.errors import (
    AccuracyWarning,
    AssumptionWarning,
    InputError,
    ReliabilityError,
    require,
    unknown,
)
from jaxrel.files import Case
from jaxrel.files.case.reader import (
    context_of,
    parse_case,
    read_record,
    readings,
    source_of,
    with_record,
)
from jaxrel.files.tables.reading import Reading
from jaxrel.files.tables.records import RECORD
from jaxrel.files.tables.text import Source
from jaxrel.lifetime import Assessment, assess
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


class _Cancelled(Exception):
    pass


class Workspace:
    """`version` rises with every change. `result`, `prior` and `plan` are always of the present case."""

    def __init__(self, case: Case, seed: int = 0) -> None:
        self.case = case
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
        self.history: list[Case] = []
        self._uploads: dict[str, Source] = {}
        self._turn = 0
        self._state = threading.RLock()
        self._working = threading.Lock()
        warnings.simplefilter("ignore", AccuracyWarning)  # the page shows every doubt itself
        warnings.simplefilter("ignore", AssumptionWarning)

    def set_record(self, rows: Sequence[Observation], reading: Reading | None = None) -> None:
        self._change(with_record(self.case, list(rows), reading))

    def set_text(self, content: bytes) -> None:
        """A new case file. It may name the tables that the case has, and those that were uploaded."""
        tables = context_of(self.case).files | self._uploads

        def open_table(name: str) -> Source:
            require(name in tables, f"upload it first: {unknown('table', name, tables)}")
            return tables[name]

        no_rows = Source("", b"year,component,method,result")
        case = parse_case(Source("case.toml", content), open_table, no_rows)
        reading = next((own for own in readings(self.case) if own.kind == RECORD.rows), None)
        self._change(with_record(case, self.case.observations, reading))

    def upload(self, source: Source, role: str) -> None:
        """As the `record`, as rows to `add` to it, or as a `part` of the case: its file, or a table."""
        case = self.case
        if role != "part":
            rows, reading = read_record(case, source)
            return self.set_record([*(case.observations if role == "add" else ()), *rows], reading)
        if source.name.lower().endswith(".toml"):
            return self.set_text(source.content)
        before = self._uploads
        self._uploads = self._uploads | {source.name: source}
        try:
            self.set_text(source_of(case).content)
        except InputError:
            self._uploads = before
            raise

    def undo(self) -> None:
        if self.history:
            self._adopt(self.history.pop())

    def _change(self, case: Case) -> None:
        checked_observations(case.system, case.observations)
        self.history.append(self.case)
        self._adopt(case)

    def _adopt(self, case: Case) -> None:
        with self._state:
            self.prior = self.prior if case.system is self.case.system else None
            self.case = case
            self.plan = None
            self.assess()

    def assess(self) -> None:
        case = self.case
        smooth = self.smooth
        target = self.target_cov

        def work(report: Callable[[float], None], publish: Callable[..., None]) -> None:
            rows = checked_observations(case.system, case.observations)
            key = jax.random.key(self.seed)
            engine = choose_engine("auto", case.system, rows, smooth=smooth)[0].name
            run = partial(
                assess,
                case.system,
                case.observations,
                key=key,
                smooth=smooth,
                progress=report,
                target_beta=case.target_beta,
                target_on=case.target_on,
            )
            if engine == "hierarchical" and (target or 0) < _GLANCE:
                first = run(target_cov=_GLANCE, budget=_GLANCE_BUDGET)
                publish(
                    result=first,
                    ranking=rank(case, first),
                    budget=_GLANCE_BUDGET,
                    task="Refining this first estimate",
                )
            rough = engine == "sampling" and target is None
            cov, budget = (FIRST_LOOK, _FIRST_BUDGET) if rough else (target, 1.0)
            result = run(target_cov=cov, budget=budget)
            publish(
                result=result, ranking=rank(case, result), budget=budget, task="Assessing without the record"
            )
            if self.prior is None:
                publish(prior=prior_of(case, result, key, report))

        with self._state:
            self.result = self.ranking = None
            self._start("Assessing", work)

    def make_plan(self, min_beta: float | None, budget: float | None) -> None:
        case = self.case
        costs = self.case.costs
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
            self.message = "Cancelled."
            self.version = self.version + 1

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
