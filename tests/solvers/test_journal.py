"""No finished run is lost or made twice, and no journal serves another model."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import jaxrel as rel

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
