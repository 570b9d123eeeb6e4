"""Active learning against known probabilities. A tolerance is three of the stated standard errors."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel
from benchmarks.costly import COSTLY, for_jaxrel, four_branches

NORMAL = rel.Normal(mean=0, std=1)
PAIR = rel.RandomVector({"a": NORMAL, "b": NORMAL})
BRANCHES = COSTLY["four branches"].probability
LONG = pytest.mark.long


def branches(v):
    return four_branches(v["a"], v["b"])


def assert_agrees(result, probability):
    assert result.converged and result.cov < 0.1
    assert result.probability == pytest.approx(probability, rel=3 * float(result.cov) + 0.005)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("four branches", 60),
        *(
            pytest.param(*case, marks=LONG)
            for case in [
                ("RP28", 90),
                ("oscillator", 45),
                ("truss", 70),
                ("RP110", 90),
                ("RP31", 90),
                ("S-N", 90),
            ]
        ),
    ],
)
def test_published_problems_in_few_runs(name, most, key):
    result = rel.active_learning(*for_jaxrel(COSTLY[name]), key=key)
    assert_agrees(result, COSTLY[name].probability)
    assert result.evaluations <= most


@pytest.mark.parametrize("seed", range(4))
def test_planes_at_any_distance_and_in_any_units(seed):
    angle, unit = np.random.default_rng(seed).uniform([0, -20], [6.3, 20])
    beta = [-1.0, 0.5, 4.0, 7.0][seed]
    g = rel.external(lambda v: 10**unit * (beta - v["a"] * np.cos(angle) - v["b"] * np.sin(angle)))
    assert_agrees(rel.active_learning(g, PAIR, key=jax.random.key(seed)), norm.sf(beta))


def test_batches_fill_the_workers_and_nothing_is_compiled_for_them(key, caplog):
    runs = []
    seen = []

    def solver(v):
        runs.append(1)
        return branches(v)

    def progress(result):
        if not seen:
            caplog.clear()
        seen.append((result.evaluations, len(runs), "Compiling" in caplog.text))

    with jax.log_compiles():
        result = rel.active_learning(
            rel.external(solver, batched=False, workers=4), PAIR, key=key, progress=progress
        )
        jax.jit(lambda a: a + 1)(1.0)
    assert "Compiling" in caplog.text
    assert_agrees(result, BRANCHES)
    assert seen == [(count, count, False) for count in range(12, result.evaluations + 1, 4)]


@LONG
def test_gradients_save_runs_and_the_surrogate_serves_form_grad_and_capacity(key):
    def variables(mean, factor=1.0):
        return rel.RandomVector(
            {"r": rel.Lognormal(mean=mean, cov=0.15), "s": rel.Gumbel(mean=[30, 40], std=9), "k": factor}
        )

    def margin(v, xp=jnp):
        return v["k"] * v["r"] - xp.hypot(v["s"][..., 0], v["s"][..., 1])

    def beta(g, mean):
        return rel.form(g, variables(mean)).beta

    with jax.enable_x64(False):
        x = variables(120.0)
        with_gradients = rel.active_learning(margin, x, key=key)
        without = rel.active_learning(rel.external(lambda v: margin(v, np)), x, key=key)
        assert with_gradients.evaluations < without.evaluations
        reference = float(rel.monte_carlo(margin, x, key=key, samples=10**8 // 4).probability)
        assert_agrees(with_gradients, reference)
        assert_agrees(without, reference)

        surrogate = with_gradients.surrogate
        exact, found = (jax.value_and_grad(beta, 1)(g, 120.0) for g in (margin, surrogate))
        np.testing.assert_allclose(found, exact, rtol=0.02)
        point = rel.form(margin, x).design_point
        structure = rel.Capacity(lambda lost, v: surrogate(v) + 50 - lost.sum(), variables=x)
        assert structure.capacity(jnp.ones(2), point) == pytest.approx(48, abs=0.5)
        assert np.isnan(surrogate(point | {"k": 2.0})) and np.isnan(jax.grad(surrogate)(point)["k"])


def test_the_budget_gives_the_estimate_so_far(key):
    with pytest.warns(rel.AccuracyWarning, match="max_evaluations=16"):
        result = rel.active_learning(rel.external(branches), PAIR, key=key, max_evaluations=16)
    assert result.evaluations == 16 and not result.converged
    assert result.interval[0] < BRANCHES < result.interval[1]


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_gives_the_estimate_so_far(presses, key, tmp_path, ctrl_c):
    runs = []

    def solver(v):
        runs.append(1)
        for _ in range(presses * (len(runs) == 18)):
            signal.raise_signal(signal.SIGINT)
        return branches(v)

    with pytest.warns(rel.AccuracyWarning, match="interrupted"):
        result = rel.active_learning(rel.external(solver, batched=False, journal=tmp_path), PAIR, key=key)
    assert result.evaluations == 19 - presses
    assert result.interval[0] < BRANCHES < result.interval[1]


@pytest.mark.long
def test_a_region_in_which_runs_fail_gives_bounds(key):
    def solver(v):
        if v["b"] < -2.5:
            raise ArithmeticError("no equilibrium")
        return 2.5 - v["a"]

    g = rel.external(solver, batched=False)
    with pytest.warns(rel.AssumptionWarning, match="no equilibrium.*counted as failures"):
        result = rel.active_learning(g, PAIR, key=key)
    # The region is only outlined, so the bounds lie outside the two exact answers, but not far.
    without = norm.sf(2.5) * norm.cdf(2.5)
    with_them = without + norm.sf(2.5)
    assert without / 2 < result.interval[0] < without and with_them < result.interval[1] < 2 * with_them


@pytest.mark.long
def test_runs_that_fail_by_accident_cost_no_accuracy(key):
    runs = []

    def solver(v):
        runs.append(1)
        return np.nan if len(runs) % 7 == 1 else branches(v)

    result = rel.active_learning(rel.external(solver, batched=False), PAIR, key=key)
    assert result.undefined > 3
    assert_agrees(result, BRANCHES)


@LONG
def test_it_says_when_it_cannot_fit_g(key):
    random = np.random.default_rng(0)
    noisy = rel.external(lambda v: 3 - v["a"] + 0.3 * random.standard_normal(len(v["a"])), workers=1)
    with pytest.warns(rel.AccuracyWarning, match="cannot fit g"):
        result = rel.active_learning(noisy, PAIR, key=key)
    assert result.evaluations < 150
    assert result.interval[0] < norm.sf(3) < norm.sf(3 / 1.09**0.5) < result.interval[1]


def test_no_failure_and_no_values_are_no_answer(key):
    with pytest.raises(rel.ReliabilityError, match="No failure was found"):
        rel.active_learning(rel.external(lambda v: 1 + v["a"] ** 2), PAIR, key=key)
    undefined = rel.active_learning(rel.external(lambda v: v["a"] * np.nan), PAIR, key=key, throw=False)
    assert undefined.status == rel.Status.UNDEFINED and undefined.evaluations <= 12


def test_it_says_when_there_are_too_many_variables(key):
    def learn(count):
        x = rel.RandomVector({"u": rel.Normal(mean=np.zeros(count), std=1)})
        return rel.active_learning(rel.external(lambda v: 1 / 0), x, key=key)

    with pytest.raises(rel.InputError, match="too many variables"):
        learn(101)
    with pytest.warns(rel.AccuracyWarning, match="too many"), pytest.raises(ZeroDivisionError):
        learn(21)
    with pytest.raises(rel.InputError, match="cannot be traced"):
        jax.jit(lambda key: rel.active_learning(branches, PAIR, key=key))(key)


@pytest.mark.parametrize(
    ("chances", "losses", "slopes"),
    [
        pytest.param([0.6, 0.01, 0.39], [0, 4, 0.2], [0, 0, 0], marks=LONG),
        pytest.param([0.6, 1e-5, 0.39999], [-2, 5, -2], [0, 0, 0], marks=LONG),
        pytest.param([0.5, 0.02, 0.48], [0, 0, 0], [0, 2, 0], marks=LONG),  # a load of that category alone
    ],
)
def test_a_rare_category_between_common_ones_is_learnt(chances, losses, slopes, key):
    x = rel.RandomVector({"a": NORMAL, "b": NORMAL, "case": rel.Categorical(probabilities=chances)})
    g = lambda v: 4 - v["a"] - losses[int(v["case"])] - slopes[int(v["case"])] * v["b"]
    result = rel.active_learning(rel.external(g, batched=False), x, key=key)
    assert_agrees(result, chances @ norm.cdf((np.array(losses) - 4) / np.hypot(1, slopes)))
    if slopes[1]:
        assert result.surrogate({"a": 1.0, "b": 1.5, "case": 1.0}) == pytest.approx(0, abs=0.1)
