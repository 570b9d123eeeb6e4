"""A case and its record as files that stand on their own in one folder."""

import io
import zipfile
from pathlib import PurePosixPath
from typing import Any

import tomlkit

from jaxrel.files.case.reader import Case
from jaxrel.files.exports.rows import observations_as_csv
from jaxrel.files.tables.text import decode, gist

_TABLES = {"components": "table", "structure": "capacities"}


def document(case: Case) -> Any:
    """The case file, to be edited with its comments kept."""
    return tomlkit.parse(decode(case.source).replace("\u00a0", " "))


def entry(table: Any, key: str) -> str:
    """How the file spells this key."""
    return next((name for name in table if gist(name) == key), key)


def case_files(case: Case) -> dict[str, bytes]:
    """By name. The record is written afresh, since it may have come from elsewhere."""
    text = document(case)
    files = {"observations.csv": observations_as_csv(case.observations)}
    if isinstance(text.get(entry(text, "observations")), dict):  # a section cannot turn into a key in place
        del text[entry(text, "observations")]
    text[entry(text, "observations")] = "observations.csv"
    for section, key in _TABLES.items():
        table = text[entry(text, section)]
        if isinstance(table.get(entry(table, key)), dict):
            table = table[entry(table, key)]
            key = "file"
        if (given := table.get(entry(table, key))) is not None:
            name = PurePosixPath(given.replace("\\", "/")).name
            name = f"{section}-{name}" if name.lower() in (*map(str.lower, files), "case.toml") else name
            files[name] = case.context.files[given].content
            table[entry(table, key)] = name
    return {"case.toml": tomlkit.dumps(text).encode()} | files


def zipped(files: dict[str, bytes]) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()
