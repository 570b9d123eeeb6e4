"""The app apart from its page: edits, uploads, cancelling and the guard."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.app import editing
from jaxrel.app import workspace as workspace_module
from jaxrel.app.guard import Guard
from jaxrel.files.tables.text import Source


@pytest.fixture
def workspace(monkeypatch):
    monkeypatch.setattr(workspace_module.Workspace, "assess", lambda self: None)
    return workspace_module.Workspace(rel.examples.load("daniels-ten"))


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
    assert b"# After Luque and Straub" in workspace.case._source.content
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
    text = lambda name: workspace.case._source.content.replace(b"count = 10", f"table = '{name}'".encode())
    with pytest.raises(rel.InputError, match="upload it first"):
        workspace.set_text(text(tmp_path / "names.csv"))
    workspace.upload(Source("names.csv", (tmp_path / "names.csv").read_bytes()), "part")
    workspace.set_text(text("names.csv"))
    assert "names.csv" in workspace.case._context.files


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
