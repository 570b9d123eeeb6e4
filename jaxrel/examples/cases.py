"""The shipped cases: ordinary case files, which go through the same reader as a user's."""

import tomllib
from os import PathLike
from pathlib import Path

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.storage import write_whole
from jaxrel.files import Case, read_case
from jaxrel.files.case.reader import context_of, source_of

_FOLDER = Path(__file__).parent / "data"


def _paths() -> dict[str, Path]:
    """A case with tables of its own has a folder."""
    found = {path.stem: path for path in _FOLDER.glob("*.toml")}
    found |= {path.parent.name: path for path in _FOLDER.glob("*/case.toml")}
    return dict(sorted(found.items()))


def names() -> dict[str, str]:
    """The shipped cases.

    Returns:
        Each one's title, by its name.
    """
    return {name: tomllib.loads(path.read_text("utf-8"))["name"] for name, path in _paths().items()}


def load(name: str, *, observations: str | PathLike[str] | None = None) -> Case:
    """Read a shipped case.

    Args:
        name: One of `names()`.
        observations: A table that replaces its own record.

    Returns:
        The case.

    Raises:
        InputError: If there is no such example, or the table cannot be read.
    """
    require(name in names(), unknown("example", name, names()))
    return read_case(_paths()[name], observations=observations)


def copy(name: str, folder: str | PathLike[str]) -> list[Path]:
    """Write an example's files into `folder`, the case first, as `case.toml`. Nothing is overwritten."""
    case = load(name)
    targets = {Path(folder, "case.toml"): source_of(case)} | {
        Path(folder, n): t for n, t in context_of(case).files.items()
    }
    try:
        for target in targets:
            require(
                not target.exists() and not target.is_symlink(), f"{target} exists: choose another folder"
            )
        Path(folder).mkdir(parents=True, exist_ok=True)
        for target, source in targets.items():
            write_whole(target, source.content, overwrite=False)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    return list(targets)
