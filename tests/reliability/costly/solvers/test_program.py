"""A program with an input file. The program here is awk, or a shell script of the test's own."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.reliability.costly.solvers import guard
from jaxrel.reliability.costly.solvers.runs import Tally
from jaxrel.reliability.costly.solvers.template import Template

X = rel.RandomVector({"r": rel.Normal(mean=7, std=0.8), "s": rel.Normal(mean=[1, 2], std=0.6 / 2**0.5)})
SUM = ["awk", '{ printf "%.6e\\n", $1 + $2 }', "loads.txt"]


def read(folder, v):
    return v["r"] - float((folder / "output.log").read_text())


def program(tmp_path, text="{{s[0]}} {{ s[1]:.9f }}\n", command=SUM):
    (tmp_path / "loads.txt").write_text(text)
    return rel.Program(tmp_path / "loads.txt", command, read, folder=tmp_path / "runs")


def test_form_through_an_input_file(tmp_path):
    result = rel.form(rel.external(program(tmp_path), workers=2, journal=tmp_path / "runs"), X)
    assert result.beta == pytest.approx(4, abs=1e-3)
    folders = list((tmp_path / "runs").glob("run-*"))
    assert len(folders) == result.evaluations
    written = [float(word) for word in (folders[0] / "loads.txt").read_text().split()]
    assert written == pytest.approx(json.loads((folders[0] / "inputs.json").read_text())["s"], abs=1e-9)


def test_a_folder_of_files_is_copied_and_no_shell_reads_the_command(tmp_path):
    (tmp_path / "model" / "mesh").mkdir(parents=True)
    (tmp_path / "model" / "deck").write_bytes(b"set a ${b} {1 2} \xe9\r\n{{r}}\r\n")
    (tmp_path / "model" / "mesh" / "nodes").write_bytes(b"\0{{r}}")
    words = "$HOME; touch made *"
    run = rel.Program(tmp_path / "model", ["echo", words], lambda folder, v: folder, folder=tmp_path / "runs")
    folder = run({"r": -1.2345678901234567e-100})
    assert (folder / "deck").read_bytes() == b"set a ${b} {1 2} \xe9\r\n-1.234567890123e-100\r\n"
    assert (folder / "mesh" / "nodes").read_bytes() == b"\0{{r}}"
    assert (folder / "output.log").read_text() == words + "\n"
    assert not (folder / "made").exists()


@pytest.mark.parametrize(
    ("text", "command", "message"),
    [
        ("{{rr}}", SUM, r"loads.txt: \{\{rr\}\}: unknown variable 'rr': choose from r, s"),
        ("{{s}}", SUM, r"'s' has shape \(2,\)"),
        ("{{s[2]}}", SUM, r"'s' has shape \(2,\)"),
        ("{{r:d}}", SUM, "no format for a number"),
        ("$r", SUM, "names no variable"),
        ("{{r}}", "awk loads.txt", "command must be a list"),
        ("{{r}}", ["echo", "{{r}}"], "never into the command"),
    ],
)
def test_a_wrong_template_or_command_is_refused_before_any_run(text, command, message, tmp_path):
    with pytest.raises(rel.InputError, match=message):
        rel.form(rel.external(program(tmp_path, text, command)), X)
    assert not (tmp_path / "runs").exists()


def test_an_exit_code_is_an_error_with_the_output(tmp_path):
    failing = program(tmp_path, command=["sh", "-c", "echo singular matrix; exit 3"])
    with pytest.raises(subprocess.CalledProcessError, match="singular matrix"):
        rel.form(rel.external(failing), X)


def test_a_late_program_is_killed_with_its_children(tmp_path):
    late = program(tmp_path, command=["sh", "-c", "(sleep 1.5; touch survived) & wait"])
    with pytest.raises(subprocess.TimeoutExpired):
        rel.form(rel.external(late, timeout=0.1, workers=4), X)
    time.sleep(2)
    assert list(tmp_path.glob("runs/*/output.log")) and not list(tmp_path.glob("runs/*/survived"))


def value(solver, r=5.0):
    return float(solver.runner.run({"r": ()}, np.array([[r]]), Tally(max_failed=1))[0])


@pytest.mark.parametrize("edit", ["template", "fixed file", "command", "script", "read"])
def test_an_edited_program_does_not_get_the_old_answer(edit, tmp_path):
    def answer(edited):
        a, b, c, d, e = (
            2 if edited == part else 1 for part in ("template", "fixed file", "command", "script", "read")
        )
        (tmp_path / "model").mkdir(exist_ok=True)
        (tmp_path / "model" / "deck").write_text(f"{{{{r}}}}\n{a}\n")
        (tmp_path / "model" / "mesh").write_text(f"{b}\n")
        (tmp_path / "solve.awk").write_text(f"{{ k *= $1 }} END {{ print {d} * k }}")
        command = ["awk", "-v", f"k={c}", "-f", tmp_path / "solve.awk", "deck", "mesh"]
        read = lambda folder, v: e * float((folder / "output.log").read_text())
        solver = rel.Program(tmp_path / "model", command, read, folder=tmp_path / "runs")
        model = (lambda v: solver(v)) if edit == "fixed file" else solver  # also inside a function
        return value(rel.external(model, batched=False, journal=tmp_path / "runs"))

    assert [answer(edited) for edited in (None, edit, None, edit)] == [5, 10, 5, 10]
    assert len(list(tmp_path.glob("runs/run-*"))) == 2


@pytest.mark.parametrize("order", [(-1, 5, 2, -1), (5, -1, 2, -1)])
@pytest.mark.parametrize("collapse", [np.nan, -9])
def test_a_result_left_in_the_template_is_no_runs_result(order, collapse, tmp_path):
    (tmp_path / "model").mkdir()
    for name, text in {"deck": "{{r}}\n", "result": "2\n", "limit": "1\n"}.items():
        (tmp_path / "model" / name).write_text(text)

    def read(folder, v):
        if collapse < 0 and not (folder / "result").exists():
            return collapse
        return float((folder / "result").read_text()) - float((folder / "limit").read_text())

    command = ["awk", '$1 > 0 { print $1 + 0 > "result" }', "deck"]
    solver = rel.external(rel.Program(tmp_path / "model", command, read, folder=tmp_path / "runs"))
    np.testing.assert_array_equal(
        [value(solver, r) for r in order], [r - 1 if r > 0 else collapse for r in order]
    )
    assert all("did not write" in run.error for run in solver.failures)


def written(tmp_path, style, values):
    (tmp_path / "deck").write_text(f"{{{{r:{style}}}}}")
    template = Template(tmp_path / "deck")
    template.note_spread({"r": values})
    return [template.filled({"r": r})[Path("deck")].decode() for r in values]


@pytest.mark.parametrize(
    ("style", "width"), [("10.4f", 10), ("<12.1e", 12), (".0f", 0), (".2g", 0), ("9.3F", 9)]
)
def test_a_format_keeps_the_digits_that_tell_runs_apart_and_its_width(style, width, tmp_path):
    rng = np.random.default_rng(0)
    for mean in rng.choice([-1, 1], 30) * 10 ** rng.uniform(-12, 12, 30):
        values = mean * (1 + 0.05 * rng.standard_normal(5))
        texts = written(tmp_path, style, values)
        np.testing.assert_allclose(np.array(texts, float), values, rtol=0, atol=0.25 * values.std())
        assert not width or {len(text) for text in texts} == {width}


def test_a_format_that_suffices_is_kept_and_one_without_room_is_refused(tmp_path):
    assert written(tmp_path, "10.3f", np.array([1.23456, 5])) == ["     1.235", "     5.000"]
    assert written(tmp_path, "3.0f", np.array([4.0, 12])) == ["  4", " 12"]
    with pytest.raises(rel.InputError, match=r"the format '6\.1f' has no room"):
        written(tmp_path, "6.1f", 1000 + np.array([0.011, 0.023]))


def test_form_through_a_format_with_too_few_decimals(tmp_path):
    x = rel.RandomVector({"r": rel.Normal(mean=7e-5, std=8e-6), "s": rel.Normal(mean=3e-5, std=6e-6)})
    assert rel.form(rel.external(program(tmp_path, "{{s:10.4f}} 0\n")), x).beta == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("command", [["sh", "-c", "kill -9 $$"], ["no-such-solver"]])
def test_a_program_that_is_killed_or_missing_is_no_collapse(command, tmp_path):
    solver = rel.external(program(tmp_path, "{{r}}", command), journal=tmp_path / "runs", max_failed=1)
    with pytest.raises(rel.ReliabilityError, match=r"killed from outside|cannot be started"):
        value(solver)
    assert not solver.failures


@pytest.mark.parametrize("ending", ["SIGHUP", "SIGTERM", "SIGKILL"])
def test_a_solver_and_its_children_do_not_outlive_python(ending):
    """They hold the pipe, so it closes only when all have ended."""
    code = (
        "import runpy, signal, sys\n"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
        "with runpy.run_path(sys.argv[1])['guarded'](['sh', '-c', 'sleep 60 & wait']) as solver:\n"
        "    print('started', flush=True)\n"
        "    solver.wait()"
    )
    python = subprocess.Popen([sys.executable, "-c", code, guard.__file__], stdout=subprocess.PIPE)
    assert python.stdout.readline() == b"started\n"
    python.send_signal(getattr(signal, ending))
    assert python.communicate(timeout=30)[0] == b""
