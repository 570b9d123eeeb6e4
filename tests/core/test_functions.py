import functools
import subprocess
import sys
import types

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.core.functions import UserFunction

LEVEL = 1.0
compiled = eqx.filter_jit(lambda function: function())
run = lambda function: float(compiled(UserFunction(function, "model")))


def test_a_changed_global_compiles_anew(monkeypatch):
    helper = lambda: LEVEL
    model = lambda: jnp.asarray(helper())
    assert run(model) == 1
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert run(model) == 2


def test_so_does_a_change_inside_a_container_or_an_object():
    table, array, options = {"k": [1.0]}, np.ones(1), types.SimpleNamespace(k=1.0)
    law = rel.Normal(mean=1, std=1)
    model = lambda: table["k"][0] * array[0] * options.k * law.mean
    assert run(model) == 1
    table["k"][0] = 2.0
    assert run(model) == 2
    array[0] = 3
    assert run(model) == 6
    options.k = 5.0
    assert run(model) == 30
    law = rel.Normal(mean=7, std=1)
    assert run(model) == 210


def test_so_does_a_change_behind_a_method_or_a_partial():
    class Beam:
        depth = None

        def __call__(self):
            return jnp.asarray(self.depth)

    beam, table = Beam(), {}
    for model in (beam, beam.__call__, functools.partial(lambda t: jnp.asarray(t["k"]), table)):
        for depth in (1.0, 2.0):
            beam.depth = table["k"] = depth
            assert run(model) == depth


def test_a_function_that_counts_its_calls_is_traced_once():
    calls, counts, state, total = [], {"n": 0}, types.SimpleNamespace(n=0), 0

    def model():
        nonlocal total
        calls.append(1)
        counts["n"] += 1
        state.n += 1
        total += 1
        return jnp.ones(())

    assert [run(model), run(model), len(calls)] == [1, 1, 1]


def test_importing_changes_no_setting():
    code = "import jax; a = dict(jax.config.values); import jaxrel; b = jax.config.values\n"
    subprocess.run([sys.executable, "-c", code + "assert all(b[k] == a[k] for k in a)"], check=True)


def test_what_is_no_function_is_refused():
    with pytest.raises(rel.InputError, match="the model must be a function"):
        UserFunction(3, "model")
