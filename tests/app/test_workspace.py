"""The app apart from its page: edits, uploads, cancelling and the guard."""

import asyncio
import datetime
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.app import editing, workspace as workspace_module
from jaxrel.app.guard import Guard
from jaxrel.files.tables.text import Source

CASE = """format = 1
years = 40
commissioned = 2000-06-30
observations = "record.csv"
units.damage = "mm"
components.table = "tables/welds.csv"
structure.type = "series"
methods.ut = { type = "sizing", std = 0.1 }
[deterioration]
law = "miner"
[deterioration.variables]
log10_k = { distribution = "normal", mean = 12, std = 0.2 }
stress_range = { column = "stress" }
exponent = 3
cycles_per_year = 1e6
"""
HEADER = "year,component,method,result,value,date\n"
ROWS = "2010-07-01,a,,repaired,,\n2012,a,,repaired,,\n14,b,ut,measured,2 cm,\n16,b,,repaired,,2016-08-01\n"


@pytest.fixture
def workspace(monkeypatch):
    monkeypatch.setattr(workspace_module.Workspace, "assess", lambda self: None)
    return workspace_module.Workspace(rel.examples.load("daniels-ten"))


@pytest.fixture
def dated(workspace, tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "welds.csv").write_text("name,stress\na,20\nb,30")
    (tmp_path / "record.csv").write_text(HEADER + ROWS)
    (tmp_path / "case.toml").write_text(CASE)
    return workspace_module.Workspace(rel.read_case(tmp_path / "case.toml"))


def edit(workspace, old, new):
    workspace.set_text(workspace.case.source.content.replace(old.encode(), new.encode()))


def years(workspace):
    return [row.year for row in workspace.case.observations]


def stresses(workspace):
    return workspace.case.system.components.variables.constants["stress_range"].tolist()


def test_the_record_is_read_afresh_when_the_case_changes(dated):
    dated.enter(rel.Observation(2018, "a", None, "repaired"))
    dated.enter(rel.Observation(19, "a", None, "repaired"))
    edit(dated, "2000-06-30", "2003-06-30")
    assert years(dated) == [7, 9, 14, 13, 15, 19]
    dated.remove({1, 5})
    edit(dated, '"mm"', '"cm"')
    assert years(dated) == [7, 14, 13, 15] and dated.case.observations[1].value == 2
    with pytest.raises(rel.InputError, match="line 2: 2010-07-01 is before the structure was commissioned"):
        edit(dated, "2003-06-30", "2013-06-30")
    for _ in range(3):
        dated.undo()
    assert years(dated) == [10, 12, 14, 16, 18, 19] and dated.case.observations[2].value == 20


@pytest.mark.parametrize("name", ["welds.csv", "welds (1).csv", "Welds - Copy (2).CSV"])
def test_a_table_takes_the_place_of_its_namesake_until_that_is_undone(dated, name):
    dated.upload(Source(name, b"name,stress\na,25\nb,35"), "part")
    edit(dated, "years = 40", "years = 41")
    assert stresses(dated) == [25, 35]
    dated.undo()
    dated.undo()
    edit(dated, "years = 40", "years = 42")
    assert stresses(dated) == [20, 30]


def test_the_record_may_be_uploaded_among_the_tables(dated):
    dated.enter(rel.Observation(19, "a", None, "repaired"))
    for year, name in enumerate(["record.csv", "record (1).csv", "record (2).csv"], 5):
        dated.upload(Source(name, f"{HEADER}{year},a,,repaired,,".encode()), "part")
        assert years(dated) == [year, 19]


def test_a_table_that_the_case_does_not_name_waits_and_says_so(dated):
    dated.upload(Source("spring.csv", f"{HEADER}5,a,,repaired,,".encode()), "part")
    assert "spring.csv is not used yet: the case reads welds.csv, record.csv" in dated.message
    assert not dated.history
    with pytest.raises(rel.InputError, match="upload it first"):
        edit(dated, "record.csv", "autumn.csv")
    edit(dated, "record.csv", "spring.csv")
    assert years(dated) == [5]


def test_rows_that_the_record_has_already_count_once(dated):
    dated.upload(Source("all.csv", f"{HEADER}{ROWS}20,a,,repaired,,".encode()), "add")
    assert years(dated) == [10, 12, 14, 16, 20]
    said = "5 observations from record.csv and all.csv (left out: 4 repeated rows)"
    assert dated.case.readings[-1].in_a_line() == said
    dated.remove({1})
    assert years(dated) == [10, 14, 16, 20]
    for year, complaint in (
        (2020, "has this row already"),
        (datetime.date.today().year + 1, "in the future"),
    ):
        with pytest.raises(rel.InputError, match=complaint):
            dated.enter(rel.Observation(year, "a", None, "repaired"))


def test_a_model_is_assigned_to_some_components(workspace):
    changes = {
        ("initial_depth", "mean"): 2.0,
        ("critical_depth", "value"): 30.0,
        ("exponent", "correlation"): 0.1,
    }
    workspace.set_text(editing.with_parameters(workspace.case, changes, ["2", "3"]).encode())
    variables = workspace.case.system.components.variables
    assert variables.marginals["initial_depth"].mean.tolist() == [1, 2, 2, *[1] * 7]
    assert variables.constants["critical_depth"].tolist() == [50, 30, 30, *[50] * 7]
    np.testing.assert_allclose(variables.factors["exponent"].loading ** 2, 0.1)
    assert b"# After Luque and Straub" in workspace.case.source.content
    workspace.undo()
    assert editing.parameters(workspace.case)["initial_depth", "mean"].tolist() == [1] * 10


def test_groups_are_assigned(workspace):
    for label, within, chosen in (("north", 0.2, ["1", "2"]), ("south", 0.3, ["3", "4"])):
        workspace.set_text(editing.with_group(workspace.case, "exponent", label, within, chosen).encode())
    factors = workspace.case.system.components.variables.factors["exponent"]
    loading = np.array([factors.common(unit) for unit in np.eye(factors.count)])
    assert (loading.T @ loading)[[0, 2, 0, 8], [1, 3, 2, 9]] == pytest.approx([0.8, 0.9, 0.6, 0.6])


def test_an_edited_case_cannot_read_a_file(workspace, tmp_path):
    (tmp_path / "names.csv").write_text("name\n" + "\n".join(map(str, range(1, 11))))
    text = lambda name: workspace.case.source.content.replace(b"count = 10", f"table = '{name}'".encode())
    with pytest.raises(rel.InputError, match="upload it first"):
        workspace.set_text(text(tmp_path / "names.csv"))
    workspace.upload(Source("names.csv", (tmp_path / "names.csv").read_bytes()), "part")
    workspace.set_text(text("names.csv"))
    assert "names.csv" in workspace.case.context.files


def test_a_refused_upload_changes_nothing(workspace):
    upload = lambda row, role: workspace.upload(
        Source("a.csv", b"year,component,method,result\n" + row), role
    )
    upload(b"10,1,visual,none", "record")
    upload(b"20,1,visual,none", "add")
    with pytest.raises(rel.InputError, match="line 2: year 200 is outside"):
        upload(b"200,1,visual,none", "record")
    assert [row.year for row in workspace.case.observations] == [10, 20]


def test_cancelled_work_stops_and_shows_nothing(workspace):
    steps, begun, go_on = [], threading.Event(), threading.Event()

    def work(report, publish):
        begun.set()
        go_on.wait()
        publish(result="stale")
        report(0.5)
        steps.append("went on")

    workspace._start("Assessing", work)
    begun.wait()
    workspace.cancel()
    go_on.set()
    workspace.wait()
    assert (workspace.result, workspace.task, workspace.message, steps) == (None, "", "Cancelled.", [])


@pytest.mark.parametrize("kind", ["http", "websocket"])
@pytest.mark.parametrize(
    ("headers", "allowed"),
    [
        ({"host": "127.0.0.1:8765"}, True),
        ({"host": "localhost:8765", "origin": "http://localhost:8765"}, True),
        ({"host": "localhost:9000", "origin": "http://localhost:9000"}, True),  # a forwarded port
        ({"host": "localhost:9000.example"}, False),
        ({"host": "rebound.example:8765"}, False),
        ({"host": "127.0.0.1.example:8765"}, False),
        ({}, False),
        ({"host": "127.0.0.1:8765", "origin": "http://other.example"}, False),
        ({"host": "127.0.0.1:8765", "origin": "http://127.0.0.1:9999"}, False),
        ({"host": "127.0.0.1:8765", "origin": "null"}, False),
        ({"host": "127.0.0.1:8765", "content-length": str(2**30)}, False),
    ],
)
def test_only_its_own_page_gets_through(kind, headers, allowed):
    reached, sent = [], []

    async def app(*_):
        reached.append(True)

    async def send(message):
        sent.append(message)

    scope = {"type": kind, "headers": [(name.encode(), value.encode()) for name, value in headers.items()]}
    with ThreadPoolExecutor(1) as pool:  # a browser test may hold this thread's loop
        pool.submit(asyncio.run, Guard(app)(scope, None, send)).result()
    assert (bool(reached), bool(sent)) == (allowed, not allowed)
