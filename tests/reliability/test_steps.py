"""FORM says when a variable has no slope at the design point and yet matters."""

import warnings

import jax.numpy as jnp
import pytest

import jaxrel as rel
from jaxrel import systems, time_variant

UNIFORM = rel.Uniform(low=0, high=1)
X = rel.RandomVector(
    {"r": rel.Normal(mean=400, std=30), "s": rel.Normal(mean=200, std=20), "a": UNIFORM, "b": UNIFORM}
)


def impact(v):
    return v["r"] - v["s"] - jnp.where(v["b"] > 0.99, 200, 0)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda: rel.form(impact, X),
        lambda: rel.sorm(impact, X),
        lambda: rel.design_points(impact, X, starts=1),
        lambda: rel.inverse_form(lambda d: (lambda v: impact(v) - d, X), beta=4, start=1),
        lambda: systems.component_forms(systems.series(lambda v: v["r"] - 200, impact), X),
        lambda: time_variant.monotone(lambda v, t: impact(v) - t, X, [1.0, 2.0]),
    ],
    ids=["form", "sorm", "design points", "inverse", "components", "in time"],
)
def test_a_step_is_named(analysis):
    with pytest.warns(rel.AssumptionWarning, match="FORM leaves out 'b':"):
        analysis()


def test_a_step_that_takes_two_variables():
    g = lambda v: v["r"] - v["s"] - jnp.where((v["a"] > 0.9) & (v["b"] > 0.9), 200, 0)
    with pytest.warns(rel.AssumptionWarning, match="'a', 'b'"):
        rel.form(g, X)


def test_unused_variables_and_a_trifling_step_draw_no_warning():
    with warnings.catch_warnings(action="error"):
        rel.form(lambda v: v["r"] - v["s"] - jnp.where(v["b"] > 0.99, 0.1, 0), X)
