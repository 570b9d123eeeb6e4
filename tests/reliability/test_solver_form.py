"""FORM and SORM on a solver that rounds its answers, or adds noise to them."""

import jax
import numpy as np
import pytest

import jaxrel as rel
from benchmarks.costly import COSTLY, HARD, for_jaxrel, printed

NORMAL = rel.Normal(mean=0, std=1)
PAIR = rel.RandomVector({"a": NORMAL, "b": NORMAL})
# The index, and the runs that Pystra 2.0 takes at seven digits: see benchmarks/solver_form.py.
PYSTRA = {"oscillator": (1.865, 293), "RP22": (2.5, 12), "RP107": (5, 28), "S-N": (3.636, 84)}


@pytest.mark.parametrize("name", PYSTRA)
def test_seven_digits_take_no_more_runs_than_pystra(name):
    result = rel.form(*for_jaxrel(COSTLY[name], printed(COSTLY[name], 7)))
    assert result.beta == pytest.approx(PYSTRA[name][0], abs=2e-3)
    assert result.evaluations <= PYSTRA[name][1]


def frame(v):
    return v["r"] * v["a"].prod(-1) - v["s"] * v["k"]


def test_correlated_variables_and_constants_agree_with_exact_derivatives(precision):
    variables = {
        "s": rel.Gumbel(mean=50, std=20),
        "r": rel.Lognormal(mean=150, std=30),
        "a": rel.Normal(mean=np.ones(2), std=0.1),
        "k": 1.1,
    }
    x = rel.RandomVector(variables, {("r", "s"): 0.3, "a": 0.5})
    seen = set()

    def solver(v):
        seen.update(v["k"])
        return np.round(frame(v), 4)

    exact = rel.form(frame, x)
    found = rel.form(rel.external(solver), x)
    assert found.beta == pytest.approx(float(exact.beta), abs=1e-3)
    for name, share in exact.importance.items():
        np.testing.assert_allclose(found.importance[name], share, atol=0.01)
    assert len(seen) == 1


def test_a_compiled_search_does_not_difference_constants_but_can_differentiate_in_them():
    levels = []

    def solver(v):
        levels.extend(v["level"])
        return v["level"] - 2 * v["a"]

    g = rel.external(solver)

    def form(level):
        return rel.form(g, rel.RandomVector({"a": NORMAL, "level": level}))

    assert jax.jit(form)(3.0).evaluations == len(levels) and set(levels) == {3.0}
    assert jax.grad(lambda level: form(level).beta)(3.0) == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(8))
def test_the_step_follows_the_noise(seed):
    """On a paraboloid in a random direction, whose index and curvature are known."""
    random = np.random.default_rng(seed)
    angle, beta, bend = random.uniform([0, 2, -0.08], [6.3, 5, 0.3])
    noise = 10.0 ** -(3 + seed // 2)

    def solver(v):
        along = v["a"] * np.cos(angle) + v["b"] * np.sin(angle)
        across = v["b"] * np.cos(angle) - v["a"] * np.sin(angle)
        return 1e5 * (beta - along + bend * across**2 + noise * random.standard_normal(len(along)))

    result = rel.sorm(rel.external(solver), PAIR)
    assert result.form.beta == pytest.approx(beta, abs=1e-3 + 20 * noise)
    assert result.curvatures[0] == pytest.approx(2 * bend, abs=0.01 + 3 * noise**0.5)


def test_coarse_rounding_is_told():
    g = rel.external(lambda v: np.round((3 - 0.6 * v["a"] - 0.8 * v["b"]) * 16) / 16)
    with pytest.warns(rel.AccuracyWarning, match="noise"):
        assert rel.form(g, PAIR).beta == pytest.approx(3, abs=0.15)


def test_a_saddle_point_is_left_and_both_design_points_are_found():
    g = rel.external(lambda v: np.round(3 - v["b"] - 0.25 * v["a"] ** 2, 6))
    assert rel.form(g, PAIR).beta == pytest.approx(8**0.5, abs=2e-3)
    np.testing.assert_allclose(np.sort(rel.design_points(g, PAIR, starts=6).u[:, 0]), [-2, 2], atol=0.1)


def test_the_near_side_of_a_band_is_found():
    g = rel.external(lambda v: (v["a"] - 2) * (v["a"] - 2.5) * np.exp(v["a"] / 2 - 0.2 * v["b"]))
    assert rel.form(g, PAIR, start=[3.0, 0.0]).beta == pytest.approx(2, abs=2e-3)


def test_a_kink_is_not_taken_for_noise_and_a_step_is_told():
    corner = for_jaxrel(HARD["corner"], printed(HARD["corner"], 7))
    assert rel.form(*corner, throw=False).status != rel.Status.OK
    assert rel.form(rel.external(lambda v: 1 + v["a"] ** 2), PAIR, throw=False).status != rel.Status.OK
    with pytest.warns(rel.AssumptionWarning, match="leaves out 'b'"):
        rel.form(rel.external(lambda v: 3 - v["a"] - 2 * (v["b"] > 1)), PAIR)


def test_a_failed_difference_is_taken_backwards():
    runs = []

    def solver(v):
        runs.append(1)
        if len(runs) == 2:
            raise OSError("licence in use")
        return 3 - 0.6 * v["a"] - 0.8 * v["b"]

    with pytest.warns(rel.AssumptionWarning, match=r"1 of \d+ runs.*licence in use"):
        assert rel.form(rel.external(solver, batched=False), PAIR).beta == pytest.approx(3)
