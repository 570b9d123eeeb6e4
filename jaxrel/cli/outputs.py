"""The files that a command writes: checked before the work, and written whole after it."""

import os
from pathlib import Path

from jaxrel.core.errors import require

# How the files that jaxrel writes begin. Only those are replaced.
_OURS = (
    b'<meta name="generator" content="jaxrel',
    b'{"kind": "assessment"',
    b'{"kind": "plan"',
    b",format\r\n",
    b",cycles,days\r\n",
    b"Software\0jaxrel",
)


def check_output(path: Path | None, endings: tuple[str, ...]) -> None:
    if path is None:
        return
    require(path.suffix.lower() in endings, f"{path}: the name must end in {' or '.join(endings)}")
    require(path.parent.is_dir(), f"{path}: there is no folder {path.parent}")
    require(os.access(path.parent, os.W_OK), f"{path}: the folder cannot be written to")
    if path.exists():
        require(path.is_file() and os.access(path, os.R_OK), f"{path}: it is no file that can be replaced")
        with path.open("rb") as file:
            start = file.read(200)
        ours = not start or any(mark in start for mark in _OURS)
        require(ours, f"{path} exists, and is no earlier output of jaxrel: choose another name")
