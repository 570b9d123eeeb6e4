"""A program that reads an input file, run once for each sample in a folder of its own."""

import atexit
import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.storage import MAX_BYTES, FilePath, read_bytes
from jaxrel.solvers.runs import Shapes

_PLACEHOLDER = re.compile(rb"\{\{ *([^\W\d][\w.-]*) *(?:\[(\d+(?: *, *\d+)*)\])?(?::([^{}\n]*?))? *\}\}")
_DEFAULT_FORMAT = ".12e"  # at most 20 characters, which is all that many solvers read of a field
_OUTPUT = "output.log"
_SHOWN_OUTPUT = 500  # characters from its end, in an error
_running: dict[subprocess.Popen, "Program"] = {}


class Program:
    """A solver that is driven by an input file, for `external`.

    Each run gets a new folder, with the template filled in, its inputs in `inputs.json`, and whatever the
    command prints in `output.log`. No shell is involved. A run fails if the command's exit code is not zero,
    or if `read` raises.

    Args:
        template: The input file, or a folder of them, of at most 200 MB. In it `{{load}}` stands for a
            variable, `{{load[2]}}` for an element of an array, and `{{load:10.4f}}` gives Python's format.
            The default is `.12e`.
        command: The program and its arguments, as a list. It runs in the run's folder.
        read: `read(folder, values)` gives g from that folder, a `Path`, and the run's values by name.
        folder: Where the runs' folders are made. They are never deleted.

    Raises:
        InputError: If an argument is wrong.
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
            not any(_PLACEHOLDER.search(os.fsencode(word)) for word in self._command),
            "values go into the template, and never into the command",
        )
        self._read = read
        self._folder = Path(folder).resolve()
        self._files = _template_files(Path(template), self._folder)
        require(
            any(_is_text(content) and _PLACEHOLDER.search(content) for content, _ in self._files.values()),
            f"{template}: it names no variable; write one as {{{{name}}}}",
        )

    def __call__(self, values: Mapping[str, Any], timeout: float | None = None) -> float:
        """Make one run with these `values`, and kill it after `timeout` seconds."""
        filled = self._filled(values)
        self._folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self._folder))
        inputs = {name: np.asarray(value).tolist() for name, value in values.items()}
        (folder / "inputs.json").write_text(json.dumps(inputs))
        for name, content in filled.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            (folder / name).chmod(self._files[name][1] | 0o600)
        try:
            self._execute(folder, timeout)
            return self._read(folder, dict(values))
        except Exception as error:
            error.add_note(f"The run is in {folder}. Its output ends: {_end_of(folder / _OUTPUT)!r}")
            raise

    def _filled(self, values: Mapping[str, Any]) -> dict[Path, bytes]:
        def fill(name: Path, content: bytes) -> bytes:
            return _PLACEHOLDER.sub(lambda found: _written(name, found, values), content)

        return {name: fill(name, text) if _is_text(text) else text for name, (text, _) in self._files.items()}

    def _execute(self, folder: Path, timeout: float | None) -> None:
        with (folder / _OUTPUT).open("wb") as output:
            # In a session of its own, so that Ctrl-C lets it finish, and a kill takes its children too.
            process = subprocess.Popen(
                self._command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        _running[process] = self
        try:
            code = process.wait(timeout)
        finally:
            _kill(process)
            del _running[process]
        if code:
            raise subprocess.CalledProcessError(code, self._command)


def check_template(program: Program, shapes: Shapes) -> None:
    """Refuse a template that asks for what these variables do not have."""
    program._filled({name: np.zeros(shape) for name, shape in shapes.items()})


@atexit.register
def abandon(program: Program | None = None) -> None:
    """Kill the runs in progress of this `program`, or of all."""
    for process, owner in list(_running.items()):
        if program in (None, owner):
            _kill(process)


def _kill(process: subprocess.Popen) -> None:
    if process.poll() is not None:
        return
    with contextlib.suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()


def _template_files(template: Path, runs: Path) -> dict[Path, tuple[bytes, int]]:
    """The content and the permissions of each file, by its path within a run's folder."""
    paths = {Path(template.name): template}
    if template.is_dir():
        require(not runs.is_relative_to(template.resolve()), f"{template}: it must not hold the runs' folder")
        paths = {path.relative_to(template): path for path in sorted(template.rglob("*")) if path.is_file()}
        size = sum(path.stat().st_size for path in paths.values())
        require(size <= MAX_BYTES, f"{template}: larger than the limit of {MAX_BYTES >> 20} MB")
    require(Path(_OUTPUT) not in paths, f"{template}: the name {_OUTPUT} is taken by the command's output")
    return {name: (read_bytes(path), path.stat().st_mode & 0o777) for name, path in paths.items()}


def _is_text(content: bytes) -> bool:
    return b"\0" not in content


def _written(file: Path, found: re.Match[bytes], values: Mapping[str, Any]) -> bytes:
    """The number that a placeholder stands for."""
    name, index, style = (part.decode("latin-1") for part in found.groups(b""))
    place = f"{file}: {found[0].decode('latin-1')}"
    require(name in values, f"{place}: {unknown('variable', name, values)}")
    value = np.asarray(values[name], float)
    position = tuple(int(number) for number in index.split(",") if number)
    fits = len(position) == value.ndim and all(np.less(position, value.shape))
    require(fits, f"{place}: {name!r} has shape {value.shape}; name one number of it, counting from 0")
    try:
        return format(float(value[position]), style or _DEFAULT_FORMAT).encode()
    except ValueError as error:
        raise InputError(f"{place}: {style!r} is no format for a number, as .6e or 10.4f are") from error


def _end_of(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _SHOWN_OUTPUT, 0))
        return file.read().decode(errors="replace").strip()
    return ""
