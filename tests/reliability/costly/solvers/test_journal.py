"""No finished run is lost or made twice, and no journal serves another model."""

import json
import shutil
import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.reliability.costly.solvers.runs import Tally

NORMAL = rel.Normal(mean=0, std=1)
X = rel.RandomVector({"a": NORMAL, "b": NORMAL, "level": 3.0})


def curved(v):
    return v["level"] - v["a"] - 0.5 * v["b"] + 0.1 * v["b"] ** 2


def counted(folder, function=curved, **options):
    runs = []

    def solver(v):
        runs.append((v["a"], v["b"]))
        return function(v)

    return rel.external(solver, batched=False, journal=folder, **options), runs


KILLED = """
import json, os, signal, threading, jax, jaxrel as rel
runs, lock = [], threading.Lock()

def solver(v):
    with lock:
        runs.append(1)
        if len(runs) == int(os.environ["LAST"]):
            os.kill(os.getpid(), signal.SIGKILL)
        print(json.dumps([v["a"], v["b"]]), flush=True)
    return 3 - v["a"] - 0.5 * v["b"] + 0.1 * v["b"] ** 2

x = rel.RandomVector({"a": rel.Normal(mean=0, std=1), "b": rel.Normal(mean=0, std=1)})
g = rel.external(solver, batched=False, journal=os.environ["JOURNAL"])
print(json.dumps(float(rel.active_learning(g, x, key=jax.random.key(0)).probability)))
"""


@pytest.mark.long
def test_a_killed_analysis_resumes_with_no_finished_run_repeated(tmp_path, monkeypatch):
    def run(journal, last):
        monkeypatch.setenv("JOURNAL", str(tmp_path / journal))
        monkeypatch.setenv("LAST", str(last))
        done = subprocess.run([sys.executable, "-c", KILLED], capture_output=True, text=True, timeout=300)
        return done.returncode, [json.loads(line) for line in done.stdout.splitlines()]

    code, before = run("killed", 9)
    assert code == -signal.SIGKILL and len(before) == 8
    assert (0, before + run("killed", 0)[1]) == run("whole", 0)


def test_a_second_call_pays_for_nothing_and_a_torn_line_for_one_run(tmp_path):
    g, runs = counted(tmp_path)
    first = rel.form(g, X)
    assert len(runs) == first.evaluations
    again, more = counted(tmp_path)
    assert rel.form(again, X).beta == first.beta and not more

    path = tmp_path / "journal.jsonl"
    path.write_bytes(path.read_bytes()[:-9])
    for expected in (runs[-1:], []):
        g, more = counted(tmp_path)
        assert rel.form(g, X).beta == first.beta and more == expected


def test_a_journal_of_another_model_is_refused_and_left_alone(tmp_path):
    rel.form(counted(tmp_path, name="coarse mesh")[0], X)
    content = (tmp_path / "journal.jsonl").read_bytes()
    for name in ("fine mesh", None):
        with pytest.raises(rel.InputError, match="name='coarse mesh'"):
            counted(tmp_path, name=name)
    for other in ({"c": NORMAL}, {"b": rel.Normal(mean=[0, 0], std=1)}):
        with pytest.raises(rel.InputError, match="variables a, b, level, not"):
            rel.form(
                counted(tmp_path, name="coarse mesh")[0], rel.RandomVector({"a": NORMAL, "level": 3} | other)
            )
    assert (tmp_path / "journal.jsonl").read_bytes() == content


@pytest.mark.parametrize("text", ["my notes", "my notes\n", '{"a": 1}\n', "[1]\n"])
def test_a_file_that_is_no_journal_is_refused(text, tmp_path):
    (tmp_path / "journal.jsonl").write_text(text)
    with pytest.raises(rel.InputError, match=r"journal\.jsonl"):
        counted(tmp_path)


def test_failed_runs_are_kept_unless_they_stopped_the_analysis(tmp_path, key):
    with pytest.raises(KeyError):
        rel.monte_carlo(counted(tmp_path, lambda v: v["typo"])[0], X, key=key, samples=200)

    def diverges(v):
        return 1 / int(v["b"] < 1.5) - v["a"]

    for expected in (200, 0):
        g, runs = counted(tmp_path, diverges)
        with pytest.warns(rel.AssumptionWarning, match="ZeroDivisionError"):
            result = rel.monte_carlo(g, X, key=key, samples=200)
        assert len(runs) == expected
        assert result.undefined == len(g.failures) > 0
        assert all(run.inputs["b"] >= 1.5 and "ZeroDivisionError" in run.error for run in g.failures)


def test_active_learning_uses_the_runs_of_other_analyses_with_the_same_constants(tmp_path, key):
    g, runs = counted(tmp_path)
    rel.form(g, X)
    rel.form(g, rel.RandomVector({"a": NORMAL, "b": NORMAL, "level": 2.0}))
    same = int(rel.form(g, X).evaluations)
    runs.clear()
    first = rel.active_learning(g, X, key=key)
    assert first.evaluations == same + len(runs)
    np.testing.assert_allclose(first.values, curved(first.points | {"level": 3.0}))
    runs.clear()
    assert rel.active_learning(g, X, key=key).converged and not runs


@pytest.mark.parametrize("method", ["form", "active_learning"])
def test_by_hand(method, tmp_path, key):
    def analyse(g):
        return getattr(rel, method)(g, X, **{"key": key} if method == "active_learning" else {})

    def solver():
        return rel.external(None, journal=tmp_path, workers=6)

    with pytest.raises(rel.InputError, match="no runs are waiting"):
        solver().ask()
    for _ in range(30):
        try:
            result = analyse(solver())
            break
        except rel.RunsNeeded:
            points = solver().ask()
        with pytest.raises(rel.InputError, match="one number for each"):
            solver().tell(np.zeros(100))
        solver().tell(curved(points))
    direct = analyse(rel.external(curved, workers=6))
    assert (result.beta, result.evaluations) == (direct.beta, direct.evaluations)
    assert len(solver().ask()["a"]) == 0


def run_at(g, rows):
    """The solver's values at these rows of a and b."""
    return g.runner.run({"a": (), "b": ()}, np.array(rows, float), Tally(max_failed=1))


def test_a_released_journal_opens_and_its_lost_runs_are_made_again(tmp_path):
    """It is of commit bc1328a, whose pool broke for the last three of twelve runs."""
    shutil.copytree(Path(__file__).parent / "released", tmp_path, dirs_exist_ok=True)
    before = (tmp_path / "journal.jsonl").read_text()
    lines = [json.loads(line) for line in before.splitlines()[1:]]
    rows = [(line["inputs"]["a"], line["inputs"]["b"]) for line in lines]
    expected = [line.get("value", np.nan) for line in lines[:9]] + [1 - a for a, _ in rows[9:]]
    for made in (rows[9:], []):
        g, runs = counted(tmp_path, lambda v: 1 - v["a"], name="beam")
        np.testing.assert_array_equal(run_at(g, rows), expected)
        assert runs == made and all("no equilibrium" in run.error for run in g.failures)
    assert (tmp_path / "journal.jsonl").read_text().startswith(before)
    with pytest.warns(rel.AssumptionWarning, match="edited"):
        assert run_at(counted(tmp_path, lambda v: 7.0, name="beam")[0], rows[:1]) == 7


def test_an_edited_function_gets_its_own_runs_and_the_old_ones_are_kept(tmp_path):
    def model(level):
        return lambda v: level - v["a"]

    assert run_at(counted(tmp_path, model(3))[0], [[1, 0]]) == 2
    for edited, value in ((model(5), 4), (lambda v: 3 + v["a"], 4), (partial(lambda k, v: k, 9), 9)):
        with pytest.warns(rel.AssumptionWarning, match="has been edited") as caught:
            assert run_at(counted(tmp_path, edited)[0], [[1, 0]]) == value
    g, runs = counted(tmp_path, model(3))
    assert run_at(g, [[1, 0]]) == 2 and not runs
    g, runs = counted(tmp_path, model(0), version=str(caught[0].message).split("'")[-2])
    assert run_at(g, [[1, 0]]) == 4 and not runs


def test_a_counter_in_the_model_is_no_edit(tmp_path):
    calls = 0

    def model(v):
        nonlocal calls
        calls += 1
        return v["a"]

    for _ in range(2):
        run_at(rel.external(model, journal=tmp_path), [[1, 0]])
    assert calls == 1


def test_a_run_that_timed_out_is_made_again_with_more_time(tmp_path):
    ready = threading.Event()
    for timeout, count, value in ((0.01, 1, np.nan), (0.01, 0, np.nan), (60, 1, 1.0)):
        g, runs = counted(tmp_path, lambda v: float(ready.wait(60)), timeout=timeout)
        np.testing.assert_array_equal(run_at(g, [[1, 0]]), [value])
        assert len(runs) <= count
        ready.set()
