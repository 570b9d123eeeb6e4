"""The folder of compiled kernels, JAX's entries and our own, kept sound and within a size."""

import contextlib
import os
import time
from pathlib import Path

import jax

from jaxrel.core import executables
from jaxrel.core.kernel import Kernel

MAX_BYTES = 2**30
_ENTRIES = "-cache", executables.SUFFIX  # how their names end
_STAMP = "checked"  # a file whose time is that of the last check
_CLOCK_SLACK = 2.0  # seconds; some file systems keep times no more finely


def keep_compiled_kernels() -> None:
    """Use the cache in the user's cache folder, unless they have set one, whose size is then their own."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    with contextlib.suppress(OSError, RuntimeError):  # a cache is never needed
        chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxrel"))
        if not chosen:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            shrink(folder, MAX_BYTES)
        Kernel.store = executables.Store(folder)
        remove_damaged(folder)


def remove_damaged(folder: Path) -> None:
    """JAX never overwrites an entry that a killed run has cut short. Each entry is checked once."""
    from jax._src.compilation_cache import decompress_executable  # it alone knows the compression in use

    stamp = folder / _STAMP
    now = time.time()
    checked = stamp.stat().st_mtime - _CLOCK_SLACK if stamp.exists() else 0
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # another run has removed it
            if entry.stat().st_ctime >= checked:
                content = entry.read_bytes()
                try:
                    decompress_executable(content)
                except Exception:  # each compression has errors of its own
                    entry.unlink()
    stamp.touch()
    os.utime(stamp, (now, now))


def shrink(folder: Path, most: int) -> None:
    """Remove the entries that were used longest ago, until the rest have at most `most` bytes."""
    entries = [(entry, entry.stat()) for entry in folder.iterdir() if entry.name.endswith(_ENTRIES)]
    entries.sort(key=lambda item: -max(item[1].st_atime, item[1].st_mtime))
    total = 0
    for entry, status in entries:
        total += status.st_size
        if total > most:
            entry.unlink(missing_ok=True)
