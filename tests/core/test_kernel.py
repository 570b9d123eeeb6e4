import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.core import kernel
from jaxrel.core.kernel import Kernel


@Kernel
def power(x, exponent):
    assert isinstance(exponent, int)
    return jnp.sum(x**exponent)


def test_this_xla_takes_the_options():
    assert kernel._options_apply()


def test_options_that_xla_has_dropped_are_left_out(monkeypatch):
    monkeypatch.setattr(kernel, "_UNOPTIMISED", {"xla_no_such_option": 1})
    assert not kernel._options_apply.__wrapped__()


@pytest.mark.parametrize("brief", [False, True])
def test_a_kernel_works_alone_and_within_every_transformation(brief):
    x, cube = jnp.arange(3.0), lambda x: power.brief_if(brief)(x, 3)
    assert cube(x) == jax.jit(cube)(x) == jax.jit(lambda: cube(np.arange(3.0)))() == 9
    np.testing.assert_array_equal(jax.grad(cube)(x), [0, 3, 12])
    np.testing.assert_array_equal([jax.vmap(cube)(x), jax.lax.map(cube, x)], [[0, 1, 8]] * 2)


def test_the_first_answer_compiles_few_kernels():
    program = """
import jax, jaxrel as rel
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
x = rel.RandomVector(
    {"r": rel.Lognormal(mean=150, cov=0.2), "s": rel.Gumbel(mean=50, std=20)}, correlation={("r", "s"): 0.3}
)
repr(rel.form(lambda v: v["r"] - v["s"], x))
print(sum("backend_compile" in name for name in compiled))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert 0 < int(done.stdout) <= 12
