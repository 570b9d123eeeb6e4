"""The tabs of the page. Each is drawn anew when what it shows has changed."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
from nicegui import ui

from jaxrel.app import editing
from jaxrel.app.widgets import Attempt, Chart, blocks
from jaxrel.app.workspace import Workspace
from jaxrel.core.errors import require
from jaxrel.core.storage import MAX_BYTES
from jaxrel.files.tables.text import Source, decode
from jaxrel.observations import Observation
from jaxrel.observations.observation import FINDINGS, RESULTS, WITH_VALUE
from jaxrel.report import findings, fleet, plans, ranking

_COLUMNS = "year", "component", "method", "result", "value"
_UNNAMED = "(no name)"  # the repair that renews only the initial defect


def entry_form(workspace: Workspace, attempt: Attempt, component: Any) -> None:
    system = workspace.case.system
    latest = max((row.year for row in workspace.case.observations), default=0)
    start = workspace.case.commissioned
    suggested = min(latest + 1, system.years)
    if start is not None:
        suggested = min(start.year + suggested, datetime.date.today().year)
    with ui.row().classes("w-full items-end gap-3"):
        year = ui.number("Year", value=suggested, step=1).classes("w-20")
        result = ui.select(list(RESULTS), label="Result", value="none").classes("w-28")
        method = ui.select(list(system.methods), label="Method", value=next(iter(system.methods), None))
        method.classes("w-36").bind_visibility_from(result, "value", FINDINGS.__contains__)
        # No repair is chosen beforehand: some renew far more than others.
        repair = ui.select(
            [*system.repairs, _UNNAMED], label="Repair", value=None if system.repairs else _UNNAMED
        )
        repair.classes("w-36").bind_visibility_from(result, "value", value="repaired")
        value = ui.number("Value").classes("w-20").bind_enabled_from(result, "value", WITH_VALUE.__contains__)

        def add() -> None:
            require(year.value is not None, "the year is empty")
            if result.value == "repaired":
                require(repair.value is not None, "choose the repair")
                used = None if repair.value == _UNNAMED else repair.value
                whole = False
            elif result.value == "survived":
                used = None
                whole = True
            else:
                used = method.value
                whole = getattr(system.methods.get(used or ""), "whole_structure", bool(used))
            when = int(year.value) if float(year.value or 0).is_integer() else year.value
            fields = (
                when,
                None if whole else component.value,
                used,
                result.value,
                value.value if value.enabled else None,
            )
            workspace.enter(Observation(*fields, source=f"the entry for year {when}"))

        ui.button("Add result", on_click=lambda: attempt(add)).props("unelevated")


class RankingTable:
    """Every component or member in its order, a page at a time. A click on a component picks it."""

    def __init__(self, workspace: Workspace, on_pick: Callable[[str], Any]) -> None:
        self.workspace = workspace
        with ui.row().classes("w-full items-center"):
            kinds = {"component": "components", "member": "members"}
            self.kind = ui.radio(kinds, value="component", on_change=self.show).props("inline dense")
            search = ui.input("Search").props("dense clearable")
        self.table = ui.table(rows=[], row_key="0", pagination=10).props("dense flat")
        self.table.classes("ranking w-full").bind_filter_from(search, "value")

        def clicked(event: Any) -> None:
            if self.kind.value == "component":
                on_pick(event.args[1]["1"])

        self.table.on("rowClick", clicked, [[], ["1"], None])

    def show(self) -> None:
        ranked = self.workspace.ranking
        if ranked is None:
            self.table.rows = []
            return
        case, result = self.workspace.assessed, self.workspace.result
        is_fleet = fleet.is_fleet(case)
        kinds = {"component": "components", "member": "assets" if is_fleet else "members"}
        if self.kind.options != kinds:
            self.kind.set_options(kinds, value="member" if is_fleet else "component")
        self.kind.visible = bool(ranked.members) or is_fleet
        if not self.kind.visible:
            self.kind.value = "component"
        parts = ranked.members if self.kind.value == "member" else ranked.components
        header, rows = ranking.full_table(case, self.kind.value, parts)
        if is_fleet and self.kind.value == "member" and result is not None:
            header, rows = fleet.table(case, result)
        self.table.columns = [
            {"name": str(k), "field": str(k), "label": title, "align": "left"}
            for k, title in enumerate(header)
        ]
        self.table.rows = [{str(k): cell for k, cell in enumerate(row)} for row in rows]


def record(workspace: Workspace, attempt: Attempt) -> None:
    shown = workspace.case.observations
    rows = [{"number": n} | {name: getattr(row, name) for name in _COLUMNS} for n, row in enumerate(shown)]
    names = list(_COLUMNS)
    if (start := workspace.case.commissioned) is not None:
        names.insert(1, "calendar year")
        rows = [row | {"calendar year": start.year + row["year"]} for row in rows]
    columns = [{"name": name, "label": name, "field": name, "sortable": True} for name in names]
    grid = ui.table(columns=columns, rows=rows, row_key="number", selection="multiple", pagination=8)
    grid.props("dense flat").classes("w-full")

    def remove() -> None:
        gone = {row["number"] for row in grid.selected}
        require(len(gone) > 0, "tick the rows to remove")
        workspace.remove(gone)

    ui.button("Remove ticked rows", on_click=lambda: attempt(remove)).props("flat")
    ui.label(findings.tables_read(workspace.case)).classes("read text-xs text-slate-500")


def uploader(workspace: Workspace, attempt: Attempt, roles: dict[str, str], label: str) -> None:
    role = ui.radio(roles, value=next(iter(roles))).props("inline dense")
    role.visible = len(roles) > 1

    async def received(event: Any) -> None:
        source = Source(event.file.name, await event.file.read())
        box.reset()
        await attempt(lambda: workspace.upload(source, role.value))

    def too_large() -> Any:
        return attempt(lambda: require(False, f"a file may have {MAX_BYTES >> 20} MB"))

    box = ui.upload(
        label=label, auto_upload=True, max_file_size=MAX_BYTES, on_upload=received, on_rejected=too_large
    )
    box.props("flat bordered").classes("w-full")


def model(workspace: Workspace, attempt: Attempt) -> None:
    case = workspace.case
    names = case.system.components.names
    values = editing.parameters(case)
    kinds = editing.distributions(case)
    chosen = ui.select(
        list(names), label="Components; none for all", multiple=True, with_input=True, value=[]
    )
    chosen.props("use-chips dense").classes("w-full")

    def picked() -> Any:
        return chosen.value or names

    shown: dict[editing.Place, float | None] = {}
    fields: dict[editing.Place, ui.number] = {}
    with ui.grid(columns="auto auto 1fr").classes("w-full items-center gap-y-0"):
        for name, kind in kinds.items():
            ui.label(name).classes("font-medium")
            ui.label(kind).classes("text-slate-500")
            with ui.row().classes("gap-3"):
                fields |= {
                    place: ui.number(place[1]).props("dense").classes("w-32")
                    for place in values
                    if place[0] == name
                }

    def fill() -> None:
        among = np.isin(names, picked())
        for place, field in fields.items():
            own = set(values[place][among].tolist())
            field.value = shown[place] = own.pop() if len(own) == 1 else None  # empty where they differ

    def assign() -> None:
        changes = {place: field.value for place, field in fields.items() if field.value != shown[place]}
        require(len(changes) > 0, "no parameter was changed")
        workspace.set_text(editing.with_parameters(case, changes, picked()).encode())

    fill()
    chosen.on_value_change(fill)
    ui.button("Assign this model", on_click=lambda: attempt(assign)).props("unelevated")
    with ui.row().classes("w-full items-end gap-3"):
        random = [name for name, kind in kinds.items() if kind != "constant"]
        variable = ui.select(random, label="Variable", value=next(iter(random), None)).classes("w-40")
        label = ui.input("Group").classes("w-28")
        within = ui.number("Added correlation", value=0.3).classes("w-32")

        def text() -> Any:
            return editing.with_group(case, variable.value, label.value or "", within.value, picked())

        ui.button(
            "Assign to group", on_click=lambda: attempt(lambda: workspace.set_text(text().encode()))
        ).props("outline")


def case_text(workspace: Workspace, attempt: Attempt) -> None:
    """For all that the forms do not reach, such as another law or the costs."""
    text = ui.textarea("Case file", value=decode(workspace.case.source)).classes("w-full")
    text.props('outlined rows=16 spellcheck=false wrap=off input-class="font-mono text-xs"')
    ui.button(
        "Apply", on_click=lambda: attempt(lambda: workspace.set_text((text.value or "").encode()))
    ).props("unelevated")
    uploader(workspace, attempt, {"part": ""}, "A case file, or a table that it names")


def plan_form(workspace: Workspace, attempt: Attempt) -> None:
    with ui.row().classes("w-full items-end gap-3"):
        min_beta = ui.number("Least index, if not the case's").classes("w-56")
        budget = ui.number("Budget, if any").classes("w-36")

        def find() -> Any:
            return workspace.make_plan(min_beta.value, budget.value)

        ui.button("Find a plan", on_click=lambda: attempt(find)).props("unelevated")
    ui.label("The search takes a minute or two.").classes("text-xs text-slate-500")


async def plan(workspace: Workspace) -> None:
    found = workspace.plan
    case = workspace.assessed
    if found is not None:
        ui.label(found.complaint or "").classes("text-red-700")
        chart = Chart()
        blocks(plans.account(case, found))
        await chart.show(lambda: found.plot(target_beta=case.target_beta, commissioned=case.commissioned))
