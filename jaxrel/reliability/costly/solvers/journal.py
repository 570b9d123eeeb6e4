"""Every finished run of a model, on disk at once.

The folder holds `journal.jsonl`: a line that names the model and its variables, and then a line of JSON for
each run. Lines are only ever added, so a kill can tear the last one and harm no other. A run's line has
the version of the model that made it. Lines without one, as jaxrel 0.1 wrote them, are of the first version
that a line of the kind "version" names.
"""

import json
import os
import re
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.core.errors import AssumptionWarning, InputError, first_few, require
from jaxrel.core.storage import FilePath, saved_json, write_json
from jaxrel.reliability.costly.solvers.runs import Shapes, plain_inputs

_KIND = "journal of runs"
_ASKED = "list of runs to make"
_FORMAT = 1
MOST_RUNS = 10**6  # they are all held in memory
# In a line without a version these errors are, or may be, the machine's: the run is made again.
_LOST_RUN = re.compile(
    r"[\w.]*(Broken\w*(Pool|Executor)|KilledWorker|Cancelled|CommClosed|ClosedClient|JobError)"
    r"|RuntimeError: (cannot schedule new futures|IOLoop is closed)|Exception: Tried sending message"
    r"|OSError: \[Errno|.*died with <Signals.SIG(KILL|TERM|HUP|INT)"
)


def _key(row: np.ndarray) -> bytes:
    return (np.asarray(row, float) + 0.0).tobytes()  # the sum turns -0.0 into 0.0


def _listed(shapes: Shapes) -> str:
    return first_few([f"{name}{list(shape) if shape else ''}" for name, shape in shapes.items()])


class Journal:
    """The runs in a `folder`, of the model with this `name` and `version`.

    Without a version it has the runs of all. A run that timed out is left out if `timeout` is longer now.
    """

    def __init__(
        self, folder: FilePath, name: str | None, version: str | None, timeout: float | None
    ) -> None:
        require(isinstance(folder, str | os.PathLike), f"journal must be a folder's path, not {folder!r}")
        self.folder = Path(folder).absolute()
        require(
            self.folder.is_dir() or not self.folder.exists(), f"{folder}: a journal is a folder, not a file"
        )
        self.path = self.folder / "journal.jsonl"
        self.name = name
        self.version = version
        self.timeout = timeout
        self._versions: list[str] = []  # in the order in which the file names them
        self._has_runs_of_others = False
        self.shapes: Shapes | None = None
        self.values: dict[bytes, float] = {}  # NaN for a run that failed
        self.errors: dict[bytes, str] = {}
        self._bytes_read = 0
        self._lock = threading.RLock()
        self.refresh()

    def refresh(self) -> None:
        """Read the lines that have been added, by this process or another."""
        with self._lock:
            size = self.path.stat().st_size if self.path.exists() else 0
            if size < self._bytes_read:  # the user has deleted it, to start afresh
                self.shapes = None
                self._versions.clear()
                self._has_runs_of_others = False
                self.values.clear()
                self.errors.clear()
                self._bytes_read = 0
            if size == self._bytes_read:
                return
            with self._opened("rb") as file:
                file.seek(self._bytes_read)
                for line in file:
                    if not line.endswith(b"\n") and self.shapes is not None:
                        break
                    self._read(line)
                    self._bytes_read += len(line)

    def _opened(self, mode: str) -> Any:
        try:
            if mode != "rb":
                self.folder.mkdir(parents=True, exist_ok=True)
            return self.path.open(mode)
        except OSError as error:
            raise InputError(f"{self.path}: it cannot be opened: {error.strerror}") from error

    def _read(self, line: bytes) -> None:
        try:
            entry = json.loads(line)
        except ValueError:
            require(self.shapes is not None, f"{self.path}: it is no {_KIND}")
            return  # torn by a kill: the run is made again
        try:
            if self.shapes is None:
                self._read_header(entry)
            elif entry.get("kind") == "version":
                self._read_version(entry["version"])
            elif "kind" not in entry:
                self._read_run(self.shapes, entry)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{self.path}: this line is damaged: {line[:80]!r}") from error

    def _read_header(self, entry: dict[str, Any]) -> None:
        require(entry.get("kind") == _KIND, f"{self.path}: it is no {_KIND}")
        require(entry["format"] == _FORMAT, f"{self.path}: it has format {entry['format']!r}, not {_FORMAT}")
        require(
            entry["name"] == self.name,
            f"{self.folder}: the journal is of the model with name={entry['name']!r}, not "
            f"name={self.name!r}: give that name, or another folder",
        )
        self.shapes = {name: tuple(shape) for name, shape in entry["variables"].items()}

    def _read_version(self, version: str) -> None:
        if not self._versions and self.version not in (None, version):
            self._has_runs_of_others |= bool(self.values)
            self.values.clear()
            self.errors.clear()
        self._versions.append(version)

    def _is_to_be_made_again(self, entry: dict[str, Any]) -> bool:
        has_longer = "timeout" in entry and (self.timeout or np.inf) > entry["timeout"]
        was_lost = "version" not in entry and _LOST_RUN.match(str(entry.get("error")))
        return bool(entry.get("retry") or has_longer or was_lost)

    def _read_run(self, shapes: Shapes, entry: dict[str, Any]) -> None:
        version = entry.get("version", self._versions[0] if self._versions else None)
        if None not in (version, self.version) and version != self.version:
            self._has_runs_of_others = True
            return
        parts = [np.asarray(entry["inputs"][name], float).reshape(shapes[name]).ravel() for name in shapes]
        key = _key(np.concatenate(parts))
        self.errors.pop(key, None)
        if self._is_to_be_made_again(entry):
            self.values.pop(key, None)
        elif "error" in entry:
            self.values[key] = np.nan
            self.errors[key] = str(entry["error"])
        else:
            self.values[key] = float(entry["value"])

    def check(self, shapes: Shapes) -> None:
        """Refuse variables other than the journal's."""
        self.refresh()
        require(
            self.shapes in (None, shapes),
            f"{self.folder}: the journal is of a model with the variables {_listed(self.shapes or {})}, not "
            f"{_listed(shapes)}: give another folder",
        )

    def open_for(self, shapes: Shapes) -> None:
        """Begin the journal if it is new, so that a folder that cannot be written costs no run."""
        with self._lock:
            self.check(shapes)
            header = {"kind": _KIND, "format": _FORMAT, "name": self.name, "variables": shapes}
            self._append([header] if self.shapes is None else [])
            self.check(shapes)
            if self.version is None or self.version in self._versions:
                return
            if self._has_runs_of_others:
                warnings.warn(
                    f"{self.folder}: the model has been edited, so the journal's runs are set aside and made "
                    f"again. If the edit changes no result, give external version={self._versions[-1]!r}",
                    AssumptionWarning,
                    stacklevel=2,
                )
            self._append([{"kind": "version", "version": self.version}])

    def _append(self, entries: list[dict[str, Any]]) -> None:
        text = "".join(json.dumps(entry) + "\n" for entry in entries).encode()
        with self._lock:
            with self._opened("a+b") as file:
                if file.seek(0, os.SEEK_END):
                    file.seek(-1, os.SEEK_END)
                    text = text if file.read(1) == b"\n" else b"\n" + text
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            self.refresh()

    def look_up(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the `rows` have been run, and their values."""
        found = [self.values.get(_key(row)) for row in rows]
        return np.array([value is not None for value in found], bool), np.array(found, float)

    def error_of(self, row: np.ndarray) -> str:
        return self.errors.get(_key(row), "")

    def record(
        self, shapes: Shapes, rows: np.ndarray, values: np.ndarray, error: str, *, late: bool = False
    ) -> None:
        """Add these runs. Those whose value is NaN get the `error`, and the timeout if they were `late`."""
        failure = {"error": error} | ({"timeout": float(self.timeout)} if late and self.timeout else {})
        outcomes = [failure if np.isnan(value) else {"value": float(value)} for value in values]
        self._append([self._line(shapes, row) | outcome for row, outcome in zip(rows, outcomes, strict=True)])

    def retry(self, shapes: Shapes, rows: list[np.ndarray]) -> None:
        """Mark failed runs as to be made again."""
        self._append([self._line(shapes, row) | {"retry": True} for row in rows])

    def _line(self, shapes: Shapes, row: np.ndarray) -> dict[str, Any]:
        return {"inputs": plain_inputs(shapes, row)} | ({"version": self.version} if self.version else {})

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and the values of all runs."""
        self.refresh()
        width = sum(int(np.prod(shape)) for shape in (self.shapes or {}).values())
        rows = np.frombuffer(b"".join(self.values), float).reshape(len(self.values), width)
        return rows, np.array(list(self.values.values()), float)

    def ask_for(self, rows: np.ndarray) -> None:
        """Note the runs that the user is to make by hand."""
        content = {"kind": _ASKED, "format": _FORMAT, "rows": rows.tolist()}
        write_json(self.folder / "asked.json", content, overwrite=True)

    def waiting(self) -> np.ndarray:
        """Those of them that have no result yet."""
        rows = self.runs()[0][:0]
        path = self.folder / "asked.json"
        if path.exists() and self.shapes is not None:
            with saved_json(path, _ASKED, _FORMAT) as content:
                rows = np.array(content["rows"], float).reshape(-1, rows.shape[1])
        return rows[~self.look_up(rows)[0]]
