"""The shipped cases: ordinary case files, which go through the same reader as a user's."""

from os import PathLike
from pathlib import Path

from jaxrel.catalogue import paths, titles
from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.storage import write_whole
from jaxrel.files import Case, read_case


def names() -> dict[str, str]:
    """The title of each shipped case, by its name."""
    return titles()


def load(name: str, *, observations: str | PathLike[str] | None = None) -> Case:
    """Read a shipped case.

    Args:
        name: One of `names()`.
        observations: A table that replaces its own record.
    """
    require(name in names(), unknown("example", name, names()))
    return read_case(paths()[name], observations=observations)


def copy(name: str, folder: str | PathLike[str]) -> list[Path]:
    """Write an example's files into `folder`, the case first, as `case.toml`. Nothing is overwritten."""
    case = load(name)
    targets = {Path(folder, "case.toml"): case.source} | {
        Path(folder, n): t for n, t in case.context.files.items()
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
