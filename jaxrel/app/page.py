"""The page: the structure on the left, its curves and the tabs on the right."""

import datetime
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from nicegui import run, ui
from scipy.special import ndtri

from jaxrel.app import panels
from jaxrel.app.model_view import ModelView
from jaxrel.app.widgets import Chart, blocks, drawn
from jaxrel.app.workspace import Workspace
from jaxrel.core.errors import InputError
from jaxrel.core.figures import BLUE
from jaxrel.files.exports.bundle import case_files, zipped
from jaxrel.files.exports.rows import observations_as_csv
from jaxrel.report import findings, fleet, ranking, unrepaired
from jaxrel.report.page import report
from jaxrel.report.wording import when, year_cell

_CSS = """
body { background: #eef1f4; }
.numbers table { width: 100%; border-collapse: collapse; font-size: 13px; }
.numbers th, .numbers td { padding: 2px 8px; text-align: left; border-bottom: 1px solid #e6e8eb; }
.numbers td { vertical-align: top; }
.numbers td:first-child { white-space: nowrap; }
.numbers p { margin: 4px 0; }
.cells { display: flex; flex-wrap: wrap; gap: 3px; max-height: 520px; overflow: auto; cursor: pointer; }
.cell { min-width: 48px; padding: 8px 6px; border-radius: 4px; font-size: 12px; text-align: center; }
.cells.small { gap: 1px; }
.cells.small .cell { min-width: 0; width: 13px; height: 13px; padding: 0; border-radius: 2px; }
.ranking tbody tr { cursor: pointer; }
.q-uploader__list { min-height: 0; padding: 0; }
"""
_WAITING = (
    "A new model is compiled first, which takes up to a minute or two. So is a record that has grown in a "
    "new way, as by a repair."
)
_TARGETS = {0: "default", 0.25: "25 %", 0.1: "10 %", 0.03: "3 %", 0.01: "1 %"}


class Page:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.version = -1
        self.seen: dict[str, Any] = {}
        self.view: ModelView | None = None

    def build(self) -> None:
        ui.add_css(_CSS)
        ui.colors(primary=BLUE)
        with ui.header().classes("items-center py-2"):
            self.title = ui.label().classes("text-lg font-medium grow")

            def flat(text: str, action: Any) -> Any:
                return ui.button(text, on_click=action).props("flat color=white no-caps")

            self.undo = flat("Undo", self.workspace.undo)
            flat(
                "Download case",
                lambda: ui.download.content(zipped(case_files(self.workspace.case)), "case.zip"),
            )
            flat(
                "Download record",
                lambda: ui.download.content(
                    observations_as_csv(self.workspace.case.observations), "observations.csv"
                ),
            )
            self.revision = ui.input("Revision", value="0").props("dense dark").classes("w-16")
            self.reporter = flat("Download report", self.download_report)
        with ui.row().classes("w-full items-start gap-4"):
            with ui.card().props("flat").style("flex: 5 1 420px; min-width: 0"):
                self._structure()
            with ui.column().style("flex: 7 1 560px; min-width: 0"):
                with ui.card().props("flat").classes("w-full gap-2"):
                    self._curves()
                with ui.card().props("flat").classes("w-full gap-0"):
                    self._tabs()
        ui.timer(0.2, self.refresh)

    def _structure(self) -> None:
        self.caption = ui.label().classes("font-medium")
        self.stage = ui.column().classes("w-full")
        with ui.row().classes("w-full items-center no-wrap"):
            ui.label("Year")
            years = self.workspace.case.system.years
            self.year = ui.slider(min=1, max=years, value=years, on_change=self.show_year).props("label")
        ui.label("What is due when").classes("font-medium")
        self.due = ui.column().classes("due w-full")

    def _curves(self) -> None:
        workspace = self.workspace

        def changed() -> None:
            workspace.smooth = bool(smooth.value)
            workspace.target_cov = target.value or None
            workspace.assess()

        self.verdict = ui.label().classes("text-base font-medium")
        self.dependence = ui.label().classes("text-sm text-slate-700")
        self.doubts = ui.label().classes("text-sm text-amber-900 whitespace-pre-line")
        self.reading = ui.label().classes("reading text-slate-700")
        self.chart = Chart()
        with ui.row().classes("w-full items-center"):
            smooth = ui.switch("With hindsight (smoothed)", value=workspace.smooth, on_change=changed)
            target = ui.select(_TARGETS, label="Accuracy", value=workspace.target_cov or 0, on_change=changed)
            target.props("dense").classes("w-24")
            self.task = ui.label().classes("task text-slate-500 text-sm grow")
            self.cancel = ui.button("Cancel", on_click=workspace.cancel).props("flat")
            self.resume = ui.button("Assess", on_click=workspace.assess).props("flat")
        # Its animation is dear without a graphics card.
        self.bar = ui.linear_progress(show_value=False).props("instant-feedback")
        self.error = ui.label().classes("error w-full rounded p-2 bg-red-50 text-red-800")

    def _tabs(self) -> None:
        names = "Component", "Ranking", "Record", "Model", "Case file", "Plan"
        with ui.tabs().props("dense no-caps align=left") as self.tabs:
            for name in names:
                ui.tab(name)
        self.boxes = {}
        with ui.tab_panels(self.tabs, value=names[0], animated=False).classes("w-full"):
            for name in names:
                with ui.tab_panel(name).classes("px-0"):
                    if name == "Component":
                        self.component = ui.select(
                            [], label="Component", with_input=True, on_change=self.show_component
                        )
                        self.component_due = ui.label().classes("component-due")
                    elif name == "Ranking":
                        self.ranking = panels.RankingTable(self.workspace, self.pick)
                    elif name == "Record":
                        roles = {"record": "replace the record", "add": "add to it"}
                        panels.uploader(
                            self.workspace, self.attempt, roles, "A table of inspections: CSV, TSV or xlsx"
                        )
                    elif name == "Plan":
                        panels.plan_form(self.workspace, self.attempt)
                    self.boxes[name] = ui.column().classes("w-full")
                    if name == "Component":
                        self.history = Chart()

    async def attempt(self, change: Callable[[], Any]) -> None:
        try:
            await run.io_bound(change)
        except InputError as error:
            self.error.text = f"Nothing was changed: {error}"
            self.error.visible = True

    def _changed(self, name: str, value: Any) -> bool:
        changed = self.seen.get(name, self) is not value
        self.seen[name] = value
        return changed

    async def refresh(self) -> None:
        workspace = self.workspace
        self.bar.value = workspace.progress
        if self.version == workspace.version:
            return
        self.version = workspace.version
        case = workspace.case
        result = workspace.result
        prior = workspace.prior
        self.bar.visible = self.cancel.visible = bool(workspace.task)
        self.resume.visible = not workspace.task and result is None
        self.reporter.enabled = result is not None
        self.task.text = (
            f"{workspace.task}\u2026" if workspace.task else findings.accuracy(result) if result else ""
        )
        self.error.text = workspace.message
        self.error.visible = bool(workspace.message)
        self.title.text = case.name
        self.undo.enabled = bool(workspace.history)
        if self._changed("system", case.system):
            self._new_system()
        if self.view is not None:
            self.view.pace(busy=bool(workspace.task))
        if self._changed("record", case.observations):
            with self.boxes["Record"].clear():
                panels.record(workspace, self.attempt)
        if self._changed("result", result) | self._changed("prior", prior):
            self._findings()
            self.show_year()
            axes = {"prior": prior, "target_beta": case.target_beta, "commissioned": case.commissioned}
            if result is None:
                await self.chart.show(None)
            elif fleet.is_fleet(case):
                await self.chart.show(partial(fleet.plot, case, result))
            else:
                await self.chart.show(partial(result.plot, case.target_on, **axes))
            await self.show_component()
        if self._changed("plan", workspace.plan):
            with self.boxes["Plan"].clear():
                await panels.plan(workspace)

    def _findings(self) -> None:
        """The verdict and the due dates, in the report's words."""
        case = self.workspace.assessed
        result = self.workspace.result
        ranked = self.workspace.ranking
        self.ranking.show()
        with self.due.clear():
            if result is None or ranked is None:
                self.verdict.text = _WAITING if self.workspace.task else ""
                self.doubts.text = self.dependence.text = ""
                return
            self.verdict.text = findings.verdict(case, result).text
            self.dependence.text = f"{findings.if_weakest(case)} {case.dependence or ''}".strip()
            self.doubts.text = findings.without_folder(case, "\n".join(findings.doubts(case, result)))
            blocks(
                [*unrepaired.account(case), *ranking.what_is_due(case, result, ranked, datetime.date.today())]
            )

    def _new_system(self) -> None:
        workspace = self.workspace
        system = self.workspace.case.system
        self.view = None
        self.seen["result"] = self
        self.year.props(f"max={system.years}").value = min(self.year.value or 1, system.years)
        with self.stage.clear():
            self.view = ModelView(workspace.case, self.pick)
        names = list(system.components.names)
        self.component.set_options(
            names, value=self.component.value if self.component.value in names else names[0]
        )
        with self.boxes["Component"].clear():
            panels.entry_form(workspace, self.attempt, self.component)
        for name, panel in (("Model", panels.model), ("Case file", panels.case_text)):
            with self.boxes[name].clear():
                panel(workspace, self.attempt)

    def pick(self, name: str) -> None:
        self.component.value = name
        self.tabs.value = "Component"

    def _result(self) -> Any:
        """None while the page still shows another system."""
        return self.workspace.result if self.seen.get("system") is self.workspace.case.system else None

    def show_year(self) -> None:
        result = self._result()
        year = int(self.year.value or 1)
        case = self.workspace.case
        self.caption.text = f"Probability that each component has failed by {when(case, year)}"
        self.year.props["label-value"] = year_cell(case, year)
        self.reading.text = ""
        if self.view is not None:
            self.view.show(result, year)
        if (
            any(row.result == "survived" and row.year >= year for row in case.observations)
            and self.workspace.smooth
        ):
            self.reading.text = findings.survived(case)
        elif result is not None and not fleet.is_fleet(case):
            annual = {name: np.asarray(values)[year - 1] for name, values in result.annual.to_dict().items()}
            self.reading.text = (
                "Year {year}: annual failure probability {probability:.3e} "
                "(95 %: {lower:.3e} to {upper:.3e}), index {beta:.2f}"
            ).format(year=year_cell(case, year), beta=-ndtri(annual["probability"]), **annual)

    async def show_component(self) -> None:
        result = self._result()
        prior = self.workspace.prior
        name = self.component.value
        case = self.workspace.assessed
        self.component_due.text = ranking.due_of_component(case, result, name) if result and name else ""
        await self.history.show(
            result and partial(result.plot, prior=prior, component=name, commissioned=case.commissioned)
        )

    async def download_report(self) -> None:
        workspace = self.workspace
        case = workspace.assessed
        result = workspace.result
        extras: dict[str, Any] = {
            "budget": workspace.budget,
            "prior": workspace.prior,
            "plan": workspace.plan,
        }
        extras |= {"plan_options": workspace.plan_options, "revision": self.revision.value or "0"}
        if result is not None:
            page = await drawn(lambda: report(case, result, seed=workspace.seed, **extras))
            ui.download.content(page, "report.html", "text/html")
