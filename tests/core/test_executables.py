"""Kernels on disk. A new `Store` on the same folder stands for a later process."""

import functools
import json
import os
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.core import executables
from jaxrel.core.kernel import BriefKernel, Kernel

TRACED = []
X = np.arange(3.0)


class Scaled(eqx.Module):
    values: jax.Array
    name: str = eqx.field(static=True)


@BriefKernel
def power(x, exponent, name="a"):
    TRACED.append(exponent)
    return Scaled(x**exponent, name)


@BriefKernel
def applied(function, x):
    return function(x)


@BriefKernel
def on_the_host(x):
    return jax.pure_callback(np.negative, x, x)


@pytest.fixture
def later(tmp_path, monkeypatch):
    """Calls a kernel as a new process would, and says whether that traced it."""
    monkeypatch.setattr(executables, "_KNOWN_CODE", executables._KNOWN_CODE | {__name__.partition(".")[0]})

    def call(kernel, *arguments, **named):
        monkeypatch.setattr(Kernel, "store", executables.Store(tmp_path))
        anew = functools.wraps(kernel.__wrapped__)(lambda *a, **n: kernel.__wrapped__(*a, **n))
        monkeypatch.setattr(kernel, "nested", eqx.filter_jit(anew))  # JAX has no trace of this one
        TRACED.clear()
        return kernel(*arguments, **named), bool(TRACED)

    return call


def test_a_later_process_neither_traces_nor_compiles(later):
    assert later(power, X, 3)[1]
    result, traced = later(power, X + 1, 3)
    assert not traced
    assert result.name == "a"
    np.testing.assert_array_equal(result.values, [1, 8, 27])


@pytest.mark.parametrize(
    "x, exponent", [(X, 2), (X, 3.0), (X[:2], 3), (X.astype("float32"), 3), (X.astype("int32"), 3)]
)
def test_other_arguments_get_their_own_kernel(later, x, exponent):
    later(power, X, 3)
    result, traced = later(power, x, exponent)
    assert traced
    np.testing.assert_allclose(result.values, x**exponent)


def test_another_precision_gets_its_own_kernel(later):
    whole = X.astype("int32")
    for wide in True, False:
        with jax.enable_x64(wide):
            assert later(power, whole, 0.5)[0].values.dtype == (jnp.asarray(whole) ** 0.5).dtype
            assert TRACED


@pytest.mark.parametrize("digest", ["_source", "_machine"])
def test_another_release_or_machine_gets_its_own_kernel(later, monkeypatch, digest):
    later(power, X, 3)
    monkeypatch.setattr(executables, digest, lambda: b"another")
    assert later(power, X, 3)[1]


def test_another_name_is_traced_and_shares_the_machine_code(later, tmp_path):
    later(power, X, 3)
    result, traced = later(power, X, 3, name="b")
    assert (result.name, traced) == ("b", True)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("damaged", [0, 1])
def test_a_file_that_was_cut_short_is_made_anew(later, tmp_path, damaged):
    later(power, X, 3)
    file = sorted(tmp_path.iterdir())[damaged]
    file.write_bytes(file.read_bytes()[:-5])
    result, traced = later(power, X, 3)
    assert traced
    np.testing.assert_array_equal(result.values, X**3)
    assert not later(power, X, 3)[1]


def test_a_folder_that_cannot_be_written_costs_only_time(later, tmp_path):
    tmp_path.rmdir()
    tmp_path.write_text("a file in its place")
    np.testing.assert_array_equal(later(power, X, 3)[0].values, X**3)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.tree_util.Partial, eqx.filter_jit])
def test_a_users_code_is_never_kept(later, tmp_path, monkeypatch, wrap):
    """It can change while its name stays."""
    module = types.ModuleType("my_laws")
    exec("def twice(x): return 2 * x", vars(module))
    monkeypatch.setitem(sys.modules, "my_laws", module)
    np.testing.assert_array_equal(later(applied, wrap(module.twice), X)[0], 2 * X)
    assert not list(tmp_path.iterdir())


def test_a_call_back_into_python_is_never_kept(later, tmp_path):
    np.testing.assert_array_equal(later(on_the_host, X)[0], -X)
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_the_command_gives_the_same_answer_from_the_store(tmp_path):
    """In processes of their own: only those show that all that the machine code calls is linked."""
    program = """
import sys, jax
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda _, *__, **about: compiled.append(about))
from jaxrel.cli.commands import app
app(["run", "weld", "--json"], standalone_mode=False)
print(sum("replicate" in str(about) for about in compiled), file=sys.stderr)
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", program], capture_output=True, check=True, env=environment)
        for _ in range(2)
    )
    assert json.loads(first.stdout) == json.loads(second.stdout)
    assert int(first.stderr.split()[-1]) > 0
    assert int(second.stderr.split()[-1]) == 0
