"""A program that reads an input file, run once for each sample in a folder of its own."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import first_few, require
from jaxrel.core.storage import MAX_BYTES, FilePath, read_bytes
from jaxrel.reliability.costly.solvers.guard import guarded, kill_with_children
from jaxrel.reliability.costly.solvers.runs import MachineFault
from jaxrel.reliability.costly.solvers.template import PLACEHOLDER, Template, is_text
from jaxrel.reliability.costly.solvers.version import Digested, digest

_OUTPUT = "output.log"
_SHOWN_OUTPUT = 500  # characters from its end, in an error
_AGE = 10  # seconds by which a copied file is dated back, so that a coarse clock still shows a rewrite
_KILLED = -1, -2, -9, -15  # the exit codes after SIGHUP, SIGINT, SIGKILL and SIGTERM, which come from outside
_running: dict[subprocess.Popen, "Program"] = {}


class Program(Digested):
    """A solver that is driven by an input file, for `external`.

    Each run gets a new folder, with the template filled in, its inputs in `inputs.json`, and whatever the
    command prints in `output.log`. No shell is involved. A run fails if the command's exit code is not zero,
    or if `read` raises. A result that was left in the template is not taken for the run's own.

    Args:
        template: The input file, or a folder of them, of at most 200 MB. In it `{{load}}` stands for a
            variable, `{{load[2]}}` for an element of an array, and `{{load:10.4f}}` gives Python's format.
            The default is `.12e`. A format that drops digits which matter gets more, within its width.
        command: The program and its arguments, as a list. It runs in the run's folder.
        read: `read(folder, values)` gives g from that folder, a `Path`, and the run's values by name.
        folder: Where the runs' folders are made. They are never deleted.
    """

    def __init__(
        self,
        template: FilePath,
        command: Sequence[FilePath],
        read: Callable[[Path, dict[str, Any]], float],
        *,
        folder: FilePath = "runs",
    ) -> None:
        is_list = isinstance(command, list | tuple) and all(isinstance(w, str | os.PathLike) for w in command)
        require(is_list and len(command) > 0, f"command must be a list, as ['ccx', 'beam'], not {command!r}")
        require(callable(read), f"read must be a function of a folder and the values, not {read!r}")
        program = shutil.which(command[0])  # it may exist only on the cluster's nodes
        self._command = [os.path.abspath(program) if program else os.fspath(command[0])]
        self._command += [os.fspath(word) for word in command[1:]]
        require(
            not any(PLACEHOLDER.search(os.fsencode(word)) for word in self._command),
            "values go into the template, and never into the command",
        )
        self._read = read
        self._folder = Path(folder).resolve()
        holds_runs = self._folder.is_relative_to(Path(template).resolve())
        require(not holds_runs, f"{template}: it must not hold the runs' folder")
        self._template = Template(Path(template))
        files = self._template.files
        require(
            Path(_OUTPUT) not in files, f"{template}: the name {_OUTPUT} is taken by the command's output"
        )
        self._digest = digest(
            *((name.as_posix().encode(), content) for name, content in files.items()),
            *map(os.fsencode, command),
            *map(_script, self._command),
        )
        self._reads_the_template = bool(self._template.fixed)  # until `read` is seen to need more

    def __call__(self, values: Mapping[str, Any], timeout: float | None = None) -> float:
        """Make one run with these `values`, and kill it after `timeout` seconds."""
        filled = self._template.filled(values)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="run-", dir=self._folder))
            copied = self._prepare(folder, values, filled)
        except OSError as error:
            raise MachineFault(f"a run's folder cannot be written in {self._folder}: {error}") from error
        try:
            self._execute(folder, timeout)
            untouched = {name for name in self._template.fixed if _changed_at(folder / name) == copied[name]}
            return self._result(folder, values, untouched)
        except Exception as error:
            error.add_note(f"The run is in {folder}. Its output ends: {_end_of(folder / _OUTPUT)!r}")
            raise

    def _parts(self) -> tuple[Any, ...]:
        return self._digest, self._read

    def _prepare(self, folder: Path, values: Mapping[str, Any], files: dict[Path, bytes]) -> dict[Path, Any]:
        """Write a run's files. It returns the time that each is dated with."""
        inputs = {name: np.asarray(value).tolist() for name, value in values.items()}
        (folder / "inputs.json").write_text(json.dumps(inputs))
        date = time.time() - _AGE
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            (folder / name).chmod(self._template.permissions[name] | 0o600)
            os.utime(folder / name, (date, date))
        (folder / _OUTPUT).touch()
        return {name: _changed_at(folder / name) for name in files}

    def _execute(self, folder: Path, timeout: float | None) -> None:
        with contextlib.ExitStack() as stack:
            try:
                output = stack.enter_context((folder / _OUTPUT).open("wb"))
                streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": subprocess.STDOUT}
                process = stack.enter_context(guarded(self._command, cwd=folder, **streams))
            except OSError as error:
                raise MachineFault(f"{self._command[0]} cannot be started: {error}") from error
            _running[process] = self
            stack.callback(_running.pop, process)
            code = process.wait(timeout)
        if code in _KILLED:
            raise MachineFault(f"{self._command[0]} was killed from outside, by signal {-code}")
        if code:
            raise subprocess.CalledProcessError(code, self._command)

    def _result(self, folder: Path, values: Mapping[str, Any], untouched: set[Path]) -> float:
        """What `read` gives, without the results of an earlier run that came with the template.

        A file of the template is such a result if the command has rewritten it in some run. Until it has
        rewritten one, the sign is that `read` gives the same value before the command as after it.
        """
        results = self._known_results(self._template.fixed - untouched, folder)
        if results:
            return self._read_without(untouched & results, folder, values)
        value = self._read(folder, dict(values))
        if self._reads_the_template and np.array_equal(value, self._before_the_command(values)):
            return self._read_without(untouched, folder, values)
        return value

    def _known_results(self, changed: set[Path], folder: Path) -> set[Path]:
        """The template's files that any run has rewritten. The list is on disk, for other workers too."""
        path = self._folder / f"rewritten-{self._digest}.jsonl"
        lines = set(path.read_text().splitlines()) if path.exists() else set()
        line_of = {name: json.dumps(name.as_posix()) for name in self._template.fixed}
        rewritten = {name for name in changed if (folder / name).exists()}
        if new := [line_of[name] for name in rewritten if line_of[name] not in lines]:
            with path.open("a") as file:
                file.write("\n".join(new) + "\n")
        return rewritten | {name for name, line in line_of.items() if line in lines}

    def _before_the_command(self, values: Mapping[str, Any]) -> float:
        """What `read` makes of the filled template alone. Mostly it raises, and is then not asked again."""
        with tempfile.TemporaryDirectory(dir=self._folder, ignore_cleanup_errors=True) as folder:
            self._prepare(Path(folder), values, self._template.filled(values))
            try:
                return self._read(Path(folder), dict(values))
            except Exception:
                self._reads_the_template = False
                return np.nan

    def _read_without(self, old: set[Path], folder: Path, values: Mapping[str, Any]) -> float:
        for name in old:
            (folder / name).unlink(missing_ok=True)
        try:
            return self._read(folder, dict(values))
        except Exception as error:
            if old:
                names = first_few(sorted(map(str, old)))
                error.add_note(f"The command did not write {names}, which was already in the template.")
            raise


def template_of(program: Program) -> Template:
    return program._template


def abandon(program: Program) -> None:
    """Kill the runs in progress of this `program`."""
    for process, owner in list(_running.items()):
        if owner is program and process.poll() is None:
            kill_with_children(process.pid)


def _script(word: str) -> bytes:
    """The text of the file outside the template that a word of the command names, if it names one."""
    is_file = os.path.isabs(word) and os.path.isfile(word) and os.access(word, os.R_OK)
    content = read_bytes(word) if is_file and os.path.getsize(word) <= MAX_BYTES else b""
    return content if is_text(content) else b""


def _changed_at(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _end_of(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _SHOWN_OUTPUT, 0))
        return file.read().decode(errors="replace").strip()
    return ""
