"""Fits against SciPy's, and their uncertainty against what is known exactly."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel.fitting.data import Measured

long = pytest.mark.long
# The peer, its true parameters, those it must hold fixed, our options, and its parameters from ours.
KINDS = {
    "Normal": (stats.norm, (5e8, 3e7), {}, lambda p: (p["mean"], p["std"])),
    "Weibull": (stats.weibull_min, (2.5, 0, 3e-6), {"floc": 0}, lambda p: (p["shape"], 0, p["scale"])),
    "GEV": (stats.genextreme, (-0.1, 25, 3), {}, lambda p: (-p["shape"], p["location"], p["scale"])),
    "Lognormal": (
        stats.lognorm,
        (0.4, 0, 9),
        {"floc": 0},
        lambda p: (p["log_std"], 0, np.exp(p["log_mean"])),
    ),
    "Gumbel": (stats.gumbel_r, (-10, 2), {}, lambda p: (p["mode"], p["scale"])),
    "Exponential": (stats.expon, (0, 3), {"floc": 0}, lambda p: (0, p["mean"])),
    "Gamma": (stats.gamma, (3, 0, 2), {"floc": 0}, lambda p: (p["shape"], 0, p["scale"])),
    "Beta": (stats.beta, (2, 7, 0, 1), {"floc": 0, "fscale": 1}, lambda p: (p["alpha"], p["beta"], 0, 1)),
    "GeneralisedPareto": (stats.genpareto, (0.2, 0, 2), {"floc": 0}, lambda p: (p["shape"], 0, p["scale"])),
    "Student": (stats.t, (2.5, 1, 2), {}, lambda p: (p["degrees"], p["location"], p["scale"])),
    "shifted Lognormal": (
        stats.lognorm,
        (0.6, 5, 2),
        {},
        lambda p: (p["log_std"], p["by"], np.exp(p["log_mean"])),
    ),
    "shifted Weibull": (stats.weibull_min, (2.2, 5, 2), {}, lambda p: (p["shape"], p["by"], p["scale"])),
}
CENSORED = "Weibull", "GEV", "Lognormal", "Exponential"
STRENGTHS = np.array([31.2, 35.9, 28.4, 33.1, 37.5, 30.6, 34.4])


def tight(function, start, args=(), disp=0):
    return optimize.fmin(
        function, start, args, xtol=1e-9 * np.abs(start).max(), ftol=1e-11, maxfun=3000, disp=0
    )


@pytest.mark.parametrize("name", [pytest.param(name, marks=[long] * (n > 1)) for n, name in enumerate(KINDS)])
def test_estimates_agree_with_scipy(name):
    peer, true, fixed, theirs = KINDS[name]
    x = peer(*true).rvs(60, random_state=1)
    low, high = peer(*true).ppf([0.15, 0.8]) if name in CENSORED else (-np.inf, np.inf)
    kind = getattr(rel, name.split()[-1])
    result = rel.fit(
        kind, x.clip(low, high), left_censored=x < low, right_censored=x > high, shifted=" " in name
    )
    data = stats.CensoredData(
        x[(x >= low) & (x <= high)], left=[low] * sum(x < low), right=[high] * sum(x > high)
    )
    guesses = {
        key: value for key, value in zip(("loc", "scale"), true[-2:], strict=True) if f"f{key}" not in fixed
    }
    exact = peer.fit(data, *true[:-2], **guesses, **fixed, optimizer=tight)
    np.testing.assert_allclose(theirs(result.parameters), exact, rtol=2e-5)
    law = peer(*exact)
    terms = np.select([x < low, x > high], [law.logcdf(low), law.logsf(high)], law.logpdf(x))
    assert result.log_likelihood == pytest.approx(terms.sum(), abs=1e-6)


def test_a_small_normal_sample_gets_students_answers(precision):
    with pytest.warns(rel.AccuracyWarning, match="only 7 exact values"):
        result = rel.fit(rel.Normal, STRENGTHS)
    mean, s = STRENGTHS.mean(), STRENGTHS.std(ddof=1)
    assert result.distribution.mean.dtype == precision
    # The intervals rest on 4,096 points, which hold them to a hundredth of a standard error or two.
    np.testing.assert_allclose(
        result.intervals["mean"], stats.t.interval(0.95, 6, mean, s / 7**0.5), atol=0.03
    )
    np.testing.assert_allclose(
        result.intervals["std"], s * np.sqrt(6 / stats.chi2.isf([0.025, 0.975], 6)), rtol=0.01
    )
    bound = lambda sure: mean - s * stats.nct.ppf(sure, 6, special.ndtri(0.95) * 7**0.5) / 7**0.5
    np.testing.assert_allclose(result.quantile_interval(0.05), bound([0.975, 0.025]), atol=0.03 * s)
    assert rel.codes.characteristic_value(result, 0.05, confidence=0.75) == pytest.approx(
        bound(0.75), abs=0.01 * s
    )
    new = stats.t(6, mean, s * np.sqrt(1 + 1 / 7))
    assert rel.codes.characteristic_value(result, 0.05) == pytest.approx(new.ppf(0.05), abs=0.01 * s)
    assert rel.codes.design_value(result, alpha=0.8, beta=3.8) == pytest.approx(
        new.ppf(special.ndtr(-3.04)), abs=0.05 * s
    )


@pytest.mark.filterwarnings("ignore:.*only 7")
def test_the_uncertainty_of_the_parameters_reaches_the_failure_probability(key):
    x = rel.RandomVector(rel.fit(rel.Normal, STRENGTHS).variables("r"))
    result = rel.monte_carlo(lambda v: v["r"] - 18, x, key=key)
    exact = stats.t(6, STRENGTHS.mean(), STRENGTHS.std(ddof=1) * np.sqrt(1 + 1 / 7)).cdf(18)
    assert abs(result.probability / exact - 1) < 3.5 * result.cov  # the estimates alone give 1e-7, not 2e-3


@long
def test_intervals_of_censored_lives_cover():
    rng = np.random.default_rng(0)
    hits = []
    for lives in 100 * rng.weibull(2, (100, 25)):
        result = rel.fit(rel.Weibull, lives.clip(max=130), right_censored=lives > 130)
        intervals = *result.intervals.values(), result.quantile_interval(0.01)
        hits.append(
            [low < true < high for (low, high), true in zip(intervals, (2, 100, 10.025), strict=True)]
        )
    assert 0.9 < np.mean(hits) < 0.99  # `benchmarks/fits.py` does each apart, for every family


def test_many_data_get_the_same_intervals_without_weighting():
    x = np.random.default_rng(0).normal(10, 2, 5000)
    exact = stats.t.interval(0.95, 4999, x.mean(), stats.sem(x))
    np.testing.assert_allclose(rel.fit(rel.Normal, x).intervals["mean"], exact, atol=0.02 * stats.sem(x))


@long
def test_counts_bounds_and_ones_own_distribution():
    rng = np.random.default_rng(0)
    counts = rng.poisson(3, 40)
    np.testing.assert_allclose(
        rel.fit(rel.Poisson, counts).intervals["mean"],
        stats.gamma(counts.sum() + 0.5).ppf([0.025, 0.975]) / 40,
        rtol=2e-3,
    )
    assert rel.fit(rel.Bernoulli, counts > 3).parameters["chance"] == pytest.approx(np.mean(counts > 3))
    x = rng.triangular(1, 2, 5, 64)
    assert rel.fit(rel.Uniform, x).parameters["high"] == pytest.approx(x.max() + np.ptp(x) / 63)
    for (low, high), true in zip(rel.fit(rel.Triangular, x).intervals.values(), (1, 2, 5), strict=True):
        assert low < true < high < low + 1.5
    loads = rng.exponential(2, 64) * (rng.random(64) < 0.4)
    own = lambda mean, chance: rel.Occasional(rel.Exponential(mean=mean), chance=chance)
    result = rel.fit(own, loads, start={"mean": 10, "chance": 0.9})
    assert result.parameters == pytest.approx({"mean": loads[loads > 0].mean(), "chance": np.mean(loads > 0)})


def test_peaks_give_the_largest_value_of_a_year():
    storms = stats.genpareto(0.1, 0, 2).rvs(600, random_state=0)
    series = np.column_stack([0.9 * storms, storms, 0 * storms, 0 * storms, 0 * storms]).ravel()
    result = rel.fit(rel.GeneralisedPareto, series, threshold=5, separation=2, duration=20)
    peaks = storms[storms > 5]
    shape, _, scale = stats.genpareto.fit(peaks, floc=5, optimizer=tight)
    assert result.parameters == pytest.approx(
        {"scale": scale, "shape": shape, "rate": len(peaks) / 20}, rel=1e-5
    )
    level = stats.genpareto(shape, 5, scale).isf(-np.log(0.99) * 20 / len(peaks))
    read = jax.jit(lambda law: (law.quantile(0.99), law.log_cdf(level), law.from_normal(-9)))
    np.testing.assert_allclose(read(result.distribution), [level, np.log(0.99), 5], rtol=1e-5)
    with pytest.warns(rel.AssumptionWarning, match="count as one storm"):
        unasked = rel.fit(rel.GeneralisedPareto, series, threshold=5, duration=20)
    # The extremal index is estimated, to about the error of a count of storms.
    assert unasked.parameters["rate"] == pytest.approx(len(peaks) / 20, rel=2 / len(peaks) ** 0.5)


def test_the_empirical_distribution_is_kaplan_and_meiers():
    rng = np.random.default_rng(0)
    values, censored = rng.integers(1, 30, 80).astype(float), rng.random(80) < 0.4
    x, _, after = Measured(values, censored, np.zeros(80, bool)).empirical()
    peer = stats.ecdf(stats.CensoredData.right_censored(values, censored))
    np.testing.assert_allclose(after, peer.cdf.evaluate(x), atol=1e-7)


def test_candidates_are_ranked_and_a_poor_fit_is_said():
    x = np.r_[np.linspace(1, 2, 50), np.linspace(20, 22, 14)]
    with pytest.warns(rel.AssumptionWarning, match="does not describe the data"):
        rel.fit(rel.Normal, x)
    x = stats.genextreme(-0.4).rvs(64, random_state=0)
    with pytest.warns(rel.AssumptionWarning, match="left out of the comparison: fit of Weibull.*above 0"):
        found = rel.compare_fits([rel.Normal, rel.Weibull, rel.GEV], x)
    assert [one.name for one in found.fits] == ["GEV", "Normal"] and found.weights[0] > 0.99
    assert found.best.distance == pytest.approx(
        stats.kstest(x, stats.genextreme(*stats.genextreme.fit(x)).cdf)[0], abs=1e-4
    )
    assert list(found.to_pandas()["name"]) == ["GEV", "Normal"] and "shape" in found.best._repr_html_()
    with pytest.raises(rel.InputError, match="different data"):
        rel.compare_fits([found.best, rel.Normal], x + 1)


def fatigue_tests():
    stress = np.repeat([80.0, 110, 150, 200], 6)
    return stress, 10 ** (12.5 - 3 * np.log10(stress) + 0.2 * np.random.default_rng(0).standard_normal(24))


def test_an_sn_curve_is_regression_and_counts_its_run_outs(key):
    stress, cycles = fatigue_tests()
    line = stats.linregress(np.log10(stress), np.log10(cycles))
    result = rel.fit_sn_curve(stress, cycles)
    np.testing.assert_allclose(
        result.intervals["exponent"], stats.t.interval(0.95, 22, -line.slope, line.stderr), atol=0.01
    )
    s = result.parameters["log10_std"] * np.sqrt(24 / 22)
    k = stats.nct.ppf(0.75, 22, special.ndtri(0.977) * 24**0.5) / 24**0.5
    assert result.design_curve().log10_k == pytest.approx(line.intercept - k * s, abs=0.002)
    v = jax.jit(rel.RandomVector.sample, static_argnums=2)(
        rel.RandomVector(result.variables("sn")), key, 10**5
    )
    offsets = np.log10(stress) - np.log10(stress).mean(), np.log10(20) - np.log10(stress).mean()
    exact = s * np.sqrt((1 + 1 / 24 + offsets[1] ** 2 / np.sum(offsets[0] ** 2)) * 22 / 20)
    assert np.std(v["sn_log10_k"] - v["sn_exponent"] * np.log10(20)) == pytest.approx(exact, rel=0.01)

    ran_out = cycles > 4e6
    stopped = rel.fit_sn_curve(stress, cycles.clip(max=4e6), ran_out=ran_out, exponent=3)
    constants = stats.CensoredData.right_censored(np.log10(cycles.clip(max=4e6) * stress**3), ran_out)
    mean, std = stats.norm.fit(constants, optimizer=tight)
    assert stopped.parameters == pytest.approx({"log10_k": mean, "exponent": 3, "log10_std": std}, rel=1e-5)


def trials():
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0.5, 0.8, 64)
    return sizes, rng.random(64) < 1 / (1 + (1.2 / sizes) ** 2.5)


def test_a_detection_curve_is_a_censored_sample_of_the_least_size_found():
    sizes, found = trials()
    data = stats.CensoredData(left=sizes[found], right=sizes[~found])
    result = rel.fit_detection_curve(sizes, found)
    slope, _, median = stats.fisk.fit(data, floc=0, optimizer=tight)
    assert result.parameters == pytest.approx({"median": median, "slope": slope}, rel=1e-5)
    assert result.curve.log_miss(result.size_found(confidence=None)) == pytest.approx(np.log(0.1))
    # The posterior on a grid of the intercept and the slope, under Jeffreys's prior over the slope's root.
    a, b = np.meshgrid(np.linspace(-4, 4, 300), np.linspace(0.01, 9, 300))
    odds = a[..., None] + b[..., None] * np.log(sizes)
    moments = [special.expit(odds) * special.expit(-odds) @ np.log(sizes) ** power for power in range(3)]
    log_prior = np.log((moments[0] * moments[2] - moments[1] ** 2) / b) / 2
    weights = special.softmax(special.log_expit(np.where(found, odds, -odds)).sum(-1) + log_prior)
    assert weights[(np.log(9) - a) / b < np.log(result.size_found())].sum() == pytest.approx(0.95, abs=0.003)
    scale = stats.expon.fit(data, floc=0, optimizer=tight)[1]
    assert rel.fit_detection_curve(sizes, found, kind=rel.ExponentialCurve).curve.scale == pytest.approx(
        scale, rel=1e-5
    )


@long
def test_each_fit_draws_its_data():
    stress, cycles = fatigue_tests()
    comparison = rel.compare_fits([rel.Normal, rel.Gumbel], stress + cycles / 1e5)
    for result in (
        comparison,
        comparison.best,
        rel.fit_sn_curve(stress, cycles),
        rel.fit_detection_curve(*trials()),
    ):
        figure = result.plot()
        assert len(figure.axes[0].lines[0].get_xdata()) in (24, 64) and figure.encoded("png")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rel.fit(rel.Normal, []), "data is empty"),
        (lambda: rel.fit(rel.Normal, [1, 2]), "at least 3 values, and has 2"),
        (lambda: rel.fit(rel.Normal, [2.5] * 9), "all values are 2.5"),
        (lambda: rel.fit(rel.Normal, [1, np.nan, 3, 4]), r"data\[1\] is nan"),
        (lambda: rel.fit(rel.Normal, ["a", "b", "c"]), "list of numbers"),
        (lambda: rel.fit(rel.Normal, np.ones((3, 3))), "one list"),
        (lambda: rel.fit([1, 2, 3], rel.Normal), "kind of distribution"),
        (lambda: rel.fit(rel.Lognormal, [1, 2, 0, 4]), r"data\[2\] is 0, but each must be above 0"),
        (lambda: rel.fit(rel.Weibull, [1, 2, 3, 4], right_censored=[1] * 4), "not censored, and has 0"),
        (lambda: rel.fit(rel.Weibull, [1, 2, 3, 4], right_censored=[5, 6]), "true or false for each of 4"),
        (lambda: rel.fit(rel.Poisson, [0] * 9), "all values are 0"),
        (lambda: rel.fit(rel.Largest, [1, 2, 3, 4]), "first guess for each as start"),
        (lambda: rel.fit(rel.GeneralisedPareto, [1, 2, 3], threshold=5), "no value is above"),
        (
            lambda: rel.fit(rel.GeneralisedPareto, 1 - np.linspace(0, 0.9, 9) ** 3, threshold=0, duration=1),
            "end abruptly",
        ),
        (lambda: rel.fit(rel.Normal, [1, 2, 3], duration=5), "need a threshold"),
        (lambda: jax.vmap(lambda x: rel.fit(rel.Normal, x))(np.ones((2, 5))), "cannot run under"),
        (lambda: rel.fit_sn_curve([9] * 5, [1, 2, 3, 4, 5]), "give the exponent"),
        (lambda: rel.fit_sn_curve([1, 2, 3, 4], [1, 3, 2, 5]), "do not fall"),
        (lambda: rel.fit_detection_curve([1, 2, 3, 4], [0, 0, 1, 1]), "slope has no bound"),
        (lambda: rel.fit_detection_curve([1, 2, 3, 4], [1] * 4), "every flaw was found"),
    ],
)
def test_few_or_degenerate_data_get_a_clear_message(call, message):
    with pytest.raises(rel.InputError, match=message):
        call()
