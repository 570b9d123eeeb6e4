"""Reading a file within a limit, and writing one whole or not at all."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxrel.core.errors import InputError, require

MAX_BYTES = 200 * 2**20
FilePath = str | os.PathLike[str]


def read_bytes(path: FilePath) -> bytes:
    path = Path(path)
    try:
        require(path.is_file(), f"{path}: " + ("not a file" if path.exists() else "no such file"))
        require(path.stat().st_size <= MAX_BYTES, f"{path}: larger than the limit of {MAX_BYTES >> 20} MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def write_whole(path: FilePath, content: bytes, *, overwrite: bool) -> None:
    path = Path(path)
    require(overwrite or not path.exists(), f"{path}: the file exists; pass overwrite=True to replace it")
    require(len(content) <= MAX_BYTES, f"{path}: it would be larger than the limit of {MAX_BYTES >> 20} MB")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: it cannot be written: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()


def write_json(path: FilePath, content: dict[str, Any], *, overwrite: bool) -> None:
    write_whole(path, json.dumps(content, allow_nan=False).encode(), overwrite=overwrite)


@contextmanager
def saved_json(path: FilePath, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """The content of a saved `kind` of thing. Whatever the block misses in it is reported as damage."""
    data = read_bytes(path)
    try:
        content = json.loads(data)
        require(isinstance(content, dict) and content.get("kind") == kind, f"it is no saved {kind}")
        found = content.get("format")
        require(found == version, f"it has format {found!r}, and this version of jaxrel reads {version}")
        yield content
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: it is no whole {kind}: {cause}") from error
