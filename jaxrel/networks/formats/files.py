"""Networks from and to files. The name's ending gives the format."""

import os
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.storage import read_bytes, write_whole
from jaxrel.networks.discrete.network import Network
from jaxrel.networks.formats.archive import read_archive, write_archive
from jaxrel.networks.formats.bif import read_bif, write_bif
from jaxrel.networks.formats.xdsl import read_xdsl, write_xdsl

_ENDINGS = (".bif", ".xdsl", ".npz")
_DIALECTS = ("genie", "pyagrum")


def load(path: str | os.PathLike[str], *, dialect: str | None = None) -> Network:
    """Read a network. A file is only ever data: it runs no code and opens no other file.

    Args:
        path: A .bif, .xdsl or .npz file.
        dialect: `"genie"` or `"pyagrum"`, for XDSL. By default the file's signature says which.

    Raises:
        InputError: If the file cannot be read. The message names the place and the cause.
    """
    path, ending = _named(path, dialect)
    content = read_bytes(path)
    try:
        if ending == ".npz":
            return read_archive(content)
        return Network(*(read_bif(content) if ending == ".bif" else read_xdsl(content, dialect)))
    except (InputError, OSError) as error:
        raise InputError(f"{path}: {error}") from None


def save(
    network: Network, path: str | os.PathLike[str], *, overwrite: bool = False, dialect: str | None = None
) -> None:
    """Write a network, whole or not at all.

    Only .npz keeps a continuous node as such. In the others it is a discrete one, with states bin0, bin1...

    Args:
        network: A compiled one.
        path: A .bif, .xdsl or .npz file.
        overwrite: Whether to replace a file that exists.
        dialect: XDSL is written for GeNIe. pyAgrum orders the parents differently, and needs `"pyagrum"`.

    Raises:
        InputError: If the file exists, or the format cannot hold the network.
    """
    require(isinstance(network, Network), "save takes a Network and then a path; a Model must be compiled")
    path, ending = _named(path, dialect)
    if ending == ".npz":
        content = write_archive(network)
    else:
        nodes = network.nodes
        for name in network._grids:
            nodes[name] = nodes[name]._replace(
                states=tuple(f"bin{n}" for n in range(len(nodes[name].states)))
            )
        tables = {name: np.asarray(table) for name, table in network.tables.items()}
        content = write_bif(nodes, tables) if ending == ".bif" else write_xdsl(nodes, tables, dialect)
    write_whole(path, content, overwrite=overwrite)


def _named(path: str | os.PathLike[str], dialect: str | None) -> tuple[Path, str]:
    """The path and its ending, checked."""
    require(isinstance(path, str | os.PathLike), f"expected the path of a file, not {type(path).__name__}")
    path = Path(path)
    ending = path.suffix.lower()
    require(ending in _ENDINGS, f"{path}: {unknown('ending', ending, _ENDINGS)}")
    require(dialect in (None, *_DIALECTS), unknown("dialect", dialect, _DIALECTS))
    return path, ending
