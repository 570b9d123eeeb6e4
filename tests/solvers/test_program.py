"""A program with an input file. The program here is awk, or a shell script of the test's own."""

import json
import subprocess
import time

import pytest

import jaxrel as rel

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
