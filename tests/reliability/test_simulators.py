"""Models of Diffrax, Optimistix and Lineax with their defaults, and models that need much memory."""

import re
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from scipy.stats import norm

import jaxrel as rel
from jaxrel.core import devices
from jaxrel.reliability.problem import Problem

LONG = pytest.mark.long
X = rel.RandomVector(
    {"k": rel.Lognormal(log_mean=0, log_std=0.1), "f": rel.Lognormal(log_mean=0, log_std=0.1)}
)
SPREAD = 0.1 * 2**0.5  # of ln(f / k)
LIMIT = np.exp(2.5 * SPREAD)


def by_diffrax(v):
    term = diffrax.ODETerm(lambda t, y, _: -v["f"] / v["k"] * y)
    return -jnp.log(diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, 0.01, 0.005, 1.0).ys[0]) / 0.01


def by_optimistix(v):
    residual = lambda y, _: v["k"] * y**3 - v["f"]
    return optimistix.root_find(residual, optimistix.Newton(1e-5, 1e-5), 1.0).value ** 3


def by_lineax(v):
    stiffness = v["k"] * jnp.array([[2.0, -1.0], [-1.0, 1.0]])
    return lineax.linear_solve(lineax.MatrixLinearOperator(stiffness), jnp.array([0.0, 1.0]) * v["f"]).value[
        0
    ]


MODELS = {"diffrax": by_diffrax, "optimistix": by_optimistix, "lineax": by_lineax}  # each gives f / k


def test_a_check_is_no_solver_but_a_callback_is():
    checked = lambda v: eqx.error_if(v["k"], v["k"] > 1e6, "never")
    on_host = lambda v: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), v["k"])
    problems = [Problem(g, X) for g in (checked, *MODELS.values(), on_host)]
    assert [problem.is_external for problem in problems] == [False] * 4 + [True]
    assert problems[0].has_gradient() and not problems[-1].has_gradient()


def test_a_check_that_fires_says_what_to_do(key):
    g = lambda v: eqx.error_if(v["k"], v["k"] > 1.2, "too stiff")
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"(?s)too stiff.*throw=False"):
        rel.monte_carlo(g, X, key=key, samples=1000)


@pytest.mark.parametrize("name", [pytest.param("diffrax", marks=LONG), "optimistix"])
def test_the_derivatives_of_form(name):
    def outputs(limit):
        result = rel.form(lambda v: limit - MODELS[name](v), X)
        return jnp.stack([result.beta, result.design_point["f"]])

    with jax.enable_x64(name == "diffrax"):
        slopes = jax.jit(jax.jacrev(outputs))(LIMIT)
    np.testing.assert_allclose(slopes, [1 / (SPREAD * LIMIT), 0.5 / LIMIT**0.5], rtol=2e-3)


@LONG
def test_sorm_has_the_curvature_of_a_model_with_one_derivative():
    found = rel.sorm(lambda v: 2 - by_diffrax(v) - v["k"] / 2, X)
    exact = rel.sorm(lambda v: 2 - v["f"] / v["k"] - v["k"] / 2, X)
    np.testing.assert_allclose(found.curvatures, exact.curvatures, rtol=2e-3)
    assert abs(exact.curvatures[0]) > 0.01


@LONG
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("diffrax", rel.failure_probability),
        ("optimistix", partial(rel.subset_simulation, samples=5000)),
        ("lineax", partial(rel.monte_carlo, samples=200_000)),
    ],
)
def test_a_sampled_probability(name, method, key):
    result = method(lambda v: LIMIT - MODELS[name](v), X, key=key)
    assert result.probability == pytest.approx(norm.sf(2.5), rel=4 * float(result.cov))


def bar(v, elements=500):
    k = jnp.repeat(v["k"], elements) * elements
    stiffness = jnp.diag(k + jnp.append(k[1:], 0)) - jnp.diag(k[1:], 1) - jnp.diag(k[1:], -1)
    return LIMIT - jnp.linalg.solve(stiffness, v["f"] * jnp.eye(elements)[-1])[-1]


def largest_array(run, key):
    text = jax.jit(lambda key: run(key).probability).trace(key).lower(lowering_platforms=("cuda",)).as_text()
    return max(
        8 * np.prod(list(map(float, shape.split("x")))) for shape in re.findall(r"tensor<([\dx]+)xf64>", text)
    )


def test_a_batch_fits_the_device_and_fills_some_of_it(monkeypatch, key):
    memory = 16 * 2**30
    monkeypatch.setattr(devices, "accelerator_memory", lambda: memory)
    for method in rel.monte_carlo, partial(rel.subset_simulation, samples=10**6):
        assert (
            memory / 100 < largest_array(lambda key, method=method: method(bar, X, key=key), key) < memory / 4
        )
    assert largest_array(lambda key: rel.monte_carlo(bar, X, key=key, batch_size=7), key) == 7 * 8 * 500**2


def test_the_limit_on_samples_follows_the_device(monkeypatch):
    problem = Problem(lambda v: v["u"][0], rel.RandomVector({"u": rel.Normal(mean=np.zeros(500), std=1)}))
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 60 * 2**30)
    problem.require_room(10**6)
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 4 * 2**30)
    with pytest.raises(rel.InputError, match=r"need 12\.0 GB of the device's 4\.3"):
        problem.require_room(10**6)


def test_batches_change_no_value():
    u = np.random.default_rng(0).standard_normal((2, 10))
    problem = Problem(partial(bar, elements=3), X, batch_size=4)
    np.testing.assert_allclose(jax.jit(lambda u: problem.values(u))(u), LIMIT - np.exp(0.1 * (u[1] - u[0])))
