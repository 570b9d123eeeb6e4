"""Rounded and interval-censored values, and curves with a ceiling, a knee or a fatigue limit."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel.fitting.data import read_values
from jaxrel.fitting.rounding import rounded

long = pytest.mark.long


def tight(function, start, args=(), disp=0):
    return optimize.fmin(function, start, args, xtol=1e-9, ftol=1e-11, maxfun=3000, disp=0)


def assert_is_scipys_weibull(result, data):
    shape, _, scale = stats.weibull_min.fit(data, 2, floc=0, scale=20, optimizer=tight)
    assert result.parameters == pytest.approx({"shape": shape, "scale": scale}, rel=1e-5)


def assert_covers(result, **true):
    """By twice the 95 % interval, which is four standard errors."""
    for name, value in true.items():
        low, high = 2 * np.array(result.intervals[name]) - result.parameters[name]
        assert low < value < high, name


def test_rounded_values_and_intervals_agree_with_scipy():
    rng = np.random.default_rng(0)
    lives = 20 * rng.weibull(1.5, 60)
    middles = 10 * np.round(lives / 10)
    assert middles.min() == 0
    classes = stats.CensoredData(interval=np.c_[middles - 5, middles + 5])
    assert_is_scipys_weibull(rel.fit(rel.Weibull, middles), classes)
    step = rng.uniform(3, 8, 60)
    passed = np.floor(lives / step) * step
    assert_is_scipys_weibull(
        rel.fit(rel.Weibull, passed, upper=passed + step),
        stats.CensoredData(interval=np.c_[passed, passed + step]),
    )


@long
def test_inspections_that_pass_or_fail_at_known_ages():
    rng = np.random.default_rng(0)
    ages = rng.uniform(2, 30, 60)
    failed = 20 * rng.weibull(2.5, 60) < ages
    result = rel.fit(rel.Weibull, ages, left_censored=failed, right_censored=~failed)
    assert_is_scipys_weibull(result, stats.CensoredData(left=ages[failed], right=ages[~failed]))
    # For such data Turnbull's estimate is the rising regression of the outcomes on the ages.
    x, _, after = read_values("", ages, None, ~failed, failed).empirical()
    rising = optimize.isotonic_regression(failed[np.argsort(ages)]).x
    np.testing.assert_allclose(after, rising[np.searchsorted(np.sort(ages), x)], atol=1e-3)
    with pytest.raises(rel.InputError, match="must overlap"):
        rel.fit(rel.Weibull, ages, left_censored=ages > 15, right_censored=ages < 15)


def test_the_resolution_is_read_in_any_unit_and_only_from_ties():
    def read(values, threshold=None):
        return rounded(read_values("", values, None, None, None), threshold, None, False, "")[1:]

    rng = np.random.default_rng(0)
    for step, offset in zip(10 ** rng.uniform(-9, 9, 30), rng.uniform(-50, 50, 30), strict=True):
        exact = step * rng.normal(offset, rng.uniform(0.7, 10), 200)
        values = step * (np.round(exact / step) + offset % 1)
        assert read(values.astype("float32"))[1] == pytest.approx(step, rel=1e-4)
        assert read(exact)[1] == read(rng.choice(exact, 200))[1] == 0
    assert read([3, 3, 4, 5, 5], threshold=2) == (2.5, 1)
    assert read([3.5, 3.5, 4.5, 5.5], threshold=2) == (2, 1)


@long
@pytest.mark.parametrize(("shape", "by"), [(1.25, 0.7), (0.9, 0.5)])
def test_classed_wave_heights(shape, by):
    edges = np.arange(0.5, 30, 0.5)
    counts = np.round(20000 * np.diff(stats.weibull_min(shape, by, 1.6).cdf(edges))).astype(int)
    result = rel.fit(rel.Weibull, np.repeat(edges[:-1] + 0.25, counts), shifted=True)
    assert result.parameters == pytest.approx({"shape": shape, "scale": 1.6, "by": by}, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": [2, 3, 4]}, "4 lower ends and 3 upper"),
        ({"upper": [2, 1, 4, 5]}, r"upper\[1\] is 1, but each must be at least the lower end"),
        ({"upper": [2, 3, 4, 5], "resolution": 1}, "not both"),
        ({"upper": [2, 3, 4, 5], "right_censored": [0, 0, 0, 1]}, "an infinite end"),
        ({"resolution": -1}, "not be negative"),
    ],
)
def test_wrong_intervals_are_refused(options, message):
    with pytest.raises(rel.InputError, match=message):
        rel.fit(rel.Normal, [1, 2, 3, 4], **options)


@long
def test_detection_that_levels_off_gets_a_ceiling_and_no_a90():
    sizes = np.geomspace(0.2, 100, 500)
    found = np.random.default_rng(0).random(500) < 0.8 / (1 + sizes**-4)
    with pytest.warns(rel.AssumptionWarning, match="levels off"):
        result = rel.fit_detection_curve(sizes, found)
    assert_covers(result, median=1, slope=4, ceiling=0.8)
    assert result.size_found() == np.inf
    misses = np.exp(result.curve.log_miss(np.array([0, result.size_found(0.5, confidence=None), 1e9])))
    np.testing.assert_allclose(misses, [1, 0.5, 1 - result.parameters["ceiling"]])


def test_a_detection_curve_of_the_wrong_kind_is_said():
    sizes = np.geomspace(0.3, 4, 64)
    with pytest.warns(rel.AssumptionWarning, match="does not describe"):
        rel.fit_detection_curve(sizes, sizes > 1.5, kind=rel.ExponentialCurve, ceiling=False)


@long
def test_a90_95_holds_in_95_studies_of_100():
    sizes = np.geomspace(0.3, 4, 60)
    studies = np.random.default_rng(0).random((200, 60)) < 1 / (1 + sizes**-4)
    overlapping = [hits for hits in studies if sizes[~hits].max() > sizes[hits].min()]
    holds = [rel.fit_detection_curve(sizes, hits).size_found() >= 9**0.25 for hits in overlapping]
    assert np.mean(holds) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / len(holds)))


STRESS = np.geomspace(50, 250, 64)


def test_run_outs_below_a_fatigue_limit_do_not_tilt_the_line():
    rng = np.random.default_rng(0)
    life = 12.5 - 3 * np.log10(STRESS) + rng.normal(0, 0.2, 64)
    ran_out = 70 * 10 ** rng.normal(0, 0.04, 64) > STRESS
    cycles = np.where(ran_out, 1e9, 10**life)
    with pytest.warns(rel.AssumptionWarning, match="show a fatigue limit"):
        result = rel.fit_sn_curve(STRESS, cycles, ran_out=ran_out)
    # The run-outs are so far beyond the line that only the failures fix it.
    line = stats.linregress(np.log10(STRESS[~ran_out]), life[~ran_out])
    assert result.parameters["exponent"] == pytest.approx(-line.slope, rel=1e-4)
    assert_covers(result, fatigue_limit=70, fatigue_limit_log10_std=0.04)
    with pytest.warns(rel.AssumptionWarning, match="does not describe"):
        assert rel.fit_sn_curve(STRESS, cycles, ran_out=ran_out, straight=True).parameters["exponent"] > 4


@long
@pytest.mark.parametrize("exponent", [None, 3])
def test_a_knee_reaches_the_design_curve_and_the_variables(exponent, key):
    def mean(stress):
        return 12.5 - 3 * np.log10(stress) + 3 * np.log10(100 / stress).clip(0)

    stress = np.geomspace(50, 250, 500)
    with pytest.warns(rel.AssumptionWarning, match="show a knee"):
        cycles = 10 ** np.random.default_rng(0).normal(mean(stress), 0.2)
        result = rel.fit_sn_curve(stress, cycles, exponent=exponent)
    assert_covers(result, knee_stress=100, lower_exponent=6, log10_std=0.2)
    v = jax.jit(rel.RandomVector.sample, static_argnums=2)(
        rel.RandomVector(result.variables("sn")), key, 4000
    )

    def life(stress, log10_k, exponent, knee_cycles, lower_exponent):
        upper = log10_k - exponent * np.log10(stress)
        return upper + (lower_exponent / exponent - 1) * np.maximum(upper - np.log10(knee_cycles), 0)

    for at in (np.array(60.0), np.array(180.0)):
        design = vars(result.design_curve())
        lives = life(at, **{name: np.asarray(v[f"sn_{name}"]) for name in design})
        # Some hundred tests near each stress give standard errors of 0.02.
        np.testing.assert_allclose(
            [life(at, **design), lives.mean(), lives.std()], [mean(at) - 0.4, mean(at), 0.2], atol=0.08
        )
    assert result.plot().encoded("png")
