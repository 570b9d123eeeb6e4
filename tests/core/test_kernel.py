import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.core import kernel
from jaxrel.core.kernel import Kernel
from jaxrel.core.threads import in_threads


@Kernel
def power(x, exponent):
    assert isinstance(exponent, int)
    return jnp.sum(x**exponent)


def test_an_option_that_xla_has_dropped_is_left_out_and_the_others_stay(monkeypatch):
    monkeypatch.setitem(kernel._UNOPTIMISED, "xla_no_such_option", 1)
    options = kernel._options(brief=True)
    assert "xla_no_such_option" not in options
    assert options["xla_backend_optimization_level"] == 0 and options["xla_cpu_prefer_vector_width"] == 512
    assert Kernel(lambda x: x + 1).brief_if(True)(jnp.ones(())) == 2


@pytest.mark.parametrize("brief", [False, True])
def test_a_kernel_works_alone_and_within_every_transformation(brief):
    x, cube = jnp.arange(3.0), lambda x: power.brief_if(brief)(x, 3)
    assert cube(x) == jax.jit(cube)(x) == jax.jit(lambda: cube(np.arange(3.0)))() == 9
    np.testing.assert_array_equal(jax.grad(cube)(x), [0, 3, 12])
    np.testing.assert_array_equal([jax.vmap(cube)(x), jax.lax.map(cube, x)], [[0, 1, 8]] * 2)


@pytest.mark.long
def test_the_first_answer_compiles_few_kernels():
    program = """
import jax, jaxrel as rel
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **about: events.append((name, about)))
x = rel.RandomVector(
    {"r": rel.Lognormal(mean=150, cov=0.2), "s": rel.Gumbel(mean=50, std=20)}, correlation={("r", "s"): 0.3}
)
repr(rel.form(lambda v: v["r"] - v["s"], x))
probe = {"fun_name": "jit(tuple)"}  # the empty program that tries an option of XLA
print(sum("backend_compile" in name and about != probe for name, about in events))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert 0 < int(done.stdout) <= 12


@pytest.mark.long
def test_a_model_that_solves_equations_does_not_block_the_threads_of_monte_carlo():
    """In a process of its own, so that a deadlock can be ended."""
    program = """
import jax, jax.numpy as jnp, numpy as np, jaxrel as rel
x = rel.RandomVector({"k": rel.Lognormal(log_mean=np.zeros(12), log_std=0.2)})
g = lambda v: np.exp(0.2) - jnp.linalg.solve(jnp.diag(v["k"]), jnp.ones(12))[0]
result = rel.monte_carlo(g, x, key=jax.random.key(0), samples=400_000)
print(result.probability, result.cov)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True, timeout=120)
    probability, cov = map(float, done.stdout.split())
    assert probability == pytest.approx(0.158655, rel=4 * cov)


def test_only_batches_of_linear_algebra_take_turns():
    for shape, expected in ((3, 3), False), ((2, 3, 3), True):
        inverse = Kernel(lambda matrix: jnp.linalg.inv(matrix))
        np.testing.assert_allclose(inverse(np.broadcast_to(2 * np.eye(3), shape))[..., 0, 0], 0.5)
        assert inverse.takes_turns == expected


@pytest.mark.parametrize("shape", [(3, 3), (2, 3, 3)])
def test_a_kernel_is_traced_once_for_all_its_uses(shape):
    traces = []

    @Kernel
    def inverse(matrix):
        traces.append(matrix)
        return jnp.linalg.inv(matrix)

    matrix = np.broadcast_to(np.eye(3), shape)
    for use in inverse, inverse, inverse.brief_if(True), jax.jit(inverse):
        use(matrix)
    assert len(traces) == 1


def test_threads_keep_the_settings_of_their_caller():
    def product(_):
        graph = jax.make_jaxpr(jnp.dot)(np.eye(2), np.eye(2))
        return str(graph)

    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        assert in_threads(product, range(2)) == [product(0)] * 2
        assert "HIGHEST" in product(0) and "f64" not in product(0)
