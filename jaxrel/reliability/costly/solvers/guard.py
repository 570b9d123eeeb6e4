"""Kills the solvers that a Python leaves behind, however it ended.

No handler runs on SIGKILL, and only the main thread may set one for SIGTERM or SIGHUP. So this file runs as
a small process of its own. It reads "+pid" when a solver starts and "-pid" when it has ended. The system
closes its input when Python dies, and it then kills those that are left. It imports nothing of jaxrel.
"""

import atexit
import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

# Options of `Popen` for a process that Ctrl-C does not reach, and that can be killed with its children.
APART: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


def kill_with_children(pid: int) -> None:
    """For a process that was started `APART`."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):  # it has just ended
            os.killpg(pid, signal.SIGKILL)


class _Watchdog:
    """This Python's end of the pipe. The process is started with the first solver."""

    def __init__(self) -> None:
        self.process: Any = None
        self.lock = threading.Lock()

    def tell(self, line: str) -> None:
        with self.lock:
            if self.process is None or self.process.poll() is not None:
                self.process = subprocess.Popen(
                    [sys.executable, "-I", "-S", __file__],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    **APART,
                )
            self.process.stdin.write(f"{line}\n".encode())

    def close(self) -> None:
        if self.process is not None:
            self.process.communicate()

    def leave_to_the_parent(self) -> None:
        """After a fork: a copy of the pipe would keep it open when the parent dies."""
        if self.process is not None:
            self.process.stdin.close()
        self.process = None
        self.lock = threading.Lock()


_guard = _Watchdog()
atexit.register(_guard.close)
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_guard.leave_to_the_parent)


@contextlib.contextmanager
def guarded(command: list[str], **options: Any) -> Iterator[subprocess.Popen]:
    """A process that outlives neither the block nor Python. The `options` are those of `Popen`."""
    _guard.tell("")  # so that it is there before the solver
    process = subprocess.Popen(command, **options, **APART)
    try:
        _guard.tell(f"+{process.pid}")
        yield process
    finally:
        if process.poll() is None:
            kill_with_children(process.pid)
            process.wait()
        _guard.tell(f"-{process.pid}")


def _watch() -> None:
    running = set()
    for line in sys.stdin:
        if line.startswith("+"):
            running.add(int(line[1:]))
        elif line.startswith("-"):
            running.discard(int(line[1:]))
    for pid in running:
        kill_with_children(pid)


if __name__ == "__main__":
    _watch()
