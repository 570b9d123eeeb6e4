"""JAX's persistent cache of compiled kernels, switched on for the command and kept sound."""

import atexit
import contextlib
import importlib
import os
import stat
import sys
import time
import warnings
import zlib
from pathlib import Path
from types import ModuleType

import jax

MAX_BYTES = 2**30
_NO_LIMIT = -1  # JAX's default for the size
_STAMP = "checked"  # a file whose time is that of the last check
_CLOCK_SLACK = 2.0  # seconds; some file systems keep times no more finely
# A full disk, or an entry that another run is writing, costs only time. A RuntimeError is about a setting.
_HARMLESS = r"Error \w+ persistent compilation cache entry for '.*': (?!RuntimeError)"


def keep_compiled_kernels() -> None:
    """Keep every kernel in the user's cache folder, except where their own settings of JAX say otherwise."""
    settings = jax.config.values
    chosen = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"]:
        return
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    warnings.filterwarnings("ignore", _HARMLESS)
    if chosen and "://" in chosen:  # a bucket
        return
    jax.config.update("jax_compilation_cache_dir", None)
    with contextlib.suppress(OSError, RuntimeError):  # a cache is never needed
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxrel"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not is_private(folder):
            reason = "another user owns it or can write to it"
            print(f"warning: compiled kernels are not kept in {folder}: {reason}", file=sys.stderr)
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if not chosen:
            _limit(folder, settings["jax_compilation_cache_max_size"])
        remove_damaged(folder)


def is_private(folder: Path) -> bool:
    """Whether only this user can write to it. Whoever can may have the command run their machine code."""
    if os.name != "posix":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def remove_damaged(folder: Path) -> None:
    """JAX never overwrites an entry that a killed run has cut short. Each entry is checked once."""
    compression = _compression()
    stamp = folder / _STAMP
    now = time.time()
    checked = stamp.stat().st_mtime - _CLOCK_SLACK if stamp.exists() else 0
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # another run has removed it
            if entry.stat().st_ctime >= checked:
                content = entry.read_bytes()
                try:
                    compression.decompress(content)
                except Exception:  # each compression has errors of its own
                    entry.unlink()
    stamp.touch()
    os.utime(stamp, (now, now))


def _compression() -> ModuleType:
    """That of JAX's entries: Zstandard if this Python has it."""
    for name in "compression.zstd", "zstandard":
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return zlib


def _limit(folder: Path, wanted: int) -> None:
    """In place of JAX's own limit, which needs the package filelock."""
    most = MAX_BYTES if wanted == _NO_LIMIT else wanted
    jax.config.update("jax_compilation_cache_max_size", _NO_LIMIT)
    shrink(folder, most)
    atexit.register(shrink, folder, most)


def shrink(folder: Path, most: int) -> None:
    """Remove the files that were used longest ago, until the rest have at most `most` bytes."""
    with contextlib.suppress(OSError):  # another run is doing the same
        entries = [(entry, entry.stat()) for entry in folder.iterdir()]
        entries.sort(key=lambda item: -max(item[1].st_atime, item[1].st_mtime))
        total = 0
        for entry, status in entries:
            total += status.st_size
            if total > most:
                entry.unlink()
