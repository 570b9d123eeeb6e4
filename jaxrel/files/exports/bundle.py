"""A case and its record as files that stand on their own in one folder."""

import io
import zipfile
from collections.abc import Container, Iterator
from pathlib import PurePosixPath
from typing import Any

import tomlkit

from jaxrel.files.case.reader import Case
from jaxrel.files.exports.rows import observations_as_csv
from jaxrel.files.tables.text import decode, gist

_SECTIONS_WITH_FILES = "components", "structure"


def document(case: Case) -> Any:
    """The case file, to be edited with its comments kept."""
    return tomlkit.parse(decode(case.source).replace("\u00a0", " "))


def entry(table: Any, key: str) -> str:
    """How the file spells this key."""
    return next((name for name in table if gist(name) == key), key)


def _file_keys(text: Any, names: Container[str]) -> Iterator[tuple[Any, str]]:
    """Each table and key of the case file that holds one of these names."""
    for section in _SECTIONS_WITH_FILES:
        table = text[entry(text, section)]
        for key, value in table.items():
            holder, key = (value, entry(value, "file")) if isinstance(value, dict) else (table, key)
            if isinstance(holder.get(key), str) and holder[key] in names:
                yield holder, key


def case_files(case: Case) -> dict[str, bytes]:
    """By name. The record is written afresh, since it may have come from elsewhere."""
    text = document(case)
    files = {"observations.csv": observations_as_csv(case.observations)}
    if isinstance(text.get(entry(text, "observations")), dict):  # a section cannot turn into a key in place
        del text[entry(text, "observations")]
    text[entry(text, "observations")] = "observations.csv"
    renamed: dict[str, str] = {}
    for table, key in list(_file_keys(text, case.context.files)):
        given = str(table[key])
        if given not in renamed:
            name = PurePosixPath(given.replace("\\", "/")).name
            while name.lower() in (*map(str.lower, files), "case.toml"):
                name = f"other-{name}"
            renamed[given] = name
            files[name] = case.context.files[given].content
        table[key] = renamed[given]
    return {"case.toml": tomlkit.dumps(text).encode()} | files


def zipped(files: dict[str, bytes]) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()
