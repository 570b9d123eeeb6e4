"""Published figures are those of Pystra's tutorials, which follow Sørensen (2004)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxrel as rel
from jaxrel import codes

LARGEST = {"q1": (1, 0.2), "q2": (1, 0.4)}
AT_A_TIME = {"q1": (0.89, 0.2), "q2": (0.77, 0.4)}


def gumbels(leading):
    moments = {name: (LARGEST if name in leading else AT_A_TIME)[name] for name in LARGEST}
    return {name: rel.Gumbel(mean=mean, std=std) for name, (mean, std) in moments.items()}


def characteristic():
    return {"r": codes.characteristic_value(rel.Lognormal(mean=1, std=0.15), 0.05), "g": 1.0} | {
        name: codes.characteristic_value(load, 0.98) for name, load in gumbels(LARGEST).items()
    }


def member(z, loads, c1=0.6, c2=0.3):
    x = rel.RandomVector({"r": rel.Lognormal(mean=1, std=0.15), "g": rel.Normal(mean=1, std=0.1), **loads})
    return lambda v: z * v["r"] - 0.4 * v["g"] - c1 * v["q1"] - c2 * v["q2"], x


def test_the_published_load_combination():
    def margin(v):
        return v["r"] - 0.4 * v["g"] - 0.8 * v["q1"] - 0.2 * v["q2"]

    for leading, published in ((("q1", "q2"), 1.9540), (("q1",), 2.0616), (("q2",), 2.1568)):
        others = {"r": rel.Lognormal(mean=2, std=0.15), "g": rel.Normal(mean=1, std=0.1)}
        x = rel.RandomVector(others | gumbels(leading), {("q1", "q2"): 0.8})
        assert rel.form(margin, x).beta == pytest.approx(published, abs=5e-4)


@pytest.mark.long
def test_the_published_partial_factors():
    published = {
        "q1": [3.0431, 0.8469, 1.0371, 1.0692, 0.9903],
        "q2": [3.0477, 0.8465, 1.0371, 0.9963, 1.1026],
    }
    for leading, figures in published.items():
        found = rel.inverse_form(
            lambda z, leading=leading: member(z, gumbels([leading])), beta=4.3, start=3.0
        )
        factors = codes.partial_factors(found.form, characteristic())
        np.testing.assert_allclose([found.design, *factors.values()], figures, atol=5e-4)


def test_the_published_global_calibration():
    """Its four indices fix only two of its six factors, so the others keep their published values."""
    k = characteristic()

    def problem(factors, s):
        effects = s["c1"] * k["q1"], s["c2"] * k["q2"] * factors["gamma_2"]
        rules = effects[0] + 0.72367792 * effects[1], 0.71738177 * effects[0] + effects[1]
        z = (0.4 + jnp.maximum(*rules)) / (factors["phi"] * k["r"])
        loads = {"q1": rel.Gumbel(mean=s["q1"], std=0.2), "q2": rel.Gumbel(mean=s["q2"], std=0.4)}
        return member(z, loads, s["c1"], s["c2"])

    situations = {
        "c1": [0.6, 0.6, 0.3, 0.3],
        "c2": [0.3, 0.3, 0.6, 0.6],
        "q1": [1, 0.89] * 2,
        "q2": [0.77, 1] * 2,
    }
    found = codes.calibrate(problem, {"phi": 0.847, "gamma_2": 1.103}, situations, beta=4.3)
    assert found.factors == pytest.approx({"phi": 0.8387, "gamma_2": 1.5046}, abs=2e-3)
    np.testing.assert_allclose(found.beta[:2], [4.3032, 4.2968], atol=5e-4)
    assert len(found.plot().axes) == 3 and list(found.to_pandas())[:2] == ["c1", "c2"]


def normal_cases(factors, s):
    z = factors["gamma_m"] * (factors["gamma_g"] * (1 - s["share"]) + factors["gamma_q"] * s["share"])
    g = lambda v: z * v["r"] - (1 - s["share"]) * v["g"] - s["share"] * v["q"]
    others = {"r": rel.Normal(mean=1, std=0.1), "g": rel.Normal(mean=1, std=0.1)}
    return [
        (g, rel.RandomVector(others | {"q": rel.Normal(mean=mean, std=std)}))
        for mean, std in ((1, 0.3), (1.4, 0.1))
    ]


def test_calibration_meets_a_closed_form_with_cases_weights_and_bounds():
    share = np.linspace(0.05, 0.95, 300)

    def betas(gamma_g, gamma_q):
        z = gamma_g * (1 - share) + gamma_q * share
        spread = lambda std: np.sqrt((0.1 * z) ** 2 + (0.1 * (1 - share)) ** 2 + (std * share) ** 2)
        return np.array([(z - 1 - (mean - 1) * share) / spread(std) for mean, std in ((1, 0.3), (1.4, 0.1))])

    loss = lambda factors: share @ (betas(*factors).min(0) - 3.8) ** 2
    best = optimize.minimize(loss, [1.5, 2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14}).x
    start = {"gamma_m": 1.0, "gamma_g": 1.2, "gamma_q": 1.5}
    with pytest.warns(rel.AssumptionWarning, match="do not fix 'gamma_m', 'gamma_g', 'gamma_q'"):
        found = codes.calibrate(normal_cases, start, {"share": share}, beta=3.8, weights=share)
    gamma_m, *others = found.factors.values()
    np.testing.assert_allclose(gamma_m * np.array(others), best, rtol=1e-5)
    np.testing.assert_array_equal(found.governing, betas(*best).argmin(0))
    assert set(found.governing) == {0, 1}
    bounds = {"gamma_m": (0.5, 1), "gamma_q": (1, 2)}
    bounded = codes.calibrate(normal_cases, start, {"share": share}, beta=3.8, weights=share, bounds=bounds)
    gamma_g = optimize.minimize_scalar(lambda gamma_g: loss([gamma_g, 2]), (1, 3)).x
    assert bounded.factors == pytest.approx({"gamma_m": 1, "gamma_g": gamma_g, "gamma_q": 2}, rel=1e-4)


@pytest.mark.long
def test_calibration_says_when_form_misses_a_load_or_fails():
    def problem(factors, s):
        rare = rel.Occasional(rel.Exponential(mean=1), chance=0.05)
        x = rel.RandomVector({"r": rel.Lognormal(mean=1, cov=0.1), "q": rare})
        return lambda v: factors["gamma"] * v["r"] - s["g"] - v["q"], x

    with pytest.warns(rel.AssumptionWarning, match="in 2 situations.*leaves out a variable"):
        codes.calibrate(problem, {"gamma": 1.5}, {"g": [1.0, 1.1]}, beta=3.8)
    with pytest.raises(rel.ReliabilityError, match=r"in 1 situations, the first of them number 1 \(g -1"):
        codes.calibrate(problem, {"gamma": 1.5}, {"g": [1.0, -1.0]}, beta=3.8)


def test_turkstras_cases_are_those_of_the_published_example():
    """Gumbel's largest of n has its mean moved by the scale times ln n."""
    loads = {
        "q1": codes.Pulses(rel.Gumbel(mean=1, std=0.2), duration=0.5, largest_in=1),
        "q2": codes.Pulses(rel.Gumbel(mean=1, std=0.4), duration=1 / 360, largest_in=1),
    }
    means = jax.jit(lambda cases: {lead: [law.mean for law in case.values()] for lead, case in cases.items()})
    found = means(codes.turkstra(loads, period=1))
    half = np.sqrt(6) / np.pi * np.log(2)
    np.testing.assert_allclose([found["q1"], found["q2"]], [[1, 1 - 0.4 * half], [1 - 0.2 * half, 1]])


def test_turkstra_gives_a_relieving_load_its_least_value():
    loads = {
        "push": codes.Pulses(rel.Normal(mean=5, std=1), duration=1),
        "ballast": codes.Pulses(rel.Gumbel(mode=3, scale=1), duration=1 / 12, largest_in=1),
    }
    cases = codes.turkstra(loads, period=50, effects={"ballast": -0.5})
    x = np.array([-2.0, -1, 0])
    tails = jax.jit(lambda cases: [(case["ballast"].log_sf(x), case["push"].log_cdf(7)) for case in cases])
    month = np.log1p(-(stats.gumbel_r(3).cdf(x) ** (1 / 12)))
    for (ballast, push), months, years in zip(tails(list(cases.values())), (12, 600), (50, 1), strict=True):
        np.testing.assert_allclose(ballast, months * month, rtol=1e-7)
        assert push == pytest.approx(years * stats.norm.logcdf(2))


def test_a_relieving_load_that_was_not_named_is_refused():
    loads = {name: codes.Pulses(rel.Normal(mean=3, std=1), duration=1) for name in ("push", "ballast")}
    x = rel.RandomVector(codes.turkstra(loads, period=50)["push"])
    with pytest.raises(rel.InputError, match="'ballast' relieves"):
        rel.form(lambda v: 6 - v["push"] + v["ballast"], x)
    assert rel.form(lambda v: 14 - v["push"] - v["ballast"], x).beta > 0


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_the_combined_load_of_normal_pulses(precision):
    normal = lambda mean, std: codes.Pulses(rel.Normal(mean=mean, std=std), duration=0.25)
    total = codes.combined_load({"a": normal(1, 0.01), "b": normal(5, 2)}, period=50, effects={"b": -3})
    u = np.linspace(-8, 8, 33)
    exact = -14 - np.hypot(0.01, 6) * special.ndtri(-np.expm1(special.log_ndtr(u) / 200))
    np.testing.assert_allclose(jax.jit(lambda law: law.to_normal(exact))(total), u, atol=2e-3)


@pytest.mark.long
def test_the_combined_load_of_loads_that_are_often_absent():
    def combined(mean):
        slow = codes.Pulses(rel.Occasional(rel.Weibull(shape=2, scale=3), chance=0.4), duration=1)
        fast = codes.Pulses(rel.Occasional(rel.Exponential(mean=mean), chance=0.01), duration=1 / 50)
        return codes.combined_load({"slow": slow, "fast": fast}, period=2)

    def exact(x, mean=1.0):
        fast = lambda y: -np.expm1(50 * np.log1p(-0.01 * np.exp(-y / mean)))
        slow = stats.weibull_min(2, scale=3)
        both = integrate.quad(lambda s: slow.pdf(s) * fast(x - s), 0, x, epsabs=0)[0] + slow.sf(x)
        return -special.ndtri(-np.expm1(2 * np.log1p(-0.6 * fast(x) - 0.4 * both)))

    x = np.array([0, 0.5, 3, 8, 15, 30])
    normals, slopes = jax.jit(lambda mean: jax.jvp(lambda m: combined(m).to_normal(x), (mean,), (1.0,)))(1.0)
    np.testing.assert_allclose(normals[1:], list(map(exact, x[1:])), atol=2e-3)
    assert normals[0] == pytest.approx(exact(0), abs=0.02)  # the atom ends within a step of the grid
    np.testing.assert_allclose(
        slopes[1:], [(exact(y, 1.001) - exact(y, 0.999)) / 0.002 for y in x[1:]], rtol=0.02
    )


@pytest.mark.long
def test_three_loads_against_their_simulated_histories():
    rng = np.random.default_rng(0)
    count = 200_000
    history = rng.gumbel(1, 0.3, (count, 2, 1, 1)) + rng.lognormal(0, 0.5, (count, 2, 3, 1))
    largest = (history + 2 * rng.exponential(0.4, (count, 2, 3, 4))).max((1, 2, 3))
    loads = {
        "middle": codes.Pulses(rel.Lognormal(log_mean=0, log_std=0.5), duration=4),
        "slow": codes.Pulses(rel.Gumbel(mode=1, scale=0.3), duration=12),
        "fast": codes.Pulses(rel.Exponential(mean=0.4), duration=1),
    }
    p = np.array([0.01, 0.5, 0.99, 0.999])
    levels = np.asarray(codes.combined_load(loads, period=24, effects={"fast": 2}).quantile(p))
    assert np.all(np.abs((largest[:, None] <= levels).mean(0) - p) < 4 * np.sqrt(p * (1 - p) / count))


def test_design_values_are_those_of_the_eurocodes_table():
    load = rel.Gumbel(mode=10, scale=2)
    assert codes.design_value(load, alpha=-0.7, beta=3.8) == pytest.approx(
        10 - 2 * np.log(-special.log_ndtr(2.66))
    )
    assert codes.design_value(rel.Normal(mean=30, std=3), alpha=0.8, beta=3.8) == pytest.approx(30 - 3 * 3.04)


START = {"gamma_m": 1.0, "gamma_g": 1.2, "gamma_q": 1.5}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: codes.calibrate(normal_cases, START, {"share": [0.1], "b": [1, 2]}, beta=3), "one length"),
        (lambda: codes.calibrate(normal_cases, START, {"share": ["a"]}, beta=3), "'share' must hold finite"),
        (lambda: codes.calibrate(normal_cases, START, {"shares": [0.1]}, beta=3), "did you mean 'shares'"),
        (
            lambda: codes.calibrate(normal_cases, START, {"share": [0.1]}, beta=[3, 4]),
            "beta must be one number",
        ),
        (
            lambda: codes.calibrate(normal_cases, START, {"share": [0.1]}, beta=3, weights=-1),
            "not be negative",
        ),
        (
            lambda: codes.calibrate(
                normal_cases, START, {"share": [0.1]}, beta=3, bounds={"gamma_m": (2, 3)}
            ),
            "hold its",
        ),
        (lambda: codes.calibrate(lambda f, s: 1, START, {"share": [0.1]}, beta=3), r"as \(g, x\)"),
        (lambda: codes.turkstra({"q": rel.Normal(mean=0, std=1)}, period=1), "names to Pulses"),
        (lambda: codes.characteristic_value(rel.Normal(mean=0, std=1), 95), "between 0 and 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(rel.InputError, match=message):
        call()
