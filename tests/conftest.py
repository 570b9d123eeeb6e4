import contextlib
import gc
import io
import signal
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxrel.cli import cache

# Tests run in float64, as the command line does; those that take `precision` run in float32 too.
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Traces leave millions of objects that live on in JAX's caches, and each collection would walk them all.
gc.set_threshold(200_000, 20, 100)
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 25_000
CACHE = Path(__file__).parents[1] / ".jax_cache"


@pytest.fixture(autouse=True, scope="session")
def _one_cache():
    """Tests make the same kernels again and again, in each worker and in each run."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(CACHE))
    cache.keep_compiled_kernels()
    cache.shrink(CACHE, cache.MAX_BYTES)


@pytest.fixture(autouse=True, scope="module")
def _room_for_kernels():
    """Each kernel in memory holds mappings. Linux allows a process 65,530, and past that XLA crashes."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="session")
def command():
    """The command line in this process, to share compiled kernels: its exit code, output and errors."""
    from jaxrel.cli import actions, commands

    def call(*arguments):
        out, errors = io.StringIO(), io.StringIO()
        with (
            pytest.MonkeyPatch.context() as patch,
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(errors),
        ):
            patch.setattr(actions, "keep_compiled_kernels", lambda: None)
            patch.setattr(sys, "argv", ["jaxrel", *map(str, arguments)])
            with pytest.raises(SystemExit) as end:
                commands.main()
        return end.value.code, out.getvalue(), errors.getvalue()

    return call


@pytest.fixture
def ctrl_c():
    """Ctrl-C as in a terminal: a process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def key():
    return jax.random.key(0)
