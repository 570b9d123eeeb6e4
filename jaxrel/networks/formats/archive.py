"""jaxrel's own format: NumPy arrays and a JSON header in one .npz, with the bins of continuous nodes."""

import io
import json
import math
import zipfile
import zlib
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, require
from jaxrel.networks.discrete.discretisation import POSITIONS, Grid
from jaxrel.networks.discrete.graph import Node
from jaxrel.networks.discrete.network import Network

_FORMAT = "jaxrel network"
_VERSION = 1
_MAX_UNPACKED = 2**31  # bytes
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError, OSError)


def write_archive(network: Network) -> bytes:
    """The network as the bytes of an .npz file."""
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "nodes": [node._asdict() for node in network.nodes.values()],
        "sampling_errors": {name: float(error) for name, error in network.sampling_errors.items()},
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for number, name in enumerate(network.nodes):
        if name in network.tables:
            arrays[f"table{number}"] = network.tables[name]
        if name in network._grids:
            arrays[f"edges{number}"], arrays[f"inside{number}"] = network._grids[name]
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def read_archive(content: bytes) -> Network:
    """The network in the bytes of an .npz file. Any damage is reported as such."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            require(
                unpacked <= _MAX_UNPACKED, f"it unpacks to more than the limit of {_MAX_UNPACKED:,} bytes"
            )
            return _network(archive)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it is damaged, or is not a network saved by jaxrel ({error})") from None


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Plain numbers only, and no more of them than the file holds, whatever its header claims."""
    with archive.open(f"{name}.npy") as entry:
        np.lib.format.read_magic(entry)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(entry)
        require(dtype.kind in "fu", f"{name} does not hold plain numbers")
        return np.frombuffer(entry.read(), dtype, math.prod(shape)).reshape(
            shape, order="F" if fortran else "C"
        )


def _network(archive: zipfile.ZipFile) -> Network:
    """The network from the archive's header and arrays, each checked."""
    header = json.loads(_array(archive, "header").tobytes())
    require(header["format"] == _FORMAT, "it is not a network saved by jaxrel")
    require(
        header["version"] == _VERSION,
        f"it has format version {header['version']}, and this jaxrel reads only version {_VERSION}",
    )
    nodes = []
    tables = {}
    grids = {}
    entries = set(archive.namelist())
    for number, given in enumerate(header["nodes"]):
        node = Node(given["name"], tuple(given["states"]), tuple(given["parents"]), given["kind"])
        require(node.kind in ("chance", "decision", "utility"), f"node {node.name!r} is of no known kind")
        nodes.append(node)
        if node.kind != "decision":
            tables[node.name] = _array(archive, f"table{number}")
        if f"edges{number}.npy" in entries:
            edges, inside = (_array(archive, f"{part}{number}").astype(float) for part in ("edges", "inside"))
            bins = len(node.states)
            fits = edges.shape == (bins - 1,) and inside.shape == (bins, len(POSITIONS))
            sound = (
                fits and np.isfinite(inside).all() and np.isfinite(edges).all() and all(np.diff(edges) > 0)
            )
            require(sound, f"the bins of {node.name!r} are damaged")
            grids[node.name] = Grid(edges, inside)
    return Network(
        nodes, tables, grids, {name: float(e) for name, e in dict(header["sampling_errors"]).items()}
    )
