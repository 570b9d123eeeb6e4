"""Where the shipped cases are. It stands outside `examples`, so that they can be listed without JAX."""

import tomllib
from pathlib import Path

_FOLDER = Path(__file__).parent / "examples" / "data"


def paths() -> dict[str, Path]:
    """Each case's file, by its name. A case with tables of its own has a folder."""
    found = {path.stem: path for path in _FOLDER.glob("*.toml")}
    found |= {path.parent.name: path for path in _FOLDER.glob("*/case.toml")}
    return dict(sorted(found.items()))


def titles() -> dict[str, str]:
    """Each case's title, by its name."""
    return {name: tomllib.loads(path.read_text("utf-8"))["name"] for name, path in paths().items()}
